"""Runs of PyMC, nutpie and Bambi."""

from .adapter import from_pymc

__all__ = ["from_pymc"]
