"""Work that every test process is spared, since no test depends on it."""

import copy
import functools
import os

from sklearn import datasets

os.fsync = lambda descriptor: None  # a killed process loses nothing; only a power cut would

_digits = functools.cache(datasets.load_digits)
datasets.load_digits = lambda **options: copy.deepcopy(_digits(**options))
