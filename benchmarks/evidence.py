"""`log_evidence` beside bridge sampling on the same draws: `python -m benchmarks.evidence`."""

import argparse
import math
import time
import warnings
from functools import partial
from pathlib import Path

import numpy as np
import torch
from scipy import integrate, stats

import torchsecf as secf
from examples import bayes_factor

from .measure import print_table

PIMA = np.loadtxt(Path(__file__).with_name("pima.csv"), delimiter=",")


def bridge_sampling(draws, log_prob, seed):
    """Meng and Wong's optimal bridge, to a normal fitted on half the draws."""
    fitted, x = draws.samples.double().chunk(2)
    normal = torch.distributions.MultivariateNormal(fitted.mean(0), fitted.T.cov())
    noise = torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(seed))
    own, proposed = (log_prob(t) - normal.log_prob(t) for t in (x, normal.loc + noise @ normal.scale_tril.T))
    c, sigmoid = own.median(), torch.nn.functional.logsigmoid
    for _ in range(200):
        c = c + sigmoid(proposed - c).logsumexp(0) - sigmoid(c - own).logsumexp(0)
    return c.item()


def nuts(model, args, exact, runs):
    """Independent runs of 4,000 draws."""
    import jax
    import numpyro

    numpyro.enable_x64()
    mcmc = numpyro.infer.MCMC(
        numpyro.infer.NUTS(partial(model, numpyro)),
        num_warmup=500,
        num_samples=4000,
        num_chains=runs,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(jax.random.key(0), *args)
    whole = secf.from_numpyro(mcmc)
    for x, u in zip(whole.samples.chunk(runs), whole.scores.chunk(runs), strict=True):
        yield secf.Draws(x, u), whole._target.log_density, exact


def radiata(column, runs):
    y, x = bayes_factor.STRENGTH.numpy(), bayes_factor.COVARIATES[column].numpy()
    return nuts(lambda ppl, x, y: bayes_factor.model(x, y, ppl), (x, y), bayes_factor.exact(x, y), runs)


def pima(covariates, exact, runs):
    """Logistic regression with a prior precision of 0.01. `exact` is by Gauss-Hermite quadrature."""

    def model(ppl, x, y):
        beta = ppl.sample("beta", ppl.distributions.Normal(0.0, 10.0).expand([x.shape[1]]).to_event(1))
        ppl.sample("y", ppl.distributions.Bernoulli(logits=x @ beta).to_event(1), obs=y)

    x = stats.zscore(PIMA[:, 1 : 1 + covariates], ddof=1)
    return nuts(model, (np.column_stack([np.ones(len(x)), x]), PIMA[:, 0]), exact, runs)


def skewed(d, kind, runs):
    """Exact draws of skewed coordinates, mixed by a random matrix; bent too, if `kind` says so."""
    rng = np.random.default_rng(d)
    a, b = (torch.from_numpy(rng.uniform(1.5, 6, d)) for _ in range(2))
    mixing = torch.from_numpy(np.eye(d) + 0.7 * rng.normal(size=(d, d)) / d**0.5)
    bend = 0.3 * (kind == "bent")

    def log_prob(x):
        y = x @ mixing.inverse()
        y = torch.cat([y[:, :1], y[:, 1:] - bend * y[:, :1].square()], 1)
        return (a * y - (y.exp() if kind == "log-gamma" else (a + b) * torch.nn.functional.softplus(y))).sum(
            1
        )

    exact = mixing.slogdet()[1] + (a.lgamma() + (kind != "log-gamma") * (b.lgamma() - (a + b).lgamma())).sum()
    for _ in range(runs):
        y = np.log(rng.gamma(a, size=(1000, d))) - (kind != "log-gamma") * np.log(
            rng.gamma(b, size=(1000, d))
        )
        y[:, 1:] += bend * y[:, :1] ** 2
        yield secf.Draws.from_log_prob(torch.from_numpy(y) @ mixing, log_prob), log_prob, exact.item()


def groups(d, runs):
    """Counts whose rates are Gamma(α, α), with α log-normal. Given α the rates integrate out."""
    rng = np.random.default_rng(d)
    y = rng.poisson(6 * rng.gamma(3, 1 / 3, d - 1))

    def log_marginal(h):
        return stats.nbinom.logpmf(y, math.exp(h), math.exp(h) / (math.exp(h) + 6)).sum() + stats.norm.logpdf(
            h, 1
        )

    def log_prob(x):
        h, z, counts = x[:, :1], x[:, 1:], torch.from_numpy(y).to(x)
        prior = h.exp() * (h + z - z.exp()) - h.exp().lgamma()
        fit = counts * (z + math.log(6)) - 6 * z.exp() - (counts + 1).lgamma()
        return (prior + fit).sum(1) - ((h[:, 0] - 1).square() + math.log(2 * math.pi)) / 2

    grid = np.linspace(-2, 5, 7001)
    logs = np.array(list(map(log_marginal, grid)))
    mass = integrate.cumulative_trapezoid(np.exp(logs - logs.max()), grid, initial=0)
    for _ in range(runs):
        h = np.interp(rng.uniform(0, mass[-1], (1000, 1)), mass, grid)
        x = torch.from_numpy(np.hstack([h, np.log(rng.gamma(np.exp(h) + y) / (np.exp(h) + 6))]))
        yield secf.Draws.from_log_prob(x, log_prob), log_prob, logs.max() + math.log(mass[-1])


PROBLEMS = {
    "radiata-1": partial(radiata, "density"),
    "radiata-2": partial(radiata, "adjusted density"),
    "pima-1": partial(pima, 4, -257.23259),
    "pima-2": partial(pima, 5, -259.85761),
    **{
        f"{kind}-{d}": partial(skewed, d, kind)
        for kind in ("log-gamma", "logit-beta", "bent")
        for d in (6, 20)
    },
    "groups-100": partial(groups, 100),
}


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.evidence", description=__doc__)
    parser.add_argument("problems", nargs="*", default=list(PROBLEMS))
    parser.add_argument("--runs", type=int, default=10)
    parser.add_argument("--values", action="store_true", help="give only the density's values at the draws")
    options, rows = parser.parse_args(), []
    warnings.simplefilter("ignore", secf.SteinWarning)
    for name in options.problems:
        found = []
        for seed, (draws, log_prob, exact) in enumerate(PROBLEMS[name](options.runs)):
            start, given = time.process_time(), log_prob(draws.samples) if options.values else log_prob
            result = secf.log_evidence(
                draws, given, progress=False, generator=torch.Generator().manual_seed(seed)
            )
            seconds, rival = time.process_time() - start, bridge_sampling(draws, log_prob, seed)
            errors = [float(value) - exact for value in (result.mean, result.mc_mean, rival)]
            found.append([*errors, float(result.mcse), float(result.reliable), seconds])
        *errors, mcse, reliable, seconds = np.array(found).T
        # The quadrature for Pima is good to 1e-5.
        away = np.abs(errors[0]) / np.hypot(mcse, 1e-5 * name.startswith("pima"))
        rmse = np.sqrt(np.square(errors).mean(1)).tolist()
        rows.append(
            [
                name,
                *rmse,
                np.median(mcse),
                f"{(away < 1.96).mean():.0%}",
                away.max(),
                f"{reliable.mean():.0%}",
                np.median(seconds),
            ]
        )
    header = [
        "Problem",
        "RMSE",
        "No control variates",
        "Bridge sampling",
        "mcse",
        "Coverage",
        "Largest error / mcse",
        "Reliable",
        "Seconds",
    ]
    print_table(f"{options.runs} runs each", header, rows)


if __name__ == "__main__":
    main()
