"""Sites that are started from a sites file, each with a table for least squares."""

import os
import time
from pathlib import Path

import numpy as np
from processes import command, free_port, wait_until

NAMES = ["north", "east", "south", "west", "centre"]
CONFIG = """
dtype: float64
topology: ring
data: {files: "{node}.csv", test_fraction: 0}
model: linear
loss: least_squares
optimizer: {name: nids, lr: auto, momentum: 0}
train: {steps: 240, batch_size: full, schedule: constant, log_every: 20, eval_every: 1000}
"""


def write_job(host="127.0.0.1"):
    """Returns each site's line for the file."""
    rng = np.random.default_rng(0)
    for number, name in enumerate(NAMES):
        x = rng.standard_normal((30 + 5 * number, 2)) + number / 4
        y = x @ rng.standard_normal(2) + rng.standard_normal(len(x))
        rows = [
            f"{a},{b},{'uv'[k % 2]},{own}" for k, ((a, b), own) in enumerate(zip(x, y, strict=True))
        ]
        Path(f"{name}.csv").write_text("\n".join(["a,b,ward,y", *rows]) + "\n")
    Path("run.yaml").write_text(CONFIG)
    return [f'- {{name: {name}, address: "{host}:{free_port()}"}}\n' for name in NAMES]


def site(name, *words, sites="sites.yaml"):
    """From step 20 on it crawls, for as long as the file "hold" is there."""
    from torchdec.training.job import Job

    def advance(job, original=Job.advance):
        is_held = job.step >= 20 and Path("hold").exists()
        time.sleep(0.15 * is_held)
        original(job)
        if is_held:
            Path(f"{name}.sees").write_text(f"{len(job.network.alive)} of {job.network.size}")

    Job.advance = advance
    for variable in ("RANK", "WORLD_SIZE", "MASTER_ADDR", "MASTER_PORT", "GLOO_SOCKET_IFNAME"):
        os.environ.pop(variable, None)
    own = Path(f"{name}.yaml")
    return command(
        "train",
        "run.yaml",
        f"sites={own if own.exists() else sites}",
        f"site={name}",
        f"out={name}",
        *words,
    )


def all_see(text, names):
    paths = [Path(f"{name}.sees") for name in names]
    wait_until(lambda: all(path.exists() and path.read_text() == text for path in paths))


def assert_optimum_of(names):
    """Each site's model predicts as least squares on the pooled rows does."""
    import pandas as pd

    import torchdec as td

    table = pd.concat([pd.read_csv(f"{name}.csv") for name in names])
    x = np.column_stack([table.a, table.b, table.ward == "u", np.ones(len(table))])
    expected = x @ np.linalg.lstsq(x, table.y)[0]
    for name in names:
        found = np.ravel(td.predict(name, table.drop(columns="y")).values)
        np.testing.assert_allclose(found, expected, rtol=0, atol=1e-7)
