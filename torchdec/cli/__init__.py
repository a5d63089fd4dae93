"""The command line. It imports torch only once a command runs, so that help comes at once.

It imports `experiments` and `training`, and only when a command needs them.
"""

import argparse
import io
import os
import sys
import time
import warnings
from pathlib import Path
from typing import Any

from .._checks import printable
from .._launcher import is_under_torchrun, speaks
from .._version import __version__
from ..errors import InputError, Interrupted, SiteWarning, TorchdecError
from . import site

# For each command: what it does, its words, what those mean, and examples.
_CONFIG = "a config file or the name of a ready one, and then settings such as train.steps=100"
_COMMANDS = {
    "train": (
        "train from a config, or on the built-in digits task; the same command resumes",
        "[CONFIG] [key=value ...]",
        _CONFIG,
        ["", "data.file=table.csv data.target=label model=linear", "run.yaml out=runs/mine"],
    ),
    "compare": (
        "run several methods, step sizes and seeds on one problem",
        "[CONFIG] [key=value ...]",
        _CONFIG,
        ["papers/pg_extra_b_sensing", "run.yaml 'compare.methods=[nids, dgd]'"],
    ),
    "inspect": (
        "describe a graph file, or the graph of a config and what its run will cost",
        "[GRAPH_FILE | CONFIG] [key=value ...]",
        "a graph file or a config, and then settings such as topology.agents=16",
        ["links.txt --draw graph.png", "topology=exponential topology.agents=16"],
    ),
    "describe": (
        "describe each site's table and warn of likely mistakes, without training",
        "[CONFIG] [key=value ...]",
        _CONFIG,
        ["run.yaml", "'data.files={agent}.csv' topology.agents=4"],
    ),
    "report": (
        "write report.html, one page on a finished run that can be sent to a colleague",
        "RUN",
        "the run's folder",
        ["runs/mine"],
    ),
    "predict": (
        "apply a finished run's model to a table, an image or a folder of images",
        "RUN FILE [key=value ...]",
        "the run's folder, the new data, and then settings such as data.header=true",
        ["runs/mine new.csv > predictions.csv", "runs/mine new.csv site=north"],
    ),
    "configs": (
        "list the ready configs, or copy one out",
        "[NAME [FOLDER]]",
        "the name of a ready config, and the folder to copy it to",
        ["", "digits mine"],
    ),
}
_LINGER_SECONDS = 5


def main(argv: list[str] | None = None) -> int:
    """Returns the exit status: 0 done, 1 a run that failed, 2 bad input."""
    if "torch" not in sys.modules:  # else its C++ prints a stack for each lost connection
        os.environ.setdefault("TORCH_CPP_LOG_LEVEL", "ERROR")
    if isinstance(sys.stdout, io.TextIOWrapper):  # a user's names may not fit the locale
        sys.stdout.reconfigure(errors="backslashreplace")
    arguments = _parse(sys.argv[1:] if argv is None else argv)
    words = [] if arguments.command == "site" else arguments.words
    named = words and ("=" not in words[0] or Path(words[0]).is_file())
    path, overrides = (Path(words[0]), words[1:]) if named else (None, words)
    try:
        with warnings.catch_warnings():
            warnings.showwarning = _show_warning
            _run(arguments, path, overrides)
    except TorchdecError as error:
        if isinstance(error, Interrupted) and not speaks():
            return 1
        _show_error(error)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        print("Interrupted.", file=sys.stderr)
        return 1
    return 0


def _run(arguments: argparse.Namespace, path: Path | None, overrides: list[str]) -> None:
    if arguments.command == "site":
        site.site(arguments)
        return
    if arguments.command in ("predict", "configs", "report"):
        from . import small_commands

        getattr(small_commands, arguments.command)(arguments.words)
        return
    if arguments.command == "inspect":
        from .inspect import inspect

        inspect(path, overrides, arguments.json, arguments.draw)
        return
    from ..config import load_layers
    from ..display import observer
    from ..experiments.compare import compare
    from ..training.describing import describe
    from ..training.loop import train

    layers = load_layers(path, overrides)
    if arguments.command == "train":
        train(layers, arguments.overwrite, observer())
    elif arguments.command == "describe":
        describe(layers, observer())
    else:
        compare(layers, arguments.overwrite, observer())


def parser_of_commands() -> tuple[argparse.ArgumentParser, dict[str, argparse.ArgumentParser]]:
    """The whole command line's, and each command's by its name."""
    parser = argparse.ArgumentParser(
        prog="torchdec",
        description="Decentralized training on a graph of agents.",
        epilog="To use several processes: torchrun --nproc-per-node 4 -m torchdec train",
    )
    parser.add_argument("--version", action="version", version=f"torchdec {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    for name, (summary, words, meaning, examples) in _COMMANDS.items():
        command = commands.add_parser(
            name,
            help=summary,
            description=summary,
            usage=f"torchdec {name} [options] {words}",
            epilog="examples:" + "".join(f"\n  torchdec {name} {own}".rstrip() for own in examples),
            formatter_class=argparse.RawDescriptionHelpFormatter,
            allow_abbrev=False,
        )
        command.add_argument("words", nargs="*", metavar="WORDS", help=meaning)
        if name == "inspect":
            command.add_argument("--json", action="store_true", help="print JSON")
            command.add_argument("--draw", type=Path, metavar="PNG", help="save a picture")
        elif name in ("train", "compare"):
            command.add_argument(
                "--overwrite", action="store_true", help="replace the run that out holds"
            )
    summary = "join real sites: make a key, start or stop the tunnel, check the links"
    site.add_actions(commands.add_parser("site", help=summary, description=summary))
    return parser, commands.choices


def _parse(argv: list[str]) -> argparse.Namespace:
    parser, commands = parser_of_commands()
    if argv and argv[0] in _COMMANDS:  # flags may stand among the overrides
        known = argparse.Namespace(command=argv[0])
        known, unknown = commands[argv[0]].parse_known_intermixed_args(argv[1:], known)
        if unknown:
            commands[argv[0]].error(
                f"unrecognized arguments: {' '.join(unknown)}. Write a setting as key=value, as in "
                "train.steps=100."
            )
        return known
    return parser.parse_args(argv)


def _show_error(error: TorchdecError) -> None:
    """torchrun ends a machine's other ranks once one exits, so those with less to say linger."""
    blamed_on = getattr(error, "blamed_on", None)
    linger = _LINGER_SECONDS * is_under_torchrun()
    repeats = not speaks() and blamed_on != "this rank" and isinstance(error, InputError)
    time.sleep(linger * repeats)
    print(f"error: {printable(error)}", file=sys.stderr, flush=True)
    time.sleep(linger * (blamed_on == "another rank" and not repeats))


def _show_warning(message: Any, *details: Any, **more: Any) -> None:
    if speaks() or isinstance(message, SiteWarning):
        print(f"warning: {printable(message)}", file=sys.stderr, flush=True)
