"""ArviZ's containers, `InferenceData` and `DataTree`, or a bare posterior, read without importing ArviZ."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch

from ..draws.draws import Run
from ..draws.sites import Sites

_KINDS = {"arviz.InferenceData", "xarray.DataTree", "datatree.DataTree", "xarray.Dataset"}


def is_container(thing: object) -> bool:
    """Say whether `thing` is an `InferenceData`, a `DataTree` or a bare posterior."""
    return any(f"{k.__module__.partition('.')[0]}.{k.__name__}" in _KINDS for k in type(thing).__mro__)


def group(trace: Any, name: str) -> Sites:
    """Read a group's numeric variables, each (chains, n, *shape). A missing group has none."""
    return _tensors(arrays(trace, name))


def data(trace: Any, name: str) -> Sites:
    """Read the numeric variables of a group that has no draws, such as `observed_data`."""
    return _tensors(_numeric(trace, name))


def posterior(trace: Any) -> tuple[Sites, Run]:
    """Read the posterior's variables, each (chains, n, *shape), and what the trace says of the run."""
    if not (variables := arrays(trace, "posterior")):
        raise ValueError(
            "The trace has no posterior group with chain and draw dimensions. Pass what the sampler "
            "returned, without stacking its chains."
        )
    labels = {key: [list(map(str, a[dim].values)) for dim in a.dims[2:]] for key, a in variables.items()}
    diverging = arrays(trace, "sample_stats").get("diverging")
    return _tensors(variables), Run(0 if diverging is None else int(diverging.sum()), labels)


def attributes(trace: Any) -> Mapping[str, Any]:
    """Read what the sampler noted about the posterior, such as `inference_library`."""
    return getattr(_groups(trace).get("posterior"), "attrs", {})


def sizes(trace: Any) -> dict[str, int]:
    """Read the length of each dimension of the posterior and of the data that it was sampled with."""
    groups = _groups(trace)
    names = [name for name in ("constant_data", "observed_data", "posterior") if name in groups]
    return {dim: size for name in names for dim, size in groups[name].sizes.items()}


def arrays(trace: Any, name: str) -> dict[str, Any]:
    """Read the variables that `group` does, but as labelled arrays."""
    found = {}
    for key, array in _numeric(trace, name).items():
        # Selecting one chain leaves it as a label, and not a dimension.
        if "chain" in array.coords and not array["chain"].ndim:
            array = array.expand_dims("chain")
        if {"chain", "draw"} <= set(array.dims):
            found[key] = array.transpose("chain", "draw", ...)
    if name != "sample_stats" or not found or not (kept := arrays(trace, "posterior")):
        return found
    # Users often thin or trim the posterior alone.
    first = next(iter(kept.values()))
    labels = {dim: first[dim].values for dim in ("chain", "draw")}
    if all(np.array_equal(next(iter(found.values()))[dim], labels[dim]) for dim in labels):
        return found
    try:
        return {key: array.sel(labels) for key, array in found.items()}
    except KeyError:
        return {}


def _groups(trace: Any) -> Mapping[str, Any]:
    if not hasattr(trace, "data_vars"):
        return {name: trace[name] for name in trace.groups()}
    if children := getattr(trace, "children", None):
        return dict(children)
    # The posterior of a tree still knows the groups beside it.
    parent = getattr(trace, "parent", None)
    return dict(parent.children) if parent is not None and trace.name == "posterior" else {"posterior": trace}


def _numeric(trace: Any, name: str) -> dict[str, Any]:
    variables = getattr(_groups(trace).get(name), "data_vars", {})
    return {str(key): array for key, array in variables.items() if array.dtype.kind in "biufc"}


def _tensors(variables: Mapping[str, Any]) -> Sites:
    return {key: torch.from_numpy(np.array(array.values)) for key, array in variables.items()}
