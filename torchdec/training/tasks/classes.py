"""The classes of a run: which of them the training rows have, and their weights in the loss."""

import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._checks import listing
from ...data.loaded import Loaded
from ...data.tables.schema import class_codes, spelled_label
from ...errors import InputError, SiteWarning
from ...network import Network, Summary


def warn_of_untrained_classes(data: Loaded, network: Network) -> None:
    assert data.classes is not None
    own = _counts(data.train.targets(), data) > 0
    told = own.long()
    told[data.withheld_classes] = 0
    trained = own | (network.ranks.sum_(Summary.CLASSES_IN_TRAINING, told) > 0)
    held_out = sum(_counts(part.targets(), data) for part in (data.test, data.validation) if part)
    if lacking := [data.classes[k] for k in ((held_out > 0) & ~trained).nonzero()]:
        unless = ", unless another site has too few of them to say so" * data.is_private
        warnings.warn(
            f"Only held-out rows have the classes {listing(map(repr, lacking))}{unless}. The model "
            "cannot learn them. Hold out fewer rows, or add training rows of these classes.",
            SiteWarning if data.is_private else UserWarning,
            stacklevel=2,
        )


def class_weights(wanted: str | dict[Any, float], data: Loaded, network: Network) -> Tensor:
    """ "balanced" is scikit-learn's `rows / (classes × rows of the class)`, over all agents."""
    if data.classes is None or data.sequences:
        raise InputError("loss.class_weights needs one class for each row. Unset it.")
    if isinstance(wanted, str):
        own = _counts(data.train.targets(), data)
        counts = network.ranks.sum_(Summary.CLASS_COUNTS, own).double()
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
