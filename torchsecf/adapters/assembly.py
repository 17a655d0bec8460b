"""What every adapter does last."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ..draws.draws import Draws, Run, Source
from ..draws.sites import Sites
from ..errors import warn
from ..score_check.target import check_target
from ..target import Target

IMPROPER = "The prior of {} is improper or lacks its constant, so this is not the evidence. Normalise it."
CUT = (
    "The transform of {} cuts off part of its prior, and the rest was not normalised again, so this is not "
    "the evidence. Use a prior whose own support is the one that you want."
)
NO_MODEL = (
    "The run has a potential_fn and no model, so this is the evidence only if that keeps every constant."
)


def assemble(
    points: Any,
    scores: Any,
    sites: Mapping[str, Any],
    source: Source,
    run: Run,
    target: Target | str,
) -> Draws:
    """Build and check `Draws` from arrays, or dicts of them, that each start with (chains, n)."""
    draws = Draws(points, scores, sites=sites, group_by_chain=True)
    draws._source, draws._run, draws._target = source, run, target
    if fault := check_target(draws):
        warn(fault)
    if count := run.divergences:
        warn(
            f"The sampler reported {count} divergence{'s' * (count > 1)}, so it may have missed part of the "
            "posterior, which neither the estimates nor their errors can make up for. Raise its target "
            "acceptance rate (target_accept_prob, adapt_delta), lower the step size, or reparameterise the "
            "model."
        )
    return draws


def matching(points: Tensor, sites: Sites) -> Sites:
    """Move `sites` to the device of `points`, and to their dtype unless they are whole numbers."""
    return {k: v.to(points) if v.is_floating_point() else v.to(points.device) for k, v in sites.items()}


def is_flat(part: object) -> bool:
    """Say whether a distribution of Pyro or NumPyro, or one nested in it, is improper or masked out."""
    if isinstance(part, list | tuple):
        return any(map(is_flat, part))
    if not hasattr(part, "log_prob"):
        return False
    improper = any(kind.__name__ == "ImproperUniform" for kind in type(part).__mro__)
    return improper or getattr(part, "_mask", None) is False or is_flat([*vars(part).values()])


def comes_from(thing: object, package: str) -> bool:
    """Say whether the class of `thing`, or one of its bases, is from `package`. It imports nothing."""
    return any(kind.__module__.partition(".")[0] == package for kind in type(thing).__mro__)
