"""Whether a target's scores belong to its density, where the draws are. A Metropolis step hides it if not.

Stein's identity needs a density that is a fixed, continuous function on all of R^d, with the scores as its
gradient. docs/warnings.md lists what each test finds.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..draws.draws import Draws
from ..draws.scores import check_fixed
from ..draws.sites import Sites
from ..errors import listed
from ..linalg.ranks import Ranks
from ..target import Target

_PATHS, _LOOPED_PATHS = 48, 8  # lines between draws: with their steps, about one gradient for each usual draw
_STEPS = 16  # along each, an even number for Simpson's rule
_NEGLIGIBLE = 1e-3  # in log density: a jump this small changes the density by 0.1%
_ROUNDINGS = (
    30  # allowed for a log density that is a long sum, or times the typical noise if its terms cancel
)
_PROBES = 256  # draws that take a step; where the density ends abruptly, about one in ten crosses the edge
_BEYOND = 0.25  # of the way to another draw, taken in the opposite direction
_NUDGE = 0.1  # a move in unconstrained space that a constrained value must be able to show
_SUSPECTS = 8  # coordinates that are tried for saturation, and sites that are tried for a bound


def check_target(draws: Draws) -> str:
    """Why the scores would mislead at these draws, or "". It is found once, and kept with them."""
    if draws._run.fault is None:
        ranks, target = Ranks(draws.process_group), draws._target
        with ranks.fail_together():
            fault = _fault(target, draws) if isinstance(target, Target) and draws.samples.dim() == 2 else ""
        draws._run = replace(draws._run, fault=max(ranks.gather(fault)))
    return draws._run.fault or ""


@torch.no_grad()
def _fault(target: Target, draws: Draws) -> str:
    x = draws.samples.detach().to(target.like)
    some = x[:: -(-len(x) // (_PROBES if not target.loops else _PROBES // 4))]
    # A function that works only on the draws as they were given cannot be asked about other points.
    if not target.log_density(some).isfinite().all():
        return ""
    # Within one batch and between two, since a model's generator may be seeded afresh at each call.
    check_fixed(target.log_density(x[:2]), target.log_density(x[:2].repeat(2, 1))[-len(x[:2]) :])
    names = [label.partition("[")[0] for label in draws.labels or []] or [
        f"x[{j}]" for j in range(x.shape[1])
    ]
    return _saturation(target, x, names) or _bound(target, some, names) or _missing_term(target, x)


def _saturation(target: Target, x: Tensor, names: list[str]) -> str:
    """A transform onto an interval runs out of digits, and then its site no longer follows the point."""

    def values(points: Tensor) -> Sites:
        original = target.original(points)
        return target.sites(points) if original is None else {"x": original}

    far = x.abs() > math.log(_NUDGE / torch.finfo(target.like.dtype).eps) - 1
    for j in far.sum(0).topk(min(_SUSPECTS, x.shape[1])).indices.tolist():
        if not len(points := x[far[:, j]]) or not (before := values(points)):
            break
        nudged = points.clone()
        nudged[:, j] += _NUDGE * points[:, j].sign()
        same = [(before[k] == v).reshape(len(v), -1).all(1) for k, v in values(nudged).items() if v.numel()]
        if count := int((torch.stack(same).all(0) & (nudged != points).any(1)).sum()):
            return (
                f"Site {names[j]!r} is saturated in {count:,} of {len(x):,} draws: they are too close to the "
                f"edge of its support for {target.like.dtype}, so their scores are wrong, and so may the "
                "draws be. Write the model in terms of the unconstrained value, or sample in float64."
            )
    return ""


def _bound(target: Target, x: Tensor, names: list[str]) -> str:
    """This finds a bound from any source: a missing transform, the support of the data, or a constraint."""
    steps = _BEYOND * (x - x.roll(len(x) // 2, 0))
    if not (outside := ~target.log_density(x + steps).isfinite()).any():
        return ""

    def ends(site: str) -> bool:
        own = torch.tensor([name == site for name in names], device=x.device)
        return not target.log_density((x + steps * own)[outside]).isfinite().all()

    sites = list(dict.fromkeys(names))
    return (
        "The density is zero or undefined just beyond the draws of "
        f"{listed(list(map(repr, list(filter(ends, sites[:_SUSPECTS])) or sites)))}, so there is a bound "
        "that no transform removes. Unless the density falls smoothly to zero there, the estimates are "
        "wrong. Give it a prior whose own support ends there, or pass method=MC()."
    )


def _missing_term(target: Target, x: Tensor) -> str:
    """The scores must integrate to the change in the log density, along lines from the outermost draws."""
    count = _LOOPED_PATHS if target.loops else _PATHS
    outermost = torch.stack([x.argmin(0), x.argmax(0)], 1).flatten()
    starts = outermost[
        torch.arange(count, device=x.device) * max(len(outermost), count) // count % len(outermost)
    ]
    first, last = x[starts], x[torch.arange(count, device=x.device) * len(x) // count]
    shares = torch.linspace(0, 1, _STEPS + 1, dtype=x.dtype, device=x.device)[:, None]
    points = first[:, None].lerp(last[:, None], shares)
    values, scores = target.with_score(points.flatten(0, 1))
    values, scores = values.view(count, -1).cpu().double(), scores.view_as(points).cpu().double()
    points = points.cpu().double()
    # The points were rounded off the line, which the scores correct to first order.
    line = points[:, :1].lerp(points[:, -1:], torch.linspace(0, 1, _STEPS + 1).to(points)[:, None])
    values = values + (scores * (line - points)).sum(2)
    slopes = (scores * (points[:, -1:] - points[:, :1])).sum(2) / _STEPS
    gaps = values[:, ::2].diff() - (slopes[:, :-1:2] + 4 * slopes[:, 1::2] + slopes[:, 2::2]) / 3
    # Fourth differences bound the error of Simpson's rule, across a kink too.
    allowed = _NEGLIGIBLE + slopes.diff(n=4).abs().sum(1) / 2
    # Rounding makes every gap rough, a jump only a few of them, and a wrong gradient none.
    noise = gaps.diff(n=3).abs().nanmedian().nan_to_num(0) / 4
    rounding = torch.finfo(target.like.dtype).eps * (values.abs() + _STEPS * slopes.abs()).amax(1)
    if not (gaps.cumsum(1).abs().amax(1) > allowed + _ROUNDINGS * rounding.maximum(noise)).any():
        return ""
    return (
        "The gradient of the model misses part of its log density, so the estimates are wrong although the "
        "draws may be right. Either the density jumps, as at a threshold on a latent value, or a term is cut "
        "off from the gradient, as by .item(), .detach() or stop_gradient, or a custom gradient is wrong. "
        "Smooth the jump, mend the gradient, or pass method=MC()."
    )
