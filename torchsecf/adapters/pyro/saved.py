"""Reading saved `get_samples()` output, which comes with no guarantees."""

import inspect
from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...draws.sites import Sites, as_sites, draw_at
from ...errors import warn
from ..record import changed_data
from .model import Model, quoted, sample_sites

_COMPARED = 4  # coordinates: enough to tell draws apart, and cheap to sort
_SCATTERED = 0.02  # share of draws; resampling repeats far more, and a chain none but by rounding


def join_chains(samples: Mapping[str, Any], group_by_chain: bool) -> tuple[Sites, int]:
    """Join the chains of `samples` into `(chains * n, *shape)`, and count them.

    Each site is given as `(chains, n, *shape)` if `group_by_chain`, else as `(n, *shape)`.
    """
    sites = as_sites({k: v for k, v in samples.items() if v is not None}, "samples", group_by_chain)
    lead = next(iter(sites.values())).shape[: 1 + group_by_chain]
    if not lead.numel():
        raise ValueError(f"There are no draws: the sites of samples start with {tuple(lead)}. Sample first.")
    joined = {name: value.detach().flatten(0, len(lead) - 1) for name, value in sites.items()}
    return joined, lead[0] if group_by_chain else 1


def latent_values(model: Model, sites: Sites) -> Sites:
    """Pick out the continuous latent sites among `sites`, each `(n, *shape)`, in the model's shapes."""
    if not model.latent:
        raise ValueError(
            "The model has no continuous latent site, so there are no scores. Pass the model that was "
            "sampled, with the same arguments."
        )
    if unknown := [name for name in sites if name not in model.nodes and name != "_RETURN"]:
        warn(
            f"The model has no site {quoted(unknown)}, so those draws were ignored. Check that "
            "this is the model that was sampled, with the same poutine.reparam if any."
        )
    values = {}
    for name, site in model.latent.items():
        value = sites[name]
        shape = (*site["fn"].batch_shape, *site["fn"].event_shape)
        # Predictive pads sites with dimensions of size one.
        if [size for size in value.shape[1:] if size != 1] != [size for size in shape if size != 1]:
            raise ValueError(
                f"A draw of site {name!r} has shape {tuple(value.shape[1:])}, but the model's is {shape}. "
                "Check the model's arguments, and that group_by_chain says whether the samples have a chain "
                "dimension."
            )
        values[name] = value.reshape(len(value), *shape).clone()
    return {name: values[name] for name in sorted(values)}


def check_observed(model: Model, sites: Sites, observed: Sites) -> None:
    """Raise unless the model has the `observed` data that were saved with `sites`, each `(n, *shape)`."""
    if not observed:
        return
    first, last = (
        {
            k: site["value"]
            for k, site in sample_sites(nodes).items()
            if not site["infer"].get("_deterministic")
        }
        for nodes in (model.nodes, model.run(draw_at(sites, -1)))
    )
    # An observation that is computed from latent sites has no one value.
    moving = changed_data(first, last)
    if names := [name for name in changed_data(observed, first) if name not in moving]:
        raise ValueError(
            f"The model's observations of {quoted(names)} are not the trace's observed_data, so its scores "
            "would give wrong answers. Pass the arguments that it was sampled with."
        )


def warn_if_other_arguments(model: Model, constant: Sites) -> None:
    """Warn if an argument differs from the `constant` data of its name. Only the name links the two."""
    try:
        given = {**model.kwargs, **inspect.signature(model.function).bind_partial(*model.args).arguments}
    except (TypeError, ValueError):  # it has no signature, or hides it
        given = model.kwargs
    arrays = {
        name: value if isinstance(value, Tensor) else torch.from_numpy(np.array(value))
        for name, value in given.items()
        if name in constant and isinstance(value, Tensor | np.ndarray | int | float)
    }
    if names := changed_data(constant, arrays):
        warn(
            f"The model's argument {quoted(names)} is not the trace's constant_data of that name. Unless the "
            "model has the arguments that it was sampled with, its scores give wrong answers."
        )


def warn_if_resampled(points: Tensor) -> None:
    """Warn if `points`, `(n, d)`, repeat away from each other, as no Markov chain's do."""
    n, d = points.shape
    # MPS has no unique along a dimension.
    moves = points[:, :_COMPARED].cpu().unique_consecutive(dim=0)
    scattered = len(moves) - len(moves.unique(dim=0))
    by_chance = 4 * n * torch.finfo(points.dtype).eps if d == 1 else 0.0
    if scattered > max(2, (_SCATTERED + by_chance) * n):
        warn(
            "The draws look resampled or shuffled, as by get_samples(num_samples), which hides their "
            "correlation and makes mcse too small. Pass them in their original order; to thin them, slice."
        )
