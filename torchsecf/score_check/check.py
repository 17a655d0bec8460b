"""Check that the scores belong to the draws. With a wrong score every Stein method is precisely wrong."""

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..errors import listed, warn
from . import causes
from .identities import Identities, check_identities
from .ordering import compare_steps, find_unequal_repeats, find_warm_up
from .sample import Sample

_FEWEST_DRAWS = 10


@torch.no_grad()
def check_scores(problem: Problem) -> None:
    """Warn once, with the likely cause and its remedy, if the scores do not fit the draws.

    Time and memory are bounded, whatever the size of one problem. Each rank checks its own share.
    """
    # The ranks find this together, so none may return before it.
    coordinates = problem.varying or list(range(problem.x.shape[2]))
    n, d = problem.span[1], problem.x.shape[2]
    if d >= max(20 * n, 100):
        warn(
            f"There are {n} draws of {d:,} coordinates, which looks transposed. Rows must be draws. If they "
            "are, the scores cannot improve on so few: draw more, or use MC()."
        )
        return
    if problem.x.shape[1] < _FEWEST_DRAWS or len(problem.x) == 0:
        return
    sample = Sample.of(problem, coordinates)
    consecutive = sample if sample.stride == 1 else Sample.of(problem, coordinates, consecutive=True)
    lags, backwards = compare_steps(consecutive)
    unequal = find_unequal_repeats(consecutive)
    early = find_warm_up(sample)
    identities = check_identities(sample)
    failed = identities.failed | (backwards & _is_negative(sample, identities))
    faulty = (failed | early | unequal | (lags != 0)).any(1).nonzero()[:, 0].tolist()
    if not faulty:
        return

    first = faulty[0]
    one = sample.select(first)
    cause = (
        causes.out_of_step(lags[first], unequal[first])
        or causes.warm_up(early[first])
        or causes.explain(one, check_identities(one), failed[first])
    )
    where = _name(cause.where, sample.coordinates, problem.labels)
    if len(problem.x) > 1:
        others = f", and in {len(faulty) - 1} more of the {len(problem.x)}" if len(faulty) > 1 else ""
        where += f" of problem {first} in the batch{others}"
    warn(
        f"The scores do not fit the draws in {where}, so the estimate and its mcse may be wrong. "
        f"Likely cause: {cause.name}. {cause.remedy}"
    )


def _is_negative(sample: Sample, identities: Identities) -> Tensor:
    """(B, d) whether the slope is negative in a chain that mixes, so is not just stuck in a convex tail."""
    return (identities.slope.mean < -2 * identities.slope.error) & (sample.mixing > 10)


def _name(where: Tensor, coordinates: list[int], labels: list[str] | None) -> str:
    """The coordinates that `where` (d,) marks, in words."""
    chosen = [coordinates[j] for j in where.nonzero()[:, 0].tolist()]
    names = [str(j) if labels is None else labels[j] for j in chosen]
    return f"coordinate{'s' if len(chosen) > 1 else ''} {listed(names)}"
