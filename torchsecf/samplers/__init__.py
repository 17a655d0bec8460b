"""Langevin kernels for Pyro's `MCMC`."""

from .mala import MALA, ULA

__all__ = ["MALA", "ULA"]
