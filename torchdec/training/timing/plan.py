"""The features of time that a job's config and placement call for."""

from ...errors import InputError
from ...optim.few_rounds import OuterLoop
from ..feature import Feature, Plan
from ..job import Job
from .clock import SimulatedClock
from .costs import fewer_bytes, round_costs
from .fewer_steps import FewerSteps
from .held_gradients import HeldGradients
from .smaller_batches import SmallerBatches
from .time_account import TimeAccount


class TimingPlan(Plan):
    def features(self, job: Job) -> list[Feature]:
        config, has_peers = job.config, len(job.network.ranks.members) > 1
        clock = SimulatedClock(config.clock, job.network, config.seed) if config.clock else None
        features: list[Feature] = []
        rounds = job.optimizer if isinstance(job.optimizer, OuterLoop) else None
        if rounds and clock and config.optimizer.shared.local_steps == "auto":
            rounds.local_steps = round_costs(job, config, job.network.topology, "auto").local_steps
        if config.train.pace:
            if not (clock or has_peers):
                raise InputError(
                    "train.pace follows the machines' speeds, but one process has only one. Set a "
                    "clock, as in clock.compute={median: 0.02, sigma: 1}, or start several ranks."
                )
            can_shrink = job.task.batches and job.task.batches.size
            by_step = SmallerBatches if can_shrink else HeldGradients
            features.append(FewerSteps(job, rounds, clock) if rounds else by_step(job, clock))
        if clock:
            clock.remedy = fewer_bytes(job)
        tells_times = has_peers and job.task.shares_scores  # they tell the size of each batch
        return features + ([clock] if clock else []) + ([TimeAccount(job)] if tells_times else [])
