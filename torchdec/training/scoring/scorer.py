"""Losses and accuracies on training, validation and test rows."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from ...agents import Agents
from ...agents.tensors import tensors_of
from ...config.kinds.losses import Loss
from ...data.loaded import Examples, Loaded, Selection
from ...network import Network, Summary
from ...network.network import counted
from ...runs.logs import Metrics
from ...topology.varying import union_of
from .auc import pooled_auc

_ROWS_AT_ONCE = 4096  # over all local agents
_COSTLY_INPUTS = 1024  # tokens at once, where an image counts as 64
_COSTLY_SAMPLE = 512  # training rows

Model = Callable[[Tensor], Tensor]  # of inputs with a row per agent


class PerRow(NamedTuple):
    """Each is `[agents, rows]`, and stays on its rank."""

    losses: Tensor
    right: Tensor  # 0 or 1, or the share of an example's tokens
    margins: Tensor  # of the second class over the first
    counts: Tensor  # 1, or the tokens that a language model predicts


@dataclass
class Scorer:
    network: Network
    data: Loaded
    loss: Loss  # as it is trained, with any class weights
    test_loss: Loss
    examples: Callable[[Examples, Tensor], tuple[Tensor, Tensor]]  # as the model takes them
    keeps_scores: bool  # if so, the figures are those of this process's rows, and are not sent
    is_costly: bool = False  # if so, batches are small, and the training loss is that of a sample

    @property
    def columns(self) -> tuple[str, ...]:
        more = ["test_auc"] * self._has_two_classes + ["test_perplexity"] * self.loss.counts_tokens
        more += ["validation_loss", "validation_accuracy"] * (self.data.validation is not None)
        return ("train_loss", "test_loss", "test_accuracy", "worst_agent_accuracy", *more)

    @torch.no_grad()
    def evaluate(self, agents: Agents, mean: nn.Module) -> Metrics:
        """`mean` is a copy of the mean model, whose weights are overwritten."""
        data, metrics = self.data, {"train_loss": self.train_loss(mean)}
        if data.validation is not None:
            metrics |= self._means("validation", self._score(mean, data.validation, self.loss))
        test = self._score_test_rows(mean)
        metrics |= self._means("test", test)
        if self.loss.counts_tokens and "test_loss" in metrics:
            metrics["test_perplexity"] = _perplexity(metrics["test_loss"])
        if "test_accuracy" in metrics:
            if self._has_two_classes:
                positive = data.test.targets()[: test.margins.shape[1]] == 1
                metrics["test_auc"] = pooled_auc(test.margins[0], positive, self._sum)
            metrics["worst_agent_accuracy"] = self._worst_accuracy(agents, mean, test)
        return metrics

    @torch.no_grad()
    def train_loss(self, model: nn.Module) -> float | None:
        rows = None
        if self.is_costly:
            stride = int(self.data.sizes.sum()) // _COSTLY_SAMPLE + 1
            rows = torch.cat([shard[::stride] for shard in self.data.shards(self.network.local)])
        scored = self._score(model, self.data.train, self.loss, rows)
        return self._means("train", scored).get("train_loss")

    @torch.no_grad()
    def site_scores(self, model: nn.Module) -> list[dict[str, Any]] | None:
        if self.data.test_owners is None or not self.data.test_rows:
            return None
        return self._by_site(self._score_test_rows(model))

    def _by_site(self, test: PerRow) -> list[dict[str, Any]]:
        assert self.data.test_owners is not None
        own = torch.cat([torch.ones_like(test.losses), test.losses, test.right, test.counts]).T
        owners = torch.from_numpy(self.data.test_owners[: len(own)])
        sums = own.new_zeros(self.network.size, 4).index_add_(0, owners, own)
        sums, sites = self._sum(Summary.SCORES, sums), []
        for name, (rows, loss, right, count) in zip(self.names, sums.tolist(), strict=True):
            site: dict[str, Any] = {
                "name": name,
                "test_rows": int(rows),
                "test_loss": loss / count if count else None,
            }
            if self.loss.counts_tokens:
                site["test_perplexity"] = _perplexity(site["test_loss"])
            if self.data.classes:
                site["test_accuracy"] = right / rows if rows else None
            sites += [site] * (bool(rows) or not self.keeps_scores)
        return sites

    @property
    def names(self) -> list[str]:
        return self.data.owner_names or list(map(str, union_of(self.network.topology).nodes))

    @property
    def _has_two_classes(self) -> bool:
        return len(self.data.classes or ()) == 2 and not self.data.sequences

    def _sum(self, kind: Summary, own: Tensor) -> Tensor:
        return own if self.keeps_scores else self.network.ranks.sum_(kind, own)

    def _means(self, part: str, own: PerRow) -> Metrics:
        sums = torch.stack([own.counts.sum(), own.losses.sum(), own.right.sum()])
        rows, loss, right = self._sum(Summary.SCORES, sums).tolist()
        if not rows:
            return {}
        accuracy: Metrics = {f"{part}_accuracy": right / rows} if self.data.classes else {}
        return {f"{part}_loss": loss / rows} | accuracy

    def _worst_accuracy(self, agents: Agents, spare: nn.Module, scored: PerRow) -> float:
        network, test = self.network, self.data.test
        if self.keeps_scores or not self.data.test_is_split:
            each = self._per_row(agents.eval(), len(network.local), test, self.test_loss)
            agents.train()
            own = min(counted(network, each.right.sum(1))[0].tolist(), default=math.inf)
            everyone = [own] if self.keeps_scores else network.ranks.values(Summary.SCORES, own)
            return min(everyone) / len(test)
        # Test rows may not leave their agent, so the models go to the rows.
        models = {
            name: network.ranks.rows(Summary.MODELS, rows)
            for name, rows in tensors_of(agents.module).items()
        }
        sums = torch.tensor([0.0] * network.size + [len(test)], dtype=torch.float64)
        for agent in network.alive:
            for name, tensor in tensors_of(spare).items():
                tensor.copy_(models[name][agent])
            sums[agent] = self._score(spare, test, self.test_loss).right.sum()
        network.ranks.sum_(Summary.SCORES, sums)
        return float(sums[network.alive].min() / sums[-1])

    def _score_test_rows(self, model: nn.Module) -> PerRow:
        counts_once = not (self.data.test_is_split or self.keeps_scores)
        if self.network.ranks.leads or not counts_once:
            return self._score(model, self.data.test, self.test_loss)
        return PerRow(*torch.zeros(4, 1, 0, dtype=torch.float64))

    def _score(
        self, model: nn.Module, source: Examples, loss: Loss, rows: Tensor | None = None
    ) -> PerRow:
        model.eval()
        source = source if rows is None else Selection(source, rows)
        return self._per_row(lambda x: model(x[0]), 1, source, loss)

    def _per_row(self, model: Model, agents: int, source: Examples, loss: Loss) -> PerRow:
        length = self.data.input_shape[0] if self.data.sequences else 1
        scored = torch.zeros(4, agents, len(source), dtype=torch.float64)
        size = max(_ROWS_AT_ONCE // agents // length, 1)
        if self.is_costly:
            shape = self.data.input_shape
            size = max(_COSTLY_INPUTS // (64 if len(shape) > 1 else shape[0]), 1)
        for start in range(0, len(source), size):
            part = scored[:, :, start : start + size]
            rows = torch.arange(start, start + part.shape[2])
            if self.data.is_sparse:  # such a tensor cannot be expanded
                x, y = self.examples(source, rows.expand(agents, -1))
            else:
                x, y = (t.expand(agents, *t.shape[1:]) for t in self.examples(source, rows[None]))
            out, y = outputs_of(model, x), y.flatten(0, 1)
            part[0] = loss.each(out, y).view(agents, -1)
            part[3] = y.view(agents, -1) if loss.counts_tokens else 1
            if loss.predict:
                right = (loss.predict(out) == y).view(len(y), -1).cpu().double().mean(1)
                part[1] = right.view(agents, -1)
            if self._has_two_classes:
                part[2] = (out[:, 0] if loss.binary else out[:, 1] - out[:, 0]).view(agents, -1)
        return PerRow(*scored)


def _perplexity(loss: float | None) -> float | None:
    return None if loss is None else math.exp(min(loss, 700))


def outputs_of(model: Model, x: Tensor) -> Tensor:
    """A row for each example of each agent."""
    output = model(x).reshape(x.shape[0] * x.shape[1], -1)
    return output.float() if output.dtype == torch.bfloat16 else output
