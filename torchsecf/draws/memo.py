"""What the draws alone decide, such as the score check and the map, is kept from one call to the next."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import torch

from ..linalg.tiling import wants_gradient
from .draws import Draws
from .problem import Problem

_MOST_ENTRIES = 2**22  # of the points; about ten times as many are kept, for as long as the draws live
_KNOWN: WeakKeyDictionary[Draws, tuple[Problem, bool]] = WeakKeyDictionary()


def remembered(draws: Draws, problem: Problem) -> Problem:
    """Give the `problem` of `draws` all that earlier calls derived, if its numbers are still the same.

    They are compared with a copy, since NumPy and `.data` can change a tensor and leave no other trace.
    """
    x, u, weights, inference = problem.x, problem.u, problem.weights, torch.is_inference_mode_enabled()
    if problem.ranks or problem.run.lockstep or x.numel() > _MOST_ENTRIES or wants_gradient(x, u, weights):
        return problem
    known, mode = _KNOWN.get(draws, (None, None))
    # A tensor that was made in inference mode cannot join a graph later.
    if known is None or mode != inference or not _same(known, problem):
        known = replace(problem, x=x.clone(), u=u.clone())
        _KNOWN[draws] = known, inference
    problem = replace(problem, x=known.x, u=known.u)
    vars(problem).update(derived=known.derived)
    return problem


def _same(a: Problem, b: Problem) -> bool:
    settings = ((own.chains, own.labels, own.source, own.x.device, own.weights is None) for own in (a, b))
    pairs = (a.x, b.x), (a.u, b.u), (a.weights, b.weights)
    return next(settings) == next(settings) and all(s is t or torch.equal(s, t) for s, t in pairs)  # type: ignore[arg-type]
