"""The model that the chains evaluate: the draws' own, or the user's `log_prob` and `sites`."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from ..adapters.pyro.batching import Repeated
from ..draws.draws import Density, Draws, Source
from ..draws.inputs import as_tensor, to_float64
from ..draws.scores import NO_GRADIENT, summed
from ..draws.sites import Sites, pack, unpack
from ..errors import check_not_memory
from ..linalg.tiling import full_precision
from .hmc import State

_NO_DENSITY = (
    "refine needs the model, which a stored or hand-made Draws lacks. Pass the sampler's run; or log_prob, "
    "the unnormalised log density on R^d, written in torch for points (m, d)."
)
_STAN = (
    "Stan's files do not hold the model. Pass log_prob, the log density at Stan's unconstrained points, and "
    "sites, both written in torch; or run Stan for longer."
)


@dataclass(frozen=True)
class Model:
    """A density with its `with_score`, for points in the dtype and on the device of `like`."""

    density: Density
    like: Tensor

    @classmethod
    def of(cls, draws: Draws, log_prob: Any, sites: Any) -> "Model":
        """The arguments are those of `refine`."""
        own, examples = draws._density, draws.samples[:2].detach()
        if log_prob is None and not isinstance(own, Density):
            own = _STAN if draws._source in (Source.STAN, Source.STAN_SAVED) else own
            raise ValueError(f"refine cannot carry these draws on. {own}" if own else _NO_DENSITY)
        density = own if isinstance(own, Density) else Density(log_prob)
        if log_prob is not None:
            density = Density(_log_density(log_prob), sites=density.sites, original=density.original)
        if density.with_score is None:
            density = _differentiated(density, examples)
        if sites is not None:
            if not callable(sites):
                raise TypeError(
                    f"sites must be a function from points (m, d) to a dict, not {type(sites).__name__}."
                )
            density = density._replace(sites=partial(_checked_sites, sites))
        elif density.sites is None and draws.sites is not None:
            density = density._replace(sites=_own_sites(draws))
        model = cls(density, examples[:0])
        # A mistake in `sites` should show before the work.
        model.sites(examples)
        return model

    def __call__(self, x: Tensor) -> State:
        """The state, in float64, at points `x` (m, d)."""
        assert self.density.with_score is not None
        with full_precision(self.like.device):
            log_p, u = self.density.with_score(x.to(self.like.dtype).to(self.like.device))
        return State(x, to_float64(u), to_float64(log_p))

    def sites(self, points: Tensor) -> Sites:
        """The values to report at `points` (m, d); none if the points are themselves reported."""
        with full_precision(points.device):
            return {} if self.density.sites is None else self.density.sites(points.clone())


def _log_density(log_prob: Any) -> Callable[[Tensor], Tensor]:
    if isinstance(log_prob, Distribution):
        return lambda points: summed(log_prob, points, points.shape[:-1])
    if not callable(log_prob):
        raise TypeError(
            f"log_prob must be a function of points (m, d), not {type(log_prob).__name__}: refine needs the "
            "density at new points."
        )
    return log_prob  # type: ignore[no-any-return]


def _differentiated(density: Density, examples: Tensor) -> Density:
    """`density` with scores by autograd, in chunks that fit in memory. It works at `examples` (2, d)."""

    def many(draws: Sites) -> Sites:
        return dict(zip(("log_p", "u"), _value_and_gradient(density.at, draws["x"]), strict=True))

    def one(draw: Sites) -> Sites:
        return {key: value[0] for key, value in many({"x": draw["x"][None]}).items()}

    try:
        many({"x": examples})
        repeated = Repeated(one, many, {"x": examples})
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        check_not_memory(error)
        raise ValueError(
            f"log_prob failed on {examples.dtype} points of shape {tuple(examples.shape)} ({error}). It must "
            "be written in torch for points (m, d) on R^d, and give one number for each."
        ) from error

    def with_score(points: Tensor) -> tuple[Tensor, Tensor]:
        found = repeated({"x": points})
        return found["log_p"], found["u"]

    return density._replace(with_score=with_score, batched=lambda: density.batched() and repeated.chunk > 1)


def _value_and_gradient(log_density: Callable[[Tensor], Any], x: Tensor) -> tuple[Tensor, Tensor]:
    """Unlike `scores.gradient`, this looks at no value, so it never waits for the device."""

    def values_at(points: Tensor) -> Tensor:
        values = log_density(points)
        if not (isinstance(values, Tensor) and values.requires_grad):
            raise ValueError(NO_GRADIENT)
        if values.numel() != len(points):
            raise ValueError(f"it returned shape {tuple(values.shape)}")
        return values.flatten()

    if torch.is_inference_mode_enabled():
        # Plain autograd could not save what `log_density` holds, if that was made in this mode.
        with torch.inference_mode(False), torch.no_grad():
            values, backward = torch.func.vjp(values_at, x.clone())[:2]
            return values, backward(torch.ones_like(values))[0]
    with torch.enable_grad():
        points = x.detach().requires_grad_()
        values = values_at(points)
        return values.detach(), torch.autograd.grad(values.sum(), points)[0]


def _own_sites(draws: Draws) -> Callable[[Tensor], Sites]:
    """The sites of draws that were given as a dict, which are only their points under names."""
    assert draws.sites is not None
    if draws.labels is None or not torch.equal(pack(draws.sites, 1).to(draws.samples), draws.samples):
        raise ValueError(
            "These draws report sites that refine cannot compute at new points. Pass sites, a function from "
            "points (m, d) to a dict of those values."
        )
    return partial(unpack, like=draws.sites)


def _checked_sites(sites: Callable[[Tensor], Any], points: Tensor) -> Sites:
    found = sites(points)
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
