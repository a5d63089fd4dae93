"""The files that only their own agents open."""

import os
import warnings
from pathlib import Path

import numpy as np

from ..errors import InputError
from ..network import Network
from ..topology.varying import union_of


def own_paths(files: Path, network: Network, key: str = "files") -> list[Path]:
    pattern, nodes = str(files), union_of(network.topology).nodes
    # The only agent on a machine cannot be given another's file by mistake.
    is_alone = len(network.local) == 1 and os.environ.get("LOCAL_WORLD_SIZE", "1") == "1"
    try:
        paths = [Path(pattern.format(agent=agent, node=nodes[agent])) for agent in network.local]
        if is_alone or pattern.format(agent=0, node=0) != pattern.format(agent=1, node=1):
            spare = Path(pattern.format(agent=network.size, node=network.size))
            if "{agent" in pattern and spare.exists():
                warnings.warn(
                    f"{spare} is not used: there are {network.size} agents.", stacklevel=2
                )
            return paths
    except (LookupError, ValueError, AttributeError, TypeError):
        pass
    raise InputError(
        f"data.{key} is {pattern!r}, but must hold {{agent}} or {{node}} and no other braces, as "
        f"in shards/{{agent}}.csv. For one table, use data.{key[:-1]}."
    )


def rounded_up(largest: np.ndarray) -> np.ndarray:
    """To a power of two. The largest value of a column is a cell, which must not be sent."""
    with np.errstate(divide="ignore"):
        return np.exp2(np.ceil(np.log2(largest)))
