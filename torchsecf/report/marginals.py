"""Statistics of each scalar on its own: moments that use the scores, and plain ones that do not."""

import itertools
import math
from dataclasses import dataclass

import torch
from pyro.ops import stats
from torch import Tensor

from ..diagnostics.standard_error import VARIANCE_OF
from ..draws import Draws
from ..errors import printable
from ..estimation import estimate_named
from ..inputs import to_float64
from ..methods import Method
from ..problem import Problem


@dataclass(frozen=True)
class Moments:
    """The mean and standard deviation of k scalars, each field (k,) and float64.

    Attributes:
        mean: The variance-reduced mean.
        mcse: Its standard error.
        std: The variance-reduced standard deviation, or the plain one where `plain_std` says so.
        std_mcse: Its standard error.
        plain_std: Where the estimated variance could not be told from zero, and so was not used.
        mc_mean: The plain average.
        mc_mcse: Its standard error.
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
    values: Tensor, labels: list[str], draws: Draws, method: Method | None, progress: bool | None
) -> Moments:
    """Estimate both moments of finite `values` (n, k) in one solve.

    The squares are taken about the plain average, so an offset costs the variance no digits.
    """
    z, centre, scale = (part[0] for part in Problem.of(draws).standardise(values[None]))
    # Constants need no solve, unless there is nothing else.
    solved = z.any(0) | ~z.any()
    z = z[:, solved]
    names = [printable(label) for label in itertools.compress(labels, solved.tolist())]
    names += [VARIANCE_OF + name for name in names]
    both = _near(torch.stack([z, z.square()], 1), draws)
    result = estimate_named(names, both, draws, method, progress=progress)

    def spread(field: Tensor | None) -> Tensor:
        assert field is not None
        full = values.new_zeros(2, len(scale))
        full[:, solved] = to_float64(field)
        return full

    (shift, square), (mcse, square_mcse) = spread(result.mean), spread(result.mcse)
    mc_square, (mc_mcse, mc_square_mcse) = spread(result.mc_mean)[1], spread(result.mc_mcse)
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
        result.info["method"],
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
    if n < 4:
        return torch.full_like(values[0], torch.nan), torch.full_like(values[0], torch.nan)
    z = values - values[0]
    z = (z / z.abs().amax(0).clamp_min(1e-300)).unflatten(0, (chains, n))
    # Pyro's effective_sample_size takes memory in n² for its running minimum. This is the same sum.
    covariance = stats.autocovariance(z, 1).mean(0)
    within = total = covariance[0]
    if chains > 1:
        within, total = within * n / (n - 1), total + z.mean(1).var(0)
    correlation = 1 - (within - covariance) / total
    correlation[0] = 1
    pairs = correlation[: n // 2 * 2].unflatten(0, (-1, 2)).sum(1)
    time = 2 * (pairs[0] + pairs[1:].clamp_min(0).cummin(0).values.sum(0)) - 1
    # Stan's floor: without it an antithetic chain can have a negative size.
    time = time.clamp_min(1 / max(math.log10(len(values)), 1))
    return (len(values) / time).where(total > 0, torch.nan), stats.split_gelman_rubin(z)


def _near(values: Tensor, draws: Draws) -> Tensor:
    """`values` where the draws are, which holds only float32 if they had to leave for float64."""
    return values if values.device == draws.samples.device else values.float().to(draws.samples.device)
