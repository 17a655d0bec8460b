"""Zero-variance control variates: least squares on polynomials under the Stein operator."""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..linalg.cholesky import jittered_cholesky, solve_cholesky
from ..polynomials import Basis, Family
from ..problem import Problem
from ..whitening import Frame
from .base import Fit, Method
from .design import Design, build_design, can_leave_out


class ZV(Method):
    """Polynomial control variates (Mira, Solgi and Imparato 2013). Cheap, and best on near-Gaussian targets.

    Args:
        order: The highest degree. The estimate is exact for polynomials of that degree under a Gaussian.
        subset: The coordinates that the polynomial uses.
        basis: A callable from float64 points `(n, d)` to functions φ, `(n, m)`, in place of the monomials.
    """

    _distributed = True

    def __init__(
        self, order: int = 1, *, subset: Sequence[int] | None = None, basis: Basis | None = None
    ) -> None:
        super().__init__()
        family = Family.checked(order, subset, basis)
        self.order, self.subset, self.basis = family.order, family.subset, basis

    def extra_repr(self) -> str:
        return f"order={self.order}"

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        design, weighted, factor = self._factorise(problem)
        coefficients = solve_cholesky(factor, problem.ranks.sum(weighted.mT @ values))
        fixed = coefficients.detach()
        held_out = (
            _held_out(problem, design, values) if diagnostics and can_leave_out(problem, design) else None
        )
        info = {"order": self.order, "columns": design.columns.shape[-1]}
        return Fit(coefficients[:, -1], lambda x, u: design.at(x, u) @ fixed, held_out, info=info)

    def _weights(self, problem: Problem) -> Tensor:
        _, weighted, factor = self._factorise(problem)
        last = torch.zeros_like(factor[..., :1])
        last[:, -1] = 1
        return (weighted @ solve_cholesky(factor, last))[..., 0]

    def _factorise(self, problem: Problem) -> tuple[Design, Tensor, Tensor]:
        """P, WP, and the Cholesky factor of P'WP."""
        family = Family.checked(self.order, self.subset, self.basis)
        design = build_design(family, problem, Frame(problem.varying), problem.x, problem.u, problem.weights)
        weighted = design.columns if problem.weights is None else design.columns * problem.weights[..., None]
        gram = problem.ranks.sum(weighted.mT @ design.columns)
        return design, weighted, jittered_cholesky(_padded(gram, design))[0]


def _padded(gram: Tensor, design: Design) -> Tensor:
    return gram if design.unused is None else gram + torch.diag_embed(design.unused.to(gram.dtype))


@torch.no_grad()
def _held_out(problem: Problem, design: Design, values: Tensor) -> Tensor:
    """Folds are of distinct draws, so that no draw is predicted from its own repeat."""
    distinct = problem.distinct
    weights = torch.ones_like(values[..., :1]) if problem.weights is None else problem.weights[..., None]
    columns, mass, sums = (
        distinct.select(design.columns),
        distinct.total(weights),
        distinct.total(weights * values),
    )
    grams = torch.stack([(columns[:, fold] * mass[:, fold]).mT @ columns[:, fold] for fold in distinct.folds])
    moments = torch.stack([columns[:, fold].mT @ sums[:, fold] for fold in distinct.folds])
    grams, moments = problem.ranks.sum(grams), problem.ranks.sum(moments)
    scale = _padded(grams.sum(0), design).diagonal(0, 1, 2)
    others = 1 - torch.eye(len(grams), dtype=grams.dtype, device=grams.device)
    factor = jittered_cholesky(
        _padded(torch.tensordot(others, grams, 1), design), scale.expand(len(grams), -1, -1)
    )[0]
    slopes = solve_cholesky(factor, torch.tensordot(others, moments, 1))[:, :, :-1]
    control = torch.cat(
        [columns[:, fold, :-1] @ own for fold, own in zip(distinct.folds, slopes, strict=True)], 1
    )
    return values - distinct.expand(control)
