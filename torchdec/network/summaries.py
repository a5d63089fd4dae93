"""Every kind of summary that a rank may send, besides the messages of a step.

`Collective` sends nothing without one of these kinds, and checks the value against the kind's form.
docs/what-leaves-a-site.md has a row for each title, and a test holds the two together.
"""

import enum
import re
from collections.abc import Iterator
from typing import Any, TypeVar

import torch

T = TypeVar("T")


class Cause(enum.Enum):
    """All that the other ranks learn of why one has stopped."""

    DATA = "its data cannot be used"
    MODEL = "its model does not fit"
    SETTINGS = "its settings were refused"
    FOLDER = "its folder cannot be used or written"
    CHECKPOINT = "its checkpoint cannot be used"
    OTHER = "it met an error"


class Form(enum.Enum):
    """What a summary may consist of, in lists and dicts of any depth."""

    NUMBERS = "numbers"  # also tensors, truth values and None
    DIGESTS = "numbers and hexadecimal digests"
    TEXT = "numbers and text"


class Summary(enum.Enum):
    SIGNALS = "Signals", Form.DIGESTS
    SETTINGS = "Settings", Form.TEXT
    MACHINE = "Addresses and presence", Form.TEXT
    STOP = "Why a site stopped", Form.NUMBERS
    FAILURE = "Failures during training", Form.TEXT
    CHECKSUMS = "Checksums", Form.DIGESTS
    COLUMN_DIGESTS = "Checksums of column names", Form.DIGESTS
    COLUMN_NAMES = "Column names", Form.TEXT
    SIZES = "Sizes", Form.NUMBERS
    COMMON_VALUES = "Common categories and labels", Form.TEXT
    CLASSES_IN_TRAINING = "Classes in training", Form.NUMBERS
    CLASS_COUNTS = "Class counts", Form.NUMBERS
    TARGET_SUMS = "Sums of the target", Form.NUMBERS
    SCALING = "Scaling", Form.NUMBERS
    DESCRIPTION = "Description", Form.NUMBERS
    PROFILES = "Profiles of columns", Form.NUMBERS
    VERDICTS = "Verdicts", Form.NUMBERS
    NOISY_STATISTICS = "Noisy statistics", Form.TEXT
    KEYS = "Public keys", Form.DIGESTS
    EARLIER_COLUMNS = "Columns of an earlier model", Form.TEXT
    CURVATURE = "Curvature", Form.NUMBERS
    SOLVING = "Sums of a solver", Form.NUMBERS
    MODELS = "Models", Form.NUMBERS
    OPTIMIZER_STATE = "Optimizer state", Form.NUMBERS
    DISTANCES = "Distances", Form.NUMBERS
    AGENT_FIGURES = "Figures of each agent", Form.NUMBERS
    SCORES = "Scores", Form.NUMBERS
    SITE_SCORES = "Scores of each site", Form.NUMBERS
    SCORE_HISTOGRAMS = "Histograms of scores", Form.NUMBERS
    GRADIENT = "Final gradient", Form.NUMBERS
    HESSIAN = "Second derivatives", Form.NUMBERS
    FOLDS = "Sizes of folds", Form.NUMBERS
    TIMES = "Times", Form.NUMBERS
    CURVES = "Curves of a comparison", Form.TEXT
    SCRIPT = "What a script gathers", Form.NUMBERS

    def __init__(self, title: str, form: Form) -> None:
        self.title, self.form = title, form

    def checked(self, value: T) -> T:
        """`value`, if it has this kind's form. Anything else is a fault of the calling code."""
        for leaf in _leaves(value):
            if isinstance(leaf, str):
                is_digest = self.form is Form.DIGESTS and re.fullmatch("[0-9a-f]*", leaf)
                fits = self.form is Form.TEXT or bool(is_digest)
            else:
                fits = isinstance(leaf, int | float | torch.Tensor | None)
            if not fits:
                raise TypeError(f"{self.title} may hold only {self.form.value}.")
        return value


def _leaves(value: Any) -> Iterator[Any]:
    if isinstance(value, dict | list | tuple):
        for item in value.items() if isinstance(value, dict) else value:
            yield from _leaves(item)
    else:
        yield value
