"""The target of a model that has not been sampled, and the points that its chains start from."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import pyro
import torch
from pyro import poutine
from torch import Tensor

from ...draws.sites import Sites, draw_at
from ...errors import check_not_memory
from ...target.target import IGNORED
from .checks import check_model
from .isolation import isolated
from .model import Model, quoted
from .target import PyroTarget
from .transforms import Transforms, constrain

_EXAMPLES, _TRIES = 16, 100  # points at which the density is finite, and Stan's number of tries at one
# Uniform points miss a mode that a prior points to, and most draws from a vague prior are useless.
_FROM_THE_PRIOR = 8  # points


def read_model(
    function: Callable[..., Any],
    args: Sequence[Any],
    kwargs: Mapping[str, Any],
    guide: Callable[..., Any] | None,
    expected: int,
    seed: int,
    differentiable: bool = False,
) -> tuple[PyroTarget, Tensor]:
    """Build the target for about `expected` draws, and draw points (n, d) from the `guide` or the prior."""
    with isolated(torch.device("cpu"), seed):
        model, params = Model(function, args, kwargs, None), pyro.get_param_store().get_state()
    if differentiable:
        # The parameters that the model has just created are those that the user will train.
        pyro.get_param_store().set_state(params)
    if not any(site["value"].numel() for site in model.latent.values()):
        raise ValueError(
            "The model has no continuous latent site, so there is nothing to sample. Check its arguments."
        )
    with isolated(model.device, seed):
        transforms = model.default_transforms()
        source, count = (function, _FROM_THE_PRIOR) if guide is None else (guide, _EXAMPLES)
        given = [
            point for _ in range(count) if (point := _drawn(source, model, transforms, guide is not None))
        ]
        examples = _stacked(_finite(model, transforms, given if guide is not None else [], given))
        values = constrain(examples, transforms)
        model = Model(function, args, kwargs, draw_at(values, 0))
        check_model(model, values)
    target = PyroTarget(model, examples, transforms, transforms, expected, differentiable)
    if not target.score(target.examples).any(0).all():
        raise ValueError(IGNORED)
    target.remember()
    return target, target.joined(_stacked(given)) if given else target.like


def _drawn(source: Callable[..., Any], model: Model, transforms: Transforms, is_guide: bool) -> Sites | None:
    """Draw one unconstrained point from a guide or the prior. A site that a guide lacks is uniform."""
    try:
        nodes: Any = poutine.trace(source).get_trace(*model.args, **model.kwargs).nodes
        drawn = {name: nodes[name]["value"].detach() for name in model.latent if name in nodes}
        like = {name: site["value"] for name, site in model.latent.items()}
        point = {
            name: transforms[name](v.reshape(like[name].shape).to(like[name])) for name, v in drawn.items()
        }
    except Exception as error:  # a prior may be improper, or lead the model astray
        check_not_memory(error)
        if not is_guide:
            return None
        raise ValueError(
            f"The guide failed ({type(error).__name__}: {error}). It is called with the model's arguments, "
            "and must give each latent site in the model's shape."
        ) from error
    if is_guide and not point:
        raise ValueError(f"The guide has none of the latent sites {quoted(model.latent)}. Pass this model's.")
    return _uniform(model, transforms, 2.0) | {name: value.to(model.device) for name, value in point.items()}


def _uniform(model: Model, transforms: Transforms, radius: float) -> Sites:
    like = {name: transforms[name](site["value"]).to(model.device) for name, site in model.latent.items()}
    return {name: radius * (2 * torch.rand_like(value) - 1) for name, value in like.items()}


def _finite(model: Model, transforms: Transforms, first: list[Sites], last: list[Sites]) -> list[Sites]:
    """Find points to trace the model at. Its density is finite at the first, and not tried at the rest."""
    potential, reason = model.potential(transforms), "its log density is not finite"
    uniform = (_uniform(model, transforms, 2 / (1 + i // 10)) for i in range(_TRIES))
    for point in (point for source in (first, uniform, last) for point in source):
        try:
            if potential({name: value.clone().requires_grad_() for name, value in point.items()}).isfinite():
                return [point, *(first or [_uniform(model, transforms, 1.0) for _ in range(_EXAMPLES)])]
        except Exception as error:  # a model may fail in any way far from its posterior
            check_not_memory(error)
            reason = f"{type(error).__name__}: {error}"
    raise ValueError(
        f"The model fails at every start that was tried ({reason}). Check that the data have no NaN and lie "
        "in the likelihood's support, or pass a guide that gives a valid point."
    )


def _stacked(points: list[Sites]) -> Sites:
    return {name: torch.stack([point[name] for point in points]) for name in points[0]}
