"""A comparison's table for people: in the terminal, in Markdown and in LaTeX."""

import re
from typing import Any

from .._checks import printable

Rows = list[dict[str, Any]]
_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": "$<$",
    ">": "$>$",
}
_LATEX |= {
    sign: f"${name}$"
    for sign, name in zip(
        "αβεθμλ", (r"\alpha", r"\beta", r"\varepsilon", r"\theta", r"\mu", r"\lambda"), strict=True
    )
}


def cell_text(key: str, value: Any) -> str:
    if isinstance(value, bool):
        return "yes" if value else "no"
    if isinstance(value, float):
        return f"{value:.2%}" if key.endswith(("accuracy", "sparsity")) else f"{value:.4g}"
    return "-" if value is None else printable(value)


def with_intervals(figures: dict[str, Any]) -> dict[str, Any]:
    """Each score that has an interval as one text, with no more digits than that warrants."""
    found = {key: value for key, value in figures.items() if not key.endswith(("_low", "_high"))}
    for key in found:
        if (low := figures.get(f"{key}_low")) is not None:
            high = figures[f"{key}_high"]
            digits = 2 if high - low > 0.05 else 3 if high - low > 0.005 else 4
            found[key] = f"{found[key]:.{digits}f} ({low:.{digits}f} to {high:.{digits}f})"
    return found


def cells_of(rows: Rows) -> list[list[str]]:
    """The header and the rows, without the columns that are empty or only repeat the steps."""
    keys = [
        key
        for key in dict.fromkeys(key for row in rows for key in row)
        if any(row.get(key) is not None for row in rows) and key != "settings"
    ]
    repeats = [f"{cost}_to_tolerance" for cost in ("gradients", "rounds")]
    keys = [
        k for k in keys if k not in repeats or any(r[k] != r["steps_to_tolerance"] for r in rows)
    ]
    keys = [k for k in keys if k != "rounds" or len({row[k] for row in rows}) > 1]
    if all(str(row.get("lr_used")) == row.get("lr") for row in rows):
        keys = [key for key in keys if key != "lr_used"]
    return [
        [key.replace("_", " ") for key in keys],
        *([cell_text(k, r.get(k)) for k in keys] for r in rows),
    ]


def markdown(rows: Rows) -> str:
    header, *body = (
        [re.sub(r"([|*_<\\])", r"\\\1", cell) for cell in row] for row in cells_of(rows)
    )
    lines = [header, ["---", "---", *["---:"] * (len(header) - 2)], *body]
    return "".join(f"| {' | '.join(line)} |\n" for line in lines)


def latex(rows: Rows) -> str:
    """For the booktabs package."""

    def escaped(cell: str) -> str:
        return "".join(_LATEX.get(c, f"\\{c}" if c in "&%$#_{}" else c) for c in cell)

    header, *body = (" & ".join(map(escaped, row)) + r" \\" for row in cells_of(rows))
    opening = rf"\begin{{tabular}}{{ll{'r' * (len(cells_of(rows)[0]) - 2)}}}"
    return "\n".join(
        [opening, r"\toprule", header, r"\midrule", *body, r"\bottomrule", r"\end{tabular}", ""]
    )
