"""Unlike tables of patients, a folder for each site."""

from pathlib import Path

import numpy as np
import pandas as pd

from torchdec.data.partitions import hold_out

ROWS = (150, 140, 60, 100)


def table(site, rows, seed=0):
    rng = np.random.default_rng([site, seed])
    age, dose = rng.normal(50 + 4 * site, 9, rows).round(), rng.gamma(2, 1 + site, rows).round(2)
    ward = np.array(["east", "west", "north"])[np.arange(rows) % (2 + site % 2)]
    risk = (age - 58) / 8 + dose / 4 + (ward == "west") - 1.5 + rng.logistic(size=rows)
    grade = np.digitize(risk, [0, 2])
    return pd.DataFrame({"age": age, "dose": dose, "ward": ward, "grade": grade})


def write(tables, folder="site{}", name="patients.csv"):
    for site, own in enumerate(tables):
        Path(folder.format(site)).mkdir(exist_ok=True)
        own.to_csv(Path(folder.format(site), name), index=False)


def split(tables):
    """Each site's training and test rows, as a run of seed 0 holds them out."""
    rows = [hold_out(np.arange(len(own)), 0.2, 0, site) for site, own in enumerate(tables)]
    return [[own.iloc[r[side]] for own, r in zip(tables, rows, strict=True)] for side in (0, 1)]
