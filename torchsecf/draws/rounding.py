"""How far the rounding of the input limits an estimate.

A number kept to some figures, or in float32, lies on a grid of spacing h, and is off by δ = h / √12. Such
errors average out while h is far below the spread, but a fit to a coarse grid can be exact and wrong. So
they are never assumed to average out. With s the standard deviation of the integrand f:

- Rounded values move a mean, a standard deviation or a quantile by their own δ.
- A function of a rounded site inherits the site's δ, times the slope of f against the site.
- A coordinate is rounded by the share ρ = δ sd(u) of its spread, where u is its score. By Stein's identity a
  shift of δ moves E[f] by δ Cov(f, u), which is s ρ corr(f, u). Rounding also adds δ² to the coordinate's
  variance (Sheppard 1898), which costs s ρ² where f depends on it in any way, and ρ² in log Z.
- Rounded scores move a control variate by the same share of its size, which is s.

The grid is read from the numbers themselves, so it is found after any change of dtype, and in any file.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .draws import Draws, integrand_argument
from .inputs import to_float64
from .problem import Problem, once

_COARSE = 0.05  # of the spread: the plain error of 400 draws, so rounding now matters as much as sampling
_MOST_DRAWS = 2048  # enough for a spread or a correlation, whatever the size of the problem
_MOST_PAIRS = 2**22  # of a site and an integrand, compared at once
_ROWS = 64  # enough that all of them never lie on a grid by chance
_COORDINATES = 32  # the coarsest are compared with f, which is taken to depend wholly on the next
_CHANCE = 4.0  # standard errors, within which a correlation shows no dependence
_FEWEST_FIGURES = 4  # numbers with fewer are exact, such as 0.25, unless a sampler wrote them
_MOST_FIGURES = 14  # beyond this, float64 cannot tell a decimal from any other number
_SAME = 1e-9  # of their spread: two columns that differ by less are one
_NARROW = (torch.float32, torch.float16, torch.bfloat16)
_FLOAT32, _FLOAT64 = torch.finfo(torch.float32).eps, torch.finfo(torch.float64).eps


class _Grid(NamedTuple):
    """What some columns were rounded to. Each field is (B, 1, k), and is zero for no rounding.

    Attributes:
        binary: The spacing between 1 and 2, which is a dtype's `eps`.
        decimal: The spacing between 1 and 10.
    """

    binary: Tensor
    decimal: Tensor

    def error(self, numbers: Tensor) -> Tensor:
        """Compute the rounding error δ at each of `numbers` (B, m, k)."""
        size = numbers.abs().nan_to_num(0, 0)
        spacing = (self.binary * 2 ** size.log2().floor()).maximum(self.decimal * 10 ** size.log10().floor())
        return spacing / math.sqrt(12)


class Rounding:
    """The least errors (B, k) that can be claimed for the integrands `values` (B, n, k).

    Args:
        stored: Whether they are the draws' own sites, and so were not computed from rounded numbers.

    Attributes:
        of_mean: The least error of a mean or a standard deviation.
        of_evidence: The least error of log Z, if the values are the log density.
        coarse: Where rounding is near the spread of the integrand, or of a coordinate that it depends on.
        coarse_points: (B,) where it is near the spread of any coordinate.
    """

    @torch.no_grad()
    def __init__(self, draws: Draws, problem: Problem, values: Tensor, stored: bool = False) -> None:
        rho, self._points, self._size = rounded_share(problem), _grid_of_points(problem), problem.span[1]
        problem, self._pick = _thinned(problem)
        self._problem, values = problem, self._pick(values)
        self._own = self._grid_of(values)
        z, self._spread = _standardised(problem, values)
        own, constant = problem.average(self._own.error(values)), self._spread == 0
        inherited, is_site = torch.zeros_like(own), torch.ones_like(constant)
        if not stored:
            inherited, is_site = self._inherited(draws, values, z)

        shown, possible = _through_points(problem, z, rho.clamp_max(1))
        scores = torch.maximum(*self._grid_of(problem.u)).amax(2) / math.sqrt(12)
        # A stored site is right but for its own rounding, whatever it may depend on too weakly to show.
        self._share = shown.where(is_site, possible).maximum(inherited).maximum(scores)
        self.of_mean = own.maximum(self._share * self._spread)
        self.of_evidence = own.maximum(rho.square().sum(1, keepdim=True))

        # A norm, a sum of shares or a correlation's diagonal is one, and varies by rounding alone.
        unit = (problem.average(values) - 1).abs().maximum(self._spread) <= 10 * own
        # Nothing can be seen to depend on a coordinate that was rounded to a constant.
        lost = ((rho > _COARSE) & torch.eq(*problem.ranks.bounds(problem.x))).any(1, keepdim=True)
        self.coarse_points = (rho > _COARSE).any(1)
        self.coarse = (
            ((own > _COARSE * self._spread) & ~constant & ~unit)
            | (shown.maximum(inherited) > _COARSE)
            | (lost & ~is_site)
            | (constant & self.coarse_points[:, None])
        )

    def of_quantile(self, quantiles: Tensor, plain_error: Tensor) -> Tensor:
        """Find the least errors of `quantiles` (B, m, k), whose plain standard errors are `plain_error`."""
        # Under a heavy tail, the spread near a quantile is far less than the standard deviation.
        spread, local = self._spread[:, None], plain_error * math.sqrt(self._size)
        inherited = self._share[:, None] * local.minimum(spread).where(local > 0, spread)
        return self._own.error(quantiles).maximum(inherited)

    def of_probability(self, at: Tensor, chance: Tensor) -> Tensor:
        """Find the least errors of `chance` (B, m, k), the probabilities of being at or below `at` (m,)."""
        shift = self._own.error(at[:, None].expand_as(chance)) / self._spread[:, None]
        share = shift.nan_to_num(0, 0).maximum(self._share[:, None]).clamp_max(1)
        # This root is a little above a normal density, in standard units, at that probability.
        return share * (chance * (1 - chance)).sqrt()

    def doubt(self, names: str) -> str:
        """Say why the estimates of `names` are doubted, and give the remedy."""
        binary, decimal = (
            float(torch.cat(pair, 2).max()) for pair in zip(self._points, self._own, strict=True)
        )
        cause = "to float32 or less. Sample in float64 and keep the draws so"
        # Any float32 is also a decimal of seven to nine figures.
        if decimal > 10 * binary:
            cause = (
                f"to {1 - round(math.log10(decimal))} significant figures. Write the draws with more "
                "(in Stan, sig_figs=15)"
            )
        return (
            f"Rounding is near the posterior spread of {names}, or of a parameter behind it, so the estimate "
            f"and its mcse may be wrong. The input was rounded {cause}, or centre the parameter near zero."
        )

    def _grid_of(self, values: Tensor) -> _Grid:
        """Find the grid of values which, unlike points, may be discrete or constant, and so exact."""
        problem, points = self._problem, _Grid(*(field.amax(2, keepdim=True) for field in self._points))
        found = _grid(problem, values, _FEWEST_FIGURES, points)
        low, high = (bound[:, None] for bound in problem.ranks.bounds(values))
        fractions = problem.ranks.max(values.frac().abs().amax(1, keepdim=True))
        # Any four-figure count looks rounded, so whole numbers are exact unless the points' grid or
        # float32 has no room for a fraction there.
        size = high.maximum(-low)
        whole = points.error(size).maximum(size * found.binary.clamp_max(_FLOAT32) / 4) < 0.5 / math.sqrt(12)
        counts = (fractions == 0) & whole
        exact = counts | ((low == high) & (points.binary + points.decimal == 0))
        return _Grid(*(field.masked_fill(exact, 0) for field in found))

    def _inherited(self, draws: Draws, values: Tensor, z: Tensor) -> tuple[Tensor, Tensor]:
        """Find the share of their spread that `values` get from the nearest site, and if they are that site.

        Both are (B, k). `z` is the values, standardised.
        """
        given, problem = integrand_argument(draws), self._problem
        parts = [
            self._pick(to_float64(site.real).reshape(len(z), draws.samples.shape[-2], -1))
            for site in (given.values() if isinstance(given, dict) else [given])
            if site.numel()
        ]
        sites = torch.cat(parts or [problem.x], 2).nan_to_num(0, 0, 0)
        standard, spread = _standardised(problem, sites)
        rho = (problem.average(self._grid_of(sites).error(sites)) / spread).nan_to_num(0, 0)
        squares, means = _standardised(problem, standard.square())[0], problem.average(sites)[..., None]
        shares, is_site, width = [], [], max(_MOST_PAIRS // rho.numel(), 1)
        for part, mean in zip(z.split(width, 2), problem.average(values).split(width, 1), strict=True):
            linear = _correlations(problem, standard, part)
            closeness, nearest = linear.maximum(_correlations(problem, squares, part)).max(1)
            shares.append(closeness * rho.gather(1, nearest))
            # Copies of a site at another scale are as near as it is, so the mean tells which one this is.
            same_mean = (means - mean[:, None]).abs() <= _SAME * spread[..., None]
            is_site.append(((linear > 1 - _SAME) & same_mean).any(1))
        return torch.cat(shares, 1), torch.cat(is_site, 1)


@once
def rounded_share(problem: Problem) -> Tensor:
    """Measure ρ (B, d), the share of its spread by which each coordinate was rounded."""
    with torch.no_grad():
        some = _thinned(problem)[0]
        return some.average(_grid_of_points(problem).error(some.x)) * _standardised(some, some.u)[1]


def _thinned(problem: Problem) -> tuple[Problem, Callable[[Tensor], Tensor]]:
    """Keep evenly spaced draws, or the heaviest; and give what picks the same from any columns (B, n, k)."""
    n, weights = problem.x.shape[1], problem.weights
    heaviest = None if weights is None else weights.topk(min(n, _MOST_DRAWS)).indices.sort().values

    def pick(columns: Tensor) -> Tensor:
        if heaviest is None:
            return columns[:, :: -(-n // _MOST_DRAWS)]
        return columns.take_along_dim(heaviest[..., None], 1)

    if weights is not None:
        weights = pick(weights[..., None])[..., 0]
        weights = weights / problem.ranks.sum(weights.sum(1, keepdim=True))
    return Problem(pick(problem.x), pick(problem.u), weights, ranks=problem.ranks), pick


@once
def _grid_of_points(problem: Problem) -> _Grid:
    return _grid(problem, problem.x.detach(), 1 if problem.source else _FEWEST_FIGURES)


def _grid(problem: Problem, columns: Tensor, fewest: int, points: _Grid | None = None) -> _Grid:
    """Find the coarsest grid that holds `columns` (B, n, k).

    Short numbers, such as 0.25, may be exact. With under `fewest` figures, or a dtype's last bit unused, they
    count as rounded only if the `points` are.
    """
    rows = columns[:, :: -(-columns.shape[1] // _ROWS)]
    binary, mantissas = torch.zeros_like(rows[:, :1]), rows / 2 ** rows.abs().log2().floor()
    for dtype in _NARROW:
        eps, held = torch.finfo(dtype).eps, (rows.to(dtype).to(rows) == rows).all(1, keepdim=True)
        full = held & ((mantissas / eps).remainder(2) == 1).any(1, keepdim=True)
        if points is None:
            rounded = held.all(2, keepdim=True) & full.any(2, keepdim=True)
        else:
            rounded = points.binary >= eps
        binary = binary.masked_fill(full | (held & rounded), eps)
    binary = problem.ranks.max(binary)

    mantissas = (rows / 10 ** rows.abs().log10().floor()).nan_to_num(0, 0, 0)
    # A decimal may since have been rounded to float32.
    single = (rows.float() == rows).all(1, keepdim=True)
    slack = (single * _FLOAT32 / 2 + 4 * _FLOAT64) * mantissas.abs()
    figures = torch.ones_like(binary[..., :1])
    for places in range(_MOST_FIGURES):
        off = (mantissas - mantissas.round(decimals=places)).abs() > slack
        figures += off.flatten(1).any(1)[:, None, None]
    figures = problem.ranks.max(figures)
    decimal = (10 ** (1 - figures)).masked_fill(figures > _MOST_FIGURES, 0)
    decimal = decimal.where(figures >= fewest, 0 if points is None else points.decimal)
    return _Grid(binary, decimal.expand_as(binary))


def _through_points(problem: Problem, z: Tensor, rho: Tensor) -> tuple[Tensor, Tensor]:
    """Find the share (B, k) of its spread that `z` (B, n, k) loses to coordinates rounded by `rho` (B, d).

    The first counts only the dependence that is beyond chance, and the second all of it.
    """
    rho, order = torch.nn.functional.pad(rho, (0, 1)).topk(min(_COORDINATES, rho.shape[1]) + 1)
    rest, rho = rho[:, -1:], rho[:, :-1, None]
    index = order[:, None, :-1].clamp_max(problem.x.shape[2] - 1)
    linear = _standardised(
        problem, torch.cat([t.take_along_dim(index, 2) for t in (problem.u, problem.x)], 2)
    )[0]
    terms = torch.cat([linear, _standardised(problem, linear.square())[0]], 2)
    found = _correlations(problem, terms, z).unflatten(1, (4, -1))
    chance = min(_CHANCE / math.sqrt(problem.span[1]), 0.5)
    shown, possible = (
        (rho * corr[:, 0]).hypot(rho.square() * corr.amax(1)).norm(dim=1).maximum(rest)
        for corr in (found * (found > chance), found)
    )
    return shown, possible


def _standardised(problem: Problem, columns: Tensor) -> tuple[Tensor, Tensor]:
    """Bring `columns` (B, n, k) to mean zero and variance one, unless constant; give their spreads (B, k)."""
    centred, _, scale = problem.standardise(columns)
    spread = problem.average(centred.square()).sqrt()
    return centred.div_(spread.masked_fill(spread == 0, 1)[:, None]), scale * spread


def _correlations(problem: Problem, a: Tensor, b: Tensor) -> Tensor:
    """Correlate standardised columns `a` (B, n, j) and `b` (B, n, k), to give absolute values (B, j, k)."""
    weights = 1 / problem.span[1] if problem.weights is None else problem.weights[..., None]
    return problem.ranks.sum((a * weights).mT @ b).abs()
