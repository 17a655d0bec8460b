"""Zero-variance control variates: b = (P'WP)⁻¹P'Wf, where P holds the Stein polynomials and a constant."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import Frame
from ..errors import check_positive
from ..linalg.cholesky import jittered_cholesky, solve_cholesky
from ..linalg.penalised import compress, lasso, ridge
from ..linalg.ridge import solve_ridge, without_each
from ..linalg.tiling import wants_gradient
from ..progress import progress_bar
from ..solvers.basis import Basis
from ..solvers.design import (
    OVERFLOW,
    Design,
    UndefinedEstimateError,
    build_design,
    can_leave_out,
    centre_of,
    check_family,
    features_of,
)
from ..solvers.polynomials import Family
from ..uncertainty.fit import Fit
from .base import Method

_PENALTIES = ("lasso", "ridge", "elasticnet")


class ZV(Method):
    """Polynomial control variates (Mira, Solgi and Imparato 2013). Cheap, and best on near-Gaussian targets.

    Args:
        order: The highest degree. The estimate is exact for polynomials of that degree under a Gaussian.
        penalty: `"lasso"`, `"ridge"` or `"elasticnet"`, for when the columns are many for the draws. The
            lasso suits an integrand that needs few of them. Its strength is cross-validated for each
            integrand, so a penalised fit has no cubature weights; nor has it a gradient.
        subset: The coordinates that the polynomial uses.
        basis: A callable from points `(n, d)` to functions φ, `(n, m)`, in place of the monomials.
        l1_ratio: The lasso's share of the elastic net, above 0 and at most 1. The rest is the ridge's.
    """

    _distributed = True
    l1_ratio = 0.5  # for a method that was stored without one

    def __init__(
        self,
        order: int = 1,
        *,
        penalty: str | None = None,
        subset: Sequence[int] | None = None,
        basis: Basis | None = None,
        l1_ratio: float = 0.5,
    ) -> None:
        super().__init__()
        family = Family.checked(order, subset, basis)
        self.order, self.subset, self.basis = family.order, family.subset, basis
        if penalty not in (None, *_PENALTIES):
            raise ValueError(f'penalty must be None, "lasso", "ridge" or "elasticnet", not {penalty!r}.')
        self.penalty, self.l1_ratio = penalty, check_positive("l1_ratio", l1_ratio)
        if l1_ratio > 1 or (l1_ratio != ZV.l1_ratio and penalty != "elasticnet"):
            raise ValueError(f'l1_ratio must be at most 1, and needs penalty="elasticnet"; got {l1_ratio}.')

    def extra_repr(self) -> str:
        return f"order={self.order}" + (f", penalty={self.penalty!r}" if self.penalty else "")

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        if self.penalty is not None:
            return self._fit_penalised(self.penalty, problem, values, diagnostics)
        design, weighted, factor = self._factorise(problem)
        coefficients = solve_cholesky(factor, problem.ranks.sum(weighted.mT @ values))
        fixed = coefficients.detach()
        info = {"order": self.order, "columns": design.columns.shape[-1]}
        fit = Fit(coefficients[:, -1], lambda x, u: design.at(x, u) @ fixed, info=info)
        if not (diagnostics and can_leave_out(problem, design)):
            return fit
        left_out = _without_folds(problem, design.columns, values)
        return _judged(fit, problem, values, design.columns[..., :-1], fixed[:, :-1], left_out)

    def _weights(self, problem: Problem) -> Tensor:
        if self.penalty is not None:
            return super()._weights(problem)
        _, weighted, factor = self._factorise(problem)
        last = torch.zeros_like(factor[..., :1])
        last[:, -1] = 1
        return (weighted @ solve_cholesky(factor, last))[..., 0]

    def _factorise(self, problem: Problem) -> tuple[Design, Tensor, Tensor]:
        """Build P and WP, and take the Cholesky factor of P'WP."""
        family = Family.checked(self.order, self.subset, self.basis)
        design = build_design(family, problem, Frame(problem.varying), problem.x, problem.u, problem.weights)
        weighted = design.columns if problem.weights is None else design.columns * problem.weights[..., None]
        gram = problem.ranks.sum(weighted.mT @ design.columns)
        gram = gram if design.unused is None else gram + torch.diag_embed(design.unused.to(gram.dtype))
        return design, weighted, jittered_cholesky(gram)[0]

    def _fit_penalised(self, penalty: str, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        check_penalisable(self, problem, values)
        family, distinct = Family.checked(self.order, self.subset, self.basis), problem.distinct
        check_family(family, problem, enough_draws=False)
        features = features_of(family, problem, Frame(problem.varying), centre_of(family, problem))
        columns = features(problem.x, problem.u)
        check_penalisable(self, problem, columns)
        scale = _column_scale(problem, columns)
        columns, m = columns / scale, columns.shape[-1]

        weights = torch.ones_like(values[..., :1]) if problem.weights is None else problem.weights[..., None]
        root, rows = distinct.total(weights).sqrt(), distinct.select(columns)
        targets = distinct.total(weights * values) / root.where(root > 0, 1)
        table = torch.cat([root, rows * root, targets], -1)
        folds = [compress(table[:, fold]) for fold in distinct.folds]
        fits = len(values) * values.shape[2]
        with progress_bar(fits, f"Order {self.order} {penalty}", problem.progress) as step:
            solve = partial(lasso, l1_ratio=self.l1_ratio if penalty == "elasticnet" else 1.0)
            slopes, left_out, strength = (ridge if penalty == "ridge" else solve)(folds, m, step)

        mean, unscaled = problem.average(values - columns @ slopes), slopes / scale.mT
        info = {"order": self.order, "columns": m + 1, "penalty": penalty, "strength": strength}
        info["nonzero"] = slopes.count_nonzero(1)
        fit = Fit(mean, lambda x, u: mean[:, None] + features(x, u) @ unscaled, info=info)
        return _judged(fit, problem, values, columns, slopes, left_out) if diagnostics else fit


def check_penalisable(method: Method, problem: Problem, tensor: Tensor) -> None:
    """Refuse what a cross-validated penalty cannot do. `tensor` is one more input, of any shape."""
    if problem.ranks:
        raise ValueError(f"{method!r} cannot work across a process_group. Use ASECF or an unpenalised ZV.")
    if wants_gradient(tensor, problem.x, problem.u, problem.weights):
        raise ValueError(
            f"{method!r} has no gradient, and an input requires one. Use an unpenalised ZV or SECF; or, if "
            "no gradient is wanted, detach the inputs or call it under torch.no_grad()."
        )
    if (fewest := problem.distinct.fewest) < len(problem.distinct.folds):
        raise ValueError(
            f"{method!r} cross-validates on {len(problem.distinct.folds)} folds, and there are only {fewest} "
            "distinct draws. Draw more, or use MC()."
        )


def _column_scale(problem: Problem, columns: Tensor) -> Tensor:
    """Take the columns' root mean squares (B, 1, m). True means are zero, so no slow chain shrinks these."""
    scale = problem.average(columns.square()).sqrt()[:, None]
    if not scale.isfinite().all():
        raise UndefinedEstimateError(OVERFLOW)
    return scale.where(scale > 0, 1)


@torch.no_grad()
def _judged(
    fit: Fit, problem: Problem, values: Tensor, columns: Tensor, slopes: Tensor, left_out: Tensor
) -> Fit:
    """Add to `fit` what its error needs, from `columns` (B, n, m) and slopes `left_out` (B, F, m, k)."""
    distinct, rows = problem.distinct, problem.distinct.select(columns)
    control = torch.cat([rows[:, fold] @ left_out[:, b] for b, fold in enumerate(distinct.folds)], 1)
    changes = problem.average(columns)[:, None, None] @ (slopes[:, None] - left_out)
    held_out = values - distinct.expand(control)
    return replace(fit, held_out=held_out, jackknife=changes[:, :, 0].square().sum(1))


@torch.no_grad()
def _without_folds(problem: Problem, columns: Tensor, values: Tensor) -> Tensor:
    """Fit slopes (B, F, m, k) without each fold of distinct draws, so no draw is predicted by its repeat."""
    distinct = problem.distinct
    weights = torch.ones_like(values[..., :1]) if problem.weights is None else problem.weights[..., None]
    columns = distinct.select(columns)
    mass, sums = distinct.total(weights), distinct.total(weights * values)
    grams = torch.stack([(columns[:, fold] * mass[:, fold]).mT @ columns[:, fold] for fold in distinct.folds])
    moments = torch.stack([columns[:, fold].mT @ sums[:, fold] for fold in distinct.folds])
    grams, moments = (without_each(problem.ranks.sum(sums))[:-1] for sums in (grams, moments))
    return solve_ridge(grams, moments)[:, :, :-1].transpose(0, 1)
