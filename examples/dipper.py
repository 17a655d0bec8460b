"""Posterior means of the dipper model, from `sample` and from Pyro's NUTS, with their errors and times.

Run it with `make demo`, or `python -m examples.dipper --draws 1000`.
"""

import argparse
import sys
import time

import pyro
from pyro.infer import MCMC, NUTS

import torchsecf as secf
from examples.models import dipper


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Posterior means of the dipper capture-recapture model.")
    parser.add_argument("--draws", type=int, default=500, help="NUTS draws to keep")
    parser.add_argument("--warmup", type=int, default=200, help="NUTS steps of warm-up")
    options = parser.parse_args(arguments)
    # A bar rewrites its line in a terminal, but would fill a log.
    bars = sys.stderr.isatty()

    print("Survival (phi) and capture (p) probabilities of European dippers (Marzolin 1988)\n", flush=True)
    start = time.perf_counter()
    table = secf.summary(secf.sample(dipper, progress=bars), progress=bars)
    seconds = time.perf_counter() - start
    print(f"{table}\n\nNow Pyro's NUTS, for {options.warmup} + {options.draws} steps.", flush=True)

    pyro.set_rng_seed(0)
    start = time.perf_counter()
    mcmc = MCMC(NUTS(dipper), options.draws, options.warmup, disable_progbar=not bars)
    mcmc.run()
    nuts_seconds = time.perf_counter() - start

    # MC() is the plain average, which is what Pyro reports.
    plain, ours = secf.summary(mcmc, secf.MC(), progress=bars).to_pandas(), table.to_pandas()
    print(f"\n{'':12}{'Pyro NUTS':>18}{'torchsecf':>24}")
    for label, row in ours.iterrows():
        theirs = f"{plain['mean'][label]:.4f} ± {plain['mcse'][label]:.4f}"
        print(f"{label:12}{theirs:>18}{row['mean']:13.6f} ± {row['mcse']:.6f}")
    errors = [(own["mcse"] / own["std"]).max() for own in (plain, ours)]
    print(f"\n{'Seconds':12}{nuts_seconds:18.1f}{seconds:24.1f}")
    print(f"{'Worst error':12}{errors[0]:18.4f}{errors[1]:24.4f}")
    print("\nThe worst error is the largest mcse, as a share of that parameter's standard deviation.")


if __name__ == "__main__":
    main()
