"""How a run gets masked sums, and what cannot be masked."""

import functools
from typing import Any

from ...config import Config
from ...errors import InputError
from ..feature import Feature, Plan, SetUp
from ..job import Job
from .sent_log import SentLog


class SecurePlan(Plan):
    def prepare(self, set_up: SetUp) -> None:
        if not (config := set_up.config).secure:
            return
        _refuse_unmasked(config, set_up.compares)
        from .statistics import MaskedStatistics  # it needs an extra

        testers = len(config.data_keys.get("test_sites") or ())
        set_up.parts.statistics = functools.partial(MaskedStatistics, testers)

    def features(self, job: Job) -> list[Feature]:
        return [SentLog(job)] if len(job.network.ranks.members) > 1 else []


def _refuse_unmasked(config: Config, compares: bool) -> None:
    method: Any = config.optimizer.target
    has_own_rows = config.data and not config.data.is_code and config.data_keys.get("files")
    reasons = {
        "All sites hold the same rows, so none is hidden. Use data.files": not has_own_rows,
        "A comparison shares its runs' figures. Use train": compares,
        f"{config.optimizer.name} sends a site's own model to its neighbours, which cannot be "
        "masked. Use allreduce, local_adam or diloco": not method.traits.exact_mean,
        "train.objective_gap compares each site's model. Unset it": config.train.objective_gap,
        "A site's own intercept is a sum over that site alone. Unset model.site_intercepts": (
            config.train.coefficients and config.model and config.model.shared.site_intercepts
        ),
    }
    for reason in (reason for reason, holds in reasons.items() if holds):
        raise InputError(f"{reason}, or leave out secure.")
