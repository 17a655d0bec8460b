"""Runs of NumPyro."""

from .adapter import from_numpyro

__all__ = ["from_numpyro"]
