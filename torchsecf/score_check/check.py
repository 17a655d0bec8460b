"""Check that the scores belong to the draws. With a wrong score every Stein method is precisely wrong."""

import torch
from torch import Tensor

from ..draws.draws import Source
from ..draws.problem import Problem, once
from ..draws.rounding import rounded_share
from ..errors import listed, warn
from . import messages
from .identities import Identities, check_identities
from .ordering import compare_steps, find_unequal_repeats, find_warm_up
from .sample import Sample

_FEWEST_DRAWS = 10  # fewer can fail no test
_WIDE = 20  # so many coordinates a draw are more often a mistake than a model
# A coordinate rounded by this share of its spread fails for that alone, and its own warning says so.
_ROUNDED = 0.2


def check_scores(problem: Problem) -> Tensor:
    """Check that the scores fit the draws: (B,) is False where not, and one warning says what was seen.

    Time and memory are bounded, whatever the size of one problem. Each rank checks its own share.
    """
    failures, message = _failures(problem)
    if message:
        warn(message)
    return problem.ranks.max(failures.to(problem.x.dtype)) == 0


@once
@torch.no_grad()
def _failures(problem: Problem) -> tuple[Tensor, str]:
    """Find the problems (B,) that fail, and write the warning for them."""
    # The ranks find these together, so none may return before them.
    coordinates, n = problem.varying or list(range(problem.x.shape[2])), problem.span[1]
    rounded = rounded_share(problem)
    d, none = problem.x.shape[2], problem.x.new_zeros(len(problem.x), dtype=torch.bool)
    if problem.source is None and d >= max(_WIDE * n, 5 * _WIDE):
        return ~none, (
            f"There are {n} draws of {d:,} coordinates, which looks transposed. Rows must be draws. If they "
            "are, the scores cannot improve on so few: draw more, or use MC()."
        )
    if problem.x.shape[1] < _FEWEST_DRAWS or len(problem.x) == 0:
        return none, ""
    sample = Sample.of(problem, coordinates)
    identities = check_identities(sample)
    failed = identities.failed
    lags, unequal = torch.zeros_like(failed, dtype=torch.long), torch.zeros_like(failed)
    # Where the library found the scores itself they are in step.
    if problem.source is None:
        consecutive = sample if sample.stride == 1 else Sample.of(problem, coordinates, consecutive=True)
        (lags, backwards), unequal = compare_steps(consecutive), find_unequal_repeats(consecutive)
        failed = failed | (backwards & _is_negative(sample, identities))
    dropped_warm_up = problem.source in (Source.RUN, Source.STAN)
    early = torch.zeros_like(failed) if dropped_warm_up else find_warm_up(sample)
    legible = rounded[:, sample.coordinates] < _ROUNDED
    failed, early, unequal, lags = (flags * legible for flags in (failed, early, unequal, lags))
    failures = (failed | early | unequal | (lags != 0)).any(1)
    if not (faulty := [number for number, fails in enumerate(failures.tolist()) if fails]):
        return failures, ""

    first = faulty[0]
    seen = messages.out_of_step(lags[first], unequal[first]) or messages.warm_up(early[first], problem.source)
    if seen is None and problem.source is not None:
        seen = messages.from_a_sampler(failed[first], problem.source)
    seen = seen or messages.given_by_hand(identities, failed[first], first)
    where = _name(seen.where, sample.coordinates, problem.labels)
    if len(problem.x) > 1:
        others = f", and in {len(faulty) - 1} more of the {len(problem.x)}" if len(faulty) > 1 else ""
        where += f" of problem {first} in the batch{others}"
    message = f"The scores do not fit the draws in {where}, so the estimate and its mcse may be wrong."
    return failures, f"{message} {seen.text}"


def _is_negative(sample: Sample, identities: Identities) -> Tensor:
    """Say where (B, d) the slope is negative in a chain that mixes, so is not just stuck in a convex tail."""
    return (identities.slope.mean < -2 * identities.slope.error) & (sample.effective_size > 10)


def _name(where: Tensor, coordinates: list[int], labels: list[str] | None) -> str:
    """Name the coordinates that `where` (d,) marks."""
    chosen = [coordinates[j] for j in where.nonzero()[:, 0].tolist()]
    names = [str(j) if labels is None else labels[j] for j in chosen]
    return f"coordinate{'s' if len(chosen) > 1 else ''} {listed(names)}"
