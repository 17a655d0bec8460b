"""Statistics of each scalar on its own, other than its mean: quantiles and probabilities."""
