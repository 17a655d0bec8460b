"""A batched log density with its scores and sites, and how a model is traced, batched and compiled."""

from .target import Sites as Sites
from .target import Target as Target
