"""Priors that do not integrate to one as they are sampled, so that the density's integral is no evidence."""

from typing import Any

import torch

from ...draws.sites import Sites
from ...errors import check_not_memory, listed
from ..assembly import CUT, IMPROPER
from .compiled import Compiled, ancestors

_UNNORMALISED = {"FlatRV", "HalfFlatRV", "CARRV", "ICARRV"}
_ELEMENTWISE = {"LogTransform", "LogOddsTransform", "LogExpM1", "Interval", "IntervalTransform"}
_FAR, _OUTSIDE = 1e30, 1e-6  # a point whose value is the end of a range, and a relative step past that end
_LKJ_MENDED = (6, 4)
_LKJ = (
    "Before version 6.4, PyMC gives the LKJ prior of {} the wrong constant, so this is not the evidence. "
    "Upgrade PyMC."
)


def doubt(compiled: Compiled, draw: Sites) -> str | None:
    """State any doubt about the evidence. `draw` has one constrained value (1, *shape) of each variable."""
    import pymc

    model = compiled.model
    kinds = {rv.name: _kinds(rv, model.basic_RVs) for rv in model.basic_RVs}
    improper = [name for name, own in kinds.items() if own & _UNNORMALISED] + angles(model)
    old = tuple(map(int, pymc.__version__.split(".")[:2])) < _LKJ_MENDED
    lkj = [name for name, own in kinds.items() if old and any("LKJ" in kind for kind in own)]
    cut = [rv.name for rv in compiled.free if rv.name not in improper and _is_cut(compiled, rv, draw)]
    doubts = {IMPROPER: improper, CUT: cut, _LKJ: lkj}
    return " ".join(text.format(listed(names)) for text, names in doubts.items() if names) or None


def angles(model: Any) -> list[str]:
    """List the variables that are sampled on the whole line, and then folded onto the circle."""
    return [rv.name for rv in model.free_RVs if "CircularTransform" in _steps(model.rvs_to_transforms[rv])]


def _steps(transform: Any) -> set[str]:
    if hasattr(transform, "transform_list"):
        return set().union(*map(_steps, transform.transform_list))
    return {type(transform).__name__}


def _kinds(rv: Any, others: list[Any]) -> set[str]:
    """Name the operations in the distribution of `rv`, and in those that are nested in it."""
    blockers = [other for other in others if other is not rv]
    operations = [v.owner.op for v in ancestors([rv], blockers) if v.owner and v not in blockers]
    inner = [output for operation in operations for output in getattr(operation, "inner_outputs", ())]
    return {type(operation).__name__ for operation in operations}.union(*(_kinds(v, []) for v in inner))


def _is_cut(compiled: Compiled, rv: Any, draw: Sites) -> bool:
    """Say whether the transform of `rv` may miss part of its prior's support."""
    import pymc
    import pytensor.tensor as pt
    from pymc.distributions.transforms import _default_transform

    transform, inputs = compiled.model.rvs_to_transforms[rv], rv.owner.inputs
    if transform is None:
        return False
    if not (steps := _steps(transform)) <= _ELEMENTWISE:
        return steps != _steps(_default_transform(rv.owner.op, rv))
    if transform is _default_transform(rv.owner.op, rv):
        return False
    # The prior must have no mass just outside either end of the transform's range.
    ends = [transform.backward(pt.full_like(rv, far), *inputs) for far in (-_FAR, _FAR)]
    low, high = pt.minimum(*ends), pt.maximum(*ends)
    beyond = low - _OUTSIDE * (1 + abs(low)), high + _OUTSIDE * (1 + abs(high))
    try:
        outputs = [*beyond, *(pymc.logp(rv, x, warn_rvs=False) for x in beyond)]
        below, above, *densities = compiled.given_values(outputs)(draw)
    except Exception as error:  # a user's own density may refuse such a value
        check_not_memory(error)
        return True
    return any(
        bool((x.abs().lt(_FAR / 2).reshape(*p.shape, -1).any(-1) & (p > -torch.inf)).any())
        for x, p in zip((below, above), densities, strict=True)
    )
