"""One Metropolis-adjusted Hamiltonian move of every chain, in lockstep and in the coordinates z of a map.

The energy is H = -log p(x) - log |dx/dz| + |momentum|² / 2. Nothing here waits for the device.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from .maps import Map

_DIVERGENT = 1000.0  # a rise in the energy that no stable trajectory has, as in Stan


class State(NamedTuple):
    """Where the chains are: points `x` and scores `u` (m, d), and `log_p` (m,)."""

    x: Tensor
    u: Tensor
    log_p: Tensor


class Move(NamedTuple):
    """The new `state`; and (m,) each proposal's `acceptance` probability, and whether it `diverged`."""

    state: State
    acceptance: Tensor
    diverged: Tensor


@dataclass(frozen=True)
class Kernel:
    """Trajectories of `length` leapfrog steps, which are of `step_size` on average."""

    map: Map
    step_size: float
    length: int

    def move(self, start: State, evaluate: Callable[[Tensor], State], generator: torch.Generator) -> Move:
        """Move each chain once. A trajectory that meets a non-finite density is rejected."""
        x = start.x
        like: dict[str, Any] = {"dtype": x.dtype, "device": x.device, "generator": generator}
        # Each chain draws its own step, with a density that rises from zero. That breaks up periodic orbits,
        # and the small steps reach where the curvature is too high for the usual one.
        step = 1.5 * self.step_size * torch.rand(len(x), 1, **like).sqrt()
        momentum = torch.randn(x.shape, **like)
        z, force, log_volume = self.map(x, start.u)
        before = _energy(start.log_p + log_volume, momentum)
        stable, end, rise = before.isfinite(), start, torch.zeros_like(before)
        for _ in range(self.length):
            momentum = momentum.addcmul(step, force, value=0.5)
            z = z.addcmul(step, momentum)
            points, log_volume, push = self.map.pull(z)
            # The model is shown only finite points: a lost chain waits at its start.
            stable = stable & points.sum(1).isfinite()
            end = evaluate(points.where(stable[:, None], x))
            force = push(end.u)
            momentum = momentum.addcmul(step, force, value=0.5)
            rise = _energy(end.log_p + log_volume, momentum) - before
            stable = stable & rise.isfinite() & (rise < _DIVERGENT)
        acceptance = (-rise).clamp_max(0).exp().where(stable, 0)
        taken = torch.rand(len(x), **like) < acceptance
        state = State(
            end.x.where(taken[:, None], x),
            end.u.where(taken[:, None], start.u),
            end.log_p.where(taken, start.log_p),
        )
        return Move(state, acceptance, ~stable)


def _energy(log_density: Tensor, momentum: Tensor) -> Tensor:
    return momentum.square().sum(1) / 2 - log_density
