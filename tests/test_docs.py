"""The examples of the README and the docs run, and their links lead somewhere."""

import bz2
import json
import re
import runpy
import shlex
import shutil
from pathlib import Path

import pytest
from images import write_fashion_mnist
from processes import ROOT
from tiny_models import texts, write_model

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
HUB_MODEL = "sentence-transformers/all-MiniLM-L6-v2"
each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)


def run_line(line, cli):
    """Runs a torchdec command for two steps in one process. Other commands' files must exist."""
    words = shlex.split(line, comments=True)
    ours = [word.startswith(("configs/", "benchmarks/", "trainers/")) for word in words]
    words = [str(ROOT / word) if own else word for word, own in zip(words, ours, strict=True)]
    assert all(Path(word).exists() for word, own in zip(words, ours, strict=True) if own)
    if "torchdec" not in words:
        return
    words = words[words.index("torchdec") + 1 :]
    if words[0] == "site" and not shutil.which("wg"):
        return
    words += ["train.steps=2"] * (words[0] not in ("predict", "configs", "site", "report"))
    words += ["model.id=base", "data.max_tokens=12"] * ("text_adapter" in words)
    words += ["compare.seeds=1"] * (words[0] == "compare")
    status, output = cli(*words, *["data.root=data", "data.download=false"] * ("fashion" in line))
    assert status == 0, output


def write_named_files():
    """Small ones in place of those that the pages take from elsewhere."""
    write_fashion_mnist()
    Path("news20.bz2").write_bytes(bz2.compress(b"1 1:2 9:1\n2 3:1\n" * 20))
    for name in ("train.csv", "test.csv"):
        texts(60).to_csv(name, index=False)


@pytest.mark.parametrize(
    "page", [p for p in PAGES if re.search("```(python|sh)\n", p.read_text())], ids=lambda p: p.name
)
@pytest.mark.long
def test_examples_run(page, cli, plots_unsaved, monkeypatch):
    """A block marked `bash` needs root, a cluster or a port, and other tests stand in."""
    write_named_files(), monkeypatch.setenv("XDG_CONFIG_HOME", "keys")
    names, text = {}, page.read_text()
    if HUB_MODEL in text:
        write_model("bert")
        text = text.replace(HUB_MODEL, "base")
    for language, block in re.findall(r"^```(\w+)\n(.*?)^```", text, re.S | re.M):
        if language == "python":
            exec(block, names)
        elif language == "sh":
            for line in block.replace("\\\n", " ").splitlines():
                run_line(line, cli)
        elif file := re.match(r"# (\S+\.\w+)\n", block):
            Path(file[1]).write_text(block[file.end() :])


def prose_of(page):
    return re.sub(r"```.*?```|`[^`\n]*`", "code", page.read_text(), flags=re.S)


@each_page
def test_links(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", prose_of(page)):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_generated_pages_are_current():
    for name, text in runpy.run_path(str(ROOT / "docs/write_reference.py"))["pages"]().items():
        stored = (ROOT / "docs/reference" / name).read_text()
        if name == "commands.md":  # each version of argparse lays its help out in its own way
            stored, text = (set(re.findall(r"[\w-]+", page)) for page in (stored, text))
        assert stored == text, f"{name} is out of date. Run make docs."


@pytest.mark.long
def test_the_tutorial_runs_and_its_method_is_exact():
    names = {}
    for cell in json.loads((ROOT / "docs/tutorial.ipynb").read_text())["cells"]:
        if cell["cell_type"] == "code":
            exec("".join(cell["source"]), names)
    new, *_, inexact = (row["distance"] for row in names["comparison"].results)
    assert new < 1e-4 < inexact and Path("karate.pdf").stat().st_size
