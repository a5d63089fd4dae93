"""A user's method has the powers of the built-in ones."""

import ast
import inspect
import pydoc
import re
from pathlib import Path

import numpy as np
import own_push
import pytest
from processes import ROOT, on_ranks, summary
from quadratics import DIRECTED, UNDIRECTED, Quadratic, Run

import torchdec as td
from torchdec.optim.tuning.suitability import METHODS

pytestmark = pytest.mark.filterwarnings("ignore:This digraph is lopsided")


def iterates(method):
    return Run(Quadratic(), method, DIRECTED, 0.1, l1=True, momentum=0.5).steps(40)


@pytest.mark.parametrize("ranks", [1, 3])
def test_a_users_push_method_gives_the_built_in_iterates(ranks):
    own = np.concatenate(on_ranks(ranks, iterates, own_push.OwnPush))
    np.testing.assert_allclose(own, iterates(td.optim.PGExtraPush), rtol=0, atol=1e-12)


@pytest.mark.parametrize("weights", ["auto", "out_degree"])
def test_it_runs_from_a_config_with_an_automatic_step(cli, weights):
    words = ["problem=lasso", f"topology={{name: random, weights: {weights}}}", "out=run"]
    words += [f"optimizer={{name: {own_push.__file__}:OwnPush, lr: auto}}", "train.tolerance=1e-8"]
    assert cli("train", *words, "train.steps=20000")[0] == 0 and summary()["error"] <= 1e-8


def test_attributes_of_a_plain_subclass_are_left_alone():
    class Gossip(td.optim.DecentralizedOptimizer):
        def update(self, rows, gradient):
            x = rows.descend(rows.read(), gradient)
            x[:, :1] += self.pull(x[:, :1])
            x[:, 1:] += self.pull(x[:, 1:])
            rows.commit()

    run = Run(Quadratic(), Gossip, UNDIRECTED, 0.1)
    run.optimizer.scratch = "mine"
    theirs = Run(Quadratic(), td.optim.DGD, UNDIRECTED, 0.1, adapt_first=True)
    np.testing.assert_allclose(run.steps(9), theirs.steps(9), atol=1e-12)
    assert run.optimizer.scratch == "mine"


def test_built_in_methods_use_only_what_is_documented():
    page = (ROOT / "docs/reference/method-interface.md").read_text()
    base = (ROOT / "torchdec/optim/base.py").read_text()
    for path in Path(td.optim.__file__).with_name("methods").glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            owner = getattr(getattr(node, "value", None), "id", None)
            if isinstance(node, ast.Attribute) and owner in (
                "rows",
                "wire",
                "link",
                "graph",
                "relay",
            ):
                assert re.search(rf"[.`]{node.attr}\b", page), (path.name, owner, node.attr)
            if isinstance(node, ast.Attribute) and owner == "self" and node.attr[0] == "_":
                assert not re.search(rf"self\.{node.attr}\b", base), (path.name, node.attr)


@pytest.mark.parametrize("method", METHODS.values())
def test_signatures_show_every_argument(method):
    arguments = inspect.signature(method).parameters
    assert {"momentum", "prox", "sync_init"} <= set(arguments)
    assert all(a.kind is not a.VAR_KEYWORD for a in arguments.values())
    assert "sync_init" in pydoc.render_doc(method, renderer=pydoc.plaintext).split("\n")[3]


@pytest.mark.parametrize(("wrong", "right"), [("momentun", "momentum"), ("tetha", "theta")])
def test_a_misspelt_argument_gets_a_suggestion(wrong, right):
    with pytest.raises(TypeError, match=f"PGExtraPush.*{wrong}.*Did you mean '{right}'") as caught:
        Run(Quadratic(), td.optim.PGExtraPush, DIRECTED, 0.1, **{wrong: 0.1})
    assert isinstance(caught.value, td.InputError)
