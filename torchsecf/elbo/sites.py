"""Drawing a guide's Gaussian sites from given noise."""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple

import pyro.distributions as dist
import torch
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor, distributions

from .particles import antithetic


class NoiseLayout(NamedTuple):
    """How many Gaussian coordinates a guide asked for, and whether it drew nothing else."""

    width: int = 0
    complete: bool = True


class Supply(Messenger):
    """Gives each Gaussian site its columns of `noise` (n, d).

    Args:
        nesting: The depth of the plate of particles, or None if there is one particle and no plate.
    """

    def __init__(self, noise: Tensor, nesting: int | None) -> None:
        super().__init__()
        self.noise, self.nesting = noise, nesting
        self.used, self.complete = 0, True

    @property
    def layout(self) -> NoiseLayout:
        """What the run has asked for so far."""
        return NoiseLayout(self.used, self.complete)

    def _pyro_sample(self, msg: Any) -> None:
        fn = msg["fn"]
        if msg["value"] is not None or site_is_subsample(msg) or _is_point_mass(fn):
            return
        leading = self.nesting is None or len(getattr(fn, "batch_shape", ())) == self.nesting
        drawn = _draw(fn, self._noise) if leading and not (msg["args"] or msg["kwargs"]) else None
        if drawn is None:
            self.complete, msg["value"] = False, _from_gammas(fn) if leading else None
        else:
            msg["value"], msg["fn"] = drawn

    def _noise(self, shape: torch.Size, like: Tensor) -> Tensor:
        given = self.noise
        start, self.used = self.used, self.used + shape.numel() // len(given)
        noise = given[:, start : self.used].to(like.dtype).to(like.device)
        if missing := self.used - start - noise.shape[1]:
            noise = torch.cat([noise, antithetic(len(given), missing, like)], 1)
        return noise.reshape(shape)


def _is_point_mass(fn: Any) -> bool:
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return isinstance(fn, dist.Delta)


def _draw(fn: Any, noise: Callable[[torch.Size, Tensor], Tensor]) -> tuple[Tensor, Any] | None:
    """Draw from `noise` as `fn.rsample()` would, or give None unless that uses Gaussian noise alone.

    It also gives `fn` with its Gaussian's parameters detached. That drops from the gradient a score function,
    whose mean is zero, and leaves no noise at all where the guide is the posterior (Roeder and others 2017).
    """
    if not getattr(fn, "has_rsample", False):
        return None
    rsample, fixed = type(fn).rsample, copy.copy(fn)
    if rsample in _WRAPPERS:
        if (inner := _draw(fn.base_dist, noise)) is None:
            return None
        value, fixed.base_dist = inner
        for transform in fn.transforms if rsample is distributions.TransformedDistribution.rsample else ():
            value = transform(value)
        return value, fixed
    shape = torch.Size(fn.batch_shape + fn.event_shape)
    if rsample is distributions.Normal.rsample:
        value = torch.addcmul(fn.loc, fn.scale, noise(shape, fn.loc))
    elif rsample is distributions.MultivariateNormal.rsample:
        value = fn.loc + _times(fn._unbroadcasted_scale_tril, noise(shape, fn.loc))
    elif rsample is distributions.LowRankMultivariateNormal.rsample:
        factor = fn._unbroadcasted_cov_factor
        value = fn.loc + _times(factor, noise(fn.batch_shape + factor.shape[-1:], fn.loc))
        value = value + fn._unbroadcasted_cov_diag.sqrt() * noise(shape, fn.loc)
    else:
        return None
    vars(fixed).update({name: t.detach() for name, t in vars(fn).items() if isinstance(t, Tensor)})
    return value, fixed


def _from_gammas(fn: Any) -> Tensor | None:
    """Draw a Gamma, Beta or Dirichlet, whose own `rsample` fails or loops under `vmap`; else give None."""
    while isinstance(fn, distributions.Independent):
        fn = fn.base_dist
    rsample = type(fn).rsample if getattr(fn, "has_rsample", False) else None
    is_gamma, is_beta = (rsample is kind.rsample for kind in (distributions.Gamma, distributions.Beta))
    if not (is_gamma or is_beta or rsample is distributions.Dirichlet.rsample):
        return None
    gammas = torch._standard_gamma((fn._dirichlet if is_beta else fn).concentration)
    limits = torch.finfo(gammas.dtype)
    if is_gamma:
        return (gammas / fn.rate).clamp_min(limits.tiny)  # type: ignore[no-any-return]
    shares = (gammas / gammas.sum(-1, keepdim=True)).clamp(limits.tiny, 1 - limits.eps / 2)
    return shares[..., 0] if is_beta else shares


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return vectors @ matrix.mT if matrix.dim() == 2 else (matrix @ vectors[..., None])[..., 0]


_WRAPPERS = tuple(
    kind.rsample
    for kind in (distributions.Independent, distributions.TransformedDistribution, dist.MaskedDistribution)
)
