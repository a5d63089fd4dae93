"""How large the own and the pairwise noise must be, on a graph and against some colluders.

After Allouah and others, "The Privacy Power of Correlated Noise in Decentralized Learning". The
noises that colluders do not know have the covariance `Σ = diag(own²) + pair² L`, where L is the
Laplacian of the links among the others. They hide a row of agent i as well as independent noise of
`1 / √(Σ⁻¹)_ii` would.
"""

import itertools
import math
from collections.abc import Iterator

import numpy as np

from ..errors import InputError

_MOST_WORK = 2e10
_RATIOS = np.concatenate([[0], np.geomspace(0.05, 500, 200)])  # of pair noise to own noise
_SLACK = 1.03  # own noise over its limit, which only endless pair noise would reach


def require_affordable(holders: np.ndarray, colluders: int, may_shrink: bool) -> None:
    """`holders` is as for `noise_levels`."""
    agents, count = len(holders), len(np.unique(holders))
    among = f"{colluders} colluders among {count} {'agents' if count == agents else 'processes'}"
    if _fewest_honest(holders, colluders) < 2 and not may_shrink:
        raise InputError(
            f"With {among}, no two are left to share a secret. Lower colluders, or use own noise."
        )
    if math.comb(count, colluders) * max(agents, 40) ** 3 > _MOST_WORK:
        raise InputError(
            f"There are too many ways to choose {among} to check each. Lower colluders, or use "
            "own noise."
        )


def _fewest_honest(holders: np.ndarray, colluders: int) -> int:
    return int(np.sort(np.unique(holders, return_counts=True)[1])[::-1][colluders:].sum())


def noise_levels(
    needed: np.ndarray, links: np.ndarray, holders: np.ndarray, colluders: int
) -> tuple[np.ndarray, float]:
    """Each agent's own noise, and that of a link: the least that brings the own near its limit.

    Args:
        needed: The noise that each agent would need alone.
        links: `[links, 2]`.
        holders: For each agent, the process that knows its secrets.
        colluders: How many of those may pool what they know.
    """
    if not len(links) or _fewest_honest(holders, colluders) < 2:
        return needed, 0.0
    unit = float(needed.mean())
    exposure = np.max(list(_exposures(needed / unit, links, holders, colluders)), 0)
    chosen = int(np.argmax(exposure <= _SLACK**2 * exposure[-1]))
    share = math.sqrt(exposure[chosen]) * (1 + 1e-6)  # for the rounding of the eigenvalues
    return share * needed, share * unit * float(_RATIOS[chosen])


def _exposures(
    scales: np.ndarray, links: np.ndarray, holders: np.ndarray, colluders: int
) -> Iterator[np.ndarray]:
    """For each set of colluders, the largest `(Σ⁻¹)_ii scales_i²` at each ratio."""
    adjacent = np.zeros((len(scales),) * 2)
    adjacent[links[:, 0], links[:, 1]] = adjacent[links[:, 1], links[:, 0]] = 1
    for known in itertools.combinations(np.unique(holders), colluders):
        honest = np.flatnonzero(~np.isin(holders, known))
        among = adjacent[np.ix_(honest, honest)]
        laplacian = (np.diag(among.sum(1)) - among) / np.outer(scales[honest], scales[honest])
        values, vectors = np.linalg.eigh(laplacian)
        yield (vectors**2 @ (1 / (1 + np.outer(values.clip(0), _RATIOS**2)))).max(0)
