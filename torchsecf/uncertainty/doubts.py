"""The entries whose standard errors should be doubted, and the one warning that names them."""

import numpy as np
import torch
from torch import Tensor

from ..draws.modes import find_modes
from ..draws.problem import Problem
from ..errors import listed, warn
from .autocorrelation import FEWEST_EFFECTIVE, SHORTEST, r_hat
from .between_chains import drifts
from .series import EXACT, SIGNIFICANT, Series, slowest_effective_size
from .standard_error import Assessment
from .tails import find_tails

# Stan asks for so many effective draws. Fewer are doubted where the chain has ten draws for each.
_ENOUGH_EFFECTIVE = 100
# Effective draws of the slowest coordinate. With fewer, a seventh of the other estimates missed their bars.
_STUCK = 20
_R_HAT = 1.1  # Gelman and Rubin's own limit
_HIDDEN = 6.0  # times mcse. The flux overstates an error: at kinks, no fit below this was five mcse out.
_UNSTABLE = 6.0  # J over S. In calibration, a tenth of the estimates above it were over four mcse out.
#: Of the variance. A fit that leaves less is precise enough, and was seen to follow the tail too.
CLOSE = 1e-5


@torch.no_grad()
def reliable(problem: Problem, found: Assessment) -> Tensor:
    """Say which errors (B, k) to trust, and warn of the rest. A quantity's functions share their doubts."""
    (mcse, plain, rest, _), functions = found, problem.integrands.functions
    inexact = (rest.share_of(plain) > EXACT) & (plain.variance > 0)
    of_the_chains = _between_chains if problem.run.lockstep else _within_chains
    reasons = {
        "There are too few distinct draws to leave any out, so mcse is infinite. Lower the order, or draw "
        "more.": mcse.isinf() & (rest is plain),
        **of_the_chains(problem, found, inexact),
        **{reason: holds & inexact for reason, holds in _beyond_the_draws(problem, found).items()},
    }
    flags: Tensor = torch.stack([*reasons.values()]).unflatten(2, (functions, -1)).any(2)
    doubted = flags.any(0)
    if doubted.any():
        flags, seen, sentences = flags.cpu(), torch.zeros_like(doubted, device="cpu"), []
        for reason, flag in zip(reasons, flags, strict=True):
            if (flag & ~seen).any():
                sentences.append(reason.replace("{}", named(problem, flag & ~seen)))
                seen |= flag
        warn(" ".join(sentences))
    return ~doubted.repeat(1, functions)


def _beyond_the_draws(problem: Problem, found: Assessment) -> dict[str, Tensor | bool]:
    """Test for the reasons that lie in a region that few draws have reached, or none."""
    (mcse, plain, rest, fit), tails = found, find_tails(problem, found.plain)
    loose = rest.share_of(plain) > CLOSE
    # Draws that miss a tail make it look light, unless a close fit shows that little is left to miss.
    unseen_tail = (tails.excess > mcse) & loose
    # J is a sum of only a few squares, so an error that rests on it is poorly known.
    unstable = (fit.jackknife > _UNSTABLE * rest.variance_of_mean) & loose
    # As with the tails, a quantity is judged by its mean, and not by its square.
    unstable[:, mcse.shape[1] // problem.integrands.functions :] = False
    return {
        "A few draws dominate the variance of {}, so the error may be far larger than mcse. Look for "
        "outliers, leftover warm-up or a rare event, and draw more.": tails.dominated,
        "The tail of {} is so heavy (its Pareto index may be above 1/2) that its variance may be infinite, "
        "and mcse far too small. Report a quantile or a logarithm, or use a lighter prior.": unseen_tail
        | (tails.heaviness > SIGNIFICANT),
        "The draws stop where the density is still high, as at the neck of a funnel, so the estimate of {} "
        "may be far further off than mcse. Write the model non-centred.": fit.missed_neck,
        "The fit to {} grows so fast at the outermost draws that it may hide an error far larger than mcse. "
        "A kink in the density or a heavy tail does that. Use ZV(), or a nugget.": fit.extrapolation
        > (_HIDDEN * mcse).square(),
        "The fit to {} changes so much when some draws are left out that the error may be far larger than "
        "mcse. Draw more, or use a simpler method.": unstable,
    }


def _between_chains(problem: Problem, found: Assessment, inexact: Tensor) -> dict[str, Tensor]:
    """Test for the reasons that the many chains of `sample` and `refine` show."""
    return {
        problem.run.doubt: torch.full_like(inexact, bool(problem.run.doubt)),
        "The chains are still drifting in {}, so the error may be far larger than mcse. Allow more "
        "steps.": drifts(found.plain.series, problem.chains, problem.ranks) & inexact,
    }


def _within_chains(problem: Problem, found: Assessment, inexact: Tensor) -> dict[str, Tensor]:
    """Test for the reasons that a few long chains show, or weighted draws."""
    _, plain, rest, _ = found
    remedy = "Run the sampler for longer, or tune it."
    fewest_left = rest.effective_size.where(inexact, torch.inf)
    few = torch.minimum(plain.effective_size, fewest_left) < FEWEST_EFFECTIVE
    if problem.weights is not None:
        remedy = "Draw more, from a proposal closer to the target if the log_weights are very uneven."
    else:
        most = problem.span[1] / 10
        few |= fewest_left < min(_ENOUGH_EFFECTIVE, most)
        # A quantity can look well mixed given a coordinate that is stuck, and a fit then follows it there.
        stuck = slowest_effective_size(problem) < min(_STUCK, most)
        few |= stuck & inexact & (rest.variance != plain.variance)
    return {
        "The chains disagree about {} (R-hat is above 1.1), so the estimate and its mcse may both be wrong. "
        "Run the chains for longer, drop their warm-up, or reparameterise the model.": _chains_disagree(
            problem, plain.series
        ),
        "The draws fall into separate modes, whose weights the scores cannot tell, so the estimate of {} "
        "may be far further off than mcse. Use Auto() or ZV(), or failing those MC().": _modes_guessed(
            problem, plain, rest
        ),
        "There are too few effective draws for {}, so the error may be far larger than mcse. " + remedy: few,
    }


def _chains_disagree(problem: Problem, values: Tensor) -> Tensor:
    """Say where (B, k) R-hat is above its limit, by more than independent draws could put it there."""
    chains = values.unflatten(1, (problem.chains, -1))
    apart = torch.zeros_like(values[:, 0], dtype=torch.bool)
    # Weighted groups of draws may come from different proposals, and then need not agree.
    if problem.chains > 1 and chains.shape[2] >= SHORTEST and problem.weights is None:
        apart = r_hat(chains).square() > _R_HAT**2 + SIGNIFICANT**2 / chains.shape[2]
    return problem.ranks.max(apart.to(values.dtype)) > 0


def _modes_guessed(problem: Problem, plain: Series, rest: Series) -> Tensor:
    """Say where (B, k) the fit claims to have removed much of the variance between two modes."""
    side = find_modes(problem).side[..., None].to(plain.mean)
    share = problem.average(side)
    between = (problem.average(plain.series * side) - plain.mean * share).square() / (share * (1 - share))
    moved = (rest.mean - plain.mean).square() > SIGNIFICANT**2 * plain.variance_of_mean
    return (between > plain.variance / 10) & ((rest.variance < between / 2) | moved)


def named(problem: Problem, flagged: Tensor) -> str:
    """Name the quantities, and the problems of a batch, where `flagged` (B, k) is true."""
    problems, columns = (np.flatnonzero(flagged.numpy().any(axis)).tolist() for axis in (1, 0))
    if problem.integrands.names is not None:
        text = listed([problem.integrands.names[j] for j in columns])
    elif flagged.shape[1] > 1:
        text = f"{'entries' if len(columns) > 1 else 'entry'} {listed(list(map(str, columns)))} of f"
    else:
        text = "f"
    batch = f" in problem(s) {listed(list(map(str, problems)))} of the batch" if len(flagged) > 1 else ""
    return text + batch
