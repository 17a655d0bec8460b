"""Invertible maps w = G(z; h) of the units, whose parameters θ may vary with the hubs h.

In z the log density is log p(h, G) + log |∂G/∂z|. Its gradient gives the units' new scores, and adds
Σ (u ∂G/∂θ + ∂ log |∂G/∂z| / ∂θ) ∇θ(h) to the hubs'.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .basis import HubTable
from .varying import Varying

#: Standard deviations, about as far out as the draws reach. There a `Warp` turns from a cubic to a power law.
WIDTH = 2.5
_MOST = 0.9  # a warp's skew must stay under one, and its other parameters only correct a Gaussian fit


class Step(NamedTuple):
    """A layer, applied in either direction to n points.

    Attributes:
        points: (n, d) the result.
        log_volume: (n,) or () log |∂w/∂z|.
        push: From the scores (n, d) in w, to those in z and what the hubs' scores (n, q) gain.
    """

    points: Tensor
    log_volume: Tensor
    push: Callable[[Tensor], tuple[Tensor, Tensor | float]]


class Affine(NamedTuple):
    """Standardises the Gaussian whose score is u = b(h) - λ(h) w.

    Attributes:
        fit: b and -λ. These natural parameters are the ones that are polynomial in a model's scales.
        least: (d,) a floor for λ, since a polynomial can dip below zero where the draws are sparse.
    """

    fit: Varying
    least: Tensor

    @classmethod
    def of(cls, fit: Varying, table: HubTable) -> "Affine":
        """Build it from a fit of the scores on one, w and perhaps more, at the points of `table`."""
        fit = Varying(fit.terms[:2], fit.slopes[:2])
        # A low quantile, since a funnel's neck would dominate the mean.
        some = -(table(fit.terms[1])[:: len(table.values) // 100 + 1] @ fit.slopes[1][-1].T)
        return cls(fit, (some.sort(0).values[len(some) // 4].abs() / 6).clamp_min(1e-3))

    def moments(self, table: HubTable) -> tuple[Tensor, Tensor, Tensor]:
        """Give the mean and the variance, and where λ is above its floor; each is (n, d)."""
        level, slope = self.fit.coefficients(table)
        variance = slope.minimum(-self.least).reciprocal().neg()
        return level * variance, variance, slope < -self.least

    def __call__(self, table: HubTable, points: Tensor, inverse: bool = False) -> Step:
        mean, variance, free = self.moments(table)
        scale = variance.sqrt()
        w = mean.addcmul(scale, points) if inverse else points

        def push(u: Tensor) -> tuple[Tensor, Tensor]:
            # At a fixed z, ∂w/∂b = 1/λ and ∂w/∂(-λ) = (w + mean) / 2λ.
            by_level = u * variance
            by_slope = variance.addcmul(by_level, w + mean).mul_(free).div_(2)
            return u * scale, self.fit.gradient(table, [by_level, by_slope])

        return Step(w if inverse else (w - mean) / scale, scale.log().sum(1), push)


class Linear(NamedTuple):
    """w = z A', for a block-diagonal A, given by its `blocks` and those of A⁻ᵀ, and by log |A|."""

    blocks: Sequence[Tensor]
    inverses: Sequence[Tensor]
    log_volume: Tensor

    @classmethod
    def of(cls, blocks: Sequence[Tensor]) -> "Linear":
        """Build it from A's blocks alone."""
        inverses = [torch.linalg.inv_ex(block)[0].T for block in blocks]
        return cls(blocks, inverses, torch.stack([block.detach().slogdet()[1] for block in blocks]).sum())

    def __call__(self, table: HubTable, points: Tensor, inverse: bool = False) -> Step:
        moved = times(points, [block.T for block in self.blocks] if inverse else self.inverses)
        return Step(moved, self.log_volume, lambda u: (times(u, self.blocks), 0.0))


class Warp(NamedTuple):
    """Gives each unit a skew τ and a tail weight ρ, after Jones and Pewsey (2009).

    With c the `WIDTH` and t = ρ asinh(z / c), w = m + s (c / ρ) (sinh t + τ (cosh t - 1)). Near zero that is
    m + s (z + τ z² / 2c + z³ log ρ / 3c²).

    Attributes:
        fit: m, log s, τ and log ρ.
    """

    fit: Varying

    def __call__(self, table: HubTable, points: Tensor, inverse: bool = False) -> Step:
        shift, *given = self.fit.coefficients(table)
        log_scale, skew, log_tail = bounded = [t.clamp(-_MOST, _MOST) for t in given]
        scale, tail = log_scale.exp(), log_tail.exp()
        size = scale / tail * WIDTH
        if inverse:
            z, t = points, tail * _asinh(points / WIDTH)
        else:
            root = (1 - skew.square()).sqrt()
            t = _asinh(((points - shift) / size + skew) / root) - ((1 + skew) / root).log()
            z = WIDTH * _sinh_cosh(t / tail)[0]
        sinh, cosh = _sinh_cosh(t)
        height, radius = cosh.addcmul(skew, sinh), z.square().add_(WIDTH**2).sqrt()
        offset = size * sinh.addcmul(skew, cosh - 1) if inverse else points - shift

        def push(u: Tensor) -> tuple[Tensor, Tensor | float]:
            sized, by_scale = u * size, u * offset
            by_t = (sinh.addcmul(skew, cosh) / height).addcmul_(sized, height)
            score = (by_t * tail - z / radius) / radius
            if not table.owner.shape[1]:
                return score, 0.0
            weights = [by_scale + 1, (sinh / height).addcmul_(sized, cosh - 1), by_t * t - by_scale]
            weights = [w * (a == b) for w, a, b in zip(weights, given, bounded, strict=True)]
            return score, self.fit.gradient(table, [u, *weights])

        log_volume = (scale * height / radius * WIDTH).log().sum(1)
        return Step(shift + offset if inverse else z, log_volume, push)


Layer = Affine | Linear | Warp


def chain(layers: Sequence[Layer], table: HubTable, points: Tensor, inverse: bool = False) -> Step:
    """Apply `layers` as one, in order from w to z, or back."""
    steps = []
    for layer in reversed(layers) if inverse else layers:
        steps.append(layer(table, points, inverse))
        points = steps[-1].points

    def push(u: Tensor) -> tuple[Tensor, Tensor | float]:
        total: Tensor | float = 0.0
        for step in reversed(steps) if inverse else steps:
            u, gained = step.push(u)
            total = total + gained
        return u, total

    return Step(points, sum((step.log_volume for step in steps), points.new_zeros(len(points))), push)


def times(rows: Tensor, blocks: Sequence[Tensor]) -> Tensor:
    """Multiply `rows` (n, d) by the block-diagonal matrix of `blocks`."""
    parts = [part @ block for part, block in zip(rows.split(list(map(len, blocks)), 1), blocks, strict=True)]
    return parts[0] if len(parts) == 1 else torch.cat(parts, 1)


# torch's own hyperbolic functions are several times slower than these.
def _asinh(y: Tensor) -> Tensor:
    sign = torch.ones_like(y).copysign_(y.detach())
    return y.square().add_(1).sqrt().addcmul(sign, y).log() * sign


def _sinh_cosh(t: Tensor) -> tuple[Tensor, Tensor]:
    half = t.exp() / 2
    other = 0.25 / half
    return half - other, half + other
