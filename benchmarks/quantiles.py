"""Quantiles against closed forms, from exact draws: `python -m benchmarks.quantiles`."""

import argparse
import warnings

import numpy as np
import torch
from scipy import optimize, special, stats

import torchsecf as secf

from .measure import print_table

LEVELS = [0.05, 0.5, 0.95]


def gamma(rng, shape):
    y = rng.gamma(2.0, size=(*shape, 1))
    return np.log(y), 2 - y, y[..., 0], stats.gamma(2).ppf(LEVELS)


def beta(rng, shape):
    y = rng.beta(2.0, 5.0, (*shape, 1))
    return special.logit(y), 2 - 7 * y, y[..., 0], stats.beta(2, 5).ppf(LEVELS)


def student(rng, shape):
    y = rng.standard_t(5, (*shape, 1))
    return y, -6 * y / (5 + y**2), y[..., 0], stats.t(5).ppf(LEVELS)


def product(rng, shape):
    """A gamma variable times a normal one, so that the jump lies on a curve."""
    y, z = rng.gamma(6.0, size=shape), rng.normal(1.5, 1, shape)

    def short_of(t, level):
        return stats.gamma(6).expect(lambda y: special.ndtr(t / y - 1.5)) - level

    truth = [optimize.brentq(short_of, -50, 100, (level,), xtol=1e-9) for level in LEVELS]
    return np.stack([np.log(y), z], -1), np.stack([6 - y, 1.5 - z], -1), y * z, np.array(truth)


TARGETS = {target.__name__: target for target in (gamma, beta, student, product)}


def errors(name, n, runs):
    """The reduced and the plain quantiles' errors, and the former's standard errors, each (runs, levels)."""
    x, u, values, truth = map(torch.from_numpy, TARGETS[name](np.random.default_rng(0), (runs, n)))
    results = [
        secf.quantile(f, secf.Draws(*draws), LEVELS, progress=False)
        for f, *draws in zip(values, x, u, strict=True)
    ]
    mean, plain, mcse = (
        torch.stack([getattr(r, key) for r in results]) for key in ("mean", "mc_mean", "mcse")
    )
    return mean - truth, plain - truth, mcse


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.quantiles", description=__doc__)
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--draws", type=int, nargs="+", default=[200, 4000])
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", secf.SteinWarning)
    for name in TARGETS:
        for n in options.draws:
            error, plain, mcse = errors(name, n, options.runs)
            gains = (plain.square().mean(0) / error.square().mean(0)).tolist()
            bias = float((error.mean(0) / mcse.median(0).values).abs().max())
            rows.append([name, n, *gains, bias, f"{(error.abs() < 1.96 * mcse).double().mean():.0%}"])
    header = ["Target", "Draws", "Gain at 5%", "Median", "95%", "Largest bias / mcse", "Coverage"]
    print_table(f"{options.runs} runs each", header, rows)


if __name__ == "__main__":
    main()
