"""Variance-reduced probabilities, and quantiles by one Newton step from them.

A probability is the mean of an indicator. Stein terms that jump with it leave a continuous function, which
the method then fits. A quantile starts from the draws' own, t, and steps along the probit scale, on which a
distribution function F is nearly straight: y + (Φ⁻¹(q) - Φ⁻¹(F(t))) dy/dΦ⁻¹, for y an increasing function of
t.
"""

import math
from collections.abc import Callable
from functools import wraps
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..draws.modes import find_modes
from ..draws.problem import Problem
from ..hierarchy.jump_terms import smooth_indicators
from ..hierarchy.structure import learn_structure, split_draws
from ..hierarchy.surrogate import fit_surrogate
from ..linalg.columns import standardised
from ..linalg.tiling import slab_size
from ..methods import Method
from ..uncertainty.series import Series
from ..uncertainty.standard_error import HeldOut, enlargements, standard_error, variance_terms
from .empirical import Empirical

_SLABS = 3  # of indicators at once; each pass repeats the work on the hubs
_FEWEST_BEYOND = 5  # draws; with fewer, a fitted tail would be invented
_WINDOW = 0.4  # half the width, in probits, over which spacings give a slope: within 5% for a log-normal
_WORTHWHILE = 1.5  # of the plain error, since a reduced one is overstated by about as much
_MOST_CURVED = 0.5  # a standard log-normal's; the expansion overstates heavier tails


class Fields(NamedTuple):
    """An `Estimate`'s fields (B, m, k), where too few draws lie `beyond`, and `continuous` (B, k)."""

    mean: Tensor
    mcse: Tensor
    mc_mean: Tensor
    mc_mcse: Tensor
    beyond: Tensor
    continuous: Tensor


Solver = Callable[[Problem, Tensor, Tensor, Method, torch.dtype], Fields]


def _by_slab(solve: Solver) -> Solver:
    """`solve` on some integrands at a time, since it needs some forty copies of each."""

    @wraps(solve)
    def whole(problem: Problem, values: Tensor, points: Tensor, method: Method, dtype: torch.dtype) -> Fields:
        count = -(-values.numel() * len(points) // (_SLABS * slab_size(values.device)))
        slabs = values.tensor_split(min(count, values.shape[2]), 2)
        parts = [solve(problem, slab, points, method, dtype) for slab in slabs]
        return Fields(*(torch.cat(field, -1) for field in zip(*parts, strict=True)))

    return whole


class _Below:
    """The chance of being at or below `thresholds` (B, m, k). Its attributes have that shape.

    Attributes:
        plain, plain_error: The share of the draws, and its standard error.
        size: The effective size of that share, which is at most `draws`, that of the weights.
        reduced: Where `chance` and `error` are variance-reduced, and not the plain ones.
        y, at: (B, n, k) an increasing function of the values, and its value at the thresholds.
        density, density_variance: y's density there, and the variance of the logarithm of that.
    """

    def __init__(
        self, problem: Problem, values: Tensor, empirical: Empirical, thresholds: Tensor, method: Method
    ) -> None:
        n, shape = values.shape[1], thresholds.shape
        self.draws = n if problem.weights is None else problem.weights.square().sum(1)[:, None, None] ** -1
        below = values[:, :, None] <= thresholds[:, None]
        plain = Series(problem, below.flatten(2).to(values))
        self.plain, self.size = plain.mean.view(shape), plain.effective_size.view(shape).clamp_max(self.draws)
        self.plain_error = plain.variance_of_mean.sqrt().view(shape)
        low, high = (empirical.support(thresholds, side) < _FEWEST_BEYOND for side in (0, 1))
        # A range that ends in a well-filled atom, as a constant's or an indicator's does, has no tail there.
        closed = [empirical.bounded(side) >= _FEWEST_BEYOND for side in (0, 1)]
        few, self.beyond = low | high, (low & ~closed[0]) | (high & ~closed[1])
        self.chance, self.error, self.reduced = self.plain, self.plain_error, torch.zeros_like(few)
        self.y, self.at, self.density = values, thresholds, torch.ones_like(thresholds)
        self.density_variance = torch.full_like(thresholds, torch.inf)
        if method._uses_scores and problem.weights is None and any(learn_structure(problem)):
            self.reduced = (
                ~few & (empirical.continuous & ~find_modes(problem).side.any(1, keepdim=True))[:, None]
            )
            self._reduce(problem, values, empirical, below, plain, method)

    def _reduce(
        self,
        problem: Problem,
        values: Tensor,
        empirical: Empirical,
        below: Tensor,
        plain: Series,
        method: Method,
    ) -> None:
        pairs = enumerate(zip(learn_structure(problem), split_draws(problem), strict=True))
        found = {
            b: fit_surrogate(model, split, values[b], empirical.order[b])
            for b, (model, split) in pairs
            if model and split
        }
        self.y, smooth, misfit = values.clone(), plain.series.view_as(below).clone(), torch.ones_like(self.at)
        for b, surrogate in found.items():
            self.y[b], misfit[b] = surrogate.y, surrogate.misfit
        self.at = empirical.transform(self.y, self.at)
        for b, surrogate in found.items():
            own, self.density[b], variance = smooth_indicators(surrogate, below[b], self.at[b])
            self.reduced[b] &= own.sum(0).isfinite()
            smooth[b] = own.where(self.reduced[b], smooth[b])
            # The density is the surrogate's, which is narrower than y's by its misfit, most of all in a tail.
            self.density_variance[b] = (
                variance / self.density[b].square() * len(own) / self.size[b] + misfit[b]
            )

        centred = smooth.flatten(2) - plain.mean[:, None]
        fit = method._fit_rough(problem, centred)
        if fit.held_out is None:
            self.reduced &= False
            return
        rest = Series(problem, fit.held_out)
        terms = variance_terms(fit.mean, HeldOut(fit.held_out, fit.moves, fit.beyond), rest)
        # The surrogate may put a draw on the wrong side too rarely for the residuals to show it.
        n = values.shape[1]
        terms["crossings"] = ((n * self.density.abs() * misfit.sqrt()).clamp_max(1) / n**2).flatten(1)
        error = standard_error(terms, enlargements(problem, plain, rest)).view_as(self.at)
        # Where the fit does not promise to beat the count, the count stands.
        self.reduced &= rest.variance_of_mean.view_as(error) < self.plain_error.square()
        self.chance = (plain.mean + fit.mean).view_as(error).clamp(0, 1).where(self.reduced, self.plain)
        self.error = error.where(self.reduced, self.plain_error)


@_by_slab
def probabilities(problem: Problem, values: Tensor, at: Tensor, method: Method, dtype: torch.dtype) -> Fields:
    """P(f ≤ at) for `values` (B, n, k) and `at` (m,), to be rounded to `dtype`."""
    empirical = Empirical(problem, values)
    below = _Below(problem, values, empirical, at[:, None].repeat(len(values), 1, values.shape[2]), method)
    # With no draw on one side, the count's own error would be zero.
    least = below.beyond * at.isfinite()[:, None] / below.size
    error = below.error.maximum(least).maximum(torch.finfo(dtype).eps * below.reduced.to(values))
    mean = _in_order(below.chance, at)
    return Fields(
        mean,
        error,
        below.plain,
        below.plain_error.maximum(least),
        below.beyond & at.isfinite()[:, None],
        empirical.continuous,
    )


@_by_slab
def quantiles(problem: Problem, values: Tensor, q: Tensor, method: Method, dtype: torch.dtype) -> Fields:
    """The quantiles of `values` (B, n, k) at levels `q` (m,), to be rounded to `dtype`."""
    empirical, levels = Empirical(problem, values), q[:, None].repeat(len(values), 1, values.shape[2])
    plain, probit = empirical.quantile(levels), ndtri(levels)
    start = empirical.between(plain).where(empirical.continuous[:, None], plain)
    below = _Below(problem, values, empirical, start, method)
    height = _normal_density(probit)

    # The slope dy/dΦ⁻¹ from the spacings and from the density, averaged as logarithms by their precisions.
    ends = [empirical.quantile(ndtr(probit + sign * _WINDOW)) for sign in (-1, 1)]
    low, high = (empirical.transform(below.y, end) for end in ends)
    spacing_precision = below.size * 2 * _WINDOW * height
    exact = _normal_density(ndtri(below.chance)) / below.density
    exact_precision = (
        below.density_variance.reciprocal().where((exact > 0) & exact.isfinite(), 0).nan_to_num(0)
    )
    precision = spacing_precision + exact_precision
    spacing = (high - low) / (2 * _WINDOW)
    slope = spacing * (exact / spacing).where(exact_precision > 0, 1) ** (exact_precision / precision)
    change = (probit - ndtri(below.chance)).nan_to_num(0, 0, 0)
    step, bend = (slope * change).nan_to_num(0, 0, 0), change * _curvature(below.y, probit)
    error = ((slope * below.error / height).square() + step.square() * (1 / precision + bend.square())).sqrt()
    lower, found, upper = empirical.transform(
        below.y, torch.cat([below.at + step + s * error for s in (-1, 0, 1)], 1), True
    ).chunk(3, 1)

    # The plain error is half the distance between the quantiles one standard error of the level to each side.
    width = below.plain_error.where(below.plain_error > 0, (levels * (1 - levels) / below.size).sqrt())
    plain_error = (empirical.quantile(levels + width) - empirical.quantile(levels - width)) / 2
    smooth = (ends[1] - ends[0]) / (2 * _WINDOW) * width / height
    plain_error = smooth.where(empirical.continuous[:, None] & ~below.beyond, plain_error)
    outside = (torch.minimum(levels, 1 - levels) * below.draws < 1) & below.beyond
    plain_error = plain_error.where(~outside, torch.inf)
    # A precise probability can still give a poor quantile, where the slope is uncertain.
    reduced = below.reduced & (upper > lower) & (upper - lower < 2 * _WORTHWHILE * plain_error)
    error = ((upper - lower) / 2).maximum(torch.finfo(dtype).eps * found.abs()).where(reduced, plain_error)
    return Fields(
        _in_order(found.where(reduced, plain), q),
        error,
        plain,
        plain_error,
        below.beyond,
        empirical.continuous,
    )


def _normal_density(z: Tensor) -> Tensor:
    return (z.square() / -2).exp() / math.sqrt(2 * math.pi)


def _curvature(y: Tensor, probit: Tensor) -> Tensor:
    """(B, m, k) |y'' / 2y'| along the probit scale, by the Cornish-Fisher expansion of `y` (B, n, k)."""
    z = standardised(y.transpose(0, 1))
    squares = z.square()
    skew, kurtosis = (squares * z).mean(0)[:, None], squares.square().mean(0)[:, None] - 3
    return (skew / 6).hypot(kurtosis * probit / 8).clamp_max(_MOST_CURVED)


def _in_order(estimates: Tensor, points: Tensor) -> Tensor:
    """`estimates` (B, m, k), rearranged to rise with `points` (m,), which never adds to their total error."""
    ordered = points.sort().values
    return estimates.sort(1).values[:, torch.searchsorted(ordered, points)]
