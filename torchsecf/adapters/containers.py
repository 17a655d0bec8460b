"""ArviZ's containers, `InferenceData` and `DataTree`, read without importing either."""

from typing import Any

import numpy as np
import torch

from ..draws.draws import Run
from ..draws.sites import Sites


def is_container(thing: object) -> bool:
    """Whether `thing` is one of the two."""
    return any(kind.__name__ in ("InferenceData", "DataTree") for kind in type(thing).__mro__)


def group(trace: Any, name: str) -> Sites:
    """The numeric variables of a group, each (chains, n, *shape); none if there is no such group."""
    return {key: torch.from_numpy(np.array(array.values)) for key, array in _variables(trace, name).items()}


def posterior(trace: Any) -> tuple[Sites, Run]:
    """The posterior's variables, each (chains, n, *shape), and what the container says of the run."""
    if not (variables := _variables(trace, "posterior")):
        raise ValueError(
            "The trace has no posterior group with chain and draw dimensions. Pass what the sampler "
            "returned, without stacking its chains."
        )
    labels = {key: [list(map(str, a[dim].values)) for dim in a.dims[2:]] for key, a in variables.items()}
    diverging = _variables(trace, "sample_stats").get("diverging")
    return group(trace, "posterior"), Run(0 if diverging is None else int(diverging.sum()), labels)


def _variables(trace: Any, name: str) -> dict[str, Any]:
    if name not in (trace.children if hasattr(trace, "children") else trace.groups()):
        return {}
    arrays = {
        str(key): array.transpose("chain", "draw", ...)
        for key, array in trace[name].data_vars.items()
        if {"chain", "draw"} <= set(array.dims) and array.dtype.kind in "biufc"
    }
    if name != "sample_stats" or not arrays or not (kept := _variables(trace, "posterior")):
        return arrays
    # Users often thin or trim the posterior alone.
    first = next(iter(kept.values()))
    try:
        return {
            key: a.sel(chain=first["chain"].values, draw=first["draw"].values) for key, a in arrays.items()
        }
    except KeyError:
        return {}
