"""A run that fits a model to data."""

import functools
import math
import operator
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._checks import listing
from .._random import derive_seed
from ..agents import Agents
from ..agents.tensors import copy_module, tensors_of
from ..config import Config
from ..config.checking import resolved
from ..config.kinds.losses import Loss, build_loss
from ..config.kinds.models import build_model, check_fit
from ..data import Batches
from ..data.loaded import Examples, LazyExamples, Request
from ..errors import InputError
from ..network import Network
from ..network.network import counted
from ..runs.logs import Metrics
from .central import Pooled, as_matrix, is_convex
from .linear import LinearFit
from .sources import load_data
from .task import Task

_EVALUATION_ROWS = 4096  # at once, over all local agents
_MOST_SOLVED, _MOST_COMPARED = 300, 1500  # parameters of a model that gets a central solution
_FAR_BEHIND = 0.1
_STEEP = 0.1
_STUCK = 0.75


class ModelTask(Task):
    """Agent i's loss is its mean loss times its share of the rows, times the number of agents."""

    columns: tuple[str, ...] = (
        "loss",
        "train_loss",
        "test_loss",
        "test_accuracy",
        "worst_agent_accuracy",
    )

    def __init__(
        self,
        config: Config,
        network: Network,
        like: Tensor,
        solutions: dict[str, Any] | None = None,
        rules: int = 2,
    ) -> None:
        """`solutions` keeps the central ones of a comparison, which may take longer to find."""
        assert config.data and config.model and config.loss
        self.network, self._device = network, like.device
        self._first_seed = derive_seed(config.seed, 6)
        self._loss: Loss = build_loss(config.loss)
        request = Request(
            self._loss.predict is not None,
            like.dtype,
            config.seed,
            rules > 1 and not config.model.is_code,
            rules < 2,
        )
        self._data = data = load_data(config.data, network, request)
        self._is_fixed = not isinstance(data.train, LazyExamples) and data.augment is None
        if data.is_sparse and config.model.is_code and config.train.batch_size == "full":
            raise InputError(
                "Your own model gets sparse data in dense batches, and all rows at once may not "
                "fit. Set train.batch_size to a number."
            )
        if data.sequences:
            self._loss = self._loss.per_token(len(data.classes or ()))
        with network.ranks.together():
            outputs = self._count_outputs()
            self._seed(-1)
            model, self._shaped = build_model(
                config.model, data.input_shape, outputs, len(network.local)
            )
            model = (
                copy_module(model) if config.model.is_code else model
            )  # it may be the user's own
            model = model.to(like.device, like.dtype)
            rows = torch.zeros(1, 1 if config.train.batch_size == 1 else 2, dtype=torch.long)
            x, _ = self._examples(data.train, rows)
            places = data.input_shape[0] if data.sequences else 1
            check_fit(model, x[0], outputs * places, config.model.name)
            self.prox = config.prox.build() if config.prox else None
            self._plan_batches(config.train.batch_size, config.seed, like)
        self.module: Agents = Agents(model, network)
        self._parameters = list(self.module.parameters())
        self._first_model, self._decay = model, config.optimizer.shared.weight_decay or 0
        self.knows_curvature = type(model) is nn.Linear and not data.sequences
        self.knows_curvature &= self._loss.curvature > 0
        keys = vars(config.data.shared) if config.data.is_code else config.data.options
        own = keys.get("partition", "iid") != "iid" or keys.get("files") or keys.get("agent_column")
        self.has_unlike_shards = bool(own) and network.size > 1
        biases = config.prox is not None and config.prox.shared.biases
        flat = all(parameter.ndim <= 2 for parameter in self._parameters)
        self.penalized = [p for p in self._parameters if p.ndim > 2 or biases or flat]
        self.record, self.notes, self.sample = data.record, data.notes, data.sample
        self.for_prediction = data.for_prediction | {
            "shape": list(data.input_shape),
            "outputs": outputs,
        }
        self._plan_central(config, solutions)
        self.facts = {
            "rows": int(data.sizes.sum()) + data.test_rows,
            "training rows": int(data.sizes.sum()),
            "test rows": data.test_rows,
            "features": math.prod(data.input_shape),
            "classes": f"{len(data.classes)} ({listing(data.classes)})" if data.classes else "none",
            "rows per agent": f"{data.sizes.min()} to {data.sizes.max()}",
        }

    def _plan_central(self, config: Config, solutions: dict[str, Any] | None) -> None:
        size = sum(parameter[0].numel() for parameter in self._parameters)
        most = _MOST_SOLVED if solutions is None else _MOST_COMPARED
        affordable = size <= most and int(self._data.sizes.sum()) * size**2 <= 1e4 * most**2
        self._solves = (
            self.knows_curvature and is_convex(self.prox) and affordable and self._is_fixed
        )
        self._solves &= self.network.presence is None
        self.columns = (*ModelTask.columns, *["objective_gap", "distance"] * self._solves)
        parts = [config.data, config.model, config.loss, config.prox, config.seed, config.dtype]
        self._solutions = {} if solutions is None else solutions
        self._problem = repr([resolved(parts), self._decay, self.network.size])
        self._pooled: Pooled | None = None

    @torch.no_grad()
    def gaps(self) -> Metrics:
        if not self._solves:
            return {}
        self._pooled = pooled = self._pooled or Pooled(self._linear(), self._decay, self._prox_of)
        mean = as_matrix(self.consensus())
        if self._problem not in self._solutions:
            best = pooled.solve(mean)
            self._solutions[self._problem] = best is not None and (best, pooled.value(best))
        if not self._solutions[self._problem]:
            return {}
        best, least = self._solutions[self._problem]
        rows = torch.cat([p.double().view(*p.shape[:2], -1) for p in self._parameters], 2)
        squared = self.pooled((rows - best).square().sum())[0] / self.network.size
        return {
            "train_loss": pooled.loss(mean),
            "objective_gap": abs(pooled.value(mean) - least),
            "distance": math.sqrt(squared) / (float(best.norm()) or 1),
        }

    def _count_outputs(self) -> int:
        classes = self._data.classes
        if classes is None:
            return self._data.train.take(torch.tensor([0]))[1].numel()
        if len(classes) < 2 or (self._loss.binary and len(classes) > 2):
            remedy = "Set loss: cross_entropy." if classes[1:] else "Check data.target."
            raise InputError(
                f"This loss cannot fit a target with {len(classes)} classes ({listing(classes)}). "
                + remedy
            )
        return 1 if self._loss.binary else len(classes)

    def _plan_batches(self, batch_size: int | str, seed: int, like: Tensor) -> None:
        sizes, local = self._data.sizes, self.network.local
        own = torch.from_numpy(sizes[local])
        self._starts = own.cumsum(0) - own
        self._batches = self._full = None
        if isinstance(batch_size, int):
            shards = [range(size) for size in sizes]
            shards[local.start : local.stop] = map(range, self._starts, self._starts + own)
            self._batches = Batches(shards, self.network, batch_size, seed=seed)
            self.steps_per_epoch = float(sizes.mean() / batch_size)
            weights = self._batches.weights[:, None].expand(-1, batch_size) / batch_size
        else:  # a short shard repeats its rows, with weight 0
            places = torch.arange(int(sizes.max()))
            self._all_rows = self._starts[:, None] + places % own[:, None]
            weights = (places < own[:, None]).double() / sizes.mean()
            if self._is_fixed:
                self._full = self._examples(self._data.train, self._all_rows)
        self._weights = weights.to(like.device, torch.promote_types(like.dtype, torch.float32))
        self._first_weights = self._weights

    def weigh_among(self, present: np.ndarray) -> float:
        factor = float(self._data.sizes.mean() / self._data.sizes[present].mean())
        self._weights = self._first_weights * factor
        return factor

    def _seed(self, step: int) -> None:
        """Dropout and random transforms follow from the step, so there is no state to save."""
        torch.default_generator.manual_seed(self._first_seed + step)
        if self._device.type == "cuda":
            torch.cuda.manual_seed(self._first_seed + step + self.network.local.start * 2**32)

    def _examples(
        self, source: Examples, rows: Tensor, step: int | None = None
    ) -> tuple[Tensor, Tensor]:
        x, y = source.take(rows)
        if step is not None and self._data.augment:
            x = self._data.augment(x, step)
        return self._shaped(self._data.prepare(x)).to(self._device), y.to(self._device)

    def compute_gradients(self, step: int) -> Tensor:
        self._seed(step)
        rows = self._batches[step] if self._batches else self._all_rows
        x, y = self._full or self._examples(self._data.train, rows, step)
        for parameter in self._parameters:
            parameter.grad = None
        losses = self._loss.each(self._outputs(self.module, x), y.flatten(0, 1))
        losses.backward(self._weights.flatten().to(losses.dtype))
        self._last_losses = losses.detach().view_as(self._weights)
        return self._last_losses

    @staticmethod
    def _outputs(model: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
        output = model(x)
        output = output.reshape(x.shape[0] * x.shape[1], -1)
        return output.float() if output.dtype == torch.bfloat16 else output

    def measure(self) -> Metrics:
        losses, agents = counted(self.network, self._last_losses * self._weights)
        return {"loss": self.pooled(losses.sum())[0] / agents}

    @torch.no_grad()
    def evaluate(self) -> Metrics:
        data, model = self._data, self.consensus().eval()
        self._seed(-2)
        score = functools.partial(self._scores, _as_one_agent(model), 1)
        train = score(data.train)[0]
        counts = data.test_is_split or self.network.ranks.leads  # a shared test set counts once
        test = score(data.test)[0] if counts else torch.zeros(2)
        own = train[0], len(data.train), *test, len(data.test) * counts
        train_loss, train_rows, test_loss, correct, test_rows = self.pooled(*own)
        metrics: Metrics = {"train_loss": train_loss / train_rows}
        if test_rows:
            metrics["test_loss"] = test_loss / test_rows
        if test_rows and data.classes:
            metrics["test_accuracy"] = correct / test_rows
            metrics["worst_agent_accuracy"] = self._least_correct(model) / test_rows
        return self.gaps() | metrics

    def _least_correct(self, spare: nn.Module) -> float:
        network, test = self.network, self._data.test
        if not self._data.test_is_split:
            correct = self._scores(self.module.eval(), len(network.local), test)[:, 1]
            self.module.train()
            return min(
                network.ranks.values(min(counted(network, correct)[0].tolist(), default=math.inf))
            )
        # Test rows may not leave their agent, so the models go to the rows.
        everyone = {
            name: network.ranks.rows(t) for name, t in tensors_of(self.module.module).items()
        }
        correct = torch.zeros(network.size, dtype=torch.float64)
        for agent in network.alive:
            for name, tensor in tensors_of(spare).items():
                tensor.copy_(everyone[name][agent])
            correct[agent] = self._scores(_as_one_agent(spare), 1, test)[0, 1]
        return float(network.ranks.sum_(correct)[network.alive].min())

    def _scores(self, model: Callable[[Tensor], Tensor], agents: int, source: Examples) -> Tensor:
        """Each agent's summed loss and number of right answers on all of `source`."""
        totals = torch.zeros(agents, 2, dtype=torch.float64, device=self._device)
        length = self._data.input_shape[0] if self._data.sequences else 1
        for rows in _chunks(len(source), max(_EVALUATION_ROWS // agents // length, 1)):
            if self._data.is_sparse:  # such a tensor cannot be expanded
                x, y = self._examples(source, rows.expand(agents, -1))
            else:
                x, y = (t.expand(agents, *t.shape[1:]) for t in self._examples(source, rows[None]))
            output, y = self._outputs(model, x), y.flatten(0, 1)
            totals[:, 0] += self._loss.each(output, y).view(agents, -1).sum(1)
            if self._loss.predict:
                totals[:, 1] += _right(self._loss.predict(output), y).view(agents, -1).sum(1)
        return totals

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        return self._linear().curvatures(column_steps)

    def column_curvatures(self) -> Tensor | None:
        return self._linear().column_curvatures() if self.knows_curvature else None

    def _linear(self) -> LinearFit:
        def shard(start: int, size: int) -> tuple[Tensor, Tensor]:
            x, y = self._examples(self._data.train, torch.arange(start, start + size)[None])
            return x[0], y[0]

        sizes, bias = self._data.sizes, self.module.module.bias is not None
        batch = self._weights.shape[1] if self._batches else None
        own = self._starts.tolist(), sizes[self.network.local].tolist()
        return LinearFit(self.network, self._loss, lambda: map(shard, *own), sizes, bias, batch)

    def shortfall(self, metrics: Metrics) -> str | None:
        lag = (metrics.get("test_accuracy") or 0) - (metrics.get("worst_agent_accuracy") or 0)
        if lag > _FAR_BEHIND:
            return f"the worst agent is {100 * lag:.0f} points behind the mean model"
        if self.knows_curvature:
            slope = self._linear().slope_left(self.consensus(), self._decay, self._prox_of)
            return (
                f"the gradient still has {slope:.0%} of its size at 0" if slope > _STEEP else None
            )
        with torch.no_grad():
            own = self._scores(_as_one_agent(self._first_model.eval()), 1, self._data.train)[0, 0]
        first = operator.truediv(*self.pooled(own, len(self._data.train)))
        left = (metrics["train_loss"] or 0) / (first or 1)
        return f"the training loss is still {left:.0%} of its first" if left > _STUCK else None

    def _prox_of(self, index: int) -> Any:
        return self.prox if any(self._parameters[index] is p for p in self.penalized) else None


def _as_one_agent(model: nn.Module) -> Callable[[Tensor], Tensor]:
    return lambda x: model(x[0])


def _right(guesses: Tensor, y: Tensor) -> Tensor:
    """For each example, whether it is right, or the share of its tokens that are."""
    return (guesses == y).view(len(y), -1).double().mean(1)


def _chunks(count: int, size: int) -> Iterator[Tensor]:
    return (torch.arange(start, min(start + size, count)) for start in range(0, count, size))
