"""All of distilgpt2 on 2 emulated hosts with slow links, against two hosts that never talk.

python benchmarks/whole_model.py 'texts/{agent}.csv'

Each file has a column named text. It needs root and iproute2.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from hosts import hosts

RUN = ["language_whole", f"data.files={sys.argv[1]}", "train={steps: 80, log_every: 80}"]
RUN += ["data.test_fraction=0.002", "train.eval_every=80", "train.checkpoint_every=80"]
TORCHDEC = [sys.executable, "-m", "torchdec"]


def seconds(folder: str) -> float:
    return json.loads(Path(folder, "summary.json").read_text())["seconds"]


said = json.loads(subprocess.check_output([*TORCHDEC, "inspect", "--json", *RUN]))["each_site"]
print(said, flush=True)
os.environ["HF_HUB_OFFLINE"] = "1"  # the hosts reach no hub, and inspect has fetched the model
with tempfile.TemporaryDirectory() as out, hosts(2, delay=50, rate=20) as network:
    words = ["-m", "torchdec", "train", *RUN]
    for node in [network.rank(host, *words, f"out={out}/{host}") for host in range(2)]:
        assert node.wait() == 0
    counter = network.start(0, "cat", "/sys/class/net/eth0/statistics/tx_bytes", stdout=-1)
    sent, together = int(counter.communicate()[0]), seconds(f"{out}/0")
    alone = ["env", "OMP_NUM_THREADS=1", sys.executable, *words, "topology.agents=1"]
    own = [[f"data.files={sys.argv[1].format(agent=k)}", f"out={out}/alone{k}"] for k in range(2)]
    for node in [network.start(host, *alone, "compression=none", *own[host]) for host in range(2)]:
        assert node.wait() == 0
    apart = max(seconds(f"{out}/alone{host}") for host in range(2))
print(f"{together:.0f} s together and {apart:.0f} s apart: {apart / together:.1%} of the speed")
print(f"{sent:,} bytes left host 0: {sent / said['bytes_per_run']:.3f} of what inspect said")
