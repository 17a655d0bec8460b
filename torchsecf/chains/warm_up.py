"""Warm-up from anywhere: reach the posterior, choose the map, then test a step size and forget the way there.

Each stage ends on what the batch shows, or when its share of the steps is spent. docs/sampling.md has them.
"""

import math
from collections import deque
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from . import evidence
from .batch import Batch
from .hmc import Dynamics, State
from .maps import LearnedMap, LinearMap, Map, hubs_among

_WINDOW = 4  # moves between two looks at the batch
_POINTS = 1000  # to learn a map from, or four for each coordinate if that is more
# Above the usual 0.65 to 0.8: the slowest row's error comes from chains that linger in a stiff tail.
_ACCEPTANCE = 0.82
_LARGEST_STEP = (
    1.0  # in a whitened Gaussian the leapfrog is stable below two, and a step may be half as large again
)
_LONGEST, _LONGEST_AT_FIRST = 128, 16  # leapfrog steps in a trajectory
_TOLERATED = 1.2  # a step size passes its test if it needs no larger change than this
_DIVERGENCES = 0.01  # the share of moves, above which a step size fails
_SPREADING = 0.01  # of the points, beyond the last map's range in a hub: five times what chance gives
_MOST_MAPS = 4  # each reaches about half a standard deviation further into a funnel's neck
_MEMORIES = 3  # that the chains run for after the last change, which leaves 5% of any error
_MAP_COST = 150, 150  # the calls of the learned map, and its entries for each coordinate


class Tuning(NamedTuple):
    """What warm-up chose.

    Attributes:
        dynamics, step_size, length: The chains make trajectories of `length` steps, of that mean size.
        memory: The moves in which their slowest autocorrelation falls by e.
        map: The nearest to a Gaussian, for the estimator. The chains may move in a cheaper one.
        settled: Whether the chains were seen to reach the posterior.
    """

    dynamics: Dynamics
    step_size: float
    length: int
    memory: float
    map: Map
    settled: bool


def warm_up(batch: Batch, steps: int) -> Tuning:
    """Tune `batch`, in up to `steps` gradients."""
    stages, start = _Stages(batch), batch.spent
    settled = stages.approach(start + steps * 2 // 3)
    best = stages.tested(start + steps, stages.moves_to_learn)
    best = stages.with_learned_map(best, start + steps)
    return stages.forget(best, start + steps)._replace(settled=settled)


class _Stages:
    """Moves of `batch`, of which the latest states are kept, whole, to learn from."""

    def __init__(self, batch: Batch) -> None:
        self.batch, d = batch, batch.state.x.shape[1]
        self.moves_to_learn = math.ceil(max(_POINTS, min(4 * d, 4 * _POINTS)) / batch.total)
        self.visited = deque([batch.whole(batch.state)], max(self.moves_to_learn, _WINDOW + 1))
        # This step size suits a standard normal.
        self.step_size, self.width = d**-0.25, 1.0

    def approach(self, end: int) -> bool:
        """Bring every chain to the posterior, each with a step size of its own. Say whether that was seen."""
        batch, windows = self.batch, 0
        steps = batch.state.x.new_full((batch.total, 1), self.step_size)
        while batch.spent + _WINDOW * 2 <= end and windows < 100:
            length = min(
                self._length(float(steps.median())),
                _LONGEST_AT_FIRST * (1 + windows // 10),
                (end - batch.spent) // _WINDOW,
            )
            for _ in range(_WINDOW):
                acceptance = self._move(steps[batch.own], length)[0]
                # A rejection divides the step by three, so a start that is far out is soon on its way.
                steps = (steps * (1.5 * (acceptance[:, None] - 0.7)).exp()).clamp_max(_LARGEST_STEP)
            window, windows = self._window(_WINDOW + 1), windows + 1
            behind = evidence.lagging(self._window(_WINDOW))
            ahead = (~behind).nonzero()[:, 0]
            settled = evidence.settled(State(*(field[:, ahead] for field in window)))
            # A chain that still gains may be on its way to another mode.
            gain = window.log_p[-1] - window.log_p[0]
            stranded = behind & (
                settled
                | (_WINDOW * gain < window.log_p[-1, ahead].median() - window.log_p[-1]) & (windows > 3)
            )
            recent = self._window(max(windows * _WINDOW // 3, _WINDOW))
            batch.use(LinearMap(*(field[:, ahead].flatten(0, 1) for field in recent[:2])))
            self.width = evidence.width(
                batch.dynamics.map(*(f[:, ahead].flatten(0, 1) for f in recent[:2])).z.unflatten(
                    0, (-1, len(ahead))
                )
            )
            self.step_size = float(steps[ahead].median())
            if stranded.any():
                rows = torch.arange(batch.total, device=ahead.device)
                rows = ahead[stranded.cumsum(0) % len(ahead)].where(stranded, rows)
                self.visited = deque((state.take(rows) for state in self.visited), self.visited.maxlen)
                batch.state, steps = batch.dynamics.enter(*self.visited[-1].take(batch.own)[:3]), steps[rows]
            self.visited[-1] = batch.whole(batch.state)
            if settled and not behind.any():
                return True
        return False

    def tested(self, end: int, moves: int = _WINDOW) -> Tuning:
        """Correct one step size for all the chains, until a window of `moves` with it needs no correction."""
        batch, memory, done, cuts = self.batch, math.inf, 0, 0
        while count := min(
            _WINDOW,
            (end - batch.spent)
            // (length := min(self._length(self.step_size), max((end - batch.spent) // 2, 1))),
        ):
            acceptance, diverged = (
                torch.stack(own).double().mean()
                for own in zip(*(self._move(self.step_size, length) for _ in range(count)), strict=True)
            )
            done += count
            memory, self.width = evidence.memory(self._window(done + 1)), evidence.width(self._window(done).z)
            # In many dimensions the acceptance rate is 2Φ(-ch²) (Beskos et al. 2013). The limits bound a change.
            quantile = NormalDist().inv_cdf
            factor = math.sqrt(
                quantile(_ACCEPTANCE / 2) / quantile(min(max(float(acceptance), 1e-4), 0.97) / 2)
            )
            if diverged > _DIVERGENCES and cuts < 1:
                factor, cuts = min(factor, 1 / _TOLERATED**1.5), cuts + 1
            elif cuts:
                factor = min(factor, 1)
            factor = min(factor, _LARGEST_STEP / self.step_size)
            passed = 1 / _TOLERATED < factor < _TOLERATED
            if (passed and done >= moves) or done > moves + 8 * _WINDOW:
                break
            self.step_size *= factor
        return Tuning(
            batch.dynamics, self.step_size, self._length(self.step_size), memory, batch.dynamics.map, True
        )

    def with_learned_map(self, linear: Tuning, end: int) -> Tuning:
        """Learn the map if there are hubs, and move in it if that forgets sooner, in seconds."""
        batch, best = self.batch, linear
        x, u = (field.flatten(0, 1) for field in self._window(self.moves_to_learn)[:2])
        if not (hubs := hubs_among(x, u)):
            return linear
        for _ in range(_MOST_MAPS):
            transport, (low, high) = LearnedMap(x, u, hubs), x[:, hubs].aminmax(dim=0)
            if batch.spent + 2 * _WINDOW * best.length > end:
                return best._replace(map=transport) if best is linear else best
            batch.use(transport)
            self.visited[-1], self.step_size = batch.whole(batch.state), x.shape[1] ** -0.25
            self.width = evidence.width(transport(x, u).z.unflatten(0, (-1, batch.total)))
            tried = self.tested(end, _WINDOW)
            if self._seconds(tried) > (1 if best is linear else 1.5) * self._seconds(best):
                return best._replace(map=transport) if best is linear else best
            best = self.tested(end, self.moves_to_learn - _WINDOW)
            x, u = (field.flatten(0, 1) for field in self._window(self.moves_to_learn)[:2])
            # A map holds only a little beyond its points, so a funnel's neck takes several.
            if ((x[:, hubs] < low) | (x[:, hubs] > high)).double().mean(0).max() < _SPREADING:
                break
        return best

    def forget(self, best: Tuning, end: int) -> Tuning:
        """Run the frozen kernel until the chains no longer remember that it was fitted to them."""
        batch = self.batch
        batch.use(best.dynamics.map)
        # Chains in separate modes never forget, so the wait is no longer than the warm-up so far.
        for _ in range(
            int(min(_MEMORIES * best.memory * best.length, batch.spent, end - batch.spent) / best.length)
        ):
            batch.move(best.step_size, best.length)
        return best._replace(dynamics=batch.dynamics)

    def _move(self, step_size: Tensor | float, length: int) -> tuple[Tensor, Tensor]:
        """Move once. It gives each of all the chains' acceptance, and whether it diverged."""
        result = self.batch.move(step_size, length)
        self.visited.append(self.batch.whole(result.state))
        return self.batch.ranks.join(result.acceptance), self.batch.ranks.join(result.diverged)

    def _window(self, moves: int) -> State:
        return State(*map(torch.stack, zip(*list(self.visited)[-moves:], strict=True)))

    def _length(self, step_size: float) -> int:
        """A quarter of the period along the widest axis, after which a Gaussian's point is independent."""
        return min(max(round(math.pi / 2 * self.width / step_size), 2), _LONGEST)

    def _seconds(self, tuning: Tuning) -> float:
        """About how long the chains take to forget."""
        return (tuning.memory + 0.5) * tuning.length * step_seconds(tuning.dynamics, len(self.batch.state.x))


def step_seconds(dynamics: Dynamics, chains: int) -> float:
    """About how long a CPU takes for one step of so many chains."""
    cost, d = dynamics.target.cost, dynamics.target.like.shape[1]
    calls, entries = _MAP_COST if isinstance(dynamics.map, LearnedMap) else (15, 15)
    return cost._replace(calls=cost.calls + calls, entries=cost.entries + entries * d).seconds(chains)
