"""The variance of an average of correlated draws."""

import math

import torch
from torch import Tensor

# Longer chains are averaged in blocks first, which keeps their mean and bounds the work.
_LONGEST = 4096


def variance_of_mean(series: Tensor, chains: int = 1) -> Tensor:
    """(B, k) the variance of the mean of `series` (B, n, k), which holds `chains` chains end to end.

    This is Geyer's initial monotone sequence, with the spread between chains counted as in Stan.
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
    spectrum = torch.fft.rfft((series - means).mT, 2 * n)
    covariance = torch.fft.irfft((spectrum.real.square() + spectrum.imag.square()).mean(1), 2 * n)[..., :n]
    covariance = covariance / (n - 1)
    if chains > 1:
        covariance = covariance + means.var(1).mT - covariance[..., :1] / n
    pairs = covariance[..., : n // 2 * 2].unflatten(-1, (-1, 2)).sum(-1)
    total = 2 * pairs.cummin(-1).values.clamp_min(0).sum(-1) - covariance[..., 0]
    # Antithetic chains can beat independent draws, but noise must not claim too much.
    least = covariance[..., 0] / max(math.log10(chains * n), 1)
    return torch.maximum(total, least) * block / (chains * given)
