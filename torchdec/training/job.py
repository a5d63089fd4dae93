"""A config brought to life: the network, the task and the optimizer, one step at a time."""

import functools
import math
import os
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._version import RULES
from ..agents import clip_grad_norm_, consensus_error, mix_batch_norm
from ..agents.batch_norm import judge_own_batches, layers_of
from ..config import Config
from ..config.kinds.graphs import build_topology
from ..errors import DivergenceError, InputError
from ..network import Network
from ..network.elastic import Memory
from ..network.presence import Presence
from ..network.summaries import Cause
from ..optim import DecentralizedOptimizer, auto_lr, stability
from ..optim.methods.tracking import tracking_modes
from ..optim.suitability import check_network
from ..runs.logs import Metrics
from ..topology import Topology
from .identity import shared_settings
from .model_task import ModelTask
from .objective_task import ObjectiveTask
from .outages import Roster
from .problem_task import ProblemTask
from .task import Task
from .tuning import Tuner

# Loading data and drawing take longer, and less evenly, than any step.
_LEAST_SET_UP_TIMEOUT = 60.0
_BLOW_UP = 1e12  # times the first step's size


class Job:
    """Unless `watchful`, a step does not raise when this rank's own agents diverge.

    `rules` are those by which "auto" is read. A stored run keeps the ones that it began with.
    """

    lr: float  # before the schedule

    def __init__(
        self,
        config: Config,
        watchful: bool = True,
        rules: int = RULES,
        memory: Memory | None = None,
        solutions: dict[str, Any] | None = None,
    ) -> None:
        self._watchful, self.rules = watchful, rules
        config = config.with_weights(None) if rules < 2 else config
        like = torch.zeros((), dtype=getattr(torch, config.dtype), device=_device(config.device))
        topology, balancing = build_topology(config.topology, config.seed)
        self.config = config = config.with_weights(balancing.better if balancing else None)
        self.network = network = Network(
            topology,
            timeout=config.timeout,
            elastic=(memory or True) if config.elastic else bool(config.outages),
        )
        if config.outages and network.links.transport.is_elastic:
            raise InputError("Simulated outages run in one process. Start it without torchrun.")
        self._roster = config.outages and Roster(config.outages, topology.size, config.seed)
        self._epoch, self._restraint = 0, 1.0
        network.ranks.require_same(shared_settings(config) | {"the run's rules": rules})
        method: Any = config.optimizer.target
        check_network(method.__name__, method.traits, topology)
        network.links.transport.timeout = max(config.timeout, _LEAST_SET_UP_TIMEOUT)
        if config.problem:
            kind = ObjectiveTask if config.problem.is_code else ProblemTask
            self.task: Task = kind(config, network, like)
        else:
            self.task = ModelTask(config, network, like, solutions, rules)
        if self.task.has_gradient and not method.traits.uses_gradient:
            raise InputError(
                f"{config.optimizer.name} ignores gradients, so it would not see this loss. Use "
                "pg_extra or pg_extra_push."
            )
        self.notes = [*([balancing.verdict()] if balancing else []), *self.task.notes]
        self._subgradient = config.optimizer.shared.subgradient and self.task.has_penalty
        self.optimizer = self._build_optimizer(method)
        train = config.train
        if train.batch_norm == "mixed":
            mix_batch_norm(self.task.module, self.optimizer)
        else:
            unlike = train.batch_norm is None and self.task.has_unlike_shards
            judge_own_batches(layers_of(self.task.module), warn=unlike)
        self.steps = train.steps or math.ceil(
            round((train.epochs or 0) * self.task.steps_per_epoch, 9)
        )
        self.step = 0  # the steps done
        self._schedule = functools.partial(train.schedule.target, **train.schedule.options)
        self._ceiling: float | None = None

    def begin(self) -> None:
        """End the set-up."""
        self.network.ranks.barrier()
        self.network.links.transport.timeout = self.config.timeout

    def keep_stored_lr(self, steps: int) -> None:
        """Go on with the step that the loaded checkpoint, of a run of `steps`, was taken with."""
        stored = self.optimizer.param_groups[0]["lr"] / self._scheduled(1.0, self.step - 1, steps)
        self.lr = self.lr if math.isclose(stored, self.lr, rel_tol=1e-14) else stored

    def _scheduled(self, lr: float, step: int, steps: int) -> float:
        warmup = self.config.train.warmup_steps
        lr *= self._schedule(step, steps)
        return lr * ((step + 1) / warmup) if step < warmup else lr

    def _follow(self, presence: Presence) -> None:
        """Weigh the shards, and bound an automatic step, by the agents that are present."""
        presence.step, presence.idle = self.step, 0
        if self._roster and ((alive := self._roster.present(self.step)) != presence.alive).any():
            if not (staying := alive & presence.current).any():
                raise InputError(
                    f"At step {self.step} no agent that holds the model is left. Lower "
                    "outages.rate or outages.length."
                )
            presence.change(alive, staying)
        if self._epoch != presence.epoch:
            self._epoch, growth = presence.epoch, self.task.weigh_among(presence.alive)
            if self.tuning.is_automatic:
                method, graphs = type(self.optimizer), (presence.graph, self.network.topology)
                now, whole = (auto_lr(method, graph, 1.0, **self._options) for graph in graphs)
                self._restraint = min(1.0, now / whole / growth)

    def advance(self) -> None:
        train, task = self.config.train, self.task
        if self.network.presence:
            self._follow(self.network.presence)
        lr = self._scheduled(self.lr, self.step, self.steps) * self._restraint
        for group in self.optimizer.param_groups:
            group["lr"] = lr
        sizes = task.compute_gradients(self.step)
        if self._watchful:
            self._require_bounded(sizes)
        if self._subgradient:
            for parameter in task.penalized:
                _add_subgradient(task.prox, parameter)
        if train.clip_grad_norm:
            clip_grad_norm_(task.module.parameters(), train.clip_grad_norm)
        self.optimizer.step()
        self.step += 1

    @property
    def absent(self) -> list[int]:
        return sorted(set(range(self.network.size)) - set(self.network.alive))

    @property
    def columns(self) -> tuple[str, ...]:
        usual = (*self.task.columns, "consensus_error", "sparsity", "lr", "bytes_sent")
        return (*usual, "agents_present") if self.network.presence else usual

    @torch.no_grad()
    def measure(self) -> Metrics:
        apart, penalized = consensus_error(self.task.module, self.network), self.task.penalized
        zeros, entries = self.task.pooled(
            sum(int((parameter == 0).sum()) for parameter in penalized),
            sum(parameter.numel() for parameter in penalized),
        )
        if not math.isfinite(apart):
            raise self._diverged("the parameters are no longer finite")
        return self.task.measure() | {
            "consensus_error": apart,
            "sparsity": zeros / entries,
            "lr": self.optimizer.param_groups[0]["lr"],
            "bytes_sent": self.optimizer.bytes_sent,
            **({"agents_present": len(self.network.alive)} if self.network.presence else {}),
        }

    def rows(self) -> Tensor:
        """A copy of each local agent's parameters."""
        x = torch.cat([p.detach().reshape(len(p), -1) for p in self.task.module.parameters()], 1)
        return x.float() if x.dtype == torch.bfloat16 else x

    def _build_optimizer(self, method: type[DecentralizedOptimizer]) -> DecentralizedOptimizer:
        config, keys, task = self.config, self.config.optimizer.shared, self.task
        options = dict(config.optimizer.options)
        options |= {
            key: getattr(keys, key)
            for key in ("momentum", "nesterov", "weight_decay", "local_steps")
        }
        options |= {"fused": True} if keys.fused else {}  # a user's method may not take it
        with self.network.ranks.together(Cause.SETTINGS):
            if local := keys.local_optimizer:
                options["local_optimizer"] = functools.partial(local.target, **local.options)
            if config.compression:
                options["compression"] = config.compression.build(seed=config.seed)
            if options.get("second_matrix"):
                options["second_matrix"] = _load_matrix(options["second_matrix"])
            if task.prox is not None:  # so that a prox that does not fit is refused at once
                for parameter in task.penalized:
                    task.prox(
                        parameter.detach().to(torch.promote_types(parameter.dtype, torch.float32)),
                        0.0,
                    )
        prox = None if self._subgradient else task.prox
        if self.rules < 2:
            options |= _cautious(options, self.network.topology)
        self.tuning = Tuner(method, task, options | {"prox": prox}, self.rules < 2).tune(keys.lr)
        self.lr, options = self.tuning.lr, options | self.tuning.options
        self._options = options | {"prox": prox}
        groups = _parameter_groups(task, prox)
        if (columns := self.tuning.column_steps) is not None:
            for group in groups:
                group["entry_steps"] = torch.cat(
                    [_entry_steps(p, columns) for p in group["params"]]
                )
        shares = self.tuning.agent_steps
        lr = self.lr if shares is None else torch.from_numpy(self.lr * shares[self.network.local])
        return method(groups, self.network, lr, **options)

    def _require_bounded(self, sizes: Tensor) -> None:
        if self._ceiling and float(torch.linalg.vector_norm(sizes)) < self._ceiling:
            return  # in one call, which a small problem notices
        sizes = sizes.abs() if self.config.problem else sizes
        largest = float(sizes.max())
        if self._ceiling is None:
            self._ceiling = _BLOW_UP * max(1.0, largest)
        if not largest < self._ceiling:
            agent = self.network.local[int(sizes.reshape(len(sizes), -1).amax(1).argmax())]
            what = "iterate" if self.config.problem else "loss"
            size = "NaN" if math.isnan(largest) else f"{largest:.3g}"
            raise self._diverged(f"the {what} of agent {agent} is {size}")

    def _diverged(self, symptom: str) -> DivergenceError:
        remedies = [f"a smaller optimizer.lr than {self.lr:g}"]
        remedies += [
            f"optimizer.{key}=auto"
            for key in ("theta", "epsilon")
            if self.config.optimizer.options.get(key, "auto") != "auto"
        ]
        remedies += ["less optimizer.momentum"] * bool(self._options["momentum"])
        remedies += ["checking the data for NaN or huge values"] * (not self.config.problem)
        return DivergenceError(
            f"The run diverged at step {self.step + 1}: {symptom}. Try {', or '.join(remedies)}."
        )


def _parameter_groups(task: Task, prox: Any) -> list[dict[str, Any]]:
    """One for each combination of a penalty and weight decay, with the penalized first."""
    penalized, spared = ({id(p) for p in own} for own in (task.penalized, task.without_decay))
    by_kind: dict[tuple[bool, bool], list[Tensor]] = {}
    for parameter in task.module.parameters():
        kind = prox is not None and id(parameter) not in penalized, id(parameter) in spared
        by_kind.setdefault(kind, []).append(parameter)
    return [
        {"params": own, "prox": None if is_free else prox}
        | ({"weight_decay": 0.0} if is_spared else {})
        for (is_free, is_spared), own in sorted(by_kind.items(), key=lambda item: item[0])
    ]


def _entry_steps(parameter: Tensor, columns: Tensor) -> Tensor:
    """Of a linear layer's stacked weight or bias."""
    own = columns[: parameter.shape[2]] if parameter.ndim == 3 else columns[-1]
    return own.expand(parameter.shape[1:]).flatten()


def _cautious(options: dict[str, Any], topology: Any) -> dict[str, float]:
    """θ and ε from an outline of a large graph's spectrum."""
    if not isinstance(topology, Topology) or topology.size <= stability.DENSE_AGENTS:
        return {}
    rules: dict[str, Any] = {"epsilon": (tracking_modes, 2.0)}
    rules |= {} if topology.mixing.symmetric else {"theta": (stability.theta_modes, 1.0)}
    return {
        key: stability.limit_over(1 - topology.mixing.spectrum.outline, *rule) / 2
        for key, rule in rules.items()
        if options.get(key) == "auto"
    }


def _add_subgradient(prox: Any, parameter: Tensor) -> None:
    x = parameter.detach().requires_grad_()
    (slope,) = torch.autograd.grad(prox.value(x).sum(), x)
    slope = slope.nan_to_num(0, 0, 0)  # at a kink, 0 is a subgradient
    parameter.grad = slope if parameter.grad is None else parameter.grad + slope


def _load_matrix(path: Any) -> np.ndarray:
    try:
        return np.load(path, allow_pickle=False)
    except (OSError, ValueError, EOFError) as error:
        raise InputError(f"optimizer.second_matrix must be a .npy file: {error}") from error


def _device(name: str) -> torch.device:
    if name == "cpu":
        return torch.device(name)
    device = torch.device(name if ":" in name else f"cuda:{os.environ.get('LOCAL_RANK', 0)}")
    if device.index >= torch.cuda.device_count():
        raise InputError(
            f"device is {name!r}, but this machine has {torch.cuda.device_count()} CUDA devices. "
            "Set device: cpu."
        )
    torch.cuda.set_device(device)
    return device
