"""The log likelihood of each observation, which ArviZ's `loo` and `compare` need."""

from collections.abc import Callable
from functools import partial
from typing import Any

from pyro.distributions import Unit
from torch import Tensor

from ...draws.sites import Sites
from ...errors import warn
from ...target.batching import Batched
from .isolation import isolated
from .model import Model, Nodes, is_point_mass, log_terms, quoted, sample_sites


def observations(model: Model, values: Callable[[Tensor], Sites], x: Tensor) -> tuple[Sites, Sites]:
    """Compute each observed site's log likelihood (m, *shape) at points `x` (m, d), and give its data.

    `values` leads from one point to the values of the latent sites.
    """
    sites = {k: v for k, v in sample_sites(model.nodes).items() if v["is_observed"] and not is_point_mass(v)}
    # A factor may be a prior, so it counts only in a model that has no other observation.
    data = {name: site["value"] for name, site in sites.items() if not isinstance(site["fn"], Unit)}
    names = list(data or sites)
    if model.discrete and len({_plates(model.nodes[k]) for k in (*names, *model.discrete)}) + len(names) > 2:
        warn(
            f"There is no log_likelihood group, since the summed-out {quoted(model.discrete)} may tie the "
            "observations together. Write a mixture as one observed site, with MixtureSameFamily."
        )
        return {}, data

    def terms(point: Tensor) -> list[Tensor]:
        nodes = model.run(values(point), enumerated=True)
        return [_summed_out(model, nodes, name) for name in names]

    found = Batched(terms, x[:: -(-len(x) // 32)], partial(isolated, x.device))(x) if names else []
    return dict(zip(names, found, strict=True)), data


def _summed_out(model: Model, nodes: Nodes, name: str) -> Tensor:
    own = log_terms(nodes[name])
    if not model.discrete:
        return own
    joint = sum((log_terms(nodes[other]) for other in model.discrete), own)
    return joint.flatten(0, -1 - model.max_plate_nesting).logsumexp(0)


def _plates(site: Any) -> frozenset[str]:
    return frozenset(frame.name for frame in site["cond_indep_stack"])
