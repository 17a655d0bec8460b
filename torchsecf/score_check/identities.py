"""Tests of Stein's identity, E[φ u + ∇φ] = 0, for a few functions φ that expose the usual mistakes.

The slope of a coordinate is -E[(x - mean) u], which should be one. ULA inflates it, by any amount if
its step is large. But expanding the square of one ULA step shows that the slope is again one when x is
replaced by the midpoint of the step; for an exact sampler that can only lower it. So a slope is too
small if it is under one, and too large only if the midpoint's is over one. ULA leaves E[u] = 0 exact.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from .sample import Average, Sample, threshold

# However significant, smaller departures are put down to a sampler's bias, or to tails that it has missed.
_LARGEST_MEAN = 0.1  # of the score's standard deviation
_SMALLEST_SLOPE, _LARGEST_SLOPE = 0.9, 1.3
_LARGEST_ASYMMETRY = 0.2  # of the geometric mean of the two coordinates' precisions
# ULA with a step that doubles the variance cannot be told from exact draws with doubled scores, and either
# deserves a warning. The limit is two standard errors under that, for one coordinate and a thousand draws.
_LARGEST_ULA_SLOPE = 1.8
_UNLUCKY = 0.7  # the lowest slope that right scores gave by chance, among ten thousand NUTS coordinates
REPEATS = 10  # so many repeated draws show a Metropolis step, and so rule out ULA


class Identities(NamedTuple):
    """Which identities fail. Each field is (B, d).

    Attributes:
        failed: Whether any does.
        off_centre: The score's mean is not zero.
        sloped: The slope is under one, or is over it by more than ULA explains.
        slope: The slope, given the other coordinates where there are draws enough.
    """

    failed: Tensor
    off_centre: Tensor
    sloped: Tensor
    slope: Average


def check_identities(sample: Sample) -> Identities:
    """Run every test on every coordinate."""
    z, gradient, sizes, d = sample.z, sample.gradient, sample.effective_size, sample.z.shape[1]
    moves = sample.scale[..., 0] > 0
    mean = sample.average(sample.s, sizes)
    off_centre = mean.mean.abs() > torch.maximum(mean.margin(d), _LARGEST_MEAN * sample.score_sd)
    # A constant score has no error to be judged by.
    off_centre |= (mean.mean.abs() > 1e9 * sample.score_sd) & (sizes > 10)

    repeats = (z == sample.following).all(1).sum(1, keepdim=True) >= REPEATS
    limit = z.new_full(repeats.shape, _LARGEST_ULA_SLOPE).masked_fill(repeats, _LARGEST_SLOPE)

    memory = sample.mean(z * sample.following)[..., 0]

    def slopes(points: Tensor, midpoints: Tensor, sizes: Tensor) -> tuple[Average, Tensor, Tensor]:
        """Estimate the slope from products (B, k, n) with the gradient; flag it as too small or too large."""
        slope, halfway = sample.average(points, sizes), sample.average(midpoints, 2 * sizes)
        k = points.shape[1]
        # A slope may pass the limit if its midpoint shows ULA: doubled scores would give one plus the memory.
        own = memory if k == d else memory.mean(1, keepdim=True)
        like_ula = ~repeats & (own > 2 / _LARGEST_ULA_SLOPE - 1)
        like_ula &= (halfway.mean - 1).abs() < (3 * halfway.error).minimum(own if k == d else own / 2)
        steep = _too_steep(halfway, k) | (_too_steep(slope, k, limit) & ~like_ula)
        return slope, _too_shallow(slope, sizes, k), steep

    midpoint = (z + sample.following) / 2
    slope, shallow, steep = slopes(z * gradient, midpoint * gradient, sizes)
    constrained, crossed = _fits_logarithm(sample, slope), torch.zeros_like(shallow)
    if sample.precision is not None:
        points, midpoints = (sample.residual(t) * gradient for t in (z, midpoint))
        slope, small, steep = slopes(points, midpoints, sizes)
        shallow, crossed = shallow | small, _crossed(sample, sample.precision)
    if d > 1:
        # Noise cancels in the trace, so a mistake in every coordinate shows there first. One badly wrong
        # coordinate moves it too, and must not implicate the rest.
        unexplained = ~((shallow | steep) & moves).any(1, keepdim=True)
        count = moves.sum(1, keepdim=True)
        typical = sizes.where(moves, torch.inf).sort(1).values.gather(1, (count - 1).clamp_min(0) // 2)
        points, midpoints = ((t * gradient).sum(1, keepdim=True) / count[..., None] for t in (z, midpoint))
        _, small, large = slopes(points, midpoints, typical)
        shallow, steep = shallow | (small & unexplained), steep | (large & unexplained)

    failed = (off_centre | shallow | steep | crossed | constrained) & moves
    return Identities(failed, off_centre & moves, (shallow | steep) & moves, slope)


def _too_shallow(slope: Average, sizes: Tensor, tests: int) -> Tensor:
    # Centring a short chain hides a share of its variance.
    expected = sizes / (sizes + 2)
    # A chain that has missed the tails has both a low slope and a small standard error.
    unlucky = (-_UNLUCKY * threshold(tests * len(sizes)) ** 2 / (sizes - 4).clamp(min=0.01)).exp()
    margin = slope.margin(tests) / slope.mean.abs().clamp(_UNLUCKY, 1)
    return (slope.mean < _SMALLEST_SLOPE * expected) & (slope.mean + margin < unlucky * expected)


def _too_steep(slope: Average, tests: int, limit: Tensor | float = _LARGEST_SLOPE) -> Tensor:
    # The error grows with the slope, so it is judged by its logarithm.
    significant = (slope.mean - 1 > 3 * slope.error) & (slope.mean.log() > slope.margin(tests) / slope.mean)
    return significant & (slope.mean > limit)


def _crossed(sample: Sample, precision: Tensor) -> Tensor:
    """Run two tests (B, d) of each coordinate with the one whose score follows it most closely."""
    gradient, sizes, d = sample.gradient, sample.effective_size, sample.z.shape[1]
    closeness = sample.closeness().abs()
    closeness.diagonal(0, 1, 2).fill_(-1.0)
    partner = closeness.argmax(2, keepdim=True)

    def other(series: Tensor) -> Tensor:
        return series.gather(1, partner.expand_as(series))

    # A gradient has a symmetric Jacobian whoever made the draws, so the regression of u on x is symmetric.
    regressor, diagonal = precision @ sample.z, precision.diagonal(0, 1, 2)[..., None]
    twist = sample.average(regressor * other(gradient) - other(regressor) * gradient, sizes)
    size = (diagonal * other(diagonal)).sqrt()[..., 0]
    asymmetric = twist.mean.abs() > torch.maximum(twist.margin(d * d), _LARGEST_ASYMMETRY * size)

    # Swapping two similar scores can keep that symmetry, but it negates the slope along their difference.
    ratio = sample.scale / other(sample.scale)
    divergence = diagonal + ratio**2 * other(diagonal) - 2 * ratio * precision.gather(2, partner)
    across = (regressor - ratio * other(regressor)) * (gradient - ratio * other(gradient))
    slope = sample.average(across / divergence, sizes)
    swapped = (slope.mean < 0) & _too_shallow(slope, sizes, d)
    return (asymmetric | swapped) & (other(sample.scale)[..., 0] > 0)


def _fits_logarithm(sample: Sample, slope: Average) -> Tensor:
    """Say whether x is positive and u is the score of log x, to give (B, d).

    Then -E[φ u] is E[x φ'] in place of E[φ'], and the slope is the mean of x, which may well be near one.
    A bump for φ tells the two apart.
    """
    z = sample.z
    x = sample.centre + sample.scale * z
    positive = x.amin(-1) > 0
    tests = int(positive.sum(1).max())
    if tests == 0:
        return positive
    bump = (-z.square() / 2).exp()
    flux, derivative = (bump - sample.mean(bump)) * sample.gradient, -z * bump
    as_given = sample.average(derivative * slope.mean[..., None] - flux, sample.effective_size)
    as_logarithm = sample.mean(derivative * x - flux)[..., 0]
    fails_as_given = as_given.mean.abs() > as_given.margin(tests)
    slope_is_mean = (slope.mean - sample.centre[..., 0]).abs() < 3.5 * slope.error
    return positive & fails_as_given & slope_is_mean & (as_logarithm.abs() < 3.5 * as_given.error)
