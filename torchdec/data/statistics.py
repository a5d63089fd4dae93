"""The one owner of figures that are pooled over the sites' rows."""

from typing import Any

from torch import Tensor

from ..network import Network, Summary


class Statistics:
    """This form sends each site's figures exactly. Every rank must make the same calls.

    A subclass may add noise, or keep some kinds of figures at their site.
    """

    is_exact = True  # otherwise loaders leave the inputs unscaled and unfilled, for `finish`
    shows_sites = True  # otherwise a site's own scores stay with it
    hides_models = False  # if so, the agents' models are alike whenever they are scored
    agreement: Any = None  # a subclass of `Agreement`, by which the sites settle on categories

    def __init__(self, network: Network) -> None:
        self.network = network

    def sum(self, kind: Summary, own: Tensor) -> Tensor:
        """The total of a count, a sum or a histogram. It may overwrite `own`."""
        return self.network.ranks.sum_(kind, own)

    def each(self, kind: Summary, own: Any) -> list[Any]:
        """Every site's plain value, for what is not a sum."""
        return self.network.ranks.values(kind, own)

    def moments(self, own: list[Any], names: list[str]) -> list[Any]:
        """Counts, means and squared deviations of the named inputs, in parts that make all rows."""
        return [part for told in self.each(Summary.SCALING, own) for part in told]

    def by_agent(self, kind: Summary, own: list[float], agents: int) -> list[float]:
        """A number of each of all these agents, from those of the local ones."""
        return [number for told in self.each(kind, own) for number in told]

    def bound(self, kind: Summary, own: Tensor) -> Tensor:
        """At least the sites' mean, entry by entry. Here it is their largest."""
        return own.new_tensor(self.each(kind, own.tolist())).amax(0)

    def finish(self, data: Any, request: Any) -> None:
        """Change the `Loaded` data, once its loader has returned."""
