"""The classes of a run: which of them the training rows have, and their weights in the loss."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import listing
from ...data.loaded import Loaded
from ...data.statistics import Statistics
from ...data.tables.schema import class_codes, spelled_label
from ...errors import InputError, SiteWarning
from ...network import Summary
from ...targets import Classes, Target


def with_class_weights(target: Target, wanted: Any, data: Loaded, statistics: Statistics) -> Target:
    """Apply `loss.class_weights`, and warn of classes that cannot be learned."""
    is_plain = isinstance(target, Classes) and not data.sequences
    if is_plain and statistics.is_exact:
        _warn_of_untrained_classes(data, statistics)
    if not wanted:
        return target
    if not (is_plain and isinstance(target, Classes)):
        raise InputError("loss.class_weights needs one class for each row. Unset it.")
    return target.weighted(_class_weights(wanted, data, statistics))


def _warn_of_untrained_classes(data: Loaded, statistics: Statistics) -> None:
    assert data.classes is not None
    own = _counts(data.train.targets(), data) > 0
    told = own.long()
    told[data.withheld_classes] = 0
    trained = own | (statistics.sum(Summary.CLASSES_IN_TRAINING, told) > 0)
    held_out = sum(_counts(part.targets(), data) for part in (data.test, data.validation) if part)
    if lacking := [data.classes[k] for k in ((held_out > 0) & ~trained).nonzero()]:
        unless = ", unless another site has too few of them to say so" * data.has_own_files
        warnings.warn(
            f"Only held-out rows have the classes {listing(map(repr, lacking))}{unless}. The model "
            "cannot learn them. Hold out fewer rows, or add training rows of these classes.",
            SiteWarning if data.has_own_files else UserWarning,
            stacklevel=2,
        )


def _class_weights(wanted: str | dict[Any, float], data: Loaded, statistics: Statistics) -> Tensor:
    """ "balanced" is scikit-learn's `rows / (classes × rows of the class)`, over all agents."""
    assert data.classes is not None
    if isinstance(wanted, str):
        own = _counts(data.train.targets(), data)
        counts = statistics.sum(Summary.CLASS_COUNTS, own).double()
        return (counts.sum() / ((counts > 0).sum() * counts)).where(counts > 0, 1)
    codes = class_codes(np.array(list(map(spelled_label, wanted)), object), data.classes)
    if unknown := [label for label, code in zip(wanted, codes, strict=True) if code < 0]:
        raise InputError(
            f"loss.class_weights names {listing(map(repr, unknown))}, but the classes are "
            f"{listing(map(repr, data.classes))}. Spell them alike."
        )
    weights = np.ones(len(data.classes))
    weights[codes] = list(wanted.values())
    return torch.from_numpy(weights)


def _counts(labels: Tensor, data: Loaded) -> Tensor:
    return labels.flatten().bincount(minlength=len(data.classes or ()))
