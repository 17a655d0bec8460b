"""The plain average."""

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..uncertainty.fit import Fit
from .base import Method


class MC(Method):
    """The plain Monte Carlo average, weighted if the draws have `log_weights`. It does not use the scores."""

    _distributed = True
    _uses_scores = False

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        mean = problem.average(values)
        constant = mean.detach()[:, None]
        return Fit(mean, lambda x, u: constant.expand(-1, x.shape[1], -1), values.detach())

    def _weights(self, problem: Problem) -> Tensor:
        if problem.weights is None:
            return torch.full_like(problem.x[..., 0], 1 / problem.span[1])
        return problem.weights
