"""The preconditioned Langevin proposal, on flat vectors."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from pyro.ops.integrator import potential_grad
from torch import Tensor

from ..draws.sites import Sites

_NOISE_STEPS, _NOISE_ENTRIES = 128, 2**16  # noise is drawn in blocks to save calls; these bound the memory


class State(NamedTuple):
    """A point `(d,)`, the same by site, and the potential and its gradient `(d,)` there."""

    point: Tensor
    params: Sites
    potential: float
    gradient: Tensor


class Proposal:
    """Draws from N(x + h²Σu/2, h²Σ), where u is minus the gradient of the potential."""

    def __init__(self, potential_fn: Callable[[Sites], Tensor], like: Sites) -> None:
        self.potential_fn = potential_fn
        self._shapes = {name: like[name].shape for name in sorted(like)}
        self._sizes = [shape.numel() for shape in self._shapes.values()]
        self._noise: list[tuple[Tensor, float, float]] = []

    def flatten(self, sites: Sites) -> Tensor:
        """Join one draw of each site, in order of name, into `(d,)`."""
        return torch.cat([sites[name].reshape(-1) for name in self._shapes])

    def unflatten(self, flat: Tensor) -> Sites:
        """Split `(..., d)` into sites, each `(..., *shape)`."""
        batch, parts = flat.shape[:-1], flat.split_with_sizes(self._sizes, -1)
        pairs = zip(self._shapes.items(), parts, strict=True)
        return {name: part.reshape(batch + shape) for (name, shape), part in pairs}

    def precondition(self, covariance: Tensor) -> None:
        """Set Σ, given as `(d, d)` or as its diagonal `(d,)`, before the first proposal."""
        diagonal = covariance.ndim == 1
        self._root = covariance.sqrt() if diagonal else torch.linalg.cholesky(covariance)
        self._root_t = self._root.t()
        # Either one computes a + value * root @ b in a single call.
        self._add_product = _add_diagonal if diagonal else _add_dense

    def start(self, params: Sites) -> State:
        """Evaluate the state at `params`, which must be one that a chain can leave."""
        point = self.flatten(params).detach().clone()
        if not point.is_floating_point():
            raise TypeError(f"initial_params must be floating-point, not {point.dtype}.")
        state = self.evaluate(point)
        if not (math.isfinite(state.potential) and state.gradient.isfinite().all()):
            raise ValueError(
                "The potential or its gradient is not finite at the start of the chain. Pass initial_params, "
                "in unconstrained space, where the density is positive."
            )
        return state

    def evaluate(self, point: Tensor) -> State:
        """Evaluate the state at `point`, `(d,)`, which takes one gradient."""
        params = self.unflatten(point)
        gradients, potential = potential_grad(self.potential_fn, params)
        return State(point, params, potential.item(), self.flatten(gradients))

    def __call__(self, state: State, step_size: float) -> tuple[State, float, bool]:
        """Propose a state, and give its log Metropolis-Hastings ratio and whether that test passes.

        The move is one leapfrog step from standard normal momentum, so the ratio is minus
        the change in energy and needs no solve with Σ. A ratio that is not finite is -inf.
        """
        if not self._noise:
            self._noise = _draw_noise(state.point)
        noise, squared_norm, log_uniform = self._noise.pop()
        momentum = self._add_product(noise, self._root_t, state.gradient, -step_size / 2)
        new = self.evaluate(self._add_product(state.point, self._root, momentum, step_size))
        momentum = self._add_product(momentum, self._root_t, new.gradient, -step_size / 2)
        kinetic = (squared_norm - momentum.dot(momentum).item()) / 2
        log_ratio = state.potential - new.potential + kinetic
        if not math.isfinite(log_ratio):
            log_ratio = -math.inf
        return new, log_ratio, log_uniform < log_ratio


def _add_diagonal(a: Tensor, diagonal: Tensor, b: Tensor, value: float) -> Tensor:
    return torch.addcmul(a, diagonal, b, value=value)


def _add_dense(a: Tensor, matrix: Tensor, b: Tensor, value: float) -> Tensor:
    return torch.addmv(a, matrix, b, alpha=value)


def _draw_noise(like: Tensor) -> list[tuple[Tensor, float, float]]:
    """Draw a normal vector like `like`, its squared norm and a log uniform, for each of many steps."""
    steps = max(1, min(_NOISE_STEPS, _NOISE_ENTRIES // len(like)))
    normal = like.new_empty(steps, len(like)).normal_()
    log_uniform = like.new_empty(steps).uniform_().log_()
    norms = normal.square().sum(-1)
    return list(zip(normal.unbind(), norms.tolist(), log_uniform.tolist(), strict=True))
