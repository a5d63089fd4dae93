"""A run that fits a model to data."""

import copy
import dataclasses
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._random import derive_seed
from ..._rules import Behaviour
from ...agents import Agents
from ...agents.tensors import copy_module
from ...config import Config
from ...config.kinds.losses import build_target
from ...config.kinds.models import check_fit, source_of
from ...data.loaded import Examples, Request
from ...data.statistics import Statistics
from ...errors import InputError
from ...network import Cause, Network
from ...network.placement import is_sent
from ...runs.logs import Metrics
from ...targets import Quantity, ScaledQuantity
from ..linear.optimality import Optimality
from ..linear.set_up import study_linear
from .analysed import analysed
from .classes import with_class_weights
from .data_sources import load_data
from .earlier_model import earlier_record, load_start
from .gradients import BatchGradients
from .scorer import Scorer
from .task import Task
from .weighted_batches import WeightedBatches

_MOST_FULL_WORK = 2e7  # products in a linear model's pass over all rows, for a full batch
_USUAL_BATCH = 32
_FAR_BEHIND = 0.1
_STUCK = 0.75


@dataclasses.dataclass
class Parts:
    """What a `ModelTask` is made of. A feature puts in its own before the task is built."""

    statistics: Callable[[Network], Statistics] = Statistics
    gradients: Callable[["ModelTask"], BatchGradients] = BatchGradients
    scorer: Callable[..., Scorer] = Scorer
    mark_model: Callable[[nn.Module], None] = lambda model: None  # before any weights are loaded
    earlier_folder: Path | None = None  # of a run whose encoding of a table's columns is kept
    describes: bool = False  # if so, the files are described as written, and nothing is trained
    solutions: dict[str, Any] | None = None  # the central ones that a comparison has found


class ModelTask(Task):
    """Agent i's loss is its mean loss times its share of the rows, times the number of agents."""

    analysed: dict[str, Any]
    batches: WeightedBatches
    module: Agents
    _optimality: Optimality | None = None

    def __init__(
        self, config: Config, network: Network, like: Tensor, rules: int, parts: Parts
    ) -> None:
        self.network, self._device = network, like.device
        self._first_seed = derive_seed(config.seed, 6)
        self.statistics = parts.statistics(network)
        self._load(config, like, rules, parts)
        with network.ranks.together(Cause.MODEL):
            model = self._build_model(config, like, parts.mark_model)
            self.prox = config.prox.build() if config.prox else None
            self._plan_batches(model, config, like)
        if checksums := self.source.checksums:
            network.ranks.require_same({"the checksum of the model's base": checksums})
            self.data.record["base"] = checksums["base"]
        self.module = Agents(model, network)
        self._sort_parameters(config)
        self._describe(config)
        is_costly = self.source.preprocessing is not None
        given = self.module, self.statistics, self.data, self.target, self.examples, is_costly
        self.scorer, self.gradients = parts.scorer(*given), parts.gradients(self)
        self.has_exact_gradient = self.gradients.is_exact
        self.analysed = analysed(self.data, self.target, self.statistics, self.scorer.names)
        self.has_one_model, self.columns = self.scorer.has_one_model, ("loss", *self.scorer.columns)
        if self.data.validation is not None and not self.chooses_best:
            self.notes.append("The validation rows are scored, but model.pt is the last model.")
        is_linear = type(model) is nn.Linear and self.target.curvature > 0
        self.knows_curvature = is_linear and self.shares_scores
        if self.knows_curvature:
            self._optimality = study_linear(self, config, rules, parts.solutions)
            self.fit = self._optimality.fit
            self.columns += ("objective_gap", "distance") * self._optimality.solves

    def _load(self, config: Config, like: Tensor, rules: int, parts: Parts) -> None:
        """Set the source of the model, the data and the kind of target."""
        assert config.model and config.loss
        network, statistics = self.network, self.statistics
        with network.ranks.together(Cause.MODEL):
            self.source = source_of(config.model, config.data_keys, len(network.local))
            target = self.source.target_for(build_target(config.loss), config.loss.name)
        request = Request(
            target.has_classes,
            like.dtype,
            config.seed,
            statistics,
            Behaviour.SPARSE_FILES.holds(rules) and not config.model.is_code,
            rules,
            earlier_record(config, network, parts.earlier_folder),
            config.site,
            self.source.preprocessing,
            target,
            parts.describes,
        )
        self.data = data = load_data(config, network, request)
        if data.is_sparse and config.model.is_code and config.train.batch_size == "full":
            raise InputError(
                "Your own model gets sparse data in dense batches, and all rows at once may not "
                "fit. Set train.batch_size to a number."
            )
        is_scaled = self.source.preprocessing and Behaviour.SCALED_QUANTITIES.holds(rules)
        if is_scaled and type(target) is Quantity and statistics.is_exact:
            target = ScaledQuantity(target.losses)
        target, weights = target.for_data(data, statistics.sum), config.loss.shared.class_weights
        self.target = with_class_weights(target, weights, data, statistics)

    def _build_model(self, config: Config, like: Tensor, mark: Callable[..., None]) -> nn.Module:
        assert config.model is not None
        data, outputs = self.data, self.target.count_outputs(self.some_rows.targets()[0])
        per_place = outputs // data.input_shape[0] if data.sequences else outputs
        self._seed(-1)
        model = self.source.build(data.record, data.input_shape, per_place, like)
        if config.train.batch_size is None and config.model.name == "linear":
            for parameter in model.parameters():  # what the loss ignores would fade slowly
                nn.init.zeros_(parameter)
        rows = torch.zeros(1, 1 if config.train.batch_size == 1 else 2, dtype=torch.long)
        self.target.start(model)
        x = self.examples(self.some_rows, rows)[0][0]
        if not (self.statistics.is_exact or self.source.preprocessing):
            x = torch.zeros_like(x)  # a layer might keep its first batch
        check_fit(model, x, outputs, config.model.name)
        self.first_model = copy_module(model) if config.model.shared.start_from else model
        mark(model)
        load_start(config, model, self.source)
        shapes = {"shape": list(data.input_shape), "outputs": per_place}
        self.for_prediction = (
            data.for_prediction | shapes | self.source.checksums | self.target.record()
        )
        return model

    @property
    def some_rows(self) -> Examples:
        """The training rows, or at a site that only tests its test rows, which get no weight."""
        return self.data.train if len(self.data.train) else self.data.test

    def _plan_batches(self, model: nn.Module, config: Config, like: Tensor) -> None:
        """Left open, a batch is all rows where that is cheap: then the run can end exactly."""
        sizes = self.data.sizes
        agents = 1 if config.sites else self.network.size  # a new site adds a machine too
        work = agents * int(sizes.max()) * sum(p.numel() for p in model.parameters())
        is_cheap = type(model) is nn.Linear and self.data.is_fixed and work <= _MOST_FULL_WORK
        size = config.train.batch_size or (
            "full" if is_cheap or self.target.couples_rows else _USUAL_BATCH
        )
        self.batches = WeightedBatches(sizes, self.network, size, config.seed, like)
        if self.target.couples_rows and self.batches.size:
            self.data.notes.append(
                "Each batch is compared only within itself, which is not the loss of all rows. "
                "For the exact fit, set train.batch_size=full."
            )
        self.steps_per_epoch = float(sizes.mean() / (self.batches.size or sizes.mean()))

    def _sort_parameters(self, config: Config) -> None:
        self.parameters = list(self.module.parameters())
        biases = config.prox is not None and config.prox.shared.biases
        shared = list(filter(is_sent, self.parameters))
        flat = all(parameter.ndim <= 2 for parameter in shared)
        self.penalized = [p for p in shared if p.ndim > 2 or biases or flat]
        if config.optimizer.shared.decay_biases is False:
            self.without_decay = [p for p in self.parameters if p.ndim <= 2]

    def _describe(self, config: Config) -> None:
        data, keys = self.data, config.data_keys
        # Standardizing makes long rows of rare categories, which a step per column undoes.
        self.has_raw_columns = data.is_sparse or not keys.get("standardize")
        own = keys.get("partition", "iid") != "iid" or keys.get("files") or keys.get("agent_column")
        self.has_unlike_shards = bool(own) and self.network.size > 1
        self.record, self.notes, self.facts = data.record, data.notes, data.facts()
        self.shares_scores, self.adaptive_lr = self.statistics.is_exact, self.source.adaptive_lr
        self.sample = data.sample if self.shares_scores else ()
        self.evaluations = 2 if self.source.preprocessing else self.evaluations

    def _seed(self, step: int) -> None:
        """Dropout and random transforms follow from the step, so there is no state to save."""
        torch.default_generator.manual_seed(self._first_seed + step)
        if self._device.type == "cuda":
            torch.cuda.manual_seed(self._first_seed + step + self.network.local.start * 2**32)

    def examples(
        self, source: Examples, rows: Tensor, step: int | None = None
    ) -> tuple[Tensor, Tensor]:
        """Inputs and targets as the model and the loss take them. A `step` augments them."""
        x, y = source.take(rows)
        if step is not None and self.data.augment:
            x = self.data.augment(x, step)
        x = self.source.shaped(self.data.prepare(x))
        return x.to(self._device), self.target.encode(y).to(self._device)

    def compute_gradients(self, step: int) -> Tensor:
        self._seed(step)
        return self.gradients.compute(self.module, step)

    def losses(self, step: int) -> Tensor:
        return (self.compute_gradients(step) * self.batches.at(step)[1]).sum(1)

    def twin(self) -> Task:
        twin = copy.copy(self)
        twin.module = copy.deepcopy(self.module)
        return twin

    def measure(self) -> Metrics:
        if self.shares_scores:
            self.by_agent["loss"] = self.gradients.own_losses()
        return {"loss": self.gradients.loss()}

    def weigh_among(self, present: np.ndarray) -> float:
        return self.gradients.weigh_among(present)

    def usual_lr(self, largest: float, momentum: float) -> float:
        return self.gradients.usual_lr(largest, momentum)

    def evaluate(self) -> Metrics:
        model = self.consensus()
        self._seed(-2)
        with self.gradients.scoring(self.module):
            scores = self.scorer.evaluate(model)
        if (accuracies := self.scorer.take_accuracies()) is not None:
            self.by_agent["test_accuracy"] = accuracies
        return self.gaps() | scores

    def gaps(self) -> Metrics:
        if not (self._optimality and self._optimality.solves):
            return {}
        return self._optimality.gaps(self.consensus(), self.parameters)

    def site_scores(self, model: nn.Module) -> list[dict[str, Any]] | None:
        self._seed(-2)
        return self.scorer.site_scores(copy_module(model))  # a layer may keep what it sees

    def test_details(self, model: nn.Module) -> Metrics:
        is_needed = self.analysed["events"] is not None
        return self.scorer.test_details(copy_module(model)) if is_needed else {}

    def curves(self, model: nn.Module) -> dict[str, Any] | None:
        return self.scorer.curves(copy_module(model))

    def export(self, model: nn.Module, folder: Path) -> None:
        self.source.export(model, folder)

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        assert self.fit is not None
        return self.fit.curvatures(column_steps)

    def shortfall(self, metrics: Metrics) -> str | None:
        if not self.shares_scores:  # the sites could not agree on it, and more steps are no remedy
            return None
        lag = (metrics.get("test_accuracy") or 0) - (metrics.get("worst_agent_accuracy") or 0)
        if lag > _FAR_BEHIND and self.has_one_model:
            return f"the worst agent is {100 * lag:.0f} points behind the mean model"
        if self._optimality:
            return self._optimality.shortfall(self.consensus(), metrics)
        if self.source.preprocessing:  # it starts with a low loss
            return None
        left = (metrics["train_loss"] or 0) / (self.scorer.train_loss(self.first_model) or 1)
        return f"the training loss is still {left:.0%} of its first" if left > _STUCK else None
