from pathlib import Path

import pytest
from resaved import ENCODINGS

import torchdec as td
from torchdec.config import load_layers

YAML = "topology:\n  name: ring\n  agents: 4\noptimizer: {name: PG-EXTRA, lr: 1e-3}\nout: café\n"
BOMB = "a0: &a0 [x, x]\n" + "".join(f"a{k + 1}: &a{k + 1} [*a{k}, *a{k}]\n" for k in range(40))


def config(*overrides, text=None, name="run.yaml"):
    if text is not None:
        Path(name).write_bytes(text if isinstance(text, bytes) else text.encode())
    return load_layers(None if text is None else Path(name), list(overrides)).config()


@pytest.mark.filterwarnings("ignore:.*Windows-1252")
@pytest.mark.parametrize("encoding", ENCODINGS)
def test_encodings(encoding):
    read = config(text=ENCODINGS[encoding](YAML))
    assert (read.optimizer.target, read.optimizer.shared.lr, read.out.name) == (
        td.optim.PGEXTRA,
        1e-3,
        "café",
    )


def test_json_toml_and_overrides_say_the_same():
    as_json = '{"topology": {"name": "ring", "agents": 4},\n'
    as_json += '\t"optimizer": {"name": "pgextra", "lr": 1e-3}, "out": "café"}'
    as_toml = 'out = "café"\nprox = "none"\n[topology]\nname = "ring"\nagents = 4\n'
    as_toml += '[optimizer]\nname = "pg_extra"\nlr = 1e-3\n'
    overrides = [
        "topology={agents: 4, directed: no}",
        "optimizer=pg_extra",
        "optimizer.lr=1e-3",
        "optimizer.momentum=0",
        "prox=null",
        "out=café",
    ]
    assert (
        config(text=YAML)
        == config(text=as_json, name="a.json")
        == config(text=as_toml, name="a.toml")
        == config(*overrides)
    )


def test_a_change_of_kind_drops_the_keys_that_it_lacks():
    assert config("topology.name=line").topology.options == {"agents": 8}
    assert config("topology.file=g.txt").topology.options["directed"] is None
    assert config("topology.directed=true", "topology.file=g.txt").topology.options["directed"]
    assert config("model.name=linear").model.options == {"bias": True}
    assert config("data.file=t.csv").data.options["partition"] == "sorted"
    assert (
        config(
            "optimizer.name=dgd", text="optimizer: {name: extra, theta: 0.3, lr: 2}"
        ).optimizer.shared.lr
        == 2
    )


def test_what_a_section_without_a_name_inherits():
    assert (
        config(text="prox: {weight: 0.1}").prox.name == "l1" and config(text="seed: 1").prox is None
    )
    assert config("optimizer.local_optimizer=adam").optimizer.shared.momentum == 0


def test_steps_and_epochs_replace_each_other():
    assert config("train.epochs=2").train.steps is None
    assert config("train.steps=5", text="train: {epochs: 2}").train.epochs is None


def test_paths_are_relative_to_where_they_are_written():
    Path("sub").mkdir()
    read = config(
        "topology.file=g.txt", text="data: {file: ../t.csv, test_file: u.csv}", name="sub/run.yaml"
    )
    paths = [
        read.topology.options["file"],
        read.data.options["file"],
        read.data.options["test_file"],
    ]
    assert paths == [Path(name).resolve() for name in ("g.txt", "t.csv", "sub/u.csv")]


def test_compression_may_stand_with_the_optimizer():
    assert config("optimizer.compression={name: quantize, bits: 3}") == config(
        "compression=quantize", "compression.bits=3"
    )


@pytest.mark.parametrize(
    ("override", "words"),
    [
        ("optimiser.lr=1", "Did you mean 'optimizer'"),
        ("train.step=1", "Did you mean 'steps'"),
        ("optimizer.name=nidz", "Did you mean 'nids'"),
        ("optimizer.name=extra", "PGExtraPush"),
        ("optimizer.name=p_extra_push", "ignores gradients"),
        ("optimizer.epsilon=1", "Unknown key optimizer.epsilon for pg_extra_push"),
        ("optimizer.lr=fast", "optimizer.lr is 'fast'. It must be a number, auto"),
        ("optimizer.lr=__import__('os')", "It must be a number, auto"),
        ("optimizer.lr=-1", "greater than or equal to 0"),
        ("optimizer.lr=auto", "linear models"),
        ("train.steps=many", "train.steps is 'many'. It must be a valid integer"),
        ("train.steps=true", "cannot be true or false"),
        ("train.batch_size=0", "or: It must be 'full'"),
        ("train=5", "must be a section"),
        ("data.name=digit", "Did you mean 'digits'"),
        ("data.partition=sortd", "Did you mean 'sorted'"),
        ("dtype=half", "'float32', 'float64'"),
        ("device=cuda:99", "CUDA devices"),
        ("topology.agents=1e9", "limit"),
        ("topology.agents=5000", "only 1438 training rows"),
        ("model.hidden=[1000000000]", "limit"),
        ("model.name=absent.py:Net", "cannot be imported"),
        ("model.name=torch.nn:Identity", "needs 10 outputs"),
        ("model=resnet18", "needs images"),
        ("topology={name: 'networkx:random_regular_graph', n: 5, d: 3}", "could not be built"),
        ("loss=logistic", "10 classes"),
        ("prox.name=ball", "prox.radius is missing"),
        ("prox.weight=-1", "weight"),
        ("optimizer={name: add_opt, compression: quantize}", "PGExtraPush"),
        ("missing.yaml", "no file"),
    ],
)
def test_errors_come_before_training_with_status_2(cli, override, words):
    status, output = cli("train", override)
    assert status == 2 and words in output and not Path("runs").exists(), output


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.yaml", "seed: 1\nseed: 2", "line 2.*repeated"),
        ("a.json", '{"seed": 1, "seed": 2}', "seed.*repeated"),
        ("a.toml", "seed = 1\nseed = 2\n", "seed.*repeated"),
        ("a.yaml", "train:\n\tsteps: 1", "not tabs"),
        ("a.yaml", "train: {steps: 1, epochs: 1}", "one of steps and epochs"),
        ("a.yaml", "problem: lasso\nmodel: linear", "Remove model"),
        ("a.yaml", "seed: !!python/object/apply:os.getcwd []", "constructor"),
        ("a.yaml", "- 1", "not a config"),
        ("a.toml", "", "is empty"),
        ("a.yaml", BOMB, "aliases"),
        ("a.yaml", "a: &a [*a]", "nests"),
        ("a.yaml", "[" * 5000, "nests"),
        ("a.json", "[" * 5000, "nests"),
        ("a.yaml", "#" * 2**19, "limit"),
    ],
    ids=lambda value: value[:20],
)
def test_bad_files(name, text, message):
    with pytest.raises(td.InputError, match=message):
        config(text=text, name=name)
