"""Angles, whose draws wrap around a circle or are cut at its seam."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from ..errors import warn

_NEAR_THE_CUT = 3  # standard deviations beyond the last draw, within which the density is not yet negligible
_COMPARED = 512  # draws that are searched for a periodic score
_FEWEST_BEYOND = 10  # of them in another period: fewer could fit by chance
_UNEXPLAINED = 0.3  # share of their scores' sum of squares; a density that is not periodic leaves about all


def warn_if_wrapped(name: str, angles: Tensor, remedy: str) -> None:
    """Warn if `angles` (n, *shape), which were sampled on the whole line, have gone round the circle."""
    if (angles.amax(0) - angles.amin(0) > 2 * math.pi).any():
        _warn_of_angle(name, remedy)


def warn_if_cut(name: str, angles: Tensor, remedy: str) -> None:
    """Warn if `angles` (n, *shape), which were folded into ±π after sampling, reach the cut there."""
    if (angles.abs().amax(0) + _NEAR_THE_CUT * angles.std(0, correction=0) > math.pi).any():
        warn(
            f"The angle {name!r} has wrapped around the circle, or comes close to ±π. Its draws are cut "
            f"there, so the estimates are wrong, even for its cosine. Pass method=MC(), or {remedy}."
        )


def warn_if_periodic(points: Tensor, scores: Tensor, names: Sequence[str], remedy: str) -> None:
    """Warn as `warn_if_wrapped` does, with no model to say which of the d `names` are angles.

    `points` and `scores` are (n, d). An angle's score is close to a sinusoid. Fitted near the median,
    that predicts the scores beyond.
    """
    step = -(-len(points) // _COMPARED)
    x, u = points[::step].mT.double(), scores[::step].mT.double()
    distance = (x - x.median(1, keepdim=True).values).abs()
    # A chain that roams over many periods has too few draws in any one.
    beyond = distance > distance.median(1, keepdim=True).values.clamp(min=math.pi)
    wide = (beyond.sum(1) >= _FEWEST_BEYOND) & (x + u).isfinite().all(1)
    x, u, beyond = x[wide], u[wide, :, None], beyond[wide, :, None]
    waves = torch.stack([x.sin(), x.cos()], -1)
    near = (waves * ~beyond).mT
    missed = u - waves @ (torch.linalg.pinv(near @ waves, hermitian=True) @ (near @ u))
    periodic = (missed * beyond).square().sum((1, 2)) < _UNEXPLAINED * (u * beyond).square().sum((1, 2))
    columns = wide.nonzero()[periodic, 0]
    for name in dict.fromkeys(names[column] for column in columns.tolist()):
        _warn_of_angle(name, remedy)


def _warn_of_angle(name: str, remedy: str) -> None:
    warn(
        f"The angle {name!r} has wrapped around the circle, so its own mean and quantiles say nothing. "
        f"Estimate its cosine and sine, or {remedy}."
    )
