"""Run one of the paper's experiments, and write its figure and its numbers."""

import argparse
from collections.abc import Sequence
from functools import partial
from pathlib import Path

import torch

from . import experiments
from .runner import Runner

# Each experiment, and the replicates behind docs/paper.md.
EXPERIMENTS = {
    "gaussian-n": (partial(experiments.gaussian_efficiency, against="n"), 50),
    "gaussian-d": (partial(experiments.gaussian_efficiency, against="d"), 20),
    "dipper-mala": (partial(experiments.posterior_efficiency, name="dipper", sampler="MALA"), 20),
    "dipper-ula": (partial(experiments.posterior_efficiency, name="dipper", sampler="ULA"), 20),
    "sonar-mala": (partial(experiments.posterior_efficiency, name="sonar", sampler="MALA"), 30),
    "sonar-ula": (partial(experiments.posterior_efficiency, name="sonar", sampler="ULA"), 20),
    "kernels-n": (partial(experiments.kernel_sensitivity, against="n"), 20),
    "kernels-d": (partial(experiments.kernel_sensitivity, against="d"), 20),
    "ula-bias": (experiments.ula_bias, 20),
    "bound": (experiments.diagnostic_bound, 30),
    "interpolant": (experiments.interpolant, 2),
}


def main(arguments: Sequence[str] | None = None) -> None:
    """Parse the command line, and run what it names."""
    parser = argparse.ArgumentParser("python -m examples.paper", description=__doc__)
    parser.add_argument("experiments", nargs="+", choices=EXPERIMENTS)
    parser.add_argument("--replicates", type=int, help="the paper has 100; by default 20 to 50")
    parser.add_argument("--quick", action="store_true", help="two replicates at the two smallest sizes")
    parser.add_argument("--output", type=Path, default=Path("build/paper"), help="by default %(default)s")
    parser.add_argument("--resume", action="store_true", help="reuse the chains and estimates stored there")
    parser.add_argument("--skip", nargs="+", default=(), choices=("AutoZV", "Auto"), help="leave these out")
    options = parser.parse_args(arguments)
    if options.replicates is not None and options.replicates < 2:
        parser.error("--replicates must be at least 2.")
    options.output.mkdir(parents=True, exist_ok=True)
    for name in options.experiments:
        experiment, published = EXPERIMENTS[name]
        replicates = options.replicates or (2 if options.quick else published)
        runner = Runner(options.output, replicates, options.quick, options.resume, options.skip)
        figure, table = experiment(runner)
        figure.savefig(options.output / f"{name}.png", dpi=90)
        table.to_csv(options.output / f"{name}.csv", index=False)
        print(table.to_string(index=False, float_format="{:.4g}".format))
        print(f"Wrote {options.output / name}.png and .csv")


if __name__ == "__main__":
    # On one thread, CPU time is what the wall time would be on an idle machine.
    torch.set_num_threads(1)
    main()
