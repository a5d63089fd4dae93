"""Released names, arguments and config keys. A line may be added or extended, never removed."""

import inspect
import re
from pathlib import Path

import pytest
from processes import ROOT

import torchdec as td
from torchdec.config.keys import keys_of
from torchdec.config.schema import RECORDS, SECTIONS
from torchdec.optim.mixing.matrix_link import MatrixLink
from torchdec.optim.mixing.neighbours import Neighbours
from torchdec.optim.mixing.state_links import PushSum, StateLink
from torchdec.optim.mixing.tree_sum import TreeSum
from torchdec.optim.state.repair import PresentAgents
from torchdec.optim.state.rows import Rows
from torchdec.optim.tuning.analysis import Analysis

LISTED = Path(__file__).with_name("public_surface.txt")

INTEGRATIONS = (td.lightning, td.accelerate, td.transformers)
MODULES = (td, td.topology, td.optim, td.prox, td.data, td.privacy, *INTEGRATIONS)
# Only the functions that return these are public, and not the way to build them.
RESULTS = (td.topology.TopologySequence, td.Comparison, td.Description, td.Predictions, td.Run)
# What a user's own method is handed.
HANDED = [
    ("rows", Rows, "read state descend commit add read_plus new follow_momentum"),
    (
        "wire",
        Neighbours,
        "link push_sum relay rounds relay_sum census pull mean sum_in weights due round incoming",
    ),
    ("link", StateLink, "receive pull mix heard round"),
    ("link", PushSum, "restraint"),
    ("relay", MatrixLink, "pull pulls"),
    ("survivors", PresentAgents, "centre mean"),
    ("census", TreeSum, "starts send receive"),
    (
        "graph",
        Analysis,
        "weights reweighted with_balance stationary smallest decays limit recursion_limit setting",
    ),
]


def describe(name, thing):
    if thing in RESULTS:
        return name
    if not callable(thing) or (isinstance(thing, type) and issubclass(thing, Exception)):
        return name
    arguments = inspect.signature(thing).parameters.values()
    bare = [a.replace(annotation=a.empty) for a in arguments if a.name != "self"]
    return f"{name}{inspect.Signature(bare)}"


def python_names():
    for module in MODULES:
        for name in sorted(module.__all__):
            thing, path = getattr(module, name), f"{module.__name__}.{name}"
            if inspect.ismodule(thing):
                continue
            yield path if module in INTEGRATIONS else describe(path, thing)  # the rest is theirs
            has_members = isinstance(thing, type) and thing not in RESULTS[1:]
            for member, value in vars(thing).items() if has_members else ():
                inherited = any(hasattr(base, member) for base in thing.__bases__)
                if member[0] != "_" and not inherited and not isinstance(value, tuple):
                    yield describe(f"{path}.{member}", getattr(thing, member))

    for name, kind, members in HANDED:
        for member in members.split():
            yield describe(f"{name}.{member}", getattr(kind, member))


def config_keys():
    for place, record in RECORDS.items():
        yield place or "top level", "", list(keys_of(record)[0])
    for place, section in SECTIONS.items():
        if section.shared:
            yield place, "", list(keys_of(section.shared)[0])
        names = [*section.kinds, *["MNIST"] * (place == "data")]
        for raw in [{"name": name} for name in names] + [{"file": "f"}] * bool(section.file_kind):
            yield place, raw.get("name", "file"), list(section.keys(section.kind_of(place, raw))[0])


def surface():
    return [
        *python_names(),
        *(" ".join(["config", place, kind, "takes", *keys]) for place, kind, keys in config_keys()),
    ]


def holds(old, new):
    """Whether all that a line allowed is allowed by another."""
    if old.startswith("config"):
        (kind, keys), (new_kind, new_keys) = (
            line.split(" takes", 1) for line in (old, new + " takes")
        )
        return kind == new_kind and set(keys.split()) <= set(new_keys.split())
    if old.partition("(")[0] != new.partition("(")[0]:
        return False
    (places, keywords), (new_places, new_keywords) = map(arguments_of, (old, new))
    if "**options" in keywords and "**options" not in new_keywords:
        keywords = (
            keywords - {"**options"}
            | arguments_of(describe("", td.optim.DecentralizedOptimizer))[1]
        )
    added = [*new_places[len(places) :], *new_keywords - keywords]
    kept = new_places[: len(places)] == places and keywords <= new_keywords
    return kept and all("=" in argument or "*" in argument for argument in added)


def arguments_of(line):
    places, _, keywords = line.partition("(")[2].removesuffix(")").partition("*, ")
    return places.removesuffix(", ").split(", "), set(filter(None, keywords.split(", ")))


def test_every_listed_line_holds():
    now = surface()
    listed = LISTED.read_text().splitlines()
    assert [old for old in listed if not any(holds(old, new) for new in now)] == []


def test_the_whole_surface_is_listed():
    listed = LISTED.read_text().splitlines()
    assert [line for line in surface() if line not in listed] == []


@pytest.mark.parametrize("new", ["f(b, *, c=1)", "f(a, *, c=2)", "f(a, b, *, c=1)", "g(a, *, c=1)"])
def test_a_break_is_seen(new):
    assert holds("f(a, *, c=1)", "f(a, b=0, *, d=0, c=1)") and not holds("f(a, *, c=1)", new)


def test_every_name_and_key_is_in_the_reference():
    docs = "".join(page.read_text() for page in (ROOT / "docs/reference").glob("*.md"))
    words = {word for _, kind, keys in config_keys() for word in (kind, *keys)}
    words |= {name for module in MODULES for name in module.__all__}
    assert sorted(words - {"", "MNIST"} - set(re.findall(r"\w+", docs))) == []
