"""Agents placed on processes."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
import torch

from .._checks import number_in
from ..errors import InputError
from ..topology import Topology, TopologySequence
from ..topology.varying import AnyTopology, is_reliable, rounds_of
from .collectives.collective import Collective
from .elastic.group import ElasticGroup
from .elastic.known_job import KnownJob
from .elastic.membership import Membership
from .exchange import Router, Traffic, open_channel
from .placement import StackedParameter
from .summaries import Summary
from .transport import DEFAULT_TIMEOUT, Transport, find_group, finish_at_exit, is_alone, is_mesh

if TYPE_CHECKING:
    from torch.distributed import ProcessGroup
    from torch.distributed.device_mesh import DeviceMesh

T = TypeVar("T")


class Network:
    """The agents of a topology, split into contiguous blocks over the processes of a job.

    It uses `group` or the default process group. If there is none, it starts one from torchrun's
    environment and closes it at exit. Outside torchrun, this process hosts every agent.
    All ranks must make the same calls in the same order.

    Args:
        topology: The graph, fixed or changing.
        group: The process group to use in place of the default one, or the dimension of a
            `DeviceMesh` along which the agents lie. An agent then spans the other dimensions.
        timeout: The seconds to wait for another rank before raising `CommunicationError`.
        elastic: Go on when ranks die or stall past the timeout, and take them back. Start each rank
            by itself, with RANK, WORLD_SIZE, MASTER_ADDR and MASTER_PORT set.

    Attributes:
        topology: As given.
        size: The number of agents.
        local: The range of agents that this process hosts.
        rank: This process's rank in the group.

    >>> import torchdec as td
    >>> network = td.Network(td.topology.ring(4, directed=True))
    >>> network.mix(torch.tensor([4.0, 0.0, 0.0, 0.0]))
    tensor([2., 2., 0., 0.])
    """

    def __init__(
        self,
        topology: Topology | TopologySequence,
        *,
        group: "ProcessGroup | DeviceMesh | None" = None,
        timeout: float = DEFAULT_TIMEOUT,
        elastic: bool | KnownJob = False,
    ) -> None:
        if not isinstance(topology, Topology | TopologySequence):
            raise InputError(
                f"Network takes a Topology, but got {type(topology).__name__}. Wrap a networkx "
                "graph in td.Topology, or a list of graphs in td.topology.sequence."
            )
        if isinstance(topology, Topology):
            topology.mixing.arcs.require_connected(topology.directed)
        timeout = number_in("timeout (in seconds)", timeout, 0, 1e8, "(]")
        if elastic and (group is not None or not is_reliable(topology)):
            raise InputError(
                "An elastic network needs a fixed graph with reliable links, and makes its own "
                "groups. Leave out group, changing graphs and lost messages."
            )
        if elastic and (not is_alone() or getattr(elastic, "sites", None)):
            memory = elastic if isinstance(elastic, KnownJob) else KnownJob()
            ranks = ElasticGroup(topology.size, timeout, memory)
            self._join(topology, ranks.transport, True, ranks)
        else:
            transport = Transport(find_group(group, timeout), topology.size, timeout)
            self._join(topology, transport, bool(elastic))
        if is_mesh(group):
            self.router.part = self.router.transport.members[0]

    def _join(
        self,
        topology: AnyTopology,
        transport: Transport,
        changes: bool,
        elastic: ElasticGroup | None = None,
    ) -> None:
        finish_at_exit()
        # These are internal: the exchange with neighbours, that among all ranks, and who is there.
        self.router, self.ranks = Router(transport, topology), Collective(transport)
        self.membership = Membership(self.router, self.ranks, elastic) if changes else None
        self.ranks.follow(topology)
        self.topology = topology
        self.size = topology.size
        self.local = transport.placement.local
        self.rank = transport.rank
        self._mixes = 0

    @property
    def alive(self) -> list[int]:
        """The agents that are present now. Only an elastic network ever lacks any."""
        present = self.membership.alive if self.membership else np.ones(self.size)
        return np.flatnonzero(present).tolist()

    @property
    def step(self) -> int:
        """The steps that an elastic job has taken. A rank that returns goes on from here."""
        if self.membership is None:
            raise InputError("Only an elastic network counts steps. Pass elastic=True.")
        self.membership.enter()
        return self.membership.step

    def parameter(self, values: Any) -> torch.nn.Parameter:
        """A parameter that starts at a copy of `values`, of shape `[local agents, ...]`."""
        values = torch.as_tensor(values)
        self._check_rows("network.parameter", values)
        if not values.is_floating_point():
            raise InputError(
                f"network.parameter needs floating-point values, but got {values.dtype}. "
                "Convert them with .float() or .double()."
            )
        return StackedParameter(values.detach().clone(memory_format=torch.contiguous_format))

    @torch.no_grad()
    def mix(self, rows: torch.Tensor) -> torch.Tensor:
        """One round of neighbour weighting: the local rows of `topology.weights @ all rows`.

        On a changing graph each call is the next round. Optimizers count their own rounds.
        """
        self._check_rows("network.mix", rows)
        if rounds_of(self.topology).message_loss:
            raise InputError(
                "One round of network.mix cannot make up for lost messages. Use SubgradientPush "
                "or ADDOPT on a lossy topology."
            )
        flat = rows.reshape(len(rows), math.prod(rows.shape[1:]))
        flat = flat.to(torch.promote_types(rows.dtype, torch.float32))
        channel = open_channel(self.router, flat, traffic := Traffic(), once=True)
        channel.parts[0].copy_(flat)
        channel.send(self._mixes)
        self._mixes += 1
        with torch.autocast(flat.device.type, enabled=False):
            channel.receive()
            mixed = channel.mix() if channel.route.mixing.by_column else channel.pull("row") + flat
        if self.router.is_stepping:
            self.router.traffic.total += traffic.total
            self.router.traffic.rounds += 1
        return mixed.view(rows.shape).to(rows.dtype if rows.is_floating_point() else mixed.dtype)

    def gather(self, rows: torch.Tensor) -> torch.Tensor:
        """All agents' rows, on every rank. They cross the whole graph, so use it sparingly."""
        self._check_rows("network.gather", rows)

        def gather() -> torch.Tensor:
            self.ranks.require_same({"the rows to gather": f"{list(rows.shape[1:])} {rows.dtype}"})
            return self.ranks.rows(Summary.SCRIPT, rows.detach())

        return among_present(self, gather)

    def __repr__(self) -> str:
        return f"Network({self.topology!r}, local={self.local})"

    def __deepcopy__(self, memo: dict[int, Any]) -> "Network":
        return self  # copies of a model or an optimizer stay on the same links

    def __getstate__(self) -> dict[str, Any]:
        if self.router.transport.peers:
            raise InputError(
                "Agents and optimizers hold live connections, so they cannot be pickled. Save "
                "their state_dict, td.consensus_model(...), or use td.save_checkpoint."
            )
        timeout = self.router.transport.timeout
        return {
            "topology": self.topology,
            "timeout": timeout,
            "_mixes": self._mixes,
            "elastic": self.membership is not None,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        timeout = state.get("timeout") or state["_transport"].timeout  # as 0.1.0 pickled it
        topology = state["topology"]
        self._join(topology, Transport(None, topology.size, timeout), state.get("elastic", False))
        self._mixes = state["_mixes"]

    def __copy__(self) -> "Network":
        return self

    def _check_rows(self, caller: str, rows: torch.Tensor) -> None:
        if not torch.is_tensor(rows) or rows.shape[:1] != (len(self.local),):
            got = f"shape {list(rows.shape)}" if torch.is_tensor(rows) else type(rows).__name__
            raise InputError(
                f"{caller} needs a tensor with one row for each of this process's "
                f"{len(self.local)} agents, but got {got}. Index all agents' rows with "
                f"[network.local], or repeat one row {len(self.local)} times."
            )


class Simulation(Network):
    """All agents in this process, whatever job it is a part of."""

    def __init__(self, topology: AnyTopology) -> None:
        self._join(topology, Transport(None, topology.size, DEFAULT_TIMEOUT), False)


def among_present(network: Network, collective: Callable[[], T]) -> T:
    return network.membership.despite_changes(collective) if network.membership else collective()


def counted(network: Network, rows: torch.Tensor) -> tuple[torch.Tensor, int]:
    """The rows of the local agents that are present and honest, and the number of all such."""
    if network.membership:
        mask = network.membership.counted
    elif network.router.liars:
        mask = ~np.isin(np.arange(network.size), network.router.liars.agents)
    else:
        return rows, network.size
    return rows[torch.from_numpy(mask[network.local])], int(mask.sum())
