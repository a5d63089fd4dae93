"""Scores a model on the training, validation and test rows. Only sums leave a site."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ...agents import Agents
from ...agents.consensus import alike
from ...agents.tensors import tensors_of
from ...data.loaded import Examples, Loaded, Selection
from ...data.statistics import Statistics
from ...network import Summary
from ...network.collectives.collective import checksum_of
from ...network.network import counted
from ...network.placement import is_sent
from ...runs.logs import Metrics
from ...targets import Target
from ...topology.varying import union_of

_ROWS_AT_ONCE = 4096  # over all local agents
_COSTLY_INPUTS = 1024  # tokens at once, where an image counts as 64
_COSTLY_SAMPLE = 512  # training rows
_OF_EVENTS = ("test_events", "test_observed_to_expected")

Model = Callable[[Tensor], Tensor]  # of inputs with a row per agent
PerRow = dict[str, Tensor]  # a target's statistics, each `[agents, rows]`


@dataclass
class Scorer:
    """Without exact statistics, each process's figures are those of its own rows."""

    agents: Agents
    statistics: Statistics
    data: Loaded
    target: Target
    examples: Callable[[Examples, Tensor], tuple[Tensor, Tensor]]  # as the model takes them
    is_costly: bool  # if so, batches are small, and the training loss is that of a sample
    has_one_model = True  # otherwise the agents are meant to differ
    unsaved = ("_scored",)

    def __post_init__(self) -> None:
        self.network, self._tested = self.agents.network, self.target.for_testing()
        self.names = self.data.owner_names or list(map(str, union_of(self.network.topology).nodes))
        self._scored: tuple[Any, PerRow] = None, {}
        self._accuracies: Tensor | None = None
        if not self.statistics.is_exact:
            self.data = self.data.with_targets(self.network.local)

    @property
    def columns(self) -> tuple[str, ...]:
        """The keys that `evaluate` may give."""
        own = self._site_keys
        more = [f"test_{name}" for name in own if name not in ("loss", "accuracy")]
        more += ["validation_loss", "validation_accuracy"] * (self.data.validation is not None)
        return ("train_loss", "test_loss", "test_accuracy", "worst_agent_accuracy", *more)

    @torch.no_grad()
    def evaluate(self, mean: nn.Module) -> Metrics:
        """`mean` is a copy of the mean model, whose weights are overwritten."""
        data, metrics = self.data, {"train_loss": self.train_loss(mean)}
        if data.validation is not None:
            held = self._figures("validation", self._score(mean, data.validation, self.target))
            metrics |= {key: value for key, value in held.items() if key in self.columns}
        test = self._score_test_rows(mean)
        metrics |= self._figures("test", test)
        if "test_loss" in metrics:
            rows, y = {k: own[0] for k, own in test.items()}, data.test.targets()
            more = self._tested.test_figures(rows, y[: len(rows["loss"])], self.statistics.sum)
            metrics |= {f"test_{name}": value for name, value in more.items()}
        if "test_accuracy" in metrics:
            same = torch.tensor(metrics["test_accuracy"], dtype=torch.float64)
            self._accuracies = same.repeat(len(self.network.local)) if self.has_one_model else None
            metrics["worst_agent_accuracy"] = (
                metrics["test_accuracy"] if self._all_agree() else self._worst_accuracy(mean, test)
            )
        return metrics

    def take_accuracies(self) -> Tensor | None:
        """Those of the local agents' own models, as the last `evaluate` found them."""
        found, self._accuracies = self._accuracies, None
        return found

    @torch.no_grad()
    def train_loss(self, model: nn.Module) -> float | None:
        rows = None
        if self.is_costly:
            stride = int(self.data.sizes.sum()) // _COSTLY_SAMPLE + 1
            rows = torch.cat([shard[::stride] for shard in self.data.shards(self.network.local)])
        scored = self._score(model, self.data.train, self.target, rows)
        return self._figures("train", scored).get("train_loss")

    @torch.no_grad()
    def site_scores(self, model: nn.Module) -> list[dict[str, Any]] | None:
        if self.data.test_owners is None or not self.data.test_rows:
            return None
        return self._hide_few(self._by_site(self._score_test_rows(model), in_detail=True))

    @torch.no_grad()
    def scores_of_own_models(self, models: list[nn.Module]) -> list[dict[str, Any]]:
        """`site_scores` where each local agent has its own model."""
        owners, local = np.asarray(self.data.test_owners), self.network.local
        rows = [torch.from_numpy(np.flatnonzero(owners == agent)) for agent in local]
        pairs = zip(models, rows, strict=True)
        scored = [
            Scorer._score(self, model, self.data.test, self._tested, own) for model, own in pairs
        ]
        return self._by_site(joined(scored), torch.cat(rows))

    @torch.no_grad()
    def curves(self, model: nn.Module) -> dict[str, Any] | None:
        if len(self.data.classes or ()) != 2 or not self.data.test_rows:
            return None
        rows = {key: own[0] for key, own in self._score_test_rows(model).items()}
        y = self.data.test.targets()[: len(rows["loss"])]
        return self._tested.curves(rows, y, self.statistics.sum)

    @torch.no_grad()
    def test_details(self, model: nn.Module) -> Metrics:
        if not self.data.test_rows:
            return {}
        rows = {key: own[0] for key, own in self._score_test_rows(model).items()}
        y = self.data.test.targets()[: len(rows["loss"])]
        found = self._tested.test_details(rows, y, self.statistics.sum)
        return {f"test_{name}": value for name, value in found.items()}

    def _by_site(
        self, test: PerRow, rows: Tensor | None = None, in_detail: bool = False
    ) -> list[dict[str, Any]]:
        """`test` is of these test rows, or else of all or none."""
        rows = torch.arange(test["loss"].shape[1]) if rows is None else rows
        owners, y = (
            torch.from_numpy(np.asarray(self.data.test_owners))[rows],
            self.data.test.targets()[rows],
        )
        own = []
        for agent in owners.unique().tolist():
            found = {key: values[0, owners == agent] for key, values in test.items()}
            figures = self._tested.figures({k: float(found[k].sum()) for k in self.target.summed})
            figures |= self._tested.test_figures(found, y[owners == agent], lambda kind, own: own)
            figures |= self._site_details(found, y[owners == agent]) if in_detail else {}
            own.append([agent, len(found["loss"]), *figures.values()])
        details = self._site_details({}, y[:0]) if in_detail else {}
        keys = ["test_rows", *(f"test_{key}" for key in [*self._site_keys, *details])]
        told = {
            k: rest for some in self.statistics.each(Summary.SITE_SCORES, own) for k, *rest in some
        }
        nothing = [0] + [None] * (len(keys) - 1)
        return [
            {"name": name} | dict(zip(keys, told.get(agent, nothing), strict=True))
            for agent, name in enumerate(self.names)
            if agent in told or self.statistics.shows_sites
        ]

    def _site_details(self, rows: PerRow, y: Tensor) -> Metrics:
        """Without a count of events, or of other rows, that is too small to leave the site."""
        found = self._tested.test_details(rows, y, lambda kind, own: own)
        least, events = self.data.table.min_count if self.data.table else 1, self._tested.events(y)
        counts = [] if events is None else [int((events > 0).sum()), int((events == 0).sum())]
        is_small = any(0 < count < least for count in counts)
        return {k: None if is_small and f"test_{k}" in _OF_EVENTS else v for k, v in found.items()}

    @staticmethod
    def _hide_few(sites: list[dict[str, Any]]) -> list[dict[str, Any]]:
        """One hidden count would follow from the total, so another goes with it."""
        tested = [site for site in sites if site["test_rows"] and "test_events" in site]
        shown = [site for site in tested if site["test_events"]]
        if shown and sum(site["test_events"] is None for site in tested) == 1:
            least = min(shown, key=lambda site: site["test_events"])
            least |= dict.fromkeys(least.keys() & _OF_EVENTS)
        return sites

    @property
    def _site_keys(self) -> list[str]:
        nothing, target = torch.zeros(0, dtype=torch.float64), self._tested
        own = target.figures(dict.fromkeys(target.summed, 0.0))
        return [*own, *target.test_figures({}, nothing, lambda kind, own: own)]

    def _figures(self, part: str, own: PerRow) -> Metrics:
        sums = torch.stack([own[key].sum() for key in self.target.summed])
        totals = self.statistics.sum(Summary.SCORES, sums).tolist()
        figures = self.target.figures(dict(zip(self.target.summed, totals, strict=True)))
        return {f"{part}_{name}": value for name, value in figures.items() if value is not None}

    def _all_agree(self) -> bool:
        sent = [own for own in tensors_of(self.agents.module).values() if is_sent(own)]
        return self.has_one_model and (
            self.statistics.hides_models or all(alike(sent, self.network))
        )

    def _worst_accuracy(self, spare: nn.Module, scored: PerRow) -> float | None:
        network, test, agents = self.network, self.data.test, self.agents
        if not (self.statistics.is_exact and self.data.test_is_split):
            each = self._per_row(agents.eval(), len(network.local), test, self._tested)
            agents.train()
            self._accuracies = each["right"].sum(1) / len(test)
            own = min(counted(network, each["right"].sum(1))[0].tolist(), default=math.inf)
            return min(self.statistics.each(Summary.SCORES, own)) / len(test)
        # Test rows may not leave their agent, so the models go to the rows.
        models = {
            name: network.ranks.rows(Summary.MODELS, rows)
            for name, rows in tensors_of(agents.module).items()
        }
        sums = torch.tensor([0.0] * network.size + [len(test)], dtype=torch.float64)
        liars = network.router.liars.agents if network.router.liars else ()
        honest = [agent for agent in network.alive if agent not in liars]
        for agent in honest:
            for name, tensor in tensors_of(spare).items():
                tensor.copy_(models[name][agent])
            sums[agent] = self._score(spare, test, self._tested)["right"].sum()
        sums = self.statistics.sum(Summary.SCORES, sums)
        self._accuracies = (sums[:-1] / sums[-1])[network.local.start : network.local.stop]
        return float(sums[honest].min() / sums[-1])

    def _score_test_rows(self, model: nn.Module) -> PerRow:
        """Rows that all ranks hold are scored by one, so that the sums count them once."""
        is_own = self.data.test_is_split or not self.statistics.is_exact
        if not (is_own or self.network.ranks.leads):
            return self._no_rows(1)
        # A run's end asks for the same model's scores several times.
        is_small = self.has_one_model and not self.is_costly
        digest = is_small and [checksum_of(own) for own in tensors_of(model).values()]
        if not digest or digest != self._scored[0]:
            self._scored = digest, self._score(model, self.data.test, self._tested)
        return self._scored[1]

    def _score(
        self, model: nn.Module, source: Examples, target: Target, rows: Tensor | None = None
    ) -> PerRow:
        model.eval()
        source = source if rows is None else Selection(source, rows)
        return self._per_row(lambda x: model(x[0]), 1, source, target)

    def _per_row(self, model: Model, agents: int, source: Examples, target: Target) -> PerRow:
        shape, parts = self.data.input_shape, [self._no_rows(agents)]
        size = _ROWS_AT_ONCE // agents // (shape[0] if self.data.sequences else 1)
        outputs: list[tuple[Tensor, Tensor]] = []  # that have not been scored yet
        if self.is_costly:
            size = _COSTLY_INPUTS // (64 if len(shape) > 1 else shape[0])
        for rows in torch.arange(len(source)).split(max(size, 1)) if len(source) else ():
            if self.data.is_sparse:  # such a tensor cannot be expanded
                x, y = self.examples(source, rows.expand(agents, -1))
            else:
                x, y = (t.expand(agents, *t.shape[1:]) for t in self.examples(source, rows[None]))
            outputs.append((outputs_of(model, x), y.flatten(0, 1)))
            if target.couples_rows and rows[-1] + 1 < len(source):
                continue
            found = target.statistics(*map(torch.cat, zip(*outputs, strict=True)))
            parts.append({key: own.cpu().double().view(agents, -1) for key, own in found.items()})
            outputs.clear()
        return joined(parts)

    def _no_rows(self, agents: int) -> PerRow:
        return dict.fromkeys(self.target.summed, torch.zeros(agents, 0, dtype=torch.float64))


def joined(parts: list[PerRow]) -> PerRow:
    keys = dict.fromkeys(key for part in parts for key in part)
    return {key: torch.cat([part[key] for part in parts if key in part], 1) for key in keys}


def outputs_of(model: Model, x: Tensor) -> Tensor:
    """A row for each example of each agent."""
    output = model(x).reshape(x.shape[0] * x.shape[1], -1)
    return output.float() if output.dtype == torch.bfloat16 else output
