"""The target and the sites that some draws bring with them, or that a user gives in their place."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..draws.draws import Draws, Source
from ..draws.scores import log_density_of
from ..draws.sites import Sites, function_values, pack, unpack
from ..linalg.settings import full_precision
from ..target import Target
from ..target.log_prob import LogProbTarget

_NO_DENSITY = (
    "refine needs the model, which a stored or hand-made Draws lacks. Give a Pyro model back with "
    "from_pyro(model, draws, model_args=...); or pass log_prob, the unnormalised log density on R^d, "
    "written in torch for points (m, d)."
)
_STAN = (
    "Stan's files do not hold the model. Pass log_prob, the log density at Stan's unconstrained points, and "
    "sites, both written in torch; or run Stan for longer."
)


def target_of(draws: Draws, log_prob: Any) -> Target:
    """Make a target of `log_prob`, or else take the draws' own, and bring it up to date."""
    own = target = draws._target
    if isinstance(log_prob, Distribution):
        log_prob = partial(log_density_of, log_prob)
    if callable(log_prob):
        target = LogProbTarget(log_prob, draws.samples, own.original if isinstance(own, Target) else None)
    elif log_prob is not None:
        raise TypeError(
            f"log_prob must be a function of points (m, d), not {type(log_prob).__name__}: refine needs the "
            "density at new points."
        )
    if not isinstance(target, Target):
        own = _STAN if draws._source in (Source.STAN, Source.STAN_SAVED) else own
        raise ValueError(f"refine cannot carry these draws on. {own}" if own else _NO_DENSITY)
    target.refresh()
    return target


@dataclass(frozen=True)
class Reporter:
    """Makes `Draws` of a target's points, with their `sites` and the names that the `source` draws had.

    Attributes:
        rows: How many numbers the sites hold at each draw.
    """

    target: Target
    sites: Callable[[Tensor], Sites]
    labels: list[str] | None
    source: Draws | None
    rows: int

    def __call__(self, x: Tensor, u: Tensor, group: Any) -> Draws:
        """Make `Draws` from points and scores (chains, n, d)."""
        if self.source is not None:
            x, u = (own.to(self.source.samples) for own in (x, u))
        with full_precision(x.device):
            sites = self.sites(x.flatten(0, 1).clone())
        sites = {name: site.unflatten(0, x.shape[:2]) for name, site in sites.items()}
        draws = Draws(x, u, sites=sites or None, group_by_chain=True, process_group=group)
        draws.labels, draws._sites_at = self.labels, self.sites
        draws._original = self.target.original(draws.samples)
        if self.source is not None:
            draws._names, draws._run = self.source._names, self.source._run
        return draws


def reporter(
    target: Target, labels: list[str] | None, examples: Tensor, source: Draws | None = None, sites: Any = None
) -> Reporter:
    """Make a `Reporter` of the user's `sites`, or else the `source` draws'. Try it at `examples` (n, d)."""
    if sites is not None and not callable(sites):
        raise TypeError(f"sites must be a function from points (m, d) to a dict, not {type(sites).__name__}.")
    function: Callable[[Tensor], Sites] = target.sites
    if source is not None:
        function = (lambda x: function_values(sites, x, x)) if sites else _own_sites(source)
    # A mistake in `sites` should show before the work.
    with full_precision(examples.device):
        rows = sum(site[0].numel() for site in function(examples.clone()).values())
    return Reporter(target, function, labels, source, rows or examples.shape[1])


def _own_sites(draws: Draws) -> Callable[[Tensor], Sites]:
    if draws._sites_at is not None:
        return draws._sites_at
    if draws.sites is None:
        return lambda x: {}
    if isinstance(draws._target, Target) and not isinstance(draws._target, LogProbTarget):
        return draws._target.sites
    # Draws that were given as a dict have only their points, under names.
    if draws.labels is None or not torch.equal(pack(draws.sites, 1).to(draws.samples), draws.samples):
        raise ValueError(
            "These draws report sites that refine cannot compute at new points. Pass sites, a function from "
            "points (m, d) to a dict of those values."
        )
    return partial(unpack, like={name: site[:0] for name, site in draws.sites.items()})
