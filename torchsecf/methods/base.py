"""What every method is."""

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..uncertainty.fit import Fit


class NoWeights(ValueError):
    """A method cannot give cubature weights, since it needs the integrand to choose its fit."""


class Method(torch.nn.Module):
    """A way to integrate. Pass one to `estimate`, `weights` or `summary`, which call it."""

    #: Whether the draws may be shared between the ranks of a process group.
    _distributed = False
    #: Whether a wrong score would make the estimate wrong.
    _uses_scores = True

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        """Integrate `values` (B, n, k), which are float64, centred, and at most of order one."""
        raise NotImplementedError

    def _weights(self, problem: Problem) -> Tensor:
        """Compute the cubature weights (B, n)."""
        raise NoWeights(
            f"{self!r} chooses its fit from the integrand, so it has no weights of its own. Call estimate(), "
            "or pass Auto(), SECF(), CF(), ASECF() or an unpenalised ZV()."
        )
