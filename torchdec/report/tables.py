"""The report's tables of coefficients and of the data, as text for each cell."""

import math
from typing import Any, NamedTuple

from ..data.tables.checks import ALL

_SITES_ACROSS = 5  # which fit on a sheet of A4
_MOST_DIGITS = 6


class Term(NamedTuple):
    label: str
    detail: str  # what it is compared with, or for how many units it stands
    is_intercept: bool
    shown: list[float | None]  # the ratio or else the estimate, and the ends of its interval
    line: dict[str, Any]

    @property
    def texts(self) -> list[str]:
        """With enough digits for the three to differ."""
        for digits in range(3, 16):
            texts = [number(value, f"#.{digits}g") for value in self.shown]
            if None in self.shown or len(set(texts)) == 3:
                break
        return texts


def number(value: Any, form: str = "#.3g") -> str:
    if value is None or value == "":
        return "–"
    is_whole = form == "#.3g" and 99.95 <= abs(float(value)) < 1e9
    return format(float(value), ",.0f" if is_whole else form).rstrip(".").replace("-", "−")


def terms(summary: dict[str, Any], has_ratios: bool) -> list[Term]:
    lines = summary.get("coefficients") or []
    parts = summary.get("coefficient_terms") or [
        None if own == "intercept" or own.startswith("intercept of ") else [own, None, None]
        for own in (line["term"] for line in lines)
    ]
    return [_term(line, own, has_ratios) for line, own in zip(lines, parts, strict=True)]


def _term(line: dict[str, Any], parts: Any, has_ratios: bool) -> Term:
    shown = [line[key] for key in ("estimate", "low", "high")]
    column, level, reference = parts or (line["term"], None, None)
    label = column if level is None else f"{column}: {level}"
    detail = "" if reference is None else f"against {reference}"
    if has_ratios and (parts is None or (level is not None and reference is None)):
        return Term(label, "", True, [None] * 3, line)  # its exponential is no ratio
    if has_ratios:
        unit = 1.0 if level is not None else _readable_unit(shown)
        detail = detail if unit == 1 else f"per {unit:,.15g}"
        shown = [None if own is None or own * unit > 700 else math.exp(own * unit) for own in shown]
    return Term(label, detail, parts is None, shown, line)


def _readable_unit(logarithms: list[float | None]) -> float:
    """1, unless the ratio for one unit of the column would be absurdly near to 1 or far from it."""
    largest = max((abs(own) for own in logarithms if own), default=1)
    if 10.0 ** (2 - _MOST_DIGITS) < largest < 10:
        return 1.0
    return 10.0 ** -math.ceil(math.log10(largest))


def described(lines: list[dict[str, str]], target: str | None) -> list[dict[str, Any]]:
    """Tables of a few sites each. The target's events have a table of their own, if it is given."""
    sites = list(dict.fromkeys(line["site"] for line in lines))
    rows: dict[tuple[str, str], dict[str, Any]] = {}
    for line in lines:
        key = _as_written(line["column"]), _as_written(line["category"])
        rows.setdefault(key, {})[line["site"]] = line
    sizes = next(iter(rows.values()), {})
    rows = {key: own for key, own in rows.items() if key[0] != target}
    with_levels = {column for column, level in rows if level}
    tables = []
    for start in range(0, len(sites), _SITES_ACROSS):
        some = sites[start : start + _SITES_ACROSS]
        body = [("rows", False, [(f"{int(sizes[site]['rows']):,}", "") for site in some])]
        for (column, level), own in rows.items():
            cells = [
                _count(own[site]) if level else _mean(own[site], column in with_levels)
                for site in some
            ]
            body.append((level or column, bool(level), cells))
        names = ["all" if site == ALL else _as_written(site) for site in some]
        tables.append({"sites": names, "rows": body})
    return tables


def _count(line: dict[str, str]) -> tuple[str, str]:
    if not line["rows"]:
        return "–", ""
    # An older run does not say whether a total lacks some site's small count.
    is_partial = line.get("partial", "yes" if line["site"] == ALL else "")
    return f"{'at least ' * bool(is_partial)}{int(line['rows']):,} ({float(line['share']):.1%})", ""


def _mean(line: dict[str, str], has_levels: bool) -> tuple[str, str]:
    missing = f"{float(line['missing']):.1%} missing" if float(line["missing"]) else ""
    if has_levels or not (line["mean"] or line.get("partial")):
        return "", missing
    if not line["mean"]:
        return "–", missing
    mean, deviation = float(line["mean"]), float(line["deviation"] or 0)
    apart = math.log10(abs(mean) / deviation) if mean and deviation else 0
    digits = min(max(3, math.ceil(apart) + 1), 12)
    star = "*" * bool(line.get("partial"))
    return f"{number(mean, f'#.{digits}g')}{star} ({number(line['deviation'])})", missing


def _as_written(cell: str) -> str:
    """Without the mark that keeps a spreadsheet from taking it for a formula."""
    return cell[1:] if cell[:1] == "'" and cell[1:2] in tuple("=+-@\t\r") else cell
