"""From constrained draws back to the sampler's points, and what rounding does on the way."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints

from ...draws.sites import Sites
from ...errors import warn

# As in Pyro, each maps a site's constrained values to unconstrained ones.
Transforms = Mapping[str, Transform]

_ROUND_TRIP = 1e-3  # loose enough for float32 near an edge; a clamped value moves further
_SAME_BOUND = 1e-6  # about float32's rounding of a bound of order one
_FAR, _INFINITE = 1e30, 1e20  # finite stand-ins for infinity in float32: as an input, and as a limit


def constrain(points: Sites, transforms: Transforms) -> Sites:
    """Map unconstrained `points`, each `(..., *shape)`, to their constrained values."""
    return {k: transforms[k].inv(z).detach() if k in transforms else z for k, z in points.items()}


def unconstrain(values: Sites, transforms: Transforms) -> Sites:
    """Map `values`, each `(n, *shape)`, to unconstrained points, and raise if they have none."""
    points = dict(values)
    for name, value in values.items():
        if not value.isfinite().all():
            raise ValueError(
                f"Site {name!r} has draws that are NaN or infinite. Sample again with a smaller step size, "
                "or in float64."
            )
        if name not in transforms:
            continue
        points[name] = point = _invert(transforms[name], value)
        back = transforms[name].inv(point)
        # Some inverses clamp their input, so only the round trip shows a value outside.
        if not (point.isfinite().all() and torch.allclose(back, value, _ROUND_TRIP, _ROUND_TRIP)):
            raise ValueError(
                f"Site {name!r} has draws on or beyond the edge of its support. Pass constrained values, as "
                f"get_samples() returns them. If these are, {value.dtype} has saturated: sample in float64, "
                "or reparameterise the site."
            )
    return points


def warn_if_not_onto(latent: Mapping[str, Any], transforms: Transforms, point: Sites) -> None:
    """Warn of bounded `latent` sites whose transform has another range; `point` is one draw."""
    for name in not_onto(latent, transforms, point):
        if _is_bounded(_of_an_entry(latent[name]["fn"].support)):
            warn(
                f"The transform of site {name!r} does not map onto its support, so the run's target is cut "
                "off, and estimates are wrong if it has mass near the cut. Sample again with a new kernel "
                "and no transforms=."
            )


def not_onto(latent: Mapping[str, Any], transforms: Transforms, point: Sites) -> list[str]:
    """List `latent` sites on a line or interval whose transform has another range; `point` is one draw."""
    names = []
    for name, site in latent.items():
        support = _of_an_entry(site["fn"].support)
        if name not in transforms or not (support is constraints.real or _is_bounded(support)):
            continue
        to_support = transforms[name].inv
        wanted, reached = (_limits(t, point[name]) for t in (biject_to(support), to_support))
        # An ordered vector reaches both infinities, and is still only a part of the space.
        narrower = _of_an_entry(to_support.codomain).event_dim > 0
        if narrower or not torch.allclose(wanted, reached.to(wanted), atol=_SAME_BOUND):
            names.append(name)
    return names


def _of_an_entry(support: Any) -> Any:
    while isinstance(support, constraints.independent):
        support = support.base_constraint
    return support


def _is_bounded(support: Any) -> bool:
    return hasattr(support, "lower_bound") or hasattr(support, "upper_bound")


def _limits(to_support: Transform, like: Tensor) -> Tensor:
    """Find the lower and the upper end of an elementwise transform's range, `(2, *like.shape)`."""
    ends = torch.stack([to_support(torch.full_like(like, far)) for far in (-_FAR, _FAR)])
    return ends.detach().clamp(-_INFINITE, _INFINITE).sort(0).values


def _invert(transform: Transform, value: Tensor) -> Tensor:
    """Apply `transform` to `value`, losing as little as possible of what `value` holds."""
    if value.dtype != torch.float64 and transform.domain is constraints.simplex:
        # Stick-breaking subtracts from one, which wipes out small float32 components.
        wide = value.to("cpu", torch.float64)
        return transform(wide / wide.sum(-1, keepdim=True)).to(value)  # type: ignore[no-any-return]
    return transform(value).detach()  # type: ignore[no-any-return]
