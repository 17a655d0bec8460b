"""The coordinates that a method works in.

Stein's identity survives x → Ax, u → A⁻ᵀu. Whitening takes A = M^(-1/2), where M Cov(u) M = Cov(x), so that
points and scores get one covariance. With Cov(u) = LL' that is M = L⁻ᵀ(L'Cov(x)L)^(1/2) L⁻¹, the geometric
mean of Cov(x) and Cov(u)⁻¹. For a Gaussian it is the target's covariance, however poorly the chain mixed.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..linalg.roots import matrix_sqrt
from .problem import Problem, once

_RIDGE = 1e-9  # keeps the covariances definite when the draws lie in a subspace
_CONSTANT_SCORE = 1e-24  # Var(u) / E[u]² below this is rounding error, and says nothing about the scale


@dataclass(frozen=True)
class Frame:
    """An affine map of the points, and its inverse transpose for the scores.

    Attributes:
        varying: The coordinates to keep, or None for all.
        centre: (B, 1, d) taken from the points, or None to leave them as they are.
        scale: (B, 1, d) then divides them.
        mixing: Two (B, d, d) matrices that then multiply the points and the scores, or None.
    """

    varying: list[int] | None = None
    centre: Tensor | None = None
    scale: Tensor | None = None
    mixing: tuple[Tensor, Tensor] | None = None

    def __call__(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
        """Move points and scores, each (B, q, d), into this frame."""
        if self.varying is not None:
            index = torch.tensor(self.varying, dtype=torch.long, device=x.device)
            x, u = x.index_select(-1, index), u.index_select(-1, index)
        if self.centre is not None and self.scale is not None:
            x, u = (x - self.centre) / self.scale, u * self.scale
        return (x, u) if self.mixing is None else (x @ self.mixing[0], u @ self.mixing[1])

    def dimension(self, x: Tensor) -> int:
        """Count the coordinates that it keeps of points `x` (B, q, d)."""
        return len(self.varying or range(x.shape[2]))

    def detach(self) -> "Frame":
        """Copy the map, cut off from the graph."""
        if self.centre is None or self.scale is None:
            return self
        mixing = None if self.mixing is None else (self.mixing[0].detach(), self.mixing[1].detach())
        return Frame(self.varying, self.centre.detach(), self.scale.detach(), mixing)


@once
def whitened(problem: Problem) -> Frame:
    """Compute the `whitening` once, so that every stage of a call shares it."""
    return whitening(problem)


def whitening(problem: Problem) -> Frame:
    """Scale each coordinate of the distinct draws; then, given more than 2d of them, whiten."""
    distinct, ranks = problem.distinct, problem.ranks
    x, u = Frame(problem.varying)(distinct.select(problem.x), distinct.select(problem.u))
    sizes = distinct.sizes[:, None, None]

    def present(tensor: Tensor) -> Tensor:
        return tensor if distinct.mask is None else tensor * distinct.mask[..., None]

    def mean(tensor: Tensor) -> Tensor:
        return ranks.sum(present(tensor).sum(1, keepdim=True)) / sizes

    centre, u_mean = mean(x), mean(u)
    x, u = x - centre, u - u_mean
    x_variance, u_variance = mean(x.square()), mean(u.square())
    u_variance = u_variance.where(u_variance > _CONSTANT_SCORE * u_mean.square(), 1 / x_variance)
    scale = x_variance.pow(0.25) / u_variance.pow(0.25)
    frame, d = Frame(problem.varying, centre, scale), x.shape[-1]
    if d == 1 or (distinct.mask is None and distinct.fewest <= 2 * d):
        return frame

    identity = torch.eye(d, dtype=x.dtype, device=x.device)
    ridge = _RIDGE * identity * (x_variance * u_variance).sqrt()
    points, scores = (
        (ranks.sum(present(t).mT @ t) / sizes + ridge).where(sizes > 2 * d, identity)
        for t in (x / scale, u * scale)
    )
    factor = torch.linalg.cholesky_ex(scores)[0]
    middle = solve_triangular(factor.mT, matrix_sqrt(factor.mT @ points @ factor), upper=True)
    root = matrix_sqrt(solve_triangular(factor, middle, upper=False, left=False))
    return replace(frame, mixing=(torch.linalg.inv_ex(root)[0].mT, root))
