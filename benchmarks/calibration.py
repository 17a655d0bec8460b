"""Whether error bars hold on generated posteriors: `python -m benchmarks.calibration`. Needs NumPyro."""

import argparse
import warnings
from collections import defaultdict
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from unittest import mock

import jax
import numpy as np
import torch

import torchsecf as secf
from torchsecf.uncertainty import standard_error as formula
from torchsecf.uncertainty.standard_error import standard_error

from .generated import Generated
from .measure import print_table

METHODS = {"Auto": secf.Auto, "ZV(2)": lambda: secf.ZV(2), "CF": secf.CF, "SECF": secf.SECF}
PARTS = ("sampling", "jackknife", "bias")
# Cross-validating an exact solve is cubic in the draws, so those methods get the start of a long run.
MOST_FOR_EXACT = 600


def run(method, x, u, f, truth):
    """Errors, `reliable`, and the standard errors with every part and without each: arrays (k,) by name."""
    with mock.patch.object(formula, "standard_error", wraps=standard_error) as spy, warnings.catch_warnings():
        warnings.simplefilter("ignore", secf.SteinWarning)
        result = secf.estimate(f, secf.Draws(x, u), method, progress=False)
    found = {
        "error": result.mean - truth,
        "plain": result.mc_mean - truth,
        "reliable": result.reliable,
        "mcse": result.mcse,
    }
    for part in PARTS:
        found[part] = result.mcse
        if spy.called:
            terms = spy.call_args.args
            without = standard_error(*(t * (own != part) for own, t in zip(PARTS, terms, strict=True)))
            found[part] = result.mcse * (without / standard_error(*terms)).nan_to_num(1)[0]
    return found


def replicate(seed, runs, methods, number):
    """For each method, the arrays (runs, k) of `run` on one posterior."""
    torch.set_num_threads(1)
    posterior = Generated(seed, number)
    data, truth = [torch.tensor(part) for part in posterior.sample(runs)], torch.from_numpy(posterior.truth())
    jax.clear_caches()
    found = {}
    for name in methods:
        n = MOST_FOR_EXACT if name in ("CF", "SECF") else posterior.draws
        try:
            each = [run(METHODS[name](), x[:n], u[:n], f[:n], truth) for x, u, f in zip(*data, strict=True)]
        except ValueError:  # too few distinct draws for the polynomial
            continue
        found[name] = {key: torch.stack([own[key] for own in each]).numpy() for key in each[0]}
    return str(posterior), found


def figures(results, column="mcse"):
    """Coverage overall and at worst, the share over 4 errors out, the share reliable, and the width."""
    z = [abs(r["error"] / r[column])[r["reliable"]] for r in results]
    widths = [np.log(np.median(r[column], 0) / np.sqrt((r["error"] ** 2).mean(0))).mean() for r in results]
    every, reliable = np.concatenate(z), np.concatenate([r["reliable"].ravel() for r in results])
    worst = min((own < 1.96).mean() for own in z if len(own))
    shares = ((every < 1.96).mean(), worst, (every > 4).mean(), reliable.mean())
    return [*(f"{share:.1%}" for share in shares), float(np.exp(np.median(widths)))]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.calibration", description=__doc__)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--posteriors", type=int, default=42)
    parser.add_argument("--runs", type=int, default=8, help="independent runs on each posterior")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--others", nargs="*", choices=METHODS, default=list(METHODS)[1:], help="beside Auto")
    options = parser.parse_args()
    results, rows = defaultdict(list), []
    with ProcessPoolExecutor(options.workers, get_context("spawn")) as pool:
        for name, found in pool.map(
            partial(replicate, options.seed, options.runs, ["Auto", *options.others]),
            range(options.posteriors),
        ):
            for method, own in found.items():
                results[method].append(own)
            own = found["Auto"]
            gain = np.exp(np.log((own["plain"] ** 2).mean(0) / (own["error"] ** 2).mean(0)).mean())
            coverage, _, *rest = figures([own]) if own["reliable"].any() else [None] * 5
            rows.append([name, float(gain), coverage, *rest])
    header = ["Coverage", "On the worst posterior", "Over 4 mcse out", "Reliable", "Width"]
    print_table("Auto, by posterior", ["Posterior", "Gain", header[0], *header[2:]], rows)
    print_table(
        "By method", ["Method", "Posteriors", *header], [[m, len(r), *figures(r)] for m, r in results.items()]
    )
    ablation = [
        [f"{m} without {part}", *figures(results[m], part)]
        for m in ("Auto", "SECF")
        if m in results
        for part in PARTS
    ]
    print_table("With one part left out", ["", *header], ablation)


if __name__ == "__main__":
    main()
