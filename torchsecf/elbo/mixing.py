"""Finding a model or a guide that mixes its particles, as `z - z.mean()` does: legal shapes, a wrong loss.

There are two tests, and neither has a scale of its own. The derivative of one particle's density in another's
values must be exactly zero, however slight the mixing is. And a particle that is run alone must give the same
densities to rounding, which covers what has no derivative: `len(z)`, or a sum of discrete values.
"""

from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import pyro
import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Independent, TransformedDistribution

from .sites import is_point_mass

_ROUNDINGS = 16  # between two sums that were taken in different orders
_MARGIN, _RERUNS = 30, 8  # chance alone almost never gives 30 times the largest of eight differences
_DISCRETE_PARTICLES = 8  # with few values, one or two particles may agree with a mixture by luck

Terms = dict[tuple[str, str, str], Tensor]  # by the site, its trace, and what is measured there


class Record(NamedTuple):
    """A run's latent `values`, its plates' `indices`, and the `terms` to compare."""

    values: dict[str, Tensor]
    indices: dict[str, Tensor]
    terms: Terms


class Recorder(Messenger):
    """Notes what is needed to repeat a run. If `differentiable`, every real value gets a gradient."""

    def __init__(self, differentiable: bool = False) -> None:
        super().__init__()
        self.differentiable = differentiable
        self.values: dict[str, Tensor] = {}
        self.indices: dict[str, Tensor] = {}

    def _pyro_post_sample(self, msg: Any) -> None:
        name, value = msg["name"], msg["value"]
        if msg["is_observed"] or not isinstance(value, Tensor):
            return
        if site_is_subsample(msg):
            self.indices[name] = value
        elif name not in self.values:
            if self.differentiable and value.is_floating_point() and not value.requires_grad:
                msg["value"] = value.clone().requires_grad_().clone()
            self.values[name] = msg["value"]

    def record(self, traces: tuple[Any, Any]) -> Record:
        return Record(self.values, self.indices, _terms(traces))


def sample_sites(trace: Any) -> dict[str, Any]:
    return {name: site for name, site in trace.nodes.items() if site["type"] == "sample"}


def mixed_site(together: Record, n: int, run_alone: Callable[[], tuple[Any, Any]] | None) -> str | None:
    """The first site that is wrong in a record of `n` particles, each tensor `(n, ...)`.

    `run_alone` gives the traces of one particle, or is None for a model that is written only for a plate.
    """
    for key, term in together.terms.items():
        if term.shape[:1] != (n,):
            return key[0]
    if (name := _leaking_site(together)) is not None or run_alone is None:
        return name
    discrete = any(not value.is_floating_point() for value in together.values.values())
    # A nudged value may be just off its simplex.
    with unvalidated(distributions=True):
        for i in {n - 1, *range(min(n, _DISCRETE_PARTICLES) - 1 if discrete else 1)}:
            if (name := _differing_site(together, i, run_alone)) is not None:
                return name
    return None


def _terms(traces: tuple[Any, Any]) -> Terms:
    terms = {}
    for role, trace in zip(("model", "guide"), traces, strict=True):
        for name, site in sample_sites(trace).items():
            if role == "guide" and not site["is_observed"] and is_point_mass(site["fn"]):
                terms[name, role, "value"] = site["value"]
            # Entry by entry and unmasked, so that neither a large sum nor this step's mask hides anything.
            fn = site["fn"]
            while isinstance(fn, Independent | dist.MaskedDistribution):
                if getattr(fn, "_mask", None) is False:
                    break
                fn = fn.base_dist
            else:
                terms[name, role, "entries"] = (
                    site["unscaled_log_prob"] if fn is site["fn"] else fn.log_prob(site["value"])
                )
                terms[name, role, "density"] = site["log_prob"]
    return terms


def _leaking_site(together: Record) -> str | None:
    """The first site whose even particles have a derivative in the odd ones' values, or the reverse."""
    values = [value for value in together.values.values() if value.requires_grad]
    terms = {key: term for key, term in together.terms.items() if term.requires_grad}

    def leaks(outputs: list[Tensor]) -> bool:
        for parity in 0, 1:
            # Random multiples, since the derivatives of a plain sum can cancel.
            parts = [term[parity::2] for term in outputs]
            multiples = [_random_like(part) for part in parts]
            found = torch.autograd.grad(parts, values, multiples, retain_graph=True, allow_unused=True)
            if any(t is not None and t[1 - parity :: 2].nan_to_num(0.0).any() for t in found):
                return True
        return False

    if not values or not terms or not leaks(list(terms.values())):
        return None
    return next((name for (name, *_), term in terms.items() if leaks([term])), None)


def _differing_site(together: Record, i: int, run_alone: Callable[[], tuple[Any, Any]]) -> str | None:
    """The first site where particle `i` gives something else when it is alone."""

    def alone(nudged: bool) -> Terms:
        with _Replay(together, i, nudged) as replay:
            terms = _terms(run_alone())
        # What could not be replayed is taken on trust.
        return terms | {key: t[i] for key, t in together.terms.items() if key[:2] in replay.skipped}

    own, gaps = alone(nudged=False), {}
    for key in together.terms | own:
        if key not in own or key not in together.terms or own[key].numel() != together.terms[key][i].numel():
            return key[0]
        if gap := _gap(own[key], together.terms[key][i]):
            gaps[key] = gap
    # A density may magnify rounding, or have noise of its own, as from dropout. Running it again shows both.
    for _ in range(_RERUNS):
        if gaps:
            again = alone(nudged=True)
            gaps = {key: gap for key, gap in gaps.items() if gap > _MARGIN * _gap(own[key], again[key])}
    return next((name for name, *_ in gaps), None)


def _gap(a: Tensor, b: Tensor) -> float:
    """The largest difference of two entries that are more than a few roundings apart."""
    a, b = a.detach().flatten(), b.detach().flatten().to(a.device).to(a.dtype)
    if not a.is_floating_point():
        return float((a != b).any())
    close = torch.isclose(a, b, _ROUNDINGS * torch.finfo(a.dtype).eps, 0.0, equal_nan=True)
    return 0.0 if close.all() else float((a - b).abs().nan_to_num(torch.inf).masked_fill(close, 0).max())


class _Replay(Messenger):
    """Gives each site and plate particle `i` of `record`. If `nudged`, values move by a few roundings."""

    def __init__(self, record: Record, i: int, nudged: bool) -> None:
        super().__init__()
        self.record, self.i, self.nudged = record, i, nudged
        self.skipped: set[tuple[str, str]] = set()

    def _pyro_sample(self, msg: Any) -> None:
        name, fn, value = msg["name"], msg["fn"], msg["value"]
        if site_is_subsample(msg) and name in self.record.indices:
            msg["value"] = self.record.indices[name][self.i]
        if msg["is_observed"] or name not in self.record.values:
            return
        if value is None:
            # A point mass is left to follow from the values before it.
            if is_point_mass(fn):
                return
            value = self.record.values[name][self.i].reshape(fn.shape(*msg["args"], **msg["kwargs"])).clone()
            if not _is_invertible(fn, value):
                msg["fn"] = fn.mask(False)
                self.skipped.add((name, "guide"))
        if self.nudged and value.is_floating_point():
            change = _ROUNDINGS * torch.finfo(value.dtype).eps * _random_like(value)
            value = torch.where(value == value.round(), value, value * (1 + change))
        msg["value"] = value


def _is_invertible(fn: Any, value: Tensor) -> bool:
    """False for a flow that knows the density only of its own last draw."""
    while isinstance(fn, Independent | dist.MaskedDistribution):
        fn = fn.base_dist
    try:
        if isinstance(fn, TransformedDistribution):
            fn.log_prob(value)
    except (KeyError, NotImplementedError):
        return False
    return True


def _random_like(tensor: Tensor) -> Tensor:
    return torch.randn(tensor.shape, device="cpu").to(tensor.dtype).to(tensor.device)


def unvalidated(distributions: bool) -> AbstractContextManager[None]:
    """Turns off Pyro's checks of a trace, and perhaps the `distributions`' checks of their arguments."""
    more = ["validate_distributions_pyro", "validate_distributions_torch"] if distributions else []
    return pyro.settings.context(**dict.fromkeys(["validate_infer", "validate_poutine", *more], False))
