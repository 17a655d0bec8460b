"""From a fit to its standard errors, and whether to believe them."""

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..errors import warn
from .doubts import reliable
from .series import Series
from .standard_error import HeldOut, enlargements, standard_error, variance_terms
from .tails import heavy_tail


@torch.no_grad()
def assess(
    problem: Problem, values: Tensor, mean: Tensor, held_out: HeldOut | None, rows: int
) -> tuple[Tensor, Tensor, Tensor]:
    """The standard errors (B, k) of `mean` and of the plain average of `values` (B, n, k), and `reliable`.

    The values may hold further functions of the first `rows`, which share those rows' doubts.
    """
    plain = Series(problem, values)
    if held_out is None:
        warn(
            "There are too few distinct draws to leave any out, so mcse is infinite. Lower the order, or "
            "draw more."
        )
        constant = plain.variance_of_mean == 0
        return torch.full_like(mean, torch.inf).where(~constant, 0), plain.variance_of_mean.sqrt(), constant
    rest = Series(problem, held_out.values)
    terms = variance_terms(mean, held_out, rest)
    terms["beyond"] = terms.get("beyond", 0) + heavy_tail(problem, plain, rest, rows).square()
    mcse = standard_error(terms, enlargements(problem, plain, rest))
    trusted = reliable(problem, plain, rest, rows).repeat(1, values.shape[2] // rows)
    return mcse, plain.variance_of_mean.sqrt(), trusted
