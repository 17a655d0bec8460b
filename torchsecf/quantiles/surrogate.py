"""Where a quantity crosses a threshold, learned from its values.

An increasing function y of the quantity is fitted by a + b z, where (z, s) is a point and its score in one
dimension, and a and b do not change along the field that gives s. The quantity is then below a threshold
about where z < (y - a) / b. A poor fit costs precision, and never adds bias.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.folds import FOLDS
from ..linalg.columns import standardised, strongest
from ..linalg.ridge import solve_ridge
from ..transport.conditional import Conditional
from ..transport.index import Index
from ..transport.varying import MOST_TERMS, Varying

# If the units hold less of a quantity's variance, what they leave is too sharp a function of the hubs.
_UNIT_SHARE = 0.05
_MONOTONE = 1e-4  # the share of its range by which float32 rounding may take a coordinate backwards


class Surrogate(NamedTuple):
    """For k quantities, (m, k) each: y, a, b > 0, z and s. `misfit` (k,) is the share of Var(y) left."""

    y: Tensor
    level: Tensor
    slope: Tensor
    z: Tensor
    score: Tensor
    misfit: Tensor


def fit_surrogate(view: Conditional, values: Tensor, order: Tensor) -> Surrogate:
    """Fit the surrogate of `values` (m, k), which `order` (m, k) sorts."""
    return _best(partial(_fit, view), torch.cat([view.hubs, view.units], 1), values, order)


def linear_surrogate(x: Tensor, z: Tensor, score: Tensor, values: Tensor, order: Tensor) -> Surrogate:
    """Fit one with a constant a and b, for points `x` that a map takes to `z` and `score`, each (m, d)."""
    return _best(partial(_linear, z, score), x, values, order)


def _best(fit: Callable[[Tensor], Surrogate], x: Tensor, values: Tensor, order: Tensor) -> Surrogate:
    """Run `fit` on the scale of each quantity that suits it."""
    y, found = _coordinates(x, values, order)
    # A positive quantity is often the exponential of a sum, and a probability its sigmoid.
    extra = (~found & (values.amin(0) > 0)).nonzero()[:, 0]
    positive = values[:, extra]
    logs = positive.logit().where(positive.amax(0) < 1, positive.log())
    both = fit(standardised(torch.cat([y, logs], 1)))
    if not len(extra):
        return both
    best, second = torch.arange(len(both.misfit), device=y.device).tensor_split([len(found)])
    best = best.index_put((extra,), second.where(both.misfit[second] < both.misfit[extra], extra))
    return Surrogate(*(t.index_select(-1, best) for t in both))


def _coordinates(x: Tensor, values: Tensor, order: Tensor) -> tuple[Tensor, Tensor]:
    """Replace each of `values` (m, k) by ± any coordinate that it is monotone in, and mark those (k,)."""
    ranks = (torch.arange(len(x), device=x.device) - len(x) / 2).to(x)[:, None].expand_as(order)
    candidate = x[:, strongest(x - x.mean(0), torch.empty_like(values).scatter_(0, order, ranks))[1][:, 0]]
    steps = candidate.gather(0, order).diff(dim=0)
    total = steps.sum(0)
    found = steps.abs_().sum(0) < (1 + _MONOTONE) * total.abs()
    return (candidate * total.sign()).where(found, values), found


def _fit(view: Conditional, y: Tensor) -> Surrogate:
    """Fit `y` (m, k) along the units given the hubs, or along the hubs where they decide it."""
    rows, (mean, scale, z, score) = view.learning_rows, Index.find(view, y)(view)
    index = mean.addcmul(scale, z)
    fit = Varying.fit([torch.ones_like(y[rows]), index[rows]], y[rows], view.basis, MOST_TERMS // 2, FOLDS)
    level, slope = fit.coefficients(view.table)
    misfit, sign = (y - level - slope * index).square().mean(0), 1 - 2 * (slope.mean(0) < 0).to(y)
    steepness = (slope * scale * sign).clamp_min(1e-3)
    units = Surrogate(y, level + slope * mean, steepness, z * sign, score * sign, misfit)
    if not view.transport.hubs:
        return units
    hubs = _linear(view.hubs, view.hub_scores, y)
    along_units = units.slope.square().mean(0) > _UNIT_SHARE * (1 - misfit)
    return Surrogate(y, *(a.where(along_units, b) for a, b in zip(units[1:], hubs[1:], strict=True)))


def _linear(z: Tensor, score: Tensor, y: Tensor) -> Surrogate:
    """Fit `y` (m, k) by c·z. With Σ the covariance of `z` (m, d), the field Σc moves that at a fixed rate."""
    z = z - z.mean(0)
    moments = z.T @ y / len(z)
    c = solve_ridge(z.T @ z / len(z), moments)
    size = (c * moments).sum(0).clamp_min(1e-12).sqrt()
    along, misfit = z @ (c / size), (1 - size.square()).abs()
    return Surrogate(y, torch.zeros_like(y), size.expand_as(y), along, score @ (moments / size), misfit)
