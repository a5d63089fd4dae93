"""From noise to ε and back, by Opacus's accountants."""

import functools
import math
import warnings
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from ..errors import InputError
from .libraries import prv, rdp

_ORDERS = [1.25, 1.5, 2, 2.5, *range(3, 33), 40, 48, 64, 96, 128, 256, 512]
_LEAST_MULTIPLIER, _MOST_MULTIPLIER = 0.25, 1e6
_UNUSED_SHARE = 0.005  # of ε, at which the search for a multiplier ends


class Use(NamedTuple):
    """Sums of clipped rows with Gaussian noise, each over a Poisson sample."""

    multiplier: float  # the noise's deviation over the most that one row adds
    rate: float
    times: int


History = tuple[Use, ...]


def _prv_epsilon(history: History, delta: float, error: float) -> float:
    """What Opacus's `PRVAccountant` gives, from the parts that it is made of.

    That class spends nine tenths of its time on the width of its grid, by 150 orders of Rényi's.
    The same rule with our few orders gives a width that is about as large, and as safe.
    """
    slack, times = delta / 1000, [use.times for use in history]
    each = [quick_epsilon_of((use._replace(times=1),), slack / 8 / sum(times)) for use in history]
    width = max(quick_epsilon_of(history, slack / 4), *each, error) + 3
    mesh = error / math.sqrt(sum(times) * math.log(12 / slack) / 2)
    grid = prv.Domain.create_aligned(-width, width, mesh)
    exact = (prv.PoissonSubsampledGaussianPRV(use.rate, use.multiplier) for use in history)
    cut = (prv.TruncatedPrivacyRandomVariable(own, grid.t_min, grid.t_max) for own in exact)
    whole = prv.compose_heterogeneous([prv.discretize(own, grid) for own in cut], times)
    return float(whole.compute_epsilon(delta, slack, error)[2])


def epsilon_of(history: History, delta: float, scale: float) -> float:
    """An upper bound, which is within 1% of `scale` of the true value."""
    return _epsilon_of(tuple(use for use in history if use.times), delta, scale)


@functools.lru_cache(4096)
def _epsilon_of(history: History, delta: float, scale: float) -> float:
    if not history:
        return 0.0
    bound = quick_epsilon_of(history, delta)
    # Far above the scale only the order of magnitude matters, and a fine grid would fill memory.
    error = max(scale, bound / 2, 0.1) / 100
    with warnings.catch_warnings(action="ignore"), np.errstate(all="ignore"):
        try:
            found = _prv_epsilon(history, delta, error)
        except (ValueError, RuntimeError):  # its floating-point checks, at a very small δ
            return bound
    return min(max(found, 0.0), bound) if math.isfinite(found) else bound


def quick_epsilon_of(history: History, delta: float) -> float:
    """Rényi's bound, which is about a tenth higher and takes no time."""
    used = [use.times * _renyi(use.multiplier, use.rate) for use in history if use.times]
    if not used:
        return 0.0
    with warnings.catch_warnings(action="ignore"):  # that more orders might lower the bound
        return max(float(rdp.get_privacy_spent(orders=_ORDERS, rdp=sum(used), delta=delta)[0]), 0)


@functools.lru_cache(4096)
def _renyi(multiplier: float, rate: float) -> np.ndarray:
    return rdp.compute_rdp(q=rate, noise_multiplier=multiplier, steps=1, orders=_ORDERS)


@functools.cache
def single_multiplier(epsilon: float, delta: float) -> float:
    """That of one sum over all rows which takes the whole budget. It only sizes the shares."""

    def excess(mu: float) -> float:
        tails = special.log_ndtr([mu / 2 - epsilon / mu, -mu / 2 - epsilon / mu])
        return math.exp(tails[0]) - math.exp(epsilon + tails[1]) - delta

    return 1 / optimize.brentq(excess, 1e-7, 100)


@functools.lru_cache(4096)
def multiplier_for(before: History, rate: float, steps: int, epsilon: float, delta: float) -> float:
    """Nearly the least with which `steps` more keep to the budget. It has been checked to."""
    # The central limit of the uses gives the first guess.
    left = single_multiplier(epsilon, delta) ** -2 - sum(map(_squared_shift, before))
    left = max(left, 1e-12)
    guess = 1.01 / math.sqrt(math.log1p(left / (steps * rate**2)) if rate < 1 else left / steps)
    too_little, enough = 0.0, math.inf
    while too_little < _MOST_MULTIPLIER:
        guess = max(guess, _LEAST_MULTIPLIER)
        found = epsilon_of((*before, Use(guess, rate, steps)), delta, epsilon)
        too_little, enough = (too_little, guess) if found <= epsilon else (guess, enough)
        is_close = (1 - _UNUSED_SHARE) * epsilon <= found <= epsilon
        if is_close or enough <= max(1.001 * too_little, _LEAST_MULTIPLIER):
            return enough
        factor = max(found / (epsilon * (1 - _UNUSED_SHARE / 2)), 0.5)
        guess *= factor if guess > 1.5 else factor**0.4
        if too_little and enough < math.inf:
            margin = (enough - too_little) / 5
            guess = min(max(guess, too_little + margin), enough - margin)
    raise InputError(
        f"No noise keeps {steps:,} more steps within epsilon {epsilon:g}, of which "
        f"{epsilon_of(before, delta, epsilon):.3g} is spent. Start a run with a larger epsilon."
    )


def _squared_shift(use: Use) -> float:
    each = use.multiplier**-2
    return use.times * (use.rate**2 * math.expm1(each) if use.rate < 1 else each)
