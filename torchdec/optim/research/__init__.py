"""Variance reduction, and gossip that withstands liars. Both use only the methods' interface."""

from .robust_gossip import RobustGossip
from .svrg import SVRG

__all__ = ["SVRG", "RobustGossip"]
