"""Probabilities, and quantiles by one Newton step from them.

A quantile starts from the draws' own, t, and steps along the probit scale, on which a distribution function F
is nearly straight: y + (Φ⁻¹(q) - Φ⁻¹(F(t))) dy/dΦ⁻¹, for y an increasing function of t.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from ..draws.problem import Problem
from ..linalg.columns import standardised
from ..methods import MC, Method
from ..pipeline import slab_width
from .empirical import Empirical
from .indicators import chance_below

# Draws, and draws times rows, to reduce the variance on. Beyond these, counting more draws is quicker.
_FEWEST_REDUCED, _MOST_REDUCED = 2000, 2**16
_WINDOW = 0.4  # half the width, in probits, over which spacings give a slope: within 5% for a log-normal


class AtPoints(NamedTuple):
    """An `Estimate`'s fields (B, m, k); where too few draws lie beyond a point; and `continuous` (B, k)."""

    mean: Tensor
    mcse: Tensor
    mc_mean: Tensor
    mc_mcse: Tensor
    extreme: Tensor
    continuous: Tensor


Statistic = Callable[[Problem, Tensor, Tensor, Method, torch.dtype], AtPoints]


def in_pieces(
    solve: Statistic, problem: Problem, values: Tensor, points: Tensor, method: Method, dtype: torch.dtype
) -> AtPoints:
    """Run `solve` on some integrands at a time, and on only some draws of a long run in lockstep."""

    def by_slab(problem: Problem, values: Tensor, method: Method) -> AtPoints:
        slabs = values.split(max(3 * slab_width(values.shape[1]) // len(points), 1), 2)
        parts = [solve(problem, slab, points, method, dtype) for slab in slabs]
        return AtPoints(*(torch.cat(field, -1) for field in zip(*parts, strict=True)))

    (_, n, k), chains = values.shape, problem.chains
    every = min(n // max(_FEWEST_REDUCED, _MOST_REDUCED // k), n // chains // 4)
    if problem.map is None or not method._uses_scores or every < 2:
        return by_slab(problem, values, method)
    by_chain = (own.unflatten(1, (chains, -1)) for own in (problem.x, problem.u, values))
    x, u, some = (own[:, :, ::every].flatten(1, 2) for own in by_chain)
    reduced, plain = by_slab(replace(problem, x=x, u=u), some, method), by_slab(problem, values, MC())
    # The two share few of their draws, so they are averaged by their precisions. Errors add, to be safe.
    share = (1 / (1 + (reduced.mcse / plain.mcse).square())).nan_to_num(0)
    used = (share > 0) & (reduced.mcse != reduced.mc_mcse)
    mean, mcse = (a.lerp(b, share).where(used, a) for a, b in zip(plain[:2], reduced[:2], strict=True))
    return plain._replace(mean=_in_order(mean, points), mcse=mcse.where(mcse < plain.mcse, plain.mcse))


def solve_probabilities(
    problem: Problem, values: Tensor, at: Tensor, method: Method, dtype: torch.dtype
) -> AtPoints:
    """Estimate P(f ≤ at) for `values` (B, n, k) and `at` (m,), to be rounded to `dtype`."""
    empirical = Empirical(problem, values)
    below = chance_below(problem, empirical, at[:, None].repeat(len(values), 1, values.shape[2]), method)
    # With no draw on one side, the count's own error would be zero.
    extreme = below.extreme & at.isfinite()[:, None]
    least = extreme / below.size
    error = below.error.maximum(least).maximum(torch.finfo(dtype).eps * below.reduced.to(values))
    mean, plain_error = _in_order(below.chance, at), below.plain_error.maximum(least)
    return AtPoints(mean, error, below.plain, plain_error, extreme, empirical.continuous)


def solve_quantiles(
    problem: Problem, values: Tensor, q: Tensor, method: Method, dtype: torch.dtype
) -> AtPoints:
    """Estimate the quantiles of `values` (B, n, k) at levels `q` (m,), to be rounded to `dtype`."""
    empirical, levels = Empirical(problem, values), q[:, None].repeat(len(values), 1, values.shape[2])
    plain, probit = empirical.quantile(levels), ndtri(levels)
    start = empirical.between(plain).where(empirical.continuous[:, None], plain)
    below = chance_below(problem, empirical, start, method)
    height = _normal_density(probit)

    # The slope dy/dΦ⁻¹ from the spacings and from the density, averaged as logarithms by their precisions.
    ends = [empirical.quantile(ndtr(probit + sign * _WINDOW)) for sign in (-1, 1)]
    low, high = (empirical.transform(below.y, end) for end in ends)
    spacing_precision = below.size * 2 * _WINDOW * height
    exact = _normal_density(ndtri(below.chance)) / below.density
    usable = (exact > 0) & exact.isfinite()
    exact_precision = below.density_variance.reciprocal().where(usable, 0).nan_to_num(0)
    precision = spacing_precision + exact_precision
    spacing = (high - low) / (2 * _WINDOW)
    slope = spacing * (exact / spacing).where(exact_precision > 0, 1) ** (exact_precision / precision)
    change = (probit - ndtri(below.chance)).nan_to_num(0, 0, 0)
    step, bend = (slope * change).nan_to_num(0, 0, 0), change * _curvature(below.y, probit)
    error = ((slope * below.error / height).square() + step.square() * (1 / precision + bend.square())).sqrt()
    ys = torch.cat([below.at + step + sign * error for sign in (-1, 0, 1)], 1)
    lower, found, upper = empirical.transform(below.y, ys, inverse=True).chunk(3, 1)

    # The plain error is half the distance between the quantiles one standard error of the level to each side.
    width = below.plain_error.where(below.plain_error > 0, (levels * (1 - levels) / below.size).sqrt())
    plain_error = (empirical.quantile(levels + width) - empirical.quantile(levels - width)) / 2
    smooth = (ends[1] - ends[0]) / (2 * _WINDOW) * width / height
    plain_error = smooth.where(empirical.continuous[:, None] & ~below.extreme, plain_error)
    outside = (torch.minimum(levels, 1 - levels) * empirical.size < 1) & below.extreme
    plain_error = plain_error.where(~outside, torch.inf)
    # A precise probability can still give a poor quantile, where the slope is uncertain.
    reduced = below.reduced & (upper > lower) & (upper - lower < 2 * plain_error)
    error = ((upper - lower) / 2).maximum(torch.finfo(dtype).eps * found.abs()).where(reduced, plain_error)
    found = _in_order(found.where(reduced, plain), q)
    return AtPoints(found, error, plain, plain_error, below.extreme, empirical.continuous)


def _normal_density(z: Tensor) -> Tensor:
    return (z.square() / -2).exp() / math.sqrt(2 * math.pi)


def _curvature(y: Tensor, probit: Tensor) -> Tensor:
    """Estimate |y'' / 2y'| (B, m, k) on the probit scale, by the Cornish-Fisher series of `y` (B, n, k)."""
    z = standardised(y.transpose(0, 1))
    squares = z.square()
    skew, kurtosis = (squares * z).mean(0)[:, None], squares.square().mean(0)[:, None] - 3
    return (skew / 6).hypot(kurtosis * probit / 8)


def _in_order(estimates: Tensor, points: Tensor) -> Tensor:
    """Sort `estimates` (B, m, k) to rise with `points` (m,), which never adds to their total error."""
    ordered = points.sort().values
    return estimates.sort(1).values[:, torch.searchsorted(ordered, points)]
