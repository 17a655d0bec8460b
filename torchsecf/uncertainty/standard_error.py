"""Standard errors, from values that the fit has not seen, and the reasons to doubt them."""

import torch
from torch import Tensor

from ..draws.modes import find_modes
from ..draws.problem import Problem
from ..draws.whitening import Frame
from ..errors import listed, warn
from .autocorrelation import variance_of_mean

#: Starts the name of an integrand whose own standard error is not reported, so that it need not be doubted.
VARIANCE_OF = "the variance of "
_FEWEST_EFFECTIVE = 12


def variance_of_average(problem: Problem, series: Tensor) -> Tensor:
    """(B, k) the variance of `problem.average(series)`, where `series` is (B, n, k)."""
    n, total = series.shape[1], problem.span[1]
    if problem.weights is None and not problem.ranks:
        return variance_of_mean(series, problem.chains)
    weights = series.new_full((1, 1, 1), 1 / total) if problem.weights is None else problem.weights[..., None]
    terms = weights * (series - problem.average(series)[:, None])
    if problem.weights is not None:
        # A heavy draw pulls the average towards itself, and so hides its own deviation.
        terms /= (1 - weights).clamp_min(1e-3)
    lone = n == 1 and total > 1
    return problem.ranks.sum(terms[:, 0].square() if lone else variance_of_mean(terms, problem.chains) * n**2)


class _Series:
    """What a series (B, n, k) says about its own average. Each attribute is (B, k).

    Attributes:
        mean: The average.
        spread: The variance of one draw.
        variance: The variance of the average.
        effective: How many independent draws it is worth; infinite for a constant.
        carriers: How many draws carry its variance, (Σr²)² / Σr⁴; infinite likewise.
    """

    def __init__(self, problem: Problem, series: Tensor) -> None:
        self.mean, self.variance = problem.average(series), variance_of_average(problem, series)
        squares = (series - self.mean[:, None]).square_()
        self.spread, varies = problem.average(squares), problem.ranks.max(squares.amax(1)) > 0
        effective = (self.spread / self.variance).nan_to_num(torch.inf, torch.inf)
        if problem.weights is not None:
            squares *= problem.weights.square()[..., None]
            kish = problem.ranks.sum(problem.weights.square().sum(1, keepdim=True)).reciprocal()
            effective = effective.minimum(kish)
            # One draw has no spread about itself.
            self.variance = self.variance.where((kish > 1.1) | ~varies, torch.inf)
        self.effective = effective.where(varies, torch.inf)
        total = problem.ranks.sum(squares.sum(1))
        shares = squares.div_(total[:, None])
        self.carriers = problem.ranks.sum(shares.square_().sum(1)).reciprocal().where(total > 0, torch.inf)


@torch.no_grad()
def standard_errors(
    problem: Problem, values: Tensor, mean: Tensor, held_out: Tensor | None, extra_variance: Tensor | None
) -> tuple[Tensor, Tensor]:
    """The standard errors (B, k) of the estimate `mean` and of the plain average of `values` (B, n, k).

    `held_out` and `extra_variance` are as in `Fit`. It warns if they should be doubted.
    """
    plain = _Series(problem, values)
    if held_out is None:
        warn(
            "There are too few distinct draws to leave any out, so mcse is infinite. Lower the order, or "
            "draw more."
        )
        return torch.full_like(mean, torch.inf).where(plain.variance > 0, 0), plain.variance.sqrt()
    rest = _Series(problem, held_out)
    _doubt(problem, values, plain, rest)
    # The gap to the cross-fitted estimate shows the bias from fitting and averaging on the same draws.
    variance = rest.variance + (rest.mean - mean).square()
    variance = variance if extra_variance is None else variance + extra_variance
    # A fit leaves its error in the tails, of which a chain sees little. The first term is close to what
    # Student's t asks of a variance that rests on so few draws; the second allows for a short chain.
    caution = (3.5 / rest.carriers) ** 3 + 50 / plain.effective.clamp_min(4)
    removed = (1 - rest.spread / plain.spread).nan_to_num(0).clamp(0, 1)
    beyond = _heavy_tail(problem, values, plain).where(rest.spread > 1e-12 * plain.spread, 0)
    return (variance * (1 + removed * caution) + removed * beyond**2).sqrt(), plain.variance.sqrt()


def _heavy_tail(problem: Problem, values: Tensor, plain: _Series) -> Tensor:
    """(B, k) the error to allow for beyond the last draw, where the integrand grows along a heavy tail.

    The chance of a distance r from the centre falls as r to the power of x·u + d. Where that power is
    small, much of the expectation lies too far out for any fit to reach.
    """
    x, u = Frame(problem.varying)(problem.x, problem.u)
    x = x - problem.average(x)[:, None]
    decay = -(x * u).sum(-1, keepdim=True) - x.shape[-1]
    reach = (x.abs() / problem.average(x.square()).sqrt()[:, None]).amax(-1, keepdim=True)
    distance = (values - plain.mean[:, None]).abs_()
    shares = 1 / problem.span[1] if problem.weights is None else problem.weights[..., None]
    largest = problem.ranks.max((distance * shares).amax(1))
    far = largest * problem.span[1] > 6 * plain.spread.sqrt()
    emphasis = distance.pow_(4)
    slow = problem.average(emphasis * decay) < 6 * problem.average(emphasis)
    # Along an exponential tail that power keeps pace with the distance; along a power law it falls behind.
    behind = problem.average(emphasis * (decay + 1)) < 1.5 * problem.average(emphasis * reach)
    return (largest / 10 * (1 + behind)).where(far & slow, 0)


def _doubt(problem: Problem, values: Tensor, plain: _Series, rest: _Series) -> None:
    """Give the first reason, if any, to doubt each integrand's error bar."""
    apart = _chains_disagree(problem, values)
    left = rest.spread / plain.spread
    # What a nearly exact fit leaves is rounding error, which says nothing about the chain.
    effective = plain.effective.minimum(rest.effective.where(left > 1e-8, torch.inf))
    reported = ~apart
    if problem.integrands is not None:
        reported &= apart.new_tensor([not name.startswith(VARIANCE_OF) for name in problem.integrands])
    short = (effective < _FEWEST_EFFECTIVE) & reported
    # A close fit always leaves its residual on a few remote draws, and `caution` allows for that.
    few = ((rest.carriers < 2.5) & (left > 1e-2)) | ((plain.carriers < 4) & (left > 1e-8))
    few &= reported & ~short & (problem.span[1] >= 50)
    if apart.any():
        warn(
            f"The chains disagree about {_named(problem, apart)} (R-hat is above 1.1), so the estimate and "
            "its mcse may both be wrong. Control variates cannot weigh separate modes. Run the chains for "
            "longer, drop their warm-up, or reparameterise the model."
        )
    if (guessed := _modes_guessed(problem, values, plain, rest) & ~apart).any():
        warn(
            "The draws fall into separate modes, whose weights the scores cannot tell, so the estimate of "
            f"{_named(problem, guessed)} may be far further off than mcse. Use Auto() or ZV()."
        )
    if short.any():
        remedy = "Run the sampler for longer, or tune it."
        if problem.weights is not None:
            remedy = "Draw more, from a proposal closer to the target if the log_weights are very uneven."
        warn(
            f"There are too few effective draws for {_named(problem, short)}: as few as "
            f"{float(effective[short].min()):.0f}. The error may be far larger than mcse. {remedy}"
        )
    if few.any():
        warn(
            f"A few draws dominate the residuals of {_named(problem, few)}, so the error may be far larger "
            "than mcse. The integrand or the scores may have heavy tails, or the event may be rare. Look for "
            "outliers and leftover warm-up, draw more, or reparameterise the model."
        )


def _chains_disagree(problem: Problem, values: Tensor) -> Tensor:
    """(B, k) whether R-hat is above 1.1, by more than independent draws could put it there."""
    chains = values.unflatten(1, (problem.chains, -1))
    apart = torch.zeros_like(values[:, 0], dtype=torch.bool)
    # Weighted groups of draws may come from different proposals, and then need not agree.
    if min(chains.shape[1:3]) > 1 and problem.weights is None:
        apart = chains.mean(2).var(1) > (0.21 + 8 / chains.shape[2]) * chains.var(2).mean(1)
    return problem.ranks.max(apart.to(values.dtype)) > 0


def _modes_guessed(problem: Problem, values: Tensor, plain: _Series, rest: _Series) -> Tensor:
    """(B, k) whether the fit claims to have removed much of the variance between two modes."""
    side = find_modes(problem).side[..., None]
    if not side.any():
        return torch.zeros_like(plain.mean, dtype=torch.bool)
    share = problem.average(side.to(values.dtype))
    between = problem.average((values - plain.mean[:, None]) * side).square() / (share * (1 - share))
    moved = (rest.mean - plain.mean).square() > 9 * plain.variance
    return (between > plain.spread / 10) & ((rest.spread < between / 2) | moved)


def _named(problem: Problem, flagged: Tensor) -> str:
    """The integrands, and the problems of a batch, where `flagged` (B, k) is true."""
    problems, columns = (flagged.any(axis).nonzero()[:, 0].tolist() for axis in (1, 0))
    if problem.integrands is not None:
        text = listed(list(dict.fromkeys(problem.integrands[j] for j in columns)))
    elif flagged.shape[1] > 1:
        text = f"{'entries' if len(columns) > 1 else 'entry'} {listed(list(map(str, columns)))} of f"
    else:
        text = "f"
    return (
        text if len(flagged) == 1 else f"{text} in problem(s) {listed(list(map(str, problems)))} of the batch"
    )
