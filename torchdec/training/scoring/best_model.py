"""The mean model that has done best on the validation rows so far."""

from typing import Any

from ...runs.logs import Metrics
from ..task import Task


def update_best(best: dict[str, Any] | None, task: Task, step: int, metrics: Metrics) -> Any:
    """The record after an evaluation. It holds plain values, so that a checkpoint can keep it."""
    loss, present = metrics.get("validation_loss"), task.network.alive
    if loss is None:
        return None
    # A loss over other agents' rows is no rival.
    if best and best["present"] == present and not loss < best["metrics"]["validation_loss"]:
        return best | {"evaluations_since": best["evaluations_since"] + 1}
    return {
        "step": step,
        "metrics": metrics,
        "weights": dict(task.consensus().state_dict()),
        "present": present,
        "evaluations_since": 0,
    }
