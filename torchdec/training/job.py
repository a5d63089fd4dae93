"""Builds the network, the task and the optimizer from a config, and takes their steps."""

import functools
import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._devices import use_device
from .._rules import Behaviour
from ..agents import mix_batch_norm
from ..agents.batch_norm import judge_own_batches, layers_of
from ..agents.consensus import squared_distances, typical_distance
from ..config import Config
from ..config.kinds.graphs import build_topology
from ..errors import DivergenceError, InputError
from ..network import Network, Summary
from ..network.network import among_present
from ..optim.few_rounds import OuterLoop
from ..optim.tuning import check_network
from ..prox.base import Constrained
from ..runs.logs import Metrics
from ..topology.naming import with_names
from .feature import Driver, Feature, SetUp
from .identity import shared_settings
from .optimizer_setup import build_optimizer
from .tasks import ModelTask, ObjectiveTask, ProblemTask, Task

# Loading data and drawing take longer, and less evenly, than any step.
_LEAST_SET_UP_TIMEOUT = 60.0
_BLOW_UP = 1e12  # times the first step's size


class Job:
    """`opening.new_job` builds one with its features."""

    def __init__(self, set_up: SetUp) -> None:
        config, rules, names = set_up.config, set_up.rules, set_up.agent_names
        self.compares, self.rules = set_up.compares, rules
        config = config if Behaviour.BALANCED_DIGRAPHS.holds(rules) else config.with_weights(None)
        dtype = getattr(torch, config.dtype)
        like = torch.zeros((), dtype=dtype, device=use_device(config.device, dtype))
        topology, balancing = build_topology(config.topology, config.seed)
        topology = with_names(topology, names) if names else topology
        self.config = config = config.with_weights(balancing.better if balancing else None)
        self.network = network = Network(topology, timeout=config.timeout, **set_up.network_options)
        self.features: list[Feature] = []
        self.fitted_by: str | None = None  # what takes the optimizer's place, if anything
        self.driver: Driver | None = None
        self.warnings: list[str] = []  # shown before all else
        # Only noisy statistics need the cells apart, and they compare that by themselves. So a
        # new site can still join a job that began before.
        shared_rules = min(rules, Behaviour.CELLS_APART.rules_before)
        network.ranks.require_same(shared_settings(config) | {"the run's rules": shared_rules})
        # Such a site reads its file as the others do.
        oldest = max(
            min(network.ranks.values(Summary.SETTINGS, rules)),
            Behaviour.DECLARED_CODES.rules_before,
        )
        self.rules = rules = set_up.rules = min(rules, oldest)
        method: Any = config.optimizer.target
        check_network(method.__name__, method.traits, topology)
        network.ranks.set_timeout(max(config.timeout, _LEAST_SET_UP_TIMEOUT))
        self.task = _new_task(config, network, like, set_up)
        self.task.by_agent = {}
        if self.task.has_gradient and not method.traits.uses_gradient:
            raise InputError(
                f"{config.optimizer.name} ignores gradients, so it would not see this loss. Use "
                "pg_extra or pg_extra_push."
            )
        self.notes = [*([balancing.verdict()] if balancing else []), *self.task.notes]
        self._subgradient = config.optimizer.shared.subgradient and self.task.has_penalty
        if self._subgradient and isinstance(self.task.prox, Constrained):
            raise InputError("A constraint has no subgradient. Unset optimizer.subgradient.")
        prox = None if self._subgradient else self.task.prox
        self.optimizer, self.tuning, self.options = build_optimizer(config, self.task, prox, rules)
        self.lr = self.tuning.lr  # before the schedule
        train = config.train
        self.optimizer.max_grad_norm = train.clip_grad_norm or self.optimizer.max_grad_norm
        if train.batch_norm == "mixed":
            mix_batch_norm(self.task.module, self.optimizer)
        else:
            unlike = train.batch_norm is None and self.task.has_unlike_shards
            judge_own_batches(layers_of(self.task.module), warn=unlike)
        self.steps = train.steps_for(self.task.steps_per_epoch)
        if train.warmup_steps > self.steps:
            self.notes.append(
                f"The run ends before its {train.warmup_steps} steps of warm-up do, so it never "
                "reaches its lr. Lower train.warmup_steps."
            )
        self.step = 0  # the steps done
        self.lost_steps = 0  # that count towards `steps`, and cannot be taken again
        self._schedule = functools.partial(train.schedule.target, **train.schedule.options)
        self.ceiling: float | None = None  # of the sizes that show a divergence
        self.changed_sites: list[str] = []  # the local ones whose files differ from last time

    @property
    def is_finished(self) -> bool:
        has_ended = self.driver is not None and self.driver.has_ended
        return has_ended or self.step + self.lost_steps >= self.steps

    def begin(self) -> None:
        """End the set-up."""
        self.network.ranks.barrier()
        self.network.ranks.set_timeout(self.config.timeout)

    def keep_stored_lr(self, steps: int) -> None:
        """Go on with the step that the loaded checkpoint, of a run of `steps`, was taken with."""
        stored = self.optimizer.param_groups[0]["lr"] / self.scheduled(1.0, self.step - 1, steps)
        self.lr = stored if stored and not math.isclose(stored, self.lr, rel_tol=1e-14) else self.lr

    def scheduled(self, lr: float, step: int, steps: int) -> float:
        warmup = self.config.train.warmup_steps
        lr *= self._schedule(step, steps)
        return lr * ((step + 1) / warmup) if step < warmup else lr

    def advance(self) -> None:
        if self.driver:
            self.driver.take_steps()
            self.step += self.driver.round_steps
            return
        task = self.task
        lr = self.scheduled(self.lr, self.step + self.lost_steps, self.steps)
        compute = functools.partial(task.compute_gradients, self.step)
        for feature in self.features:
            feature.before_step()
            lr *= feature.lr_factor
            compute = functools.partial(feature.gradients, compute)
        for group in self.optimizer.param_groups:
            group["lr"] = lr
        self.optimizer.closure = (
            functools.partial(task.losses, self.step) if task.shares_scores else None
        )
        sizes = compute()
        if not self.compares:
            self._require_bounded(sizes)
        if self._subgradient:
            for parameter in task.penalized:
                _add_subgradient(task.prox, parameter)
        self.optimizer.step()
        if isinstance(self.optimizer, OuterLoop) and self.step + 1 + self.lost_steps >= self.steps:
            self.optimizer.finish_round()
        self.step += 1

    @property
    def round_steps(self) -> int:
        """The steps between two times at which the ranks talk anyway, and so can log or stop."""
        if self.driver:
            return self.driver.round_steps
        return self.optimizer.local_steps if isinstance(self.optimizer, OuterLoop) else 1

    @property
    def columns(self) -> tuple[str, ...]:
        usual = (*self.task.columns, "consensus_error", "sparsity", "lr", "bytes_sent")
        return (*usual, *(column for feature in self.features for column in feature.columns))

    @torch.no_grad()
    def measure(self) -> Metrics:
        apart, penalized = self._measure_distances(), self.task.penalized
        zeros, entries = self.task.pooled(
            sum(int((parameter == 0).sum()) for parameter in penalized),
            sum(parameter.numel() for parameter in penalized),
            kind=Summary.DISTANCES,
        )
        if not math.isfinite(apart):
            raise self._diverged("the parameters are no longer finite")
        return self.task.measure() | {
            "consensus_error": apart,
            "sparsity": zeros / entries,
            "lr": self.optimizer.param_groups[0]["lr"],
            "bytes_sent": self.optimizer.bytes_sent,
            **{key: value for own in self.features for key, value in own.metrics().items()},
        }

    def measure_start(self) -> Metrics:
        """What can be measured before the first step."""
        known = self.task.measure() if self.config.problem else {}
        return known | self.task.evaluate() | {"consensus_error": self._measure_distances()}

    def _measure_distances(self) -> float:
        def measure() -> float:
            squares = squared_distances(self.task.module.parameters(), self.network)[0]
            self.task.by_agent["distance_from_mean"] = squares.sqrt()
            return typical_distance(squares, self.network)

        return among_present(self.network, measure)

    def agent_figures(self) -> tuple[dict[str, np.ndarray], list[int]] | None:
        """Every agent's figures since the last call, and who is present. None if they stay home."""
        own, self.task.by_agent = dict(sorted(self.task.by_agent.items())), {}
        if self.config.privacy or self.config.secure:
            return None
        table = torch.stack([values.detach().cpu().double() for values in own.values()], 1)
        rows = among_present(
            self.network, lambda: self.network.ranks.rows(Summary.AGENT_FIGURES, table)
        )
        return dict(zip(own, rows.numpy().T, strict=True)), self.network.alive

    def evaluate(self) -> Metrics:
        scores = self.task.evaluate()
        return scores | {key: value for own in self.features for key, value in own.scores().items()}

    def rows(self) -> Tensor:
        """A copy of each local agent's parameters."""
        x = torch.cat([p.detach().reshape(len(p), -1) for p in self.task.module.parameters()], 1)
        return x.float() if x.dtype == torch.bfloat16 else x

    def _require_bounded(self, sizes: Tensor) -> None:
        if self.ceiling and float(torch.linalg.vector_norm(sizes)) < self.ceiling:
            return  # in one call, which a small problem notices
        sizes = sizes.abs() if self.config.problem else sizes
        largest = float(sizes.max())
        if self.ceiling is None:
            self.ceiling = _BLOW_UP * max(1.0, largest)
        if not largest < self.ceiling:
            agent = self.network.local[int(sizes.reshape(len(sizes), -1).amax(1).argmax())]
            what = "iterate" if self.config.problem or not self.task.shares_scores else "loss"
            size = "NaN" if math.isnan(largest) else f"{largest:.3g}"
            raise self._diverged(f"the {what} of agent {agent} is {size}")

    def _diverged(self, symptom: str) -> DivergenceError:
        remedies = [f"a smaller optimizer.lr than {self.lr:g}"]
        remedies += [
            f"optimizer.{key}=auto"
            for key in ("theta", "epsilon")
            if self.config.optimizer.options.get(key, "auto") != "auto"
        ]
        remedies += ["less optimizer.momentum"] * bool(self.options["momentum"])
        remedies += ["checking the data for NaN or huge values"] * (not self.config.problem)
        return DivergenceError(
            f"The run diverged at step {self.step + 1}: {symptom}. Try {', or '.join(remedies)}."
        )


def _new_task(config: Config, network: Network, like: Tensor, set_up: SetUp) -> Task:
    if config.problem:
        return (ObjectiveTask if config.problem.is_code else ProblemTask)(config, network, like)
    return ModelTask(config, network, like, set_up.rules, set_up.parts)


def _add_subgradient(prox: Any, parameter: Tensor) -> None:
    x = parameter.detach().requires_grad_()
    (slope,) = torch.autograd.grad(prox.value(x).sum(), x)
    slope = slope.nan_to_num(0, 0, 0)  # at a kink, 0 is a subgradient
    parameter.grad = slope if parameter.grad is None else parameter.grad + slope
