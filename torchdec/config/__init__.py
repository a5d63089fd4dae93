"""Configs: a built-in one, overlaid by a file and then by overrides, and checked key by key.

It names the kinds of `data`, `problems`, `optim` and `topology`, and runs nothing.
"""

from .layers import Layers, load_layers
from .schema import Config
from .sections import Choice

__all__ = ["Choice", "Config", "Layers", "load_layers"]
