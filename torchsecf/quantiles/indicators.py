"""The chance of being at or below a threshold, as the mean of an indicator.

Stein terms that jump with the indicator leave a continuous function, which the method then fits.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..draws.folds import fold_plan
from ..draws.modes import find_modes
from ..draws.problem import Integrands, Problem
from ..methods import Method
from ..methods.auto.lockstep import mapped
from ..solvers.polynomials import DRAWS_PER_TERM
from ..transport.conditional import conditionals
from ..transport.map import FEWEST_DRAWS
from ..uncertainty.series import Series, slowest_effective_size
from ..uncertainty.standard_error import assess
from .empirical import Empirical
from .jump_terms import fit_jump_terms
from .surrogate import fit_surrogate, linear_surrogate

_FEWEST_BEYOND = 5  # draws; with fewer, a fitted tail would be invented
# The slowest coordinate's effective size at which a count's variance is doubled, for centred models.
_FEW_CROSSINGS = 50


@dataclass(frozen=True)
class Below:
    """For t thresholds of each of k quantities. Each attribute is (B, t, k), but for `y`.

    Attributes:
        plain, plain_error: The share of the draws, and its standard error.
        size: The effective size of that share, or of the density if that is smaller.
        extreme: Where too few draws lie beyond the threshold.
        chance, error: The estimate and its standard error, which are variance-reduced where `reduced`.
        y, at: (B, n, k) an increasing function of the values, and its value at the thresholds.
        density, density_variance: y's density there, and the variance of the logarithm of that.
    """

    plain: Tensor
    plain_error: Tensor
    size: Tensor
    extreme: Tensor
    chance: Tensor
    error: Tensor
    reduced: Tensor
    y: Tensor
    at: Tensor
    density: Tensor
    density_variance: Tensor


def chance_below(problem: Problem, empirical: Empirical, thresholds: Tensor, method: Method) -> Below:
    """Estimate the chance of being at or below `thresholds` (B, t, k)."""
    values, shape, one = empirical.values, thresholds.shape, torch.ones_like(thresholds)
    plain = Series(problem, (values[:, :, None] <= thresholds[:, None]).flatten(2).to(values))
    share = plain.mean.view(shape)
    error = (plain.variance_of_mean * _slow_chain_factor(problem)).sqrt().view(shape)
    low, high = (empirical.support(thresholds, side) < _FEWEST_BEYOND for side in (0, 1))
    # A range that ends in a well-filled atom, as a constant's or an indicator's does, has no tail there.
    open_below, open_above = (empirical.bounded(side) < _FEWEST_BEYOND for side in (0, 1))
    extreme = (low & open_below) | (high & open_above)
    size = plain.effective_size.view(shape).clamp_max(empirical.size)
    never, unknown = one < 0, one * torch.inf
    found = Below(share, error, size, extreme, share, error, never, values, thresholds, one, unknown)
    fewest = max(FEWEST_DRAWS, 0 if problem.map is None else DRAWS_PER_TERM * problem.x.shape[2])
    if not method._uses_scores or problem.weights is not None or problem.distinct.sizes.max() < fewest:
        return found
    # Chains in lockstep show separate modes by their spread.
    apart = find_modes(problem).side.any(1, keepdim=True) if problem.map is None else one[:, 0] < 0
    found = replace(found, reduced=~(low | high) & (empirical.continuous & ~apart)[:, None])
    return _reduced(problem, empirical, plain, found, method)


def _reduced(problem: Problem, empirical: Empirical, plain: Series, found: Below, method: Method) -> Below:
    plan, shape = fold_plan(problem), found.at.shape
    rows, below = plan.select(empirical.values), plan.select(plain.series).unflatten(2, shape[1:])
    order = empirical.order if plan.index is None else rows.mT.contiguous().argsort(2).mT
    y, misfit, densities = rows.clone(), torch.ones_like(found.at), rows.new_ones(*shape, 3)
    if problem.map is None:
        views = enumerate(conditionals(problem))
        surrogates = {b: fit_surrogate(view, rows[b], order[b]) for b, view in views if view}
    else:
        x, z, score = (plan.select(own[None])[0] for own in (problem.x[0], *mapped(problem)))
        surrogates = {0: linear_surrogate(x, z, score, rows[0], order[0])}
    for b, surrogate in surrogates.items():
        y[b], misfit[b] = surrogate.y, surrogate.misfit
    y, control = plan.expand(y), torch.full_like(below, torch.nan)
    at = empirical.transform(y, found.at)
    for b, surrogate in surrogates.items():
        control[b], densities[b] = fit_jump_terms(surrogate, below[b], at[b])
    (density, variance, size), factor = densities.unbind(3), _slow_chain_factor(problem)[..., None]
    reduced = found.reduced & control.sum(1).isfinite()
    rest = plain.series - plan.expand(control.masked_fill_(~reduced[:, None], 0).flatten(2))
    problem = problem.about(Integrands(smooth=False))
    fit = method._fit(problem, rest.sub_(plain.mean[:, None]), True)
    error, _, left, _ = assess(problem, plain, fit)
    # Where the fit does not promise to beat the count, the count stands.
    reduced &= (left.variance_of_mean < plain.variance_of_mean).view(shape)
    return replace(
        found,
        chance=(plain.mean + fit.mean).view(shape).clamp(0, 1).where(reduced, found.plain),
        error=(factor.sqrt() * error.view(shape)).where(reduced, found.plain_error),
        reduced=reduced,
        # A slow scale moves the density, and so the spacings, even where the indicator mixes well.
        size=(found.size.fmin(size) / factor).where(reduced, found.size),
        y=y,
        at=at,
        density=density,
        # The density is the surrogate's, which is narrower than y's by its misfit, most of all in a tail.
        density_variance=factor * variance / density.square() + misfit,
    )


def _slow_chain_factor(problem: Problem) -> Tensor:
    """Give the factor (B, 1) on a count's variance, which is about one for independent draws.

    An indicator's autocorrelations look short just when the chain has missed its long excursions.
    """
    if problem.run.lockstep or problem.weights is not None:
        return torch.ones_like(problem.x[:, 0, :1])
    size = slowest_effective_size(problem)
    return 1 + (1 - size / problem.span[1]).clamp_min(0) * (_FEW_CROSSINGS / size).square()
