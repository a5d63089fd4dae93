"""A pretrained model: how it wants its inputs, the module that trains, and its export."""

import copy
import functools
import hashlib
import json
import shutil
import warnings
from pathlib import Path
from typing import Any, Literal

import torch
from torch import Tensor, nn

from ..data.model_source import ModelSource
from ..errors import InputError
from ..targets import NextTokens, Target
from .frozen import hide_frozen
from .hub import load, peft, quietly, stated_config, transformers
from .wrappers import ImageClassifier, LanguageModel, TextClassifier, Wrapper

Purpose = Literal["text", "images", "language"]

_PURPOSES = {  # the class of transformers, PEFT's task, and our module
    "text": ("AutoModelForSequenceClassification", "SEQ_CLS", TextClassifier),
    "images": ("AutoModelForImageClassification", None, ImageClassifier),
    "language": ("AutoModelForCausalLM", "CAUSAL_LM", LanguageModel),
}
_ADAPTER_LR, _FINE_TUNING_LR = 2e-3, 5e-5
_USUAL_TOKENS = 128
_TEXTS_AT_ONCE = 4096
_IMAGE_KEYS = (
    ("size", "crop_size", "crop_pct", "image_mean", "image_std"),
    ("resample", "rescale_factor", "do_resize", "do_center_crop", "do_rescale", "do_normalize"),
)
_SAMPLE_TEXT = " The Café's  3.14, 東京!\n"  # shows how a tokenizer treats case, accents and spaces
_NOT_OF_THE_BASE = {  # keys of config.json that a run sets anew, or that only describe the file
    *("id2label", "label2id", "architectures", "dtype", "torch_dtype", "use_cache"),
    *("transformers_version", "_name_or_path", "_commit_hash"),
}


class Base(ModelSource):
    """`options` are the keys of `Pretrained`.

    The checksum "base" is of the weights, and of the vocabulary or the size and scaling of images.
    "base_settings" is of all else that decides the outputs: config.json, the stored buffers, and
    the rest of the preprocessing. A stored run may lack that one.
    """

    def __init__(self, options: Any, purpose: Purpose) -> None:
        if options.lora_modules and not options.lora:
            raise InputError("model.lora_modules needs a rank. Set model.lora, to 8 for example.")
        self.options, self.purpose, self.preprocessing = options, purpose, self
        self.adaptive_lr = _ADAPTER_LR if options.lora else _FINE_TUNING_LR
        self._config = load("AutoConfig", options)
        kind = "AutoImageProcessor" if purpose == "images" else "AutoTokenizer"
        self._processor = load(kind, options)
        if purpose != "images" and len(self._processor) <= len(self._processor.all_special_ids):
            raise InputError(f"model.id is {options.id}, which has no tokenizer. Add its files.")

    def most_tokens(self, wanted: int | None) -> int:
        places = getattr(self._config, "max_position_embeddings", None)
        if places and "roberta" in self._config.model_type:  # it counts on from its padding
            places -= self._padding + 1
        limit = min(self._processor.model_max_length, places if places and places > 0 else 2**31)
        least = self._processor.num_special_tokens_to_add() + 1
        if wanted and not least <= wanted <= limit:
            raise InputError(
                f"data.max_tokens is {wanted}, but this model takes {least} to {limit}. Change it."
            )
        return wanted or min(_USUAL_TOKENS, limit)

    def tokens(self, texts: list[str], most: int) -> Tensor:
        result = torch.full((len(texts), most), -1, dtype=torch.int32)
        for start in range(0, len(texts), _TEXTS_AT_ONCE):
            # JSON can spell half of a character, which a tokenizer refuses.
            own = [
                t.encode(errors="replace").decode() for t in texts[start : start + _TEXTS_AT_ONCE]
            ]
            found = self._processor(own, truncation=True, max_length=most)["input_ids"]
            for row, ids in enumerate(found, start):
                if self._config.is_encoder_decoder:  # it finds a text's end by the one end token
                    ids = [k for k in ids[:-1] if k != self._processor.eos_token_id] + ids[-1:]
                ids = (self._with_both_ends(ids) if self.purpose == "language" else ids)[:most]
                result[row, : len(ids) or 1] = torch.tensor(ids or [self._padding])
        return result

    def _with_both_ends(self, ids: list[int]) -> list[int]:
        """So that a text's first token and its end are predicted too."""
        first, last = self._processor.bos_token_id, self._processor.eos_token_id
        ids = ids if first is None or ids[:1] == [first] else [first, *ids]
        return ids if last is None or ids[1:][-1:] == [last] else [*ids, last]

    @functools.cached_property
    def _padding(self) -> int:
        """A classifier such as Llama finds the end of a text by its config's own padding."""
        known = [getattr(self._config.get_text_config(), "pad_token_id", None)]
        known += [getattr(self._processor, f"{kind}_token_id", None) for kind in ("pad", "eos")]
        return next((token for token in known if isinstance(token, int) and token >= 0), 0)

    def pixels(self, image: Any) -> Tensor:
        return self._processor(image.convert("RGB"), return_tensors="pt")["pixel_values"][0]

    def target_for(self, target: Target, loss_name: object) -> Target:
        if self.purpose == "language" and loss_name != "cross_entropy":
            raise InputError("With no data.target, the loss is cross_entropy. Set one of them.")
        return NextTokens() if self.purpose == "language" else target

    def build(
        self, record: dict[str, Any], shape: tuple[int, ...], outputs: int, like: Tensor
    ) -> nn.Module:
        """Only what trains is among its parameters."""
        if outputs < len(labels := record["classes"] or [record.get("target", "target")]):
            raise InputError(
                "A pretrained model has an output for each class. Set loss=cross_entropy."
            )
        kind, task, wrapper = _PURPOSES[self.purpose]
        more: dict[str, Any] = {"dtype": like.dtype, "output_loading_info": True}
        if self.purpose != "language":
            more |= {"id2label": dict(enumerate(labels)), "ignore_mismatched_sizes": True}
            more["label2id"] = {label: number for number, label in enumerate(labels)}
        model, report = load(kind, self.options, **more)
        new = {*report["missing_keys"], *(key for key, *_ in report["mismatched_keys"])}
        self._require_fit(model, new)
        self.checksums = self._checksums_of(model, new)
        if self.purpose == "text":
            model.config.get_text_config().pad_token_id = self._padding
        if self.options.lora:
            model = self._with_lora(model, task, new).to(like.device, like.dtype)
            hide_frozen(model)
        return wrapper(model.to(like.device), self._padding).train()

    def _require_fit(self, model: Any, new: set[str]) -> None:
        sizes = {name: parameter.numel() for name, parameter in model.named_parameters()}
        inner = {k: n for k, n in sizes.items() if k.startswith(f"{model.base_model_prefix}.")}
        if 2 * sum(n for k, n in inner.items() if k in new) > sum(inner.values()):
            raise InputError(
                f"model.id is {self.options.id}, whose weights do not fit its config.json, so most "
                "of it would start at random. Download it again."
            )
        if self.purpose == "language" and not _is_causal(model):
            raise InputError(
                f"With no data.target the job is to predict the next token, but {self.options.id} "
                "sees that token already. Set data.target, or use a model such as GPT-2."
            )

    def require_same_start(self, record: dict[str, Any], run: Path, predicts: bool) -> None:
        if all(record.get(key, own) == own for key, own in self.checksums.items()):
            return
        if predicts:
            raise InputError(
                f"{self.options.id} is not the model that {run} was trained on: its checksum "
                "differs. Give that one, with model.id=FOLDER or model.revision=COMMIT."
            )
        if self.options.lora:  # without an adapter, the run's weights replace all of the base's
            raise InputError(
                f"model.start_from is {run}, an adapter for another base than {self.options.id}. "
                "Set model.id to the one in that run's config.yaml."
            )

    def _checksums_of(self, model: nn.Module, new: set[str]) -> dict[str, str]:
        if self.purpose == "images":
            stated = self._processor.to_dict()
            inputs, more = ([stated.get(key) for key in keys] for keys in _IMAGE_KEYS)
        else:
            inputs, more = self._processor.get_vocab(), self._processor(_SAMPLE_TEXT)["input_ids"]
        written = stated_config(self.options)
        config = {key: value for key, value in written.items() if key not in _NOT_OF_THE_BASE}
        parameters = {k: t for k, t in model.named_parameters() if k not in new}
        stored = model.state_dict().keys() - new
        buffers = {k: t for k, t in model.named_buffers() if k in stored}
        settings = _digest([more, config], buffers)
        return {"base": _digest(inputs, parameters), "base_settings": settings}

    def _with_lora(self, model: Any, task: str | None, new: set[str]) -> Any:
        """The head trains too, and so does any layer that the base's file lacks."""
        rank, prefix = self.options.lora, model.base_model_prefix
        heads = [
            name
            for name, child in model.named_children()
            if name != prefix and list(child.parameters()) and self.purpose != "language"
        ]
        lacking = {key.rpartition(".")[0] for key in new if key.partition(".")[0] not in heads}
        config = peft.LoraConfig(
            task_type=task,
            r=rank,
            lora_alpha=2 * (rank or 0),
            target_modules=self.options.lora_modules or _usual_modules(model, lacking),
            modules_to_save=[*heads, *sorted(lacking & dict(model.named_modules()).keys())] or None,
            revision=self.options.revision,
        )
        try:
            with warnings.catch_warnings(action="ignore"):  # that it adapts to GPT-2's layout
                return peft.get_peft_model(model, config, revision=self.options.revision)
        except ValueError as error:
            raise InputError(
                f"LoRA does not fit {self.options.id}: {str(error)[:200]} Name linear layers or "
                "convolutions in model.lora_modules."
            ) from error

    def export(self, model: nn.Module, folder: Path) -> None:
        """`adapter/`, or without LoRA `pretrained/`. Neither needs torchdec to load."""
        assert isinstance(model, Wrapper)
        folder /= "adapter" if self.options.lora else "pretrained"
        shutil.rmtree(folder, ignore_errors=True)
        with quietly():
            more = {"save_embedding_layers": False} if self.options.lora else {}
            model.model.save_pretrained(str(folder), **more)
            processor = copy.deepcopy(self._processor)
            if self.purpose != "images" and processor.pad_token is None:
                processor.pad_token = processor.convert_ids_to_tokens(self._padding)
            processor.save_pretrained(folder)
        (folder / "README.md").unlink(missing_ok=True)  # a blank form
        if self.purpose != "language":
            labels = list(model.model.config.id2label.values())
            (folder / "classes.json").write_text(json.dumps(labels))


def _digest(values: Any, tensors: dict[str, Any]) -> str:
    total = hashlib.sha256(json.dumps(values, sort_keys=True, default=str).encode())
    for _, tensor in sorted(tensors.items()):
        total.update(tensor.detach().contiguous().view(-1).view(torch.uint8).numpy().data)
    return total.hexdigest()[:16]


def _usual_modules(model: Any, lacking: set[str]) -> list[str] | None:
    """PEFT's own choice where it has one, and else the base's linear layers and convolutions."""
    if model.config.model_type in peft.utils.TRANSFORMERS_MODELS_TO_LORA_TARGET_MODULES_MAPPING:
        return None
    return [
        name
        for name, layer in model.named_modules()
        if name.startswith(f"{model.base_model_prefix}.") and name not in lacking
        if type(layer) in (nn.Linear, nn.Conv2d, transformers.Conv1D)
        if getattr(layer, "groups", 1) == 1
    ]


@torch.no_grad()
def _is_causal(model: Any) -> bool:
    first, second = model.eval()(input_ids=torch.tensor([[1, 2], [1, 3]])).logits[:, 0].float()
    return bool((first - second).norm() <= 1e-5 * first.norm())
