"""Warm-up from anywhere: reach the posterior, test a step size, choose the map, and forget the way there.

Each stage ends on what the batch shows, or when its share of the steps is spent. docs/sampling.md has them.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.inputs import to_float64
from . import evidence
from .approach import approach
from .batch import Batch
from .hmc import LARGEST_STEP, Dynamics, suitable_length, suitable_step
from .maps import LearnedMap, Map, hubs_among, step_cost
from .metric import LinearMap
from .trail import WINDOW, Trail

_DIVERGENCES = 0.01  # the share of moves that may diverge before warm-up cuts a step size
_HARMLESS = 0.002  # the share whose bias a usual precision allows, so that later cuts go on down to it
# Above the usual 0.65 to 0.8: the slowest row's error comes from chains that linger in a stiff tail.
_ACCEPTANCE = 0.82
_TOLERATED = 1.2  # a step size passes its test if it needs no larger change than this
_MOST_TESTS = 8
_SPREADING = 0.01  # of the points, beyond the last map's range in a hub: five times what chance gives
_MOST_MAPS = 4  # each reaches about half a standard deviation further into a funnel's neck
_SLOWER = 1.5  # a later map meets harder points than the last one did, so it may seem this much slower
_STALE = 1.3  # a tuning is out of date once its step size needs a change of this factor
_AT_A_WALL = 0.95  # moves that diverge at this acceptance rate would do so with any step size
_FAR = 1.0  # in standard deviations. A posterior that has moved further is approached afresh.
_MEMORIES = 3  # that the chains run for after the last change, which leaves 5% of any error


class Tuning(NamedTuple):
    """What warm-up chose.

    Attributes:
        dynamics, step_size, length: The chains make trajectories of `length` steps, of that mean size.
        memory: The moves in which their slowest autocorrelation falls by e.
        map: The nearest to a Gaussian, for the estimator. The chains may move in a cheaper one.
        settled: Whether the chains were seen to reach the posterior.
        mixed: Whether they were then seen to forget their starts, which a later run need not show again.
        cuts: How often the step size has been cut since.
        acceptance, diverged: Their rates in the last run.
    """

    dynamics: Dynamics
    step_size: float
    length: int
    memory: float
    map: Map
    settled: bool = True
    mixed: bool = False
    cuts: int = 0
    acceptance: float = _ACCEPTANCE
    diverged: float = 0.0


def warm_up(batch: Batch, steps: int) -> Tuning:
    """Tune `batch`, in up to `steps` gradients."""
    trail, end = Trail(batch), batch.spent + steps
    for last_try in (False, True):
        arrival = approach(trail, end - (end - batch.spent) // 3)
        linear = _tested(trail, end, arrival.step_size, arrival.width, trail.moves_to_learn)
        best = _with_learned_map(trail, end, linear)
        stuck = evidence.stuck(trail.window(4 * WINDOW + 1))
        trail.replace(stuck, (~stuck).nonzero()[:, 0])
        moves = _forget(trail, end, best)
        # This longer window weighs a minor mode more closely than those of the approach could.
        behind = evidence.lagging(trail.window(max(moves, 1)))
        if last_try or moves <= WINDOW or end - batch.spent < steps // 2 or not behind.any():
            break
        trail.replace(behind, (~behind).nonzero()[:, 0])
    return best._replace(dynamics=batch.dynamics, settled=arrival.settled)


def carried_on(
    batch: Batch, tuning: Tuning, x: Tensor, u: Tensor, rows: Tensor, brief: bool
) -> Tuning | None:
    """Adapt the `tuning` that gave points and scores (n, d) to a `batch` that goes on from their `rows`.

    The model may have changed. That moves the scores in z by about as many standard deviations as it moves
    the posterior. If they have moved far there is no tuning, unless the run is too `brief` to find another.
    """
    x, u, join = to_float64(x.detach()), to_float64(u.detach()), batch.ranks.join
    now, before = join(batch.state.force), join(batch.dynamics.map(x[rows], u[rows]).scores)
    moved = (now - before).abs().median(0).values
    if not (brief or (tuning.mixed and moved.max() < _FAR)):
        return None
    # Too small a step costs less than more divergences, or than compiling again.
    keep = tuning.cuts or tuning.diverged or batch.dynamics.compiled
    factor = min(_correction(tuning.acceptance), 1 if keep else LARGEST_STEP / tuning.step_size)
    if not 1 / _STALE < factor < _STALE:
        # The new map removes a part of the cause, so the step size gets half of its correction.
        x, u, step_size = join(x), join(u), tuning.step_size * math.sqrt(factor)
        learned = LearnedMap(x, u, tuning.map.hubs) if tuning.map.hubs else None
        batch.use(learned if learned and tuning.dynamics.map is tuning.map else LinearMap(x, u))
        length = suitable_length(step_size, max(tuning.length * tuning.step_size / (math.pi / 2), 1))
        tuning = tuning._replace(step_size=step_size, length=length, map=learned or batch.dynamics.map)
    elif tuning.diverged > _DIVERGENCES / 2 and tuning.acceptance < _AT_A_WALL:
        tuning = tuning._replace(step_size=tuning.step_size / _TOLERATED)
    # At the same points, the scores' spread follows the precision.
    narrowing = float((now.var(0).sum() / before.var(0).sum()).nan_to_num(1, 1) ** 0.25)
    return tuning._replace(dynamics=batch.dynamics, step_size=tuning.step_size / narrowing)


def _tested(trail: Trail, end: int, step_size: float, width: float, moves: int) -> Tuning:
    """Correct one step size for all the chains, for at least so many `moves`, until a window passes it."""
    batch, memory, diverged, done, cut = trail.batch, math.inf, 0.0, 0, False
    while (left := end - batch.spent) > 0 and done < moves + _MOST_TESTS * WINDOW:
        length = min(suitable_length(step_size, width), max(left // 2, 1))
        results = [trail.move(step_size, length) for _ in range(min(WINDOW, left // length))]
        acceptance, diverged = (float(torch.stack(own).double().mean()) for own in zip(*results, strict=True))
        done += len(results)
        memory, width = evidence.memory(trail.window(done + 1)), evidence.width(trail.window(done).z)
        factor = min(_correction(acceptance), 1 if cut else LARGEST_STEP / step_size)
        if diverged > _DIVERGENCES and not cut:
            factor, cut = min(factor, _TOLERATED**-1.5), True
        if 1 / _TOLERATED < factor < _TOLERATED and done >= moves:
            break
        step_size *= factor
    length = suitable_length(step_size, width)
    return Tuning(batch.dynamics, step_size, length, memory, batch.dynamics.map, diverged=diverged)


def _correction(acceptance: float) -> float:
    """Compute the factor by which the step size h must change to reach the acceptance rate aimed at.

    In many dimensions that rate is 2Φ(-ch²) (Beskos and others, 2013).
    """
    # The limits bound one change, between a quarter and two and a half.
    quantile, acceptance = NormalDist().inv_cdf, min(max(acceptance, 1e-4), 0.97)
    return math.sqrt(quantile(_ACCEPTANCE / 2) / quantile(acceptance / 2))


def _with_learned_map(trail: Trail, end: int, linear: Tuning) -> Tuning:
    """Learn the map if there are hubs, and move in it if the chains then forget sooner, in seconds."""
    batch, best = trail.batch, linear
    x, u = trail.points(trail.moves_to_learn)
    hubs = hubs_among(x, u)
    for _ in range(_MOST_MAPS if hubs else 0):
        learned, (low, high) = LearnedMap(x, u, hubs), x[:, hubs].aminmax(dim=0)
        best = best._replace(map=learned) if best.dynamics is linear.dynamics else best
        if batch.spent + 2 * WINDOW * best.length > end:
            break
        trail.use(learned)
        width = evidence.width(learned(x, u).z.unflatten(0, (-1, batch.total)))
        tried = _tested(trail, end, suitable_step(x.shape[1]), width, WINDOW)
        if _seconds(batch, tried) > _seconds(batch, best) * (1 if best.map is learned else _SLOWER):
            break
        best = tried
        for _ in range(min(trail.moves_to_learn - WINDOW, (end - batch.spent) // best.length)):
            trail.move(best.step_size, best.length)
        x, u = trail.points(trail.moves_to_learn)
        # A map holds only a little beyond its points, so a funnel's neck takes several.
        if ((x[:, hubs] < low) | (x[:, hubs] > high)).double().mean(0).max() < _SPREADING:
            break
    return best


def _seconds(batch: Batch, tuning: Tuning) -> float:
    """Estimate how long the chains take to forget, if each cut of √2 halves an excess of divergences."""
    cost = step_cost(batch.target, isinstance(tuning.dynamics.map, LearnedMap))
    length = tuning.length * math.sqrt(max(tuning.diverged / _HARMLESS, 1))
    return (tuning.memory + 0.5) * length * cost.seconds(batch.total)


def _forget(trail: Trail, end: int, tuning: Tuning) -> int:
    """Run the frozen kernel until the chains forget that it was fitted to them. It gives the moves made."""
    batch = trail.batch
    trail.use(tuning.dynamics.map)
    # Chains in separate modes never forget, so the wait is no longer than the warm-up so far.
    moves = int(min(_MEMORIES * tuning.memory, min(batch.spent, end - batch.spent) / tuning.length))
    for _ in range(moves):
        trail.move(tuning.step_size, tuning.length)
    return moves
