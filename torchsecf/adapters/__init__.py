"""From a sampler's output to `Draws`. The estimators themselves read no model and no file."""

from typing import Any, cast

from pyro.infer.mcmc.api import MCMC, StreamingMCMC

from ..draws import Draws
from .assembly import comes_from
from .containers import is_container
from .numpyro import from_numpyro
from .pymc import from_pymc
from .pyro.adapter import from_pyro
from .stan.adapter import from_cmdstan

__all__ = ["as_draws", "from_cmdstan", "from_numpyro", "from_pymc", "from_pyro"]


def as_draws(draws: Any, progress: bool | None = None) -> Draws:
    """Read a finished run as `Draws`, or pass `Draws` through. Every entry point starts here."""
    if isinstance(draws, Draws):
        return draws
    if isinstance(draws, MCMC | StreamingMCMC):
        return from_pyro(cast(MCMC, draws), progress=progress)
    if comes_from(draws, "numpyro"):
        return from_numpyro(draws, progress=progress)
    if comes_from(draws, "cmdstanpy"):
        return from_cmdstan(draws, progress=progress)
    if is_container(draws):
        return from_pymc(draws, progress=progress)
    raise TypeError(
        "draws must be Draws or a finished run of Pyro, NumPyro, cmdstanpy or PyMC, not "
        f"{type(draws).__name__}. Use Draws(samples, scores) for tensors, from_pyro(model, samples) for "
        "saved samples, or from_cmdstan for files."
    )
