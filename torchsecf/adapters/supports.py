"""Angles, whose draws wrap around a circle or are cut at its seam."""

import math

from torch import Tensor

from ..errors import warn

_NEAR_THE_CUT = 3  # standard deviations beyond the last draw, within which the density is not yet negligible


def warn_if_wrapped(name: str, angles: Tensor, remedy: str) -> None:
    """Warn if `angles` (n, *shape), which were sampled on the whole line, have gone round the circle."""
    if (angles.amax(0) - angles.amin(0) > 2 * math.pi).any():
        warn(
            f"The angle {name!r} has wrapped around the circle, so its own mean and quantiles say nothing. "
            f"Estimate its cosine and sine, or {remedy}."
        )


def warn_if_cut(name: str, angles: Tensor, remedy: str) -> None:
    """Warn if `angles` (n, *shape), which were folded into ±π after sampling, reach the cut there."""
    if (angles.abs().amax(0) + _NEAR_THE_CUT * angles.std(0, correction=0) > math.pi).any():
        warn(
            f"The angle {name!r} has wrapped around the circle, or comes close to ±π. Its draws are cut "
            f"there, so the estimates are wrong, even for its cosine. Pass method=MC(), or {remedy}."
        )
