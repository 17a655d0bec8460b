"""From a sampler's output to `Draws`. Nothing else in the package reads a model or a file."""

from pyro.infer.mcmc.api import MCMC, StreamingMCMC

from ..draws import Draws
from .pyro.adapter import from_pyro

__all__ = ["as_draws", "from_pyro"]


def as_draws(draws: Draws | MCMC, progress: bool | None = None) -> Draws:
    """`draws` itself, or the draws of a finished run. Every entry point starts here."""
    if isinstance(draws, Draws):
        return draws
    if isinstance(draws, MCMC | StreamingMCMC):
        return from_pyro(draws, progress=progress)
    raise TypeError(
        f"draws must be Draws or a finished pyro.infer.MCMC, not {type(draws).__name__}. Use "
        "Draws(samples, scores) for tensors, or from_pyro(model, samples) for saved samples."
    )
