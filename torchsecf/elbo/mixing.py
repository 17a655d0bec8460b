"""Finding a model that mixes its particles, as `z - z.mean()` does: legal shapes, and a wrong loss."""

from typing import Any

import torch
from pyro import poutine
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample

_TOLERANCE = 1e-3  # of a log density, or absolute: float32 products of two shapes may round differently


class Subsamples(Messenger):
    """Notes the `indices` of each plate, which Pyro prunes from a finished trace."""

    def __init__(self) -> None:
        super().__init__()
        self.indices: dict[str, Any] = {}

    def _pyro_post_sample(self, msg: Any) -> None:
        if site_is_subsample(msg):
            self.indices[msg["name"]] = msg["value"]


class _Last(Messenger):
    """Gives each site the last particle's value in `nodes`, and each plate its `indices`."""

    def __init__(self, nodes: Any, indices: dict[str, Any]) -> None:
        super().__init__()
        self.nodes, self.indices = nodes, indices

    def _pyro_sample(self, msg: Any) -> None:
        name, fn = msg["name"], msg["fn"]
        if site_is_subsample(msg):
            msg["value"] = self.indices.get(name)
        elif msg["value"] is None and name in self.nodes:
            msg["value"] = self.nodes[name]["value"][-1].detach().reshape(fn.shape())


def mixed_site(model: Any, args: Any, kwargs: Any, trace: Any, indices: dict[str, Any]) -> str | None:
    """The first site whose density in the vectorised `trace` is not that of a particle run alone."""

    def alone() -> dict[str, Any]:
        with _Last(trace.nodes, indices):
            single = poutine.trace(model).get_trace(*args, **kwargs)
        single.compute_log_prob()
        return {name: site["log_prob"] for name, site in single.nodes.items() if "log_prob" in site}

    try:
        first, second = alone(), alone()
    except RuntimeError:  # a model that is written only for a plate of particles
        return None
    for name, own in first.items():
        together = trace.nodes[name]["log_prob"] if name in trace.nodes else None
        # A site with noise of its own, as from dropout, cannot be compared.
        if together is None or not together.dim() or not torch.equal(own, second.get(name, own)):
            continue
        if together[-1].numel() != own.numel() or not torch.allclose(
            together[-1].flatten(), own.flatten(), _TOLERANCE, _TOLERANCE, True
        ):
            return name
    return None
