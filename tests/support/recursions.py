"""The methods as their papers print them, in plain NumPy. Each yields x¹, x², ...

`p` holds the start x0, the gradient, prox(v, step), the step alpha, and the dense matrices: A is
column-stochastic (W on an undirected graph), R row-stochastic, and `links` is the adjacency.
"""

import numpy as np


def _eye(p):
    return np.eye(len(p.A))


def extra(p, theta=0.5, second=None):
    second = theta * _eye(p) + (1 - theta) * p.A if second is None else second
    old, x = p.x0, p.A @ p.x0 - p.alpha * p.grad(p.x0)
    while True:
        yield x
        old, x = x, (_eye(p) + p.A) @ x - second @ old - p.alpha * (p.grad(x) - p.grad(old))


def pg_extra(p, smooth=1):
    old, half = p.x0, p.A @ p.x0 - smooth * p.alpha * p.grad(p.x0)
    while True:
        yield (x := p.prox(half, p.alpha))
        change = smooth * (p.grad(x) - p.grad(old))
        old, half = x, p.A @ x + half - (_eye(p) + p.A) / 2 @ old - p.alpha * change


def p_extra(p):
    return pg_extra(p, smooth=0)


def nids(p):
    mixing = (_eye(p) + p.A) / 2
    old, z = p.x0, mixing @ (p.x0 - p.alpha * p.grad(p.x0))
    while True:
        yield (x := p.prox(z, p.alpha))
        old, z = x, z - x + mixing @ (2 * x - old - p.alpha * (p.grad(x) - p.grad(old)))


def extra_push(p, theta, fixed=None):
    second = theta * _eye(p) + (1 - theta) * p.A
    w = np.ones((len(p.A), 1)) if fixed is None else fixed
    old_x, old_z = p.x0, w * p.x0
    z = p.A @ old_z - p.alpha * p.grad(p.x0)
    while True:
        w = p.A @ w if fixed is None else fixed
        yield (x := z / w)
        new = (p.A + _eye(p)) @ z - second @ old_z - p.alpha * (p.grad(x) - p.grad(old_x))
        old_x, old_z, z = x, z, new


def normalized_extra_push(p, theta):
    limit = np.linalg.matrix_power(p.A, 4096).sum(1, keepdims=True)
    return extra_push(p, theta, limit * len(limit) / limit.sum())


def pg_extra_push(p, theta, smooth=1):
    second = theta * _eye(p) + (1 - theta) * p.A
    w, old_x, old_z = np.ones((len(p.A), 1)), p.x0, p.x0
    half = p.A @ p.x0 - smooth * p.alpha * p.grad(p.x0)
    while True:
        w = p.A @ w
        yield (x := p.prox(half / w, p.alpha / w))
        change = smooth * (p.grad(x) - p.grad(old_x))
        half = p.A @ (w * x) + half - second @ old_z - p.alpha * change
        old_x, old_z = x, w * x


def p_extra_push(p, theta):
    return pg_extra_push(p, theta, smooth=0)


def add_opt(p):
    mass, w, tracker, x = p.x0, np.ones((len(p.A), 1)), p.grad(p.x0), p.x0
    for k in range(10**6):
        A = p.at(k)
        mass, w, old = A @ mass - p.alpha * tracker, A @ w, x
        yield (x := mass / w)
        tracker = p.at(k + 1) @ tracker + p.grad(x) - p.grad(old)


def push_pull(p):
    x, tracker = p.x0, p.grad(p.x0)
    while True:
        old, x = x, p.R @ (x - p.alpha * tracker)
        yield x
        tracker = p.A @ tracker + p.grad(x) - p.grad(old)


def surplus(p, epsilon):
    x, y = p.x0, 0 * p.x0
    while True:
        moved = p.R @ x + epsilon * y - p.alpha * p.grad(x)
        x, y = p.prox(moved, p.alpha), x - p.R @ x + p.A @ y - epsilon * y
        yield x


def subgradient_push(p, adapt_first=False):
    z, w, x = p.x0, np.ones((len(p.A), 1)), p.x0
    for k in range(10**6):
        A, step = p.at(k), p.alpha * p.grad(x)
        z, w = A @ (z - step) if adapt_first else A @ z - step, A @ w
        yield (x := z / w)


def dgd(p, matrix=None):
    x = p.x0
    while True:
        mixed = (p.A if matrix is None else matrix) @ x
        yield (x := p.prox(mixed - p.alpha * p.grad(x), p.alpha))


def row_stochastic_dgd(p):
    return dgd(p, p.R)


def weight_balancing(p):
    x, degree = p.x0, p.links.sum(0)
    walk = np.linalg.matrix_power((_eye(p) + p.links / degree) / 2, 4096).sum(1)
    w = np.full(len(x), 0.75 / (walk.max() * (degree / walk).max()))
    while True:
        x = (np.diag(1 - degree * w) + p.links * w) @ x - p.alpha * p.grad(x)
        w = w / 2 + p.links @ w / (2 * degree)
        yield x


def dista(p, q):
    x = p.x0
    while True:
        blend = (1 - q) * p.A @ p.A @ x + q * (x - p.alpha * p.grad(x))
        yield (x := p.prox(blend, q * p.alpha))


def admm(p, penalty):
    c, rho, degree = penalty / p.alpha, 1 / p.alpha, p.links.sum(1, keepdims=True)
    x, multiplier, divisor = p.x0, 0 * p.x0, 2 * c * degree + rho
    while True:
        slope = p.grad(x) + c * (degree * x - p.links @ x) + multiplier
        yield (x := p.prox(x - slope / divisor, 1 / divisor))
        multiplier = multiplier + c * (degree * x - p.links @ x)


def all_reduce(p):
    x = p.x0
    while True:
        yield (x := np.tile((x - p.alpha * p.grad(x)).mean(0), (len(x), 1)))


def nids_with_own_steps(p, steps):
    """Li, Shi and Yan, with c = 1 / (2 max α)."""
    mixing = _eye(p) - steps / (2 * steps.max()) * (_eye(p) - p.A)
    old, z = p.x0, mixing @ (p.x0 - steps * p.grad(p.x0))
    while True:
        yield (x := p.prox(z, steps))
        old, z = x, z - x + mixing @ (2 * x - old - steps * (p.grad(x) - p.grad(old)))


def opapc(p, strong_convexity, rounds=None):
    """Yields x_g. P is built from the eigenvectors of I − W, and not by rounds."""
    mu, lipschitz = strong_convexity, 1 / p.alpha
    values, vectors = np.linalg.eigh(_eye(p) - p.A)
    chi = values[-1] / values[1]
    degree = rounds or int(np.ceil(np.sqrt(chi)))
    c1, c2 = (np.sqrt(chi) - 1) / (np.sqrt(chi) + 1), (chi + 1) / (chi - 1)
    c3, chebyshev = 2 * chi / ((1 + chi) * values[-1]), np.polynomial.Chebyshev.basis(degree)
    gossip = vectors * (1 - chebyshev(c2 * (1 - c3 * values)) / chebyshev(c2)) @ vectors.T
    tau = min(1, (1 + c1**degree) / (2 * np.sqrt(lipschitz / mu) * (1 - c1**degree)))
    eta = 1 / (4 * tau * lipschitz)
    theta = (1 + c1 ** (2 * degree)) / (eta * (1 + c1**degree) ** 2)
    x, x_f, y = p.x0, p.x0, 0 * p.x0
    while True:
        x_g = tau * x + (1 - tau) * x_f
        slope = p.grad(x_g) - mu * x_g
        y = y + theta * gossip @ (x - eta * (slope + y)) / (1 + eta * mu)
        old, x = x, (x - eta * (slope + y)) / (1 + eta * mu)
        x_f = x_g + 2 * tau / (2 - tau) * (x - old)
        yield tau * x + (1 - tau) * x_f


def relay_sgd(p):
    """Algorithm 1 of Vogels and others, on a graph that is a tree."""
    n, x = len(p.links), p.x0
    arcs = list(zip(*np.nonzero(p.links), strict=True))
    m, c = dict.fromkeys(arcs, 0), dict.fromkeys(arcs, 0)
    while True:
        half = x - p.alpha * p.grad(x)
        m, c = (
            {
                (i, j): own[i] + sum(old[k, to] for k, to in arcs if to == i and k != j)
                for i, j in arcs
            }
            for own, old in ((half, m), (np.ones(n), c))
        )
        heard = [[sum(own[k, to] for k, to in arcs if to == i) for i in range(n)] for own in (m, c)]
        yield (x := (half + np.array(heard[0])) / (1 + np.array(heard[1]))[:, None])


def nids_with(p, mixing, theta):
    """NIDS with any doubly stochastic matrix and a free theta."""
    x, y, e = p.x0, 0, 0
    while True:
        z = x - p.alpha * p.grad(x) + y
        pull = mixing @ (z + e) - (z + e)
        y, x = y + theta * pull, p.prox(z + pull, p.alpha)
        e = x - (z + pull)
        yield x


def chebyshev(weights, rounds):
    values, vectors = np.linalg.eigh(weights)
    t = np.polynomial.Chebyshev.basis(rounds, domain=[values[0], values[-2]])
    return vectors * (1 + t(values)) / (1 + t(1)) @ vectors.T


def least_squares_polynomial(weights, rounds):
    """The polynomial with P(1) = 1 that is nearest to the mean, in Frobenius' norm."""
    eye = np.eye(len(weights))
    terms = [np.linalg.matrix_power(weights - eye, k) for k in range(1, rounds + 1)]
    fit = np.linalg.lstsq(np.reshape(terms, (rounds, -1)).T, (1 / len(eye) - eye).ravel())[0]
    return eye + np.tensordot(fit, terms, 1)
