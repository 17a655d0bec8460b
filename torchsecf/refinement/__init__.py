"""Carrying every draw on as a short chain of its own, all in one batch."""

from .run import refine

__all__ = ["refine"]
