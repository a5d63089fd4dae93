"""The checks that a site makes of its table without any figure of another site."""

from collections.abc import Iterator

import numpy as np

from .columns import SiteColumns

Finding = tuple[int, str, int | None]  # the column, the kind of fault, and a row that shows it
LEAST_ROWS = 20
_STAND_INS = {0, -1, *(sign * int(d * k) for sign in (1, -1) for d in "789" for k in range(1, 10))}
_WILD = 20  # times the distance of the next cell from the median


def own_findings(site: SiteColumns, coded: set[int]) -> Iterator[Finding]:
    """`coded` are the columns that hold categories."""
    rows, missing = len(site.cells), np.isnan(site.cells).mean(0)
    for column in range(site.cells.shape[1]):
        if missing[column] >= 0.8:
            yield column, "empty", None
        if column in coded or len(x := site.present(column)) < LEAST_ROWS:
            continue
        for kind, value in (("stand-in", _stand_in(x)), ("wild", _wild(x))):
            if value is not None:
                yield column, kind, int(np.argmax(site.cells[:, column] == value))
                break
    if rows >= LEAST_ROWS and site.kept_rows < rows / 2:
        yield int(missing.argmax()), "rows lost", None
    if rows >= LEAST_ROWS and max(len(np.unique(own)) for own in site.cells.T) >= LEAST_ROWS:
        _, repeats = np.unique(np.nan_to_num(site.cells), axis=0, return_counts=True)
        if site.cells.shape[1] > 3 and (repeats == 1).sum() < rows / 10:
            yield -1, "repeated", None


def _stand_in(x: np.ndarray) -> float | None:
    """A usual code for a gap that several cells have, at one end and apart from all others."""
    values, counts = np.unique(x, return_counts=True)
    for end, rest in ((0, values[1:]), (-1, values[-2::-1])) if len(values) > 10 else ():
        if values[end] in _STAND_INS and counts[end] >= 3:
            low, high = np.quantile(x[x != values[end]], [0.25, 0.75])
            usual = np.median(np.abs(np.diff(rest[:6])))  # in a long tail, all gaps are wide
            if abs(values[end] - rest[0]) > max(high - low, 5 * usual):
                return values[end]
    return None


def _wild(x: np.ndarray) -> float | None:
    """The farthest cell, if a gap parts it and a few others from the rest."""
    distances = np.abs(x - np.median(x))
    far = np.sort(distances)[len(x) * 3 // 4 :]
    gaps = (far[1:] / _WILD > far[:-1]) & (far[:-1] > 0)
    # Among mostly equal cells, the few others are a long tail and no mistake.
    is_wild = gaps.any() and (far[0] > 0 or far[-1] / _WILD**2 > far[far > 0][0])
    return x[distances.argmax()] if is_wild else None
