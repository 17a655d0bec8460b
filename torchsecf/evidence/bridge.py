"""`log_evidence`: bridge sampling, with a learned map to N(0, I) and control variates on both sides.

In the map's coordinates z, let r = log p̃ - log φ, which is nearly log Z everywhere. For any c, with σ the
logistic function, p̃ σ(c - r) = e^c φ σ(r - c). Integrating gives Meng and Wong's (1996) bridge,

    log Z = c + log E_φ[σ(r - c)] - log E_p[σ(c - r)].

Both integrands are bounded, and both distributions have known scores. p̃ is first averaged with its mirror
image (Meng and Schilling 2002). That keeps Z, removes what is odd in r, and makes the integrands even, so
that the draws need no mirroring.

Given only the values of p̃ at the draws, 1 / Z = E_p[w e^-r] / E_φ[w] instead, where w tapers to zero before
the draws thin out.

A map that had seen the draws would bias either. So each half of every chain gets the map of the other half.
"""

import math
from dataclasses import replace
from typing import Any

import torch
from scipy import integrate as quadrature
from scipy import optimize, stats
from torch import Tensor

from ..adapters import as_draws
from ..arguments import check_method, check_options
from ..draws.draws import Draws
from ..draws.gathering import gathered
from ..draws.inputs import result_dtype
from ..draws.modes import find_modes
from ..draws.problem import Integrands, Problem
from ..draws.rounding import Rounding
from ..errors import warn
from ..gradients import posterior_term
from ..methods import MC, ZV, Method
from ..pipeline import integrate, passes_score_check, prepare
from ..result import Estimate, as_estimate
from ..solvers.polynomials import DRAWS_PER_TERM, count_monomials
from ..transport.map import Moved, Transport
from ..uncertainty.figures import Figures
from .density import MISMATCH, Density, read_density

_BRIEF_DRAWS = 16  # a chain. Fewer are a step of a training loop, which a close map would slow tenfold.
_PROPOSALS = 2000  # for each half, or as many as it has draws; they cost no sampling, only the density
_TAPER = (0.99, 0.9999)  # the masses of φ inside the radii where w starts to fall, and where it is zero
_FEWEST_DRAWS = 40  # behind each average; with fewer, its logarithm is too curved for a normal error
# For N(0, I), Var(r) ≤ E|∇r|² by Poincaré's inequality, and ∇r comes from the scores. This allows for others.
_POINCARE = 3.0


def log_evidence(
    draws: Any,
    log_prob: Any = None,
    method: Method | None = None,
    *,
    vectorized: bool = True,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Estimate:
    """Estimate log Z, the logarithm of the marginal likelihood, from one posterior run.

    It has a gradient only if the draws were made with `differentiable=True`.

    Args:
        draws: A run of Pyro or NumPyro, the draws of `from_pyro`, `from_pymc` with a model or
            `Draws.from_log_prob`, all of which bring their density. Or other `Draws` of one problem.
        log_prob: The unnormalised log density on R^d, Jacobian and constants included. A callable gets points
            `(m, d)` like `draws.samples`. Its values at the draws also serve, but give less precision.
        method: How to integrate; by default `ZV` of order 4 or 2, if the draws allow one.
        vectorized: False if the callable is written for one point.
        progress: Whether to show progress bars.
        generator: For the proposals, which are otherwise the same at every call.

    Returns:
        An `Estimate` whose `mean` is log Z. `mc_mean` is the same bridge with no control variates.
    """
    check_options(vectorized, True, progress, generator)
    draws = gathered(as_draws(draws, progress))
    with torch.no_grad():
        problem = _problem(draws, generator, progress)
        figures, info = _log_evidence(draws, problem, log_prob, method, vectorized)
    if log_prob is None:
        term = posterior_term(draws, problem, method, torch.ones_like(problem.x[0, :, 0]))
        figures = replace(figures, mean=figures.mean + term)
    return as_estimate(figures, draws.samples, info)


def _log_evidence(
    draws: Draws, problem: Problem, log_prob: Any, method: Method | None, vectorized: bool
) -> tuple[Figures, dict[str, Any]]:
    method = _polynomial(problem) if method is None else method
    check_method(method, draws)
    target = read_density(log_prob, draws, problem, vectorized)
    trusted, doubts = bool(passes_score_check(draws, problem, ZV())), list(target.doubts)

    if count := draws._run.divergences:
        doubts.append(
            f"The sampler diverged {count} time(s), and log Z is too low by any mass that it missed."
        )

    # A constant is taken out first, so that it changes nothing else.
    offset = target.values.median()
    rows = torch.arange(len(target.values), device=offset.device).view(problem.chains, -1)
    # Chains in lockstep are short and independent, so each half takes whole ones.
    chains = problem.chains // 2 if problem.run.lockstep else problem.chains
    halves = rows[:, rows.shape[1] % 2 :].unflatten(1, (2, -1)).transpose(0, 1).flatten(1)
    halves = rows[: 2 * chains].view(2, -1) if problem.run.lockstep else halves
    x, u = problem.x[0, halves], problem.u[0, halves]
    brief = problem.run.lockstep and rows.shape[1] < _BRIEF_DRAWS
    maps = [Transport.learn(x[1 - i], u[1 - i], joint=not brief) for i in range(2)]
    both = (own(*half) for own, *half in zip(maps, x, u, strict=True))
    moved = Moved(*map(torch.stack, zip(*both, strict=True)))
    ratio = target.values[halves] - offset + moved.log_volume - _log_normal(moved.z)
    weights = None if problem.weights is None else problem.weights[0, halves]
    weights = None if weights is None else weights / weights.sum(1, keepdim=True)
    posterior = replace(problem, x=moved.z, u=moved.scores, weights=weights, chains=chains, map=None)

    if target.at is None:
        sides, constant = _reciprocal(posterior, ratio)
    else:
        sides, constant = _bridge(posterior, ratio, maps, target, offset)
    overlap = min(float((2 * logs.logsumexp(1) - (2 * logs).logsumexp(1)).exp().sum()) for _, logs in sides)
    # The reciprocal's weights have no known bound, unless they show themselves to be nearly even.
    bounded = target.at is not None or 2 * overlap > ratio.numel()
    found = [_log_mean(side, logs, method, bounded) for side, logs in sides]
    figures = _combined(constant + offset, found)
    given = Rounding(draws, problem, target.values[None, :, None], stored=True)
    doubts += [given.doubt("a coordinate")] if given.coarse_points.any() else []
    result_rounding = torch.finfo(result_dtype(draws.samples)).eps * float(figures.mean.abs())
    figures = figures.no_finer_than(max(target.rounding, float(given.of_evidence), result_rounding))

    doubts += _doubts(problem, moved, ratio, target, overlap, float(figures.mcse))
    if doubts:
        warn(" ".join(doubts))
    figures = replace(figures, reliable=figures.reliable & (trusted and not doubts))
    info = {"method": type(method).__name__, "overlapping_draws": overlap}
    return figures, info | {"log_ratio_sd": float(ratio.std(1).mean())}


def _problem(draws: Draws, generator: torch.Generator | None, progress: bool | None) -> Problem:
    if draws.samples.dim() > 2 or draws.process_group is not None:
        raise ValueError(
            "log_evidence needs all the draws of one problem. Pass group_by_chain=True for chains, and loop "
            "over a batch; for a ladder of temperatures, use tempered_evidence."
        )
    problem = prepare(draws, None, generator, progress)
    if problem.varying is not None:
        raise ValueError(
            "A coordinate is the same at every draw, so there is no density to integrate. Drop it."
        )
    if problem.distinct.fewest < _FEWEST_DRAWS or problem.x.shape[1] < 4 * problem.chains:
        raise ValueError(
            f"log_evidence needs at least {_FEWEST_DRAWS} distinct draws, and four a chain. Draw more."
        )
    return problem


def _polynomial(problem: Problem) -> Method:
    """Choose an even order, as the integrands are even. A kernel would hide an error in their tails."""
    fewest = min(problem.distinct.fewest // 2, 2 * _PROPOSALS)
    for order in 4, 2:
        if DRAWS_PER_TERM * count_monomials(problem.x.shape[2], order) <= fewest:
            return ZV(order)
    return MC()


Side = tuple[Problem, Tensor]  # two problems, and the logarithms (2, n) of an integrand


def _bridge(
    posterior: Problem, ratio: Tensor, maps: list[Transport], target: Density, offset: Tensor
) -> tuple[list[Side], Tensor]:
    """Give the posterior's side and the proposal's, and c (2,)."""
    n, d = ratio.shape[1], posterior.x.shape[2]
    count = max(n, _PROPOSALS)
    z = torch.special.ndtri(posterior.random(2 * count * d).clamp_min(1e-300)).view(2, count, d)

    def ratio_at(points: Tensor) -> Tensor:
        ratios = [_ratio(own, half, target) for own, half in zip(maps, points, strict=True)]
        return torch.stack(ratios) - offset

    ratio = ratio.logaddexp(ratio_at(-posterior.x)) - math.log(2)
    logs = ratio_at(z).logaddexp(ratio_at(-z)) - math.log(2)
    level = ratio.new_tensor(list(map(_balance, ratio, logs)))
    sigmoid = torch.nn.functional.logsigmoid
    proposal = Problem(z, -z, generator=posterior.generator, progress=posterior.progress).all_distinct()
    return [(posterior, sigmoid(level[:, None] - ratio)), (proposal, sigmoid(logs - level[:, None]))], level


def _ratio(transport: Transport, z: Tensor, target: Density) -> Tensor:
    """Evaluate r (m,) at `z` (m, d)."""
    assert target.at is not None
    points, log_volume, _ = transport.pull(z)
    finite = points.isfinite().all(1)
    points = points.where(finite[:, None], transport.pull(0 * z[:1])[0])
    values = target.at(points) + log_volume - _log_normal(z)
    # Far out, a model's transforms overflow where its density has long been zero.
    return values.where(finite & values.isfinite(), -torch.inf)


def _balance(posterior: Tensor, proposal: Tensor) -> float:
    """Find the c at which the two sides' sums are equal, which is Meng and Wong's optimal bridge."""
    if not proposal.isfinite().any():
        raise ValueError(
            "log_prob is not finite at any new point near the draws. It must be defined on all of R^d."
        )
    sigmoid, both = torch.nn.functional.logsigmoid, torch.cat([posterior, proposal[proposal.isfinite()]])

    def excess(c: float) -> float:
        return float(sigmoid(c - posterior).logsumexp(0) - sigmoid(proposal - c).logsumexp(0))

    return float(optimize.brentq(excess, float(both.min()) - 30, float(both.max()) + 30, maxiter=2000))


def _reciprocal(posterior: Problem, ratio: Tensor) -> tuple[list[Side], Tensor]:
    """Give the posterior's side alone, and log E_φ[w]."""
    radius = stats.chi2(posterior.x.shape[2])
    inner, outer = radius.ppf(_TAPER)

    def taper(t: Any) -> Any:
        return 1 - t**3 * (10 - 15 * t + 6 * t**2)

    edge = quadrature.quad(lambda t: taper(t) * radius.pdf(inner + t * (outer - inner)), 0, 1)[0]
    weight = taper(((posterior.x.square().sum(2) - inner) / (outer - inner)).clamp(0, 1)).clamp_min(1e-300)
    constant = ratio.new_full((2,), math.log(_TAPER[0] + edge * (outer - inner)))
    return [(posterior, weight.log() - ratio)], constant


def _log_mean(side: Problem, logs: Tensor, method: Method, bounded: bool) -> Figures:
    """Estimate log E[exp(`logs`)] for each half, to give (2, 1)."""
    top, side = logs.amax(1, keepdim=True), side.about(Integrands(["the bridge function"], bounded=bounded))
    passed = torch.ones_like(top[:, 0], dtype=torch.bool)
    return integrate(side, (logs - top).exp()[..., None], method, passed, torch.float64)[0].on_log_scale(top)


def _combined(constant: Tensor, sides: list[Figures]) -> Figures:
    """Average the halves. Each shaped the other's map, so their errors are taken to be one error."""

    def total(posterior: Tensor, proposal: Tensor | None = None) -> Tensor:
        return (constant - posterior[:, 0] + (0 if proposal is None else proposal[:, 0])).mean()

    def error(posterior: Tensor, proposal: Tensor | None = None) -> Tensor:
        return posterior.mean() if proposal is None else posterior.mean().hypot(proposal.norm() / 2)

    mean, mc_mean, mcse, mc_mcse, reliable = zip(*(vars(side).values() for side in sides), strict=True)
    return Figures(total(*mean), total(*mc_mean), error(*mcse), error(*mc_mcse), torch.cat(reliable).all())


def _doubts(
    problem: Problem, moved: Moved, ratio: Tensor, target: Density, overlap: float, error: float
) -> list[str]:
    slack = _POINCARE * (moved.z + moved.scores).square().sum(2).mean() + (10 * target.rounding) ** 2
    # A robust standard deviation, since the inequality is loose in a tail that the map has missed.
    spread = (ratio - ratio.median()).abs().median() / stats.norm.ppf(0.75)
    # Kish's size counts the draws as if they were independent, and the error counts them as they are.
    overlaps = overlap >= _FEWEST_DRAWS and error < _FEWEST_DRAWS**-0.5
    reasons = {
        "The draws fall into separate modes. log Z is right only if the chains gave each its true share, "
        "and missed none. Use tempered_evidence.": find_modes(problem).side.any(),
        "The posterior and its normal approximation hardly overlap, so log Z may be far further off than "
        "mcse. Draw more, reparameterise, or use tempered_evidence.": not overlaps,
        MISMATCH: target.at is None and spread.square() > slack,
    }
    return [reason for reason, holds in reasons.items() if holds]


def _log_normal(z: Tensor) -> Tensor:
    return -(z.square() + math.log(2 * math.pi)).sum(-1) / 2
