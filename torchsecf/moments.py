"""The variance-reduced mean and standard deviation of each row of a table."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .draws.problem import Integrands, Problem
from .linalg.tiling import split
from .methods import Method
from .pipeline import SLAB, integrate, passes_score_check


@dataclass(frozen=True)
class Moments:
    """The mean and standard deviation of k scalars, each field (k,) and float64.

    Attributes:
        mean, mcse, mc_mean, mc_mcse: As in an `Estimate`.
        std, std_mcse: The variance-reduced standard deviation, and its standard error.
        plain_std: Where the estimated variance could not be told from zero, so that `std` is the plain one.
        mc_std: The plain standard deviation.
        method: The name of the method.
    """

    mean: Tensor
    mcse: Tensor
    std: Tensor
    std_mcse: Tensor
    plain_std: Tensor
    mc_mean: Tensor
    mc_mcse: Tensor
    mc_std: Tensor
    method: str


def moments(
    problem: Problem, values: Tensor, solved: Tensor, method: Method, dtype: torch.dtype
) -> tuple[Moments, Tensor]:
    """Estimate both moments of finite `values` (n, k) in one solve, which leaves out those not `solved` (k,).

    It also gives (k,) which rows are reliable. The squares are taken about the plain average, so an offset
    costs the variance no digits.
    """
    z, centre, scale = (part[0] for part in problem.standardise(values[None]))
    full, names = values.new_zeros(5, 2, len(scale)), problem.integrands.names
    passed, rows = passes_score_check(problem, method), solved.nonzero()[:, 0]
    for slab in split(len(rows), SLAB):
        own, about = (
            z.index_select(1, rows[slab]),
            problem.about(Integrands(names and names[slab], functions=2)),
        )
        fields, _ = integrate(about, torch.cat([own, own.square()], 1)[None], method, passed, dtype)
        keys = ("mean", "mcse", "mc_mean", "mc_mcse", "reliable")
        full[..., rows[slab]] = torch.stack([fields[key].view(2, -1).to(full) for key in keys])
    (shift, square), (mcse, square_mcse), (_, mc_square), (mc_mcse, mc_square_mcse) = full[:4]
    variance, error = square - shift.square(), square_mcse.hypot(2 * shift * mcse) + mcse.square()
    lost = (variance < error) & (mc_square_mcse < error) & error.isfinite()
    plain_std = (lost | (variance <= 0)) & (mc_square > 0)
    std = mc_square.where(plain_std, variance).clamp_min(0).sqrt()
    std_mcse = (mc_square_mcse.where(plain_std, error) / (2 * std)).where(std > 0, 0)
    found = Moments(
        centre + scale * shift,
        scale * mcse,
        scale * std,
        scale * std_mcse,
        plain_std,
        centre,
        scale * mc_mcse,
        scale * mc_square.sqrt(),
        type(method).__name__,
    )
    return found, (~solved | (full[4, 0] > 0)) & ~plain_std
