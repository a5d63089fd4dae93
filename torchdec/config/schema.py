"""The sections of a config, and their kinds. A kind's keys are the arguments of what builds it."""

import dataclasses
import functools
import re
from pathlib import Path
from typing import Any

import torch

from .. import optim, prox
from ..data import datasets, images, options
from ..errors import InputError
from ..optim.few_rounds import OuterLoop
from ..optim.tuning import METHODS
from ..pretrained.options import Pretrained
from ..problems import PROBLEMS
from ..prox.base import Prox
from .experiment_records import Clock, Compare, Liars, Outages
from .keys import Key, keys_of
from .kinds import graphs, losses, models, schedules
from .records import Config, ModelKeys, ObjectiveKeys, OptimizerKeys, Privacy, ProxKeys, Train
from .sections import Kinds, Section


def config_name(class_name: str) -> str:
    """PGExtraPush as pg_extra_push."""
    spaced = re.sub(r"(?<=[a-z\d])(?=[A-Z])|(?<=[A-Z])(?=[A-Z][a-z])", "_", class_name).lower()
    special = {"PGEXTRA": "pg_extra", "PEXTRA": "p_extra", "ADDOPT": "add_opt", "DIGing": "diging"}
    return (special | {"AllReduce": "allreduce", "DiLoCo": "diloco"}).get(class_name, spaced)


def _method_keys(method: Any) -> tuple[dict[str, Key], bool]:
    if not (isinstance(method, type) and issubclass(method, optim.DecentralizedOptimizer)):
        raise InputError(f"optimizer.name must extend td.optim.DecentralizedOptimizer: {method!r}.")
    keys: dict[str, Key] = {}
    for base in reversed(method.__mro__[: method.__mro__.index(optim.DecentralizedOptimizer)]):
        keys |= keys_of(base)[0] if base is not OuterLoop else {}
    if "second_matrix" in keys:
        keys["second_matrix"] = Key(Path | None, None)  # a .npy file
    return keys, False


def _prox_keys(operator: Any) -> tuple[dict[str, Key], bool]:
    keys, open_ended = keys_of(operator)
    if operator.__module__.startswith(prox.__name__):  # a value per agent would depend on placement
        for name, key in keys.items():
            point = name in ("center", "normal", "lower", "upper")
            if key.type is Any:
                keys[name] = dataclasses.replace(key, type=float | list[Any] if point else float)
    return keys, open_ended


def prox_sum(terms: list[Any]) -> Any:
    """A penalty and a constraint. Outside of a comparison, `prox: [first, second]` means this."""
    built = []
    for term in terms:
        keys = dict(term) if isinstance(term, dict) else {"name": term}
        kind = SECTIONS["prox"].kind_of("prox", keys)
        try:
            built.append(kind.target(**{k: v for k, v in keys.items() if k != "name"}))
        except TypeError as error:
            raise InputError(
                f"prox has the term {term}, whose keys do not fit: {error}."
            ) from error
    if not built:
        raise InputError("prox is an empty list. For no penalty, write null.")
    return functools.reduce(Prox.__add__, built)


def _data_keys(source: Any) -> tuple[dict[str, Key], bool]:
    keys, open_ended = keys_of(source)
    if "root" in keys and not dataclasses.is_dataclass(source):
        keys["root"] = dataclasses.replace(keys["root"], type=Path)
    return keys, open_ended


def _torch_optimizers() -> Kinds:
    classes = {name: getattr(torch.optim, name) for name in torch.optim.__all__}
    return {k.lower(): v for k, v in classes.items() if isinstance(v, type) and k != "Optimizer"}


SECTIONS = {
    "topology": Section(
        graphs.KINDS,
        file_kind=graphs.from_file,
        shared=graphs.GraphKeys,
        supplied=("seed",),
        takes_code=True,
    ),
    "problem": Section(
        PROBLEMS,
        fixed=("agents", "rng"),
        optional=True,
        takes_code=True,
        shared_by_code=ObjectiveKeys,
        is_call=True,
    ),
    "data": Section(
        {**dict.fromkeys(datasets.BUNDLED, options.Bundled), "text": options.Texts},
        lambda: dict.fromkeys(images.names(), options.Images),
        file_kind=options.Tables,
        fixed=("train",),
        takes_code=True,
        shared_by_code=options.Source,
        own_keys=_data_keys,
    ),
    "model": Section(
        models.KINDS | {"pretrained": Pretrained},
        models.torchvision_kinds,
        shared=ModelKeys,
        supplied=models.SUPPLIED,
        takes_code=True,
    ),
    "loss": Section(
        losses.KINDS,
        shared=losses.LossKeys,
        takes_code=True,
        shared_by_code=losses.OwnKeys,
        is_call=True,
    ),
    "optimizer": Section(
        {config_name(name): method for name, method in METHODS.items()},
        shared=OptimizerKeys,
        fixed=("params", "network", "prox", "compression", "sync_init", "max_grad_norm"),
        takes_code=True,
        own_keys=_method_keys,
    ),
    "optimizer.local_optimizer": Section(
        {}, _torch_optimizers, fixed=("params", "lr"), takes_code=True, optional=True
    ),
    "prox": Section(
        {config_name(name): getattr(prox, name) for name in prox.__all__} | {"sum": prox_sum},
        shared=ProxKeys,
        takes_code=True,
        own_keys=_prox_keys,
        optional=True,
    ),
    "compression": Section(
        {config_name(k): getattr(optim, k) for k in ("Quantize", "Sparse", "TopK", "RandomK")},
        supplied=("seed",),
        optional=True,
    ),
    "train.schedule": Section(schedules.KINDS, fixed=("step", "steps")),
}
RECORDS = {
    "": Config,
    "train": Train,
    "compare": Compare,
    "outages": Outages,
    "liars": Liars,
    "clock": Clock,
    "privacy": Privacy,
}
