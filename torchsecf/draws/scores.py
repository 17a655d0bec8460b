"""Scores by autograd, and the map from a distribution's support to all of R^d."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, biject_to, constraints

from ..errors import check_not_memory
from ..linalg.settings import full_precision
from ..target.log_prob import value_and_gradient
from .inputs import as_tensor
from .sites import Sites, each_draw, unpack

LogProb = Distribution | Callable[[Any], Tensor]
ONE_DRAW = "Pass vectorized=False if it is written for one draw."


def gradient(log_density: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """Differentiate `log_density`, which maps `x` (..., d) to (...), at each point.

    The result joins the graph only if `x` or a parameter of `log_density` wants a gradient.
    """
    with full_precision(x.device):
        tracked = torch.is_grad_enabled() and (x.requires_grad or log_density(x).requires_grad)
        # Autograd refuses draws that were made in inference mode, but accepts a copy.
        values, scores = value_and_gradient(log_density, x.clone(), tracked)
    # A point outside the support often has a finite gradient, which would pass for a score.
    if (outside := ~(values > -torch.inf)).any():
        raise ValueError(
            f"log_prob is NaN or -inf at draw {', '.join(map(str, outside.nonzero()[0].tolist()))}. Check "
            "that the draws lie in its support."
        )
    return scores


def check_fixed(first: Tensor, second: Tensor) -> None:
    """Raise unless two calls of a log density, at the same points, gave the same values."""
    eps = torch.finfo(first.dtype).eps
    # A sum may be taken in another order, and its terms may cancel.
    if not torch.allclose(first.detach(), second.detach(), rtol=100 * eps, atol=eps**0.5, equal_nan=True):
        raise ValueError(
            "The model, log_prob or potential_fn is random: it differs between calls at the same point, so "
            "there is no score. Use all the data, with no subsampling, dropout or other noise."
        )


def derivative(values: Tensor, points: Tensor, again: bool = True) -> Tensor:
    """Differentiate each of `values` (...) in its own row of `points` (..., d); `again` keeps a graph."""
    if not values.requires_grad:
        return torch.zeros_like(points)
    (found,) = torch.autograd.grad(values.sum(), points, None, True, again, allow_unused=True)
    return torch.zeros_like(points) if found is None else found


def log_density_of(
    log_prob: LogProb, points: Tensor, vectorized: bool = True, like: Sites | None = None
) -> Tensor:
    """Evaluate a user's `log_prob` (...) at `points` (..., d). A callable gets them as any sites `like`."""
    shape = points.shape[:-1]
    if isinstance(log_prob, Distribution):
        return _summed(log_prob, points, shape)
    if not callable(log_prob):
        raise TypeError(f"log_prob must be a Distribution or a callable, not {type(log_prob).__name__}.")
    argument = points if like is None else unpack(points, like)
    try:
        results = [log_prob(argument)] if vectorized else each_draw(log_prob, argument, shape)
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        check_not_memory(error)
        raise ValueError(
            f"log_prob failed on points of shape {tuple(points.shape)} ({error}). It must be written in "
            f"torch operations, for all of R^d. {ONE_DRAW * vectorized}"
        ) from error
    found = [as_tensor(result, "log_prob", points.device) for result in results]
    return _one_per_point(found[0] if vectorized else torch.stack(found).unflatten(0, shape), shape)


def _one_per_point(result: Tensor, shape: torch.Size) -> Tensor:
    if result.shape not in (shape, (*shape, 1)):
        raise ValueError(
            f"log_prob returned shape {tuple(result.shape)}, where one number a draw, {tuple(shape)}, was "
            f"expected. Sum over the coordinates only. {ONE_DRAW}"
        )
    return result.reshape(shape)


def _summed(distribution: Distribution, values: Tensor, shape: torch.Size) -> Tensor:
    """Evaluate the log density of `values` (*shape, ...), adding up coordinates that are independent."""
    batch, axis = distribution.batch_shape, len(shape) - 1 - values.dim() + len(distribution.event_shape)
    if -len(batch) <= axis < 0 and batch[axis] > 1:
        raise ValueError(
            f"log_prob has batch shape {tuple(batch)}, which would score each draw of {tuple(values.shape)} "
            "under another distribution. Put the problems first, and give the parameters an axis of one for "
            "the draws, as in loc[:, None]."
        )
    try:
        result = distribution.log_prob(values)
    except RuntimeError as error:
        check_not_memory(error)
        raise ValueError(
            f"log_prob, a distribution with batch shape {tuple(distribution.batch_shape)} and event shape "
            f"{tuple(distribution.event_shape)}, failed on {values.dtype} samples of shape "
            f"{tuple(values.shape)} ({error}). Give them matching shapes, dtypes and devices."
        ) from error
    if result.shape[: len(shape)] != shape or result.numel() > values.numel():
        return _one_per_point(result, shape)
    return result.reshape(*shape, -1).sum(-1)


def unconstrained(
    distribution: Distribution, values: Tensor, shape: torch.Size
) -> tuple[Tensor, Callable[[Tensor], Tensor], Callable[[Tensor], Tensor]]:
    """Map `values` (*shape, *event) to R^d: give points (*shape, d), their log density, and the map back."""
    support = distribution.support
    # A mixture wraps its components' support.
    if isinstance(distribution, torch.distributions.MixtureSameFamily):
        support = getattr(support, "base_constraint", support)
    try:
        transform = biject_to(support)
    except NotImplementedError as error:
        raise ValueError(
            f"log_prob has the support {support}, which torch cannot map to R^d. Stein's method needs "
            "continuous draws; map them yourself and pass a callable log_prob that includes the Jacobian."
        ) from error
    if not isinstance(support, constraints.Constraint) or not support.check(values).all():
        raise ValueError(f"Some samples lie outside {support}, the support of log_prob. Pass its own draws.")
    free = transform.inv(values)
    if not torch.isfinite(free).all():
        raise ValueError(
            f"Some samples lie on the edge of {support}, the support of log_prob, where they map to "
            "infinity. Draw them in float64, or on the unconstrained scale."
        )

    def log_density(points: Tensor) -> Tensor:
        lead = points.shape[:-1]
        point = points.reshape(*lead, *free.shape[len(shape) :])
        value = transform(point)
        jacobian: Tensor = transform.log_abs_det_jacobian(point, value)
        return _summed(distribution, value, lead) + jacobian.reshape(*lead, -1).sum(-1)

    def original(points: Tensor) -> Tensor:
        value: Tensor = transform(points.reshape(*points.shape[:-1], *free.shape[len(shape) :]))
        return value

    return free.reshape(*shape, -1), log_density, original
