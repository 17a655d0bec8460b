"""Warm-up: choosing the map, the step size and the trajectory's length from what the whole batch does.

With hundreds of chains, one move measures a kernel's acceptance rate and its autocorrelation ρ. The kernel
that is kept has the shortest memory, -length / log ρ gradients, in its slowest statistic. That is the
criterion of ChEES (Hoffman et al. 2021), for the worst coordinate and not their sum, searched by doubling.
"""

import math
from collections import deque
from dataclasses import replace
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from .batch import Batch
from .hmc import Kernel, State
from .maps import Linear, Map, hubs_of, learn

# Above the usual 0.65 to 0.8: the slowest row's error comes from chains that linger in a stiff tail.
_ACCEPTANCE = 0.85
_SETTLED = 1.5  # a step size that must change by more than this was too far off to judge a length by
_LEARNED_COST = 1.25  # of a step in the learned map, with its share of the table, over one in the linear map
_NO_WORSE = 1.5  # a newer map has seen more of the tails, so it is taken unless its memory is so much longer
_WINDOWS = 6  # in the usual warm-up: one for each of three maps, and the rest to forget in
_EXTRA_WINDOWS = 3  # for a batch that is still spreading
# Of the points, beyond the last map's range in a hub: five times what chance gives. The other coordinates are
# many, so they are allowed twice that.
_SPREADING = 0.01
_POINTS = 1000  # to learn a map from, or four for each coordinate if that is more


class Tuned(NamedTuple):
    """A `kernel`, and its `memory`: the gradients in which its slowest autocorrelation falls by e."""

    kernel: Kernel
    memory: float = math.inf

    @property
    def cost(self) -> float:
        """The memory, in the time of a step in the linear map."""
        return self.memory * (1 if isinstance(self.kernel.map, Linear) else _LEARNED_COST)


def tune(batch: Batch, x: Tensor, u: Tensor, steps: int) -> Tuned:
    """Spend `steps` gradients, or up to half as many again, starting from this rank's draws (n, d)."""
    warm_up, end, window = _WarmUp(batch, x, u), batch.spent + steps, max(steps // _WINDOWS, 2)
    latest, stop = end + _EXTRA_WINDOWS * (steps // _WINDOWS), batch.spent + 2 * window
    best = warm_up.settle(warm_up.next_map(None, window, exploring=True), stop)
    # A map holds only a little beyond the hubs' range, so a funnel's neck takes several, and fills slowly.
    while (stop := batch.spent + window) + 2 * window <= latest:
        hubs = hubs_of(best.kernel.map)
        if not (warm_up.spreading(hubs) or (hubs and stop + 2 * window <= end)):
            break
        best = warm_up.settle(warm_up.next_map(best, window, exploring=True), stop)
    end = min(max(end, batch.spent + 2 * window), latest)
    if batch.spent + 2 * window <= end:
        best = warm_up.next_map(best, window, exploring=False)
    # The chains must also forget that the map was fitted to them.
    return warm_up.settle(warm_up.lengthen(best, end), end)


class _WarmUp:
    """Moves of `batch`, which leave points to learn from. The first are this rank's `x` and `u` (n, d)."""

    def __init__(self, batch: Batch, x: Tensor, u: Tensor) -> None:
        self.batch, wanted = batch, max(_POINTS, 4 * x.shape[1])
        every = max(batch.ranks.span(len(x))[1] // wanted, 1)
        self.visited = deque([(x[::every], u[::every])], math.ceil(wanted / batch.total))

    def next_map(self, best: Tuned | None, steps: int, exploring: bool) -> Tuned:
        """Learn from the latest points of all the ranks, and try each map for up to `steps`."""
        x, u = self._latest()
        self.bounds = x.amin(0), x.amax(0)
        earlier = None if best is None else best.kernel.map
        # Once the learned map has won, the linear one is not tried again.
        maps: list[Map] = [Linear(x, u)] if earlier is None or isinstance(earlier, Linear) else []
        maps.append(learn(x, u, earlier, exploring))
        newer = min((self._trial(own, self.batch.spent + steps) for own in maps), key=lambda own: own.cost)
        return newer if best is None or newer.cost < _NO_WORSE * best.cost else best

    def lengthen(self, best: Tuned, end: int) -> Tuned:
        """Double the length for as long as that shortens the memory."""
        while self.batch.spent + 2 * best.kernel.length <= end:
            longer = self._move(replace(best.kernel, length=2 * best.kernel.length))
            if longer.memory >= best.memory:
                break
            best = longer
        return best

    def settle(self, best: Tuned, end: int) -> Tuned:
        """Go on correcting the step size."""
        while self.batch.spent + best.kernel.length <= end:
            best = self._move(best.kernel)
        return best

    def spreading(self, hubs: list[int]) -> bool:
        """Whether the chains have gone beyond the points that the last map was learned from."""
        x, (low, high) = self._latest()[0], self.bounds
        beyond: list[int] = ((x < low) | (x > high)).sum(0).tolist()
        return max([max(beyond) / 2, *(beyond[j] for j in hubs)]) > _SPREADING * len(x)

    def _latest(self) -> tuple[Tensor, Tensor]:
        x, u = (self.batch.ranks.join(torch.cat(part)) for part in zip(*self.visited, strict=True))
        return x, u

    def _trial(self, transform: Map, end: int) -> Tuned:
        # This step size suits a standard normal.
        tried = Tuned(Kernel(transform, self.batch.state.x.shape[1] ** -0.25, 2))
        while self.batch.spent + tried.kernel.length <= end:
            size, tried = tried.kernel.step_size, self._move(tried.kernel)
            if 1 / _SETTLED < tried.kernel.step_size / size < _SETTLED:
                break
        return self.lengthen(tried, end)

    def _move(self, kernel: Kernel) -> Tuned:
        """Move once, and correct the step size."""
        batch = self.batch
        before, move = batch.state, batch.move(kernel)
        self.visited.append(batch.state[:2])
        found = batch.mean(move.acceptance), _least_jump(batch, before)
        acceptance, jump = torch.stack(found).tolist()
        # In many dimensions the acceptance rate is 2Φ(-ch²) (Beskos et al. 2013). The limits bound a change.
        quantile = NormalDist().inv_cdf
        factor = math.sqrt(quantile(_ACCEPTANCE / 2) / quantile(min(max(acceptance, 1e-4), 0.97) / 2))
        memory = -kernel.length / math.log1p(-min(max(jump, 1e-9), 0.95))
        return Tuned(replace(kernel, step_size=kernel.step_size * factor), memory)


def _least_jump(batch: Batch, before: State) -> Tensor:
    """The least 1 - ρ among the coordinates, their distances from the centre, and the log density."""
    centre = batch.mean(before.x)
    old, new = (
        torch.cat([state.x, (state.x - centre).abs(), state.log_p[:, None]], 1)
        for state in (before, batch.state)
    )
    middle = batch.mean(old + new) / 2
    variances = batch.mean((old - middle).square() + (new - middle).square())
    return (batch.mean((new - old).square()) / variances).nan_to_num(0).min()
