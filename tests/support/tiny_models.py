"""Models in the layout of the hub that are small enough for a test, and texts for them."""

from pathlib import Path

import numpy as np
import pandas as pd
import torch

TOPICS = {"card": "card pin lost", "fee": "fee cost rate", "loan": "loan debt owe"}
WORDS = ["<pad>", "<unk>", "<end>", "my", "the", "is", *" ".join(TOPICS.values()).split()]


def write_model(kind, folder="base", seed=0):
    import tokenizers
    import transformers as hf

    small = {"hidden_size": 16, "num_hidden_layers": 1, "num_attention_heads": 2}
    small["initializer_range"] = 0.3
    torch.manual_seed(seed)
    if kind == "resnet":
        config = hf.ResNetConfig(embedding_size=4, hidden_sizes=[8], depths=[1], num_labels=5)
        model = hf.ResNetForImageClassification(config)
        model(torch.randn(4, 3, 16, 16) + 1)  # so that BatchNorm has statistics of its own
        processor = hf.ViTImageProcessor(size={"height": 16, "width": 16})
    else:
        words = tokenizers.models.WordLevel({word: k for k, word in enumerate(WORDS)}, "<unk>")
        splitter = tokenizers.Tokenizer(words)
        splitter.pre_tokenizer = tokenizers.pre_tokenizers.Whitespace()
        special = {"pad_token": "<pad>"} if kind == "bert" else {"bos_token": "<end>"}
        processor = hf.PreTrainedTokenizerFast(
            tokenizer_object=splitter, eos_token="<end>", **special
        )
        small |= {"vocab_size": len(WORDS), "max_position_embeddings": 24}
        model = (
            hf.BertModel(hf.BertConfig(intermediate_size=16, **small))
            if kind == "bert"
            else hf.GPT2LMHeadModel(hf.GPT2Config(bos_token_id=2, eos_token_id=2, **small))
        )
    model.save_pretrained(folder)
    processor.save_pretrained(folder)


def texts(rows, seed=0):
    rng = np.random.default_rng(seed)
    labels = np.array(list(TOPICS))[np.arange(rows) % 3]
    words = [rng.choice([*TOPICS[own].split(), "my"], rng.integers(3, 9)) for own in labels]
    return pd.DataFrame({"text": list(map(" ".join, words)), "category": labels})


def write_sites(folder=".", sites=4, rows=30):
    Path(folder).mkdir(exist_ok=True)
    for site in range(sites):
        texts(rows, site).to_csv(Path(folder, f"{site}.csv"), index=False)
