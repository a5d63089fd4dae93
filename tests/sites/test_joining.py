"""Sites that start from one file, and join or leave a running job by it."""

import json
import os
import signal
import socket
import time
from pathlib import Path

import psutil
import pytest
import torch
from consortium import NAMES, all_see, assert_optimum_of, site, write_job
from processes import Ranks, rank, summary

import torchdec as td


def started(count, *words):
    """A job with room for every name, of which the first `count` start."""
    job = Ranks(len(NAMES), None)
    for number in range(count):
        job.start(number, site, NAMES[number], *words)
    return job


def finish(job, numbers):
    Path("hold").unlink(missing_ok=True)
    results = job.wait(numbers)
    assert [result[0] for result in results] == [0] * len(results), results
    assert_optimum_of([NAMES[number] for number in numbers])
    return [output for _, output in results]


def has_ipv6():
    try:
        socket.create_server(("::1", 0), family=socket.AF_INET6).close()
    except OSError:
        return False
    return True


@pytest.mark.parametrize("host", ["127.0.0.1", "[::1]"])
def test_sites_start_in_any_order_and_listen_on_their_own_address_alone(host):
    if host != "127.0.0.1" and not has_ipv6():
        pytest.skip("this machine has no IPv6")
    Path("sites.yaml").write_text("".join(write_job(host)[:3]))
    Path("hold").touch()
    with started(0) as job:
        for number in (2, 1):
            job.start(number, site, NAMES[number])
        time.sleep(3.5 * (host == "127.0.0.1"))
        job.start(0, site, NAMES[0])
        all_see("3 of 3", NAMES[:3])
        sockets = psutil.Process(job.processes[1].pid).net_connections()
        assert {own.laddr.ip for own in sockets if own.status == "LISTEN"} == {host.strip("[]")}
        outputs = finish(job, range(3))
    assert host != "127.0.0.1" or "Waiting for: north." in outputs[2]


def test_a_site_that_a_majority_adds_joins_and_takes_the_jobs_scaling():
    lines = write_job()
    for name in NAMES[:4]:
        Path(f"{name}.yaml").write_text("".join(lines[:4]))
    Path("hold").touch()
    with started(4, "train.steps=400") as job:
        all_see("4 of 4", NAMES[:4])
        scaling = json.loads(Path("north/data.json").read_text())["features"]
        for name in ("centre", "north", "east"):  # these are no majority yet
            Path(f"{name}.yaml").write_text("".join([lines[4], *lines[:4]]))
        job.start(4, site, "centre", "train.steps=399")  # a mistake, which ends only its own run
        time.sleep(3)
        assert not Path("centre.sees").exists()
        Path("south.yaml").write_text("".join([lines[4], *lines[:4]]))
        Path("west.yaml").write_text("- {name: a mistake}")
        ((status, output),) = job.wait([4])
        assert status == 2 and "disagree on train.steps" in output
        job.start(4, site, "centre", "train.steps=400")
        all_see("5 of 5", NAMES)
        outputs = finish(job, range(5))
    assert json.loads(Path("centre/data.json").read_text())["features"] == scaling
    assert "The sites are now: centre, north" in outputs[3] and "keeps its sites" in outputs[3]


def test_a_frozen_site_is_left_behind_and_a_removed_one_is_out():
    lines = write_job()
    Path("sites.yaml").write_text("".join(lines[:4]))
    Path("hold").touch()
    with started(
        4, "train.steps=400"
    ) as job:  # with the default timeout, which the test's own limit is far below
        all_see("4 of 4", NAMES[:4])
        os.kill(job.processes[1].pid, signal.SIGSTOP)
        all_see("3 of 4", ["north", "south", "west"])
        os.kill(job.processes[1].pid, signal.SIGCONT)
        all_see("4 of 4", ["north", "south", "west"])
        Path("sites.yaml").write_text("".join(lines[1:4]))
        ((status, output),) = job.wait([0])
        assert status == 1 and "taken north out" in output
        assert "Missing: east." in finish(job, [1, 2, 3])[1]
    (absence,) = summary("west")["absences"]
    assert absence["agent"] == "east" and absence["from_step"] < absence["until_step"]


def test_a_sites_held_out_rows_do_not_depend_on_its_place_in_the_file():
    from torchdec.data.loaded import Request

    own, plain = (Request(False, torch.float32, 0, None, site=name) for name in ("east", None))
    assert own.split_key(0) == own.split_key(1) and plain.split_key(1) == 1


def slow_but_alive():
    from torchdec.network.elastic import heartbeats

    heartbeats._BEAT_SECONDS = 0.1
    network = td.Network(td.topology.ring(3), elastic=True)
    x = network.parameter(torch.zeros(1))
    optimizer = td.optim.NIDS([x], network, 0.1)
    for step in range(4):
        deadline = time.monotonic() + 3 * (step == 2 and rank() == 1)
        while time.monotonic() < deadline:  # three times as long as a silent one may be
            pass
        optimizer.step()
    return network.membership.epoch


def test_a_site_that_computes_for_long_is_not_dropped():
    with Ranks(3, slow_but_alive) as job:
        assert job.wait() == [1] * 3


def test_a_new_job_starts_from_an_old_model_and_its_scaling(cli):
    write_job()
    words = ["train", "run.yaml", "topology.agents=2", "data.files={agent}.csv"]
    for number in range(4):
        Path(f"{NAMES[number]}.csv").rename(f"{number}.csv")
    cli(*words, "out=old")
    Path("3.csv").write_text(Path("3.csv").read_text().replace(",v,", ",attic,"))
    new = [*words, "topology.agents=4", "model.start_from=old/model.pt", "optimizer.lr=0"]
    status, output = cli(*new, "train.steps=1", "out=new")
    assert status == 0 and "count as missing: attic" in output
    torch.testing.assert_close(torch.load("new/model.pt"), torch.load("old/model.pt"))
    old, now = (json.loads(Path(own, "data.json").read_text()) for own in ("old", "new"))
    assert old["features"] == now["features"]
    for word, said in [("data.drop=a", "trained on the columns"), ("model=mlp", "same model")]:
        status, output = cli(*new, word)
        assert status == 2 and said in output
