"""What each of the default's candidates and size rules earns: `python -m benchmarks.ablation`.

Each is left out in turn, on a target where it applies. Draws are exact, and the means are known.
"""

import argparse
import time
import warnings
from contextlib import nullcontext
from functools import cache
from unittest import mock

import torch

import torchsecf as secf
from tests.targets import funnels, hierarchy, hierarchy_mean, skewed, skewed_mean
from torchsecf.methods.auto import candidates
from torchsecf.methods.auto.fitting import Columns, plain

from .measure import print_table


def nearly_normal(n, d, seed):
    """Logs of gamma variables of shape 1,000."""
    shape = torch.full((n, d), 1000.0, dtype=torch.float64)
    gamma = torch._standard_gamma(shape, torch.Generator().manual_seed(seed))
    return gamma.log(), shape - gamma


TARGETS = {
    "skewed": (skewed, skewed_mean),
    "hierarchy": (hierarchy, hierarchy_mean),
    "funnels": (funnels, lambda d: hierarchy_mean(2).repeat(d // 2)),
    "nearly normal": (nearly_normal, lambda d: torch.tensor(1000.0, dtype=torch.float64).digamma()),
}


def nothing(*args):
    return Columns(lambda x, u: u[..., :0], 0)


# What is left out; the target, its draws and its dimension; and the change to `candidates`.
CASES = [
    ("The polynomial", "nearly normal", 1000, 4, "polynomial", nothing),
    ("The pairs", "funnels", 1000, 50, "pairs", nothing),
    ("Hubs and units", "hierarchy", 1000, 60, "conditionals", lambda problem: [None]),
    ("The kernel", "funnels", 1000, 30, "fixed_kernel", lambda *args: Columns(lambda x, u: u[..., :1], 1)),
    ("The learned kernel", "skewed", 1000, 6, "fit_out_of_fold", lambda pair, rows: plain(rows)),
    ("Stopping at a gain of 100,000", "nearly normal", 1000, 4, "CLOSE", 0.0),
    ("Kernels on all of up to 16 dimensions, despite hubs", "hierarchy", 1000, 10, "FEW_DIMENSIONS", 0),
    ("Kernels only on the hubs, above 16", "hierarchy", 1000, 30, "FEW_DIMENSIONS", 32),
    ("No kernel above 32 dimensions", "skewed", 1000, 48, "_MOST_FOR_KERNEL", 64),
    ("No unit terms without hubs, given ten draws a dimension", "skewed", 1000, 48, "DRAWS_PER_TERM", 50),
    ("At most 1,024 landmarks", "skewed", 2000, 6, "_LANDMARKS", 2048),
]


@cache
def measure(target, n, d, runs, name=None, change=None):
    """The plain squared error over the default's, as a geometric mean over the coordinates; and seconds."""
    (sample, truth), results, start = TARGETS[target], [], time.process_time()
    with mock.patch.object(candidates, name, change) if name else nullcontext():
        for x, u in (sample(n, d, seed) for seed in range(runs)):
            results.append(secf.estimate(x, secf.Draws(x, u), diagnostics=False, progress=False))
    error = (torch.stack([result.mean for result in results]) - truth(d)).square().mean(0)
    return float((x.var(0) / n / error).log().mean().exp()), (time.process_time() - start) / runs


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.ablation", description=__doc__)
    parser.add_argument("--runs", type=int, default=3)
    runs, rows = parser.parse_args().runs, []
    warnings.simplefilter("ignore", secf.SteinWarning)
    torch.set_num_threads(1)
    for label, target, n, d, *change in CASES:
        (gain, seconds), (other, others) = measure(target, n, d, runs), measure(target, n, d, runs, *change)
        rows.append([label, f"{target}, d = {d}", gain, other, others / seconds])
    header = ["Left out", "Target", "Gain with it", "Gain without", "Time without, over with"]
    print_table(f"{runs} runs each", header, rows)


if __name__ == "__main__":
    main()
