from pathlib import Path

import numpy as np
import pytest
from PIL import Image
from torchvision import datasets

import torchdec as td
from torchdec.data.image_sets import open_sets
from torchdec.data.options import Images


def write_images(root, classes, count, mode="RGB", side=8, suffix="jpg"):
    for label in classes:
        (folder := Path(root, label)).mkdir(parents=True, exist_ok=True)
        for k in range(count):
            pixels = np.random.default_rng(k).integers(256, size=(side, 8, 3), dtype=np.uint8)
            Image.fromarray(pixels).convert(mode).save(folder / f"image_{k + 1:04d}.{suffix}")


@pytest.mark.parametrize(
    "splits", [("Training", "Testing"), ("train", "valid"), ("seg_train", "seg_test")]
)
def test_splits_are_found_in_any_usual_spelling(splits):
    for split, count in zip(splits, (3, 1), strict=True):
        write_images(f"data/{split}", ["cat", "dog"], count)
    sets = open_sets("ImageFolder", Images())
    assert [(found.classes, len(found)) for found in sets] == [(["cat", "dog"], n) for n in (6, 2)]


def test_a_stored_run_keeps_the_splits_that_it_began_with():
    for split in ("train", "valid"):
        write_images(f"data/{split}", ["cat", "dog"], 2)
    assert len(open_sets("ImageFolder", Images(), exact_splits=True)) == 1


def test_a_class_may_be_called_train():
    write_images("data", ["bus", "train"], 2)
    assert [found.classes for found in open_sets("ImageFolder", Images())] == [["bus", "train"]]


@pytest.mark.parametrize(
    ("name", "message"),
    [("SEMEION", "not downloaded"), ("SBU", "no class"), ("EMNIST", "data.split to one of")],
)
def test_a_set_that_cannot_load_says_why_and_fetches_nothing(name, message, monkeypatch):
    monkeypatch.setattr(getattr(datasets, name), "download", lambda self: pytest.fail("fetched"))
    with pytest.raises(td.InputError, match=message):
        open_sets(name, Images(download=False))


@pytest.mark.parametrize("name", ["Caltech101", "Imagenette", "FakeData"])
@pytest.mark.long
def test_sets_with_forms_of_their_own_train(name, monkeypatch):
    monkeypatch.setattr(datasets.FakeData, "__len__", lambda self: 40)  # each is drawn at 224²
    caltech = "data/caltech101/101_ObjectCategories"
    write_images(caltech, ["BACKGROUND_Google", "ant"], 5)
    write_images(caltech, ["bass"], 5, mode="L", side=12)
    for split in ("train", "val"):
        write_images(f"data/imagenette2/{split}", ["n01440764", "n02102040"], 4, suffix="JPEG")
    config = {"data": {"name": name, "download": False}, "model": "linear", "train": {"steps": 1}}
    if name == "Caltech101":
        with pytest.raises(td.InputError, match="differ in size.*data.size"):
            td.train(config, "topology.agents=3")
    assert td.train(config, "topology.agents=3", "data.size=8").summary["test_loss"] > 0
