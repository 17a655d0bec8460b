"""Functions of the hubs: products of Hermite polynomials, of which each fit chooses a few."""

import copy
import itertools
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import normalised, orthonormal, partial_out, standardised
from ..linalg.ridge import solve_ridge
from ..uncertainty.series import SIGNIFICANT

_DEGREE = 6  # in one hub alone, since a scale may change a precision a hundredfold
_FACTORS = 3  # hubs in one product: a group's score has σ_group β / σ_noise²
# A term's noise reaches the hubs' scores through its gradient, whose square grows with the degree. So it must
# explain this much more of the noise for each degree.
_PER_DEGREE = 2.0


class HubTerms(NamedTuple):
    """Some of the products. `factors` (3, a) are columns of a table, and `scale` (a,) normalises them."""

    numbers: Tensor
    factors: Tensor
    scale: Tensor


class HubTable(NamedTuple):
    """Polynomials of one hub each at n points, after a column of ones.

    `values` and their `slopes` are (n, c), and `owner` (c, q) marks the hub of each column. The points get
    the coefficients that were fitted `without` that fold: no fold if -1, and each point's own if None.
    """

    values: Tensor
    slopes: Tensor
    owner: Tensor
    without: int | None = -1

    def __call__(self, terms: HubTerms) -> Tensor:
        """Evaluate the terms ψ (n, a)."""
        first, second, third = self.values[:, terms.factors].unbind(1)
        return first * second * third * terms.scale

    def gradient(self, terms: HubTerms, weights: Tensor) -> Tensor:
        """Sum `weights`ₐ ∇ψₐ over the terms, from (n, a) to (n, q)."""
        values = self.values[:, terms.factors]
        parts = self.slopes[:, terms.factors] * values.roll(1, 1) * values.roll(2, 1)
        return (parts * (weights * terms.scale)[:, None]).flatten(1) @ self.owner[terms.factors.flatten()]


class HubBasis:
    """Polynomials in t = exp(rate h), in two families: with the `_power_rates`, and with the `_even_rates`.

    Args:
        hubs: (n, q) standardised draws.
        spread: (q,) their standard deviations, in the sampler's coordinates.
        scores: (n, d) the units' scores.

    Attributes:
        table: At those draws.
        towards_precision: (q,) the direction in which each hub raises the units' precision, or zero.
        constant, linear: The terms of degree zero, and of degree up to one.
    """

    def __init__(self, hubs: Tensor, spread: Tensor, scores: Tensor) -> None:
        q = hubs.shape[1]
        power = _power_rates(hubs, spread, scores)
        self.towards_precision = power.sign()
        # A rate near zero makes t linear in h.
        self.rate = torch.cat([power.where(power != 0, 1e-3), _even_rates(hubs)])
        raw = (self.rate * hubs.repeat(1, 2)).exp()
        self.centre, self.scale = raw.mean(0), (raw - raw.mean(0)).square().mean(0).sqrt()
        self.low, self.high = hubs.amin(0) - 0.5, hubs.amax(0) + 0.5
        self.table, products = self.at(hubs), _products(q, hubs.device)
        self._cost = 1 + _PER_DEGREE * products[-1].to(hubs)
        numbers = torch.arange(products.shape[1], device=hubs.device)
        every = HubTerms(numbers, products[:-1], torch.ones_like(self._cost))
        columns = self.table(every)
        self._every = every._replace(scale=columns.square().mean(0).clamp_min(1e-300).rsqrt())
        self._columns = normalised(columns)
        self.constant, self.linear = self.leading(1), self.leading(1 + q)

    def on(self, table: HubTable) -> "HubBasis":
        """Move the basis to the points of `table`, to choose terms there."""
        moved = copy.copy(self)
        moved.table, moved._columns = table, normalised(table(self._every))
        return moved

    def at(self, hubs: Tensor) -> HubTable:
        """Tabulate at `hubs` (n, q). A little beyond the draws it is constant, so terms are bounded."""
        inside = hubs.clamp(self.low, self.high)
        raw = (self.rate * inside.repeat(1, 2)).exp()
        slope = self.rate * raw / self.scale * (inside == hubs).repeat(1, 2)
        values = torch.stack(hermite((raw - self.centre) / self.scale, _DEGREE), -1)
        slopes = values[..., :-1] * torch.arange(1, _DEGREE + 1, device=hubs.device) * slope[..., None]
        owner = torch.eye(hubs.shape[1], dtype=hubs.dtype, device=hubs.device).repeat(2, 1)
        pad = torch.nn.functional.pad
        return HubTable(
            pad(values[..., 1:].flatten(1), (1, 0), value=1.0),
            pad(slopes.flatten(1), (1, 0)),
            torch.cat([owner.new_zeros(1, hubs.shape[1]), owner.repeat_interleave(_DEGREE, 0)]),
        )

    def choose(self, regressors: Tensor, targets: Tensor, count: int) -> list[HubTerms]:
        """Choose the terms that multiply each of `regressors` (d, R, n), up to `count` in all.

        This is forward selection, pooled over d regressions of `targets` (d, m, n). Each step takes the
        product that removes the largest share of what is left, if that is well over what noise would give.
        """
        psi, (d, width, n) = self._columns, regressors.shape
        if (size := psi.shape[1]) == 1:
            return [self.constant] * width
        norms = (regressors.square() @ psi.square()).flatten(1)
        moments = ((regressors[:, None] * targets[:, :, None]) @ psi).flatten(2)
        squares = targets.square().sum(2, keepdim=True)
        # Below these, only rounding error is left of a product or of a target.
        left, collinear, exact = norms.clone(), 1e-9 * norms, 1e-11 * squares + 1e-300
        least = (self._cost.repeat(width) * d * targets.shape[1] + SIGNIFICANT**2) / n
        rows, chosen = psi.new_zeros(d, count, width * size), []
        for step in range(min(count, width * size)):
            precision = left.reciprocal().masked_fill_(left <= collinear, 0)
            if step < width:
                j, kept = self._every.numbers[:1] + step * size, self._every.numbers[:1] == 0
            else:
                shares = (moments.square() / squares.maximum(exact)).sum(1)
                gains = torch.linalg.vecdot(shares, precision, dim=0)
                best, j = gains.sub_(least).max(0, keepdim=True)
                kept = best > 0
            # One step of Gram-Schmidt: `row` holds every product's cosine with the new direction.
            column = regressors.index_select(1, j // size) * psi.index_select(1, j % size).T
            row = ((regressors * column) @ psi).view(d, 1, -1)
            row.baddbmm_(rows[:, :step].index_select(2, j).mT, rows[:, :step], alpha=-1)
            scale = precision[:, None].index_select(2, j).sqrt_().mul_(kept)
            along, rows[:, step, None] = moments.index_select(2, j).mul_(scale), row.mul_(scale)
            moments.addcmul_(along, row, value=-1)
            squares.addcmul_(along, along, value=-1)
            left.addcmul_(row[:, 0], row[:, 0], value=-1)
            chosen.append(j.where(kept, width * size))
        order = torch.cat(chosen).sort().values
        stops = torch.searchsorted(order, torch.arange(1, width + 1, device=order.device) * size).tolist()
        return [self._take(own % size) for own in order.tensor_split(stops)[:-1]]

    def leading(self, count: int) -> HubTerms:
        """Take the `count` simplest terms."""
        return self._take(self._every.numbers[:count])

    def _take(self, numbers: Tensor) -> HubTerms:
        return HubTerms(numbers, self._every.factors[:, numbers], self._every.scale[numbers])


def row_weights(plane: Tensor, scores: Tensor) -> Tensor:
    """Even out the size of `scores` (n, d) by weights (n, 1), so that a funnel's neck decides no fit."""
    return (-plane @ (plane.T @ _log_precision(scores)) / 2).exp()


def _log_precision(scores: Tensor) -> Tensor:
    """Measure the log precision (n, 1) noisily, since E[u² | h] is the precision."""
    return (standardised(scores).square().mean(1, keepdim=True) + 1e-6).log()


def _power_rates(hubs: Tensor, spread: Tensor, scores: Tensor) -> Tensor:
    """Find the rates (q,) at which the units' precision is a polynomial, or zero for a location.

    Samplers put a scale σ on the line as log σ. A precision is then polynomial in σ, or in 1/σ if the model
    is centred. E[u² | h] is the precision, so a hub that moves it is taken for a scale, with the sign that
    raises it. Any other is taken for a location, which enters linearly.
    """
    design = torch.nn.functional.pad(hubs, (1, 0), value=1.0)
    plane = orthonormal(design)
    precision = _log_precision(scores)
    slopes = solve_ridge(design.T @ design, design.T @ precision)[1:, 0]
    moves = slopes.square() * len(hubs) > SIGNIFICANT**2 * partial_out(precision, plane).square().mean()
    # No σ² changes faster than 2 log σ, and a σ that spans many orders is no use in a polynomial.
    size = spread.maximum(slopes.abs() / 2).where(spread < 2, slopes.abs() / 2)
    return (slopes.sign() * size.clamp_max(2)).where(moves, 0)


def _even_rates(hubs: Tensor) -> Tensor:
    """Find the rates (q,) that remove the hubs' skew, which suit any smooth function."""
    # The grid avoids zero, where t is constant.
    grid = torch.linspace(-0.605, 1.005, 24, dtype=hubs.dtype, device=hubs.device)
    skew = standardised((hubs[..., None] * grid).exp()).pow(3).mean(0)
    return grid[skew.abs().nan_to_num(torch.inf).argmin(-1)]


def hermite(t: Tensor, degree: int) -> list[Tensor]:
    """Evaluate the probabilists' Hermite polynomials of `t`, from degree zero. He'ᵣ = r Heᵣ₋₁."""
    values = [torch.ones_like(t), t]
    for r in range(1, degree):
        values.append((t * values[-1]).sub(values[-2], alpha=r))
    return values[: degree + 1]


@lru_cache(maxsize=32)
@torch.inference_mode(False)
def _products(q: int, device: torch.device) -> Tensor:
    """List each product's three columns of the table, then its degree, as (4, terms). The simplest lead."""
    products: list[tuple[int, ...]] = [()]
    for family in range(q, 2 * q), range(q):
        own = [c for r in range(1, _FACTORS + 1) for c in itertools.combinations_with_replacement(family, r)]
        own += [(k,) * r for k in family for r in range(_FACTORS + 1, _DEGREE + 1)]
        products += sorted(own, key=lambda c: len(c) * min(len(set(c)), 2))
    columns = ([_DEGREE * k + c.count(k) for k in sorted(set(c))] + [0] * _FACTORS for c in products)
    rows = [[*own[:_FACTORS], len(c)] for own, c in zip(columns, products, strict=True)]
    return torch.tensor(rows, device=device).T
