"""A run's config as its report shows it: one that runs again, once the paths are filled in."""

from typing import Any

from ..config.checking import resolved
from ..config.files import to_yaml
from ..training.identity import flattened, shareable

_OF_ONE_SITE = ("out", "site", "sites", "compare")
_NULL_IS_A_CHOICE = {"prox", "topology.weights", "optimizer.lr", "optimizer.momentum"}
_NULL_IS_A_CHOICE |= {"train.batch_size"}
_IDLE_UNDER_NEWTON = ("steps", "batch_size", "schedule", "objective_gap", "warmup_steps")


def repeatable(config: dict[str, Any], by_newton: bool) -> str:
    config = resolved({key: own for key, own in config.items() if key not in _OF_ONE_SITE})
    if by_newton:
        del config["optimizer"]
        config["train"] = {k: v for k, v in config["train"].items() if k not in _IDLE_UNDER_NEWTON}
    return to_yaml(_public(config, shareable(flattened(config)), ""))


def _public(section: dict[str, Any], allowed: dict[str, Any], prefix: str) -> dict[str, Any]:
    found: dict[str, Any] = {}
    for key, value in section.items():
        place = prefix + key
        if isinstance(value, dict):
            found[key] = _public(value, allowed, f"{place}.")
        elif value is None or value == []:
            found |= {key: value} if place in _NULL_IS_A_CHOICE else {}
        elif place in allowed:
            found[key] = (
                f"FILL IN {allowed[place]}"
                if allowed[place] != value and isinstance(value, str)
                else allowed[place]
            )
        elif place.startswith("data.") and key not in ("root", "download", "memory_limit_gb"):
            found[key] = "FILL IN as your file needs"  # it could quote a cell
    return found
