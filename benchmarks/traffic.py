"""NIDS's bytes with and without 4-bit messages, as the loopback interface counts them.

Run it while nothing else uses that interface: python benchmarks/traffic.py
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

CONFIG = Path(__file__).parent.parent / "configs/fashion_mlp.yaml"
RANKS, AGENTS = 4, 16
os.environ["TORCHDEC_SHARED_MEMORY"] = "0"  # the interface must see every message


def counter() -> int:
    line = next(line for line in Path("/proc/net/dev").read_text().splitlines() if " lo:" in line)
    return int(line.partition(":")[2].split()[0])


seen = []
for compression in ("null", "{name: quantize, bits: 4}"):
    with tempfile.TemporaryDirectory() as folder:
        before = counter()
        launch = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node", str(RANKS)]
        # Logging exchanges whole models, so it is left to the last step.
        rare = ["train.log_every=100000", "train.eval_every=100000"]
        train = ["-m", "torchdec", "train", CONFIG, f"compression={compression}", f"out={folder}"]
        subprocess.run([*launch, *train, *rare], check=True, capture_output=True)
        seen.append(counter() - before)
        summary = json.loads(Path(folder, "summary.json").read_text())
    print(
        f"compression {compression}: {seen[-1]:,} bytes on the interface, "
        f"{summary['bytes_sent'] * RANKS // AGENTS:,} counted on the arcs between ranks, "
        f"worst agent {summary['worst_agent_accuracy']:.2%}"
    )
print(f"{seen[0] / seen[1]:.2f} times fewer bytes")
