"""The time to mask a million parameters for three peers, and that of a secure study.

python benchmarks/masking.py
torchrun --nproc-per-node 4 benchmarks/masking.py study.yaml
"""

import contextlib
import io
import os
import sys
import tempfile

import torch
from timing import in_turn, report

import torchdec as td
from torchdec.secure.masks import hidden
from torchdec.secure.streams import Streams


def study(secure: bool) -> None:
    with tempfile.TemporaryDirectory() as out, contextlib.redirect_stdout(io.StringIO()):
        td.train(*sys.argv[1:], f"secure={secure}", f"out={out}")


torch.set_num_threads(1)
if "RANK" in os.environ:
    times = in_turn({"secure": lambda: study(True), "plain": lambda: study(False)}, 1)
    if os.environ["RANK"] == "0":
        report("A whole run", times)
else:
    part, pairs = torch.randn(10**6), {peer: Streams.new() for peer in (0, 2, 3)}
    sides = {
        "masking": lambda: hidden(part, [2.0**-40], 2.0**20, pairs, 1, 0),
        "a copy": part.clone,
    }
    report("A million parameters for three peers", in_turn(sides, 10))
