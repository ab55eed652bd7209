"""Each solver again, from its paper's equations, in dense numpy: E(x) = ½⟨x, Px⟩ + ⟨u, x⟩ on (nodes, labels).

An oracle is a generator of iterates. Those that need the extreme eigenvalues are given the package's estimates.
"""

import itertools

import numpy as np
from scipy.optimize import brentq
from scipy.special import softmax as _softmax
from scipy.special import wrightomega, xlogy

LADDER = (1, 0.85, 0.7, 0.5, 0.35, 0.25, 0.125, 0.06, 0.03, 0.01, 0.003, 0.001, 0)


class Model:
    def __init__(self, u, matrix, lowest, highest):
        self.u, self.matrix, self.lowest, self.highest = u, matrix, lowest, highest

    def product(self, x):
        return (self.matrix @ x.ravel()).reshape(x.shape)

    def gradient(self, x):
        return self.product(x) + self.u

    def energy(self, x):
        return np.sum(x * (0.5 * self.product(x) + self.u))

    def convexified(self):
        return Model(self.u, self.matrix - self.lowest * np.eye(self.u.size), 0, self.highest - self.lowest)


def softmax(scores):
    return _softmax(scores, axis=1)


def project(scores):
    shifts = [brentq(lambda s, r=r: np.maximum(r - s, 0).sum() - 1, r.max() - 2, r.max(), xtol=1e-15) for r in scores]
    return np.maximum(scores - np.array(shifts)[:, None], 0)


def best_on_parabola(objective):
    """The least point in [0, 1] of a quadratic function."""
    a, b, _ = np.polyfit([0, 0.5, 1], [objective(size) for size in (0, 0.5, 1)], 2)
    return min([1, 0, *[np.clip(-b / (2 * a), 0, 1)] * int(a > 0)], key=objective)


def frank_wolfe(m, kind, weight=1.0, step=1.0):
    minimiser, regulariser = {
        "none": (lambda g: np.eye(g.shape[1])[g.argmin(1)], lambda x: 0),
        "entropic": (lambda g: softmax(-g / weight), lambda x: weight * xlogy(x, x).sum()),
        "euclidean": (lambda g: project(-g / weight), lambda x: weight * np.sum(x * x) / 2),
    }[kind]
    x, sigma = softmax(-m.u), weight * (kind != "none")
    for k in itertools.count():
        p = minimiser(m.gradient(x))

        def along(size, x=x, p=p):
            return m.energy(x + size * (p - x)) + regulariser(x + size * (p - x))

        gap, length = np.sum(m.gradient(x) * (x - p)) + regulariser(x) - regulariser(p), np.sum((p - x) ** 2) + 1e-12
        sizes = {
            "diminishing": 2 / (k + 2),
            "length": min(1, length**-0.5),
            "adaptive": np.clip((gap / length + sigma / 2) / (m.highest + sigma), 0, 1),
            "line_search": min(LADDER, key=along) if kind == "entropic" else best_on_parabola(along),
        }
        yield (x := x + sizes.get(step, step) * (p - x))


def cccp(m):
    """log p + L·p = target − ν is solved by Lambert's function, and ν by bisection."""
    x, c = softmax(-m.u), m.highest

    def node(target):
        def p(nu):
            return wrightomega(target - nu + np.log(c)) / c

        return p(brentq(lambda nu: p(nu).sum() - 1, -1e3, 1e3, xtol=1e-14))

    while True:
        yield (x := np.array([node(target) for target in c * x - m.gradient(x)]))


def proximal(m, d=None, adaptive=False, momentum=0.0, corrected=True):
    """Eq. 15, 19, 20 and 21, with q ∝ exp(−θ)."""
    theta, mean = m.u, 0
    for t in itertools.count(1):
        q = softmax(-theta)
        mean = momentum * mean + (1 - momentum) * m.gradient(q)
        pairs = sum(q[:, a] * q[:, b] for a, b in itertools.combinations(range(q.shape[1]), 2))[:, None]
        eta = 1 / (1 + (d or m.highest) * (pairs if adaptive else 1))
        theta = eta * mean / (1 - corrected * momentum**t) + (1 - eta) * theta
        yield softmax(-theta)


def adam(m, d=0.1, gamma1=0.9, gamma2=0.001, corrected=True, overshoot=False):
    """Eq. 20, 22 and 23; γ₂ weighs the new term. Differences of θ have mean zero under q."""
    theta, mean, v = m.u, 0, 0 if corrected else 1
    for t in itertools.count(1):
        q = softmax(-theta)
        mean = gamma1 * mean + (1 - gamma1) * m.gradient(q)
        natural, pull = theta - m.gradient(q), mean / (1 - corrected * gamma1**t) - theta
        natural, pull = (a - np.sum(q * a, 1, keepdims=True) for a in (natural, pull))
        v = gamma2 * natural**2 + (1 - gamma2) * v
        damping = d * np.sqrt(v / (1 - corrected * (1 - gamma2) ** t) + 1e-8) - overshoot
        theta = theta + pull / (1 + damping)
        yield softmax(-theta)


def sweep(m):
    x = softmax(-m.u)
    while True:
        for node in range(len(x)):
            x[node] = softmax(-m.gradient(x))[node]
        yield x.copy()


def pgd(m, step=None):
    x = softmax(-m.u)
    while True:
        d = project(x - m.gradient(x)) - x
        yield (x := x + (step or best_on_parabola(lambda size, x=x, d=d: m.energy(x + size * d))) * d)


def fista(m, step=None):
    """Eq. 129 to 131 of the Frank-Wolfe paper."""
    x = y = softmax(-m.u)
    t, step = 1, step or 1 / (m.highest + 1e-6)
    while True:
        before, x = x, project(y - step * m.gradient(y))
        earlier, t = t, (1 + np.sqrt(1 + 4 * t**2)) / 2
        y = x + (earlier - 1) / t * (x - before)
        yield x


def mirror(m, step=None):
    """Eq. 138."""
    x = softmax(-m.u)
    while True:
        x = x * np.exp(-(step or 1 / (m.highest + 1e-6)) * m.gradient(x))
        yield (x := x / x.sum(1, keepdims=True))


def admm(m, rho=None, half_steps=False, share=0.5):
    """Eq. 140 to 142, where x has the whole unary: `share` is 1."""
    z, y, rho = softmax(-m.u), 0, rho or max(1, m.highest / 2)
    while True:
        x = project(z - (y + m.product(z) / 2 + share * m.u) / rho)
        z = project(x - (-y + m.product(x) / 2 + (1 - share) * m.u) / rho)
        y = y + rho * (x - z)
        yield from (x, z) if half_steps else (x,)


def anneal(m, steps, nudge, hot=1.0, cold=0.01, step=0.8):
    """`nudge` is the fixed field that breaks symmetries, and fades."""
    x, critical = softmax(-m.u), -m.lowest / 2 + 1e-6
    for temperature, progress in zip(np.geomspace(hot, cold, steps), np.linspace(0, 1, steps), strict=True):
        field = -m.gradient(x) / critical + np.clip(1 - progress / 0.8, 0, 1) ** 2 * nudge
        yield (x := (1 - step) * x + step * softmax(field / temperature))


def dc(m, kind, inner=10):
    """Algorithm 1 with P = Q₁ − Q₂, from the centre; each convex problem gets `inner` projected gradient steps."""
    identity, labels = np.eye(m.u.size), m.u.shape[1]
    centring = identity - np.kron(np.eye(len(m.u)), np.ones((labels, labels)) / labels)
    values, vectors = np.linalg.eigh(centring @ m.matrix @ centring)
    convex, largest = {
        "max": ((m.highest + 1e-6) * identity, m.highest),
        "min": (m.matrix - m.lowest * identity, m.highest - m.lowest),
        "ev": (vectors * values.clip(0) @ vectors.T, m.highest),
    }[kind]
    x = np.full(m.u.shape, 1 / labels)
    while True:
        linear = m.u.ravel() - (convex - m.matrix) @ x.ravel()
        for _ in range(inner):
            x = project(x - (convex @ x.ravel() + linear).reshape(x.shape) / (largest + 1e-6))
        yield x


def bethe_rda(m, beta=0.0):
    """Algorithm 1 of the non-local paper, with θ = −u and L = ½⟨μ, Pμ⟩."""
    mu, mean = softmax(-m.u), 0
    for t in itertools.count(1):
        mean = (t - 1) / t * mean + m.product(mu) / t
        yield (mu := softmax(-m.u - t / (t + beta) * mean))


def bethe_md(m, step=1.0, decay=0.5):
    """Algorithm 4, where the entropy's gradient is −log μ."""
    mu = softmax(-m.u)
    for t in itertools.count(1):
        eta = step / t**decay
        g = -np.log(mu) + eta * m.product(mu)
        yield (mu := softmax((-eta * m.u - g) / (1 + eta)))


def bethe_accelerated(m, smoothness=1.0, shrink_scores=False):
    """Algorithm 5, whose ν is the iterate."""
    mu = nu = softmax(-m.u)
    mean = 0
    for t in itertools.count(1):
        c, factor = 2 / (t + 1), t * (t + 1) / (4 * smoothness + t * (t + 1))
        mean = (1 - c) * mean + c * m.product((1 - c) * mu + c * nu)
        nu = softmax(factor * (-m.u - mean) if shrink_scores else -m.u - factor * mean)
        mu = (1 - c) * mu + c * nu
        yield nu
