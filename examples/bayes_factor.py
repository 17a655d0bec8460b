"""Does the density of radiata pine, or its density adjusted for resin, better explain its strength?

Run it with `python -m examples.bayes_factor`. The priors are conjugate, so the exact answer is printed too.
"""

import argparse
from pathlib import Path
from typing import Any

import numpy as np
import pyro
import torch
from scipy import stats

import torchsecf as secf

STRENGTH, *_COLUMNS = torch.from_numpy(np.loadtxt(Path(__file__).with_name("radiata.csv"), delimiter=",")).T
COVARIATES = {name: x - x.mean() for name, x in zip(("density", "adjusted density"), _COLUMNS, strict=True)}


def model(x: Any, y: Any, ppl: Any = pyro) -> None:
    """Strength in thousands would be easier to sample, but these are the units of the published evidences."""
    dist = ppl.distributions
    sigma = ppl.sample("precision", dist.Gamma(3 + 0 * y[0], 180_000.0)) ** -0.5
    intercept = ppl.sample("intercept", dist.Normal(3000.0, sigma / 0.06**0.5))
    slope = ppl.sample("slope", dist.Normal(185.0, sigma / 6**0.5))
    ppl.sample("y", dist.Normal(intercept + slope * x, sigma).to_event(1), obs=y)


def exact(x: Any, y: Any) -> float:
    """log Z: the data are multivariate Student t."""
    x, y = np.asarray(x), np.asarray(y)
    shape = 60_000 * (np.eye(len(x)) + 1 / 0.06 + np.outer(x, x) / 6)
    return float(stats.multivariate_t(3000 + 185 * x, shape, df=6).logpdf(y))


def main(arguments: list[str] | None = None) -> list[secf.Estimate]:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--draws", type=int, default=500)
    options, results = parser.parse_args(arguments), []
    pyro.set_rng_seed(0)
    for name, x in COVARIATES.items():
        kernel = pyro.infer.NUTS(model, init_strategy=pyro.infer.autoguide.init_to_median, max_tree_depth=5)
        mcmc = pyro.infer.MCMC(kernel, options.draws, 200, disable_progbar=True)
        mcmc.run(x, STRENGTH)
        results.append(result := secf.log_evidence(mcmc))
        print(f"{name:17} log Z = {result.mean:.5f} ± {result.mcse:.5f}; exactly {exact(x, STRENGTH):.5f}")
    first, second = results
    factor = (second.mean - first.mean).exp()
    print(
        f"The Bayes factor for the adjusted density is {factor:.1f} ± "
        f"{factor * first.mcse.hypot(second.mcse):.1f}."
    )
    return results


if __name__ == "__main__":
    main()
