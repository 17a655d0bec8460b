"""Functions of the hubs: products of Hermite polynomials, of which a fit chooses a few."""

import copy
import itertools
from functools import lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import normalised, orthonormal, partial_out, ridge_factor, standardised

_FACTORS = 3  # hubs in one product: a county's score has σ_county β / σ_y²
_DEGREE = 6  # in one hub alone, since a scale may change a precision a hundredfold
_LEADING = 3  # so many hubs, the first found, also get their third and fourth powers times another hub
# A term adds noise to the hubs' scores in proportion to its variance under the null, and removes signal in
# proportion to its excess over that. It therefore breaks even at twice the null. The second constant is a
# margin for the best of many terms, which matters when few columns are pooled.
_BREAK_EVEN, _MARGIN = 2.0, 8.0
_STEEPEST = 3.0  # σ² changes a log precision by 2 a unit of log σ
_WIDEST = 2.0  # a log scale with a larger standard deviation has a tail too heavy for polynomials
_NOISY = 0.02  # the share of variance left, above which more terms did harm on the benchmark's models
_PER_DEGREE = 0.15  # a handicap, so that the simpler of two similar terms wins
_COLLINEAR = 1e-5  # a term with a smaller share of its variance left adds only rounding error


class Terms(NamedTuple):
    """Some of the products. `factors` (3, a) are columns of a `Table`; `scale` (a,) is zero if unused."""

    numbers: Tensor
    factors: Tensor
    scale: Tensor


class Table(NamedTuple):
    """Each hub's polynomials at n points, after a column of ones.

    `values` and `slopes` are (n, 1 + 6q), and `owner` (1 + 6q, q) marks the hub of each column.
    """

    values: Tensor
    slopes: Tensor
    owner: Tensor

    def __call__(self, terms: Terms) -> Tensor:
        """(n, a) the terms ψ."""
        first, second, third = self.values[:, terms.factors].unbind(1)
        return first * second * third * terms.scale

    def gradient(self, terms: Terms, weights: Tensor) -> Tensor:
        """(n, q) Σₐ `weights`ₐ ∇ψₐ, for `weights` (n, a)."""
        values = self.values[:, terms.factors]
        parts = self.slopes[:, terms.factors] * values.roll(1, 1) * values.roll(2, 1)
        return (parts * (weights * terms.scale)[:, None]).flatten(1) @ self.owner[terms.factors.flatten()]


class HubBasis:
    """Polynomials in t = exp(rate h), with each hub's rate chosen to remove its skew.

    That undoes the logarithm of a scale, so that precisions are nearly polynomial in t.

    Args:
        hubs: (n, q) standardised draws.

    Attributes:
        table: At those draws.
    """

    def __init__(self, hubs: Tensor, units: Tensor, scores: Tensor) -> None:
        self.rate = _rates(hubs, units, scores)
        raw = (self.rate * hubs).exp()
        self.centre, self.scale = raw.mean(0), (raw - raw.mean(0)).square().mean(0).sqrt()
        self.low, self.high = hubs.amin(0), hubs.amax(0)
        self.table = self.at(hubs)
        factors, degree = (torch.tensor(part, device=hubs.device) for part in _products(hubs.shape[1]))
        self._handicap = 1 + _PER_DEGREE * degree.to(hubs)
        every = Terms(torch.arange(len(degree), device=hubs.device), factors, torch.ones_like(self._handicap))
        columns = self.table(every)
        self._every = every._replace(scale=columns.square().mean(0).clamp_min(1e-300).rsqrt())
        self._columns = normalised(columns)
        self.constant = self._take(every.numbers[:1], every.scale[:1])
        self.linear = self._take(every.numbers[: 1 + hubs.shape[1]], every.scale[: 1 + hubs.shape[1]])

    def on(self, table: Table) -> "HubBasis":
        """The same basis, to choose terms at the points of `table`."""
        moved = copy.copy(self)
        moved.table, moved._columns = table, normalised(table(self._every))
        return moved

    def at(self, hubs: Tensor) -> Table:
        """The table at `hubs` (n, q). Beyond the draws it is constant, so every term is bounded."""
        inside = hubs.clamp(self.low - 0.5, self.high + 0.5)
        raw = (self.rate * inside).exp()
        t, slope = (raw - self.centre) / self.scale, self.rate * raw / self.scale * (inside == hubs)
        values = torch.stack(hermite(t, _DEGREE), -1)
        degrees = torch.arange(1, _DEGREE + 1, device=hubs.device)
        slopes = values[..., :-1] * degrees * slope[..., None]
        owner = torch.eye(hubs.shape[1], dtype=hubs.dtype, device=hubs.device).repeat_interleave(_DEGREE, 0)
        one = hubs.new_ones(len(hubs), 1)
        return Table(
            torch.cat([one, values[..., 1:].flatten(1)], 1),
            torch.cat([0 * one, slopes.flatten(1)], 1),
            torch.cat([owner.new_zeros(1, hubs.shape[1]), owner]),
        )

    def choose(
        self, targets: Tensor, count: int, start: Terms | None = None, strictness: Tensor | float = 1.0
    ) -> Terms:
        """`start`, then up to `count` terms in all, each the best at explaining `targets` (n, m).

        This is simultaneous orthogonal matching pursuit (Tropp, Gilbert and Strauss 2006). With `test`, a
        term must stand out from the noise, whose variance may differ between draws.
        """
        start, columns = self.constant if start is None else start, self._columns
        count = min(count, columns.shape[1])
        if count <= len(start.numbers):
            return start
        targets = normalised(targets - targets.mean(0))
        null = (
            targets.square().sum(1)
            @ columns.square()
            * (_BREAK_EVEN + _MARGIN / targets.shape[1])
            * strictness
        )
        basis = orthonormal(columns[:, start.numbers] * (start.scale != 0))
        done = basis.T @ columns
        moments, left = columns.T @ targets - done.T @ (basis.T @ targets), 1 - done.square().sum(0)
        index, used = [start.numbers], [start.scale != 0]
        for _ in range(count - len(start.numbers)):
            energy = moments.square().sum(1)
            merit = (energy / (left * self._handicap)).where((left > _COLLINEAR) & (energy > null), 0)
            best, j = merit.max(0, keepdim=True)
            size = left[j].rsqrt().where(best > 0, 0)
            row = (columns[:, j].T @ columns - done[:, j].T @ done) * size
            moments, left = moments - row.T * (moments[j] * size), left - row[0].square()
            done = torch.cat([done, row])
            index.append(j)
            used.append(best > 0)
        return self._take(torch.cat(index), torch.cat(used))

    def _take(self, index: Tensor, used: Tensor) -> Terms:
        return Terms(index, self._every.factors[:, index], self._every.scale[index] * used)


def strictness(residuals: Tensor, targets: Tensor) -> Tensor:
    """How hard to test new terms. What a close fit leaves is not noise, but error that more terms remove."""
    misfit = (residuals.square().mean(0) / targets.var(0).clamp_min(1e-300)).clamp_max(1).mean()
    return (misfit / _NOISY).sqrt().clamp_max(1)


def _rates(hubs: Tensor, units: Tensor, scores: Tensor) -> Tensor:
    """(q,) each hub's rate, per standard deviation, where `units` (q,) are those in the user's units.

    Samplers put a scale σ on the line as log σ, and precisions are polynomial in σ or in 1/σ. E[u² | h] is
    the precision, so a hub that moves it as a scale would is given that rate, with the sign that raises it.
    Any other gets the rate that removes its skew.
    """
    # The offset keeps zero, where t is constant, off the grid.
    grid = torch.linspace(-0.605, 1.005, 24, dtype=hubs.dtype, device=hubs.device)
    skew = standardised((hubs[..., None] * grid).exp()).pow(3).mean(0)
    rates = grid[skew.abs().nan_to_num(torch.inf).argmin(-1)]
    design = torch.cat([hubs.new_ones(len(hubs), 1), hubs], 1)
    plane = orthonormal(design)
    precision = (standardised(partial_out(scores, plane)).square().mean(1, keepdim=True) + 1e-3).log()
    inverse = torch.cholesky_inverse(ridge_factor(design.T @ design))
    slopes = (inverse @ design.T @ precision)[1:, 0]
    errors = (inverse.diagonal()[1:] * partial_out(precision, plane).square().mean()).sqrt()
    natural = (slopes.abs() > 3 * errors) & (slopes.abs() < _STEEPEST * units) & (units < _WIDEST)
    return (slopes.sign() * units).where(natural, rates)


def hermite(t: Tensor, degree: int) -> list[Tensor]:
    """The probabilists' Hermite polynomials of `t`, from degree zero. He'ᵣ = r Heᵣ₋₁."""
    values = [torch.ones_like(t), t]
    for r in range(1, degree):
        values.append(t * values[-1] - r * values[-2])
    return values[: degree + 1]


@lru_cache(maxsize=32)
def _products(q: int) -> tuple[list[tuple[int, ...]], list[int]]:
    """Each product's three columns of the table, and its degree. The constant and the linear ones lead."""
    hubs = range(q)
    products = [c for r in range(_FACTORS + 1) for c in itertools.combinations_with_replacement(hubs, r)]
    products += [(k,) * r for k in hubs for r in range(_FACTORS + 1, _DEGREE + 1)]
    products += [(k,) * r + (j,) for k in hubs[:_LEADING] for j in hubs if j != k for r in (3, 4)]
    columns = [
        ([_DEGREE * k + c.count(k) for k in sorted(set(c))] + [0] * _FACTORS)[:_FACTORS] for c in products
    ]
    return list(zip(*columns, strict=True)), list(map(len, products))
