"""Precise posterior expectations from MCMC draws and their scores."""

from .draws import Draws
from .errors import SteinWarning

__all__ = [
    "Draws",
    "SteinWarning",
]
