"""The entries whose standard errors should be doubted, and the one warning that names them."""

import numpy as np
import torch
from torch import Tensor

from ..draws.modes import find_modes
from ..draws.problem import Problem
from ..errors import listed, warn
from .series import Series
from .tails import EXACT, FEWEST_FOR_TAILS, pareto_index

_FEWEST_EFFECTIVE = 12  # below this, Geyer's sum is too short to say how correlated the draws are
_R_HAT = 1.1
_DOMINANT = 0.75  # the share of the variance that two draws almost never hold if the fourth moment is finite
_SIGNIFICANT = 3.0  # standard errors; a table has hundreds of rows, and a false alarm in any one is a warning


def reliable(problem: Problem, plain: Series, rest: Series, rows: int) -> Tensor:
    """(B, rows) False, with a warning, for those of the first `rows` integrands that are in doubt.

    `plain` describes the values, and `rest` what the fit leaves of them.
    """
    values, left = (
        plain.series[..., :rows],
        rest.share_of(plain)[:, :rows].where(plain.variance[:, :rows] > 0, 0),
    )
    size = plain.effective_size[:, :rows].minimum(
        rest.effective_size[:, :rows].where(left > EXACT, torch.inf)
    )
    few, heavy = _tails(problem, values - plain.mean[:, None, :rows])
    remedy = "Run the sampler for longer, or tune it."
    if problem.weights is not None:
        remedy = "Draw more, from a proposal closer to the target if the log_weights are very uneven."
    reasons = {
        "The chains disagree about {} (R-hat is above 1.1), so the estimate and its mcse may both be wrong. "
        "Run the chains for longer, drop their warm-up, or reparameterise the model.": _chains_disagree(
            problem, values
        ),
        "The draws fall into separate modes, whose weights the scores cannot tell, so the estimate of {} "
        "may be far further off than mcse. Use Auto() or ZV().": _modes_guessed(problem, values, plain, rest),
        "There are too few effective draws for {}, so the error may be far larger than mcse. " + remedy: size
        < _FEWEST_EFFECTIVE,
        "A few draws dominate the variance of {}, so the error may be far larger than mcse. Look for "
        "outliers, leftover warm-up or a rare event, and draw more.": few & (left > EXACT),
        "The tail of {} is so heavy (its Pareto index is above 1/2) that its variance may be infinite, and "
        "mcse far too small. Report a quantile or a logarithm, or use a lighter prior.": heavy
        & (left > EXACT),
    }
    flags = torch.stack([*reasons.values()])
    doubted = flags.any(0)
    if doubted.any():
        flags, seen, sentences = flags.cpu(), torch.zeros_like(doubted, device="cpu"), []
        for reason, flag in zip(reasons, flags, strict=True):
            if (flag & ~seen).any():
                sentences.append(reason.replace("{}", named(problem, flag & ~seen)))
                seen |= flag
        warn(" ".join(sentences))
    return ~doubted


def _tails(problem: Problem, deviations: Tensor) -> tuple[Tensor, Tensor]:
    """(B, k) whether two draws hold most of the variance, and whether it seems to be infinite."""
    n = deviations.shape[1]
    if problem.bounded:
        return (none := torch.zeros_like(deviations[:, 0], dtype=torch.bool)), none
    if problem.weights is not None:
        deviations = deviations * problem.weights[..., None]
    squares = deviations.square()
    largest = problem.ranks.max(squares.mT.topk(min(2, n)).values.sum(-1))
    few = (largest > _DOMINANT * problem.ranks.sum(squares.sum(1))) & (problem.span[1] >= FEWEST_FOR_TAILS)
    heavy = torch.zeros_like(largest)
    if n >= FEWEST_FOR_TAILS:
        index, error = pareto_index(deviations)
        # Repeats and autocorrelation leave fewer independent draws in the tail.
        heavy = (index - 0.5) / error * (problem.distinct.sizes[:, None] / problem.span[1]).sqrt()
    return few, problem.ranks.max(heavy) > _SIGNIFICANT


def _chains_disagree(problem: Problem, values: Tensor) -> Tensor:
    """(B, k) whether R-hat is above its limit, by more than independent draws could put it there."""
    chains = values.unflatten(1, (problem.chains, -1))
    apart = torch.zeros_like(values[:, 0], dtype=torch.bool)
    # Weighted groups of draws may come from different proposals, and then need not agree.
    if min(chains.shape[1:3]) > 1 and problem.weights is None:
        apart = chains.mean(2).var(1) > (_R_HAT**2 - 1 + _SIGNIFICANT**2 / chains.shape[2]) * chains.var(
            2
        ).mean(1)
    return problem.ranks.max(apart.to(values.dtype)) > 0


def _modes_guessed(problem: Problem, values: Tensor, plain: Series, rest: Series) -> Tensor:
    """(B, k) whether the fit claims to have removed much of the variance between two modes."""
    k, side = values.shape[2], find_modes(problem).side[..., None].to(values)
    share = problem.average(side)
    between = problem.average((values - plain.mean[:, None, :k]) * side).square() / (share * (1 - share))
    moved = ((rest.mean - plain.mean).square() > _SIGNIFICANT**2 * plain.variance_of_mean)[:, :k]
    return (between > plain.variance[:, :k] / 10) & ((rest.variance[:, :k] < between / 2) | moved)


def named(problem: Problem, flagged: Tensor) -> str:
    """The integrands, and the problems of a batch, where `flagged` (B, k) is true."""
    problems, columns = (np.flatnonzero(flagged.numpy().any(axis)).tolist() for axis in (1, 0))
    if problem.integrands is not None:
        text = listed([problem.integrands[j] for j in columns])
    elif flagged.shape[1] > 1:
        text = f"{'entries' if len(columns) > 1 else 'entry'} {listed(list(map(str, columns)))} of f"
    else:
        text = "f"
    return (
        text if len(flagged) == 1 else f"{text} in problem(s) {listed(list(map(str, problems)))} of the batch"
    )
