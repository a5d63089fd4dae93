"""A private run's pooled figures: each is public, paid for with noise, or stays at its site."""

import functools
from pathlib import Path
from typing import Any

from torch import Tensor

from ..._rules import Behaviour
from ...data.loaded import Loaded, Request
from ...data.statistics import Statistics
from ...network import Network, Summary
from ...privacy.budget import Budget
from ...privacy.statistics import NoisyStatistics
from ..feature import SetUp
from .categories import NoisyAgreement
from .scaling import NoisyScaling

_KEPT = (Summary.SCORES, Summary.SITE_SCORES, Summary.SCORE_HISTOGRAMS)
# All that the run may send, besides its steps.
ALLOWED = frozenset(
    Summary[name]
    for name in (
        *("SIGNALS", "SETTINGS", "MACHINE", "STOP", "FAILURE", "CHECKSUMS", "COLUMN_DIGESTS"),
        *("COLUMN_NAMES", "SIZES", "NOISY_STATISTICS", "KEYS", "EARLIER_COLUMNS", "MODELS"),
        *("OPTIMIZER_STATE", "DISTANCES"),
    )
)


class PaidStatistics(Statistics):
    is_exact = shows_sites = False

    def __init__(self, set_up: SetUp, ledger: Path | None, network: Network) -> None:
        super().__init__(network)
        self.config, terms = set_up.config, set_up.config.privacy
        assert terms is not None
        network.ranks.allow_only(ALLOWED)
        is_apart = Behaviour.CELLS_APART.holds(set_up.rules)
        network.ranks.require_same({"whether the run's rules read cells apart": is_apart})
        key = None if terms.simulation_key is None else [terms.simulation_key, self.config.seed]
        self.budget = Budget(network, terms.epsilon, terms.delta, ledger, key, self.config.site)
        self.public: list[str] = []  # beyond what always is
        self._noisy = NoisyStatistics(self.budget)
        self.agreement = functools.partial(
            NoisyAgreement, common_words=self._noisy.common_words, public=self.public
        )

    def sum(self, kind: Summary, own: Tensor) -> Tensor:
        return own if kind in _KEPT else super().sum(kind, own)

    def each(self, kind: Summary, own: Any) -> list[Any]:
        return [own] if kind in _KEPT else super().each(kind, own)

    def finish(self, data: Loaded, request: Request) -> None:
        NoisyScaling(
            self._noisy, data, data.shards(self.network.local), self.config, request
        ).apply()
