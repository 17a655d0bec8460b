"""How often the score check catches each mistake, and warns about correct draws.

Run with `python -m benchmarks.score_check`. Every target is made here, from a fixed seed.
"""

import argparse
import itertools
import time
import warnings
from collections import defaultdict

import numpy as np
import torch
from scipy import special

from torchsecf.draws.problem import Problem
from torchsecf.score_check.check import check_scores


# A target has independent coordinates until it is mixed: (exact draws, log density, score).
def gaussian():
    return lambda rng, size: rng.normal(size=size), lambda y: -(y**2) / 2, lambda y: -y


def log_gamma(a=2.0):
    return (
        lambda rng, size: np.log(rng.gamma(a, size=size)),
        lambda y: a * y - np.exp(y),
        lambda y: a - np.exp(y),
    )


def student(nu):
    return (
        lambda rng, size: rng.standard_t(nu, size),
        lambda y: -(nu + 1) / 2 * np.log1p(y**2 / nu),
        lambda y: -(nu + 1) * y / (nu + y**2),
    )


def bimodal(gap=2.0):
    return (
        lambda rng, size: rng.normal(size=size) + gap * rng.choice([-1, 1], size),
        lambda y: np.logaddexp(gap * y, -gap * y) - y**2 / 2,
        lambda y: gap * np.tanh(gap * y) - y,
    )


def langevin(rng, target, shape, step, *, adjusted=True, start=None):
    """MALA or ULA chains (runs, n, d), from exact draws unless `start` is given."""
    draw, log_prob, score = target
    runs, n, d = shape
    y = draw(rng, (runs, d)) if start is None else start
    out = np.empty(shape)
    for t in range(n):
        out[:, t] = y
        noise = rng.normal(size=y.shape)
        new = y + step**2 / 2 * score(y) + step * noise
        if adjusted:
            back = (y - new - step**2 / 2 * score(new)) / step
            ratio = (log_prob(new) - log_prob(y) + (noise**2 - back**2) / 2).sum(-1, keepdims=True)
            new = np.where(np.log(rng.random((runs, 1))) < ratio, new, y)
        y = new
    return out


def autoregression(rng, shape, rho):
    """Stationary standard normal chains (runs, n, d)."""
    y = rng.normal(size=shape)
    for t in range(1, shape[1] if rho else 0):
        y[:, t] = rho * y[:, t - 1] + (1 - rho**2) ** 0.5 * y[:, t]
    return y


def mix(rng, y, v, rho):
    """Give neighbouring coordinates a correlation of rho, scales from 1e-3 to 1e3, and offsets."""
    d = y.shape[-1]
    scales = 10 ** rng.uniform(-3, 3, d) if rho else np.ones(d)
    factor = scales[:, None] * np.linalg.cholesky(rho ** abs(np.arange(d) - np.arange(d)[:, None]))
    return y @ factor.T + scales * rng.normal(size=d) * 3, v @ np.linalg.inv(factor)


def edited(u, columns, change):
    u = u.copy()
    u[..., columns] = change(u[..., columns])
    return u


def mistakes(rng, runs):
    """Yield the mistake, the setting, draws and scores."""
    targets = {"Gaussian": gaussian(), "skewed": log_gamma()}
    shapes = [(1, 0.0), (4, 0.0), (4, 0.99), (11, -0.6), (30, 0.6)]
    for (name, target), sampler, (d, rho) in itertools.product(targets.items(), ("iid", "MALA"), shapes):
        shape, setting = (runs, 1000, d), f"{name} {sampler} d={d} rho={rho}"
        step = 1.2 * d ** (-1 / 6) * (1.0 if name == "Gaussian" else 0.6)
        y = target[0](rng, shape) if sampler == "iid" else langevin(rng, target, shape, step)
        x, u = mix(rng, y, target[2](y), rho)
        yield "none", setting, x, u
        changes = {
            "negated": lambda u: -u,
            "rows shuffled": lambda u: u[:, rng.permutation(1000)],
            "rows shifted by one": lambda u: np.roll(u, 1, 1),
            "scaled by 1/100": lambda u: u / 100,
            "scaled by 100": lambda u: u * 100,
            "scaled by 10": lambda u: u * 10,
            "scaled by 1/2": lambda u: u / 2,
            "scaled by 2": lambda u: u * 2,
        }
        for mistake, change in changes.items():
            yield f"{mistake}, all", setting, x, change(u)
            if d > 1:
                yield f"{mistake}, one", setting, x, edited(u, [d // 2], change)
        if d > 1:
            yield "columns reversed", setting, x, u[..., ::-1]
            yield "two columns swapped", setting, x, edited(u, [1, 2], lambda u: u[..., ::-1])
        if sampler == "MALA":
            for distance in 10, 30:
                early = langevin(rng, target, shape, step, start=y[:, 0] - distance * y.std())
                yield (
                    f"warm-up from {distance} sd away",
                    setting,
                    *mix(rng, early, target[2](early), rho),
                )
        early = y + 4 * y.std() * (np.arange(1000) < 200)[:, None]
        yield "warm-up, 200 draws 4 sd off", setting, *mix(rng, early, target[2](early), rho)
        for length, distance in (10, 10), (50, 6), (300, 10):
            decay = distance * y.std() * np.exp(-3 * np.arange(1000) / length)[:, None]
            for which, mask in ("all", 1), ("one", np.arange(d) == d // 2):
                early = y - decay * mask
                yield (
                    f"warm-up of {length}, {which}",
                    setting,
                    *mix(rng, early, target[2](early), rho),
                )

    for correlation, d in itertools.product((0.0, 0.7), (1, 4, 30)):
        z = autoregression(rng, (runs, 1000, d), correlation)
        p = special.ndtr(z[..., 0])
        gamma, beta = special.gammaincinv(3, p), special.betaincinv(2, 5, p)
        cases = [
            ("missing Jacobian", "log gamma", np.log(gamma), 2 - gamma),
            ("missing Jacobian", "log lognormal", z[..., 0], -z[..., 0] - 1),
            ("missing Jacobian", "logit beta", special.logit(beta), 1 - 5 * beta),
            ("constrained draws", "gamma", gamma, 3 - gamma),
            ("constrained draws", "gamma of mean 1", gamma / 3, 3 - gamma),
            ("constrained draws", "lognormal", np.exp(z[..., 0]), -z[..., 0]),
            ("constrained draws", "narrow lognormal", np.exp(z[..., 0] / 2), -2 * z[..., 0]),
            ("constrained draws", "beta", beta, 2 - 7 * beta),
            ("boundary", "half-normal", special.ndtri((1 + p) / 2), -special.ndtri((1 + p) / 2)),
            ("boundary", "exponential", -np.log(p), -np.ones_like(p)),
            ("boundary", "uniform", p, 0 * p),
        ]
        for mistake, name, point, score in cases:
            x, u = z.copy(), -z
            x[..., 0], u[..., 0] = point, score
            yield mistake, f"{name} d={d} autocorrelation={correlation}", x, u


def funnel(z):
    x = np.concatenate([3 * z[..., :1], z[..., 1:] * np.exp(1.5 * z[..., :1])], -1)
    neck = (z[..., 1:] ** 2 - 1).sum(-1, keepdims=True) / 2 - x[..., :1] / 9
    return x, np.concatenate([neck, -x[..., 1:] * np.exp(-x[..., :1])], -1)


def banana(z):
    a, b = np.moveaxis(z, -1, 0)
    return np.stack([a, b / 2 + a**2], -1), np.stack([4 * a * b - a, -2 * b], -1)


def correct(rng, runs, longest=100_000):
    """Yield a name, correct draws, their scores, and the options of `Problem` for each run."""
    skewed = log_gamma()

    def case(name, target, y, rho=0.6, **options):
        return name, *mix(rng, y, target[2](y), rho), options

    for d in 1, 5, 30:
        shape = (runs, 1000, d)
        for nu in 1, 3:
            target = student(nu)
            yield case("heavy tails", target, target[0](rng, shape), 0.0)
            yield case("heavy tails", target, target[0](rng, shape))
            yield case("heavy tails, MALA", target, langevin(rng, target, shape, d ** (-1 / 6)), 0.0)
        yield case("very skewed", log_gamma(0.3), log_gamma(0.3)[0](rng, shape))
        yield case("two modes, MALA", bimodal(), langevin(rng, bimodal(), shape, d ** (-1 / 6)))
        yield case("correlation 0.999", skewed, skewed[0](rng, shape), 0.999)
        for n in 20, 100:
            yield case(f"{n} draws", skewed, skewed[0](rng, (runs, n, d)))
            yield case(f"{n} draws, MALA", skewed, langevin(rng, skewed, (runs, n, d), 0.5))
        for step in 0.1, 0.25:
            yield case("slow MALA", skewed, langevin(rng, skewed, shape, step))
        repeats = np.sort(rng.integers(100, size=1000))
        yield case("90% repeats", skewed, skewed[0](rng, shape)[:, repeats])
        for target, step in (gaussian(), 0.7), (gaussian(), 1.0), (skewed, 0.5), (skewed, 0.65):
            y = langevin(rng, target, (runs, 3020, d), step, adjusted=False)[:, 20:]
            yield case("ULA, large step", target, y[:, :1000])
            yield case("ULA, large step, thinned", target, y[:, ::3])
        target = log_gamma(5.0)
        y = langevin(rng, target, (runs, 1020, d), 0.55, adjusted=False)[:, 20:]
        yield case("ULA, variance up by 70%", target, y)
        y = langevin(rng, skewed, (4 * runs, 250, d), 0.5).reshape(shape)
        yield case("four chains", skewed, y, chains=4)
        y = 0.2 + (1 + 1 / d**0.5) * rng.normal(size=shape)
        logs = (skewed[1](y) + (y - 0.2) ** 2 / (2 * (1 + 1 / d**0.5) ** 2)).sum(-1)
        yield case("importance weights", skewed, y, weights=special.softmax(logs, -1))
        y = skewed[0](rng, shape)
        yield "float32, offset 1e6", (y + 1e6).astype("f"), skewed[2](y).astype("f"), {}
        x, u = (np.concatenate([t, np.full((runs, 1000, 1), 0.1)], -1) for t in (y, skewed[2](y)))
        yield "constant coordinate", x, u, {}
        y = rng.gamma(4, size=shape)
        yield "positive, vanishing at zero", y, 3 / y - 1, {}
    for rho in 0.0, 0.9:
        for d in 2, 10:
            yield "funnel", *funnel(autoregression(rng, (runs, 1000, d), rho)), {}
        yield "banana", *banana(autoregression(rng, (runs, 1000, 2), rho)), {}
    yield case("d > n", skewed, skewed[0](rng, (runs, 50, 200)))
    yield case("d > n", skewed, langevin(rng, skewed, (runs, 100, 200), 0.3))
    y = langevin(rng, skewed, (runs, longest, 2), 0.6, adjusted=False)
    yield case(f"ULA, {longest:,} draws", skewed, y)


def messages(x, u, weights=None, chains=1):
    """The warning for each run, or an empty string."""
    out = []
    for run in range(len(x)):
        points, scores = (torch.from_numpy(t[run : run + 1].astype("d")) for t in (x, u))
        share = None if weights is None else torch.from_numpy(weights[run : run + 1])
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            check_scores(Problem(points, scores, share, chains))
        out.append(str(caught[0].message) if caught else "")
    return out


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=10, help="runs of each setting")
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    rng = np.random.default_rng(args.seed)

    rates, alarms = defaultdict(list), defaultdict(list)
    for mistake, _, x, u in mistakes(rng, args.runs):
        said = messages(x, u)
        if mistake == "none":
            alarms["the targets above"] += said
        else:
            rates[mistake] += map(bool, said)
    print(f"{'mistake':28} caught")
    for mistake, caught in rates.items():
        print(f"{mistake:28} {np.mean(caught):6.1%}")

    for name, x, u, options in correct(rng, args.runs):
        alarms[name] += messages(x, u, **options)
    alarms["all"] = list(itertools.chain(*alarms.values()))
    print(f"\n{'correct draws':28} warned  runs")
    for name, said in alarms.items():
        print(f"{name:28} {np.mean([bool(message) for message in said]):6.1%}  {len(said)}")

    print(f"\n{'n':>9} {'d':>5}  CPU ms")
    for n, d in (1000, 11), (1_000_000, 11), (1000, 5000):
        x = torch.from_numpy(rng.normal(size=(1, n, d)))
        u, times = -x, []
        for _ in range(5):
            start = time.process_time()
            check_scores(Problem(x, u))
            times.append(time.process_time() - start)
        print(f"{n:9} {d:5} {1000 * min(times):7.1f}")


if __name__ == "__main__":
    main()
