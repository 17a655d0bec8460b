"""How soon the slowest row of a table reaches a given error: `python -m benchmarks.race`.

Each sampler runs in a new process, on one thread. Seconds are CPU time, warm-up and compilation included.
Ours are timed from `sample` to the end of `summary`. A rival is run for a while, and its time is extrapolated
from its smallest effective sample size.
"""

import argparse
import os
from statistics import geometric_mean

import numpy as np
import pyro
import pyro.distributions as dist
import torch

import torchsecf as secf

from .measure import SHAPES, cholesky_seconds, in_new_process, peak_bytes, print_table, skewed_problem
from .models import MODELS, numpyro_language, pyro_language

ERRORS = (0.05, 0.02, 0.01)  # in posterior standard deviations
SHORT, LONG, ENSEMBLE = 20, 5000, 128
CPU = torch.device("cpu")


def timed(work):
    """The result, and the CPU seconds of this process and of any compiler that it ran."""
    start = sum(os.times()[:4])
    return work(), sum(os.times()[:4]) - start


def least_size(sites):
    """The smallest effective sample size among `sites`, each (chains, n, ...)."""
    from numpyro.diagnostics import effective_sample_size

    return min(effective_sample_size(np.asarray(site)).min() for site in sites.values())


def extrapolated(start, seconds, size):
    return [float(start + seconds / size / error**2) for error in ERRORS]


def in_torchsecf(name, error):
    """Seconds, or None if the error was not reached or a row is in doubt."""
    model = MODELS[name](pyro_language())
    table, seconds = timed(
        lambda: secf.summary(secf.sample(model, precision=error, progress=False), progress=False).to_pandas()
    )
    return seconds if (table["mcse"] < error * table["std"]).all() and table["reliable"].all() else None


def in_numpyro(name):
    """Seconds for one chain with 1,000 steps of warm-up; and the gradients for each effective draw."""
    import jax
    from numpyro.infer import MCMC, NUTS

    short = MCMC(NUTS(MODELS[name](numpyro_language())), num_warmup=1000, num_samples=1, progress_bar=False)
    _, start = timed(lambda: short.run(jax.random.PRNGKey(0)) or jax.block_until_ready(short.get_samples()))
    kernel, constrain = short.sampler, short.sampler.postprocess_fn((), {})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (constrain(state.z), state.num_steps)

    more = jax.jit(lambda state: jax.lax.scan(step, state, length=LONG)[1]).lower(short.last_state).compile()
    (sites, steps), seconds = timed(lambda: jax.block_until_ready(more(short.last_state)))
    size = least_size({name: site[None] for name, site in sites.items()})
    return extrapolated(start, seconds, size), float(steps.sum() / size)


def in_pyro(name, gradients):
    """Seconds with hardly any warm-up, if it needed only NumPyro's `gradients` for each effective draw."""
    model, calls = MODELS[name](pyro_language()), []
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(lambda: calls.append(0) or model()), SHORT, disable_progbar=True)
    _, start = timed(mcmc.run)
    return extrapolated(start, start / len(calls) * gradients, 1)


def in_blackjax(name):
    """Seconds for ChEES with a diagonal mass matrix, from NumPyro's usual starts."""
    import blackjax
    import jax
    import optax
    from numpyro.infer.util import initialize_model

    keys = jax.random.split(jax.random.PRNGKey(0), ENSEMBLE)
    info = initialize_model(keys, MODELS[name](numpyro_language()))

    def log_density(point):
        return -info.potential_fn(point)

    def warm_up():
        adaptation = blackjax.chees_adaptation(log_density, ENSEMBLE, mass_matrix_estimation="diagonal")
        (states, tuned), _ = adaptation.run(keys[0], info.param_info.z, 0.1, optax.adam(0.025), 500)
        move = jax.vmap(blackjax.dhmc(log_density, **tuned).step)

        def step(states, key):
            states = move(jax.random.split(key, ENSEMBLE), states)[0]
            return states, jax.vmap(info.postprocess_fn)(states.position)

        run = jax.jit(lambda states: jax.lax.scan(step, states, jax.random.split(keys[1], 200))[1])
        return run.lower(states).compile(), jax.block_until_ready(states)

    (run, states), start = timed(warm_up)
    sites, seconds = timed(lambda: jax.block_until_ready(run(states)))
    return extrapolated(start, seconds, least_size({k: v.swapaxes(0, 1) for k, v in sites.items()}))


def race(name):
    """Each sampler's seconds to each of the errors."""
    numpyro, gradients = in_new_process(in_numpyro, name)
    rows = {
        "torchsecf": [in_new_process(in_torchsecf, name, error) for error in ERRORS],
        "NumPyro's NUTS": numpyro,
        "BlackJAX's ChEES": in_new_process(in_blackjax, name),
        "Pyro's NUTS": in_new_process(in_pyro, name, gradients),
    }
    header = ["Sampler", *(f"{error}, s" for error in ERRORS)]
    print_table(name, header, [[sampler, *seconds] for sampler, seconds in rows.items()])
    return rows


def draw(races, path):
    """Save a picture of error against seconds, with a panel for each model."""
    from matplotlib import pyplot

    figure, axes = pyplot.subplots(1, len(races), figsize=(2.7 * len(races), 3), sharey=True, squeeze=False)
    for ax, (name, rows) in zip(axes[0], races.items(), strict=True):
        for sampler, seconds in rows.items():
            ax.loglog(
                np.array(seconds, float), ERRORS, "o-" if sampler == "torchsecf" else ".--", label=sampler
            )
        ax.set(title=name, xlabel="CPU seconds")
        ax.set_yticks(ERRORS, map(str, ERRORS))
        ax.set_yticks([], minor=True)
    axes[0, 0].set_ylabel("Worst error, in posterior sds")
    figure.legend(*ax.get_legend_handles_labels(), loc="lower center", ncols=4, frameon=False)
    figure.tight_layout(rect=(0, 0.08, 1, 1))
    figure.savefig(path, dpi=90)


def cost(chains, rows, d):
    """Seconds for 600 steps of a logistic regression and for its table, and the peak of megabytes."""
    random = torch.Generator().manual_seed(0)
    x = torch.randn(rows, d, generator=random) / d**0.5
    y = torch.bernoulli(x.sum(1).sigmoid(), generator=random)

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([d]).to_event(1))
        pyro.sample("y", dist.Bernoulli(logits=x @ beta).to_event(1), obs=y)

    before = peak_bytes(CPU)
    options = {"precision": None, "steps": 600, "compile": False, "progress": False}
    draws, seconds = timed(lambda: secf.sample(model, chains=chains, **options))
    table = timed(lambda: secf.summary(draws, progress=False))[1]
    return [chains, rows, d, len(draws.samples), seconds, table, (peak_bytes(CPU) - before) / 1e6]


def table_cost():
    """The draws of a refined run in 11 dimensions, and the time of their table in Choleskys of size 4,000."""
    starts = secf.Draws(*skewed_problem(1000, CPU)[:2])
    draws = secf.refine(starts, lambda x: (SHAPES * x - x.exp()).sum(1), steps=300, progress=False)
    return [len(draws.samples), timed(lambda: secf.summary(draws, progress=False))[1] / cholesky_seconds(CPU)]


def scaling():
    sizes = (128, 1000, 30), (1280, 1000, 30), (128, 10_000, 30), (128, 1000, 300)
    header = ["Chains", "Rows", "d", "Draws", "sample, s", "summary, s", "MB"]
    print_table("Logistic regression", header, [in_new_process(cost, *size) for size in sizes])
    print_table("The table of many chains", ["Draws", "Choleskys"], [in_new_process(table_cost)])


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.race", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of scaling, {', '.join(MODELS)}; by default all")
    parser.add_argument("--picture", help="where to save a picture of error against seconds")
    options = parser.parse_args()
    names = options.names or [*MODELS, "scaling"]
    os.environ.update(OMP_NUM_THREADS="1", MKL_NUM_THREADS="1", JAX_PLATFORMS="cpu")
    if hasattr(os, "sched_setaffinity"):
        # JAX has no setting for its threads.
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})
    if races := {name: race(name) for name in names if name != "scaling"}:
        ratios = [
            [
                theirs / (ours or np.inf)
                for ours, theirs in zip(own["torchsecf"], own["NumPyro's NUTS"], strict=True)
            ]
            for own in races.values()
        ]
        rows = [
            [e, geometric_mean(own) if min(own) else None, min(own)]
            for e, *own in zip(ERRORS, *ratios, strict=True)
        ]
        print_table("Times sooner than NumPyro", ["Error", "Geometric mean", "Worst"], rows)
    if races and options.picture:
        draw(races, options.picture)
    if "scaling" in names:
        scaling()


if __name__ == "__main__":
    main()
