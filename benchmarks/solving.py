"""The gradients, rounds and seconds until all agents are within 1e-6 of the optimum.

`td.solve` has nothing to tune. Its rivals get the best step and momentum of a grid.

python benchmarks/solving.py [--libsvm FOLDER]   the eight problems
python benchmarks/solving.py --scale             many variables, and many agents
"""

import argparse
import contextlib
import importlib.util
import itertools
import math
import resource
import time
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import torch
from scipy.optimize import minimize
from solving_problems import AGENTS, problems

import torchdec as td
from torchdec.solving.pooling import rounds_of_a_sum

MOST = 12_000  # gradients
MOMENTA = (0.99, 0.997, 0.97, 0.9, 0.7, 0.0)  # Nesterov's
FACTORS = (256, 128, 64, 32, 16, 8, 4, 2, 1, 1 / 2, 1 / 4, 1 / 8, 1 / 32, 1 / 128)  # of `auto_lr`
SETTINGS = [
    (td.optim.NIDS, td.topology.ring(AGENTS)),
    (td.optim.PGExtraPush, td.topology.ring(AGENTS, directed=True)),
]


class Ended(Exception):
    pass


class Race:
    """Counts the gradients, and ends a run that has arrived, diverged or used `most` of them."""

    may_diverge = True

    def __init__(self, problem, most=MOST):
        self.problem, self.most, self.solution = problem, most, torch.tensor(problem.solution)
        self.gradients, self.seconds, self._start = 0, math.inf, time.perf_counter()

    def loss(self, x):
        distance = (x.detach() - self.solution).norm() / AGENTS**0.5 / self.solution.norm()
        self.distance = float(distance.nan_to_num(math.inf))
        if distance < 1e-6:
            self.seconds = time.perf_counter() - self._start
        has_diverged = self.may_diverge and not distance < 1e6
        if distance < 1e-6 or has_diverged or self.gradients >= self.most:
            raise Ended
        self.gradients += 1
        return self.problem.loss(x)

    def gradient(self, x):
        x = torch.as_tensor(x).detach().requires_grad_()
        return torch.autograd.grad(self.loss(x).sum(), x)[0]

    def __str__(self):
        has_arrived = self.seconds < math.inf
        return (
            f"{self.gradients} in {self.seconds:.2f} s"
            if has_arrived
            else f"{self.distance:.0e} away"
        )


def start(problem, graph):
    network = td.Network(graph)
    zeros = torch.zeros(AGENTS, len(problem.solution), dtype=torch.float64)
    return network, network.parameter(zeros)


def solved(problem, method, graph):
    (network, x), race = start(problem, graph), Race(problem)
    race.may_diverge = False  # it takes a block again that has blown up
    terms = [td.Term(prox, lambda of=of: of(x)) for prox, of in problem.terms]
    with contextlib.suppress(Ended):
        td.solve(lambda: race.loss(x), [x], network, method=method, prox=problem.prox, terms=terms)
    steps = network.router.traffic.rounds
    return f"{race}, {steps + steps // 10 * rounds_of_a_sum(graph)} rounds"


def best_of(problem, run, grid):
    """Every setting gets 1500 gradients, and the five that come nearest get all."""

    def raced(setting, most):
        race = Race(problem, most)
        with contextlib.suppress(Ended):
            run(race, *setting)
        return race

    def rank(race):
        return race.gradients if race.seconds < math.inf else math.inf, race.distance

    trials = {setting: raced(setting, 1500) for setting in grid}
    leaders = sorted(trials, key=lambda setting: rank(trials[setting]))[:5]
    if trials[leaders[0]].seconds == math.inf:
        trials = {setting: raced(setting, MOST) for setting in leaders}
    best = min(trials, key=lambda setting: rank(trials[setting]))
    return f"{trials[best]} at {best}"


def tuned(problem, method, graph):
    def run(race, momentum, factor):
        network, x = start(problem, graph)
        lr = factor * td.optim.auto_lr(method, graph, problem.lipschitz, prox=problem.prox)
        keys = {"momentum": momentum, "nesterov": momentum > 0, "prox": problem.prox}
        optimizer = method([x], network, lr, **keys)
        while True:
            x.grad = race.gradient(x)
            optimizer.step()

    return best_of(problem, run, itertools.product(MOMENTA, FACTORS))


def by_tvopt(problem):
    from tvopt import distributed_solvers, networks

    def run(race, factor):
        f = SimpleNamespace(
            dom=SimpleNamespace(shape=(len(problem.solution), AGENTS)),
            gradient=lambda x: race.gradient(x.T).numpy().T,
        )
        g = problem.prox and SimpleNamespace(
            proximal=lambda y, penalty: problem.prox(torch.tensor(y.T), penalty[0]).numpy().T
        )
        network = networks.Network(networks.circle_graph(AGENTS))
        lr = factor * 1.5 / problem.lipschitz
        distributed_solvers.nids({"f": f, "g": g, "network": network}, lr, num_iter=2 * MOST)

    return best_of(problem, run, [(factor,) for factor in FACTORS[:10]])


def central(problem):
    if problem.central is not None:
        for tolerance in 10.0 ** -np.arange(4, 12):
            keys = {"eps_abs": tolerance, "eps_rel": tolerance, "max_iter": 10**5}
            problem.central.solve(solver="OSQP", warm_start=False, polishing=False, **keys)
            (x,) = problem.central.variables()
            if np.linalg.norm(x.value - problem.solution) < 1e-6 * np.linalg.norm(problem.solution):
                stats = problem.central.solver_stats
                return f"OSQP: {stats.num_iters} in {stats.solve_time:.3f} s"
        return "OSQP does not get there"
    race = Race(problem)

    def value_and_gradient(point):
        x = torch.tensor(point, requires_grad=True)
        value = race.loss(x.expand(AGENTS, -1)).sum()
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    limits = {"maxcor": 60, "ftol": 0, "gtol": 0, "maxiter": MOST}
    with contextlib.suppress(Ended):
        minimize(
            value_and_gradient, 0 * problem.solution, jac=True, method="L-BFGS-B", options=limits
        )
    return f"L-BFGS: {race}"


def large(agents, width, **options):
    network = td.Network(td.topology.exponential(agents))
    torch.manual_seed(0)
    signal = torch.randn(width // 50, dtype=torch.float64).repeat_interleave(50)
    seen = signal + torch.randn(agents, width, dtype=torch.float64)
    x = network.parameter(torch.zeros_like(seen))
    parts = {"prox": td.prox.L1(0.1), "terms": [td.Term(td.prox.L1(0.1), lambda: x.diff(dim=1))]}
    began = time.perf_counter()
    result = td.solve(lambda: (x - seen).square().sum(1) / 2, [x], network, **parts, **options)
    return result, (time.perf_counter() - began) / result.steps


def scale():
    result, seconds = large(AGENTS, 10**6)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
    print(f"A million variables: {result.message} {result.steps} steps of {seconds:.2f} s")
    print(f"The peak of the process: {peak:.2f} GB", flush=True)
    for _ in range(3):
        few, many = (large(n, 50, max_steps=600, tolerance=1e-300)[1] for n in (100, 1000))
        print(f"A step: {few * 1e3:.2f} ms with 100 agents, {many / few:.1f} times that with 1000")


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--libsvm", type=Path, help="a folder with the files mushrooms and a1a")
parser.add_argument("--scale", action="store_true")
args = parser.parse_args()
torch.set_num_threads(1)
warnings.simplefilter("ignore")
if args.scale:
    scale()
for name, build in {} if args.scale else problems(args.libsvm).items():
    problem = build()
    print(f"{name}\n  {central(problem)}")
    for method, graph in SETTINGS:
        print(f"  solve with {method.__name__}: {solved(problem, method, graph)}", flush=True)
        if not problem.terms:
            print(f"  tuned {method.__name__}: {tuned(problem, method, graph)}", flush=True)
    if not problem.terms and importlib.util.find_spec("tvopt"):
        print(f"  tvopt's NIDS: {by_tvopt(problem)}", flush=True)
