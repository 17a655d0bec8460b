"""Which fits `Auto` tries."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial, reduce
from typing import Any

import torch
from torch import Tensor

from ...draws.modes import find_modes
from ...draws.problem import Problem
from ...draws.whitening import Frame, whitened
from ...hierarchy.structure import learn_structure
from ...linalg.memory import require
from .features import LARGEST_SHARE, Features
from .hierarchical import each_problem, on_hubs, on_units_and_hubs
from .kernels import learned_kernel, medium_kernel, narrow_kernel, wide_kernel
from .pairs import Pairs
from .ridge import fit
from .rows import Rows
from .stacking import Outcome, variance

#: With fewer distinct draws, held-out errors are too noisy to choose by.
FEWEST = 12
_FEWEST_TO_LEARN = 40
_LANDMARKS = 1024  # every draw of a usual chain; the cost for each draw grows with the square
# A kernel on all d coordinates needs so many landmarks a coordinate to do more than the linear terms do.
_LANDMARKS_PER_COORDINATE = 8
# Learning improves a wide kernel by up to about this over d², and is not tried if that could not catch up.
_LEARNING_GAIN = 1e5
_MOST_FOR_SECOND = (
    12  # dimensions: in more, no kernel gains enough on a rough integrand to pay for learning it
)


def candidates(
    problem: Problem, rows: Rows, functions: int, advance: Callable[[int], object]
) -> list[Outcome]:
    """The outcomes to stack, starting with the plain average's. `functions` is as in `Method._fit_rows`."""
    (batch, m, k), d = rows.values.shape, len(problem.varying or range(problem.x.shape[2]))
    work = f"Auto on {batch:,} problem(s) of {m:,} distinct draws, {d:,} coordinate(s) and {k:,} integrand(s)"
    entries = batch * (m * (20 * d + 20 * k) + 6 * min(m, 2 * _LANDMARKS) ** 2)
    require(entries, rows.x.device, work, "Pass fewer problems, draws or integrands in each call.")
    frame, usable = whitened(problem).detach(), (rows.sizes >= FEWEST)[:, None]
    outcomes = [Outcome.plain(rows)]
    for order in (1, 2):
        if (features := Features.polynomial(frame, rows, d, LARGEST_SHARE, order)).order == order:
            outcome = fit(f"order {order}", features, rows)
            outcomes.append(outcome.only(usable & features.used[..., -1]))
            if order == 1:
                # A score that is constant breaks Stein's identity for every other fit too.
                usable = usable & outcome.usable[:, :1]
    # Across a valley, a flexible fit would replace the modes' shares of the draws by a guess.
    usable = usable & ~find_modes(problem).side.any(1, keepdim=True)
    structured = each_problem(problem, rows, partial(on_units_and_hubs, functions, advance))
    outcomes += [outcome.only(usable) for outcome in (*_on_pairs(frame, rows, d), *structured)]
    if d * _LANDMARKS_PER_COORDINATE > _LANDMARKS:
        return outcomes

    def variances(some: list[Outcome]) -> Tensor:
        return reduce(torch.fmin, (variance(o.held_out, rows.mass).where(o.usable, torch.inf) for o in some))

    wide = fit("wide kernel", wide_kernel(frame, rows, d, _LANDMARKS), rows)
    narrow = fit("narrow kernel", narrow_kernel(frame, rows, d, _LANDMARKS), rows)
    behind = (
        (variances([wide, narrow]) / variances(outcomes))
        .log()
        .nan_to_num(0, 0, 0)
        .mean(1, keepdim=True)
        .exp()
    )
    outcomes += [wide.only(usable), narrow.only(usable)]
    usable = usable & (behind < _LEARNING_GAIN / d**2) & (rows.sizes >= max(_FEWEST_TO_LEARN, 3 * d))[:, None]
    if not usable.any():
        return outcomes
    # A rough integrand would spoil the kernel for smooth ones, so it is learned from the larger group.
    varies, rough = rows.values.any(1), variances([narrow]) < variances([wide])
    kind = 2 * (rough & varies).sum(1, keepdim=True) > varies.sum(1, keepdim=True)
    learned = learned_kernel(frame, rows, _LANDMARKS, advance, rough == kind, kind).only(usable)
    rest = varies & usable & ((rough != kind) | (variances([learned]) > variances([wide, narrow])))
    if d > _MOST_FOR_SECOND or not rest.any():
        return [*outcomes, learned]
    second = learned_kernel(frame, rows, _LANDMARKS // 4, advance, rest, ~kind)
    return [*outcomes, learned, replace(second, name="second learned kernel").only(rest.any(1, keepdim=True))]


def rough_candidates(problem: Problem, rows: Rows) -> list[Outcome]:
    """Fewer outcomes, with nothing learned, for what Stein terms leave of indicators."""
    d = len(problem.varying or range(problem.x.shape[2]))
    outcomes = [Outcome.plain(rows), *each_problem(problem, rows, on_hubs)]
    frame = whitened(problem).detach()
    outcomes += _on_pairs(frame, rows, d)
    if d * _LANDMARKS_PER_COORDINATE <= _LANDMARKS // 2:
        outcomes.append(fit("a kernel", medium_kernel(frame, rows, d, _LANDMARKS // 2), rows))
        outcomes.append(fit("a narrow kernel", narrow_kernel(frame, rows, d, _LANDMARKS // 2), rows))
    return outcomes


def _on_pairs(frame: Frame, rows: Rows, d: int) -> list[Outcome]:
    pairs = Pairs.strongest(frame, rows, d)
    return [] if pairs is None else [fit("pairs", pairs, rows).only(pairs.used[..., 0])]


def hub_names(problem: Problem) -> Any:
    """The hubs, by label if the coordinates have them; a list of those for each problem of a batch."""
    hubs = [[] if model is None else model.hubs.varying or [] for model in learn_structure(problem)]
    named = [[j if problem.labels is None else problem.labels[j] for j in own] for own in hubs]
    return named[0] if len(named) == 1 else named
