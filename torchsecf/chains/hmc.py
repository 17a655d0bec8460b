"""One Metropolis-adjusted Hamiltonian move of every chain, in lockstep and in the coordinates z of a map.

The energy is H = -log p(x) - log |dx/dz| + |momentum|² / 2. Nothing here waits for the device.
"""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..draws.inputs import to_float64
from ..target import Target
from ..target.program import Function
from .maps import Map

# A rise in the energy that no stable trajectory has. Stan's 1,000 would miss most of the short trajectories
# that a funnel's neck turns back.
_DIVERGENT = 15.0
# Of the mean step size. Each chain draws its own up to this, with a density that rises from zero. That breaks
# up periodic orbits, and the small steps reach where the curvature is too high for the usual one.
_LONGEST_STEP = 1.5
#: In a whitened Gaussian the leapfrog is stable below two, and a chain's own step may be half as large again.
LARGEST_STEP = 1.0
_LONGEST = 128  # leapfrog steps in a trajectory


class ChainState(NamedTuple):
    """Where m chains are, in float64: the point, score and log density in x, and then the same in z."""

    x: Tensor
    u: Tensor
    log_p: Tensor
    z: Tensor
    force: Tensor
    log_density: Tensor

    def take(self, rows: Tensor | slice) -> "ChainState":
        """Take the chains that `rows` picks."""
        return ChainState(*(field[rows] for field in self))


class Move(NamedTuple):
    """The new `state`; and (m,) each proposal's `acceptance` probability, and what became of it."""

    state: ChainState
    acceptance: Tensor
    taken: Tensor
    diverged: Tensor


class Dynamics:
    """A `target` in the coordinates of a `map`.

    Attributes:
        force: From z (m, d) to a list of the score in z, which is all that a trajectory's inner steps need.
            It may be replaced by a recorded or a compiled form of itself.
        compiled: Whether compiling has been tried.
        made_for: The target's revision and the number of chains, for which `force` holds.
    """

    def __init__(self, target: Target, map: Map) -> None:
        self.target, self.map, self.compiled = target, map, False
        self.force: Function = self.plain_force
        self.made_for: tuple[object, int] | None = None

    def enter(self, x: Tensor, u: Tensor, log_p: Tensor) -> ChainState:
        """Build the state at points whose scores and log density are known."""
        z, force, log_volume = self.map(x, u)
        return ChainState(x, u, log_p, z, force, log_p + log_volume)

    def at(self, z: Tensor) -> ChainState:
        """Evaluate the state at `z` (m, d)."""
        x, log_volume, push = self.map.pull(z)
        log_p, u = (to_float64(own) for own in self.target.with_score(self._shown(x)))
        return ChainState(x, u, log_p, z, push(u), log_p + log_volume)

    def plain_force(self, z: Tensor) -> list[Tensor]:
        """Evaluate the score in z, by the map and the target as they are."""
        x, _, push = self.map.pull(z)
        return [push(to_float64(self.target.score(self._shown(x))))]

    def _shown(self, x: Tensor) -> Tensor:
        # A model is given only finite points, since a failed assertion on a GPU ends the process's use of it.
        return x.to(self.target.like.dtype).nan_to_num(0, 0, 0).to(self.target.like.device)


def suitable_step(d: int) -> float:
    """Choose the step size that suits a standard normal in d dimensions."""
    return float(d**-0.25)


def suitable_length(step_size: float, width: float) -> int:
    """Count the steps of a quarter period at that `width`, which make a Gaussian's point independent."""
    return min(max(round(math.pi / 2 * width / step_size), 2), _LONGEST)


def leapfrog(
    dynamics: Dynamics, start: ChainState, momentum: Tensor, step: Tensor, length: int
) -> tuple[ChainState, Tensor]:
    """Advance the state and the momentum (m, d) by `length` leapfrog steps, of the size `step` (m, 1)."""
    momentum = momentum.addcmul(step, start.force, value=0.5)
    z = start.z.addcmul(step, momentum)
    for _ in range(length - 1):
        momentum = momentum.addcmul(step, dynamics.force(z)[0])
        z = z.addcmul(step, momentum)
    end = dynamics.at(z)
    return end, momentum.addcmul(step, end.force, value=0.5)


def move(
    dynamics: Dynamics, start: ChainState, step_size: Tensor | float, length: int, generator: torch.Generator
) -> Move:
    """Move each chain once, with one `step_size` or its own (m, 1). What is not finite is rejected."""
    like: dict[str, Any] = {"dtype": start.z.dtype, "device": start.z.device, "generator": generator}
    step = _LONGEST_STEP * step_size * torch.rand(len(start.z), 1, **like).sqrt()
    momentum = torch.randn(start.z.shape, **like)
    end, last = leapfrog(dynamics, start, momentum, step, length)
    rise = (last.square() - momentum.square()).sum(1) / 2 + start.log_density - end.log_density
    stable = (rise + end.x.to(dynamics.target.like.dtype).sum(1)).isfinite() & (rise < _DIVERGENT)
    acceptance = (-rise).clamp_max(0).exp().where(stable, 0)
    taken = torch.rand(len(rise), **like) < acceptance
    fields = (
        new.where(taken.view(-1, *[1] * (new.dim() - 1)), old) for new, old in zip(end, start, strict=True)
    )
    return Move(ChainState(*fields), acceptance, taken, ~stable)
