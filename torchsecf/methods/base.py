"""What every method takes, and what it gives back."""

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..solvers.solver import Interpolant


@dataclass(frozen=True)
class Fit:
    """A method's answer for B problems and k integrands.

    Attributes:
        mean: (B, k) the estimate, differentiable.
        interpolant: The fitted function, cut off from the graph.
        held_out: (B, n, k) each value less the control variate that was fitted without its fold. Their
            average is the cross-fitted estimate. None without diagnostics, or with too few draws.
        moves, beyond: As in `HeldOut`.
        ksd: (B, k) sqrt(w'K0 w).
        bound: (B, k) `ksd` times sqrt(a'K0 a).
        info: What was chosen and how it went. Tensors in it are (B, ...) and become lists.
    """

    mean: Tensor
    interpolant: Interpolant
    held_out: Tensor | None = None
    moves: Tensor | None = None
    beyond: Tensor | None = None
    ksd: Tensor | None = None
    bound: Tensor | None = None
    info: dict[str, Any] = field(default_factory=dict)


class Method(torch.nn.Module):
    """A way to integrate. Pass one to `estimate`, `weights` or `summary`, which call it."""

    #: Whether the draws may be shared between the ranks of a process group.
    _distributed = False
    #: Whether a wrong score would make the estimate wrong.
    _uses_scores = True

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        """Integrate `values` (B, n, k), which are float64, centred, and at most of order one."""
        raise NotImplementedError

    def _fit_rows(self, problem: Problem, values: Tensor, diagnostics: bool, functions: int) -> Fit:
        """`_fit`, where `values` holds some rows of a table, then `functions` - 1 more functions of each."""
        return self._fit(problem, values, diagnostics)

    def _fit_rough(self, problem: Problem, values: Tensor) -> Fit:
        """`_fit` with diagnostics, where `values` are what Stein terms leave of indicators."""
        return self._fit(problem, values, True)

    def _weights(self, problem: Problem) -> Tensor:
        """(B, n) cubature weights."""
        raise ValueError(
            f"{self!r} chooses its fit from the integrand, so it has no weights of its own. Call estimate(), "
            "or pass SECF(), CF(), ASECF() or an unpenalised ZV()."
        )
