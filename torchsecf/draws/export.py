"""Draws in the forms that Pyro and ArviZ take."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..linalg.columns import running_sum
from .inputs import to_float64
from .sites import Sites


def resampled(n: int, count: int, log_weights: Tensor | None, device: torch.device) -> Tensor:
    """Pick `count` of n rows by systematic resampling, (count,). With no weights they are evenly spaced."""
    if log_weights is None:
        return (2 * torch.arange(count, device=device) + 1) * n // (2 * count)
    mass = running_sum(to_float64(log_weights.detach()).softmax(0), 0)
    targets = (torch.arange(count, dtype=mass.dtype, device=mass.device) + 0.5) / count
    return torch.searchsorted(mass, targets).clamp_max(n - 1).to(device)


def sampled_sites(sites: Sites, labels: list[str] | None) -> Sites:
    """Keep the `sites` that own the coordinates with these `labels`; or all of them, if that cannot be told.

    Given a deterministic site, `Predictive` would repeat its values and not compute it at the new inputs.
    """
    owners = {label if label in sites else label.rpartition("[")[0] for label in labels or [""]}
    return {name: site for name, site in sites.items() if name in owners or not owners <= set(sites)}


def inference_data(groups: Mapping[str, Sites], chains: int, coordinates: Mapping[str, Any]) -> Any:
    """Build ArviZ's container. Sites start with the draws of all the `chains`, but for the observed data."""
    try:
        import arviz
        import xarray
    except ImportError:
        raise ImportError("to_arviz needs ArviZ. Install it with: pip install arviz") from None

    # ArviZ's own converters would warn that there are more chains than draws.
    def array(name: str, site: Tensor, drawn: bool) -> Any:
        site = (site.unflatten(0, (chains, -1)) if drawn else site).detach().cpu()
        shape, axes = site.shape[2 * drawn :], coordinates.get(name, [])
        axes = axes if tuple(map(len, axes)) == shape else list(map(range, shape))
        lead = {"chain": range(chains), "draw": range(site.shape[1])} if drawn else {}
        coords = lead | {f"{name}_dim_{i}": axis for i, axis in enumerate(axes)}
        return xarray.DataArray(site.numpy().copy(), coords, list(coords))

    datasets: dict[str, Any] = {}
    for group, own in groups.items():
        arrays = {name: array(name, site, group != "observed_data") for name, site in own.items()}
        datasets |= {group: xarray.Dataset(arrays)} if arrays else {}
    if arviz.__version__.startswith("0."):
        return arviz.InferenceData(**datasets)
    return xarray.DataTree.from_dict(datasets)
