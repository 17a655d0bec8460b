"""Sites that Pyro does not save: deterministic ones, and the originals of reparameterised ones."""

from functools import partial
from typing import Any

import torch
from pyro.distributions import Delta

from ...draws.sites import Sites
from ...errors import warn
from .batching import agree, evenly_spaced, map_draws, num_draws
from .model import Model, quoted, sample_sites

_RECHECKED = 64  # draws at which the sites are computed twice: more catch rarer noise, at more cost
_MOST_BYTES = 2**30  # for all the draws of one site, which the user never asked Pyro to keep


def derived_sites(model: Model, values: Sites, progress: bool | None) -> Sites:
    """Each derived site, `(n, *shape)`, at the latent `values`, each `(n, *shape)`.

    One that is no function of those values is left out with a warning: an average of it would
    not be a posterior mean.
    """
    names = [name for name, site in sample_sites(model.nodes).items() if _is_point_mass(site)]
    if large := [k for k in names if model.nodes[k]["value"].nbytes * num_draws(values) > _MOST_BYTES]:
        warn(
            f"Left out {quoted(large)}: the draws of each would take over {_MOST_BYTES / 2**30:g} GiB. "
            "Compute the entries that you need in the integrand."
        )
        names = [name for name in names if name not in large]
    if not names:
        return {}
    compute = partial(values_of, model, names)
    # Discrete sites get new random values in each run, so they show up as fresh noise does.
    with torch.no_grad():
        some = evenly_spaced(values, _RECHECKED)
        once, again = (map_draws(compute, some, "Checking sites", False) for _ in range(2))
        sites = map_draws(compute, values, "Deterministic sites", progress)
    kept = [k for k in sites if k in once and k in again and agree(once[k], again[k])]
    if dropped := [name for name in names if name not in kept]:
        cause = f"the summed-out {quoted(model.discrete)} or on " if model.discrete else ""
        warn(
            f"Left out {quoted(dropped)}: not a fixed-shape function of the continuous latent sites. A site "
            f"that depends on {cause}fresh random numbers has no value at a draw. Record its conditional "
            "mean instead."
        )
    return {name: sites[name] for name in kept if not _is_data(model.nodes[name], sites[name])}


def values_of(model: Model, names: list[str], draw: Sites) -> Sites:
    """The values that those sites take when the model is run at one `draw`."""
    nodes = model.run(draw)
    return {name: nodes[name]["value"].detach() for name in names if name in nodes}


def _is_point_mass(site: Any) -> bool:
    fn = site["fn"]
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return bool(site["is_observed"]) and isinstance(fn, Delta)


def _is_data(site: Any, value: torch.Tensor) -> bool:
    """A reparameterised observation is a point mass too, but one that never moves."""
    return not site["infer"].get("_deterministic") and bool((value == value[0]).all())
