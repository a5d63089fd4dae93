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
        special = {"pad_token": "<pad>"} if kind != "gpt2" else {"bos_token": "<end>"}
        processor = hf.PreTrainedTokenizerFast(
            tokenizer_object=splitter, eos_token="<end>", **special
        )
        small |= {"vocab_size": len(WORDS), "max_position_embeddings": 24}
        ends = {"pad_token_id": 0, "bos_token_id": 2, "eos_token_id": 2}
        if kind == "t5":  # it reads a text's class at its end token
            splitter = processor.backend_tokenizer
            splitter.post_processor = tokenizers.processors.TemplateProcessing(
                single="$A <end>", special_tokens=[("<end>", 2)]
            )
        sizes = {"vocab_size": len(WORDS), "d_model": 16}
        model = {
            "bert": lambda: hf.BertModel(hf.BertConfig(intermediate_size=16, **small)),
            "gpt2": lambda: hf.GPT2LMHeadModel(
                hf.GPT2Config(bos_token_id=2, eos_token_id=2, **small)
            ),
            "modernbert": lambda: hf.ModernBertModel(
                hf.ModernBertConfig(
                    intermediate_size=16, cls_token_id=2, sep_token_id=2, **small, **ends
                )
            ),
            "t5": lambda: hf.T5Model(
                hf.T5Config(
                    d_kv=8, d_ff=16, num_layers=1, decoder_start_token_id=0, **sizes, **ends
                )
            ),
            "xlnet": lambda: hf.XLNetModel(
                hf.XLNetConfig(n_layer=1, n_head=2, d_inner=16, **sizes, **ends)
            ),
            "fnet": lambda: hf.FNetModel(
                hf.FNetConfig(hidden_size=16, num_hidden_layers=1, vocab_size=len(WORDS), **ends)
            ),
        }[kind]()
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
