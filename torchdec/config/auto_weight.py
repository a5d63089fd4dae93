"""A penalty with `weight: auto`, which a study chooses and so no run builds."""

from typing import Any

from .._checks import listing, number_in, squash
from ..errors import InputError
from .records import ProxKeys
from .sections import Choice

_KEYS = {"l1": (), "squared_l2": (), "elastic_net": ("l1", "l2")}  # that may stand beside it


def is_auto(prox: Choice | None) -> bool:
    return prox is not None and prox.target is _no_prox


def auto_penalty(raw: dict[str, Any]) -> Choice:
    name = next((own for own in _KEYS if squash(own) == squash(str(raw.get("name")))), None)
    if name is None:
        raise InputError(
            f"prox.weight is auto, which serves only {listing(_KEYS)}. Give it as a number."
        )
    given = {key: value for key, value in raw.items() if key not in ("name", "weight")}
    if others := [key for key, value in given.items() if key not in _KEYS[name] and value]:
        raise InputError(f"prox.weight is auto, which takes no prox.{others[0]}. Leave it out.")
    ratio = {
        key: number_in(f"prox.{key}", given.get(key, 1), 0, 1e300, "()") for key in _KEYS[name]
    }
    return Choice(name, _no_prox, {"weight": "auto", **ratio}, ProxKeys())


def l1_share(prox: Choice) -> float:
    """The share of the weight that goes to the l1 norm."""
    if prox.name == "elastic_net":
        return prox.options["l1"] / (prox.options["l1"] + prox.options["l2"])
    return float(prox.name == "l1")


def _no_prox(**options: Any) -> None:
    return None
