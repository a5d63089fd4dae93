"""The guide's commands in network namespaces of this test's own, behind firewalls."""

import contextlib
import ctypes
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest
from consortium import assert_optimum_of, site, write_job
from processes import Ranks, wait_until

from torchdec.sites.tunnel import interface_of

pytestmark = pytest.mark.xdist_group("tunnel")  # wireguard-go's sockets are the whole machine's
MEMBERS, OUTSIDER = ["north", "east", "south"], "west"
MISSING = [
    t for t in ("ip", "wg", "wg-quick", "wireguard-go", "nft", "tcpdump") if not shutil.which(t)
]
FIREWALL = """table inet wall {{ chain in {{ type filter hook input priority 0; policy drop;
    iifname != "eth0" accept; ct state established accept; {} }}; }}"""


def space(name):
    return f"torchdec-test{os.environ['TUNNEL_TEST']}-{name}"


def inside(name, *words, check=True, **options):
    command = ["ip", "netns", "exec", space(name), *map(str, words)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=60, **options)
    assert not (check and done.returncode), done.stdout + done.stderr
    return done


def torchdec(name, *words, **options):
    return inside(
        name, sys.executable, "-m", "torchdec", "site", *words, f"--keys=keys-{name}", **options
    )


@pytest.fixture
def machines(request, monkeypatch):
    """Machine k is 192.0.2.(k + 1), on one switch."""
    if request.config.getoption("quick"):
        pytest.skip("it starts a process")
    if MISSING or os.geteuid() or not Path("/dev/net/tun").exists():
        pytest.skip(f"the tunnel's test needs root, /dev/net/tun and: {MISSING or 'its tools'}")
    monkeypatch.setenv("TUNNEL_TEST", str(os.getpid()))
    with contextlib.ExitStack() as stack:
        for name in ("switch", *MEMBERS, OUTSIDER):
            if subprocess.run(["ip", "netns", "add", space(name)]).returncode:
                pytest.skip("the tunnel's test needs the right to make network namespaces")
            stack.callback(subprocess.run, ["ip", "netns", "delete", space(name)])
        inside("switch", *["ip", "link", "add", "br0", "up", "type", "bridge"])
        for number, name in enumerate([*MEMBERS, OUTSIDER], 1):
            port = f"ip link add port{number} up master br0 type veth peer eth0 netns {space(name)}"
            inside("switch", *port.split())
            lines = f"address add 192.0.2.{number}/24 dev eth0\nlink set eth0 up\nlink set lo up"
            inside(name, "ip", "-batch", "-", input=lines)
            stack.callback(torchdec, name, "down", f"sites={name}.yaml", check=False)
        yield


def site_inside(name, namespace):
    with open(f"/run/netns/{namespace}") as file:
        assert ctypes.CDLL(None).setns(file.fileno(), 0) == 0
    return site(name, "train.steps=200")


def reaches(name, host, port):
    probe = f"import socket; socket.create_connection(({host!r}, {port}), 1)"
    return inside(name, sys.executable, "-S", "-c", probe, check=False).returncode == 0


@pytest.mark.parametrize("open_ports", [2, 1])
def test_three_sites_train_through_one_udp_port_and_no_outsider_gets_in(machines, open_ports):
    write_job()
    lines = {}
    for number, name in enumerate([*MEMBERS, OUTSIDER], 1):
        endpoint = [f"--endpoint=192.0.2.{number}:51820"] * (number <= open_ports)
        lines[name] = torchdec(
            name, "new", name, f"--address=10.77.0.{number}:29500", *endpoint
        ).stdout
    for name in lines:  # the outsider adds itself to its own copy
        Path(f"{name}.yaml").write_text(
            "".join(lines[own] for own in dict.fromkeys([*MEMBERS, name]))
        )
        torchdec(name, "up", f"sites={name}.yaml")
    Path("typo.yaml").write_text(Path("south.yaml").read_text().replace("192.0.2.1:", "[1::1::1]:"))
    assert (
        torchdec("south", "up", "sites=typo.yaml", check=False).returncode == 1
    )  # the old one stays
    with Ranks(3, None) as job:
        job.start(0, site_inside, "north", space("north"))
        wait_until(lambda: reaches("east", "10.77.0.1", 29500))
        # Before any firewall: by the tunnel, by the machine's address, and by a route of its own.
        assert not reaches(OUTSIDER, "10.77.0.1", 29500) and not reaches(
            OUTSIDER, "192.0.2.1", 29500
        )
        torchdec(OUTSIDER, "down", f"sites={OUTSIDER}.yaml")
        inside(OUTSIDER, *["ip", "route", "add", "10.77.0.0/24", "via", "192.0.2.1"])
        assert not reaches(OUTSIDER, "10.77.0.1", 29500)
        for number, name in enumerate(MEMBERS):
            inside(
                name,
                "nft",
                "-f",
                "-",
                input=FIREWALL.format("udp dport 51820 accept;" * (number < open_ports)),
            )
        assert reaches("east", "10.77.0.1", 29500)  # its new firewall must see it call out once
        said = torchdec("south", "check", "sites=south.yaml").stdout
        assert said.count("answers in") == 2 and said.count("Its job is running") == 1
        with open("capture", "wb") as file:
            words = [
                "ip",
                "netns",
                "exec",
                space("switch"),
                *["tcpdump", "-i", "br0", "-s", "64", "-U", "-w", "-"],
            ]
            capture = subprocess.Popen(words, stdout=file, stderr=subprocess.DEVNULL)
        try:
            time.sleep(0.3)
            for number in (1, 2):
                job.start(number, site_inside, MEMBERS[number], space(MEMBERS[number]))
            results = job.wait()
        finally:
            capture.terminate()
            capture.wait()
    assert [result[0] for result in results] == [0] * 3, results
    assert_optimum_of(MEMBERS)

    def packets(rule):
        with open("capture", "rb") as file:
            return inside("switch", "tcpdump", "-nr", "-", rule, stdin=file).stdout.splitlines()

    # A WireGuard packet starts with its type, 1 to 4, and three zeros.
    wireguard = "udp port 51820 and udp[8] >= 1 and udp[8] <= 4 and udp[8:4] & 0xffffff = 0"
    assert len(packets(wireguard)) > 1000 and packets(f"not (arp or icmp6 or ({wireguard}))") == []
    secret = Path("keys-north/north.key").read_bytes().strip()
    assert not any(
        secret in path.read_bytes() for path in Path("north").rglob("*") if path.is_file()
    )


def test_a_tunnel_that_is_up_takes_a_new_key(machines):
    other = torchdec("east", "new", "east", "--address=10.77.0.2:29500", "--endpoint=192.0.2.2:9")
    for _ in range(2):
        Path("keys-north/north.key").unlink(missing_ok=True)
        own = torchdec("north", "new", "north", "--address=10.77.0.1:29500").stdout
        Path("north.yaml").write_text(own + other.stdout)
        torchdec("north", "up", "sites=north.yaml")
        interface = interface_of("north")
        assert inside("north", "wg", "show", interface, "public-key").stdout.strip() in own
