"""Real processes for tests, each job with a time limit and a free loopback port."""

import contextlib
import gc
import json
import multiprocessing
import os
import pickle
import signal
import socket
import subprocess
import sys
import tempfile
import time
import traceback
from pathlib import Path

ROOT = Path(__file__).parents[2]

# Forking from a server that has imported torch starts a rank in milliseconds.
_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["preloaded"])
os.environ["PYTHONPATH"] = os.pathsep.join(
    filter(None, [str(Path(__file__).parent), os.environ.get("PYTHONPATH")])
)


def preload(*modules):
    """Have the server import these too, if it has not started yet."""
    _CONTEXT.set_forkserver_preload(["preloaded", *modules])


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def environment(rank, ranks, port):
    return {
        "RANK": str(rank),
        "WORLD_SIZE": str(ranks),
        "MASTER_ADDR": "127.0.0.1",
        "MASTER_PORT": str(port),
        "GLOO_SOCKET_IFNAME": "lo",
    }


def _rank_main(function, arguments, variables, folder, result):
    import torch

    from torchdec.network.transport import messages

    gc.freeze()  # a collection would copy every page that the server shares
    os.environ.update(variables)
    os.chdir(folder)
    torch.set_num_threads(1)
    try:
        value = function(*arguments)
    except Exception as error:
        error.add_note(traceback.format_exc())
        value = error
    Path(f"{result}.tmp").write_bytes(pickle.dumps(value))
    os.replace(f"{result}.tmp", result)
    messages._finish()  # a forked process runs no exit handlers


class Ranks:
    """`function(*arguments)` on each rank, with no launcher. With None, none starts yet."""

    def __init__(self, count, function, *arguments):
        self._folder, self._port = tempfile.TemporaryDirectory(), free_port()
        self._results = [Path(self._folder.name, str(rank)) for rank in range(count)]
        self.processes = [None] * count
        for rank in range(count) if function else ():
            self.start(rank, function, *arguments)

    def start(self, rank, function, *arguments):
        """Start a rank, or start it again."""
        variables, result = environment(rank, len(self.processes), self._port), self._results[rank]
        result.unlink(missing_ok=True)
        self.processes[rank] = _CONTEXT.Process(
            target=_rank_main, args=(function, arguments, variables, os.getcwd(), result)
        )
        self.processes[rank].start()

    def keep_starting(self, commands, limit=120):
        """Start each rank's command until it succeeds, again after a kill or an interruption."""
        deadline, left = time.monotonic() + limit, set(range(len(commands)))
        for rank in left:
            self.start(rank, *commands[rank])
        while left:
            assert time.monotonic() < deadline, f"the ranks {left} hang"
            time.sleep(0.01)
            for rank in [own for own in left if self.processes[own].exitcode is not None]:
                (result,) = self.wait([rank])
                if result is None or "Interrupted" in str(result):
                    self.start(rank, *commands[rank])
                else:
                    assert not isinstance(result, Exception) and result[0] == 0, result
                    left.remove(rank)

    def kill(self, rank):
        self.processes[rank].kill()
        self.processes[rank].join()

    def __enter__(self):
        return self

    def __exit__(self, *error):
        for process in (own for own in self.processes if own and own.pid):
            process.kill()
            process.join()
        self._folder.cleanup()

    def wait(self, ranks=None, limit=120):
        """What each of the ranks returned or raised, or None if it was killed."""
        ranks = range(len(self.processes)) if ranks is None else ranks
        deadline = time.monotonic() + limit
        for rank in ranks:
            self.processes[rank].join(max(deadline - time.monotonic(), 0))
            assert self.processes[rank].exitcode is not None, f"rank {rank} hangs"
        files = [self._results[rank] for rank in ranks]
        return [pickle.loads(file.read_bytes()) if file.exists() else None for file in files]


def outcomes(count, function, *arguments):
    with Ranks(count, function, *arguments) as job:
        return job.wait()


def on_ranks(count, function, *arguments):
    """What each rank returns. All must succeed."""
    with Ranks(count, function, *arguments) as job:
        results = job.wait()
        for result in results:
            if isinstance(result, Exception):
                raise result
        assert [process.exitcode for process in job.processes] == [0] * count
        return results


def rank():
    return int(os.environ.get("RANK", 0))


def command(*words):
    """The command line on one rank, where `{rank}` is its number: the status and the output."""
    import io

    from torchdec.cli import main

    with contextlib.redirect_stdout(text := io.StringIO()), contextlib.redirect_stderr(text):
        status = main([str(word).replace("{rank}", str(rank())) for word in words])
    return status, text.getvalue()


def summary(folder="run"):
    return json.loads(Path(folder, "summary.json").read_text())


def python(*words, limit=200):
    """A fresh interpreter, for what happens at start-up and exit."""
    process = subprocess.Popen(
        [sys.executable, *map(str, words)],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
        env=os.environ | {"GLOO_SOCKET_IFNAME": "lo"},
    )
    try:
        output = process.communicate(timeout=limit)[0]
    except subprocess.TimeoutExpired:
        process.send_signal(signal.SIGTERM)  # torchrun then ends its workers
        raise AssertionError(f"timed out:\n{process.communicate(timeout=60)[0]}") from None
    return process.returncode, output


def torchrun(count, *words):
    where = ["--master-addr", "127.0.0.1", "--master-port", free_port()]
    return python("-m", "torch.distributed.run", *where, "--nproc-per-node", count, *words)


def wait_until(condition, limit=60):
    deadline = time.monotonic() + limit
    while not condition():
        assert time.monotonic() < deadline, "the condition never held"
        time.sleep(0.005)
