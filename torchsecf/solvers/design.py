"""The paper's matrix P, made well conditioned without changing what it spans."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import Frame
from ..linalg.cholesky import pivots_exceed
from ..linalg.memory import require
from ..linalg.ranks import Ranks
from .basis import check_basis, stein_basis
from .polynomials import Family, count_monomials, stein_monomials

# Points and scores as the user gave them, each (B, q, d), to columns (B, q, m).
Features = Callable[[Tensor, Tensor], Tensor]

_WELL_CONDITIONED = 1e-7  # unit-scaled squared pivots above this leave Cholesky over half of its digits
_NEGLIGIBLE_SINGULAR_VALUE = 1e-12  # relative to the largest; rounding leaves exact collinearity below it
_COLLINEAR = 1e-6  # the constant's distance from the other columns; errors in the estimate grow as 1 / it
_COPIES = 5  # roughly how many matrices of P's size are held while it is built
OVERFLOW = "The polynomial columns overflow float64. Lower the order, or rescale the coordinates."


class UndefinedEstimateError(ValueError):
    """The draws do not determine the constant beside the polynomial part."""


@dataclass(frozen=True)
class Design:
    """Well-conditioned combinations of the Stein features, then a column of ones.

    Attributes:
        columns: (B, n, m) P. Its last coefficient is the estimate.
        unused: (B, m) True for the columns of zeros that stand in for collinear ones, or None.
        at: The same columns at new points, cut off from the graph.
    """

    columns: Tensor
    unused: Tensor | None
    at: Features


def features_of(family: Family, problem: Problem, frame: Frame, centre: Tensor | None = None) -> Features:
    """Apply L to `family`, about `centre`. A subset or a basis uses the user's coordinates in any `frame`."""
    coordinates = family.coordinates(problem.x.shape[-1], problem.varying)
    if family.basis is not None:
        return partial(stein_basis, family.basis, coordinates=coordinates)
    if family.subset is not None:
        frame = Frame(coordinates) if coordinates else frame
    order, shift = family.order if coordinates else 0, centre if frame.centre is None else None
    return lambda x, u: stein_monomials(*frame(x if shift is None else x - shift, u), order)


@torch.no_grad()
def centre_of(family: Family, problem: Problem) -> Tensor | None:
    """Choose a shift (B, 1, d) that leaves the span as it is, and stops its columns from cancelling."""
    return problem.average(problem.x).unsqueeze(1) if family.order > 1 else None


def check_family(family: Family, problem: Problem, enough_draws: bool = True) -> None:
    """Refuse, before it is built, a family that is invalid, or too large for the memory or the draws."""
    d = len(family.coordinates(problem.x.shape[-1], problem.varying))
    count = count_monomials(d, family.order)
    if enough_draws and family.basis is None:
        _check_enough(count, problem, f"Order {family.order} in {d} dimension(s)")
    with problem.ranks.fail_together():
        if family.basis is not None:
            check_basis(family.basis, problem.x)
        else:
            entries = _COPIES * min(count, 10**30) * problem.x.shape[:2].numel()  # capped to fit a float
            remedy = "Lower the order, or pass subset=."
            require(entries, problem.x.device, f"A basis of order {family.order}", remedy)


def build_design(
    family: Family, problem: Problem, frame: Frame, x: Tensor, u: Tensor, weights: Tensor | None
) -> Design:
    """Build P at `x` and `u` (B, n, d), orthonormal under `weights` (B, n)."""
    check_family(family, problem)
    centre = centre_of(family, problem)
    features = features_of(family, problem, frame, centre)
    with problem.ranks.fail_together():
        raw = features(x, u)
    if family.basis is not None:
        _check_enough(raw.shape[-1] + 1, problem, "basis")
    raw = with_constant(raw)
    fixed = features_of(family, problem, frame.detach(), centre)
    transform, unused = _orthonormaliser(raw.detach(), weights, problem.ranks)
    return Design(raw.bmm(transform), unused, lambda y, v: with_constant(fixed(y, v)) @ transform)


def with_constant(features: Tensor) -> Tensor:
    """Append a column of ones to `features` (B, n, m - 1)."""
    return torch.cat([features, features.new_ones(*features.shape[:2], 1)], -1)


def can_leave_out(problem: Problem, design: Design) -> bool:
    """Say whether the distinct draws outside each fold are enough to fit every column."""
    distinct = problem.distinct
    return distinct.fewest + distinct.fewest // -len(distinct.folds) >= design.columns.shape[-1]


def _check_enough(count: int, problem: Problem, name: str) -> None:
    if count > (fewest := problem.distinct.fewest):
        shown = f"{count:,}" if count < 10**12 else "over a trillion"
        raise UndefinedEstimateError(
            f"{name} has {shown} coefficients to fit, and there are only {fewest:,} distinct draws. Lower "
            'the order, pass subset=, use ZV(penalty="ridge") or Auto(), or draw more.'
        )


@torch.no_grad()
def _orthonormaliser(raw: Tensor, weights: Tensor | None, ranks: Ranks) -> tuple[Tensor, Tensor | None]:
    """Find T (B, m, m), such that raw @ T is orthonormal but for its last column, which T leaves alone."""
    if weights is not None:
        raw = raw * weights.sqrt()[..., None]
    gram = ranks.sum(raw.mT.bmm(raw))
    norms = gram.diagonal(0, 1, 2).sqrt()
    norms = norms.where(norms > 0, 1)[:, None]
    factor, status = torch.linalg.cholesky_ex(gram / norms / norms.mT)
    transform = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device).repeat(len(gram), 1, 1)
    if pivots_exceed(factor, status, _WELL_CONDITIONED).all():
        unused, inner = None, transform[:, :-1, :-1]
        inner.copy_(torch.linalg.solve_triangular(factor.mT[:, :-1, :-1], inner, upper=True))
    elif torch.isfinite(gram).all():
        triangle = torch.linalg.qr(raw / norms, mode="r")[1]
        if ranks:
            triangle = torch.linalg.qr(ranks.join(triangle[0])[None], mode="r")[1]
        transform[:, :-1, :-1], unused = _by_singular_values(triangle)
    else:
        raise UndefinedEstimateError(OVERFLOW)
    return transform * (norms[..., -1:] / norms.mT), unused


def _by_singular_values(triangle: Tensor) -> tuple[Tensor, Tensor]:
    left, values, right = torch.linalg.svd(triangle[..., :-1], full_matrices=False)
    kept = values > _NEGLIGIBLE_SINGULAR_VALUE * values[:, :1]
    left, constant = left * kept[:, None], triangle[..., -1:]
    if ((constant - left @ (left.mT @ constant)).square().sum(1) < _COLLINEAR**2).any():
        raise UndefinedEstimateError(
            "A polynomial column is collinear with the constant, so the estimate is undefined. Either a "
            "score is constant, as for exponential draws that were not mapped to all of R^d, or too few "
            "draws carry weight. Transform the draws, lower the order, or drop that coordinate with subset=."
        )
    unused = torch.nn.functional.pad(~kept, (0, 1))
    return right.mT * values.reciprocal().where(kept, 0)[:, None], unused
