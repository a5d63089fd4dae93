"""A run that fits a model to data."""

import copy
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._random import derive_seed
from ..._version import RULES
from ...agents import Agents
from ...agents.tensors import copy_module
from ...config import Config
from ...config.kinds.losses import Loss, build_loss, next_token
from ...config.kinds.models import check_fit, open_base
from ...data.loaded import Examples, Loaded, Request
from ...errors import InputError
from ...network import Cause, Network, Summary
from ...network.network import counted
from ...network.placement import is_personal
from ...runs.logs import Metrics
from ..personal.layers import as_agent, mark_layers
from ..personal.scorer import PersonalScorer
from ..scoring.linear_fit import LinearFit
from ..scoring.optimality import Optimality
from ..scoring.scorer import Scorer, outputs_of
from .classes import class_weights, warn_of_untrained_classes
from .data_sources import load_data
from .earlier_model import earlier_record, load_personal_start, load_start
from .first_model import count_outputs, first_model
from .task import Task
from .weighted_batches import WeightedBatches

_MOST_FULL_WORK = 2e7  # products in a linear model's pass over all rows, for a full batch
_USUAL_BATCH = 32
_FAR_BEHIND = 0.1
_STUCK = 0.75
_ADAPTER_LR, _FINE_TUNING_LR = 2e-3, 5e-5


class ModelTask(Task):
    """Agent i's loss is its mean loss times its share of the rows, times the number of agents."""

    batches: WeightedBatches
    _full: tuple[Tensor, Tensor] | None = None  # all examples, if every step takes them

    def __init__(
        self,
        config: Config,
        network: Network,
        like: Tensor,
        solutions: dict[str, Any] | None = None,
        rules: int = RULES,
        folder: Path | None = None,
    ) -> None:
        """`solutions` keeps the central ones of a comparison, which may take longer to find.

        `folder` is that of an elastic job's rank, whose tables keep the encoding that they had.
        """
        assert config.data and config.model and config.loss
        self.network, self._device = network, like.device
        self._first_seed = derive_seed(config.seed, 6)
        self._loss: Loss = build_loss(config.loss)
        with network.ranks.together(Cause.MODEL):
            self._base = base = open_base(config.model, config.data_keys)
        self._predicts_tokens = base is not None and base.purpose == "language"
        request = Request(
            self._loss.predict is not None and not self._predicts_tokens,
            like.dtype,
            config.seed,
            rules > 1 and not config.model.is_code,
            rules,
            earlier_record(config, network, folder),
            config.site,
            base,
        )
        self._data = data = self._load(config, request)
        self.has_own_files = data.is_private
        self._is_fixed = data.train.is_stored and data.augment is None
        if data.is_sparse and config.model.is_code and config.train.batch_size == "full":
            raise InputError(
                "Your own model gets sparse data in dense batches, and all rows at once may not "
                "fit. Set train.batch_size to a number."
            )
        losses = self._choose_losses(config)
        with network.ranks.together(Cause.MODEL):
            model = self._build_model(config, like)
            self.prox = config.prox.build() if config.prox else None
            self._plan_batches(model, config, like)
        if base:
            network.ranks.require_same({"the checksum of the pretrained model": base.checksums})
            data.record["base"] = base.digest
            self.for_prediction |= base.checksums
            self.adaptive_lr = _ADAPTER_LR if base.options.lora else _FINE_TUNING_LR
            self.evaluations = 2
        self.module: Agents = Agents(model, network)
        mark_layers(self.module.module, config.model.shared.personal or ())
        self.has_personal_layers = bool(config.model.shared.personal)
        scored = data.with_targets(network.local) if self.keeps_scores else data
        scoring = network, scored, *losses, self._examples, self.keeps_scores, bool(base)
        self._scorer = (
            PersonalScorer(self.module, *scoring) if self.has_personal_layers else Scorer(*scoring)
        )
        if self.has_personal_layers:
            with network.ranks.together(Cause.MODEL):
                names = [self._scorer.names[agent] for agent in network.local]
                load_personal_start(config, self.module, names)
        self._last: list[Tensor] = []  # the newest losses and their weights, shared with a twin
        self._sort_parameters(config)
        self._describe_data(config)
        self.knows_curvature = type(model) is nn.Linear and not data.sequences
        self.knows_curvature &= self._loss.curvature > 0 and not self.keeps_scores
        self._optimality = (
            self._plan_linear(config, rules, solutions) if self.knows_curvature else None
        )
        solves = self._optimality is not None and self._optimality.solves
        self.columns = ("loss", *self._scorer.columns, *["objective_gap", "distance"] * solves)

    def _build_model(self, config: Config, like: Tensor) -> nn.Module:
        assert config.model is not None
        data, copies, keys = self._data, len(self.network.local), config.model.shared
        outputs = count_outputs(data, self._loss)
        self._seed(-1)
        model, self._shaped = first_model(config, self._base, data, outputs, like, copies)
        rows = torch.zeros(1, 1 if config.train.batch_size == 1 else 2, dtype=torch.long)
        x = self._examples(data.train, rows)[0][0]
        if self.keeps_scores and not self._base:  # a layer might keep its first batch
            x = torch.zeros_like(x)
        places = data.input_shape[0] if data.sequences else 1
        check_fit(model, x, outputs * places, config.model.name)
        self._first_model = copy_module(model) if keys.start_from else model
        mark_layers(model, keys.personal or ())
        load_start(config, model, self._base)
        shapes = {"shape": list(data.input_shape), "outputs": outputs}
        self.for_prediction = data.for_prediction | shapes
        return model

    def _plan_batches(self, model: nn.Module, config: Config, like: Tensor) -> None:
        sizes, size = self._data.sizes, config.train.batch_size or self._best_batch(model, config)
        self.batches = WeightedBatches(sizes, self.network, size, config.seed, like)
        self.steps_per_epoch = float(sizes.mean() / (self.batches.size or sizes.mean()))
        self.has_exact_gradient = self._is_fixed and not self.batches.size
        if self.has_exact_gradient:
            self._full = self._examples(self._data.train, self.batches.at(0)[0])

    def _sort_parameters(self, config: Config) -> None:
        self.parameters = list(self.module.parameters())
        self.trained = [parameter for parameter in self.parameters if parameter.requires_grad]
        biases = config.prox is not None and config.prox.shared.biases
        shared = [parameter for parameter in self.parameters if not is_personal(parameter)]
        flat = all(parameter.ndim <= 2 for parameter in shared)
        self.penalized = [p for p in shared if p.ndim > 2 or biases or flat]
        if config.optimizer.shared.decay_biases is False:
            self.without_decay = [p for p in self.parameters if p.ndim <= 2]

    def _describe_data(self, config: Config) -> None:
        data, keys = self._data, config.data_keys
        # Standardizing makes long rows of rare categories, which a step per column undoes.
        self.has_raw_columns = data.is_sparse or not keys.get("standardize")
        own = keys.get("partition", "iid") != "iid" or keys.get("files") or keys.get("agent_column")
        self.has_unlike_shards = bool(own) and self.network.size > 1
        self.record, self.notes, self.sample = data.record, data.notes, data.sample
        self.facts = data.facts()
        if data.validation is not None and not self.chooses_best:
            self.notes.append("The validation rows are scored, but model.pt is the last model.")

    def _load(self, config: Config, request: Request) -> Loaded:
        return load_data(config, self.network, request)

    def _choose_losses(self, config: Config) -> tuple[Loss, Loss]:
        """Set the one that is trained, and give those that score training and test rows."""
        assert config.loss is not None
        if (data := self._data).sequences:
            self._loss = self._loss.per_token(len(data.classes or ()))
        elif data.classes and not self.keeps_scores:
            warn_of_untrained_classes(data, self.network)
        test_loss = self._loss
        if weights := config.loss.shared.class_weights:
            self._loss = self._loss.weighted(class_weights(weights, data, self.network))
        if not self._predicts_tokens:
            return self._loss, test_loss
        if config.loss.name != "cross_entropy":
            raise InputError("With no data.target, the loss is cross_entropy. Set one of them.")
        mean = float(data.input_shape[0])  # the number of tokens is no public figure
        if not self.keeps_scores:
            (tokens,) = self.pooled(data.train.targets().sum(), kind=Summary.SIZES)
            mean = max(tokens, 1) / int(data.sizes.sum())
        self._loss = next_token(mean)
        return next_token(1), next_token(1)

    def _plan_linear(
        self, config: Config, rules: int, solutions: dict[str, Any] | None
    ) -> Optimality:
        def shard(start: int, size: int) -> tuple[Tensor, Tensor]:
            x, y = self._examples(data.train, torch.arange(start, start + size)[None])
            return x[0].cpu(), y[0].cpu()  # the fit works in float64

        data, keys, network = self._data, config.optimizer.shared, self.network
        bias, own = (
            len(self.parameters) > 1,
            (self.batches.starts.tolist(), data.sizes[network.local].tolist()),
        )
        decay = torch.tensor(keys.weight_decay or 0, dtype=torch.float64)
        decay = decay.repeat(math.prod(data.input_shape) + bias)
        if bias and self.without_decay:
            decay[-1] = 0
        elif bias and keys.weight_decay and keys.decay_biases is None:
            self.notes.append(
                "weight_decay shrinks the bias too, which scikit-learn and the prox do not. To "
                "leave it alone, set optimizer.decay_biases=false."
            )
        self.fit = self._fit = LinearFit(
            network,
            self._loss,
            lambda: map(shard, *own),
            data.sizes,
            bias,
            self.batches.size,
            decay,
            self._prox_of,
            is_discreet=data.is_private and rules > 2,
        )
        # Second derivatives tell much of the rows, and training does not need them.
        would_send = data.is_private and len(network.local) < network.size
        size = sum(parameter[0].numel() for parameter in self.parameters)
        optimality = Optimality(config, self._fit, size, not would_send, solutions)
        optimality.solves &= self._is_fixed
        return optimality

    def gaps(self) -> Metrics:
        if not (self._optimality and self._optimality.solves):
            return {}
        return self._optimality.gaps(self.consensus(), self.parameters)

    def _best_batch(self, model: nn.Module, config: Config) -> int | str:
        """All rows, where that is cheap: then the run can reach the exact solution."""
        agents = 1 if config.sites else self.network.size  # a new site adds a machine too
        rows = agents * int(self._data.sizes.max())
        work = rows * sum(parameter.numel() for parameter in model.parameters())
        is_cheap = type(model) is nn.Linear and self._is_fixed and work <= _MOST_FULL_WORK
        return "full" if is_cheap else _USUAL_BATCH

    def weigh_among(self, present: np.ndarray) -> float:
        return self.batches.weigh_among(present)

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
        rows, weights = self.batches.at(step)
        x, y = self._full or self._examples(self._data.train, rows, step)
        for parameter in self.parameters:
            parameter.grad = None
        losses = self._loss.each(outputs_of(self.module, x), y.flatten(0, 1))
        losses.backward(weights.flatten().to(losses.dtype))
        self._last[:] = losses.detach().view_as(weights), weights
        return self._last[0]

    def twin(self) -> Task:
        twin = copy.copy(self)
        twin.module = copy.deepcopy(self.module)
        twin.parameters = list(twin.module.parameters())
        return twin

    def measure(self) -> Metrics:
        losses, agents = counted(self.network, torch.mul(*self._last))
        return {"loss": self.pooled(losses.sum())[0] / agents}

    def evaluate(self) -> Metrics:
        model = self.consensus()
        self._seed(-2)
        scores = self._scorer.evaluate(self.module, model)
        return self.gaps() | scores

    def site_scores(self, model: nn.Module) -> list[dict[str, Any]] | None:
        self._seed(-2)
        return self._scorer.site_scores(model)

    def site_models(self, mean: nn.Module) -> Iterator[tuple[str, nn.Module]]:
        for place, agent in enumerate(self.network.local) if self.has_personal_layers else ():
            yield self._scorer.names[agent], as_agent(mean, self.module, place)

    def export(self, model: nn.Module, folder: Path) -> None:
        if self._base:
            self._base.export(model, folder)

    def curvatures(self, column_steps: Tensor | None) -> np.ndarray:
        return self._fit.curvatures(column_steps)

    def shortfall(self, metrics: Metrics) -> str | None:
        lag = (metrics.get("test_accuracy") or 0) - (metrics.get("worst_agent_accuracy") or 0)
        if lag > _FAR_BEHIND and not self.has_personal_layers:
            return f"the worst agent is {100 * lag:.0f} points behind the mean model"
        if self._optimality:
            return self._optimality.shortfall(self.consensus(), metrics)
        if self._base:  # it starts with a low loss
            return None
        left = (metrics["train_loss"] or 0) / (self._scorer.train_loss(self._first_model) or 1)
        return f"the training loss is still {left:.0%} of its first" if left > _STUCK else None

    def _prox_of(self, index: int) -> Any:
        return self.prox if any(self.parameters[index] is p for p in self.penalized) else None
