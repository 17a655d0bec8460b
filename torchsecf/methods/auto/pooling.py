"""`Auto` across a process group: the ranks pool their draws if they can, or else average their estimates.

While a fit's error falls faster than a plain average's, splitting the draws would waste most of them.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...uncertainty.fit import Fit

_MOST_POOLED = 2**23  # entries of points, scores and values; `Auto` needs some twenty times as many


def across_ranks(problem: Problem, values: Tensor, alone: Callable[[Problem, Tensor], Fit]) -> Fit:
    """Fit `values` (1, n, k), where `alone` fits draws that one process holds."""
    ranks, (_, n, d) = problem.ranks, problem.x.shape
    counts, chains = map(list, zip(*ranks.gather((n, problem.chains)), strict=True))
    mass = torch.full_like(values[..., :1], 1 / sum(counts))
    mass = mass if problem.weights is None else problem.weights[..., None]
    table = torch.cat([problem.x, problem.u, values, mass], 2)
    own = range(ranks.rank, ranks.rank + 1)
    if sum(counts) * table.shape[2] <= _MOST_POOLED:
        own, table = range(len(counts)), ranks.join(table[0])[None]
    x, u, pooled, mass = (t.contiguous() for t in table.split([d, d, values.shape[2], 1], 2))

    share = mass.sum()
    weights = None if problem.weights is None else (mass[..., 0] / share).nan_to_num(1 / x.shape[1])
    # Chains of unequal lengths can only be treated as one.
    count = sum(chains[r] for r in own) if len({counts[r] // chains[r] for r in own}) == 1 else 1
    with ranks.fail_together():
        progress = False if ranks.rank else problem.progress
        pool = Problem(x, u, weights, count, problem.labels, progress=progress, integrands=problem.integrands)
        fit = alone(pool, pooled)

    # Every rank of a pool has its fit, and the first speaks for it.
    share = share * (ranks.rank == own.start)
    mean = ranks.sum(share * fit.mean)
    shift = (mean - fit.mean)[:, None]
    found = replace(fit, mean=mean, interpolant=lambda y, v: fit.interpolant(y, v) + shift)
    if fit.held_out is None:
        return found
    start = sum(counts[own.start : ranks.rank])
    # The pools' errors are independent, but they miss the same region beyond the draws.
    none = torch.zeros_like(mean)
    return replace(
        found,
        held_out=fit.held_out[:, start : start + n],
        jackknife=ranks.sum(share.square() * (none + fit.jackknife)),
        extrapolation=ranks.sum(share * (none + fit.extrapolation)),
        missed_neck=ranks.max(none + fit.missed_neck) > 0,
    )
