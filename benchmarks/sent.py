"""A site's sent.csv against the TCP payload that a packet capture counts on its interface.

python benchmarks/sent.py CONFIG [key=value ...]

It runs a host for each of 4 agents, and needs root, iproute2 and tcpdump.
"""

import csv
import subprocess
import sys
import tempfile
import time

from hosts import hosts

with tempfile.TemporaryDirectory() as out, hosts(4) as network:
    dump = ["tcpdump", "-Z", "root", "--immediate-mode", "-B", "65536", "-s", "128", "-i", "eth0"]
    capture = network.start(
        1, *dump, "-w", f"{out}/packets", "tcp and src 10.0.0.2", stderr=subprocess.PIPE
    )
    capture.stderr.readline()  # it is listening
    words = ["-m", "torchdec", "train", *sys.argv[1:], "topology.agents=4"]
    for node in [network.rank(host, *words, f"out={out}/{host}") for host in range(4)]:
        assert node.wait() == 0
    time.sleep(1)
    capture.terminate()
    assert b"\n0 packets dropped" in capture.communicate()[1]
    packets = subprocess.check_output(["tcpdump", "-qnr", f"{out}/packets"], text=True)
    with open(f"{out}/1/sent.csv") as file:
        recorded = sum(int(line["bytes"]) for line in csv.DictReader(file))
seen = sum(int(line.split()[-1]) for line in packets.splitlines())
print(f"sent.csv has {recorded:,} bytes, and the capture {seen:,}: {recorded / seen:.3f}")
