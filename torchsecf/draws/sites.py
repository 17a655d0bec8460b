"""Named sites: dicts of arrays, packed into the columns of one matrix and back."""

import itertools
from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor

from ..target import Sites as Sites
from .inputs import as_tensor, check_device

Shapes = dict[str, torch.Size]


def as_sites(
    arrays: Mapping[str, Any], name: str, grouped: bool, device: torch.device | None = None
) -> Sites:
    """Convert `arrays` to tensors, which must agree on their leading (chains, draws) or (draws,)."""
    sites = {key: as_tensor(value, f"{name}[{key!r}]", device) for key, value in arrays.items()}
    if not sites:
        raise ValueError(f"There are no draws: {name} is an empty dict. Pass at least one site.")
    first, lead = next(iter(sites.values())), 2 if grouped else 1
    for key, site in sites.items():
        check_device(site, f"{name}[{key!r}]", first.device if device is None else device)
        if site.dim() < lead or site.shape[:lead] != first.shape[:lead]:
            shapes = {key: tuple(site.shape) for key, site in sites.items()}
            raise ValueError(
                f"The sites of {name} have shapes {shapes}. Each must start with the same "
                f"{'(chains, draws)' if grouped else 'number of draws'}."
            )
    return sites


def function_values(function: Callable[[Any], Any], argument: Any, points: Tensor) -> Sites:
    """Call a user's `function` for its sites, on an `argument` that stands for the `points` (m, d)."""
    try:
        found = function(argument)
    except KeyError as error:
        known = list(argument) if isinstance(argument, dict) else "not named"
        raise ValueError(f"The function in sites asked for {error}. The sites are {known}.") from error
    if not isinstance(found, Mapping) or not found:
        raise TypeError(f"sites must return a dict with at least one named array, not {found!r:.40}.")
    result = {}
    for key, value in found.items():
        result[key] = value if isinstance(value, Tensor) else as_tensor(value, f"site {key!r}", points.device)
        if result[key].shape[:1] != points.shape[:1]:
            raise ValueError(
                f"sites gave {key!r} the shape {tuple(result[key].shape)} at {len(points)} points. Put the "
                "points first."
            )
    return result


def pack(sites: Sites, lead: int) -> Tensor:
    """Put the sites side by side, as (*leading, d), where each has `lead` leading dimensions."""
    return torch.cat([site[..., None].flatten(lead) for site in sites.values()], -1)


def unpack(points: Tensor, like: Sites) -> Sites:
    """Split `points` (m, d) into sites (m, *shape), where those of `like` are (n, *shape)."""
    parts = points.split([site.shape[1:].numel() for site in like.values()], -1)
    pairs = zip(like.items(), parts, strict=True)
    return {key: part.reshape(len(part), *site.shape[1:]) for (key, site), part in pairs}


def scalar_labels(shapes: Shapes, first: int = 0) -> list[str]:
    """Label each scalar of sites with these shapes, as in `theta[0,1]`, counting from `first`."""
    indices = ((name, i) for name, shape in shapes.items() for i in itertools.product(*map(range, shape)))
    return [
        f"{name}[{','.join(str(i + first) for i in index)}]" if index else str(name)
        for name, index in indices
    ]


def each_draw(function: Callable[[Any], Any], draws: Tensor | Sites, shape: torch.Size) -> list[Any]:
    """Call a function written for one draw on each, where `shape` is the dimensions that count draws."""
    if isinstance(draws, Tensor):
        return [function(draw) for draw in draws.flatten(0, len(shape) - 1)]
    flat = {key: site.flatten(0, len(shape) - 1) for key, site in draws.items()}
    return [function({key: site[i] for key, site in flat.items()}) for i in range(shape.numel())]


def draw_at(sites: Mapping[str, Tensor], index: int | slice | Tensor) -> Sites:
    """Copy some draws of `sites`, each (n, *shape), so that a model is free to write to them."""
    return {name: value[index].clone() for name, value in sites.items()}


def evenly_spaced(sites: Mapping[str, Tensor], count: int) -> Sites:
    """Copy up to `count` evenly spaced draws of `sites`, each (n, *shape)."""
    return draw_at(sites, slice(None, None, -(-num_draws(sites) // count)))


def num_draws(sites: Mapping[str, Tensor]) -> int:
    """Count the n draws of `sites`, each (n, *shape)."""
    return len(next(iter(sites.values())))
