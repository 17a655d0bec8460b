"""The errors of many independent chains, from the spread between them. That needs no autocorrelation.

What all the chains share shows only as drift, or as a memory of their starts. A series (B, n, k) holds this
rank's `chains` end to end, as draws or as the means of equal blocks of draws.
"""

import math

from scipy import stats
from torch import Tensor

from ..linalg.ranks import Ranks

_REMEMBERED = 0.2  # the correlation between a chain's first and last quarters, in a run of 2.5 memories
_FALSE_ALARMS = 1e-3  # the chance of any among the k series, by Bonferroni's bound


def variance_of_mean(series: Tensor, chains: int, ranks: Ranks) -> Tensor:
    """Estimate the variance (B, k) of the average over all the chains."""
    means = _means(series, chains, ranks, slice(None))
    return means.var(1) / means.shape[1]


def remembers(series: Tensor, chains: int, ranks: Ranks) -> Tensor:
    """Say where (B, k) a chain's last draws still follow its first, so that the starts' error would stay."""
    early, late = (own - own.mean(1, keepdim=True) for own in _quarters(series, chains, ranks))
    freedom = max(early.shape[1] - 2, 1)
    limit = _limit(freedom, series.shape[2], _FALSE_ALARMS)
    correlation = (early * late).sum(1) / (early.norm(dim=1) * late.norm(dim=1))
    return correlation > max(_REMEMBERED, limit / math.sqrt(freedom + limit**2))  # type: ignore[no-any-return]


def drifts(series: Tensor, chains: int, ranks: Ranks) -> Tensor:
    """Say where (B, k) the chains' last draws differ from their first by more than chance."""
    early, late = _quarters(series, chains, ranks)
    return significant(late - early)


def lagged_r_hat(chains: Tensor) -> Tensor:
    """Compute R-hat (k,) of `chains` (m, n, k), with the variance within them from draws half a run apart.

    The usual one is well above one for any chains as short as these, however well they mix.
    """
    half = chains.shape[1] // 2
    return (2 * chains.var((0, 1)) / (chains[:, half:] - chains[:, :-half]).square().mean((0, 1))).sqrt()


def significant(values: Tensor, false_alarms: float = _FALSE_ALARMS) -> Tensor:
    """Apply Student's test that the mean of independent `values` (..., m, k) is not zero, giving (..., k)."""
    m, k = values.shape[-2:]
    return m * values.mean(-2).square() > _limit(m - 1, k, false_alarms) ** 2 * values.var(-2)


def _limit(freedom: int, tests: int, false_alarms: float) -> float:
    return float(stats.t.isf(false_alarms / (2 * tests), freedom))


def _means(series: Tensor, chains: int, ranks: Ranks, part: slice) -> Tensor:
    """Average `part` of each chain, to give (B, all chains, k) on every rank."""
    own = series.unflatten(1, (chains, -1))[:, :, part].mean(2)
    return ranks.join(own[0])[None] if ranks else own


def _quarters(series: Tensor, chains: int, ranks: Ranks) -> tuple[Tensor, Tensor]:
    count = max(series.shape[1] // chains // 4, 1)
    return _means(series, chains, ranks, slice(count)), _means(series, chains, ranks, slice(-count, None))
