"""Drawn convex problems, each stated for `td.solve` and, independently, for CVXPY."""

import warnings

import networkx as nx
import numpy as np
import torch

import torchdec as td

PARTS = ["l1", "variation", "half-spaces", "equality", "ball", "hinge", "deviations"]


def draw_graph(rng, agents):
    kind = rng.choice(["undirected", "balanced", "lopsided"])
    while True:
        seed = int(rng.integers(2**31))
        graph = nx.gnp_random_graph(agents, 0.45, seed=seed, directed=kind != "undirected")
        if kind == "lopsided":  # a ring in which many agents also send to the first
            graph = nx.cycle_graph(agents, nx.DiGraph)
            graph.add_edges_from((i, 0) for i in range(1, agents) if rng.random() < 0.6)
        if (nx.is_connected if kind == "undirected" else nx.is_strongly_connected)(graph):
            break
    topology = td.Topology(graph)
    if kind == "undirected":
        return kind, topology, [td.optim.NIDS, td.optim.PGEXTRA][rng.integers(2)]
    topology = topology.with_weights("balanced" if kind == "balanced" else "out_degree")
    return kind, topology, [td.optim.NIDS, td.optim.PGExtraPush][rng.integers(2)]


class Drawn:
    """It is drawn at scale 1. The solver sees x times `unit`, and the objective times `worth`."""

    def __init__(self, seed):
        rng = np.random.default_rng([seed, 45])
        self.agents, self.width = n, d = int(rng.integers(3, 13)), int(rng.integers(3, 16))
        self.graph, self.topology, self.method = draw_graph(rng, n)
        self.unit, self.worth = 10 ** rng.uniform(-4, 4, 2)
        self.loss = rng.choice(["squares", "squares", "logistic", "huber", "linear"])
        self.parts = [part for part in PARTS if rng.random() < 0.3]
        self.is_zero = rng.random() < 0.12
        if self.is_zero:
            self.parts = ["l1", *(part for part in self.parts if part in PARTS[1:3])]
        elif self.loss == "linear" and "ball" not in self.parts:
            self.parts.append("ball")
        rows, inside = int(rng.integers(2, 12)), rng.normal(size=d) * 0.3 * (not self.is_zero)
        self.a, self.b = rng.normal(size=(n, rows, d)), rng.normal(size=(n, rows))
        self.b += self.a @ rng.normal(size=d)
        self.ridge = 10 ** rng.uniform(-3, 0) * (self.loss != "linear")
        self.l1 = 10 ** rng.uniform(-2, 0) + self.is_zero * 10 * np.abs(self.b).sum(1).max()
        self.variation = 10 ** rng.uniform(-2, 0.5)
        self.normals = rng.normal(size=(n, 3, d))
        self.offsets = self.normals @ inside + rng.uniform(0.05, 1, (n, 3))
        self.row_units = 10 ** rng.uniform(-2, 2, (n, 3))
        self.plane = rng.normal(size=d)
        self.level = self.plane @ inside
        self.centres = inside + rng.normal(size=(n, d)) * 0.3
        self.radii = np.linalg.norm(self.centres - inside, axis=1) + rng.uniform(0.1, 1, n)
        self.start = rng.normal(size=(n, d)) * rng.integers(2)

    def __repr__(self):
        scales = f"x {self.unit:.0e}, objective {self.worth:.0e}"
        what = f"{self.loss} {self.parts}{' zero' * self.is_zero}"
        return f"{self.method.__name__} on {self.agents} {self.graph}: {what}, {scales}"

    def solve(self, dtype=torch.float64, **options):
        """The result, and each local agent's x at scale 1."""
        network = td.Network(self.topology)
        a, b, normals, offsets, units, centres, radii, start = (
            torch.tensor(array[network.local], dtype=dtype)
            for array in (
                *(self.a, self.b, self.normals, self.offsets, self.row_units),
                *(self.centres, self.radii, self.start),
            )
        )
        x, unit, worth = network.parameter(start * self.unit), self.unit, self.worth
        plane = torch.tensor(self.plane, dtype=dtype)

        def scores():
            return (a @ x[..., None])[..., 0] / unit

        def objective():
            each = {
                "squares": lambda p: (p - b).square() / 2,
                "logistic": lambda p: torch.logaddexp(-b.sign() * p, 0 * b),
                "huber": lambda p: torch.nn.functional.huber_loss(p, b, reduction="none"),
                "linear": lambda p: -p * b,
            }[self.loss](scores())
            return worth * (each.sum(1) + self.ridge / 2 * (x / unit).square().sum(1))

        terms = {
            "l1": (td.prox.L1(self.l1 * worth / unit), lambda: x),
            "ball": (td.prox.Ball(radii * unit, centres * unit), lambda: x),
            "variation": (td.prox.L1(self.variation * worth / unit), lambda: x.diff(dim=1)),
            "half-spaces": (
                td.prox.Box(upper=offsets * units * unit),
                lambda: (normals @ x[..., None])[..., 0] * units,
            ),
            "equality": (td.prox.Box(self.level, self.level), lambda: x @ plane / unit),
            "hinge": (td.prox.Hinge(worth), lambda: 1 - b.sign() * scores()),
            "deviations": (td.prox.L1(worth / 2), lambda: scores() - b),
        }
        simple = next((part for part in self.parts if part in ("l1", "ball")), None)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "This digraph is lopsided|solve has not converged")
            result = td.solve(
                objective,
                [x],
                network,
                method=self.method,
                prox=terms[simple][0] if simple else None,
                terms=[td.Term(*terms[part]) for part in self.parts if part != simple],
                **options,
            )
        return result, x.detach().double().numpy() / unit

    def in_cvxpy(self):
        import cvxpy as cp  # here, so that the ranks are spared its import

        x, n = cp.Variable(self.width), self.agents
        p, b = self.a.reshape(-1, self.width) @ x, self.b.ravel()
        value = n * self.ridge / 2 * cp.sum_squares(x)
        value += {
            "squares": cp.sum_squares(p - b) / 2,
            "logistic": cp.sum(cp.logistic(-cp.multiply(np.sign(b), p))),
            "huber": cp.sum(cp.huber(p - b)) / 2,
            "linear": -b @ p,
        }[self.loss]
        penalties = {
            "l1": n * self.l1 * cp.norm1(x),
            "variation": n * self.variation * cp.tv(x),
            "hinge": cp.sum(cp.pos(1 - cp.multiply(np.sign(b), p))),
            "deviations": cp.norm1(p - b) / 2,
        }
        constraints = {
            "half-spaces": [self.normals.reshape(-1, self.width) @ x <= self.offsets.ravel()],
            "equality": [self.plane @ x == self.level],
            "ball": [cp.norm(x - c) <= r for c, r in zip(self.centres, self.radii, strict=True)],
        }
        value += sum(penalties.get(part, 0) for part in self.parts)
        kept = [own for part in self.parts for own in constraints.get(part, [])]
        return x, cp.Problem(cp.Minimize(value), kept)

    def errors(self, result, rows):
        """The worst relative gap to CVXPY's objective, and the worst breach of a constraint."""
        x, problem = self.in_cvxpy()
        with warnings.catch_warnings(action="ignore"):
            least = problem.solve(solver="CLARABEL")
        values, breaches = [result.objective / self.worth], [0.0]
        for x.value in rows:
            values.append(problem.objective.value)
            breaches += [np.max(constraint.violation()) for constraint in problem.constraints]
        return max(abs(value - least) for value in values) / max(abs(least), 1), max(breaches)
