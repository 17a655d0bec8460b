"""How well chains mix: the one effective sample size, by Geyer's (1992) initial sequence, and the one R-hat.

With autocovariances γ, n Var(mean) = 2 Σ Γₖ - γ₀, where Γₖ = γ₂ₖ + γ₂ₖ₊₁. For a reversible chain the Γₖ are
positive and decreasing, which says where the sum should stop.
"""

import math

import torch
from pyro.ops.stats import split_gelman_rubin
from torch import Tensor

# Longer chains are averaged in blocks first, which keeps their mean and bounds the work.
_LONGEST = 256
#: Draws a chain: each half of a split chain needs two for a variance.
SHORTEST = 4
#: Effective draws, below which a standard error is too noisy to report, or to choose a fit by.
FEWEST_EFFECTIVE = 12


def lagged_products(centred: Tensor) -> Tensor:
    """Sum yₜyₜ₊ₖ at each lag k, and average over the chains of `centred` (..., chains, length)."""
    length = centred.shape[-1]
    spectrum = torch.fft.rfft(centred.contiguous(), 2 * length)
    power = spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag).mean(-2)
    return torch.fft.irfft(power, 2 * length)[..., :length]  # type: ignore[no-any-return]


def initial_sequence(covariance: Tensor) -> Tensor:
    """Sum the Γₖ of `covariance` (..., lags), up to the first that is not positive."""
    pairs = covariance[..., : covariance.shape[-1] // 2 * 2].unflatten(-1, (-1, 2)).sum(-1)
    return pairs.cummin(-1).values.clamp_min(0).sum(-1)  # type: ignore[no-any-return]


def effective_sample_size(chains: Tensor) -> Tensor:
    """Give Pyro's `n_eff` (..., k) of `chains` (..., chains, n, k), or NaN for a constant."""
    count, n, _ = chains.shape[-3:]
    means = chains.mean(-2, keepdim=True)
    pairs = torch.arange(n, 0, -1, device=means.device)
    covariance = lagged_products((chains - means).movedim(-1, -3)) / pairs
    within = total = covariance[..., :1]
    if count > 1:
        within, total = within * n / (n - 1), total + means.var(-3).mT
    correlation = 1 - (within - covariance) / total
    time = 1 + 2 * (correlation[..., 1] + initial_sequence(correlation[..., 2:]))
    # Stan's floor on the autocorrelation time, which noise can make negative in an antithetic chain.
    size = count * n / time.clamp_min(1 / max(math.log10(count * n), 1))
    return size.where(total[..., 0] > 0, torch.nan)


def variance_of_mean(series: Tensor, chains: int = 1) -> Tensor:
    """Estimate the variance (B, k) of the mean of `series` (B, n, k), which holds `chains` end to end."""
    if series.shape[1] < 2:
        return torch.full_like(series[:, 0], torch.inf)
    series = series.unflatten(1, (chains if series.shape[1] >= SHORTEST * chains else 1, -1))
    given = series.shape[2]
    block = math.ceil(given / _LONGEST)
    if block > 1:
        series = series[:, :, : given // block * block].unflatten(2, (-1, block)).sum(3) / block
    used = series.shape[1:3].numel()
    variance = (series - series.mean((1, 2), keepdim=True)).square_().sum((1, 2)) / (used - 1)
    return (variance / effective_sample_size(series)).where(variance != 0, 0) * (1 - given % block / given)


def r_hat(chains: Tensor) -> Tensor:
    """Give the split R-hat (..., k) of `chains` (..., chains, n, k), as Pyro does."""
    return split_gelman_rubin(chains, -3, -2)  # type: ignore[no-any-return]
