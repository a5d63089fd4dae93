"""DiLoCo, and with the sparse codec SparseLoCo."""

from typing import Literal, Unpack

import torch
from torch.optim.optimizer import ParamsT

from ...errors import InputError
from ...network import Network
from ..local_optimizers import LocalOptimizer
from ..signatures import CommonOptions
from .outer_loop import OuterLoop, RoundRule


class DiLoCo(OuterLoop):
    """Each agent takes `local_steps` steps of its own optimizer, from an anchor that all share.

    Their mean progress q̄ then moves the anchor, by SGD with Nesterov's momentum:

        u ← β u + q̄        anchor ← anchor + round_lr · (q̄ + β u)

    Douillard and others, "DiLoCo: Distributed Low-Communication Training of Language Models". It
    assumes that the shards are alike. On unlike ones it settles away from the optimum, which
    `LocalAdam` does not. With `compression=Sparse()`, it is the method of Sarfi and others,
    "Communication Efficient LLM Pre-training with SparseLoCo". It takes any connected graph.

    Args:
        local_optimizer: A class of `torch.optim`, or a `functools.partial` of one. Under Muon,
            parameters that are not matrices take AdamW's steps at the same `lr`.
        local_steps: The steps of a round. "auto" is as in `LocalAdam`.
        round_lr: By default 0.7, or 1 with a sparse codec.
        round_momentum: β. By default 0.9, or 0 with a sparse codec.
    """

    usual_local_steps = 30

    def __init__(
        self,
        params: ParamsT,
        network: Network,
        lr: float,
        local_optimizer: LocalOptimizer = torch.optim.AdamW,
        local_steps: int | Literal["auto"] = 30,
        round_lr: float | None = None,
        round_momentum: float | None = None,
        **options: Unpack[CommonOptions],
    ) -> None:
        if local_optimizer is None:
            raise InputError("DiLoCo needs a local_optimizer. Give one such as torch.optim.SGD.")
        is_sparse = getattr(options.get("compression"), "is_sparse", False)
        usual = RoundRule(1.0, 0.0, 0.95) if is_sparse else RoundRule(0.7, 0.9)
        rule = RoundRule(
            usual.lr if round_lr is None else round_lr,
            usual.momentum if round_momentum is None else round_momentum,
            usual.decay,
        )
        super().__init__(
            params, network, lr, local_steps, rule, local_optimizer=local_optimizer, **options
        )
