"""Small studies that are drawn from a seed, written to files, and fitted by statsmodels."""

import warnings

import numpy as np
import pandas as pd
import pyreadstat
import statsmodels.api as sm

from torchdec.data.partitions import hold_out

LOSSES = ["logistic", "least_squares", "poisson", "cox"]
FORMATS = ["csv", "dta", "sav", "parquet"]
WARDS = ["west", "north", "east"]  # in the order of their codes
OUTCOMES = [["control", "case"], ["well", "ill"], ["no", "yes"], ["0", "1"]]


class Study:
    """`table` has all sites' rows, with labels for codes, and `part` says what becomes of each."""

    def __init__(self, seed, sites=None, quantities=None):
        rng = self.rng = np.random.default_rng([seed, 44])
        self.loss, self.format = LOSSES[seed % 4], FORMATS[seed // 4 % 4]
        self.sites, self.outcomes = sites or int(rng.integers(2, 5)), self.pick(OUTCOMES)
        self.has_intercept = self.loss == "cox" or rng.random() < 0.7
        self.has_wards, self.fraction = rng.random() < 0.7, self.pick([0, 0.2])
        self.missing = self.pick(["error", "drop", "fill"])
        self.tester = self.sites - 1 if self.sites > 2 and rng.random() < 0.3 else None
        self.trouble = self.pick([None] * 8 + ["repeat", "separation"])
        self.names = [f"x{k}" for k in range(quantities or rng.integers(1, 4))]
        self.table = self._draw(rng.integers(40, 120, self.sites))
        self.keys = self._keys()

    def pick(self, choices):
        return choices[self.rng.integers(len(choices))]

    def _draw(self, sizes):
        rng, rows = self.rng, sizes.sum()
        plain = rng.standard_normal((rows, len(self.names)))
        scales = 10.0 ** rng.integers(-6, 10, len(self.names))
        offsets = rng.choice([0, 5, 1000], len(self.names)) * self.has_intercept
        table = pd.DataFrame((plain + offsets) * scales, columns=self.names)
        score = plain @ rng.normal(0, 0.5 / len(self.names) ** 0.5, len(self.names))
        if self.has_wards:
            table["ward"] = np.array(WARDS)[rng.permutation(np.arange(rows) % 7 % 3)]
            score += 0.5 * (table.ward == "north")
        time, end = rng.exponential(np.exp(-score)), rng.uniform(0, 3, rows)
        table["t"] = np.minimum(time, end).round(self.pick([1, 6])) + 0.1
        table["y"] = {
            "logistic": score + rng.logistic(size=rows) > 0,
            "least_squares": (score + rng.standard_normal(rows)) * 10.0 ** rng.integers(-6, 10),
            "poisson": rng.poisson(np.exp(score) * table.t * 2),
            "cox": time < end,
        }[self.loss] * 1.0
        if self.trouble == "repeat":
            table["extra"] = 3 * table.x0
        elif self.trouble == "separation" and self.loss != "least_squares":
            table["extra"] = 1.0 * ((table.y == 0) & (rng.random(rows) < 0.3))
        if self.missing != "error":
            for name in (self.names[-1], "y"):
                table[name] = table[name].where(rng.random(rows) > 0.05)
        return table.assign(site=np.repeat(np.arange(self.sites), sizes))

    @property
    def inputs(self):
        return [name for name in self.table if name not in ("t", "y", "site")]

    @property
    def has_event(self):
        return self.loss in ("logistic", "cox")

    def _keys(self):
        data = {"files": f"{{agent}}.{self.format}", "target": "y", "columns": self.inputs}
        data |= {"missing": self.missing, "test_fraction": self.fraction, "min_count": 1}
        data |= {"standardize": bool(self.has_intercept and self.rng.random() < 0.6)}
        data |= {"cox": {"time": "t"}, "poisson": {"exposure": "t"}}.get(self.loss, {})
        data |= {"test_sites": [self.tester]} if self.tester else {}
        data |= {"reference": {"ward": "east"}} if self.has_wards else {}
        if self.has_event and self.format == "csv" and self.outcomes[1] in ("case", "ill"):
            data["event"] = self.outcomes[1]  # a CSV file has no codes that would tell
        keys = {"topology": {"name": "ring", "agents": self.sites}, "data": data, "loss": self.loss}
        keys |= {"model": {"name": "linear", "bias": bool(self.has_intercept)}, "out": "run"}
        return keys | {"train": {"coefficients": True}}

    def write(self):
        levels = {"ward": WARDS} if self.has_wards else {}
        levels |= {"y": self.outcomes} if self.has_event and self.outcomes[0] != "0" else {}
        for site, table in self.table.groupby("site"):
            table, name = table.reset_index(drop=True), f"{site}.{self.format}"
            if self.has_wards:
                table["ward"] = table.ward.map(WARDS.index) * 1.0
            labels = {column: dict(enumerate(own)) for column, own in levels.items()}
            if self.format in ("dta", "sav"):
                getattr(pyreadstat, f"write_{self.format}")(
                    table, name, variable_value_labels=labels
                )
                continue
            for column, own in levels.items():
                table[column] = pd.Categorical(table[column].map(labels[column]), own)
            getattr(table, f"to_{self.format}")(name, index=False)

    def parts(self):
        """The rows for training, those for testing, and those that are dropped."""
        needed = self.table[["y"] if self.missing == "fill" else [*self.inputs, "y"]]
        kept, sides = self.table[needed.notna().all(axis=1)], []
        for site, own in kept.groupby("site"):
            rows = hold_out(np.arange(len(own)), self.fraction, 0, site)
            sides.append([own[:0], own] if site == self.tester else [own.iloc[k] for k in rows])
        return *(pd.concat(side) for side in zip(*sides, strict=True)), self.table.drop(kept.index)

    def expected(self):
        """statsmodels's estimates and errors, and the terms that have none."""
        rows, lacking = self.parts()[0], ["extra"] * ("extra" in self.table)
        x = rows[[name for name in self.inputs if name != "ward"]]
        x = x.fillna(x.mean())
        if lacking and self.trouble == "repeat":
            # Filling in x0 by itself breaks the repetition.
            lacking *= not rows.x0.isna().any()
        elif lacking:
            rows, x = rows[rows.extra == 0], x[rows.extra == 0]
        x = x.drop(columns=lacking)
        for level in WARDS[: 2 if self.has_intercept else 3] * self.has_wards:
            x[f"ward={level}"] = 1.0 * (rows.ward == level)
        return self._fit(rows, x), lacking

    def _fit(self, rows, x):
        """On columns of one scale, since statsmodels loses digits on others."""
        centre, scale = x.mean() * self.has_intercept, x.std()
        z, back = (x - centre) / scale, np.diag(1 / scale)
        if self.has_intercept and self.loss != "cox":
            z["intercept"] = 1.0
            back = np.block([[back, np.zeros((len(back), 1))], [-(centre / scale).to_numpy(), 1]])
        with warnings.catch_warnings(action="ignore"):
            if self.loss == "cox":
                fit = sm.PHReg(rows.t, z, rows.y, strata=rows.site, ties="efron").fit(tol=1e-13)
            elif self.loss == "least_squares":
                fit = sm.OLS(rows.y, z).fit()
            elif self.loss == "poisson":
                fit = sm.Poisson(rows.y, z, exposure=rows.t).fit(disp=0, tol=1e-13, maxiter=99)
            else:
                fit = sm.Logit(rows.y, z).fit(disp=0, tol=1e-13)
        errors = np.sqrt(np.diag(back @ np.asarray(fit.cov_params()) @ back.T))
        return pd.DataFrame(
            {"estimate": back @ np.asarray(fit.params), "std_error": errors}, z.columns
        )
