"""Which settings make two runs the same run."""

import hashlib
import json
import os
import re
import secrets
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from .. import optim
from ..config import Config, live
from ..config.checking import resolved
from ..network import Network, Summary
from ..topology.varying import fingerprint
from .tasks import Task

# These do not change the iterates.
_INCIDENTAL = (
    "out",
    "timeout",
    "sites",
    "site",
    "optimizer.fused",
    "device",
    "compare.methods",
    "data.download",
    "data.root",
    "data.memory_limit_gb",
    "train.objective_gap",
    "train.log_every",
    "train.eval_every",
    "train.checkpoint_every",
    "train.keep_checkpoints",
)
# Runs were stored before these keys existed, so at their defaults they count as absent.
_ADDED_LATER: dict[type, dict[str, Any]] = {
    optim.NIDS: {"optimizer.rounds": 1, "optimizer.theta": "auto"},
    optim.Adam: {"optimizer.rounds": 1},
    optim.AllReduce: {"optimizer.rounds": "auto"},
}

# Each site may write its own file in its own way, and these could quote it.
_WAYS_TO_READ = ("missing_values", "header", "separator", "decimal", "encoding", "sheet")
_NO_PATHS = (
    "optimizer.lr",
    "data.target",
    "data.agent_column",
    "data.group",
    "data.time",
    "data.exposure",
    "data.event",
    "data.columns",
    "data.drop",
    "data.categorical",
    "data.text",
    "model.personal",
    "model.lora_modules",
)


def flattened(values: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for key, value in values.items():
        if isinstance(value, dict):
            flat |= flattened(value, f"{prefix}{key}.")
        elif value is not None:
            flat[prefix + key] = value
    return flat


def shared_settings(config: Config) -> dict[str, Any]:
    """What all ranks must have alike. It is sent, so it holds no path and no file's name."""
    own = [f"data.{key}" for key in _WAYS_TO_READ if config.data_keys.get("files")]
    own += ["topology.agents"] * bool(config.sites)
    if config.model and config.model.name == "pretrained":  # a checksum compares the weights
        own += ["model.id", "model.revision", "model.trust_remote_code"]
    if config.data and config.data.is_code:  # any text may be a folder; checksums cover the data
        own += [
            f"data.{key}" for key, value in config.data.options.items() if isinstance(value, str)
        ]
    return shareable(flattened(resolved(config)), own)


def shareable(settings: dict[str, Any], own: Sequence[str] | None = None) -> dict[str, Any]:
    """Flat settings without paths, and without those that are a site's `own`."""
    if own is None:
        own = [f"data.{key}" for key in _WAYS_TO_READ]
    return {
        key: value
        if key in _NO_PATHS or key.startswith(("data.categories.", "data.reference."))
        else without_paths(value)
        for key, value in settings.items()
        if key.startswith("train.") or key not in (*_INCIDENTAL, *own)
    }


def without_paths(value: Any) -> Any:
    if isinstance(value, list):
        return list(map(without_paths, value))
    if isinstance(value, dict):
        return {key: without_paths(item) for key, item in value.items()}
    is_path = isinstance(value, str) and re.search(r"[/\\]|\.[A-Za-z]\w*(:\w+)?$", value)
    return ":".join(["a path", *re.findall(r":(\w+)$", value)]) if is_path else value


def _settings_of(config: Config) -> dict[str, Any]:
    settings: Any = flattened(resolved(config) | {"compare": None})
    if config.sites:  # they come and go
        settings.pop("topology.agents", None)
    for method, defaults in _ADDED_LATER.items():
        if issubclass(config.optimizer.target, method):  # type: ignore[arg-type]
            settings = {k: v for k, v in settings.items() if (k, v) not in defaults.items()}
    return settings


def defining_settings(config: Config) -> dict[str, Any]:
    """What a resumed run must match. A file may have moved since."""
    return {
        key: os.path.basename(value) if isinstance(value, str) and os.path.isabs(value) else value
        for key, value in _settings_of(config).items()
        if key not in _INCIDENTAL
    }


def has_live_objects(config: Config) -> bool:
    return any(live.PREFIX in str(value) for value in flattened(resolved(config)).values())


def digest(value: Any) -> str:
    return hashlib.sha256(
        json.dumps(value, sort_keys=True, default=live.name_of).encode()
    ).hexdigest()[:8]


def default_folder(name: str, config: Config, *more: Any) -> Path:
    settings = _settings_of(config.with_weights(None))
    kept = {k: v for k, v in settings.items() if k not in _INCIDENTAL or k == "data.root"}
    return Path("runs", f"{name}-{digest([kept, *more])}").absolute()


def data_digest(task: Task) -> str:
    """Of what the files that the settings name turned out to hold."""
    rounded = json.loads(json.dumps(task.record), parse_float=lambda text: f"{float(text):.6f}")
    return digest([rounded, task.facts])


def fresh_part(config: Config, network: Network) -> list[str]:
    """A live object may have changed unseen, so without `out` its run never resumes an old one."""
    return (
        [network.ranks.first(Summary.SIGNALS, secrets.token_hex(4))]
        if has_live_objects(config)
        else []
    )


def identity_of(config: Config, task: Task) -> dict[str, Any]:
    """The settings, and what the files that they name turned out to hold."""
    data = data_digest(task)
    if task.network.ranks.can_lose_ranks:
        task.network.ranks.require_same({"the data": data})
    data = task.network.ranks.first(Summary.CHECKSUMS, data)
    graph = {} if config.sites else {"the graph": fingerprint(task.network.topology)}
    return (
        defining_settings(config) | graph | {"the data": None if config.data_may_change else data}
    )
