"""Posterior means of the dipper model from a NUTS run, with plain and reduced Monte Carlo errors.

Run it with `make demo`, or `python -m examples.dipper --draws 500`.
"""

import argparse
import time

import pyro
import torch
from pyro.infer import MCMC, NUTS

import torchsecf
from examples.models import dipper


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description="Posterior means of the dipper capture-recapture model.")
    parser.add_argument("--draws", type=int, default=1000, help="NUTS draws to keep")
    parser.add_argument("--warmup", type=int, default=200, help="NUTS steps of warm-up")
    options = parser.parse_args(arguments)

    pyro.set_rng_seed(0)
    start = time.perf_counter()
    mcmc = MCMC(NUTS(dipper), num_samples=options.draws, warmup_steps=options.warmup)
    mcmc.run()
    sampled = time.perf_counter()
    table = torchsecf.summary(mcmc)
    summarised = time.perf_counter()

    print("\nSurvival (phi) and capture (p) probabilities of European dippers (Marzolin 1988)\n")
    print(table)
    print(f"\n{'':8}{'plain average':>19}{'torchsecf':>24}")
    for site, draws in mcmc.get_samples().items():
        columns = draws.mean(0), table[site]["mean"], table[site]["mcse"], table[site]["gain"]
        rows = torch.stack([torch.as_tensor(column).reshape(-1) for column in columns], 1).tolist()
        for i, (plain, mean, mcse, gain) in enumerate(rows):
            label = f"{site}[{i}]" if draws.dim() > 1 else site
            print(f"{label:8}{plain:9.5f} ± {mcse * gain**0.5:.5f}{mean:13.6f} ± {mcse:.6f}")
    print(f"\nSampling took {sampled - start:.1f} s, and the summary {summarised - sampled:.1f} s.")


if __name__ == "__main__":
    main()
