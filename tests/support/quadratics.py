"""Small least-squares problems, and a loop that runs an optimizer on them."""

import itertools

import numpy as np
import torch

import torchdec as td

UNDIRECTED = td.topology.random(7, 11, seed=1)
DIRECTED = td.topology.random(7, 15, directed=True, seed=1)
_SOLUTIONS = {}


class Quadratic:
    """`½‖a_i x − b_i‖² + weights_i ‖x‖₁`, with L = 1 and unequal starts."""

    def __init__(self, agents=7, rows=8, features=4, seed=0):
        rng = np.random.default_rng(seed)
        self.a = rng.standard_normal((agents, rows, features))
        self.a /= np.linalg.norm(self.a, 2, axis=(1, 2)).max()
        self.b = self.a @ rng.standard_normal(features) + 0.2 * rng.standard_normal((agents, rows))
        self.x0 = rng.standard_normal((agents, features))
        self.weights = rng.uniform(0.01, 0.1, agents)

    def grad(self, x):
        return np.einsum("nmp,nm->np", self.a, np.einsum("nmp,np->nm", self.a, x) - self.b)

    def solution(self, l1=False):
        key = self.a.tobytes(), self.b.tobytes(), l1 and self.weights.tobytes()
        if key not in _SOLUTIONS:
            _SOLUTIONS[key] = self._solve(l1)
        return _SOLUTIONS[key]

    def _solve(self, l1):
        a, b = np.concatenate(self.a), self.b.ravel()
        if not l1:
            return np.linalg.lstsq(a, b)[0]
        from sklearn.linear_model import Lasso

        model = Lasso(self.weights.sum() / len(b), fit_intercept=False, tol=1e-14, max_iter=10**5)
        return model.fit(a, b).coef_

    def error(self, x, l1=False):
        solution = self.solution(l1)
        return np.linalg.norm(np.asarray(x) - solution, axis=1).max() / np.linalg.norm(solution)


class Run:
    def __init__(self, problem, method, topology, lr, l1=False, dtype=torch.float64, **options):
        self.network = (
            topology if isinstance(topology, td.Network) else td.Network(topology, timeout=60)
        )
        local = self.network.local
        self.x = self.network.parameter(torch.tensor(problem.x0[local], dtype=dtype))
        self._a, self._b = (torch.tensor(t[local], dtype=dtype) for t in (problem.a, problem.b))
        if l1:
            options["prox"] = td.prox.L1(torch.tensor(problem.weights[local]))
        self.optimizer = method([self.x], self.network, lr, **options)

    def steps(self, count, scheduler=None):
        """Take `count` steps, and return the local agents' rows."""
        a, b = self._a.numpy(), self._b.numpy()  # NumPy's small calls are the cheaper
        for _ in range(count):
            residual = (a @ self.x.detach().numpy()[..., None])[..., 0] - b
            self.x.grad = torch.from_numpy((residual[:, None] @ a)[:, 0])
            self.optimizer.step()
            if scheduler:
                scheduler.step()
        return self.x.detach().numpy().copy()

    def settles(self, is_close, most):
        """Whether the rows come close within `most` steps, and are still so 50 steps later."""
        looks = (is_close(self.steps(50)) for _ in range(most // 50))
        return any(all(pair) for pair in itertools.pairwise(looks))
