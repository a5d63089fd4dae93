"""Decentralized optimizers. `DecentralizedOptimizer` documents the arguments that all share.

`base.py` has the life of a step and `methods` the rules. They work on `state`, reach neighbours by
`mixing`, and choose settings by `tuning`. The package imports `network`, `prox` and `topology`.
"""

from ..network.exchange.codecs import Quantize, RandomK, TopK
from ..network.exchange.sparse_codec import Sparse
from .base import DecentralizedOptimizer
from .few_rounds import DiLoCo, LocalAdam
from .methods.adam import Adam
from .methods.admm import ADMM
from .methods.allreduce import AllReduce
from .methods.extra_push import DEXTRA, ExtraPush, NormalizedExtraPush, PExtraPush, PGExtraPush
from .methods.gossip import DGD, DISTA, RowStochasticDGD, SubgradientPush, WeightBalancing
from .methods.nids import NIDS
from .methods.opapc import OPAPC
from .methods.pg_extra import EXTRA, PEXTRA, PGEXTRA
from .methods.relay_sgd import RelaySGD
from .methods.surplus import DDPS, DDSD
from .methods.tracking import ADDOPT, DIGing, PushPull
from .research import SVRG, RobustGossip
from .tuning.steps import DiminishingLR, auto_lr
from .tuning.suitability import Traits

__all__ = [
    "ADDOPT",
    "ADMM",
    "DDPS",
    "DDSD",
    "DEXTRA",
    "DGD",
    "DISTA",
    "EXTRA",
    "NIDS",
    "OPAPC",
    "PEXTRA",
    "PGEXTRA",
    "SVRG",
    "Adam",
    "AllReduce",
    "DIGing",
    "DecentralizedOptimizer",
    "DiLoCo",
    "DiminishingLR",
    "ExtraPush",
    "LocalAdam",
    "NormalizedExtraPush",
    "PExtraPush",
    "PGExtraPush",
    "PushPull",
    "Quantize",
    "RandomK",
    "RelaySGD",
    "RobustGossip",
    "RowStochasticDGD",
    "Sparse",
    "SubgradientPush",
    "TopK",
    "Traits",
    "WeightBalancing",
    "auto_lr",
]
