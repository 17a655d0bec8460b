"""The estimators."""

from .asecf import ASECF
from .auto import Auto
from .auto_zv import AutoZV
from .base import Method
from .mc import MC
from .secf import CF, SECF
from .zv import ZV

__all__ = ["ASECF", "CF", "MC", "SECF", "ZV", "Auto", "AutoZV", "Method"]
