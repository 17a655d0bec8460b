"""The batch of chains: how many there are, where they start, where they are, and what they have spent."""

import math
from collections.abc import Callable
from contextlib import suppress

import torch
from torch import Tensor

from ..draws.inputs import to_float64
from ..linalg.ranks import Ranks
from ..linalg.settings import same_subnormals
from ..linalg.tiling import is_gpu
from ..target import Target
from ..target.compiling import least_seconds, recorded
from .hmc import ChainState, Dynamics, Move, move
from .maps import Map, step_cost
from .metric import LinearMap

# The spread of 64 chains gives an error to 9%. Half as many must do where every chain's warm-up is slow.
ENOUGH_CHAINS, _CHAINS_IF_SLOW, _SLOW_SECONDS = 64, 32, 0.01
_MOST_ON_CPU, _MOST_ON_GPU = 512, 4096  # beyond these, a batch is no cheaper for each chain
# G precision² / W: about 30 gradients for each effective draw, and 800 for warm-up, in benchmarks/race.py.
_SHARED_OVER_OWN = 30 / 800
_COARSEST = 0.02  # a coarser precision saves no draws, since the doubts need them
_GPU_WIDTH = 100  # how many times more entries a GPU gets through in the time of a call
_JITTER = 1e-3  # of a coordinate's size, or of one. It spreads a lone start, whose scores then give a scale.


def suitable_chains(target: Target, precision: float | None) -> int:
    """Choose the number of chains m that minimises (W + G / m) (a + b m), the seconds of a whole run.

    Each chain pays for W steps of warm-up, and all share the G gradients that the `precision` needs. A step
    takes a seconds for its calls, and b for each chain.
    """
    on_gpu = is_gpu(target.like.device)
    cost = step_cost(target, learned=False)
    calls, each = cost.seconds(0), (cost.seconds(1) - cost.seconds(0)) / (_GPU_WIDTH if on_gpu else 1)
    if target.loops or each * ENOUGH_CHAINS > _SLOW_SECONDS:
        return _CHAINS_IF_SLOW
    best = math.sqrt(_SHARED_OVER_OWN * calls / each) / min(precision or 1, _COARSEST)
    return min(max(round(best / ENOUGH_CHAINS), 1) * ENOUGH_CHAINS, _MOST_ON_GPU if on_gpu else _MOST_ON_CPU)


class Batch:
    """This process's chains, which start at points `x` (m, d), in a linear map or with the `dynamics` given.

    Attributes:
        state: Where they are.
        total: How many chains all the ranks have.
        spent: How many batched gradients they have taken.
        advance: It is told of each gradient.
    """

    state: ChainState
    dynamics: Dynamics

    def __init__(
        self,
        target: Target,
        x: Tensor,
        ranks: Ranks,
        generator: torch.Generator,
        dynamics: Dynamics | None = None,
    ) -> None:
        self.target, self.ranks, self.generator, self.spent = target, ranks, generator, 0
        self._first, self.total = ranks.span(len(x))
        self.advance: Callable[[int], object] = lambda steps: None
        with ranks.fail_together():
            x, u, log_p = self._starts(to_float64(x))
        if dynamics and target.revision and dynamics.made_for == (target.revision, len(x)):
            self.dynamics, self.state = dynamics, dynamics.enter(x, u, log_p)
        else:
            self._enter(dynamics.map if dynamics else LinearMap(ranks.join(x), ranks.join(u)), x, u, log_p)

    def move(self, step_size: Tensor | float, length: int) -> Move:
        """Move every chain once."""
        result = move(self.dynamics, self.state, step_size, length, self.generator)
        self.state, self.spent = result.state, self.spent + length
        self.advance(length)
        return result

    def seconds(self) -> float:
        """Estimate how long a gradient takes in a loop, by timing a few of the chains."""
        points = self.state.x[:4].to(self.target.like)
        return least_seconds(self.target.with_score, points, 1) * len(self.state.x) / len(points)

    def use(self, transform: Map) -> None:
        """Go on in other coordinates."""
        if transform is not self.dynamics.map:
            self._enter(transform, *self.state[:3])

    def compile(self) -> None:
        """Compile the map and the gradient together. It raises if that fails, and keeps the quicker form."""
        dynamics, z = self.dynamics, self.state.z
        dynamics.compiled = True
        if self.target.loops or not self.target.in_torch:
            raise RuntimeError(self.target.loops or "it is not written in torch")
        with same_subnormals():
            forms = dynamics.force, recorded(dynamics.plain_force, z, compile=True)
        dynamics.force = min(forms, key=lambda form: least_seconds(form, z))

    @property
    def own(self) -> slice:
        """Where this rank's chains are among all."""
        return slice(self._first, self._first + len(self.state.x))

    def _enter(self, transform: Map, x: Tensor, u: Tensor, log_p: Tensor) -> None:
        self.dynamics = Dynamics(self.target, transform)
        self.state, self.dynamics.made_for = self.dynamics.enter(x, u, log_p), (self.target.revision, len(x))
        if self.target.traced and not self.target.loops and not isinstance(transform, LinearMap):
            # As one program, the learned map's many small operations are quicker.
            with suppress(RuntimeError):
                self.dynamics.force = recorded(self.dynamics.plain_force, self.state.z, compile=False)

    def _starts(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Make starts with some spread in every coordinate, and finite scores and log densities."""
        found = self._finite(x, None)
        if (same := (found[0] == found[0][0]).all(0)).any():
            noise = torch.randn(x.shape, generator=self.generator, dtype=x.dtype, device=x.device)
            found = self._finite(found[0] + _JITTER * same * found[0].abs().clamp_min(1) * noise, found)
        return found

    def _finite(
        self, x: Tensor, others: tuple[Tensor, Tensor, Tensor] | None
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Evaluate `x`, and replace a point that has no finite density from `others`, or by a neighbour."""
        like, self.spent = self.target.like, self.spent + 1
        log_p, u = map(to_float64, self.target.with_score(x.to(like.dtype).to(like.device)))
        found, good = (x, u, log_p), (log_p + u.square().sum(1)).isfinite()
        if not len(rows := good.nonzero()[:, 0]) and others is None:
            raise ValueError(
                f"The log density or its gradient is not finite at any of the {len(x):,} starts. It must "
                "be that of the unconstrained points, with data that lie in the likelihood's support."
            )
        if others is None:
            rows = rows[torch.arange(len(x), device=x.device) % len(rows)]
            others = x[rows], u[rows], log_p[rows]
        x, u, log_p = (
            a.where(good.view(-1, *[1] * (a.dim() - 1)), b) for a, b in zip(found, others, strict=True)
        )
        return x, u, log_p
