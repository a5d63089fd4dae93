"""Hosts in network namespaces on this machine. It needs root and iproute2.

To run a script with one rank per host:

python benchmarks/hosts.py --hosts 4 --delay 10 benchmarks/wire.py small --steps 10
"""

import argparse
import contextlib
import os
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any


class Hosts:
    def __init__(self, count: int, stack: contextlib.ExitStack) -> None:
        self.names = [f"torchdec{os.getpid()}-{host}" for host in [*range(count), "switch"]]
        self.count, self._stack = count, stack

    def ip(self, host: int, words: str) -> None:
        subprocess.run(["ip", "-n", self.names[host], *words.split()], check=True)

    def start(self, host: int, *command: Any, **options: Any) -> subprocess.Popen[Any]:
        words = ["ip", "netns", "exec", self.names[host], *map(str, command)]
        process = subprocess.Popen(
            words, env=os.environ | {"GLOO_SOCKET_IFNAME": "eth0"}, **options
        )
        self._stack.callback(process.wait)
        self._stack.callback(process.terminate)
        return process

    def torchrun(self, host: int, *words: Any, **options: Any) -> subprocess.Popen[Any]:
        place = ["--nnodes", self.count, "--node-rank", host, "--master-addr", "10.0.0.1"]
        return self.start(
            host, sys.executable, "-m", "torch.distributed.run", *place, *words, **options
        )

    def rank(self, host: int, *words: Any) -> subprocess.Popen[Any]:
        place = [f"RANK={host}", f"WORLD_SIZE={self.count}", "MASTER_ADDR=10.0.0.1"]
        place += ["MASTER_PORT=29500", "OMP_NUM_THREADS=1"]
        return self.start(host, "env", *place, sys.executable, *words)

    def widen_frames(self) -> None:
        """Long frames spare the emulated line's CPU, and keep TCP's window from being the limit."""
        for host in range(-1, self.count):
            listed = subprocess.check_output(
                ["ip", "-n", self.names[host], "-br", "link"], text=True
            )
            for line in listed.splitlines():
                self.ip(host, f"link set {line.split()[0].partition('@')[0]} mtu 65000")
            for name in ("rmem", "wmem"):
                self.start(
                    host, "sh", "-c", f"echo 4096 4194304 33554432 > /proc/sys/net/ipv4/tcp_{name}"
                ).wait()

    def delay(self, milliseconds: float, mbits: float = 0) -> None:
        """Lead each host's link through a line that holds frames back, in both directions."""
        taps = []
        for host in range(self.count):
            self.ip(-1, f"link add side{host} up type bridge")
            for tap, bridge in ((f"near{host}", f"side{host}"), (f"far{host}", "switch")):
                self.ip(-1, f"tuntap add {tap} mode tap")
                self.ip(-1, f"link set {tap} master {bridge} up txqueuelen 10000")
                taps.append(tap)
            self.ip(-1, f"link set port{host} master side{host}")
        line = Path(__file__).with_name("delay_line.py")
        self.start(-1, sys.executable, line, milliseconds, mbits, *taps)


@contextlib.contextmanager
def hosts(
    count: int, delay: float = 0, congestion: str = "cubic", rate: float = 0
) -> Iterator[Hosts]:
    """Host k is 10.0.0.(k + 1). `delay` is the milliseconds from one host to another.

    `rate` caps the Mbit/s out of each host. TCP's congestion control is Linux's default, whatever
    this machine's is.
    """
    with contextlib.ExitStack() as stack:
        made = Hosts(count, stack)
        for name in made.names:
            subprocess.run(["ip", "netns", "add", name], check=True)
            stack.callback(subprocess.run, ["ip", "netns", "delete", name])
        made.ip(-1, "link add switch up type bridge")
        for host, name in enumerate(made.names[:-1]):
            made.ip(
                -1,
                f"link add port{host} up master switch type veth peer eth0 netns {name}",
            )
            made.ip(host, f"address add 10.0.0.{host + 1}/24 dev eth0")
            made.ip(host, "link set eth0 up")
            made.ip(host, "link set lo up")
            made.ip(host, f"route replace 10.0.0.0/24 dev eth0 congctl {congestion}")
        if delay or rate:
            made.delay(delay / 2, rate)
        yield made


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--hosts", type=int, default=4)
    parser.add_argument("--delay", type=float, default=0, help="milliseconds, one way")
    parser.add_argument("--rate", type=float, default=0, help="Mbit/s out of each host")
    parser.add_argument("--wide", action="store_true", help="long frames and large buffers")
    parser.add_argument("--congestion", default="cubic", help="TCP's congestion control")
    parser.add_argument("script", nargs=argparse.REMAINDER)
    args = parser.parse_args()
    with hosts(args.hosts, args.delay, args.congestion, args.rate) as network:
        if args.wide:
            network.widen_frames()
        nodes = [network.rank(host, *args.script) for host in range(args.hosts)]
        sys.exit(max(abs(node.wait()) for node in nodes))
