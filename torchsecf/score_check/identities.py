"""Tests of Stein's identity, E[φ u + ∇φ] = 0, for a few functions φ that expose the usual mistakes.

The slope of a coordinate is -E[(x - mean) u], which should be one. ULA inflates it, by any amount if
its step is large. But expanding the square of one ULA step shows that the slope is again one when x is
replaced by the midpoint of the step; for an exact sampler that can only lower it. So a slope is too
small if it is under one, and too large only if the midpoint's is over one. ULA leaves E[u] = 0 exact.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .sample import Average, Sample, threshold

# However significant, departures smaller than these are taken for a sampler's bias.
_LARGEST_MEAN = 0.1
_SMALLEST_SLOPE = 0.9
_LARGEST_SLOPE = 1.3
_LARGEST_BIAS = 1.65
_LARGEST_ASYMMETRY = 0.2


@dataclass(frozen=True)
class Identities:
    """Which identities fail, and the figures that say why. Each field is (B, d).

    Attributes:
        off_centre: The score's mean is not zero.
        shallow: The slope is under one.
        steep: The slope is over one, by more than ULA explains.
        crossed: The score and another coordinate's are not parts of one gradient.
        constrained: The coordinate is positive, and its score fits its logarithm instead.
        mean: The score's mean.
        slope: The slope, given the other coordinates where there are draws enough.
    """

    off_centre: Tensor
    shallow: Tensor
    steep: Tensor
    crossed: Tensor
    constrained: Tensor
    mean: Average
    slope: Average

    @property
    def failed(self) -> Tensor:
        """(B, d) whether any test failed."""
        return self.off_centre | self.shallow | self.steep | self.crossed | self.constrained


def check_identities(sample: Sample) -> Identities:
    """Run every test on every coordinate."""
    z, pull, mixing, d = sample.z, sample.pull, sample.mixing, sample.z.shape[1]
    moves = sample.scale[..., 0] > 0
    mean = sample.average(sample.s, mixing)
    off_centre = mean.mean.abs() > torch.maximum(mean.margin(d), _LARGEST_MEAN * sample.spread)
    # A constant score has no error to be judged by.
    off_centre |= (mean.mean.abs() > 1e9 * sample.spread) & (mixing > 10)

    # Centring a short chain hides a share of its variance, and so does each coordinate regressed on.
    hidden = 1 / mixing
    slope = sample.average(z * pull, mixing)
    shallow = _too_shallow(slope, mixing, hidden, d)
    constrained = _fits_logarithm(sample, slope)
    crossed = torch.zeros_like(shallow)
    if sample.precision is not None:
        hidden = 1.5 * hidden.where(moves, 0.0).sum(1, keepdim=True)
        slope = sample.average(sample.residual(z) * pull, mixing)
        shallow |= _too_shallow(slope, mixing, hidden, d)
        crossed = _crossed(sample, sample.precision, hidden)
    midpoint = (z + sample.following) / 2
    halfway = sample.average(sample.residual(midpoint) * pull, 2 * mixing)
    steep = _too_steep(halfway, d) | _too_steep(slope, d, _largest_bias(sample, halfway))
    shallow, steep = shallow & moves, steep & moves

    if d > 1:
        # Noise cancels in the trace, so a mistake in every coordinate shows there first. One badly wrong
        # coordinate moves it too, and must not implicate the rest.
        unexplained = ~(shallow | steep).any(1, keepdim=True)
        typical = mixing.where(moves, torch.nan).nanmedian(1, keepdim=True).values
        traces = [(t * pull).sum(1, keepdim=True) / moves.sum(1)[:, None, None] for t in (z, midpoint)]
        shallow |= unexplained & _too_shallow(sample.average(traces[0], typical), typical, 2 / typical, 1)
        steep |= unexplained & _too_steep(sample.average(traces[1], 2 * typical), 1)

    off_centre, shallow, steep, crossed, constrained = (
        flag & moves for flag in (off_centre, shallow, steep, crossed, constrained)
    )
    return Identities(off_centre, shallow, steep, crossed, constrained, mean, slope)


def _largest_bias(sample: Sample, halfway: Average) -> Tensor:
    """(B, d) the largest slope that is put down to the sampler, given the midpoint's slope `halfway`.

    ULA never repeats a draw. With a step so large that it forgets its past in every coordinate it doubles
    the variance: its draws cannot be told from exact ones with doubled scores, and either deserves a warning.
    """
    repeats = (sample.z == sample.following).all(1).sum(1, keepdim=True) >= 10
    memory = sample.mean(sample.z * sample.following)[..., 0]
    slow = memory.amax(1, keepdim=True) > 0.3
    like_ula = (memory.abs() > 0.11) & ((halfway.mean - 1).abs() < 3 * halfway.error)
    limit = torch.full_like(memory, _LARGEST_BIAS).masked_fill(slow | like_ula, torch.inf)
    return limit.masked_fill(repeats, _LARGEST_SLOPE)


def _too_shallow(slope: Average, mixing: Tensor, hidden: Tensor, tests: int) -> Tensor:
    expected = 1 / (1 + hidden)
    # A chain that has missed the tails has both a low slope and a small standard error.
    unlucky = (-0.7 * threshold(tests * len(mixing)) ** 2 / (mixing - 4).clamp(min=0.01)).exp()
    return (slope.mean < _SMALLEST_SLOPE * expected) & (slope.mean + slope.margin(tests) < unlucky * expected)


def _too_steep(slope: Average, tests: int, limit: Tensor | float = _LARGEST_SLOPE) -> Tensor:
    # The error grows with the slope, so it is judged by its logarithm.
    significant = (slope.mean > 3 * slope.error) & (slope.mean.log() > slope.margin(tests) / slope.mean)
    return significant & (slope.mean > limit)


def _crossed(sample: Sample, precision: Tensor, hidden: Tensor) -> Tensor:
    """(B, d) two tests of each coordinate with the one whose score follows it most closely."""
    pull, mixing, d = sample.pull, sample.mixing, sample.z.shape[1]
    closeness = sample.closeness().abs()
    closeness.diagonal(0, 1, 2).fill_(-1.0)
    partner = closeness.argmax(2, keepdim=True)

    def other(series: Tensor) -> Tensor:
        return series.gather(1, partner.expand_as(series))

    # A gradient has a symmetric Jacobian whoever made the draws, so the regression of u on x is symmetric.
    regressor, diagonal = precision @ sample.z, precision.diagonal(0, 1, 2)[..., None]
    twist = sample.average(regressor * other(pull) - other(regressor) * pull, mixing)
    size = (diagonal * other(diagonal)).sqrt()[..., 0]
    asymmetric = twist.mean.abs() > torch.maximum(twist.margin(d * d), _LARGEST_ASYMMETRY * size)

    # Swapping two similar scores can keep that symmetry, but it negates the slope along their difference.
    ratio = sample.scale / other(sample.scale)
    divergence = diagonal + ratio**2 * other(diagonal) - 2 * ratio * precision.gather(2, partner)
    across = (regressor - ratio * other(regressor)) * (pull - ratio * other(pull))
    slope = sample.average(across / divergence, mixing)
    swapped = (slope.mean < 0) & _too_shallow(slope, mixing, hidden, d)
    return (asymmetric | swapped) & (other(sample.scale)[..., 0] > 0)


def _fits_logarithm(sample: Sample, slope: Average) -> Tensor:
    """(B, d) whether x is positive and u is the score of log x.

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
    flux, derivative = (bump - sample.mean(bump)) * sample.pull, -z * bump
    as_given = sample.average(derivative * slope.mean[..., None] - flux, sample.mixing)
    as_logarithm = sample.mean(derivative * x - flux)[..., 0]
    return (
        positive
        & (as_given.mean.abs() > as_given.margin(tests))
        & (as_logarithm.abs() < 3.5 * as_given.error)
        & ((slope.mean - sample.centre[..., 0]).abs() < 3.5 * slope.error)
    )
