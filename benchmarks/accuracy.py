"""A method's error and error bars on hard posteriors: `python -m benchmarks.accuracy`."""

import argparse
import warnings

import torch
from torch import Tensor

import torchsecf as secf

from .measure import print_table
from .posteriors import POSTERIORS, Posterior

# Errors below this share of the posterior's standard deviation count as none.
RESOLUTION = 1e-5
METHODS = {"auto": secf.Auto, "secf": secf.SECF, "asecf": secf.ASECF, "zv": lambda: secf.ZV(2), "mc": secf.MC}


def replicate(posterior: Posterior, method: str, chains: int, draws: int) -> dict[str, Tensor]:
    """Errors and standard errors, each (chains, k) in posterior standard deviations, and who warned."""
    samples = posterior.sample(chains, draws)
    values, (truth, truth_error) = posterior.integrands(samples), posterior.reference()
    rows, warned = [], []
    for x, u, f in zip(samples, posterior.scores(samples), values, strict=True):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", secf.SteinWarning)
            result = secf.estimate(f, secf.Draws(x, u), METHODS[method](), progress=False)
        rows.append(torch.stack([result.mean - truth, result.mc_mean - truth, result.mcse]))
        warned.append(any(issubclass(warning.category, secf.SteinWarning) for warning in caught))
    spread = values.flatten(0, 1).std(0)
    error, plain, mcse = torch.stack(rows, 1) / spread
    floor = truth_error / spread + RESOLUTION
    return {"error": error, "plain": plain, "mcse": mcse, "floor": floor, "warned": torch.tensor(warned)}


def scores(error: Tensor, plain: Tensor, mcse: Tensor, floor: Tensor, warned: Tensor) -> list[float]:
    """Efficiency, the worst integrand's, coverage, misses with no warning, warnings, and width."""
    efficiency = plain.square().mean(0) / (error.square().mean(0) + floor**2)
    covered = error.abs() <= 1.96 * mcse + floor
    width = (mcse.median(0).values + floor) / (error.square().mean(0).sqrt() + floor)
    shares = [flags.double().mean() for flags in (covered, ~covered & ~warned[:, None], warned)]
    return [
        float(v) for v in (efficiency.log().mean().exp(), efficiency.min(), *shares, width.log().mean().exp())
    ]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.accuracy", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(POSTERIORS)}; by default all")
    parser.add_argument("--method", choices=METHODS, default="auto")
    parser.add_argument("--chains", type=int, default=20, help="independent replicates")
    parser.add_argument("--draws", type=int, nargs="+", help="lengths of a chain; by default its own")
    options = parser.parse_args()
    if unknown := set(options.names) - set(POSTERIORS):
        parser.error(f"no posterior is called {', '.join(sorted(unknown))}")
    rows = []
    for name in options.names or POSTERIORS:
        posterior = POSTERIORS[name]()
        for draws in options.draws or [posterior.draws]:
            found = replicate(posterior, options.method, options.chains, draws)
            rows.append([name, posterior.dim, draws, *scores(**found)])
    header = [
        "Posterior",
        "d",
        "Draws",
        "Efficiency",
        "Worst",
        "Coverage",
        "Silent misses",
        "Warned",
        "Width",
    ]
    print_table(f"{options.method}, {options.chains} chains each", header, rows)


if __name__ == "__main__":
    main()
