"""`Draws`, and all that is derived from them alone: repeats, folds, whitening and modes."""

from .draws import Draws

__all__ = ["Draws"]
