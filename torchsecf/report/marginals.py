"""Statistics of each scalar on its own: moments that use the scores, and plain ones that do not."""

from dataclasses import dataclass

import torch
from pyro.ops import stats
from torch import Tensor

from ..draws.problem import Problem
from ..estimation import integrate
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


def moments(problem: Problem, values: Tensor, solved: Tensor, method: Method, dtype: torch.dtype) -> Moments:
    """Estimate both moments of finite `values` (n, k) in one solve, which leaves out those not `solved` (k,).

    The squares are taken about the plain average, so an offset costs the variance no digits.
    """
    z, centre, scale = (part[0] for part in problem.standardise(values[None]))
    z = z[:, solved]
    fields, _ = integrate(problem, torch.cat([z, z.square()], 1)[None], method, True, dtype)
    full = values.new_zeros(4, 2, len(scale))
    keys = ("mean", "mcse", "mc_mean", "mc_mcse")
    full[..., solved] = torch.stack([fields[key].view(2, -1) for key in keys])
    (shift, square), (mcse, square_mcse), (_, mc_square), (mc_mcse, mc_square_mcse) = full
    variance, error = square - shift.square(), square_mcse + 2 * shift.abs() * mcse
    lost = (variance < error) & (mc_square_mcse < error) & error.isfinite()
    plain_std = (lost | (variance <= 0)) & (mc_square > 0)
    std = mc_square.where(plain_std, variance).clamp_min(0).sqrt()
    std_mcse = (mc_square_mcse.where(plain_std, error) / (2 * std)).where(std > 0, 0)
    return Moments(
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


def quantiles(values: Tensor, weights: Tensor | None, prob: float, n_eff: Tensor) -> tuple[Tensor, Tensor]:
    """(3, k) the median and the central interval of mass `prob` of `values` (n, k), and rough errors.

    An error is half the distance between the quantiles one binomial standard error to each side, for
    `n_eff` (k,) draws. Unlike the mean's, it is not swamped by a heavy tail.
    """
    ordered, order = values.T.contiguous().sort(1)
    last = len(values) - 1
    levels = values.new_tensor([0.5, (1 - prob) / 2, (1 + prob) / 2]).expand(len(ordered), 3)
    step = (levels * (1 - levels) / n_eff.nan_to_num(len(values))[:, None]).sqrt()
    levels = torch.cat([levels, levels - step, levels + step], 1).clamp(0, 1)
    if weights is None:
        position = levels * last
        # Pyro's median is the lower of the two middle draws.
        position[:, 0] = last // 2
        below, above = (ordered.gather(1, index.long()) for index in (position.floor(), position.ceil()))
        found = below.lerp(above, position.frac())
    else:
        mass = weights[order].cumsum(1)
        found = ordered.gather(1, torch.searchsorted(mass, levels * mass[:, -1:]))
    middle, low, high = found.T.chunk(3)
    return middle, (high - low) / 2


def mixing(values: Tensor, chains: int) -> tuple[Tensor, Tensor]:
    """Pyro's `n_eff` and split `r_hat`, each (k,), of `values` (n, k). NaN below four draws a chain."""
    n = len(values) // chains
    if n < 4:  # each half of a split chain needs two draws for a variance
        return torch.full_like(values[0], torch.nan), torch.full_like(values[0], torch.nan)
    z = values - values[0]
    z = (z / z.abs().amax(0).clamp_min(1e-300)).unflatten(0, (chains, n))
    return effective_sample_size(z), stats.split_gelman_rubin(z)
