"""The first stage of warm-up: from anywhere to the posterior, each chain with a step size of its own."""

from typing import NamedTuple

from torch import Tensor

from . import evidence
from .hmc import LARGEST_STEP, ChainState, suitable_length, suitable_step
from .metric import LinearMap
from .trail import WINDOW, Trail

_MOST_WINDOWS = 100
# Until the metric is right, a long trajectory is wasted. The limit grows by this much every ten windows.
_LONGEST_AT_FIRST = 16
# A rejection divides a step size by three, so a start that is far out is soon on its way.
_ACCEPTANCE, _RATE = 0.7, 1.5
_GRACE = 3  # windows, before a chain can be given up while the others have not settled


class Arrival(NamedTuple):
    """Whether the chains were seen to have `settled`; their median `step_size`; and their `width` in z."""

    settled: bool
    step_size: float
    width: float


def approach(trail: Trail, end: int) -> Arrival:
    """Move until no chain lags and nothing drifts, or until `end` gradients have been spent."""
    batch = trail.batch
    found = Arrival(False, suitable_step(batch.state.x.shape[1]), 1.0)
    steps = batch.state.x.new_full((batch.total, 1), found.step_size)
    for done in range(1, _MOST_WINDOWS + 1):
        longest = min(_LONGEST_AT_FIRST * (1 + done // 10), (end - batch.spent) // WINDOW)
        if found.settled or longest < 2:
            break
        length = min(suitable_length(found.step_size, found.width), longest)
        for _ in range(WINDOW):
            acceptance = trail.move(steps[batch.own], length)[0][:, None]
            steps = (steps * (_RATE * (acceptance - _ACCEPTANCE)).exp()).clamp_max(LARGEST_STEP)

        window, behind = trail.window(WINDOW + 1), evidence.lagging(trail.window(WINDOW))
        ahead = (~behind).nonzero()[:, 0]
        settled = evidence.settled(ChainState(*(field[:, ahead] for field in window)))
        # The last third of the way is the best guide to the posterior's shape.
        x, u = trail.points(max(done * WINDOW // 3, WINDOW), ahead)
        trail.use(metric := LinearMap(x, u))
        width = evidence.width(metric(x, u).z.unflatten(0, (-1, len(ahead))))
        found = Arrival(settled and not behind.any(), float(steps[ahead].median()), width)
        if settled or done > _GRACE:
            steps = steps[trail.replace(behind if settled else behind & _stalled(window, ahead), ahead)]
    return found


def _stalled(window: ChainState, ahead: Tensor) -> Tensor:
    """Flag the chains (m,) that gain too slowly to catch up. A faster one may be going to another mode."""
    first, last = window.log_p[0], window.log_p[-1]
    return WINDOW * (last - first) < last[ahead].median() - last
