"""Pretrained models, against PEFT and transformers with no torchdec."""

import json
import math
import os
import shutil
from pathlib import Path

import numpy as np
import peft
import pytest
import torch
import transformers as hf
from images import write_image_folder
from PIL import Image
from processes import command, on_ranks, summary
from recording import start_recording
from tiny_models import texts, write_model, write_sites

import torchdec as td

TEXT = ["data={files: '{agent}.csv', text: text, target: category}", "topology.agents=2"]
TEXT += ["model={name: pretrained, id: base, lora: 2}", "optimizer.lr=0.03", "out=run"]


def by_peft(folder, new):
    classes = json.loads(Path(folder, "classes.json").read_text())
    model = peft.AutoPeftModelForSequenceClassification.from_pretrained(
        folder, num_labels=len(classes)
    )
    tokenizer = hf.AutoTokenizer.from_pretrained(folder)
    logits = torch.cat([model(**tokenizer(text, return_tensors="pt")).logits for text in new])
    return classes, logits.softmax(1).detach().numpy()


@pytest.mark.parametrize("kind", ["bert", "gpt2"])
@pytest.mark.long
def test_an_adapter_learns_and_peft_predicts_the_same(kind):
    write_model(kind), write_sites(sites=2)
    run = td.train(None, *TEXT, "train.steps=100")
    assert run.summary["worst_agent_accuracy"] > 0.9
    (new := texts(9, 9)).to_json("new.jsonl", orient="records", lines=True)
    classes, expected = by_peft("run/adapter", new.text)
    for rows in ("new.jsonl", new, list(new.text)):
        found = td.predict("run", rows)
        assert found.classes == classes
        np.testing.assert_allclose(found.probabilities, expected, atol=1e-5)
    saved = torch.load(next(Path("run/checkpoints").rglob("*.pt")))["parts"]["model"]["rows"]
    assert saved and all("lora_" in name or "modules_to_save" in name for name in saved)


def test_without_lora_everything_trains_and_transformers_loads_it():
    write_model("bert"), write_sites(sites=2)
    run = td.train(None, *TEXT, "model.lora=null", "train.steps=3")
    found = hf.pipeline("text-classification", "run/pretrained")("my card")[0]
    ours = td.predict(run, ["my card"])
    assert found == {"label": ours.values[0], "score": pytest.approx(ours.probabilities.max())}


@pytest.mark.long
def test_perplexity_weighs_each_token_the_same():
    write_model("gpt2"), write_sites(sites=2)
    words = [*TEXT, "data.target=null", "data.test_files={agent}.csv", "train.steps=30"]
    found = td.train(None, *words).summary
    model = peft.AutoPeftModelForCausalLM.from_pretrained("run/adapter")
    tokenizer, losses = hf.AutoTokenizer.from_pretrained("run/adapter"), []
    for text in [*texts(30, 0).text, *texts(30, 1).text]:
        ids = tokenizer(f"<end> {text} <end>", return_tensors="pt").input_ids
        losses += [model(ids, labels=ids).loss.item()] * (ids.shape[1] - 1)
    assert found["test_perplexity"] == pytest.approx(math.exp(np.mean(losses)), rel=1e-4)
    assert (
        found["test_perplexity"]
        < td.train(None, *words, "optimizer.lr=0", "out=base0").summary["test_perplexity"]
    )
    own = td.predict("run", "1.csv").score["perplexity"]
    assert own == pytest.approx(found["sites"][1]["test_perplexity"], rel=1e-4)


@pytest.mark.parametrize("data", ["{files: 'site{agent}'}", "{name: ImageFolder, root: site0}"])
@pytest.mark.long
def test_images_get_the_models_own_preprocessing_and_its_frozen_statistics(data):
    write_model("resnet"), write_image_folder("site0"), write_image_folder("site1")
    run = td.train(None, *TEXT[1:], f"data={data}", "train={steps: 25, batch_size: 4}")
    assert run.summary["test_accuracy"] == 1
    base = hf.AutoModelForImageClassification.from_pretrained(
        "base", num_labels=2, ignore_mismatched_sizes=True
    )
    pixels = hf.AutoImageProcessor.from_pretrained("run/adapter")(
        Image.open("site1/red/1.png"), return_tensors="pt"
    )
    expected = peft.PeftModel.from_pretrained(base, "run/adapter")(**pixels).logits.softmax(1)
    found = td.predict("run", "site1/red/1.png")
    np.testing.assert_allclose(found.probabilities, expected.detach(), atol=1e-5)


def test_image_folders_of_sites_also_feed_a_plain_model():
    write_image_folder("site0"), write_image_folder("site1")
    shutil.rmtree("site1/red")
    words = ["data={name: ImageFolder, files: 'site{agent}', size: 8}", "topology.agents=2"]
    run = td.train(None, *words, "train.steps=20")
    assert [site["test_accuracy"] for site in run.summary["sites"]] == [1, 1]
    assert td.predict(run, "site0").score == {"accuracy": 1, "rows": 24}
    Path("site1/blue/broken.png").write_text("no image")
    with pytest.raises(td.InputError, match="broken.png cannot be read"):
        td.train(None, *words)


def test_all_agents_and_their_mean_hold_one_base():
    write_model("bert"), write_sites(sites=2)
    first = td.train(None, *TEXT, "train.steps=1").model
    copies = td.Agents(first, td.Network(td.topology.ring(3)))
    weights = [own.model.bert.embeddings.word_embeddings.weight for own in (first, copies[2])]
    assert weights[0] is weights[1] and weights[0].ndim == 2


def site(*words):
    sent = start_recording()
    return *command("train", *TEXT, "train.steps=6", "out=run{rank}", *words), b"".join(sent)


def test_sites_send_neither_base_nor_text_and_check_that_their_bases_agree():
    write_sites(sites=2), write_model("bert", "base0"), shutil.copytree("base0", "base1")
    for status, output, sent in on_ranks(2, site, "model.id=base{rank}", "elastic=true"):
        assert status == 0, output
        base = hf.AutoModel.from_pretrained("base0").embeddings.word_embeddings.weight
        assert base[5].detach().numpy().tobytes() not in sent and b"base0" not in sent
        assert b"card" in sent and b"pin" not in sent.replace(b"ping", b"")
    write_model("bert", "base1", seed=1)
    for status, output, _ in on_ranks(2, site, "model.id=base{rank}", "out=other"):
        assert status == 2 and "checksum of the model's base" in output
    with pytest.raises(td.InputError, match="is not the model that run1 was trained on"):
        td.predict("run1", ["my fee"])
    assert td.predict("run1", ["my fee"], "model.id=base0").values
    with pytest.raises(td.InputError, match="an adapter for another base"):
        td.train(None, *TEXT, "model.id=base1", "model.start_from=run0")


def test_a_texts_prediction_does_not_depend_on_its_batch():
    write_model("gpt2"), write_sites(sites=2)
    config = json.loads(Path("base/config.json").read_text())
    Path("base/config.json").write_text(json.dumps(config | {"pad_token_id": 0}))
    run = td.train(None, *TEXT, "train.steps=1")
    alone, padded = (td.predict(run, ["fee", *more]) for more in ([], ["my card is lost"]))
    np.testing.assert_allclose(alone.probabilities[0], padded.probabilities[0], atol=1e-6)


def test_a_tied_personal_layer_is_not_in_the_shared_model():
    write_model("gpt2"), write_sites(sites=2)
    words = ["data.target=null", "model.lora=null", "model.personal=lm_head", "train.steps=1"]
    td.train(None, *TEXT, *words)
    own, shared = torch.load("run/personal/site-1/model.pt"), torch.load("run/model.pt")
    assert own.keys() - shared.keys() == {"model.lm_head.weight", "model.transformer.wte.weight"}


def test_a_run_resumes_to_the_same_adapter():
    write_model("bert"), write_sites(sites=2)
    words = [*TEXT, "train.schedule=constant"]
    td.train(None, *words, "train.steps=3")
    resumed = td.train(None, *words, "train.steps=6")
    whole = td.train(None, *words, "train.steps=6", overwrite=True)
    assert resumed.summary["resumed_from"] == 3
    torch.testing.assert_close(resumed.model.state_dict(), whole.model.state_dict())


@pytest.mark.parametrize(
    ("word", "message"),
    [
        ("data.text=null", "Name a table's column of text"),
        ("data.target=null", "sees that token already"),
        ("data.max_tokens=99", "takes 1 to 24"),
        ("model.lora_modules=[nothing]", "LoRA does not fit"),
        ("model=mlp", "needs model.name=pretrained"),
        ("model.id=.", "with its config.json"),
    ],
)
def test_what_does_not_fit_is_refused(cli, word, message):
    write_model("bert"), write_sites(sites=2)
    status, output = cli("train", *TEXT, word)
    assert status == 2 and message in output


def test_offline_the_error_says_what_to_put_where(cli, monkeypatch):
    monkeypatch.setattr("huggingface_hub.constants.HF_HUB_OFFLINE", True)
    status, output = cli("train", *TEXT, "model.id=some/model")
    assert status == 2 and "hf download some/model --local-dir base" in output


def test_a_models_own_code_runs_only_if_it_is_trusted(cli):
    write_model("bert"), write_sites(sites=2)
    config = json.loads(Path("base/config.json").read_text())
    config |= {"model_type": "own", "auto_map": {"AutoConfig": "own.Config"}}
    Path("base/config.json").write_text(json.dumps(config))
    Path("base/own.py").write_text(f"open({os.path.abspath('ran')!r}, 'w').close()")
    status, output = cli("train", *TEXT)
    assert status == 2 and "model.trust_remote_code=true" in output and not Path("ran").exists()


@pytest.mark.long
def test_a_model_from_the_hub(cli):
    import huggingface_hub as hub

    name = "sentence-transformers/all-MiniLM-L6-v2"
    try:
        hub.get_hf_file_metadata(hub.hf_hub_url(name, "config.json"), timeout=5)
    except Exception as error:
        pytest.skip(f"the hub cannot be reached: {error!r:.80}")
    write_sites(sites=2)
    words = [f"model.id={name}", "optimizer.lr=0.005", "train.warmup_steps=0", "train.batch_size=6"]
    status, output = cli("train", *TEXT, *words, "train={steps: 10, eval_every: 10}")
    assert status == 0 and summary()["test_accuracy"] > 0.9, output
    new = ["I lost my card", "what is the fee?"]
    expected = by_peft("run/adapter", new)[1]
    np.testing.assert_allclose(td.predict("run", new).probabilities, expected, atol=1e-5)


@pytest.mark.parametrize("kind", ["modernbert", "t5", "xlnet", "fnet"])
@pytest.mark.long
def test_other_families_learn_under_privacy(kind):
    write_sites(sites=2, rows=150), write_model(kind)
    words = ["privacy={epsilon: 50, simulation_key: 0}", "train={steps: 30, batch_size: 10}"]
    words.append("train={eval_every: 30, log_every: 30}")
    run = td.train(None, *TEXT, *words, "model.lora=null", "optimizer.lr=0.02")
    assert run.summary["train_loss"] < 1 and run.summary["test_accuracy"] > 0.4  # of 3 classes
    alone, padded = (td.predict("run", ["my fee", *more]) for more in ([], ["my loan is my debt"]))
    assert padded.probabilities[0] == pytest.approx(alone.probabilities[0], abs=1e-5)


@pytest.mark.parametrize("part", ["config", "buffer", "tokenizer"])
@pytest.mark.long
def test_the_checksum_covers_all_that_decides_the_outputs(part):
    if part == "buffer":
        write_image_folder("images"), write_model("resnet")
        td.train(None, *TEXT[1:], "data={file: images}", "train.steps=1")
        model = hf.AutoModelForImageClassification.from_pretrained("base")
        next(model.buffers()).add_(1)
        model.save_pretrained("base")
    else:
        write_sites(sites=2), write_model("bert")
        td.train(None, *TEXT, "train.steps=1")
        old, new = ('"gelu"', '"relu"') if part == "config" else ("Whitespace", "WhitespaceSplit")
        file = Path(f"base/{part}.json")
        file.write_text(file.read_text().replace(old, new))
    with pytest.raises(td.InputError, match="its checksum differs"):
        td.predict("run", "images" if part == "buffer" else ["my fee"])


@pytest.mark.long
def test_a_quantity_far_from_zero_is_learned_and_scaled_back():
    write_model("bert")
    table = texts(90)
    table.assign(category=2500 + 700 * (table.index % 3)).to_csv("rows.csv", index=False)
    words = ["model={name: pretrained, id: base}", "loss=least_squares", "topology.agents=2"]
    words += ["data={file: rows.csv, text: text, target: category, partition: iid}"]
    run = td.train(None, *words, "train.steps=60", "optimizer.lr=0.01")
    assert td.predict(run, "rows.csv").score["rmse"] < 300  # their deviation is 570


@pytest.mark.parametrize("kind", ["t5", "gpt2"])
@pytest.mark.long
def test_an_end_token_within_a_text_trains_and_the_adapter_loads_pads_and_merges(kind):
    from peft import AutoPeftModelForSequenceClassification
    from transformers import AutoTokenizer

    write_model(kind)
    table = texts(30)
    table.loc[::2, "text"] += " <end> my"
    table.to_csv("rows.csv", index=False)
    words = ["model={name: pretrained, id: base, lora: 2}", "topology.agents=2", "train.steps=3"]
    run = td.train(None, *words, "data={file: rows.csv, text: text, target: category}", "out=run")
    tokenizer, given = AutoTokenizer.from_pretrained("run/adapter"), ["my", "my the is"]
    model = AutoPeftModelForSequenceClassification.from_pretrained(
        "run/adapter", num_labels=3, pad_token_id=tokenizer.pad_token_id
    )
    inputs = tokenizer(given, padding=True, return_tensors="pt", return_token_type_ids=False)
    chances = model.merge_and_unload().eval()(**inputs).logits.softmax(1).detach()
    np.testing.assert_allclose(chances, td.predict(run, given).probabilities, atol=1e-5)
