"""Short, seeded Pyro runs, and the gradients that the sampler itself computed in them."""

import contextlib
import warnings
from unittest import mock

import pyro
import torch
from pyro.infer import HMC, MCMC


def double(*values):
    return torch.tensor(values[0] if len(values) == 1 else values, dtype=torch.float64)


def hmc(model=None, **options):
    """A kernel that moves a little at two gradients a draw, which is all that most tests need."""
    fixed = {"step_size": 0.05, "num_steps": 2, "adapt_step_size": False, "adapt_mass_matrix": False}
    return HMC(model, **(fixed | options))


@contextlib.contextmanager
def cores(count):
    """Pyro runs chains in parallel only if it sees more cores than chains."""
    with mock.patch("pyro.infer.mcmc.api.mp.cpu_count", return_value=count), warnings.catch_warnings():
        warnings.filterwarnings("ignore", message="num_chains=")
        yield


def sample(kernel, *args, draws=12, warmup=0, seed=0, parallel=False, kwargs=None, **options):
    pyro.set_rng_seed(seed)
    with cores(8 if parallel else 1):
        context = "fork" if parallel else None
        mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, mp_context=context, **options)
    mcmc.run(*args, **(kwargs or {}))
    return mcmc


def watched(kernel, *args, **options):
    """A run of HMC or NUTS, with the `(n, d)` points and scores read from the kernel after each step."""
    points, scores = [], []

    def watch(kernel, params, stage, i):
        if stage.startswith("Sample"):
            points.append(flat(kernel._z_last))
            scores.append(-flat(kernel._z_grads_last))

    return sample(kernel, *args, hook_fn=watch, **options), torch.stack(points), torch.stack(scores)


def flat(sites):
    return torch.cat([sites[name].detach().reshape(-1) for name in sorted(sites)])
