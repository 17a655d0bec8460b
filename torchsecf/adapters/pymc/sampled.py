"""Giving a model the data that it was sampled with, and refusing one that is still not the one sampled."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...draws.sites import Sites
from ...errors import listed
from .. import containers
from ..record import changed_data, mismatch
from .compiled import Compiled, shared_in

_SLICE, _METROPOLIS = "nstep_out", "scaling"  # statistics that only those steps keep
_KINETIC_ERRORS = 6  # standard errors, reckoned for independent draws
_SAME = 1e-4  # relative to a deterministic variable's size: loose enough for float32
BAMBI = (
    "Bambi reports another intercept than it samples (center_predictors), and drops the offsets of group "
    "effects (omit_offsets). Pass the Bambi model that was fitted, and not its backend."
)


def match(compiled: Compiled, trace: Any, values: Sites, bambi_backend: bool) -> None:
    """Set the data of `compiled` so that it is the model that gave `values` (n, *shape), or else raise.

    `bambi_backend` says that the trace is Bambi's, and that the model came without it.
    """
    own = {variable: copy.get_value() for variable, copy in compiled.data.items()}
    kept = _kept_data(compiled, trace)
    _use(compiled, kept)
    if (fault := _fault(compiled, trace, values, bambi_backend)) is None:
        return
    # Predictions that are added to a trace overwrite its data, so the model's may be the right ones.
    if any(not np.array_equal(value, own[variable]) for variable, value in kept.items()):
        _use(compiled, own)
        if _fault(compiled, trace, values, bambi_backend, needs_record=True) is None:
            return
    raise ValueError(fault)


def agree(found: Tensor, kept: Tensor) -> bool:
    """Say whether the model's value of a variable is the one that the trace `kept`, but for rounding."""
    a, b = found.double(), kept.double()
    return a.shape == b.shape and not ((a - b).abs() > _SAME * b.abs().sum() / max(b.numel(), 1)).any()


def _use(compiled: Compiled, data: dict[Any, Any]) -> None:
    for variable, value in data.items():
        compiled.data[variable].set_value(value)


def _kept_data(compiled: Compiled, trace: Any) -> dict[Any, Any]:
    """Read the trace's values for the model's shared variables."""
    model = compiled.model
    lengths, constant = containers.sizes(trace), containers.data(trace, "constant_data")
    kept = {
        model.dim_lengths[dim]: torch.tensor(lengths[dim], device="cpu")
        for dim in model.dim_lengths
        if dim in lengths
    }
    for name, value in containers.data(trace, "observed_data").items():
        if name in model.named_vars and model[name] in model.observed_RVs:
            source = model.rvs_to_values[model[name]]
            # Counts reach their variable through a cast.
            if source.owner is not None and type(getattr(source.owner.op, "scalar_op", 0)).__name__ == "Cast":
                source = source.owner.inputs[0]
            kept[source] = value
    kept |= {variable: constant[variable.name] for variable in compiled.data if variable.name in constant}
    # ArviZ may give a scalar one dimension.
    kept = {v: x.reshape(()) if not v.ndim and x.numel() == 1 else x for v, x in kept.items()}
    return {v: x.numpy().astype(v.dtype) for v, x in kept.items() if v in compiled.data and x.dim() == v.ndim}


def _fault(
    compiled: Compiled, trace: Any, values: Sites, bambi_backend: bool, needs_record: bool = False
) -> str | None:
    """Say why `compiled` is not the model that was sampled, as far as the trace can show."""
    shared = [v.name for v in compiled.data if v.name in compiled.model.named_vars]
    remedy = "Pass the model that was sampled, and the draws as the sampler returned them."
    if bambi_backend:
        remedy = BAMBI
    elif shared:
        remedy += f" If its data ({listed(shared)}) have changed, restore them with pm.set_data."
    for name, shape in compiled.shapes().items():
        if (found := tuple(values[name].shape[1:])) != shape:
            return f"{name!r} has the shape {found} in the trace and {shape} in the model. {remedy}"
    free = {rv.name: values[rv.name] for rv in compiled.free}
    recorded = _recorded(compiled, trace, free)
    if recorded.isfinite().any():

        def log_density(draws: Sites) -> Tensor:
            return compiled.with_score(compiled.unconstrain(draws))[0]

        # PyMC's NumPyro back end records minus the log density.
        fault = mismatch(recorded, free, log_density)
        if not (fault and mismatch(-recorded, free, log_density)):
            return None
        return f"{fault} {_changed(compiled, trace, values) or ''}{remedy}"
    if needs_record or (bambi_backend and any("Intercept" in name for name in free)):
        return f"The trace has no record of the log density to check the model against. {remedy}"
    return (changed := _changed(compiled, trace, values)) and changed + remedy


def _recorded(compiled: Compiled, trace: Any, free: Sites) -> Tensor:
    """Read the log density (n,) that the sampler recorded, with NaN where it need not be the draw's.

    NUTS records it at the end of its own step. Any other step may move its variables after that.
    """
    stats, n = containers.group(trace, "sample_stats"), len(next(iter(free.values())))
    record = stats.get("lp", stats.get("logp"))
    discrete = [value for name, value in free.items() if name not in compiled.continuous]
    if record is None or record.numel() != n or _moves_only_some(compiled, stats, free, bool(discrete)):
        return torch.full((n,), torch.nan, device="cpu")
    if not discrete:
        return record.flatten()
    # Whichever step came first, the record holds where the discrete variables stayed as they were.
    draw = next(iter(containers.arrays(trace, "posterior").values()))["draw"].values
    holds = torch.from_numpy(np.diff(draw, prepend=draw[0]) == 1).repeat(len(record))
    for value in discrete:
        holds &= (value == value.roll(1, 0)).reshape(n, -1).all(1)
    return record.flatten().where(holds, torch.nan)


def _moves_only_some(compiled: Compiled, stats: Sites, free: Sites, discrete: bool) -> bool:
    """Say whether a step other than NUTS moved some of the continuous variables."""
    if _SLICE in stats or (_METROPOLIS in stats and not discrete):
        return True
    if not {"lp", "energy"} <= stats.keys():
        return False
    # A user's own step may leave no sign but this: the kinetic energy is a half for each coordinate moved.
    point = compiled.unconstrain({name: value[:1] for name, value in free.items()})
    d, energy, lp = sum(point[name].numel() for name in compiled.continuous), stats["energy"], stats["lp"]
    kinetic = min((energy + lp).mean().abs(), (energy - lp).mean().abs())
    return bool(kinetic < d / 2 - _KINETIC_ERRORS * (d / 2 / lp.numel()) ** 0.5)


def _changed(compiled: Compiled, trace: Any, values: Sites) -> str | None:
    """Name, in a sentence, the observations or the functions of data that the model no longer gives."""
    model = compiled.model
    derived = [v for v in model.deterministics if v.name in values and shared_in([v])]
    if not (variables := [*model.observed_RVs, *derived]):
        return None
    first = compiled.given_values(variables)({name: value[:1] for name, value in values.items()})
    current = dict(zip((v.name for v in variables), first, strict=True))
    names = changed_data(containers.data(trace, "observed_data"), current)
    names += [v.name for v in derived if not agree(current[v.name], values[v.name][:1])]
    return f"The model no longer gives the trace's values of {listed(names)}. " if names else None
