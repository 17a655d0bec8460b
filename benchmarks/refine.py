"""How soon the slowest row reaches a given error, with and without `refine`: `python -m benchmarks.refine`.

Seconds are CPU time on one thread, warm-up and compilation included. A refined run is timed to the end of its
table. A plain sampler is run for a while, and its time extrapolated from its smallest effective sample size.
"""

import argparse
import time
import warnings

import numpy as np
import pyro
import torch

import torchsecf as secf

from .measure import SHAPES, in_new_process, peak_bytes, print_table, skewed_problem
from .models import MODELS, numpyro_language, pyro_language

ERRORS = (0.01, 0.003)  # in posterior standard deviations
SHORT, LONG, ENSEMBLE = 100, 5000, 128
CPU = torch.device("cpu")


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def least_size(sites):
    """The smallest effective sample size among `sites`, each (chains, n, ...)."""
    from numpyro.diagnostics import effective_sample_size

    return min(effective_sample_size(np.asarray(site)).min() for site in sites.values())


def extrapolated(start, seconds, size):
    return [float(start + seconds / size / error**2) for error in ERRORS]


def refined(mcmc, start):
    """The seconds to each error, or None where it was not reached."""
    found, reached = [], np.inf
    for error in ERRORS:
        # A run that has already passed the next error would be repeated exactly.
        if reached >= error:
            table, seconds = timed(
                lambda error=error: secf.summary(
                    secf.refine(mcmc, precision=error, progress=False), quantiles="plain", progress=False
                ).to_pandas()
            )
            reached = (table["mcse"] / table["std"]).max()
            print(f"Reached {reached:.2g}, with {(~table['reliable']).sum()} of {len(table)} rows in doubt.")
        found.append(start + seconds if reached < error else None)
    return found


def in_numpyro(model):
    """Seconds alone and refined, and the gradients for each effective draw."""
    import jax
    from numpyro.infer import MCMC, NUTS

    short = MCMC(NUTS(model), num_warmup=1000, num_samples=1000, progress_bar=False)
    _, start = timed(lambda: short.run(jax.random.PRNGKey(0)) or jax.block_until_ready(short.get_samples()))
    kernel, constrain = short.sampler, short.sampler.postprocess_fn((), {})

    def step(state, _):
        state = kernel.sample(state, (), {})
        return state, (constrain(state.z), state.num_steps)

    more = jax.jit(lambda state: jax.lax.scan(step, state, length=LONG)[1]).lower(short.last_state).compile()
    (sites, steps), seconds = timed(lambda: jax.block_until_ready(more(short.last_state)))
    size = least_size({name: site[None] for name, site in sites.items()})
    return extrapolated(start, seconds, size), refined(short, start), float(steps.sum() / size)


def in_pyro(model, gradients):
    """Seconds alone and refined. Alone it is credited with NumPyro's `gradients` for each effective draw."""
    calls = []
    pyro.set_rng_seed(0)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(lambda: calls.append(0) or model()), SHORT, disable_progbar=True)
    _, start = timed(mcmc.run)
    return extrapolated(start, start / len(calls) * gradients, 1), refined(mcmc, start)


def in_blackjax(model):
    """Seconds for ChEES with a diagonal mass matrix, from NumPyro's usual starts."""
    import blackjax
    import jax
    import optax
    from numpyro.infer.util import initialize_model

    keys = jax.random.split(jax.random.PRNGKey(0), ENSEMBLE)
    info = initialize_model(keys, model)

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
    model = MODELS[name](numpyro_language())
    alone, carried, gradients = in_numpyro(model)
    rows = {"NumPyro's NUTS": alone, "NumPyro, 1,000 draws, refined": carried}
    rows["Pyro's NUTS"], rows[f"Pyro, {SHORT} draws, refined"] = in_pyro(
        MODELS[name](pyro_language()), gradients
    )
    rows["BlackJAX's ChEES"] = in_blackjax(model)
    header = ["Sampler", *(f"{error}, s" for error in ERRORS)]
    print_table(name, header, [[sampler, *seconds] for sampler, seconds in rows.items()])


def cost(chains, steps):
    """Seconds and the peak of megabytes, after `refine` and then after `summary`."""
    torch.set_num_threads(1)
    draws, before = secf.Draws(*skewed_problem(1000, CPU)[:2]), peak_bytes(CPU)
    result, seconds = timed(
        lambda: secf.refine(
            draws, lambda x: (SHAPES * x - x.exp()).sum(1), chains=chains, steps=steps, progress=False
        )
    )
    row = [chains, steps, len(result.samples), seconds, (peak_bytes(CPU) - before) / 1e6]
    return [
        *row,
        timed(lambda: secf.summary(result, quantiles="plain", progress=False))[1],
        (peak_bytes(CPU) - before) / 1e6,
    ]


def scaling():
    rows = [in_new_process(cost, *size) for size in ((1000, 300), (10_000, 300), (1000, 3000))]
    header = ["Chains", "Steps", "Draws", "refine, s", "MB", "summary, s", "MB"]
    print_table(f"Logs of {len(SHAPES)} gamma variables", header, rows)


def main():
    parser = argparse.ArgumentParser(prog="python -m benchmarks.refine", description=__doc__)
    parser.add_argument("names", nargs="*", help=f"any of scaling, {', '.join(MODELS)}; by default all")
    torch.set_num_threads(1)
    warnings.simplefilter("ignore", secf.SteinWarning)
    for name in parser.parse_args().names or [*MODELS, "scaling"]:
        scaling() if name == "scaling" else race(name)


if __name__ == "__main__":
    main()
