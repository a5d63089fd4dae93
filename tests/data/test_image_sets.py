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


def test_an_image_is_read_as_a_viewer_shows_it():
    from torchdec.data.image_files import open_image

    stored, exif = np.arange(6, dtype=np.uint8).reshape(2, 3) * 50, Image.Exif()
    exif[274] = 6  # the camera was on its side
    Image.fromarray(stored).save("side.png", exif=exif)
    Image.fromarray(stored.astype(np.uint16) * 257).save("deep.png")
    Image.new("RGBA", (2, 2)).save("clear.png")
    assert np.array_equal(np.asarray(open_image("side.png"))[..., 0], np.rot90(stored, -1))
    assert np.array_equal(np.asarray(open_image("deep.png"))[..., 0], stored)
    assert np.asarray(open_image("clear.png")).min() == 255


def test_hidden_folders_a_lacking_class_grey_images_and_numbers_as_names():
    from torchdec.config import load_layers
    from torchdec.training.feature import SetUp
    from torchdec.training.opening import new_job

    write_images("data/train", ["10", "20", "30", ".ipynb_checkpoints"], 4, "L")
    write_images("data/val", ["10", "30"], 1, "L")
    Path("data/train/10/photo.heic").touch()
    words = ["data={name: ImageFolder, size: 8}", "loss=least_squares", "topology.agents=2"]
    with pytest.warns(UserWarning, match=".heic, which are left out"):
        data = new_job(SetUp(load_layers(None, words).config())).task.data
    assert data.train.targets().unique().tolist() == [10, 20, 30] and data.augment is None
    assert data.test.targets().tolist() == [10, 30]
