"""A batched log density with its scores and sites, and how a model is traced, batched and compiled."""

from .target import Cost, Sites, Target

__all__ = ["Cost", "Sites", "Target"]
