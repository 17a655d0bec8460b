"""The variance of an average of correlated draws, by Geyer's (1992) initial sequence.

With autocovariances γ, n Var(mean) = 2 Σ Γₖ - γ₀, where Γₖ = γ₂ₖ + γ₂ₖ₊₁. For a reversible chain the Γₖ are
positive and decreasing, which says where the sum should stop.
"""

import math

import torch
from torch import Tensor

# Longer chains are averaged in blocks first, which keeps their mean and bounds the work.
_LONGEST = 512


def lagged_products(centred: Tensor) -> Tensor:
    """(..., length) Σₜ yₜyₜ₊ₖ at each lag k, averaged over the chains of `centred` (..., chains, length)."""
    length = centred.shape[-1]
    spectrum = torch.fft.rfft(centred.contiguous(), 2 * length)
    power = spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag).mean(-2)
    return torch.fft.irfft(power, 2 * length)[..., :length]  # type: ignore[no-any-return]


def initial_sequence(covariance: Tensor, monotone: bool = True) -> Tensor:
    """(...) Σ Γₖ from `covariance` (..., lags), up to the first Γₖ that is not positive."""
    pairs = covariance[..., : covariance.shape[-1] // 2 * 2].unflatten(-1, (-1, 2)).sum(-1)
    least = pairs.cummin(-1).values.clamp_min(0)
    kept: Tensor = least if monotone else pairs * (least > 0)
    return kept.sum(-1)


def variance_of_mean(series: Tensor, chains: int = 1) -> Tensor:
    """(B, k) the variance of the mean of `series` (B, n, k), which holds `chains` chains end to end.

    The variance between chains is counted as in Stan.
    """
    series = series.unflatten(1, (chains, -1))
    given = series.shape[2]
    if given < 4:
        series, chains, given = series.flatten(1, 2)[:, None], 1, chains * given
    if given < 2:
        return torch.full_like(series[:, 0, 0], torch.inf)
    block = math.ceil(given / _LONGEST)
    n = given // block
    if block > 1:
        series = series[:, :, : n * block].unflatten(2, (n, block)).mean(3)
    means = series.mean(2, keepdim=True)
    covariance = lagged_products((series - means).movedim(3, 1)) / (n - 1)
    if chains > 1:
        covariance = covariance + means.var(1).mT - covariance[..., :1] / n
    total = 2 * initial_sequence(covariance) - covariance[..., 0]
    return torch.maximum(total, covariance[..., 0] * _shortest_time(chains * n)) * block / (chains * given)


def effective_sample_size(series: Tensor) -> Tensor:
    """(k,) Pyro's `n_eff` of `series` (chains, n, k). Pyro's own function takes memory in n²."""
    chains, n, _ = series.shape
    products = lagged_products((series - series.mean(1, keepdim=True)).movedim(2, 0))
    covariance = products / torch.arange(n, 0, -1, device=series.device)
    within = total = covariance[:, :1]
    if chains > 1:
        within, total = within * n / (n - 1), total + series.mean(1).var(0)[:, None]
    correlation = 1 - (within - covariance) / total
    time = 1 + 2 * (correlation[:, 1] + initial_sequence(correlation[:, 2:]))
    return (chains * n / time.clamp_min(_shortest_time(chains * n))).where(total[:, 0] > 0, torch.nan)


def _shortest_time(draws: int) -> float:
    """Stan's floor on the autocorrelation time, which noise can make negative in an antithetic chain."""
    return 1 / max(math.log10(draws), 1)
