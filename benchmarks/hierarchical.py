"""What `summary` gains on realistic models, and what it costs: `python -m benchmarks.hierarchical`.

Gains come from replicate NumPyro chains, which are quick to make. Seconds come from one Pyro run in float32.
"""

import argparse
import time
import warnings

import jax
import numpy as np
import pyro
import torch
from jax.flatten_util import ravel_pytree
from numpyro.infer import NUTS

import torchsecf as secf

from .measure import print_table
from .models import MODELS, numpyro_language, pyro_language

DRAWS, ACCEPT = 1000, 0.9
STATISTICS = ("mean", "std", "median", "5.0%", "95.0%")


def chains(model, count):
    """`count` consecutive stretches of one run after warm-up, as `Draws`."""
    kernel = NUTS(model, target_accept_prob=ACCEPT)
    start = kernel.init(jax.random.PRNGKey(0), DRAWS, None, (), {})
    constrain = kernel.postprocess_fn((), {})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (ravel_pytree(state.z)[0], -ravel_pytree(state.z_grad)[0], constrain(state.z))

    x, u, sites = jax.jit(lambda state: jax.lax.scan(step, state, length=(count + 1) * DRAWS)[1])(start)
    for rows in (slice(DRAWS * i, DRAWS * (i + 1)) for i in range(1, count + 1)):
        yield secf.Draws(x[rows], u[rows], sites={name: site[rows] for name, site in sites.items()})


def gains(model, count):
    """The table's row for one model, and the mean of each row of the summaries with its standard error."""
    runs = list(chains(model, count))
    plain, reduced = (
        [secf.summary(run, m, progress=False).to_pandas() for run in runs] for m in (secf.MC(), None)
    )
    before, after = (np.var([t[list(STATISTICS)] for t in tables], 0, ddof=1) for tables in (plain, reduced))
    mean, std, median, *tails = np.exp(np.log(before / after).mean(0))
    variance = reduced[0]["std"].to_numpy() ** 2
    slowest = (before[:, 0] / variance).max() / (after[:, 0] / variance).max()
    figures = map(float, (mean, slowest, std, median, np.prod(tails) ** 0.5))
    return [runs[0].samples.shape[1], *figures], sum(t["mean"] for t in reduced) / count, after[:, 0] / count


def in_pyro(model, reference, variance):
    """Seconds to sample after warm-up and to summarise, and the share of means that match `reference`."""
    pyro.set_rng_seed(0)
    times = []
    kernel = pyro.infer.NUTS(model, target_accept_prob=ACCEPT, jit_compile=True, ignore_jit_warnings=True)
    mcmc = pyro.infer.MCMC(
        kernel, DRAWS, 300, disable_progbar=True, hook_fn=lambda *_: times.append(time.perf_counter())
    )
    mcmc.run()
    table = secf.summary(mcmc, progress=False).to_pandas().loc[reference.index]
    seconds = time.perf_counter() - times[-1]
    agree = abs(table["mean"] - reference) < 1.96 * np.sqrt(table["mcse"] ** 2 + variance)
    return [times[-1] - times[-DRAWS], seconds, f"{agree.mean():.0%}"]


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.hierarchical", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of {', '.join(MODELS)}; by default all")
    parser.add_argument("--chains", type=int, default=10)
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("ignore", secf.SteinWarning)
    rows = []
    for name in options.names or MODELS:
        row, reference, variance = gains(MODELS[name](numpyro_language()), options.chains)
        rows.append([name, *row, *in_pyro(MODELS[name](pyro_language()), reference, variance)])
    header = [
        "Model",
        "d",
        "Mean",
        "Slowest row",
        "Std",
        "Median",
        "Tails",
        "Pyro, s",
        "summary, s",
        "Pyro agrees",
    ]
    print_table(
        f"{options.chains} chains of {DRAWS:,} NUTS draws, on {torch.get_num_threads()} thread(s)",
        header,
        rows,
    )


if __name__ == "__main__":
    main()
