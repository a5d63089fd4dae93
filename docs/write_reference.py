"""Writes the pages of docs/reference/ that come from docstrings and from the config's schema."""

import dataclasses
import functools
import inspect
import re
import textwrap
import typing
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import torchdec as td
from torchdec.cli import parser_of_commands
from torchdec.config.keys import REQUIRED, Key, keys_of
from torchdec.config.schema import RECORDS, SECTIONS
from torchdec.data.options import Images, Source
from torchdec.training import features

NOTICE = "<!-- `make docs` writes this page from the code. Edit the docstrings instead. -->"
API = {
    "torchdec": ("The main names", [td]),
    "optim": ("Optimizers", [td.optim]),
    "topology": ("Graphs", [td.topology]),
    "prox": ("Penalties and constraints", [td.prox]),
    "data-and-privacy": ("Data and privacy", [td.data, td.privacy]),
    "trainers": ("Classes for other trainers", [td.lightning, td.accelerate, td.transformers]),
}
INTRODUCTIONS = {
    "topology": "The graph of the agents. `seed` is by default the run's. A `grid` or `torus` "
    "takes `rows` and `columns`, or `agents` for the squarest shape.",
    "problem": "A convex problem with a known solution, in place of `data`, `model`, `loss` and "
    "`prox`. Each agent gets `rows` Gaussian rows of `features` columns.",
    "data": "`name` may also be any data set of torchvision, your own `Dataset` of pairs of input "
    "and target, or a function that returns arrays `(x, y)`. If yours takes `train`, then "
    "`train=False` is the test set.",
    "model": "`name` may also be any model of torchvision, such as `resnet18`, or your own, as in "
    "`models/cnn.py:CNN`. Yours is given whichever of `input_shape`, `in_features`, `in_channels`, "
    "`out_features` and `num_classes` it names.",
    "optimizer": "Each method's page explains its own keys. `second_matrix` is a `.npy` file.",
    "compression": "It may also stand inside `optimizer`.",
}


def parts_of(thing: Any) -> tuple[str, dict[str, str], str]:
    """A docstring's prose, its arguments or attributes, and its example."""
    text = inspect.cleandoc(thing.__doc__ or "")
    text, mark, example = text.partition(">>> ")
    blocks = re.findall(r"^(?:Args|Attributes):\n((?: {4}.*\n?)+)", text, re.M)
    entries = re.findall(r"^ {4}(\S[^:]*): (.*(?:\n {8}.*)*)", "".join(blocks), re.M)
    prose = re.sub(r"^(?:Args|Attributes):\n(?: {4}.*\n?)+", "", text, flags=re.M)
    return prose.strip(), {k: " ".join(v.split()) for k, v in entries}, (mark + example).strip()


def table(header: list[str], rows: list[list[str]]) -> str:
    def cell(text: str) -> str:  # only the entity hides a bar from both GitHub and MkDocs
        text = re.sub(r"`([^`]*)`", lambda m: f"<code>{m[1]}</code>" if "|" in m[1] else m[0], text)
        return text.replace("|", "&#124;")

    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(f"| {' | '.join(map(cell, line))} |" for line in lines) if rows else ""


def call_of(name: str, thing: Any) -> str:
    arguments = inspect.signature(thing).parameters.values()
    bare = [a.replace(annotation=a.empty) for a in arguments if a.name != "self"]
    text = f"{name}{inspect.Signature(bare)}"
    lines = textwrap.wrap(text, 76, subsequent_indent="    ", break_long_words=False)
    return "\n".join(["```text", *lines, "```"])


def entry(path: str, thing: Any, level: str, shows_call: bool = True) -> Iterator[str]:
    prose, fields, example = parts_of(thing)
    assert prose, f"{path} has no docstring"
    yield f"{level} {path.rpartition('.')[2]}"
    is_error = isinstance(thing, type) and issubclass(thing, Exception)
    yield call_of(path, thing) if shows_call and callable(thing) and not is_error else ""
    yield prose
    rows = [[f"`{name.replace(', ', '`, `')}`", text] for name, text in fields.items()]
    yield table(["name", "meaning"], rows)
    yield f"```pycon\n{example}\n```" if example else ""
    for name, value in vars(thing).items() if isinstance(thing, type) else ():
        is_new = name[0] != "_" and not any(hasattr(base, name) for base in thing.__bases__)
        is_new &= shows_call or bool(value.__doc__)  # a result's other members are internal
        if is_new and (inspect.isroutine(value) or isinstance(value, property)):
            yield from entry(f"{thing.__name__}.{name}", getattr(thing, name), level + "#")


# Users get these from a function, and never call them.
RESULTS = ("Comparison", "Description", "Predictions", "Run", "TopologySequence")


def api_page(title: str, modules: list[Any]) -> Iterator[str]:
    yield f"# {title}"
    yield "`td` stands for `import torchdec as td`."
    for module in modules:
        if module is td.prox:
            yield "\n\n".join(module.__doc__.split("\n\n")[1:-1])
        names = sorted(module.__all__, key=lambda n: (n != "DecentralizedOptimizer", n.lower()))
        for name in (name for name in names if not inspect.ismodule(getattr(module, name))):
            path = f"{module.__name__.replace('torchdec', 'td')}.{name}"
            yield from entry(path, getattr(module, name), "##", name not in RESULTS)


def spelled(value: Any) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(spelled, value))}]"
    words = {"None": "null", "True": "true", "False": "false"}
    return f"{value:g}" if isinstance(value, float) else words.get(str(value), str(value))


def keys_table(owner: Any, keys: dict[str, Key], place: str) -> Iterator[str]:
    prose, meanings, _ = parts_of(owner)
    rows = []
    for name, key in keys.items():
        inner = f"{place}.{name}".lstrip(".")
        if name not in meanings:
            assert inner in SECTIONS | RECORDS, f"{inner} is not described"
            continue
        values = typing.get_args(key.type) if typing.get_origin(key.type) is typing.Literal else ()
        choices = f" One of {', '.join(f'`{value}`' for value in values)}." * bool(values)
        default = "" if key.default is None else f"`{spelled(key.default)}`"
        default = "required" if key.default is REQUIRED else default
        rows.append([f"`{name}`", default, meanings[name] + choices])
    yield prose
    yield table(["key", "default", "meaning"], rows)


def own_fields(record: Any) -> dict[str, Key]:
    return {k: key for k, key in keys_of(record)[0].items() if k in record.__annotations__}


def kind_row(place: str, name: str) -> list[str]:
    section = SECTIONS[place]
    kind = section.kind_of(place, {"name": name})
    thing = getattr(td.topology, name) if place == "topology" else kind.target
    is_record = dataclasses.is_dataclass(thing)
    keys = [
        f"`{key}`" + (f" ({spelled(own.default)})" if own.default not in (REQUIRED, None) else "")
        for key, own in section.keys(kind)[0].items()
        if not (place == "model" and key in section.supplied)
    ]
    page = next((k for k, (_, (own, *_)) in API.items() if thing in vars(own).values()), None)
    label = f"[`{name}`]({page}.md#{thing.__name__.lower()})" if page else f"`{name}`"
    summary = " ".join(parts_of(thing)[0].split("\n\n")[0].split())
    is_own_table = is_record and place in ("data", "model")
    return [label, "see below" if is_own_table else ", ".join(keys), summary]


def config_page() -> Iterator[str]:
    yield "# Config keys"
    yield (
        "[Writing a config](../configs.md) explains how a file, the command line and the built-in "
        "config fit together. A default here holds where none of those gives a value."
    )
    yield from keys_table(RECORDS[""], keys_of(RECORDS[""])[0], "")
    for place, section in SECTIONS.items():
        if not section.kinds:
            continue
        yield f"## {place}"
        yield INTRODUCTIONS.get(place, "")
        yield table(
            ["`name`", "its keys", "what it is"], [kind_row(place, k) for k in section.kinds]
        )
        records = [section.shared, section.shared_by_code, section.file_kind]
        records += [Source, Images] * (place == "data") + list(section.kinds.values())
        for record in dict.fromkeys(filter(None, records)):
            is_class = dataclasses.is_dataclass(record)
            if parts_of(record)[1] and (is_class or record is section.file_kind):
                keys = own_fields(record) if is_class else keys_of(record)[0]
                yield from keys_table(record, keys, place)
    for place, record in RECORDS.items():
        if place:
            yield f"## {place}"
            yield from keys_table(record, keys_of(record)[0], place)


def commands_page() -> Iterator[str]:
    yield "# Commands"
    yield "The exit status is 0 when done, 2 for bad input, and 1 if a run failed or was stopped."
    waiting = [parser_of_commands()[0]]
    while waiting:
        parser = waiting.pop(0)
        parser.formatter_class = functools.partial(parser.formatter_class, width=90)
        yield f"## {parser.prog}"
        yield f"```text\n{parser.format_help()}```"
        inner = (action.choices for action in vars(parser)["_actions"])
        waiting += [
            own for choices in inner if isinstance(choices, dict) for own in choices.values()
        ]


def combinations_page() -> list[str]:
    def can_meet(*pair: str) -> bool:
        lacks_key = "rounds" in pair and set(pair) & set(features.WITHOUT_ROUNDS)
        return pair[0] != pair[1] and not (set(pair) <= set(features.METHODS) or lacks_key)

    def refused(first: str, second: str) -> bool:
        sides = [(name, features.PART_OF.get(name)) for name in (first, second)]
        return any({a, b} == set(pair) for a in sides[0] for b in sides[1] for pair in conflicts)

    names, conflicts = list(features.SWITCHES), features.CONFLICTS
    grid = [f"| | {' | '.join(names)} |", "|---" * (len(names) + 1) + "|"]
    for a in names:
        cells = ("no" if refused(a, b) else "yes" if can_meet(a, b) else "–" for b in names)
        grid.append(f"| **{a}** | {' | '.join(cells)} |")
    keys = ["| feature | key |", "|---|---|"]
    keys += [f"| [{k}](../{own.guide}) | `{own.key}` |" for k, own in features.SWITCHES.items()]
    return [
        "# Which features combine",
        "You may want two features at once, such as privacy in an elastic job. Each pair below "
        "either works, or is refused before the first step with the reason. The method is `nids`, "
        "unless the pair names another. A test runs every pair, with simulated outages and a "
        "simulated clock, and holds this table to the result.",
        "\n".join(grid),
        "The features are turned on by these keys. `sites` and `outages` are elastic too.",
        "\n".join(keys),
        "That a pair works does not make it a good choice. Pairwise noise needs fast mixing, so "
        "compression and local steps take away much of its gain, although the guarantee holds. A "
        "pretrained model uses Adam by default, so name `nids` to combine it with pairwise noise.",
    ]


def pages() -> dict[str, str]:
    made = {name: api_page(*content) for name, content in API.items()}
    made |= {"config": config_page(), "commands": commands_page()}
    made["combinations"] = combinations_page()
    return {
        f"{name}.md": "\n\n".join([title, NOTICE, *filter(None, rest)]) + "\n"
        for name, (title, *rest) in made.items()
    }


if __name__ == "__main__":
    for name, text in pages().items():
        Path(__file__).parent.joinpath("reference", name).write_text(text, encoding="utf-8")
