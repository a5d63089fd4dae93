"""The model and the figures with which a run ends."""

from typing import Any

import torch
from torch import nn

from .._version import __version__
from ..optim.few_rounds import OuterLoop
from ..optim.tuning import Analysis
from ..optim.tuning.rounds import mixing_polynomial
from ..solving.verdict import FIGURES
from ..topology.varying import is_reliable
from .job import Job

_FIGURES = (
    "test_loss",
    "test_accuracy",
    "test_auc",
    "worst_agent_accuracy",
    "validation_loss",
    "validation_accuracy",
    "error",
    "objective_gap",
    "distance",
    "consensus_error",
)
_TELLING_LAG = 0.05
_LONG_ROWS = (
    "A few rows are far longer than the rest, which keeps the automatic step small. Scale each row "
    "to one length, or set optimizer=adam optimizer.lr=0.01."
)


def summarize(job: Job, progress: dict[str, Any], resumed: int) -> tuple[nn.Module, dict[str, Any]]:
    """The best mean model if there are validation rows, and else the last."""
    model, last, best = job.task.consensus(), progress["metrics"], progress.get("best")
    metrics = best["metrics"] if best else last
    if best:
        model.load_state_dict(best["weights"])
    summary: dict[str, Any] = {"steps": job.step, "best_step": best and best["step"]}
    summary |= {
        "agents": job.network.size,
        "train_loss": metrics.get("train_loss", metrics["loss"]),
    }
    summary |= {key: metrics.get(key) for key in _FIGURES} | {"bytes_sent": last["bytes_sent"]}
    summary |= {key: value for key, value in metrics.items() if key.startswith("test_")}
    summary |= job.task.test_details(model)
    summary |= {key: last[key] for key in FIGURES if key in last}
    summary |= {"sparsity": _sparsity(job, model), "lr": job.lr}
    summary |= {"local_steps": job.round_steps} if isinstance(job.optimizer, OuterLoop) else {}
    summary |= {"seconds": progress["seconds"], "resumed_from": resumed}
    is_past_its_best = best and best["step"] < job.step  # more steps would not help
    done = progress["converged"] or is_past_its_best
    summary["not_converged"] = None if done or job.driver else _shortfall(job, last)
    summary["slow_mixing"] = _slow_mixing(job, *progress.get("lag", [0.0, 0]))
    summary |= {"analysed": job.task.analysed} if job.task.analysed else {}
    summary |= {"curves": job.task.curves(model), "sites": job.task.site_scores(model)}
    for feature in job.features:
        own = feature.summary()
        for site, more in zip(summary["sites"] or (), own.pop("sites", ()), strict=False):
            site |= more
        summary |= own
    return model, summary | {"versions": {"torchdec": __version__, "torch": str(torch.__version__)}}


def _sparsity(job: Job, model: nn.Module) -> float:
    marked = {id(parameter) for parameter in job.task.penalized}
    pairs = zip(job.task.module.parameters(), model.parameters(), strict=True)
    penalized = torch.cat([own.flatten() for stacked, own in pairs if id(stacked) in marked])
    return float((penalized == 0).cpu().double().mean())


def _slow_mixing(job: Job, lag: float, step: int) -> str | None:
    """A schedule that ends at 0 hides the lag, but not the accuracy that it has cost."""
    topology: Any = job.network.topology
    if job.optimizer.traits.exact_mean:
        return None
    if lag < _TELLING_LAG or not is_reliable(topology) or job.network.membership:
        return None
    rounds = mixing_polynomial(Analysis.of(topology), "auto").rounds
    if rounds <= getattr(job.optimizer, "rounds", 1):
        return None
    return (
        f"the graph mixes too slowly for this step: at step {step:,} the worst agent was "
        f"{100 * lag:.0f} points behind the mean model. Use nids or adam with "
        f"optimizer.rounds={rounds}, a graph with more links, or a smaller optimizer.lr."
    )


def _shortfall(job: Job, metrics: dict[str, Any]) -> str | None:
    task = job.task
    if not (symptom := task.shortfall(metrics)):
        return None
    if job.tuning.is_automatic and task.has_raw_columns and task.fit and task.fit.has_long_rows():
        return f"{symptom}. {_LONG_ROWS}"
    if task.knows_curvature and not task.has_exact_gradient:
        return (
            f"{symptom}. Set train.batch_size=full, raise train.steps, or try another optimizer.lr."
        )
    return f"{symptom}. Raise train.steps, or try another optimizer.lr."
