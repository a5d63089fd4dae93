"""The checks of a site's table against the other sites', of which it needs only sums.

A figure counts as unlike only if the other sites agree on it among themselves. So a site with a
mistake does not make the others look wrong, and neither do populations that all differ.
"""

from collections.abc import Iterator

import numpy as np

from ..categories import CLASS_NUMBERS
from ..schema import Schema
from .columns import SiteColumns
from .own_cells import LEAST_ROWS, Finding

_CODES = np.arange(-1, 11)
_MOST_CATEGORIES = 30
_MANY = 10  # different values, from which a column is a measurement and no set of codes
_AVERAGED = ("missing", "centre", "spread", "bearing", "rate")
Profile = dict[str, np.ndarray]


def profile_of(site: SiteColumns, schema: Schema, min_count: int) -> Profile:
    """Figures that can be added up over the sites, each with a row for every column."""
    width = len(schema.names)
    found: Profile = {key: np.zeros((width, 3)) for key in _AVERAGED}
    found["shares"] = np.zeros((width, 2, _MOST_CATEGORIES))
    found["coded"] = np.zeros(width)
    y = _target(site, schema)
    for column in range(width) if len(site.cells) >= LEAST_ROWS else ():
        x, figures = site.present(column), {}
        figures["missing"] = 1 - len(x) / len(site.cells)
        if len(x) >= LEAST_ROWS:
            figures |= _shape(x) if column not in schema.categories else {}
            categories, codes = len(schema.categories.get(column, ())), _codes(schema, column)
            if len(codes) <= _MOST_CATEGORIES and (categories or len(np.unique(x)) < _MANY):
                shares = site.counts(column, codes, min_count) / len(x)
                found["shares"][column, :, : len(codes)] = shares, shares > 0
                found["coded"][column] = 1
                if column == width - 1:
                    figures |= _rate(shares if categories else shares[1:3], x)
                    found["shares"][column, 1, : len(codes)] += (shares == 0) & _named(site, schema)
            if categories <= 2 and column < width - 1:
                figures |= _bearing(site.cells[:, column], y)
        for key, value in figures.items():
            found[key][column] = 1, value, value**2
    return found


def _codes(schema: Schema, column: int) -> np.ndarray:
    return np.arange(len(schema.categories[column])) if column in schema.categories else _CODES


def _named(site: SiteColumns, schema: Schema) -> np.ndarray:
    """A mask of the site's classes that it names however few rows have them."""
    codes = _codes(schema, last := len(schema.names) - 1)
    is_free = np.isin(schema.classes or codes.astype(str), list(CLASS_NUMBERS))
    return is_free & (site.counts(last, codes, 1) > 0)


def _rate(shares: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """The share of the second of two classes, as far as the shares that are told give it."""
    if len(shares) != 2 or not np.isin(y, (0, 1)).all() or not shares.any():
        return {}
    return {"rate": shares[1] or 1 - shares[0]}


def _target(site: SiteColumns, schema: Schema) -> np.ndarray:
    """As numbers. Of classes that have no order, it says whether a row has the first."""
    y, classes = site.cells[:, -1], schema.classes or ()
    is_ordered = len(classes) <= 2 or all(label.lstrip("-").isdecimal() for label in classes)
    return y if is_ordered else np.where(np.isnan(y), np.nan, y == 0)


def _trimmed(x: np.ndarray) -> np.ndarray:
    """So that a few wild cells move no figure."""
    return x.clip(*np.quantile(x, [0.05, 0.95]))


def _shape(x: np.ndarray) -> dict[str, float]:
    trimmed = _trimmed(x)
    if len(np.unique(trimmed)) < _MANY or np.unique(x, return_counts=True)[1].max() > len(x) / 2:
        return {}
    return {"centre": trimmed.mean(), "spread": np.log(trimmed.std())}


def _bearing(x: np.ndarray, y: np.ndarray) -> dict[str, float]:
    """Fisher's z of the correlation with the target."""
    known = ~np.isnan(x) & ~np.isnan(y)
    if known.sum() < LEAST_ROWS:
        return {}
    x, y = _trimmed(x[known]), _trimmed(y[known])
    varies = np.ptp(x) and np.ptp(y)
    return {"bearing": np.arctanh(np.corrcoef(x, y)[0, 1].clip(-0.99, 0.99))} if varies else {}


def findings(site: SiteColumns, schema: Schema, own: Profile, total: Profile) -> Iterator[Finding]:
    others = {key: total[key] - own[key] for key in own}
    last, rows = len(own["coded"]) - 1, len(site.cells)
    shares = others["shares"][:, 0] / np.maximum(others["coded"], 1)[:, None]
    # Shards that are sorted by label differ in every column, and on purpose.
    holders = total["shares"][last, 1]
    is_sorted = own["coded"][last] * np.abs(own["shares"][last, 0] - shares[last]).sum() > 1
    is_sorted |= holders.sum() < 0.7 * np.count_nonzero(holders) * total["coded"][last]
    mean, between = {}, {}
    for key in _AVERAGED:
        count, sums, squares = others[key].T
        mean[key] = np.where(count > 0.5, sums / np.maximum(count, 1), np.nan)
        between[key] = np.sqrt(np.maximum(squares / np.maximum(count, 1) - mean[key] ** 2, 0))
    value = {key: np.where(own[key][:, 0], own[key][:, 1], np.nan) for key in mean}
    apart = {key: np.abs(value[key] - mean[key]) for key in mean}
    stands_out = {key: apart[key] > 4 * between[key] for key in mean}
    deviation, leeway = np.exp(np.minimum(value["spread"], mean["spread"])), 5 if is_sorted else 1
    strong = np.abs(mean["bearing"]) > np.maximum(4 / rows**0.5, 2 * between["bearing"])
    kept = value["bearing"] / np.where(strong, mean["bearing"], np.nan)
    told = np.count_nonzero(~np.isnan(kept)) * (not is_sorted)
    is_other_target = told >= 2 and np.nanmedian(kept) < 0.25
    rate, usual = value["rate"][last], mean["rate"][last]
    is_reversed = others["rate"][last, 0] > 1.5 and between["rate"][last] < 0.12
    is_reversed &= 0 < rate < 1 and 0.005 < usual < 0.995 and abs(rate - usual) > 0.4
    is_reversed &= abs(rate + usual - 1) < max(0.12, 1.5 / rows**0.5)
    is_recoded = own["coded"][last] and _has_other_classes(own["shares"][last, 1], others, last)
    said = {"target": is_other_target, "reversed": is_reversed, "codes": is_recoded}
    if of_target := next((kind for kind, holds in said.items() if holds), None):
        yield last, of_target, None
    for column in range(last + (not of_target)):
        is_unlike = {
            "missing": value["missing"][column] > mean["missing"][column] + 0.4,
            "few values": own["coded"][column]
            and others["spread"][column, 0] > max(others["coded"][column], 0.5)
            and not is_sorted
            and len(np.unique(site.present(column))) <= 2,
            "size": stands_out["centre"][column]
            and apart["centre"][column] > 3 * leeway * deviation[column],
            "spread": stands_out["spread"][column] and apart["spread"][column] > np.log(5 * leeway),
            "codes": own["coded"][column]
            and _has_other_codes(
                _true_shares(site, schema, column), others, column, bool(is_sorted)
            ),
            "bearing": told and not is_other_target and kept[column] < -0.3,
        }
        if kind := next((kind for kind, holds in is_unlike.items() if holds), None):
            yield column, kind, None


def _true_shares(site: SiteColumns, schema: Schema, column: int) -> np.ndarray:
    """With the small ones too, which the site knows although it does not tell them."""
    counts = site.counts(column, _codes(schema, column), 1)
    return np.pad(counts / len(site.present(column)), (0, _MOST_CATEGORIES - len(counts)))


def _has_other_classes(own: np.ndarray, others: Profile, column: int) -> bool:
    """Whether all other sites have the same classes, and this one has as many, but other ones."""
    holders, sites = others["shares"][column, 1], others["coded"][column]
    are_alike = sites > 1.5 and ((holders < 0.5) | (holders > sites - 0.5)).all()
    theirs, own = holders > 0.5, own > 0.5
    return bool(are_alike and 1 < own.sum() == theirs.sum() and (own != theirs).any())


def _has_other_codes(own: np.ndarray, others: Profile, column: int, is_sorted: bool) -> bool:
    """Whether the site lacks common values that all others have, and has others in their place."""
    (shares, holders), sites = others["shares"][column], others["coded"][column]
    lacking = shares[(own == 0) & (holders > sites - 0.5)].sum() / max(sites, 1)
    foreign = 1 - own[holders > 0.5].sum()
    if sites < 0.5 or lacking < 0.25:
        return False
    is_target = column == len(others["coded"]) - 1
    if is_sorted:
        return not is_target and foreign > 0.95 and sites > 1.5
    return bool(foreign > 0.2 or (is_target and np.count_nonzero(own) > 1))
