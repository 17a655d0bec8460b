"""What passes between a kernel method, the tuning of its lengthscale, and its linear solver."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import Frame
from ..kernels.gram import Gram
from ..uncertainty.fit import Fit, Interpolant
from .design import Design
from .polynomials import Family


@dataclass(frozen=True)
class Setting:
    """Everything about a fit that does not depend on the kernel. Its m rows are the distinct draws.

    Attributes:
        problem: The draws as given.
        family: The parametric part.
        frame: The coordinates of `x` and `u`.
        x, u: (B, m, d) points and scores.
        design: P.
        nugget: Relative to the mean diagonal of K0.
        diagnostics: Whether `ksd` and `bound` are wanted.
    """

    problem: Problem
    family: Family
    frame: Frame
    x: Tensor
    u: Tensor
    design: Design
    nugget: float
    diagnostics: bool

    # The first reader may be under no_grad, and what is cached must still be differentiable.
    @cached_property
    @torch.enable_grad()
    def weights(self) -> Tensor | None:
        """(B, m) how much each row counts, one on average and zero for padding; None if all count alike."""
        problem, distinct = self.problem, self.problem.distinct
        present = None if distinct.mask is None else distinct.mask.to(self.x.dtype)
        if problem.weights is None:
            return present
        weights = distinct.average(problem.weights[..., None])[..., 0]
        weights = weights if present is None else weights * present
        return weights * (distinct.sizes / problem.ranks.sum(weights.sum(1)))[:, None]

    def mean_diagonal(self, gram: Gram) -> Tensor:
        """Average k0(x, x) over the distinct draws, to give (B, 1)."""
        distinct, diagonal = self.problem.distinct, gram.diagonal(self.x, self.u)
        diagonal = diagonal if distinct.mask is None else diagonal * distinct.mask
        return (self.problem.ranks.sum(diagonal.sum(1)) / distinct.sizes)[:, None]

    @torch.no_grad()
    def interpolant(self, gram: Gram, y: Tensor, v: Tensor, a: Tensor, b: Tensor) -> Interpolant:
        """Make the fitted function k0(·, y) a + P b, cut off from the graph and from the inputs."""
        frame, columns, gram, y, v = self.frame.detach(), self.design.at, gram.detach(), y.clone(), v.clone()
        return lambda x, u: gram.times(*frame(x, u), y, v, a) + columns(x, u) @ b


@dataclass(frozen=True)
class Solved(Fit):
    """One kernel's fit, whose `info` holds tensors (B, k). Without folds, its own fields are None.

    Attributes:
        residuals: (B, m, k) each fold's residuals when it is left out.
        control: (B, m, k) the control variate fitted without each fold.
    """

    residuals: Tensor | None = None
    control: Tensor | None = None


class Solver(ABC):
    """Solves the problems of one `Setting`."""

    def __init__(self, setting: Setting) -> None:
        self.setting = setting

    @abstractmethod
    def solve(self, gram: Gram, values: Tensor, leave_out: bool) -> Solved:
        """Fit `values` (B, m, k); with `leave_out`, also without each fold."""

    @abstractmethod
    def weights(self, gram: Gram) -> Tensor:
        """Compute the cubature weights (B, m)."""

    def report(self, solved: Solved) -> None:  # noqa: B027
        """Warn if the fit that was chosen should be doubted."""
