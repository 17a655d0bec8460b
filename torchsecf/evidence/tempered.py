"""`tempered_evidence`: log Z from draws of the power posteriors pₜ ∝ prior × Lᵗ.

With ℓ = log L, the derivatives of log Zₜ in t are the cumulants of ℓ under pₜ. Each rule is a smooth function
of the means of e^(δℓ) ℓʳ at the rungs, where δ reweights a rung to a higher temperature. To first order, each
rung adds the mean of one integrand, whose standard error is therefore that rung's share of the whole.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..arguments import check_method, check_options
from ..draws.draws import Draws
from ..draws.inputs import as_tensor, result_dtype, to_float64
from ..errors import warn
from ..methods import Auto, Method
from ..pipeline import integrate, passes_score_check, prepare
from ..result import Estimate, as_estimate
from ..uncertainty.autocorrelation import FEWEST_EFFECTIVE
from ..uncertainty.figures import Figures
from .density import one_a_draw

_RULES = ("trapezoid", "corrected", "smc")


@torch.no_grad()
def tempered_evidence(
    draws: Draws,
    log_likelihood: Any,
    temperatures: Any,
    method: Method | None = None,
    *,
    rule: str = "corrected",
    extra_temperatures: Any = (),
    progress: bool | None = None,
    generator: torch.Generator | None = None,
) -> Estimate:
    """Estimate log Z from draws at a ladder of temperatures. It has no gradient.

    Args:
        draws: A batch `(T, n, d)`, with one independent problem a temperature. The score at t is that of
            the prior, Jacobian included, plus t times that of the likelihood.
        log_likelihood: `(T, n)` its values, with every constant.
        temperatures: `(T,)`, rising from 0 to 1.
        method: How to integrate; by default `Auto()`.
        rule: `"trapezoid"` for thermodynamic integration, `"corrected"` for its second-order form (Friel,
            Hurn and Wyse 2014), or `"smc"` for the product of the ratios of consecutive constants.
        extra_temperatures: Further nodes for the first two rules. Each reweights the draws of the rung below.
        progress: Whether to show progress bars.
        generator: For the method's random choices.

    Returns:
        An `Estimate` whose `mean` is log Z, and whose `mcse` is the Monte Carlo error alone.
        `info["quadrature_bias"]` estimates the rule's own error, and a warning says if that is the larger.
    """
    check_options(True, True, progress, generator)
    if not isinstance(rule, str) or rule not in _RULES:
        raise ValueError(f'rule must be "trapezoid", "corrected" or "smc", not {rule!r}.')
    if not isinstance(draws, Draws) or draws.samples.dim() != 3:
        raise ValueError("draws must be a Draws of shape (T, n, d), with one problem a temperature.")
    method = Auto() if method is None else method
    check_method(method, draws)
    problem = prepare(draws, ["the log likelihood"], generator, progress)
    logs = to_float64(one_a_draw(log_likelihood, draws, "log_likelihood"))
    rungs, nodes = _temperatures(temperatures, extra_temperatures, len(logs))
    ladder = _Ladder(rungs, nodes, rule, logs, problem.average(logs[..., None])[:, 0])

    columns, doubts = ladder.columns(), []
    first, _ = integrate(problem, columns, method, None, torch.float64)
    # A mean of positive values whose estimate is not positive has no logarithm.
    lost = (first.mean[:, :: ladder.powers] <= 0).any(1, keepdim=True)
    means = first.mean.where(~lost, first.mc_mean)
    with torch.inference_mode(False), torch.enable_grad():
        leaf = means.clone().requires_grad_()
        total, bias = ladder.total(leaf)
        (slopes,) = torch.autograd.grad(total, leaf)
    influence = columns @ slopes[..., None]
    passed = passes_score_check(draws, problem, method)
    found, fit = integrate(problem, influence, method, passed, torch.float64)
    # A method that tunes itself fits this integrand afresh. For a linear one the correction is zero.
    correction = (found.mean - (slopes * means).sum(1, keepdim=True)).where(~lost, 0).sum()
    mcse = found.mcse.where(~lost, found.mc_mcse).norm()
    if fit.held_out is not None:
        # Fitting and averaging on the same draws biases every rung the same way, so those terms add up.
        gaps = (fit.mean - problem.average(fit.held_out)) * problem.standardise(influence)[2]
        gaps = gaps.where(~lost, 0)
        mcse = mcse.hypot((gaps.sum().square() - gaps.square().sum()).clamp_min(0).sqrt())
    mean = total.detach() + correction
    figures = Figures(mean, ladder.total(first.mc_mean)[0], mcse, found.mc_mcse.norm(), found.reliable.all())
    figures = figures.no_finer_than(torch.finfo(result_dtype(draws.samples)).eps * mean.abs())

    weights = columns[..., :: ladder.powers]
    if lost.any() or (weights.sum(1).square() / weights.square().sum(1)).min() < FEWEST_EFFECTIVE:
        doubts.append(
            "A few draws carry the step from one temperature to the next, so log Z may be far further off "
            "than mcse. Sample at more temperatures."
        )
    if bias.abs() > figures.mcse:
        doubts.append(
            f"The quadrature's bias, about {bias.item():.2g}, is larger than mcse. Add temperatures where "
            "the log likelihood changes fastest, or pass extra_temperatures."
        )
    if doubts:
        warn(" ".join(doubts))
    info = {"method": type(method).__name__, "rule": rule, "quadrature_bias": bias.item()}
    return as_estimate(replace(figures, reliable=figures.reliable & (not doubts)), draws.samples, info)


def _temperatures(given: Any, extra: Any, count: int) -> tuple[Tensor, Tensor]:
    """Check the temperatures, and give the rungs (T,) and all the nodes in order, on the CPU."""
    rungs = as_tensor(given, "temperatures").cpu().double()
    extra = as_tensor(extra, "extra_temperatures").cpu().double()
    if rungs.shape != (count,) or rungs[0] != 0 or rungs[-1] != 1 or not (rungs.diff() > 0).all():
        raise ValueError(
            f"temperatures must be {count} numbers, one for each problem, that rise from 0 to 1."
        )
    if not ((extra >= 0) & (extra <= 1)).all():
        raise ValueError("extra_temperatures must be a sequence of numbers between 0 and 1.")
    return rungs, torch.cat([rungs, extra.flatten()]).unique()


class _Ladder:
    """The integrands of a rule, and the rule as a function of their means.

    Args:
        logs: (T, n) ℓ, and `centre` (T,) its plain averages.
    """

    def __init__(self, rungs: Tensor, nodes: Tensor, rule: str, logs: Tensor, centre: Tensor) -> None:
        self.rule, self.powers = rule, 1 if rule == "smc" else 4
        self.centre, self.logs = centre, logs - centre[:, None]
        # The ratios telescope, so further nodes change nothing in their product.
        nodes = rungs[1:] if rule == "smc" else nodes
        rung = torch.searchsorted(rungs, nodes, right=rule != "smc") - 1
        place = torch.arange(len(rung), device="cpu") - torch.searchsorted(rung, rung)
        # (T, most nodes at one rung) each δ, padded with zeros.
        steps = rungs.new_zeros(len(rungs), int(place.max()) + 1)
        steps[rung, place] = nodes - rungs[rung]
        self.steps, self.widths = steps.to(logs.device), nodes.diff().to(logs.device)
        self.rung, self.place = rung.to(logs.device), place.to(logs.device)
        self.top = self.logs.amax(1, keepdim=True)

    def columns(self) -> Tensor:
        """Make the integrands e^(δℓ) ℓʳ (T, n, nodes × powers), with ℓ centred and weights at most one."""
        weights = ((self.logs - self.top)[..., None] * self.steps[:, None]).exp()
        return torch.stack([weights * self.logs[..., None] ** r for r in range(self.powers)], -1).flatten(2)

    def total(self, means: Tensor) -> tuple[Tensor, Tensor]:
        """Compute log Z from the `means` of the columns, and estimate its bias."""
        rung, place, h, centre = (t.clone() for t in (self.rung, self.place, self.widths, self.centre))
        mass, *moments = means.unflatten(1, (-1, self.powers))[rung, place].T
        if self.rule == "smc":
            shifts = self.steps[rung, place] * (centre + self.top[:, 0])[rung]
            return (mass.log() + shifts).sum(), mass.new_zeros(())
        first, second, third = (moment / mass for moment in moments)
        mean, variance = centre[rung] + first, second - first.square()
        skew = third - 3 * first * second + 2 * first**3
        trapezoid = (h * (mean[1:] + mean[:-1])).sum() / 2
        correction = (h.square() * variance.diff()).sum()
        corrected = trapezoid - correction / 12
        if self.rule == "trapezoid":
            return trapezoid, (trapezoid - corrected).detach()
        # Hermite's rule with one more derivative at each node is exact on quintics.
        quintic = trapezoid - correction / 10 + (h**3 * (skew[1:] + skew[:-1])).sum() / 120
        return corrected, (corrected - quintic).detach()
