"""`Auto` across a process group: neighbouring ranks pool their draws, and the pools' estimates are averaged.

While a fit's error falls faster than a plain average's, splitting the draws would waste most of them. So a
pool takes in ranks until that stops, or until it would be too large to copy to each of them.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ...draws.problem import Problem
from ...uncertainty.fit import Fit

_DRAWS = 2**17  # about where the error on smooth problems falls no faster than the plain one
_ENTRIES = 2**24  # of points, scores and values; `Auto` needs some twenty times as many


def pools(counts: list[int], width: int) -> list[range]:
    """Group neighbouring ranks by their `counts` of draws. The last group takes in a remainder."""
    enough, starts, held = min(_DRAWS, _ENTRIES // width), [0], 0
    for rank, count in enumerate(counts):
        held += count
        if held >= enough and sum(counts[rank + 1 :]) >= enough:
            starts, held = [*starts, rank + 1], 0
    return [range(*ends) for ends in zip(starts, [*starts[1:], len(counts)], strict=True)]


def across_ranks(problem: Problem, values: Tensor, alone: Callable[[Problem, Tensor], Fit]) -> Fit:
    """Fit `values` (1, n, k), where `alone` fits draws that one process holds."""
    ranks, (_, n, d) = problem.ranks, problem.x.shape
    counts, chains = map(list, zip(*ranks.gather((n, problem.chains)), strict=True))
    mass = torch.full_like(values[..., :1], 1 / sum(counts))
    mass = mass if problem.weights is None else problem.weights[..., None]
    table = torch.cat([problem.x, problem.u, values, mass], 2)
    groups = pools(counts, table.shape[2])
    own = next(group for group in groups if ranks.rank in group)
    for group in groups:
        index = torch.arange(sum(counts[: group.start]), sum(counts[: group.stop]), device=table.device)
        rows = ranks.rows(table, index[None])
        if group is own:
            x, u, pooled, mass = (t.contiguous() for t in rows.split([d, d, values.shape[2], 1], 2))

    share = mass.sum()
    weights = None if problem.weights is None else (mass[..., 0] / share).nan_to_num(1 / x.shape[1])
    # Chains of unequal lengths can only be treated as one.
    count = sum(chains[r] for r in own) if len({counts[r] // chains[r] for r in own}) == 1 else 1
    with ranks.fail_together():
        progress = False if ranks.rank else problem.progress
        fit = alone(
            Problem(x, u, weights, count, problem.labels, progress=progress).about(problem.integrands), pooled
        )

    # Every rank of a pool has its fit, and the first speaks for it.
    share = share * (ranks.rank == own.start)
    mean = ranks.sum(share * fit.mean)
    found = replace(
        fit, mean=mean, interpolant=lambda y, v: fit.interpolant(y, v) + (mean - fit.mean)[:, None]
    )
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
