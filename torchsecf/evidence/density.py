"""The unnormalised log density, however the user gave it, checked against the draws' scores."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..draws.draws import Draws
from ..draws.inputs import as_tensor, check_finite, to_float64
from ..draws.problem import Problem
from ..draws.scores import summed
from ..errors import check_not_memory
from ..linalg.tiling import full_precision
from ..target import Target
from ..target.log_prob import LogProbTarget

MISMATCH = (
    "The log density does not match the scores, so log Z is wrong. It must be that of the unconstrained "
    "points, Jacobian included, with the data that they were sampled with."
)
_CHUNK = 1024  # points that are made at once
_PROBES, _STEP = 32, 0.01  # central differences, over this share of the way to another draw
_AXIS_PROBES, _AXIS_STEP = 4, 0.05  # and along each coordinate, over this share of its conditional spread
_TOLERANCE = 2e-3  # of the usual slope: some twenty times what the step's own curvature adds


class Density(NamedTuple):
    """A log density, in float64.

    Attributes:
        values: (n,) at the draws.
        at: From points (m, d) to (m,), or None if only the values were given.
        rounding: The error of one value in the dtype that it came in.
        doubts: Reasons that it may not integrate to the evidence.
    """

    values: Tensor
    at: Callable[[Tensor], Tensor] | None
    rounding: float
    doubts: list[str]


def read_density(log_prob: Any, draws: Draws, problem: Problem, vectorized: bool) -> Density:
    """From `log_prob`, or else from the target that `draws` carry."""
    target = draws._target
    if isinstance(log_prob, Distribution) or callable(log_prob):
        checked = partial(_evaluate, log_prob, vectorized)
        # At the draws a failure is the user's mistake. Elsewhere it only means that the density is zero.
        checked(draws.samples[:_PROBES].clone())
        target = LogProbTarget(checked, draws.samples)
    elif log_prob is not None:
        values = one_a_draw(log_prob, draws, "log_prob")
        return Density(to_float64(values), None, _rounding(values), [])
    elif isinstance(target, Target):
        target.refresh()
    else:
        raise ValueError(
            target
            or "These draws have no density, which a stored or hand-made Draws lacks. Give a Pyro model back "
            "with from_pyro(model, draws, model_args=...); or pass log_prob: the "
            "unnormalised log density on R^d, as a callable or as its values at the draws."
        )
    values = target.log_density(draws.samples)
    check_finite(values, "log_prob", 0, draws.num_chains)

    def at(points: Tensor) -> Tensor:
        return to_float64(target.log_density(points.to(draws.samples.dtype).to(values.device))).to(
            points.device
        )

    (x,), (u,), _ = problem.evenly_spaced(_PROBES)
    rounding = max(_rounding(values), _noise(at, x))
    matches = _matches(at, x, u, rounding, draws.samples.dtype)
    doubts = [doubt for doubt in (target.unnormalised(), "" if matches else MISMATCH) if doubt]
    return Density(to_float64(values).to(problem.x.device), at, rounding, doubts)


def one_a_draw(given: Any, draws: Draws, name: str) -> Tensor:
    """(..., n) finite values of a log density, with chains grouped or joined."""
    values, shape = as_tensor(given, name, draws.samples.device), draws.samples.shape[:-1]
    if values.shape not in (shape, (*shape[:-1], draws.num_chains, shape[-1] // draws.num_chains)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}. Pass one value a draw: {tuple(shape)}.")
    check_finite(values.reshape(shape), name, len(shape) - 1, draws.num_chains)
    return values.reshape(shape).to(draws.samples.device)


def _evaluate(log_prob: Any, vectorized: bool, points: Tensor) -> Tensor:
    try:
        with full_precision(points.device):
            if isinstance(log_prob, Distribution):
                result = summed(log_prob, points, points.shape[:-1])
            else:
                result = (
                    log_prob(points)
                    if vectorized
                    else torch.stack([as_tensor(log_prob(x), "log_prob") for x in points])
                )
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        check_not_memory(error)
        raise ValueError(
            f"log_prob failed on points of shape {tuple(points.shape)} ({error}). It must be defined on "
            "all of R^d. Pass vectorized=False if it is written for one point."
        ) from error
    if (result := as_tensor(result, "log_prob", points.device)).shape not in (
        (len(points),),
        (len(points), 1),
    ):
        raise ValueError(
            f"log_prob returned shape {tuple(result.shape)} for {len(points)} points. Return one number "
            "for each, or pass vectorized=False if it is written for one point."
        )
    return result


def _rounding(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps * max(float(values.abs().median()), 1)


def _noise(at: Callable[[Tensor], Tensor], x: Tensor) -> float:
    """The rounding of a density whose terms cancel, from fourth differences near `x` (m, d)."""
    step = _STEP / 10 * (x.roll(1, 0) - x)
    values = at(torch.cat([x + k * step for k in range(-2, 3)])).view(5, -1)
    # A fourth difference has √70 times the noise, and its median size is two thirds of that.
    return float(values.diff(n=4, dim=0).abs().nan_to_num(0, 0).median()) / 5.6


def _matches(
    at: Callable[[Tensor], Tensor], x: Tensor, u: Tensor, rounding: float, dtype: torch.dtype
) -> bool:
    """Whether central differences of the density are the scores `u` at `x` (m, d), but for a few kinks."""

    def missed(points: Tensor, scores: Tensor, steps: Tensor) -> tuple[Tensor, Tensor]:
        ahead, behind = ((points + sign * steps).to(dtype).to(x) for sign in (1, -1))
        expected = ((ahead - behind) * scores).sum(-1)
        return (at(ahead.flatten(0, -2)) - at(behind.flatten(0, -2))).view_as(expected) - expected, expected

    error, expected = missed(x, u, _STEP * (x.roll(1, 0) - x))
    if not error.abs().median() <= _TOLERANCE * expected.square().mean().sqrt() + 4 * rounding:
        return False
    # A missing Jacobian is lost among the others' slopes, but shows in its own coordinate, with one sign.
    d, lengths = x.shape[1], (_AXIS_STEP * u.square().mean(0).rsqrt()).minimum(x.std(0))
    x, u = (t[:: len(x) // _AXIS_PROBES, None] for t in (x, u))
    for part in torch.arange(d, device=x.device).split(_CHUNK // _AXIS_PROBES):
        error = missed(x, u, lengths * (part[:, None] == torch.arange(d, device=x.device)))[0]
        if (error.amin(0).maximum(-error.amax(0)) > 2 * _AXIS_STEP * _TOLERANCE + 4 * rounding).any():
            return False
    return True
