"""Mistakes in a sites file, and the tunnel's config that follows from a right one."""

import shutil
import stat
from pathlib import Path

import pytest

KEYS = [letter * 43 + "=" for letter in "AEI"]
FIRST = f'- {{name: a, address: "10.7.0.1:29500", key: "{KEYS[0]}", endpoint: "a.example:51820"}}\n'
SECOND = f'- {{name: b, address: "10.7.0.2:29500", key: "{KEYS[1]}"}}\n'
THIRD = f'- {{name: c, address: "10.7.0.3:29500", key: "{KEYS[2]}"}}\n'


@pytest.mark.parametrize(
    ("old", "new", "said"),
    [
        ("name: b", "name: a", "a has this name too"),
        ("name: b", 'name: "b; reboot"', "letters, digits"),
        ("name: b", 'name: "b\\n"', "letters, digits"),
        (KEYS[1], KEYS[1][:42] + "B=", "the public key that torchdec site new prints"),
        ("name: b, ", "", "the name is missing"),
        ("name: b", "name: b, name: c", "given twice"),
        ("address", "adress", "Did you mean 'address'"),
        ("10.7.0.2:29500", "10.7.0.2", "Write it as"),
        ("10.7.0.2:29500", "10.7.0.2:99999", "at most 65535"),
        ("10.7.0.2", "10.7.0.256", "Write it as"),
        ("10.7.0.2", "0.0.0.0", "not one machine's"),
        ("10.7.0.2:29500", "10.7.0.1:29501", "a has this host too"),
        ("10.7.0.2", "[fd77::2]", "only IPv4 or IPv6"),
        (KEYS[1], KEYS[0], "a has this key too"),
        (KEYS[1], KEYS[1] + "\\nPostUp = reboot", "the public key"),
        (f', key: "{KEYS[1]}"', "", "their link would be open"),
        ("}", ', endpoint: "$(reboot):1"}', "a host and a UDP port"),
        ("}", ', endpoint: "-x:1"}', "a host and a UDP port"),
        ("name: b", "name: [b]", "not a site"),
        ("}", "]", "Write each site as"),
    ],
)
def test_a_mistake_is_named_with_its_line(cli, old, new, said):
    Path("sites.yaml").write_text("# ours\n" + FIRST + SECOND.replace(old, new))
    for words in (["site", "up", "--print"], ["train", "sites=sites.yaml"]):
        status, output = cli(*words, "site=a")
        assert status == 2 and "sites.yaml, line 3: " in output and said in output


def test_a_job_needs_its_own_name_in_the_file(cli):
    Path("sites.yaml").write_text(FIRST + SECOND)
    assert "needs both" in cli("train", "sites=sites.yaml")[1]
    assert "lists no site 'z'" in cli("train", "sites=sites.yaml", "site=z")[1]


def test_two_sites_with_no_open_port_are_linked_through_a_third(cli):
    Path("sites.yaml").write_text(FIRST + SECOND + THIRD)
    middle, end = (cli("site", "up", "--print", f"site={name}", "--keys=/k")[1] for name in "ab")
    assert middle.count("[Peer]") == 2 and "forwarding" in middle and "ListenPort = 51820" in middle
    assert end.count("[Peer]") == 1 and "AllowedIPs = 10.7.0.1/32, 10.7.0.3/32" in end
    assert "ListenPort" not in end and "private-key /k/b.key" in end
    assert "plainer folder" in cli("site", "up", "--print", "site=a", "--keys=/k; reboot")[1]


@pytest.mark.skipif(not shutil.which("wg"), reason="it needs wireguard-tools")
def test_a_key_is_its_owners_alone_and_is_never_shown_or_replaced(cli):
    words = ["site", "new", "d", "--keys=keys", "--address=10.7.0.4:29500"]
    (_, line), key = cli(*words), Path("keys/d.key")
    assert stat.S_IMODE(key.stat().st_mode) == 0o600 and cli(*words)[1] == line
    Path("sites.yaml").write_text(FIRST + line)
    status, config = cli("site", "up", "--print", "--keys=keys")
    assert status == 0 and key.read_text().strip() not in line + config
    key.chmod(0o644)
    assert "chmod 600" in cli("site", "up", "--keys=keys")[1]


def test_without_the_tools_or_root_it_says_what_to_ask_for(cli, monkeypatch):
    Path("sites.yaml").write_text(FIRST + SECOND)
    monkeypatch.setenv("PATH", "")
    monkeypatch.setattr("os.geteuid", lambda: 1000)
    assert "apt install wireguard-tools" in cli("site", "new", "a", "--keys=keys")[1]
    assert "sudo" in cli("site", "down", "site=a")[1]
