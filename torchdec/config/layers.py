"""The built-in config, and how a file and overrides lie over it."""

import dataclasses
import os
import warnings
from pathlib import Path
from typing import Any

from .._checks import squash
from .._rules import RULES, Behaviour
from ..errors import InputError
from ..sites import read_sites
from . import live, ready
from .checking import check, within
from .files import parse_override, read_config
from .keys import REQUIRED, absolute, checked
from .schema import RECORDS, SECTIONS, Config
from .sections import FILE_KEYS, Section

Raw = dict[str, Any]

BUILT_IN: Raw = {
    "topology": {"name": "ring", "agents": 8, "directed": True},
    "data": {"name": "digits", "partition": "sorted"},
    "model": {"name": "mlp", "hidden": [64]},
    "loss": {"name": "cross_entropy"},
    "optimizer": {"name": "pg_extra_push", "lr": 0.02, "momentum": 0.9},
    "prox": {"name": "l1", "weight": 1e-4},
    "train": {"steps": 1500, "batch_size": 32, "schedule": {"name": "cosine"}},
}
FOR_PROBLEMS: Raw = {
    "dtype": "float64",
    "topology": BUILT_IN["topology"],
    "optimizer": {"name": "pg_extra_push"},
    "train": {"steps": 1500, "batch_size": "full", "schedule": {"name": "constant"}},
}
FOR_SOLVING: Raw = {
    "dtype": "float64",
    "optimizer": {"name": "nids"},
    "train": FOR_PROBLEMS["train"] | {"steps": 100_000},
}
FOR_PRETRAINED: Raw = BUILT_IN | {
    "optimizer": {"name": "adam", "rounds": "auto"},
    "prox": None,
    "train": {
        "steps": 300,
        "batch_size": 16,
        "schedule": {"name": "cosine"},
        "warmup_steps": 15,
        "checkpoint_every": 50,
    },
}


@dataclasses.dataclass(frozen=True)
class Layers:
    name: str
    file: Raw | None
    overrides: Raw
    compares: bool = False  # if so, the optimizer has only what the user's config says
    rules: int = RULES  # which defaults apply

    def config(self, variant: Raw | None = None, last: Raw | None = None) -> Config:
        """The checked config. `variant` lies under the overrides, and `last` over them."""
        later = [_normalized("", layer or {}) for layer in (variant, self.overrides, last)]
        file = _normalized("", self.file or {})
        raw = FOR_PROBLEMS if any(layer.get("problem") for layer in (file, *later)) else BUILT_IN
        raw = raw | {"optimizer": FOR_PROBLEMS["optimizer"]} if self.compares else raw
        models = [own["model"] for own in (file, *later) if isinstance(own.get("model"), dict)]
        names = [squash(str(own["name"])) for own in models if "name" in own]
        raw = FOR_PRETRAINED if names[-1:] == ["pretrained"] else raw
        methods = [_method_of(layer.get("optimizer")) for layer in (file, *later)]
        if hasattr(next(filter(None, methods[::-1]), None), "usual_local_steps"):
            raw = raw | {"prox": None}  # these take none, so they do not inherit the built-in one
        trains = [own["train"] for own in (file, *later) if isinstance(own.get("train"), dict)]
        if any(own.get("secure") for own in (file, *later)) and not any(methods):
            raw = raw | {"optimizer": _on_the_mean(raw["optimizer"])}
        if any(own.get("coefficients") for own in trains):
            raw = raw | {"prox": None, "model": {"name": "linear"}, "loss": {"name": "logistic"}}
        if any(own.get("variance_reduction") for own in trains):
            raw = raw | {"train": raw["train"] | {"schedule": {"name": "constant"}}}
        if next((own["solve"] for own in trains[::-1] if "solve" in own), None):
            raw = raw | FOR_SOLVING | ({"model": {"name": "linear"}} if "model" in raw else {})
        if self.file is not None:  # a file that names no penalty gets none
            raw = _overlay("", raw if "prox" in file else raw | {"prox": None}, file, inherit=False)
        for layer in later:
            raw = _overlay("", raw, layer, inherit=True)
        raw = _with_usual_local_steps(raw)
        raw = _for_sites(raw) if raw.get("sites") else raw
        if Behaviour.STEP_FROM_DATA.holds(self.rules):
            raw = _without_built_in_step(raw, [file, *later])
        return check("", raw)

    def with_overrides(self, more: Raw) -> "Layers":
        return dataclasses.replace(self, overrides=_merge("", self.overrides, more))

    def as_first_released(self) -> "Layers":
        """Without the later defaults that would change the name of a run's folder."""
        return dataclasses.replace(self, rules=Behaviour.STEP_FROM_DATA.rules_before)


def load_layers(config: str | os.PathLike[str] | Raw | None, overrides: list[str]) -> Layers:
    """`config` is a file, the name of a ready config, or a dict that stands for a file."""
    if config is None or isinstance(config, dict):
        return Layers("default", config, _merged(overrides))
    if not isinstance(config, str | os.PathLike):
        raise InputError(f"A config is a path, a name or a dict, but got {type(config).__name__}.")
    path = Path(config)
    raw = read_config(path) if path.suffix or path.is_file() else ready.read(path.as_posix())
    return Layers(path.stem, raw, _merged(overrides))


def _merged(overrides: list[str]) -> Raw:
    """Of two values for one key, the later holds. Otherwise their order plays no part."""
    merged: Raw = {}
    for override in overrides:
        merged = _merge("", merged, parse_override(override))
    return merged


def _merge(place: str, earlier: Any, later: Any) -> Any:
    if isinstance(earlier, str) and isinstance(later, dict):
        earlier = {"name": earlier}
    if place in SECTIONS and isinstance(earlier, dict) and isinstance(later, str):
        named = _normalized(place, later)
        return named and _kept_for(place, earlier, named) | named
    if not (isinstance(earlier, dict) and isinstance(later, dict)):
        return later
    return earlier | {k: _merge(within(place, k), earlier.get(k), v) for k, v in later.items()}


def _kept_for(place: str, earlier: Raw, named: Raw) -> Raw:
    """Those of the earlier overrides that the kind named after them has."""
    own, shared, open_ended = SECTIONS[place].keys(SECTIONS[place].kind_of(place, named))
    kept = {key: value for key, value in earlier.items() if open_ended or key in own | shared}
    for key in earlier.keys() - kept.keys() - {"name"}:
        warnings.warn(f"{named['name']} has no key {place}.{key}, which is ignored.", stacklevel=2)
    return kept


def _method_of(optimizer: Any) -> Any:
    """The built-in method that a raw section names, if any."""
    name = squash(str(optimizer.get("name"))) if isinstance(optimizer, dict) else None
    kinds = SECTIONS["optimizer"].kinds.items()
    return next((method for key, method in kinds if squash(key) == name), None)


def _on_the_mean(optimizer: Raw) -> Raw:
    """The built-in method's counterpart that needs only a sum over the sites."""
    if optimizer["name"] == "adam":
        return {"name": "allreduce", "local_optimizer": {"name": "adam"}, "lr": 1e-3}
    return optimizer | {"name": "allreduce"}


def _with_usual_local_steps(raw: Raw) -> Raw:
    usual = getattr(_method_of(raw.get("optimizer")), "usual_local_steps", None)
    return raw | {"optimizer": {"local_steps": usual} | raw["optimizer"]} if usual else raw


def _for_sites(raw: Raw) -> Raw:
    """A job of sites is elastic, and a generated graph has an agent for each."""
    topology, path = raw.get("topology"), checked("sites", raw["sites"], Path)
    if isinstance(topology, dict) and not (topology.get("rows") and topology.get("columns")):
        section = SECTIONS["topology"]
        if "agents" in section.keys(section.kind_of("topology", topology))[0]:
            raw = raw | {"topology": topology | {"agents": len(read_sites(path))}}
    return raw | {"elastic": raw.get("elastic") is not False}


def _without_built_in_step(raw: Raw, layers: list[Raw]) -> Raw:
    """The built-in step is for the built-in network. For others, the data or the noise decides."""

    def is_given(section: str, *keys: str) -> bool:
        own = [layer[section] for layer in layers if isinstance(layer.get(section), dict)]
        return any(key in given for given in own for key in keys)

    model, optimizer, train = (raw.get(key) for key in ("model", "optimizer", "train"))
    if not (isinstance(model, dict) and isinstance(optimizer, dict) and isinstance(train, dict)):
        return raw
    if isinstance(raw.get("loss"), dict) and raw["loss"].get("name") == "cox":
        train = train if is_given("train", "batch_size") else train | {"batch_size": None}
        raw = raw | {"train": train}
    if is_given("optimizer", "lr"):
        return raw
    if squash(str(model.get("name"))) != "linear":
        return raw | {"optimizer": optimizer | {"lr": None}} if raw.get("privacy") else raw
    built_in = [
        key for key in ("lr", "momentum") if key in optimizer and not is_given("optimizer", key)
    ]
    batch = (
        {}
        if is_given("train", "batch_size", "epochs", "variance_reduction")
        else {"batch_size": None}
    )
    return raw | {"optimizer": optimizer | dict.fromkeys(built_in), "train": train | batch}


def _normalized(place: str, raw: Any) -> Any:
    """With a bare name as `{name: ...}`, and "none" (TOML has no null) as None."""
    if place == "prox" and isinstance(raw, list):
        return {"name": "sum", "terms": raw}
    if place in SECTIONS and not isinstance(raw, dict):
        if SECTIONS[place].optional and (raw is False or str(raw).lower() == "none"):
            return None
        return {"name": raw} if isinstance(raw, str) or live.is_live(raw) else raw
    if place == "model" and squash(str(raw.get("name", "pretrained"))) == "pretrained":
        is_folder = isinstance(raw.get("id"), str | os.PathLike) and absolute(raw["id"]).is_dir()
        raw = raw | {"id": str(absolute(raw["id"]))} if is_folder else raw
    if place == "data" and squash(str(raw.get("name"))) == "imagefolder" and raw.get("files"):
        raw = {key: value for key, value in raw.items() if key != "name"}
    if hasattr(raw, "tolist") and not place.endswith(".name"):  # an array or a tensor
        return raw.tolist()
    if isinstance(raw, os.PathLike):
        return os.fspath(raw)
    if not isinstance(raw, dict) or (place not in SECTIONS and place not in RECORDS):
        return raw
    if not place and isinstance(held := raw.get("optimizer"), dict) and "compression" in held:
        own = {key: value for key, value in held.items() if key != "compression"}
        raw = raw | {"optimizer": own, "compression": held["compression"]}  # as in Python
    return {key: _normalized(within(place, key), value) for key, value in raw.items()}


def _overlay(place: str, base: Any, layer: Any, inherit: bool) -> Any:
    """Unless `inherit`, a section that names its kind stands alone."""
    known = place in SECTIONS or place in RECORDS
    if not (known and isinstance(base, dict) and isinstance(layer, dict)):
        return layer
    if base is BUILT_IN["optimizer"] and _takes_adams_steps(_method_of(layer)):
        base = {}  # the built-in step is for SGD
    if place == "data" and squash(str(base.get("name"))) == "text" and layer.get("files"):
        layer = {"name": "text"} | layer  # other files, but still text
    if place in SECTIONS and any(layer.get(key) is not None for key in ("name", *FILE_KEYS)):
        base = _inherited(place, SECTIONS[place], base, layer) if inherit else {}
    if place == "optimizer" and _brings_momentum(layer):
        base = {key: value for key, value in base.items() if key not in ("momentum", "nesterov")}
    if place == "train" and layer.keys() & {"steps", "epochs"}:
        base = base | {"steps": None, "epochs": None}
    inner = {k: _overlay(within(place, k), base.get(k), v, inherit) for k, v in layer.items()}
    return base | inner


def _takes_adams_steps(method: Any) -> bool:
    return method is not None and (method.traits.adaptive or hasattr(method, "usual_local_steps"))


def _brings_momentum(optimizer: Raw) -> bool:
    method = _method_of(optimizer)
    is_accelerated = method is not None and method.traits.accelerated
    return bool(optimizer.get("local_optimizer")) or is_accelerated or _takes_adams_steps(method)


def _inherited(place: str, section: Section, base: Raw, layer: Raw) -> Raw:
    kind = section.kind_of(place, layer)
    if squash(str(base.get("name"))) == squash(str(layer.get("name"))) and kind.name:
        return base
    own, shared, _ = section.keys(kind)
    if kind.is_code:  # its `hidden` need not mean what mlp's does
        own = {name: key for name, key in own.items() if key.default is REQUIRED}
    dropped = {"name", *FILE_KEYS}
    if place == "optimizer" and not kind.is_code:  # these mean other things in other methods
        dropped |= {"rounds", "theta"} if squash(str(kind.name)) == "nids" else {"rounds"}
    if kind.name is None and base.get("name"):
        dropped.add("directed")  # a generator's direction says nothing of a file's
    return {k: value for k, value in base.items() if k in own | shared and k not in dropped}
