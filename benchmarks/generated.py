"""Random posteriors whose expectations are known to rounding, and three samplers for them. Needs NumPyro.

Independent variables y become tⱼ = exp(aⱼ y₀) yⱼ + bⱼ y₀ + cⱼ y₁², for j > 1, and then x = Mt. The a and b
make a hierarchy, the c bend the posterior, and M correlates it. Every expectation is a sum of products of
one-dimensional integrals.
"""

from collections.abc import Callable
from dataclasses import dataclass
from itertools import pairwise

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.infer import NUTS
from scipy import integrate, special, stats

jax.config.update("jax_enable_x64", True)

KINDS = ("skew", "curvature", "tails", "kinks", "hierarchy", "mixed")
SAMPLERS = ("exact", "NUTS", "MALA")
_WARM_UP = 400


@dataclass(frozen=True)
class Variable:
    """A log density, `family(xp, y, *parameters)` with NumPy or JAX as xp; and an exact sampler."""

    family: Callable
    parameters: tuple[float, ...]
    sample: Callable

    def mean(self, f):
        def integral(g):
            def integrand(y):
                density = np.exp(self.family(np, y, *self.parameters))
                return g(y) * density if density > 0 else 0.0

            edges = (-np.inf, -8, -2, 0, 2, 8, np.inf)
            parts = (integrate.quad(integrand, a, b, epsabs=1e-15, epsrel=1e-13) for a, b in pairwise(edges))
            return sum(part[0] for part in parts)

        with np.errstate(over="ignore"):
            return integral(f) / integral(lambda y: 1.0)


def _log_gamma(xp, y, a):
    return a * (y / a**0.5 - xp.expm1(y / a**0.5))


def _student(xp, y, nu):
    return -(nu + 1) / 2 * xp.log1p(y**2 / nu)


def _kinked(xp, y, centre, left, right):
    return -((y - centre) ** 2) / 2 - xp.maximum(-left * y, right * y)


def skewed(rng, least=1.5):
    """The logarithm of a gamma variable, scaled to a variance near one."""
    a = least * np.exp(rng.uniform(0, 2.5))
    return Variable(
        _log_gamma,
        (a,),
        lambda rng, size: a**0.5 * np.log(rng.gamma(a, 1 / a, size)),
    )


def student(rng):
    nu = rng.uniform(4.5, 12)
    return Variable(_student, (nu,), lambda rng, size: rng.standard_t(nu, size))


def kinked(rng):
    """A normal likelihood, times an asymmetric Laplace prior or a hinge loss."""
    centre, left, right = rng.normal(), rng.uniform(0.5, 3), rng.uniform(0.5, 3) * (rng.random() < 0.7)
    low, high = centre + left, centre - right
    odds = high**2 / 2 + special.log_ndtr(high) - low**2 / 2 - special.log_ndtr(-low)

    def sample(rng, size):
        above = stats.truncnorm.rvs(-high, np.inf, high, size=size, random_state=rng)
        below = stats.truncnorm.rvs(-np.inf, -low, low, size=size, random_state=rng)
        return np.where(rng.random(size) < special.expit(odds), above, below)

    return Variable(_kinked, (centre, left, right), sample)


class Generated:
    """Posterior `number` of the family `seed`. Its kind and its sampler follow from the number."""

    def __init__(self, seed, number):
        self.seed, rng = (seed, number), np.random.default_rng([seed, number])
        self.kind, self.sampler = KINDS[number % len(KINDS)], SAMPLERS[number // len(KINDS) % len(SAMPLERS)]
        self.draws = int(200 * 20 ** rng.random())
        has = {kind: self.kind == kind or (self.kind == "mixed" and rng.random() < 0.6) for kind in KINDS}
        low, high = (8, 100) if has["hierarchy"] else (2, 30) if has["curvature"] else (1, 30)
        self.d = d = round(low * (high / low) ** rng.random()) + has["curvature"]
        # The first two are raised to powers, so their tails are light.
        light = 2 if has["hierarchy"] or has["curvature"] else 0
        special_ones = [student] * has["tails"] + [kinked] * has["kinks"]
        self.variables = [skewed(rng, 4.0) for _ in range(light)]
        for j in range(light, d):
            odd = special_ones and (j == light or rng.random() < 0.5)
            self.variables.append(special_ones[rng.integers(len(special_ones))](rng) if odd else skewed(rng))
        later = np.arange(d) > 1
        self.a = has["hierarchy"] * later * rng.uniform(-0.35, 0.35) * rng.uniform(0.3, 1, d)
        self.b = has["hierarchy"] * later * rng.normal(0, 0.5, d)
        self.c = (
            has["curvature"] * later * rng.normal(0, 0.3, d) * ((rng.random(d) < 3 / d) | (np.arange(d) == 2))
        )
        rho = 0.0 if has["hierarchy"] or rng.random() < 0.4 else rng.uniform(-0.9, 0.9)
        correlation = rho ** abs(np.arange(d) - np.arange(d)[:, None])
        self.mixing = 10 ** rng.uniform(-1, 1, (d, 1)) * np.linalg.cholesky(correlation)
        self.rows = np.unique(np.r_[0, min(2, d - 1), rng.choice(d, min(d, 4), replace=False)])

    def __str__(self):
        return f"{self.kind}, d = {self.d}, {self.draws:,} {self.sampler} draws"

    def bend(self, y):
        return np.exp(self.a * y[..., :1]) * y + self.b * y[..., :1] + self.c * y[..., 1 % self.d, None] ** 2

    def unbend(self, xp, t):
        return xp.exp(-self.a * t[..., :1]) * (
            t - self.b * t[..., :1] - self.c * t[..., 1 % self.d, None] ** 2
        )

    def log_prob(self, t):
        y = self.unbend(jnp, t)
        total = -self.a.sum() * t[0]
        for family in dict.fromkeys(v.family for v in self.variables):
            own = np.flatnonzero([v.family is family for v in self.variables])
            total += family(jnp, y[own], *np.array([self.variables[j].parameters for j in own]).T).sum()
        return total

    def integrands(self, t):
        """Some coordinates of x, and the squares of t and a bounded function of y there."""
        return np.concatenate(
            [
                (t @ self.mixing.T)[..., self.rows],
                t[..., self.rows] ** 2,
                np.tanh(self.unbend(np, t))[..., self.rows],
            ],
            -1,
        )

    def truth(self):
        hub, bend, means, squares = self.variables[0], self.variables[1 % self.d], [], []
        h1, h2 = (hub.mean(lambda y, p=p: y**p) if self.b.any() else 0 for p in (1, 2))
        b2, b4 = (bend.mean(lambda y, p=p: y**p) if self.c.any() else 0 for p in (2, 4))
        for j, (v, a, b, c) in enumerate(zip(self.variables, self.a, self.b, self.c, strict=True)):
            y1, e1 = v.mean(lambda y: y), hub.mean(lambda y, a=a: np.exp(a * y)) if a else 1
            means.append(e1 * y1 + b * h1 + c * b2)
            if j in self.rows:
                e2, eh = (
                    hub.mean(lambda y, a=a, p=p: np.exp(a * y) * (y if p else np.exp(a * y))) if a else 1
                    for p in (0, 1)
                )
                cross = y1 * (b * eh + c * e1 * b2) + b * c * h1 * b2
                squares.append(e2 * v.mean(lambda y: y**2) + b**2 * h2 + c**2 * b4 + 2 * cross)
        return np.r_[
            (self.mixing @ means)[self.rows], squares, [self.variables[j].mean(np.tanh) for j in self.rows]
        ]

    def sample(self, runs):
        """Points, scores and integrands, each (runs, n, ...). Chains start from exact draws."""
        rng = np.random.default_rng([*self.seed, 1])
        t = self.bend(np.stack([v.sample(rng, (runs, self.draws)) for v in self.variables], -1))
        key, scale = jax.random.PRNGKey(int(rng.integers(2**31))), t.std((0, 1))
        if self.sampler == "NUTS":
            kernel = NUTS(potential_fn=lambda t: -self.log_prob(t), max_tree_depth=7)
            chain = jax.vmap(lambda key, start: _nuts(key, kernel, start, self.draws))
            t = np.asarray(jax.jit(chain)(jax.random.split(key, runs), t[:, 0]))
        elif self.sampler == "MALA":
            chain = jax.vmap(lambda key, z: _mala(key, lambda z: self.log_prob(z * scale), z, self.draws))
            t = np.asarray(jax.jit(chain)(jax.random.split(key, runs), t[:, 0] / scale)) * scale
        scores = np.asarray(jax.jit(jax.vmap(jax.vmap(jax.grad(self.log_prob))))(t))
        return t @ self.mixing.T, scores @ np.linalg.inv(self.mixing), self.integrands(t)


def _nuts(key, kernel, start, draws):
    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, state.z

    return jax.lax.scan(step, kernel.init(key, _WARM_UP, start), length=_WARM_UP + draws)[1][_WARM_UP:]


def _mala(key, log_prob, start, draws):
    """One chain, whose step is tuned during warm-up to accept 57% of proposals."""
    evaluate = jax.value_and_grad(log_prob)

    def step(state, inputs):
        (z, height, slope, log_step), (key, rate) = state, inputs
        first, second = jax.random.split(key)
        h, noise = jnp.exp(log_step), jax.random.normal(first, z.shape)
        new = z + h**2 / 2 * slope + h * noise
        new_height, new_slope = evaluate(new)
        back = noise + h / 2 * (slope + new_slope)
        chance = jnp.nan_to_num(jnp.exp(jnp.minimum(new_height - height + (noise**2 - back**2).sum() / 2, 0)))
        moved = jax.random.uniform(second) < chance
        z, height, slope = (
            jnp.where(moved, a, b) for a, b in ((new, z), (new_height, height), (new_slope, slope))
        )
        return (z, height, slope, log_step + rate * (chance - 0.574)), z

    rates = np.r_[0.3 / np.sqrt(1 + np.arange(_WARM_UP)), np.zeros(draws)]
    state = (start, *evaluate(start), -np.log(len(start)) / 6 - 0.5)
    return jax.lax.scan(step, state, (jax.random.split(key, len(rates)), rates))[1][_WARM_UP:]
