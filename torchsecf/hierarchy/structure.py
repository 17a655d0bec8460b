"""The structure of each problem in a batch."""

import torch

from ..draws.problem import Problem, once
from .conditional import Conditional, Split, learning_rows

_FEWEST_DRAWS = 100  # distinct ones: a unit's regression has up to fifty coefficients


@once
@torch.no_grad()
def learn_structure(problem: Problem) -> list[Conditional | None]:
    """Each problem's hubs and units, or None if it has too few draws. They differ, so this is a loop."""
    distinct, varying = problem.distinct, problem.varying or list(range(problem.x.shape[2]))
    models: list[Conditional | None] = []
    for number, (x, u) in enumerate(
        zip(*(distinct.select(t.detach()) for t in (problem.x, problem.u)), strict=True)
    ):
        if distinct.mask is not None:
            x, u = x[distinct.mask[number]], u[distinct.mask[number]]
        some = learning_rows(len(x))
        models.append(Conditional.learn(x[some], u[some], varying) if len(x) >= _FEWEST_DRAWS else None)
    return models


@once
def split_draws(problem: Problem) -> list[Split | None]:
    """Each problem's draws, repeats included, as its structure sees them."""
    triples = zip(learn_structure(problem), problem.x, problem.u, strict=True)
    return [None if model is None else model(x, u) for model, x, u in triples]
