"""Realistic hierarchical models on simulated data, each written once for both Pyro and NumPyro."""

from types import SimpleNamespace

import numpy as np


def pyro_language():
    """Pyro, in its default float32."""
    import pyro
    import torch

    def array(values):
        return torch.as_tensor(values, dtype=torch.float32 if values.dtype.kind == "f" else None)

    return SimpleNamespace(
        sample=pyro.sample, deterministic=pyro.deterministic, dist=pyro.distributions, xp=torch, array=array
    )


def numpyro_language():
    import jax.numpy as jnp
    import numpyro

    return SimpleNamespace(
        sample=numpyro.sample,
        deterministic=numpyro.deterministic,
        dist=numpyro.distributions,
        xp=jnp,
        array=jnp.asarray,
    )


def normal(p, name, size, loc=0.0, scale=1.0):
    return p.sample(name, p.dist.Normal(loc, scale).expand([size]).to_event(1))


def scales(p, size):
    return p.sample("sigma", p.dist.HalfNormal(1.0).expand([size]).to_event(1))


def observe(p, distribution, values):
    p.sample("y", distribution.to_event(1), obs=values)


def crossed(p):
    """Subjects crossed with items, not centred."""
    rng = np.random.default_rng(0)
    subject, item, x = rng.integers(40, size=400), rng.integers(25, size=400), rng.normal(size=400)
    y = 1 + 0.5 * x + rng.normal(0, 0.6, 40)[subject] + rng.normal(0, 0.3, 25)[item] + rng.normal(size=400)
    subject, item, x, y = map(p.array, (subject, item, x, y))

    def model():
        beta, sigma = normal(p, "beta", 2, 0.0, 5.0), scales(p, 3)
        a = p.deterministic("subject", sigma[0] * normal(p, "z_subject", 40))
        b = p.deterministic("item", sigma[1] * normal(p, "z_item", 25))
        observe(p, p.dist.Normal(beta[0] + beta[1] * x + a[subject] + b[item], sigma[2]), y)

    return model


def counts(p):
    """Poisson regression with an effect for each of 80 groups, centred."""
    rng = np.random.default_rng(3)
    x, group = rng.normal(size=(240, 4)), np.repeat(np.arange(80), 3)
    y = rng.poisson(np.exp(0.5 + x @ [0.3, -0.2, 0, 0.1] + rng.normal(0, 0.8, 80)[group])).astype(float)
    x, group, y = map(p.array, (x, group, y))

    def model():
        mu, sigma, beta = p.sample("mu", p.dist.Normal(0.0, 3.0)), scales(p, 1), normal(p, "beta", 4)
        observe(p, p.dist.Poisson(p.xp.exp(normal(p, "alpha", 80, mu, sigma[0])[group] + x @ beta)), y)

    return model


def robust(p):
    """Varying intercepts with Student t errors, centred."""
    rng = np.random.default_rng(7)
    group, x = np.repeat(np.arange(60), 6), rng.normal(size=360)
    y = rng.normal(size=60)[group] + x + 0.7 * rng.standard_t(4, 360)
    group, x, y = map(p.array, (group, x, y))

    def model():
        beta, sigma, nu = normal(p, "beta", 2, 0.0, 5.0), scales(p, 2), p.sample("nu", p.dist.Gamma(2.0, 0.1))
        mean = normal(p, "alpha", 60, beta[0], sigma[0])[group] + beta[1] * x
        observe(p, p.dist.StudentT(nu, mean, sigma[1]), y)

    return model


def volatility(p):
    """Stochastic volatility over 100 steps, not centred, so that every innovation is coupled to the rest."""
    rng = np.random.default_rng(5)
    lags = np.subtract.outer(np.arange(100), np.arange(100)).astype(float)
    y = np.exp(np.tril(0.9**lags) @ rng.normal(0, 0.5, 100) / 2) * rng.normal(size=100)
    past, lags, y = map(p.array, ((lags >= 0).astype(float), abs(lags), y))

    def model():
        mu, phi = p.sample("mu", p.dist.Normal(0.0, 2.0)), p.sample("phi", p.dist.Beta(10.0, 2.0))
        h = p.deterministic("h", mu + (past * phi**lags) @ (scales(p, 1) * normal(p, "z", 100)))
        observe(p, p.dist.Normal(0.0, p.xp.exp(h / 2)), y)

    return model


MODELS = {make.__name__: make for make in (crossed, counts, robust, volatility)}
