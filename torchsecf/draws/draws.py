"""Points and their scores."""

import copy
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from enum import Enum
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..errors import check_flag, check_integer
from ..linalg.ranks import Ranks
from ..linalg.settings import full_precision
from ..target import Target
from ..target.log_prob import LogProbTarget
from .export import inference_data, resampled, sampled_sites
from .inputs import (
    as_points_and_scores,
    as_tensor,
    check_device,
    check_finite,
    check_shapes,
    coordinate_names,
    widest_float,
)
from .scores import LogProb, check_fixed, gradient, log_density_of, unconstrained
from .sites import Sites, as_sites, pack, scalar_labels

_UNSTORED = "_target", "_tuning", "_table", "_sites_at"
NO_WEIGHT = "Every one of log_weights is -inf. At least one draw needs a positive weight."


class Source(Enum):
    """How an adapter got the draws, and so which mistakes cannot have been made."""

    SAVED = "samples and their model"
    RUN = "a finished run"
    STAN = "Stan's files"
    STAN_SAVED = "Stan's files without their comments, which count the warm-up"


@dataclass(frozen=True)
class Run:
    """What an adapter knows of a run beyond its numbers.

    Attributes:
        divergences: How many the sampler recorded.
        coordinates: For some sites, the labels along each dimension.
        first_index: What a table calls a site's first element.
        native_index: What the sampler's own language calls it.
        lockstep: Whether the chains are the many independent ones of `sample` or `refine`.
        note: What a table should say of those chains.
        bias: Of their plain average, in standard deviations, from the region where their moves diverged.
        doubt: Why no estimate from the draws should be trusted, if there is a reason.
        fault: Why their scores should not be, or "". It is None until their target has been checked.
    """

    divergences: int = 0
    coordinates: Mapping[str, list[list[str]]] = field(default_factory=dict)
    first_index: int = 0
    native_index: int = 0
    lockstep: bool = False
    note: str = ""
    bias: float = 0.0
    doubt: str = ""
    fault: str | None = None


class Draws:
    """Points on all of R^d, and the gradient of the log density at each.

    Args:
        samples: `(..., n, d)` points; `(n,)` means d = 1. Leading dimensions are a batch of independent
            problems. Or a dict of named sites, each `(n, *shape)`. Tensors, arrays, lists or pandas objects.
        scores: The gradient of log p at each point, in the same form.
        sites: The values to report, by name, with chains and draws first as in `samples`. They are what
            `summary` tabulates and what a callable integrand gets. By default, the samples themselves.
        group_by_chain: The dimension before `n` holds the chains of one problem.
        log_weights: `(..., n)` unnormalised log importance weights, chains grouped or concatenated.
        process_group: A `torch.distributed` group; the draws are then this rank's share.

    Attributes:
        samples: `(..., n, d)` points, chains concatenated.
        scores: `(..., n, d)` scores, likewise.
        log_weights: `(..., n)`, or None.
        num_chains: How many chains of equal length lie end to end.
        sites: The named values that a callable integrand gets, each `(n, *shape)`, or None.
        labels: A name for each of the d coordinates, or None.
    """

    samples: Tensor
    scores: Tensor
    log_weights: Tensor | None
    _source: Source | None = None
    _run = Run()
    #: Or the reason that there is none.
    _target: Target | str | None = None
    #: For a result of `sample` or `refine`, how its chains were tuned, and the table that they stopped on.
    _tuning: Any = None
    _table: Any = None
    _sites_at: Callable[[Tensor], Sites] | None = None

    def __init__(
        self,
        samples: Any,
        scores: Any,
        *,
        sites: Mapping[str, Any] | None = None,
        group_by_chain: bool = False,
        log_weights: Any = None,
        process_group: Any = None,
    ) -> None:
        self.process_group = process_group
        self.sites: Sites | None = None
        self.labels: list[str] | None = None
        self._original: Tensor | None = None
        self._names = coordinate_names(samples)
        ranks = Ranks(process_group)
        with ranks.fail_together():
            self._grouped = check_flag("group_by_chain", group_by_chain)
            if isinstance(samples, Mapping) or isinstance(scores, Mapping):
                x, u = self._read_sites(samples, scores)
            else:
                x, u = as_points_and_scores(samples, scores, self._grouped)
            self.num_chains = x.shape[-3] if self._grouped else 1
            self.samples, self.scores = (t.flatten(-3, -2) if self._grouped else t for t in (x, u))
            check_finite(self.samples, "samples", self.samples.dim() - 2, self.num_chains)
            check_finite(self.scores, "scores", self.samples.dim() - 2, self.num_chains)
            self.log_weights = None if log_weights is None else self._read_log_weights(log_weights)
            self.sites = self.sites if sites is None else self._read_reported(sites)
        layout = (tuple(self.samples.shape[:-2]), x.shape[-1], self.labels, log_weights is not None)
        ranks.check_same(layout, "(batch shape, dimension, sites, whether there are log_weights)")

    @classmethod
    def from_log_prob(
        cls,
        samples: Any,
        log_prob: LogProb,
        *,
        vectorized: bool = True,
        sites: Mapping[str, Any] | None = None,
        group_by_chain: bool = False,
        log_weights: Any = None,
        process_group: Any = None,
    ) -> "Draws":
        """Make draws whose scores come from autograd, and stay differentiable in what `log_prob` depends on.

        The other arguments are as for `Draws`.

        Args:
            log_prob: A `torch.distributions.Distribution`, or an unnormalised callable that gets all the
                draws, `(..., n, d)` or the dict of sites, with chains concatenated. A distribution's
                support is mapped to R^d, Jacobian included; integrands still see the original values.
            vectorized: False if the callable is written for one draw.
        """
        with Ranks(process_group).fail_together():
            check_flag("vectorized", vectorized)
            event = log_prob.event_shape if isinstance(log_prob, Distribution) else torch.Size()
            if len(event) > 1:
                samples = as_tensor(samples, "samples").flatten(-len(event))
            given = cls(samples, samples, group_by_chain=group_by_chain)
            x, shape = given.samples, given.samples.shape[:-1]
            log_density: Callable[[Tensor], Tensor]
            if not isinstance(log_prob, Distribution):
                log_density = partial(log_density_of, log_prob, vectorized=vectorized, like=given.sites)
                original = None
            elif given.sites is None:
                given._original = x.reshape(*shape, *event) if len(event) > 1 else x
                x, log_density, original = unconstrained(log_prob, given._original, shape)
            else:
                raise TypeError("log_prob must be a callable of the dict of sites when samples is a dict.")
            u = gradient(log_density, x)
            if not isinstance(log_prob, Distribution):
                with full_precision(x.device):
                    check_fixed(log_density(x.detach().clone()), log_density(x.detach().clone()))
            check_finite(u, "the gradient of log_prob", len(shape) - 1, given.num_chains)
        if group_by_chain:
            x, u = (t.unflatten(-2, (given.num_chains, -1)) for t in (x, u))
        options = {"sites": sites, "log_weights": log_weights, "process_group": process_group}
        draws = cls(x, u, group_by_chain=group_by_chain, **options)
        draws.sites, draws.labels = draws.sites or given.sites, given.labels
        draws._names, draws._original = given._names, given._original
        draws._target = LogProbTarget(log_density, x, original, vectorized)
        return draws

    def to(self, *args: Any, **kwargs: Any) -> "Draws":
        """Copy the draws to another device or floating-point dtype. The arguments are `Tensor.to`'s."""
        moved = copy.copy(self)
        moved.samples, moved.scores = self.samples.to(*args, **kwargs), self.scores.to(*args, **kwargs)
        if not moved.samples.is_floating_point():
            raise TypeError(f"Draws must stay floating-point, so they cannot become {moved.samples.dtype}.")
        device = moved.samples.device
        moved._tuning = self._tuning if device == self.samples.device else None

        def follow(tensor: Tensor) -> Tensor:
            return tensor.to(*args, **kwargs) if tensor.is_floating_point() else tensor.to(device)

        if self.log_weights is not None:
            # Rounding would ruin logarithms with a large offset.
            kept = self.log_weights if widest_float(device) == torch.float64 else self.log_weights.float()
            moved.log_weights = kept.to(device)
        moved._original = None if self._original is None else follow(self._original)
        moved.sites = None if self.sites is None else {key: follow(site) for key, site in self.sites.items()}
        if moved.samples.dtype != self.samples.dtype:
            for name, tensor in (("samples", moved.samples), ("scores", moved.scores)):
                check_finite(tensor, f"the {tensor.dtype} {name}", tensor.dim() - 2, self.num_chains)
        return moved

    def get_samples(self, num_samples: int | None = None, group_by_chain: bool = False) -> Sites:
        """Return the latent sites, as Pyro's `MCMC.get_samples` gives them and its `Predictive` takes them.

        Args:
            num_samples: How many draws, evenly spaced. By default all. Weighted draws are resampled.
            group_by_chain: Each site is then `(chains, n, *shape)`, and `num_samples` is for each chain.
        """
        sites = sampled_sites(self._named("get_samples"), self.labels)
        chains = self.num_chains if check_flag("group_by_chain", group_by_chain) else 1
        n = len(self.samples)
        count = n if num_samples is None else chains * check_integer("num_samples", num_samples, 1)
        rows = resampled(n, count, self.log_weights, self.samples.device)
        return {name: site[rows.view(chains, -1) if group_by_chain else rows] for name, site in sites.items()}

    def to_arviz(self) -> Any:
        """Export the chains to ArviZ's own container, with a Pyro model's log likelihood and data."""
        groups = {"posterior": self._named("to_arviz")}
        if self.log_weights is not None:
            raise ValueError("ArviZ cannot weight draws. Give it those that get_samples() resamples.")
        if isinstance(self._target, Target):
            groups["log_likelihood"], groups["observed_data"] = self._target.observations(self.samples)
        return inference_data(groups, self.num_chains, self._run.coordinates)

    def __copy__(self) -> "Draws":
        twin = object.__new__(type(self))
        vars(twin).update(vars(self))
        return twin

    def __getstate__(self) -> dict[str, Any]:
        # A target holds closures and the user's model. `torch.load` would refuse a `Run`, but not a dict.
        state = {key: value for key, value in vars(self).items() if key not in _UNSTORED}
        return state | ({"_run": vars(self._run)} if "_run" in state else {})

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if "_run" in state:
            run = dict(state["_run"])
            # Format 3 stored the chains of `refine` as one, with the length of each.
            if length := run.pop("short_length", 0):
                run["lockstep"], self.num_chains, self._grouped = True, len(self.samples) // length, True
            self._run = Run(**run)

    def __repr__(self) -> str:
        sites = "" if self.sites is None else f", sites={list(self.sites)}"
        return f"Draws(shape={tuple(self.samples.shape)}, chains={self.num_chains}{sites})"

    def _named(self, caller: str) -> Sites:
        if self.samples.dim() > 2:
            raise ValueError(f"{caller} gives one problem, but the draws are a batch. Make Draws of each.")
        return self.sites or {"x": self.samples if self._original is None else self._original}

    def _read_sites(self, samples: Any, scores: Any) -> tuple[Tensor, Tensor]:
        if not (isinstance(samples, Mapping) and isinstance(scores, Mapping)):
            raise TypeError("One of samples and scores is a dict and the other is not. Give them one form.")
        if set(samples) != set(scores):
            raise ValueError(
                f"samples has the sites {list(samples)} and scores {list(scores)}. Give them the same keys."
            )
        x = as_sites(samples, "samples", self._grouped)
        device = next(iter(x.values())).device
        u = as_sites({key: scores[key] for key in x}, "scores", self._grouped, device)
        self.sites = {key: site.flatten(0, int(self._grouped)) for key, site in x.items()}
        for key, site in self.sites.items():
            check_shapes(x[key], u[key], f"[{key!r}]")
            chains = len(x[key]) if self._grouped else 1
            check_finite(site, f"samples[{key!r}]", 0, chains)
            check_finite(u[key].reshape(site.shape), f"scores[{key!r}]", 0, chains)
        self.labels = scalar_labels({key: site.shape[1:] for key, site in self.sites.items()})
        return pack(x, 1 + self._grouped), pack(u, 1 + self._grouped)

    def _read_reported(self, sites: Any) -> Sites:
        if not isinstance(sites, Mapping) or not sites:
            raise TypeError(f"sites must be a dict with at least one named array, not {sites!r:.40}.")
        *batch, n = shape = self.samples.shape[:-1]
        grouped, result = (*batch, self.num_chains, n // self.num_chains), {}
        for key, value in sites.items():
            name = f"sites[{key!r}]"
            # A tensor keeps its dtype, so that an integrand can index with it.
            site = value if isinstance(value, Tensor) else as_tensor(value, name, self.samples.device)
            check_device(site, name, self.samples.device)
            if self._grouped and site.shape[: len(grouped)] == grouped:
                site = site.flatten(len(batch), len(batch) + 1)
            if site.shape[: len(shape)] != shape:
                raise ValueError(
                    f"{name} has shape {tuple(site.shape)}. Put the draws first, as in samples: it must "
                    f"start with {grouped if self._grouped else tuple(shape)}."
                )
            result[key] = site
        return result

    def _read_log_weights(self, log_weights: Any) -> Tensor:
        result, shape = as_tensor(log_weights, "log_weights", self.samples.device), self.samples.shape[:-1]
        check_device(result, "log_weights", self.samples.device)
        if result.shape not in (shape, (*shape[:-1], self.num_chains, shape[-1] // self.num_chains)):
            raise ValueError(f"log_weights has shape {tuple(result.shape)}. Pass one a draw: {tuple(shape)}.")
        result = result.reshape(shape)
        # Minus infinity is a weight of zero.
        check_finite(result.clamp_min(0), "log_weights", len(shape) - 1, self.num_chains)
        if self.process_group is None and result.isneginf().all(-1).any():
            raise ValueError(NO_WEIGHT)
        return result


def integrand_argument(draws: Draws) -> Tensor | Sites:
    """Choose what a callable integrand gets: the sites, else the points on their original scale."""
    if draws.sites is not None:
        return dict(draws.sites)
    return draws.samples if draws._original is None else draws._original
