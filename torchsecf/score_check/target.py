"""Whether a target's scores belong to its density, where the draws are. A Metropolis step hides it if not.

Stein's identity needs a density that is a fixed, continuous function on all of R^d, with the scores as its
gradient. docs/models.md lists what each test finds.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from ..draws.draws import Draws
from ..draws.scores import check_fixed
from ..errors import listed
from ..linalg.ranks import Ranks
from ..target import Target

_LINES, _STEPS = 32, 16  # between draws, and along each: an even number, for Simpson's rule
_CLOSE_LINES, _CLOSE_STEPS = 2, 256  # the most suspect lines are followed again, closely enough for a verdict
_PROBES = 256  # draws that take a step; where the density ends abruptly, about one in ten crosses the edge
_LOOPED = 4  # times fewer lines and probes, if the target takes its points one at a time
_BEYOND = 0.25  # of the way to another draw, taken in the opposite direction
_OVERHANG = 0.025  # of a coordinate's range: an edge this near to the outermost draw has mass beside it
_NEGLIGIBLE = 1e-3  # in log density: a jump this small changes the density by 0.1%
_ROUNDINGS = 10  # allowed for a log density, in units of its last digit or of its measured noise
_WINDOW = 32  # steps over which that noise is measured. Jumps at over a quarter of them pass for noise.
_NUDGE = 0.1  # a move in unconstrained space that a constrained value must be able to show
_NEAR = 5.0  # an unconstrained value below this leaves 1% of its interval, and is not tried
_NAMED = 8  # sites that are tried for being the one with a bound


def check_target(draws: Draws) -> str:
    """Say why the scores would mislead at these draws, or give "". It is found once, and kept with them."""
    if draws._run.fault is None:
        ranks, target = Ranks(draws.process_group), draws._target
        with ranks.fail_together():
            fault = _fault(target, draws) if isinstance(target, Target) and draws.samples.dim() == 2 else ""
        draws._run = replace(draws._run, fault=max(ranks.gather(fault)))
    return draws._run.fault or ""


@torch.no_grad()
def _fault(target: Target, draws: Draws) -> str:
    x, fewer = draws.samples.detach().to(target.like), _LOOPED if target.loops else 1
    some = x[:: -(-len(x) * fewer // _PROBES)]
    names = [label.partition("[")[0] for label in draws.labels or target.labels or []]
    first, last = _lines(x, names, _LINES // fewer)
    starts = torch.cat([some, first.lerp(last, 0.5).repeat(2, 1)])
    ends = torch.cat([some + _BEYOND * (some - some.roll(len(some) // 2, 0)), first, last])
    values, beyond = target.log_density(torch.cat([some, ends])).split([len(some), len(ends)])
    # A function that works only on the draws as they were given cannot be asked about other points.
    if not values.isfinite().all():
        return ""
    if target.loops:
        # In another order, since a loop seeds its generator afresh at each call.
        check_fixed(values[:2], target.log_density(some[:2].flip(0)).flip(0))
    elif not target.traced:
        # In the same batch, since another may round otherwise.
        check_fixed(values, target.log_density(torch.cat([some, ends]))[: len(some)])
    names, outside = names or [f"x[{j}]" for j in range(x.shape[1])], ~beyond.isfinite()
    fault = _saturation(target, x, names) or _bound(target, starts[outside], ends[outside], names)
    return fault or _gap(target, first, last)


def _lines(x: Tensor, names: list[str], count: int) -> tuple[Tensor, Tensor]:
    """Choose the ends (count, d) of lines between draws `x`. Each overhangs their range in one direction."""
    # Every site has its turn before any has a second, since a threshold is usually on a scalar.
    turns = defaultdict[str, Iterator[int]](itertools.count)
    places = [next(turns[name]) for name in names] or [0] * x.shape[1]
    spanned = x[:, sorted(range(x.shape[1]), key=places.__getitem__)[: count * 3 // 4]]
    # The rest run obliquely. All are long, since along a short line rounding looks like a jump.
    others = torch.arange(count - spanned.shape[1], device=x.device)
    standard = ((x - x.mean(0)) / x.std(0, correction=0)).nan_to_num(0, 0, 0)
    spanned = torch.cat([spanned, standard @ standard[others * len(x) // len(others)].t()], 1)
    first, last = x[spanned.argmin(0)], x[spanned.argmax(0)]
    return first.lerp(last, -_OVERHANG), last.lerp(first, -_OVERHANG)


def _saturation(target: Target, x: Tensor, names: list[str]) -> str:
    """Name a site that no longer follows the point, as its transform onto an interval ran out of digits."""

    def stuck(rows: Tensor, columns: Tensor) -> Tensor:
        points = x[rows]
        nudged = points + _NUDGE * points.sign() * (columns[:, None] == torch.arange(d, device=x.device))
        original = target.original(both := torch.cat([points, nudged]))
        sites = target.sites(both).values() if original is None else [original]
        same = [torch.eq(*site[..., None].flatten(1).chunk(2)).all(1) for site in sites]
        return torch.stack([(nudged != points).any(1), *same]).all(0) & bool(same)

    d, (sizes, outermost) = x.shape[1], x.abs().max(0)
    # An interval far from zero saturates sooner than (0, 1), but other libraries must compile their sites.
    far = _NEAR if target.in_torch else math.log(_NUDGE / torch.finfo(x.dtype).eps) - 1
    for columns in filter(len, (sizes > far).nonzero()[:, 0].split(_PROBES)):
        for j in columns[stuck(outermost[columns], columns)].tolist():
            rows = (x[:, j].abs() > far).nonzero()[:, 0]
            count = int(stuck(rows, torch.full_like(rows, j)).sum())
            wider = "" if x.dtype == torch.float64 else ", or sample in float64"
            return (
                f"Site {names[j]!r} is saturated in {count:,} of {len(x):,} draws: they are too close to the "
                f"edge of its support for {x.dtype}, so their scores are wrong, and so may the draws be. "
                f"Write the model in terms of the unconstrained value{wider}."
            )
    return ""


def _bound(target: Target, starts: Tensor, ends: Tensor, names: list[str]) -> str:
    """Name the sites that take `starts` to `ends` (m, d), at which the density is not finite."""
    if not len(ends):
        return ""

    def is_bounded(site: str) -> bool:
        own = torch.tensor([name == site for name in names], device=ends.device)
        return not target.log_density(ends.where(own, starts)).isfinite().all()

    sites = list(dict.fromkeys(names))
    return (
        "The density is zero or undefined just beyond the draws of "
        f"{listed(list(map(repr, list(filter(is_bounded, sites[:_NAMED])) or sites)))}, so there is a bound "
        "that no transform removes. Unless the density falls smoothly to zero there, the estimates are "
        "wrong. Give it a prior whose own support ends there, or pass method=MC()."
    )


def _gap(target: Target, first: Tensor, last: Tensor) -> str:
    """Check that the scores integrate to the change in the log density, from `first` to `last` (m, d)."""
    gaps, allowed = _gaps(*_along(target, first, last, _STEPS), first.dtype)
    # Few steps can miss a kink or a ripple, so they only choose the lines.
    suspects = (gaps / allowed).where(gaps > _NEGLIGIBLE, 0).topk(_CLOSE_LINES)
    if not (rows := suspects.indices[suspects.values > 0].tolist()):
        return ""
    values, slopes = _along(target, first[rows], last[rows], _CLOSE_STEPS)
    gaps, allowed = _gaps(values, slopes, first.dtype)
    if not (gaps > allowed + _rounding(values.diff() - (slopes[:, 1:] + slopes[:, :-1]) / 2)).any():
        return ""
    return (
        "The gradient of the model misses part of its log density, so the estimates are wrong although the "
        "draws may be right. Either the density jumps, as at a threshold on a latent value, or a term is cut "
        "off from the gradient, as by .item(), .detach() or stop_gradient, or a custom gradient is wrong. "
        "Smooth the jump, mend the gradient, or pass method=MC()."
    )


def _rounding(misses: Tensor) -> Tensor:
    """Find how large a gap (m,) the model's rounding explains, from what each step `misses` (m, steps)."""

    def typical(values: Tensor) -> Tensor:
        return values.nan_to_num(0).unfold(1, _WINDOW, 1).quantile(0.5, 2).abs().amax(1)

    # Where large terms cancel, every step is rough. A jump makes few so, and a wrong gradient none.
    noise = _ROUNDINGS * typical(misses.diff().abs())
    # A latent value that is added to a large number moves in stairs. The gap then grows along each tread, and
    # the riser takes it back: a jump has no such growth, and a wrong gradient no such riser.
    return noise + (2 * misses.abs().amax(1)).minimum(_CLOSE_STEPS / 2 * typical(misses))


def _along(target: Target, first: Tensor, last: Tensor, steps: int) -> tuple[Tensor, Tensor]:
    """Evaluate the log density on each line, and its slope for one step: (m, steps + 1), in CPU float64."""
    start, end = (own.cpu().double()[:, None] for own in (first, last))
    line = start.lerp(end, torch.linspace(0, 1, steps + 1, dtype=torch.float64, device="cpu")[:, None])
    points = line.to(first.dtype)
    values, scores = target.with_score(points.flatten(0, 1).to(first.device))
    values, scores = values.cpu().double().view(len(line), -1), scores.cpu().double().view_as(line)
    # The points were rounded off the line, which the scores correct to first order.
    return values + (scores * (line - points)).sum(2), (scores * (end - start)).sum(2) / steps


def _gaps(values: Tensor, slopes: Tensor, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
    """Find the most by which Simpson's rule misses the `values`, and the most that it should; each (m,)."""
    gaps = values[:, ::2].diff() - (slopes[:, :-1:2] + 4 * slopes[:, 1::2] + slopes[:, 2::2]) / 3
    rounding = torch.finfo(dtype).eps * (values.abs().amax(1) + slopes.abs().sum(1))
    # Fourth differences bound the error of the rule, across a kink too.
    return gaps.cumsum(1).abs().amax(1), _NEGLIGIBLE + _ROUNDINGS * rounding + slopes.diff(n=4).abs().sum(1)
