"""What `summary` costs beside the sampling, and what it gains, on non-centred eight schools.

`python -m benchmarks.summary FOLDER` also prints the table, and saves the pictures in the docs there.
"""

import argparse
import time
from pathlib import Path

import pyro
import torch
from pyro.infer import MCMC, NUTS
from torch import Tensor

import torchsecf as secf
from examples.models import EFFECTS, STANDARD_ERRORS, eight_schools

from .measure import print_table, seconds

DRAWS, WARMUP = 1000, 500


def exact_means() -> dict[str, Tensor]:
    """The posterior means of the sites. Given tau the model is Gaussian, which leaves one integral."""
    tau = torch.linspace(-25, 10, 3501, dtype=torch.float64).exp()[:, None]
    variance = STANDARD_ERRORS**2 + tau**2
    precision = 1 / 25 + (1 / variance).sum(1, keepdim=True)
    mu = (EFFECTS / variance).sum(1, keepdim=True) / precision
    misfit = (
        (variance.log() + EFFECTS**2 / variance).sum(1, keepdim=True) + precision.log() - precision * mu**2
    )
    weights = (tau.log() - (tau**2 / 25).log1p() - misfit / 2).softmax(0)
    eta = tau * (EFFECTS - mu) / variance
    given_tau = {"eta": eta, "mu": mu, "tau": tau, "theta": mu + tau * eta}
    return {name: (weights * value).sum(0).squeeze() for name, value in given_tau.items()}


def sample(device: torch.device, seed: int) -> tuple[MCMC, float]:
    """A NUTS run, and the seconds that its draws took after the warm-up."""
    started = []

    def watch(kernel: object, params: object, stage: str, step: int) -> None:
        if stage.startswith("Warmup"):
            started[:] = [time.perf_counter()]

    pyro.set_rng_seed(seed)
    mcmc = MCMC(
        NUTS(eight_schools, target_accept_prob=0.9), DRAWS, WARMUP, hook_fn=watch, disable_progbar=True
    )
    mcmc.run(EFFECTS.to(device), STANDARD_ERRORS.to(device))
    return mcmc, time.perf_counter() - started[0]


def run(device: torch.device, seed: int = 0) -> MCMC:
    """Print the cost and the gain, and return the run."""
    mcmc, sampling = sample(device, seed)
    table = secf.summary(mcmc, progress=False)  # this first call pays for the imports
    cost = seconds(lambda: secf.summary(mcmc, progress=False), device)
    plain = secf.summary(mcmc, secf.MC())
    truth = torch.cat([exact_means()[site].flatten() for site in table])

    def column(of: secf.Summary, name: str) -> Tensor:
        return torch.cat([of[site][name].flatten() for site in of]).cpu()

    error, plain_error = (column(of, "mean") - truth for of in (table, plain))
    std, gain = column(table, "std"), column(table, "gain")
    real = ((plain_error / std).norm() / (error / std).norm()).item() ** 2
    rows = [
        ("Sampling after the warm-up, s", sampling),
        ("summary(mcmc), s", cost),
        ("Its share of the sampling, %", 100 * cost / sampling),
        ("Median gain", gain.quantile(0.5).item()),
        ("Least gain", gain.min().item()),
        ("Real gain, from the exact means", real),
        ("Largest real error / mcse", (error / column(table, "mcse")).abs().max().item()),
    ]
    print_table(f"Eight schools, {DRAWS:,} NUTS draws", ("Figure", "Measured"), rows)
    return mcmc


def save_pictures(mcmc: MCMC, folder: Path) -> None:
    """Print the table, and save the two pictures."""
    draws = secf.from_pyro(mcmc)
    table = secf.summary(draws)
    print(f"\n{table}")
    pictures = {
        "intervals": secf.plot.intervals(table, sites=["mu", "tau", "theta"]),
        "convergence": secf.plot.convergence("mu", draws),
    }
    folder.mkdir(parents=True, exist_ok=True)
    for name, ax in pictures.items():
        ax.figure.savefig(folder / f"{name}.png", dpi=100, pil_kwargs={"optimize": True})


if __name__ == "__main__":
    parser = argparse.ArgumentParser(prog="python -m benchmarks.summary", description=__doc__)
    parser.add_argument("folder", type=Path, nargs="?", help="where to save the pictures")
    parser.add_argument("--device", type=torch.device, default="cpu")
    parser.add_argument("--seed", type=int, default=0)
    options = parser.parse_args()
    finished = run(options.device, options.seed)
    if options.folder is not None:
        save_pictures(finished, options.folder)
