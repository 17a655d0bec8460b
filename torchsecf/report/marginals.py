"""Statistics of each scalar on its own: moments, a central interval, and how the chains mix."""

from dataclasses import dataclass

import torch
from pyro.ops import stats
from torch import Tensor

from ..draws.problem import Problem
from ..draws.rounding import Rounding
from ..estimation import integrate
from ..marginals.distribution import quantiles
from ..methods import Method
from ..uncertainty.autocorrelation import effective_sample_size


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
    z = z[:, solved]
    fields, _ = integrate(problem, torch.cat([z, z.square()], 1)[None], method, True, dtype, 2)
    full = values.new_zeros(5, 2, len(scale))
    keys = ("mean", "mcse", "mc_mean", "mc_mcse", "reliable")
    full[..., solved] = torch.stack([fields[key].view(2, -1).to(full) for key in keys])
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


def central_interval(
    problem: Problem, values: Tensor, prob: float, method: Method, dtype: torch.dtype, rounding: Rounding
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """(3, k) the median and the ends of the interval of mass `prob` of `values` (n, k), and their errors.

    It also gives (k,) the rows that have all three plain, and those with too few draws beyond one.
    """
    levels, last = values.new_tensor([0.5, (1 - prob) / 2, (1 + prob) / 2]), len(values) - 1
    if not method._uses_scores and problem.weights is None:
        # Pyro's median is the lower of the two middle draws.
        levels[0] = last // 2 / last
    found = quantiles(problem, values[None], levels, method, dtype)
    mcse = found.mcse.maximum(rounding.of_quantile(found.mean, found.mc_mcse))
    return (found.mean[0], mcse[0]), torch.stack(
        [(found.mcse == found.mc_mcse)[0].all(0), found.beyond[0].any(0)]
    )


def mixing(values: Tensor, chains: int) -> tuple[Tensor, Tensor]:
    """Pyro's `n_eff` and split `r_hat`, each (k,), of `values` (n, k). NaN below four draws a chain."""
    n = len(values) // chains
    if n < 4:  # each half of a split chain needs two draws for a variance
        return torch.full_like(values[0], torch.nan), torch.full_like(values[0], torch.nan)
    z = values - values[0]
    z = (z / z.abs().amax(0).clamp_min(1e-300)).unflatten(0, (chains, n))
    return effective_sample_size(z), stats.split_gelman_rubin(z)
