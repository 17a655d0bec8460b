"""What a window of states shows: which chains lag, whether the rest have settled, and how they mix.

Each function takes a `ChainState` whose fields are (moves, m, ...), for the m chains of every rank.
"""

import math

import torch
from torch import Tensor

from ..transport.units import REACH
from ..uncertainty.between_chains import significant
from .hmc import ChainState

# A region with e⁻¹⁰ of the mass moves no estimate. Its log mass, from n moves, is known to about 2 √(d / n).
_NEGLIGIBLE, _NOISE = 10.0, 10.0
_REJECTED = 0.2  # by how much, in each coordinate, a window with repeated points overstates the log volume
_OUTLYING = 0.03  # of the values at each end, or one chain that is far out would decide every variance
_FALSE_ALARMS = 0.02  # the chance that a settled batch fails a test, which only costs one more window


def lagging(window: ChainState) -> Tensor:
    """Flag the chains (m,) that are in a region of negligible mass, beside the best tenth of the chains.

    A region's log mass is its log density plus its log volume, and its scores give the width along each axis.
    The density alone would drop a wide mode for a narrow one, and a funnel's mouth for its neck.
    """
    (moves, _, d), log_density = window.z.shape, window.log_density.mean(0)
    steepness = window.force.square().mean(0).clamp_min(1e-300)
    log_mass = log_density - steepness.log().sum(1) / 2
    margin = _NEGLIGIBLE + _NOISE * math.sqrt(d / moves)
    return (log_mass < log_mass.quantile(0.9) - margin - _REJECTED * d) & (
        log_density < log_density.quantile(0.9) - margin
    )


def stuck(window: ChainState) -> Tensor:
    """Flag the chains (m,) that move under half as often as most, as where the way in is too stiff."""
    moves = window.x.diff(dim=0).any(2).sum(0)
    return 2 * moves < moves.median()


def settled(window: ChainState) -> bool:
    """Say whether nothing drifts, and Stein's identity E[(z - E z)·score] = -d holds across the chains."""
    centred = window.z - window.z.mean((0, 1))
    virial = (centred * window.force).sum(2).mean(0) + centred.shape[2]
    # Signs, since one chain that is far out would hide the drift of all the others.
    first, *_, last = _statistics(window)
    drift = (last - first).sign()
    return not significant(torch.cat([drift, virial[:, None]], 1), _FALSE_ALARMS).any()


def memory(window: ChainState) -> float:
    """Estimate from one move's autocorrelation in how many moves the slowest statistic's falls by e."""
    values = _statistics(window)
    ordered = values.flatten(0, 1).sort(0).values
    values = values.clamp(ordered[int(_OUTLYING * len(ordered))], ordered[-1 - int(_OUTLYING * len(ordered))])
    jumps = values.diff(dim=0).square().mean((0, 1)) / (2 * values.var((0, 1)))
    return -1 / math.log1p(-float(jumps.nan_to_num(0).min().clamp(1e-6, 0.95)))


def width(z: Tensor) -> float:
    """Measure the standard deviation of points `z` (moves, m, d) along their widest axis, or one if less.

    Half of the chains find the axis and the others measure it, or noise alone would make one look wide.
    """
    first, second = (
        (half.flatten(0, 1) - z.flatten(0, 1).median(0).values).clamp(-REACH, REACH)
        for half in (z[:, ::2], z[:, 1::2])
    )
    axis = first.square().mean(0)
    for _ in range(10):
        axis = torch.nn.functional.normalize(first.T @ (first @ axis), dim=0)
    return max(float((second @ axis).square().mean().sqrt().nan_to_num(1)), 1.0)


def _statistics(window: ChainState) -> Tensor:
    """Join the coordinates, their distances from the centre, and the log density, as (moves, m, 2d + 1)."""
    distance = (window.x - window.x.mean((0, 1))).abs()
    return torch.cat([window.x, distance, window.log_p[..., None]], 2)
