"""Variance-reduced quantiles and probabilities."""

from .entry import cdf as cdf
from .entry import quantile as quantile
