"""Whether balancing a digraph's weights would speed it up."""

from dataclasses import dataclass

from .graph import Topology

_LOPSIDED = 0.9  # the smallest push-sum weight
_USUAL_CONDITION = 10


@dataclass(frozen=True)
class Balancing:
    """A lopsided digraph with its default weights, and with balanced ones."""

    out_degree: Topology
    balanced: Topology

    @classmethod
    def of(cls, topology: Topology) -> "Balancing | None":
        """None unless the graph is lopsided, and its weights were left to the default."""
        if (
            topology.mixing.is_default
            and topology.connected
            and topology.mixing.least_weight < _LOPSIDED
        ):
            return cls(topology.with_weights("out_degree"), topology.with_weights("balanced"))
        return None

    @property
    def better(self) -> str:
        """Balancing lifts the step, but may narrow the gap. A run's pace is the lesser of them."""
        lopsided, balanced = (
            min(graph.mixing.least_weight / _USUAL_CONDITION, graph.spectral_gap)
            for graph in (self.out_degree, self.balanced)
        )
        return "balanced" if balanced >= lopsided else "out_degree"

    @property
    def chosen(self) -> Topology:
        return self.balanced if self.better == "balanced" else self.out_degree

    def verdict(self) -> str:
        weight = f"its smallest push-sum weight is {self.out_degree.mixing.least_weight:.2g}"
        if self.better == "balanced":
            return f"The digraph is lopsided ({weight}), so it gets balanced weights."
        return (
            f"The digraph is lopsided ({weight}), but keeps out_degree weights: balancing would "
            f"narrow its spectral gap from {self.out_degree.spectral_gap:.2g} to "
            f"{self.balanced.spectral_gap:.2g}."
        )
