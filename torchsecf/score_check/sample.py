"""What the score check looks at: a bounded, standardised sample, and averages over it with their errors."""

import math
from dataclasses import dataclass
from functools import cached_property
from statistics import NormalDist

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..uncertainty.autocorrelation import effective_sample_size

# The mistakes looked for are gross, so more draws than this would only cost time.
_MOST_DRAWS = 8192
_FEWEST_DRAWS = 512
_MOST_ENTRIES = 2**19
_MOST_COORDINATES = 2048
# Chains shorter than this are treated as one sequence.
_SHORTEST_CHAIN = 16
# The chance of a false alarm that each family of tests is allowed.
_LEVEL = 5e-4


@dataclass(frozen=True)
class Sample:
    """Some of a problem's draws, with time as the last dimension.

    Attributes:
        z: (B, d, n) points with mean zero and variance one.
        s: (B, d, n) scores with respect to z.
        following: (B, d, n) the draw that came after each z in its chain.
        weights: (B, 1, n) importance weights with mean one, or None.
        chains: How many chains lie end to end along n.
        stride: How many draws apart in its chain each draw is from the next one here.
        centre: (B, d, 1) the mean that was taken from the points.
        scale: (B, d, 1) the standard deviation that they were divided by.
        coordinates: Which of the problem's coordinates the d here are.
    """

    z: Tensor
    s: Tensor
    following: Tensor
    weights: Tensor | None
    chains: int
    stride: int
    centre: Tensor
    scale: Tensor
    coordinates: list[int]

    @classmethod
    def of(cls, problem: Problem, coordinates: list[int], *, consecutive: bool = False) -> "Sample":
        """Take draws spread over the whole of each chain, or else consecutive ones from its end."""
        batch, n = problem.x.shape[:2]
        coordinates = coordinates[:: math.ceil(len(coordinates) / _MOST_COORDINATES)]
        budget = min(max(_MOST_ENTRIES // (batch * len(coordinates)), _FEWEST_DRAWS), _MOST_DRAWS)
        chains = problem.chains if n // problem.chains >= _SHORTEST_CHAIN else 1
        length = n // chains
        kept = range(0, chains, math.ceil(chains / (budget // 64)))
        stride = math.ceil((length - 1) / (budget // len(kept)))
        times = torch.arange(0, length - 1, stride, device=problem.x.device)
        if consecutive:
            times, stride = times // stride + length - 1 - len(times), 1
        rows = (times.new_tensor(kept)[:, None] * length + times).flatten()
        columns = times.new_tensor(coordinates)[:, None]
        x, u = problem.x.detach().mT, problem.u.detach().mT
        x, following = (x[:, columns, own].contiguous() for own in (rows, rows + 1))
        u = u[:, columns, rows].contiguous()

        weights = None
        if problem.weights is not None:
            weights = problem.weights.detach()[:, None, rows]
            weights = weights / weights.mean(-1, keepdim=True)
        # Measured from one of the draws, a coordinate that does not move here has a scale of exactly zero.
        centre = x[..., :1] + _mean(x - x[..., :1], weights)
        scale = _mean((x - centre).square(), weights).sqrt()
        divisor = scale.where(scale > 0, 1.0)
        z, following = (x - centre) / divisor, (following - centre) / divisor
        return cls(z, u * scale, following, weights, len(kept), stride, centre, scale, coordinates)

    def mean(self, series: Tensor) -> Tensor:
        """Take the weighted mean (B, k, 1) of `series` (B, k, n)."""
        return _mean(series, self.weights)

    def moments(self, left: Tensor, right: Tensor) -> Tensor:
        """Take the weighted mean (B, j, k) of the products of `left` (B, j, n) and `right` (B, k, n)."""
        return (left if self.weights is None else left * self.weights) @ right.mT / left.shape[-1]

    @cached_property
    def gradient(self) -> Tensor:
        """(B, d, n) the gradient of the potential, -log p, centred: for a standard normal, z itself."""
        return self.mean(self.s) - self.s

    @cached_property
    def score_sd(self) -> Tensor:
        """(B, d) the standard deviation of the scores."""
        return self.mean(self.gradient.square())[..., 0].sqrt()

    @cached_property
    def precision(self) -> Tensor | None:
        """(B, d, d) the inverse covariance of z, or None if d is one or too large for the draws."""
        d, n = self.z.shape[1:]
        return _invert(self.moments(self.z, self.z)) if 1 < d <= min(n // 5, 256) else None

    @cached_property
    def _other_precisions(self) -> list[Tensor]:
        """For each half of the draws, the inverse covariance of the other half."""
        halves = (half - half.mean(-1, keepdim=True) for half in self.z.tensor_split(2, -1))
        return [_invert(half @ half.mT / half.shape[-1]) for half in halves][::-1]

    def residual(self, z: Tensor) -> Tensor:
        """Take the residual (B, d, n) of each coordinate of `z` (B, d, n) once the others have predicted it.

        This is the direction that a coordinate's score follows, however correlated the target is. Stein's
        identity holds for any fixed prediction, so each half of the draws uses the other half's.
        """
        if self.precision is None:
            return z
        pairs = zip(self._other_precisions, z.tensor_split(2, -1), strict=True)
        return torch.cat([p @ half / p.diagonal(0, 1, 2)[..., None] for p, half in pairs], -1)

    def closeness(self) -> Tensor:
        """Correlate coordinate j's residual with coordinate k's gradient, to give (B, d, d) at [j, k].

        With the right scores, the largest entry of each column in size is the one on the diagonal.
        """
        residual = self.residual(self.z)
        residual = residual / self.mean(residual.square()).sqrt()
        return (self.moments(residual, self.gradient) / self.score_sd[:, None]).nan_to_num(0.0, 0.0, 0.0)

    @cached_property
    def effective_size(self) -> Tensor:
        """(B, d) each coordinate's effective number of draws."""
        return self.average(self.z).effective

    def average(self, series: Tensor, size_cap: Tensor | None = None) -> "Average":
        """Average `series` (B, k, n), with an error that allows for autocorrelation and weights.

        A series can look well mixed when the chain is not, so `size_cap` (B, k) caps its effective draws.
        """
        mean = self.mean(series)
        influence = series - mean
        count: Tensor | int = series.shape[-1]
        if self.weights is not None:
            influence = influence * self.weights
            count = count / self.weights.square().mean(-1)
        size = effective_sample_size(influence.mT.unflatten(1, (self.chains, -1)))
        # No credit is given for an antithetic chain.
        variance, time = influence.square().mean(-1), (series.shape[-1] / size).nan_to_num(1.0).clamp_min(1.0)
        effective = count / time if size_cap is None else torch.minimum(count / time, size_cap)
        return Average(mean[..., 0], (variance * time / series.shape[-1]).sqrt(), effective)


@dataclass(frozen=True)
class Average:
    """Means, their standard errors and their effective numbers of draws, each (B, k)."""

    mean: Tensor
    error: Tensor
    effective: Tensor

    def margin(self, tests: int) -> Tensor:
        """Say how far chance could move any of `tests` such means in each problem, to give (B, k).

        This is Wallace's approximation to a quantile of Student's t. It grows without bound as the
        effective draws run out, so a chain that has not mixed is never held against its scores.
        """
        # Even a random walk seems to have about four effective draws.
        freedom = (self.effective - 3).clamp(min=0.1) / 2
        exponent = threshold(tests * len(self.mean)) ** 2 / (freedom - 0.5).clamp(min=0.25)
        return self.error * (freedom * exponent.expm1()).sqrt()


def threshold(tests: int) -> float:
    """Find the size that the largest of `tests` standard normals rarely reaches."""
    return -NormalDist().inv_cdf(_LEVEL / (2 * tests))


def _invert(covariance: Tensor) -> Tensor:
    """Invert `covariance` (B, d, d), of standardised points some of which may be collinear."""
    jitter = 1e-12 * torch.eye(covariance.shape[-1], dtype=covariance.dtype, device=covariance.device)
    inverse: Tensor = torch.linalg.inv_ex(covariance + jitter).inverse
    return inverse


def _mean(series: Tensor, weights: Tensor | None) -> Tensor:
    return (series if weights is None else series * weights).mean(-1, keepdim=True)
