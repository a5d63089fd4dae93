"""Every script and config runs for a few steps."""

import csv
import re
import runpy
import sys
from pathlib import Path

import pytest
from images import write_fashion_mnist, write_image_folder, write_texts
from processes import ROOT, on_ranks, summary
from tiny_models import write_model, write_sites
from torchvision.datasets import FashionMNIST

from torchdec.experiments import compare

CONFIGS = sorted((ROOT / "configs").rglob("*.yaml"))


def each(paths):
    return pytest.mark.parametrize("config", paths, ids=lambda path: path.stem)


def with_small_data(config):
    if config.stem == "image_adapter":
        write_model("resnet"), *map(write_image_folder, "0123")
        return ["model.id=base", "data.files={agent}"]
    if "name: pretrained" in config.read_text():
        write_model("gpt2"), write_sites()
        own = "data.file=0.csv" if config.stem == "text_adapter" else "data.files={agent}.csv"
        return ["model.id=base", "data.max_tokens=12", own]
    if config.stem == "svrg":
        Path("a9a").write_text("+1 1:1 3:1\n-1 2:1\n-1 1:1 2:1\n" * 20)
        return ["data.file=a9a"]
    if "FashionMNIST" in config.read_text():
        write_fashion_mnist()
        return ["data.root=data", "data.download=false"]
    if "name: text" in config.read_text():
        write_texts()
        return ["data.files=data/texts/{agent}.txt"]
    if "CIFAR10" in config.read_text():
        write_image_folder("data")
        return ["data.name=ImageFolder", "data.root=data", "data.size=32", "train.batch_size=2"]
    return []


@each(CONFIGS)
@pytest.mark.long
def test_train(cli, config):
    status, output = cli("train", config, "train.steps=2", "out=run", *with_small_data(config))
    assert status == 0 and Path("run/model.pt").exists(), output


@each([path for path in CONFIGS if "\ncompare:" in path.read_text()])
@pytest.mark.long
def test_compare(cli, config, plots_unsaved, monkeypatch):
    def one_step_size(layers, plan=compare.plan):  # the configs of all are still checked
        base, trials = plan(layers)
        return base, list({trial.method: trial for trial in trials}.values())

    monkeypatch.setattr(compare, "plan", one_step_size)
    status, output = cli(
        "compare", config, "train.steps=2", "compare.seeds=1", "out=run", *with_small_data(config)
    )
    assert status == 0, output
    with open("run/results.csv") as file:
        assert len({row["method"] for row in csv.DictReader(file)}) == config.read_text().count(
            "label:"
        )


@pytest.mark.long
def test_the_language_model_learns_each_agents_text(cli):
    config = ROOT / "configs/languages.yaml"
    words = ["train.steps=80", "model.width=16", "optimizer.lr=0.02", "data.context=8", "out=run"]
    assert cli("train", config, *with_small_data(config), *words)[0] == 0
    assert summary()["test_loss"] < 1 and summary()["worst_agent_accuracy"] > 0.7


def script(name, *words):
    FashionMNIST.mirrors = []
    sys.argv = [name, *map(str, words)]
    with open(f"{name}.log", "a") as sys.stdout:
        runpy.run_path(str(ROOT / "trainers" / name))
    sys.stdout = sys.__stdout__


def test_the_image_script_learns_and_resumes():
    write_fashion_mnist()
    for ranks in (2, 1):
        on_ranks(ranks, script, "images.py", "--agents", 3, "--steps", 60)
    first, again = re.findall(r"([\d.]+)%", Path("images.py.log").read_text())
    assert first == again and float(first) > 30


def test_the_constrained_script_converges():
    on_ranks(2, script, "constrained.py", "--steps", 1500)
    assert (
        max(map(float, re.findall(r"\d\.\de[-+]\d+", Path("constrained.py.log").read_text())))
        < 1e-8
    )


@pytest.mark.long
def test_the_solving_script_converges():
    script("solve_svm.py")
    assert re.fullmatch(r"Converged.*accuracy 9[7-9].*\n", Path("solve_svm.py.log").read_text())
