"""Every optional feature of a run: what turns it on, what it conflicts with, and its plan.

docs/reference/combinations.md is written from the first two tables.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from ..config import Config
from ..errors import InputError
from .checks.plan import ChecksPlan
from .elastic.plan import ElasticPlan
from .feature import Plan
from .personal.plan import PersonalPlan
from .private.plan import PrivacyPlan
from .research.plan import ResearchPlan
from .secure.plan import SecurePlan
from .solving.plan import SolvingPlan
from .study.plan import StudyPlan
from .timing.plan import TimingPlan


class Switch(NamedTuple):
    key: str  # as the user writes it
    is_on: Callable[[Any], object]  # of a `Config`
    guide: str  # its page in the manual


SWITCHES = {
    "Adam": Switch("optimizer: adam", lambda c: c.optimizer.name == "adam", "scripts.md#adam"),
    "LocalAdam": Switch(
        "optimizer: local_adam", lambda c: c.optimizer.name == "local_adam", "few-rounds.md"
    ),
    "DiLoCo": Switch("optimizer: diloco", lambda c: c.optimizer.name == "diloco", "few-rounds.md"),
    "rounds": Switch(
        "optimizer.rounds",
        lambda c: c.optimizer.options.get("rounds", 1) != 1,
        "choosing-a-method.md#rounds",
    ),
    "compression": Switch("compression", lambda c: c.compression, "poor-links.md"),
    "local steps": Switch(
        "optimizer.local_steps",
        lambda c: c.optimizer.shared.local_steps != 1,
        "poor-links.md#few-rounds",
    ),
    "pacing": Switch("train.pace", lambda c: c.train.pace, "slow-machines.md"),
    "elastic": Switch("elastic", lambda c: c.members_change, "several-machines.md#elastic-jobs"),
    "patience": Switch(
        "train.patience", lambda c: c.train.patience, "own-files.md#read-the-result"
    ),
    "mixed BatchNorm": Switch(
        "train.batch_norm=mixed", lambda c: c.train.batch_norm == "mixed", "scripts.md#batchnorm"
    ),
    "privacy": Switch("privacy", lambda c: c.privacy, "privacy.md"),
    "pairwise noise": Switch(
        "privacy.noise=pairwise",
        lambda c: c.privacy and c.privacy.noise == "pairwise",
        "privacy.md#noise-that-cancels",
    ),
    "pretrained": Switch(
        "model: pretrained", lambda c: c.model and c.model.name == "pretrained", "pretrained.md"
    ),
    "personal": Switch(
        "model.personal",
        lambda c: c.model and (c.model.shared.personal or c.model.shared.site_intercepts),
        "personal-layers.md",
    ),
    "coefficients": Switch("train.coefficients", lambda c: c.train.coefficients, "study.md"),
    "SVRG": Switch("train.variance_reduction", lambda c: c.train.variance_reduction, "research.md"),
    "liars": Switch("liars", lambda c: c.liars, "research.md#agents-that-lie"),
    "secure": Switch("secure", lambda c: c.secure, "secure-sums.md"),
    "alone": Switch("train.alone", lambda c: c.train.alone, "study.md#was-it-worth-joining"),
    "solving": Switch("train.solve", lambda c: c.train.solve, "solving.md#from-a-config"),
}
METHODS = ("Adam", "LocalAdam", "DiLoCo")  # a run has one of them at most
WITHOUT_ROUNDS = ("LocalAdam", "DiLoCo")  # they have no such key
PART_OF = {"pairwise noise": "privacy"}  # it has that one's conflicts too
# The reason says what the first would do beside the second.
CONFLICTS = {
    ("Adam", "local steps"): "is not sound with local steps, which local_adam is made for",
    ("LocalAdam", "pairwise noise"): "scales each agent's gradient, so the noise would not cancel",
    ("DiLoCo", "pairwise noise"): "scales each agent's gradient, so the noise would not cancel",
    ("Adam", "pairwise noise"): "scales each agent's gradient, so the noise would not cancel",
    ("mixed BatchNorm", "elastic"): "needs agents that all stay",
    ("pacing", "privacy"): "would shrink batches or use a gradient twice",
    ("patience", "privacy"): "would stop by the validation rows' exact loss",
    ("patience", "personal"): "stops at one best model for all sites",
    ("mixed BatchNorm", "privacy"): "sends exact statistics",
    ("mixed BatchNorm", "personal"): "sends every layer's statistics",
    ("pairwise noise", "personal"): "would not cancel in layers that are never mixed",
    ("compression", "secure"): "sends messages that cannot be added up under their masks",
    ("privacy", "secure"): "sends each site's noisy statistics, which are not masked",
    ("mixed BatchNorm", "secure"): "sends a site's statistics to its neighbours",
    ("pacing", "secure"): "would repeat a step with one site's batch changed, and so show it",
    ("Adam", "secure"): "sends a site's own model, unlike allreduce with a local_optimizer",
    ("liars", "secure"): "is a simulation, with nothing to hide",
    ("liars", "compression"): "falsifies whole messages",
    ("liars", "elastic"): "needs agents that all stay",
    ("liars", "LocalAdam"): "falsifies messages between neighbours",
    ("liars", "DiLoCo"): "falsifies messages between neighbours",
    ("liars", "coefficients"): "would leave no estimate to report",
    ("SVRG", "coefficients"): "is for batches, and Newton's method takes all rows",
    ("SVRG", "privacy"): "takes a gradient of all rows, which the budget does not cover",
    ("SVRG", "pacing"): "needs the same batch at two points",
    ("SVRG", "mixed BatchNorm"): "needs a loss that depends on its own rows alone",
    ("alone", "privacy"): "shares each site's exact scores",
    ("coefficients", "pretrained"): "is for a linear model of a table's columns",
    **{("solving", name): "drives NIDS and the EXTRA and push families" for name in METHODS},
    **{
        ("solving", name): "needs exact gradients and exact messages in every step"
        for name in ("compression", "local steps", "pacing", "privacy", "SVRG", "liars")
    },
    ("solving", "elastic"): "needs agents that all stay",
    ("solving", "secure"): "sends a site's own model to its neighbours",
    ("solving", "patience"): "stops at the optimum of the training rows",
    ("solving", "personal"): "finds one model for all sites",
    ("solving", "coefficients"): "finds the optimum, which that does by itself",
    ("solving", "alone"): "chooses a step that the sites could not use alone",
    ("solving", "pretrained"): "is for a problem or a linear model",
    ("solving", "mixed BatchNorm"): "is for a problem or a linear model",
}
# The innermost comes first.
PLANS: list[type[Plan]] = [StudyPlan, TimingPlan, ResearchPlan, ChecksPlan]
PLANS += [PersonalPlan, PrivacyPlan, ElasticPlan, SecurePlan, SolvingPlan]


def refuse_conflicts(config: Config) -> None:
    for names, reason in CONFLICTS.items():
        first, second = (SWITCHES[name] for name in names)
        if first.is_on(config) and second.is_on(config):
            raise InputError(f"{first.key} {reason}. Leave out either it or {second.key}.")
