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
from ..draws.scores import log_density_of
from ..linalg.tiling import slab_size, split
from ..target import Target
from ..target.log_prob import LogProbTarget

MISMATCH = (
    "The log density does not match the scores, so log Z is wrong. It must be that of the unconstrained "
    "points, Jacobian included, with the data that they were sampled with."
)
_PROBES, _STEP = 8, 0.05  # draws that take central differences, over this share of a conditional spread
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
    """Read the log density from `log_prob`, or else from the target that `draws` carry."""
    target = draws._target
    if isinstance(log_prob, Distribution) or callable(log_prob):
        checked = partial(log_density_of, log_prob, vectorized=vectorized)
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
            or "These draws have no density, which a stored or hand-made Draws lacks. Pass log_prob: the "
            "unnormalised log density on R^d, as a callable or as its values at the draws. Or give a Pyro "
            "model back with from_pyro(model, draws, model_args=...)."
        )
    values = target.log_density(draws.samples)
    check_finite(values, "log_prob", 0, draws.num_chains)

    def at(points: Tensor) -> Tensor:
        found = target.log_density(points.to(draws.samples.dtype).to(values.device))
        return to_float64(found).to(points.device)

    (x,), (u,), _ = problem.evenly_spaced(_PROBES**2)
    rounding = max(_rounding(values), _noise(at, x))
    matches = _matches(at, x, u, rounding, draws.samples.dtype)
    doubts = [doubt for doubt in (target.unnormalised(), "" if matches else MISMATCH) if doubt]
    return Density(to_float64(values).to(problem.x.device), at, rounding, doubts)


def one_a_draw(given: Any, draws: Draws, name: str) -> Tensor:
    """Read the values of a log density, with chains grouped or joined, as (..., n). They must be finite."""
    values, shape = as_tensor(given, name, draws.samples.device), draws.samples.shape[:-1]
    if values.shape not in (shape, (*shape[:-1], draws.num_chains, shape[-1] // draws.num_chains)):
        raise ValueError(f"{name} has shape {tuple(values.shape)}. Pass one value a draw: {tuple(shape)}.")
    check_finite(values.reshape(shape), name, len(shape) - 1, draws.num_chains)
    return values.reshape(shape).to(draws.samples.device)


def _rounding(values: Tensor) -> float:
    return torch.finfo(values.dtype).eps * max(float(values.abs().median()), 1)


def _noise(at: Callable[[Tensor], Tensor], x: Tensor) -> float:
    """Measure the rounding of a density whose terms cancel, from fourth differences near `x` (m, d)."""
    step = _STEP**2 * (x.roll(1, 0) - x)
    values = at(torch.cat([x + k * step for k in range(-2, 3)])).view(5, -1)
    # A fourth difference has √70 times the noise, and its median size is two thirds of that.
    return float(values.diff(n=4, dim=0).abs().nan_to_num(0, 0).median()) / 5.6


def _matches(
    at: Callable[[Tensor], Tensor], x: Tensor, u: Tensor, rounding: float, dtype: torch.dtype
) -> bool:
    """Say whether the density's central differences are the scores `u` at `x` (m, d), but for a few kinks.

    Each coordinate is tried alone, since a missing Jacobian would be lost among the others' slopes.
    """
    d, lengths = x.shape[1], (_STEP * u.square().mean(0).rsqrt()).minimum(x.std(0))
    x, u = (t[:: len(x) // _PROBES, None] for t in (x, u))
    for part in split(d, slab_size(x.device) // x.numel()):
        steps = lengths * (torch.arange(d, device=x.device)[part, None] == torch.arange(d, device=x.device))
        ahead, behind = ((x + sign * steps).to(dtype).to(x) for sign in (1, -1))
        change = (at(ahead.flatten(0, 1)) - at(behind.flatten(0, 1))).view(len(x), -1)
        errors = (change - ((ahead - behind) * u).sum(2)).abs().nan_to_num(torch.inf)
        if ((errors > 2 * _STEP * _TOLERANCE + 4 * rounding).sum(0) > len(x) / 2).any():
            return False
    return True
