"""Partitions, batches, images and the user's own data sets."""

import functools
import gzip
import hashlib
import http.server
import json
import threading
from pathlib import Path

import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from images import write_fashion_mnist, write_image_folder
from processes import command, free_port, on_ranks
from torchvision.datasets import FashionMNIST

import torchdec as td
from torchdec.config import load_layers
from torchdec.data.images import shift_and_flip
from torchdec.training.feature import SetUp
from torchdec.training.job import Job

LABELS = np.arange(200) % 5


@given(st.sampled_from(["iid", "sorted", "dirichlet"]), st.integers(1, 200), st.integers(0, 99))
def test_every_row_goes_to_one_agent_and_none_is_empty(scheme, agents, seed):
    shards = td.data.partition(LABELS, agents, scheme, alpha=0.01, seed=seed)
    assert len(shards) == agents and min(map(len, shards)) > 0
    assert sorted(torch.cat(shards).tolist()) == list(range(200))


def test_the_schemes_differ_in_skew():
    def purity(*scheme, **options):
        shards = td.data.partition(LABELS, 5, *scheme, **options)
        return sum(np.bincount(LABELS[shard.numpy()]).max() for shard in shards) / 200

    assert purity("dirichlet", alpha=100) < 0.35 < 0.5 < purity("dirichlet", alpha=0.05)
    assert purity() < 0.35 and purity("sorted") == 1


def batches_at(steps):
    network = td.Network(td.topology.ring(3), timeout=60)
    batches = td.data.Batches([range(7), range(100, 112), [50]], network, 4, seed=1)
    return torch.cat([batches[step] for step in steps], dim=1)


def test_batches_walk_through_each_shard_in_fresh_orders():
    rows = batches_at(range(5450, 5513))[:, 4 * (5460 - 5450) :]  # across a block's end
    for own, shard in zip(rows, [range(7), range(100, 112)], strict=False):
        passes = own[: 10 * len(shard)].view(10, -1)
        assert all(sorted(order) == list(shard) for order in passes.tolist())
        assert len(passes.unique(dim=0)) == 10


def test_batches_depend_on_neither_placement_nor_history():
    steps = [9000, 3, 70_000]
    assert torch.equal(torch.cat(on_ranks(2, batches_at, steps)), batches_at(steps))


def test_augmentation_shifts_and_flips_per_agent():
    images = torch.zeros(3, 200, 1, 16, 16, dtype=torch.uint8)
    images[..., 8, 3] = 1
    moved = shift_and_flip(images, 5, agents=range(3), seed=0, flip=True)
    places = moved.nonzero()[:, 3:]
    assert places[:, 0].unique().tolist() == [6, 7, 8, 9, 10]
    assert places[:, 1].unique().tolist() == [1, 2, 3, 4, 5, 10, 11, 12, 13, 14]
    assert torch.equal(
        shift_and_flip(images[2:], 5, agents=range(2, 3), seed=0, flip=True), moved[2:]
    )


def held_images():
    data = Job(
        SetUp(load_layers(None, ["data.name=fashion-mnist", "data.download=false"]).config())
    ).task.data
    return data.prepare(data.train.x)


def test_a_rank_keeps_its_own_images_standardized_with_the_rest():
    write_fashion_mnist()
    parts = on_ranks(2, held_images)
    assert [len(part) for part in parts] == [160, 160]
    assert [float(v) for v in torch.std_mean(torch.cat(parts))] == pytest.approx([1, 0], abs=1e-4)


def train_from_a_mirror(port, resources):
    FashionMNIST.mirrors, FashionMNIST.resources = [f"http://127.0.0.1:{port}/"], resources
    return command("train", "data.name=FashionMNIST", "train.steps=2")


def test_one_rank_downloads():
    write_fashion_mnist("mirror")
    resources, asked = [], []
    for file in list(Path("mirror").iterdir()):
        Path(f"{file}.gz").write_bytes(packed := gzip.compress(file.read_bytes()))
        resources.append((f"{file.name}.gz", hashlib.md5(packed).hexdigest()))

    class Mirror(http.server.SimpleHTTPRequestHandler):
        def do_GET(self):
            asked.append(self.path)
            super().do_GET()

    handler = functools.partial(Mirror, directory=Path("mirror").absolute())
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        results = on_ranks(2, train_from_a_mirror, server.server_port, resources)
        together = len(asked)
        Path("data").rename("downloaded")
        on_ranks(1, train_from_a_mirror, server.server_port, resources)
        server.shutdown()
    assert [status for status, _ in results] == [0, 0] and len(asked) == 2 * together > 0


def test_offline_the_error_says_which_files_go_where():
    ((status, output),) = on_ranks(1, train_from_a_mirror, free_port(), FashionMNIST.resources)
    assert status == 2 and "t10k-labels-idx1-ubyte" in output and "data/FashionMNIST/raw" in output


def test_an_image_folder_with_a_torchvision_model(cli):
    write_image_folder()
    words = ["data.name=ImageFolder", "data.root=pictures", "data.size=32", "model=squeezenet1_1"]
    status, output = cli(
        "train", *words, "topology.agents=2", "train.steps=2", "train.batch_size=4", "out=run"
    )
    assert status == 0, output
    assert json.loads(Path("run/data.json").read_text())["classes"] == ["blue", "red"]


def test_a_dataset_of_the_users_own_keeps_its_random_transform(cli):
    Path("own.py").write_text(
        "import torch\n"
        "class Blobs(torch.utils.data.Dataset):\n"
        "    def __init__(self, train, noise=9.0):\n"
        "        self.count, self.noise = 40 if train else 10, noise\n"
        "    def __len__(self):\n"
        "        return self.count\n"
        "    def __getitem__(self, k):\n"
        "        return k % 2 + self.noise * torch.randn(3), k % 2\n"
    )
    words = [
        "train",
        "data.name=own.py:Blobs",
        "data.noise=0.1",
        "topology.agents=2",
        "train.steps=30",
        "train.batch_size=4",
    ]
    assert cli(*words, "out=alone")[0] == on_ranks(2, command, *words, "out=run")[0][0] == 0
    torch.testing.assert_close(torch.load("run/model.pt"), torch.load("alone/model.pt"))
    assert json.loads(Path("run/summary.json").read_text())["test_accuracy"] == 1
