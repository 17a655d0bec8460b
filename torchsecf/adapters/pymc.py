"""`from_pymc`: the points, scores and sites of a PyMC or nutpie run."""

import sys
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..draws.draws import Density, Draws, Source
from ..draws.sites import Sites
from ..errors import listed
from ..progress import progress_bar
from .assembly import IMPROPER, assemble, matching
from .containers import group, is_container, posterior

_NEEDS_MODEL = "A trace has no density, so this needs the model too. Pass from_pymc(trace, model)."
# Distributions that PyMC leaves without their constant, and transforms that cut or repeat a support.
_UNNORMALISED = {"FlatRV", "HalfFlatRV", "CARRV", "ICARRV", "Ordered", "SumTo1", "CircularTransform"}
_DISCRETE = (
    "The run sampled discrete variables, so its density is only that of the others given them. Marginalise "
    "them, and sample again."
)


def from_pymc(trace: Any, model: Any = None) -> Draws:
    """The draws of a PyMC run, with the gradients that nutpie stored, or else with the model's.

    Args:
        trace: What `pm.sample` or `nutpie.sample` returned: an `InferenceData` or a `DataTree`.
        model: The model, with the data that it was sampled with; by default that of the enclosing `with`
            block. Only `log_evidence` needs it if the gradients were stored.

    Returns:
        Draws whose sites are the posterior's free and deterministic variables.
    """
    if not is_container(trace):
        raise TypeError(
            f"trace must be an InferenceData or a DataTree, not {type(trace).__name__}. Pass what pm.sample "
            "returns by default."
        )
    if model is None and "pymc" in sys.modules:
        model = sys.modules["pymc"].Model.get_context(error_if_none=False)
    if model is not None and not hasattr(model, "free_RVs"):
        raise TypeError(f"model must be a pymc.Model, not {type(model).__name__}. For Pyro, use from_pyro.")
    (values, run), stats = posterior(trace), group(trace, "sample_stats")
    if "gradient" in stats and "unconstrained_draw" in stats:
        points, scores = stats["unconstrained_draw"], stats["gradient"]
    elif model is None:
        raise ValueError(
            "The trace has no stored gradients. Call from_pymc(trace, model); or sample with "
            "nutpie.sample(compiled, store_gradient=True, store_unconstrained=True)."
        )
    else:
        points, scores = _from_model(model, values)
    # PyMC ends the names of transformed variables with two underscores.
    sites = {name: value for name, value in values.items() if not name.endswith("__")}
    return assemble(points, scores, sites, Source.SAVED, run, _density(model, list(sites)))


def _from_model(model: Any, values: Sites) -> tuple[Tensor, Tensor]:
    """Points and scores (chains, n, d). The scores are conditional on any discrete variables."""
    if not model.continuous_value_vars:
        raise ValueError("The model has no continuous free variable, so there are no scores.")
    unconstrain, names = _unconstrainer(model, values), [v.name for v in model.continuous_value_vars]
    gradient = model.compile_dlogp(
        [model.values_to_rvs[v] for v in model.continuous_value_vars], jacobian=True
    )
    lead, rows = next(iter(values.values())).shape[:2], []
    with progress_bar(lead.numel(), "Scores", None) as advance:
        for index in np.ndindex(*lead):
            point = unconstrain(index)
            rows.append(
                [np.concatenate([np.ravel(point[name]) for name in names]), np.array(gradient(point))]
            )
            advance(1)
    points, scores = torch.from_numpy(np.array(rows)).unflatten(0, lead).unbind(2)
    return points, scores


def _unconstrainer(model: Any, values: Sites) -> Callable[[tuple[int, ...]], dict[str, Any]]:
    """From a chain and a draw to the model's value variables there."""
    from pytensor.graph.replace import graph_replace

    free = model.free_RVs
    if missing := [rv.name for rv in free if rv.name not in values]:
        raise ValueError(
            f"The trace has no draws of {listed(missing)}, and the scores need every free variable. Pass the "
            "model that was sampled, and sample without var_names."
        )
    shapes = model.eval_rv_shapes()
    for rv in free:
        if (found := tuple(values[rv.name].shape[2:])) != tuple(shapes[rv.name]):
            raise ValueError(
                f"{rv.name!r} has the shape {found} in the trace and {tuple(map(int, shapes[rv.name]))} in "
                "the model. Restore the data that the model was sampled with."
            )
    inputs, transforms = [rv.type(rv.name) for rv in free], [model.rvs_to_transforms[rv] for rv in free]
    # A transform may depend on other variables, as that of Uniform(0, tau) does.
    forward = [
        rv.copy() if t is None else t.forward(rv, *rv.owner.inputs)
        for rv, t in zip(free, transforms, strict=True)
    ]
    outputs = graph_replace(forward, dict(zip(free, inputs, strict=True)), strict=False)
    function = model.compile_fn(outputs, inputs=inputs, point_fn=False, on_unused_input="ignore")
    arrays = [values[rv.name].numpy().astype(rv.dtype) for rv in free]
    names = [model.rvs_to_values[rv].name for rv in free]
    return lambda index: dict(zip(names, function(*(np.asarray(a[index]) for a in arrays)), strict=True))


def _density(model: Any, reported: list[str]) -> Density | str:
    if model is None or model.discrete_value_vars:
        return _NEEDS_MODEL if model is None else _DISCRETE

    def compiled(outputs: list[Any]) -> Callable[[Tensor], list[Tensor]]:
        from pymc.pytensorf import join_nonshared_inputs

        outputs, flat = join_nonshared_inputs(model.initial_point(0), outputs, model.value_vars)
        function = model.compile_fn(outputs, inputs=[flat], point_fn=False)

        def each(points: Tensor) -> list[Tensor]:
            with np.errstate(all="ignore"):
                rows = list(map(function, points.detach().cpu().numpy().astype(flat.dtype)))
            return [torch.from_numpy(np.array(column)) for column in zip(*rows, strict=True)]

        return each

    both = cache(lambda: compiled([model.logp(), model.dlogp()]))
    constrained = cache(lambda: compiled(model.replace_rvs_by_values([model[name] for name in reported])))

    def with_score(points: Tensor) -> tuple[Tensor, Tensor]:
        values, scores = both()(points)
        return values.to(points), scores.to(points)

    def sites(points: Tensor) -> Sites:
        return matching(points, dict(zip(reported, constrained()(points), strict=True)))

    def doubt() -> str | None:
        kinds = {rv.name: _kinds(rv.owner.op, model.rvs_to_transforms.get(rv)) for rv in model.basic_RVs}
        names = [name for name, own in kinds.items() if own & _UNNORMALISED]
        return IMPROPER.format(listed(names)) if names else None

    return Density(lambda points: with_score(points)[0], doubt, with_score, sites, lambda: False)


def _kinds(operator: Any, transform: Any) -> set[str]:
    return {type(part).__name__ for part in (operator, transform, *getattr(transform, "transform_list", ()))}
