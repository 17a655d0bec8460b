"""The bridge to Pyro: draws from its MCMC runs, and Langevin kernels for them."""

from .adapter import as_draws, from_pyro
from .samplers import MALA, ULA

__all__ = ["MALA", "ULA", "as_draws", "from_pyro"]
