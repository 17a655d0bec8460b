"""Models for which Stein's identity fails, found by running them at a few draws."""

from typing import Any

import torch
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import VonMises

from ...draws.sites import Sites, draw_at, num_draws
from ...errors import warn
from ...target.batching import agree
from ..supports import warn_if_wrapped
from .model import Model, Nodes, bounds, innermost, log_terms, sample_sites

_REPEATS = 3  # runs at one draw; with two, discrete noise would more often repeat itself by chance
_CONTRASTS = 5  # other draws, since a bound such as max(a, b) can stand still between two
_TERM_ROUNDINGS = 1000  # looser than for a sum, since the log density of one term can cancel


def check_model(model: Model, values: Sites) -> None:
    """Raise or warn unless the density is fixed and has no edge; `values` are `(n, *shape)`."""
    runs = [model.run(draw_at(values, 0), enumerated=True) for _ in range(_REPEATS)]
    _check_plates(runs)
    _check_densities(runs)
    n = num_draws(values)
    indices = {(n - 1) * (i + 1) // _CONTRASTS for i in range(_CONTRASTS)}
    others = [model.run(draw_at(values, i), enumerated=True) for i in sorted(indices)]
    _check_supports(model, runs[0], others)


def check_angles(model: Model, values: Sites) -> None:
    """Warn of an angle that has gone round the circle, which Pyro lets it do; `values` are `(n, *shape)`."""
    for name, site in model.latent.items():
        if isinstance(innermost(site), VonMises):
            warn_if_wrapped(name, values[name], "sample it with ProjectedNormal")


def _check_plates(runs: list[Nodes]) -> None:
    for name, site in runs[0].items():
        if not site_is_subsample(site):
            continue
        fn = site["fn"]
        random = fn.subsample_size is not None and fn.subsample_size < fn.size
        chosen = [torch.as_tensor(run[name]["value"]).sort().values for run in runs if name in run]
        if random or not all(torch.equal(chosen[0], other) for other in chosen[1:]):
            raise ValueError(
                f"Plate {name!r} takes a random subsample, so the score differs at every call. "
                "Sample again on all the data, or on a fixed subsample."
            )


def _check_densities(runs: list[Nodes]) -> None:
    first, *others = ({name: _log_density(site) for name, site in sample_sites(run).items()} for run in runs)
    for name, density in first.items():
        if not all(name in other and agree(density, other[name], _TERM_ROUNDINGS) for other in others):
            raise ValueError(
                f"The density of site {name!r} is random: it differs between calls at the same draw, so "
                "there is no score. Make each source of noise a pyro.sample site, turn dropout off, and "
                "sample again."
            )


def _log_density(site: Any) -> Tensor:
    # Sorted, because a shuffle of the data changes nothing.
    return log_terms(site).detach().flatten().sort().values


def _check_supports(model: Model, first: Nodes, others: list[Nodes]) -> None:
    for name, site in sample_sites(first).items():
        if site["infer"].get("_deterministic") or name in model.discrete:
            continue
        moved = (
            not agree(a, b, 0)
            for run in others
            if name in run
            for a, b in zip(_bounds(site), _bounds(run[name]), strict=False)
        )
        if not any(moved):
            continue
        if name in model.latent:
            raise ValueError(
                f"The support of site {name!r} depends on another latent site. Pyro freezes it "
                "at its initial value, so a run samples the wrong density. Sample on a "
                "fixed support and rescale: scale * pyro.sample(..., Uniform(0, 1))."
            )
        warn(
            f"The support of observed site {name!r} depends on a latent site. If the posterior density does "
            "not fall to zero at that edge, the estimates are wrong. Give the latent site a prior whose own "
            "support ends there."
        )


def _bounds(site: Any) -> list[Tensor]:
    try:
        return bounds(site["fn"].support)
    except (AttributeError, NotImplementedError):  # a likelihood need not declare one
        return []
