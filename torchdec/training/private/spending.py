"""The budget's place in the loop: steps that were lost stay spent, and the run ends with it."""

from collections.abc import Callable
from typing import Any, cast

from ..._rules import Behaviour
from ...errors import InputError
from ...network import Summary
from ...optim.tuning import Analysis
from ...optim.tuning.rounds import mixing_polynomial
from ...runs.logs import Metrics
from ...topology import Topology
from ..feature import Feature, RunContext
from ..job import Job

_NOTHING = "none: with privacy.simulation_key anyone can repeat the noise, so it protects nothing"
_EARLIER_READING = (
    "An earlier torchdec began this run, so an odd or empty cell, or a rare label, is not hidden: "
    "it could change how the other rows were read and split."
)
_BEARABLE_LACK = 3  # a third of the rounds cost a hypercube half a point; a seventh, a ring five


class Spending(Feature):
    columns = ("epsilon_spent",)

    def __init__(self, job: Job, ledger: str) -> None:
        """`ledger` is the name of its folder in the run's."""
        assert job.config.privacy is not None
        self._task = cast(Any, job.task)
        self._job, self._ledger, self._terms = job, ledger, job.config.privacy
        self._budget, self._ranks = self._task.statistics.budget, job.network.ranks
        self._asked = job.steps
        job.steps = min(self._ranks.as_at_set_up(Summary.SIGNALS, self._budget.planned_steps))
        job.steps = min(job.steps, self._asked)
        job.notes += self._notes()

    def run(self, finish: Callable[[], None], context: RunContext) -> None:
        job, budget = self._job, self._budget
        budget.ledger.keep_in(context.folder.path / self._ledger)
        budget.agree_on_steps_left()
        # After a crash or a change of sites, one step at least brings the agents together.
        job.lost_steps = max(job.steps - job.step - max(budget.steps_left, 1), 0)
        try:
            finish()
        finally:
            budget.settle()

    def saved(self) -> int:
        self._budget.settle()
        return self._budget.steps_left

    def restore(self, saved: int) -> None:
        if saved < self._budget.steps_left:
            raise InputError(
                f"The ledger in {self._budget.ledger.folder} is older than the checkpoint, so what "
                "was spent is not known. Bring back the newest ledger, or set another out."
            )

    def metrics(self) -> Metrics:
        own = self._budget.epsilon_spent(is_rough=not self._job.is_finished)
        return {"epsilon_spent": max(self._ranks.values(Summary.SIGNALS, own))}

    def summary(self) -> dict[str, Any]:
        spent = max(self._ranks.values(Summary.SIGNALS, self._budget.epsilon_spent()))
        stopped = None
        if self._job.step < self._asked and not self._budget.steps_left:
            stopped = (
                f"the privacy budget was used after {self._job.step:,} of {self._asked:,} steps"
            )
        return {
            "epsilon_spent": spent,
            "delta": self._budget.delta,
            "privacy": _NOTHING if self._budget.is_simulated else self._guarantee(),
            "stopped_early": stopped,
        }

    def _guarantee(self) -> str:
        config, keys = self._job.config, self._job.config.data_keys
        text = "each training row is hidden in the messages, model.pt and data.json"
        if self._terms.noise == "pairwise":
            text += f", unless more than {self._terms.colluders} other sites collude"
        is_apart = Behaviour.CELLS_APART.holds(self._job.rules)
        public = [
            "the numbers of rows and the columns' names and kinds",
            *self._task.statistics.public,
        ]
        if not self._task.data.has_own_files:
            is_table = keys.get("file") and is_apart
            public += ["the width of sparse data"] * bool(is_table and self._task.data.is_sparse)
            public += ["the classes, categories and width of the data"] * (not is_table)
        if keys.get("agent_column") is not None:
            public.append("which agent owns each row")
        elif not self._task.data.has_own_files and keys.get("partition", "iid") != "iid":
            public.append(
                f"the rows' labels, since data.partition={keys['partition']} deals the rows out by "
                "them, so that only a row's inputs are hidden"
            )
        if config.model and config.model.shared.start_from:
            public.append("the weights, scaling and categories of model.start_from")
        text += (
            f". Public are {', and '.join(public)}. Losses and scores are exact, and were not sent."
        )
        if not is_apart and (keys.get("file") or keys.get("files")):
            text += f" {_EARLIER_READING}"
        return text

    def _notes(self) -> list[str]:
        job, mechanism = self._job, self._task.gradients.mechanism
        low, high = (f"{m:.3g}" for m in (mechanism.multipliers.min(), mechanism.multipliers.max()))
        notes = [f"The noise multiplier is {low if low == high else f'{low} to {high}'}."]
        if mechanism.noise.pair:
            share = mechanism.noise.own[job.network.local.start] * mechanism.rates[0]
            notes[0] += (
                f" Own noise is {share / mechanism.multipliers[0]:.0%} of that; the rest cancels."
            )
        if self._terms.noise == "pairwise" and (rounds := self._lacking_rounds()):
            notes.append(
                "Pairwise noise cancels only as fast as the graph mixes, so some of it stays. "
                f"For a better model, use optimizer=nids with optimizer.rounds={rounds}."
            )
        if job.steps < self._asked:
            notes.append(
                f"The privacy budget was shared out over {job.steps:,} steps, so this run cannot "
                f"take {self._asked:,}."
            )
        return notes

    def _lacking_rounds(self) -> int | None:
        topology, optimizer = self._job.network.topology, self._job.optimizer
        if optimizer.traits.exact_mean or not isinstance(topology, Topology):
            return None
        rounds = mixing_polynomial(Analysis.of(topology), "auto").rounds
        return rounds if _BEARABLE_LACK * getattr(optimizer, "rounds", 1) < rounds else None
