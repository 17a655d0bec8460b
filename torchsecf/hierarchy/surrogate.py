"""Where an integrand crosses a threshold, learned from its values.

An increasing function y of the integrand is fitted by a + b z, where (z, s) is a point and its score in one
dimension, and a and b do not change along the field that gives s. The integrand is then below a threshold
about where z < (y - a) / b. A poor fit costs precision, and never adds bias.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import orthonormal, ridge_factor, standardised, strongest
from .conditional import Conditional, Split, learning_rows
from .index import find_indices, stand_ins
from .varying import Varying

_TERMS = (12, 6)  # the most functions of the hubs in a and in b
# If the units hold less of an integrand's variance, what they leave is too sharp a function of the hubs.
_UNIT_SHARE = 0.05
_MONOTONE = 1e-4  # the share of its range by which float32 rounding may take a coordinate backwards


class Surrogate(NamedTuple):
    """For k integrands, (n, k) each: y, a, b > 0, z and s. `misfit` (k,) is the share of Var(y) left."""

    y: Tensor
    level: Tensor
    slope: Tensor
    z: Tensor
    score: Tensor
    misfit: Tensor

    def take(self, columns: Tensor | slice) -> "Surrogate":
        """The same, for some of the integrands."""
        return Surrogate(*(t[..., columns] for t in self))


def fit_surrogate(model: Conditional, split: Split, values: Tensor, order: Tensor) -> Surrogate:
    """The surrogate of `values` (n, k), which `order` (n, k) sorts."""
    y, found = _coordinates(torch.cat([split.hubs, split.units], 1), values, order)
    # A positive quantity is often the exponential of a sum, and a probability its sigmoid.
    extra = (~found & (values.amin(0) > 0)).nonzero()[:, 0]
    positive = values[:, extra]
    logs = positive.logit().where(positive.amax(0) < 1, positive.log())
    both, best = (
        _fit(model, split, standardised(torch.cat([y, logs], 1))),
        torch.arange(len(found), device=y.device),
    )
    second = len(best) + torch.arange(len(extra), device=y.device)
    return both.take(best.index_put((extra,), second.where(both.misfit[second] < both.misfit[extra], extra)))


def _coordinates(x: Tensor, values: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """`values` (n, k), with each replaced by ± the coordinate that it is monotone in, if any; and where."""
    ranks = (torch.arange(len(x), device=x.device) - len(x) / 2).to(x)[:, None].expand_as(order)
    candidate = x[:, strongest(x - x.mean(0), torch.empty_like(values).scatter_(0, order, ranks))[1][:, 0]]
    steps = candidate.gather(0, order).diff(dim=0)
    total = steps.sum(0)
    found = steps.abs_().sum(0) < (1 + _MONOTONE) * total.abs()
    return (candidate * total.sign()).where(found, values), found


def _fit(model: Conditional, split: Split, y: Tensor) -> Surrogate:
    """Along the units given the hubs; or along the hubs, for those of `y` (n, k) that they decide."""
    rows = learning_rows(len(y))
    some = split.rows(rows)
    basis = model.basis.on(some.table)
    indices = find_indices(model, some, y[rows], orthonormal(some.table(stand_ins(basis, y[rows]))))
    place = torch.cat([index.members for index in indices]).argsort()
    mean, scale, z, score = (
        torch.cat(part, 1)[:, place] for part in zip(*(i(split) for i in indices), strict=True)
    )
    index = mean + scale * z
    fit = Varying.fit([torch.ones_like(y[rows]), index[rows]], y[rows], basis, _TERMS, rounds=2)
    level, slope = fit.coefficients(split.table)
    misfit, sign = (y - level - slope * index).square().mean(0), 1 - 2 * (slope.mean(0) < 0).to(y)
    units = Surrogate(
        y, level + slope * mean, (slope * scale * sign).clamp_min(1e-3), z * sign, score * sign, misfit
    )
    if not split.hubs.shape[1]:
        return units
    # With Σ the hubs' covariance, the field Σc moves c·h at a constant rate.
    h = split.hubs - split.hubs.mean(0)
    covariance, moments = h.T @ h / len(h), h.T @ y / len(h)
    c = torch.cholesky_solve(moments, ridge_factor(covariance))
    size = (c * moments).sum(0).clamp_min(1e-12).sqrt()
    hubs = Surrogate(
        y,
        y.new_zeros(()),
        size,
        h @ c / size,
        split.scores @ (covariance @ c) / size,
        (1 - size.square()).abs(),
    )
    along_units = units.slope.square().mean(0) > _UNIT_SHARE * (1 - misfit)
    return Surrogate(y, *(a.where(along_units, b) for a, b in zip(units[1:], hubs[1:], strict=True)))
