"""Control variates that take each integrand to its conditional mean given the hubs.

They are the Stein terms of the fields ψ(h) Heᵣ(z) along the index of the integrand's quantity. Their slopes
are fitted beside smooth functions of the hubs, which keep E[f | h] from adding noise to them.
"""

import torch
from torch import Tensor

from ...draws.folds import Rows, by_fold
from ...linalg.ridge import cross_fit, solve_ridge
from ...linalg.tiling import slab_size, split
from ...transport.basis import hermite
from ...transport.conditional import Conditional
from ...transport.index import Index, Line
from ...transport.units import REACH
from ...transport.varying import MOST_TERMS, VaryingDesign, choose_terms, pooled, shrinkage
from ...uncertainty.fit import Fit
from .fitting import jackknife


def fit_unit_terms(view: Conditional, rows: Rows, functions: int) -> tuple[Fit, Tensor]:
    """Fit one problem's `rows`, whose values are so many `functions` of each quantity.

    It also gives what the terms leave of the values, (1, m, k), with a graph.
    """
    values, some = rows.values[0].unflatten(1, (functions, -1)).movedim(1, 0), view.learning_rows
    index = Index.find(view, values[0])
    line, (smooth, smooth_sample) = index(view), view.smooth
    with torch.no_grad():
        few = pooled(values.shape[2])
        regressors = _regressors(line.take(some, few))
        constant = VaryingDesign(regressors, [view.basis.table(view.basis.constant)] * len(regressors))
        targets = _less_the_hubs(constant, constant.gram(), values[..., few][:, some], smooth_sample)[0]
        terms = choose_terms(view.basis, regressors, targets, MOST_TERMS)
    psi, parts = [view.table(own) for own in terms], []
    for slab in split(values.shape[2], slab_size(values.device) // (8 * values.shape[1]) + 1):
        design = VaryingDesign(_regressors(line.take(columns=slab)), psi)
        folded = design.by_fold()
        grams = folded.gram()
        targets, penalty = _less_the_hubs(design, grams.sum(0), values[..., slab], smooth)
        slopes = cross_fit(grams, folded.moments(by_fold(targets)), penalty)
        average = design.moments(rows.mass[..., None])
        controls = folded.predict(slopes[:-1]).flatten(1, 2)
        parts.append((slopes[-1].detach(), controls, (average * slopes).sum(2).mT))
    whole, controls, averages = (
        torch.cat(part, dim) for part, dim in zip(zip(*parts, strict=True), (0, 2, 2), strict=True)
    )
    held_out = rows.values - controls.movedim(0, 1).flatten(1)
    means = rows.average(rows.values) - averages.flatten(1)[:, None]
    level = means[-1].detach()

    def interpolant(x: Tensor, u: Tensor) -> Tensor:
        there = view.at(x[0], u[0])
        control = VaryingDesign(_regressors(index(there)), [there.table(own) for own in terms]).predict(whole)
        return level + control.movedim(0, 1).flatten(1)[None]

    return Fit(means[-1], interpolant, held_out.detach(), jackknife(means), torch.zeros_like(level)), held_out


def hermite_terms(z: Tensor, score: Tensor, count: int) -> list[Tensor]:
    """Give the Stein terms of the fields He₀(z), He₁(z), ..., each about -Heᵣ₊₁(z) if `score` is about -z."""
    inside = z.clamp(-REACH, REACH)
    values, within = hermite(inside, count - 1), inside == z
    higher = ((values[r] * score).addcmul_(values[r - 1], within, value=r) for r in range(2, count))
    return [score, z * score + 1, *higher]


def _regressors(line: Line) -> list[Tensor]:
    """Make terms that give ℓ, (mean + ℓ)² and the next two powers exactly, if the units are Gaussian."""
    first, *rest = hermite_terms(line.z, line.score, 4)
    first, variance = first * line.scale, line.scale.square()
    return [first, first * line.mean, *(term * variance for term in rest)]


def _less_the_hubs(
    design: VaryingDesign, gram: Tensor, targets: Tensor, smooth: Tensor
) -> tuple[Tensor, Tensor]:
    """Take from `targets` (g, m, k) the part of a joint fit that belongs to the orthonormal `smooth` (m, c).

    It also gives that fit's penalty. The design's slopes come from the Frisch-Waugh theorem.
    """
    products = ((b, (p[..., None] * smooth[:, None]).flatten(1)) for b, p in zip(*design, strict=True))
    cross = torch.cat([(b.T @ p).unflatten(1, (-1, smooth.shape[1])) for b, p in products], 1)
    within = targets - smooth @ (smooth.T @ targets)
    gram, moments = gram - cross @ cross.mT, design.moments(within)
    penalty = shrinkage(gram, moments, within.square().sum(1).T, within.shape[1])
    return within + smooth @ (cross.mT @ solve_ridge(gram, moments, penalty)).permute(2, 1, 0), penalty
