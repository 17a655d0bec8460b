"""The errors of the short chains of `refine`, which lie end to end in the order of their starts.

The starts come from one correlated run, so the chains share its error until they forget it. Neighbours share
part of it, which shows in the means of groups of chains (Margossian et al., arXiv 2110.13017). All share the
rest, which shows only as drift. Each function takes a series (B, n, k) of chains of `length` draws.
"""

import math

import torch
from scipy import stats
from torch import Tensor

from ..linalg.ranks import Ranks

_GROUPS = 32  # enough for a variance, and few enough that each spans many draws of a slow run
_LONGEST_MEMORY = 0.8  # the bias is infinite at one, but a row is doubted well before this
_REMEMBERED = 0.2  # the correlation between a chain's first and last quarters, in a run of 2.5 memories
_FALSE_ALARMS = 1e-3  # the chance of any among the k series, by Bonferroni's bound


def squared_error(series: Tensor, length: int, ranks: Ranks, variance: Tensor) -> Tensor:
    """(B, k) that of the average, whose `variance` as one long chain can miss what a group faintly shares.

    If the first draws are all off by δ, the average is off by βδ, where β is the slope of a chain's mean on
    its first draw. So the first draws lead the average by (1 - β)δ, which is seen. Its noise is taken off.
    """
    first, means = (_means(series, length, ranks, part) for part in (slice(1), slice(None)))
    groups = torch.stack([own.mean(1) for own in means.tensor_split(min(_GROUPS, means.shape[1]), 1)], 1)
    slope = (_covariance(first, means) / first.var(1)).nan_to_num(0, 0, 0).clamp(0, _LONGEST_MEMORY)
    noise, lead = torch.var_mean(first - means, 1)
    squared_bias = (slope / (1 - slope)).square() * (lead.square() - noise / first.shape[1]).clamp_min(0)
    return variance.maximum(groups.var(1) / groups.shape[1]) + squared_bias


def remembers(series: Tensor, length: int, ranks: Ranks) -> Tensor:
    """(B, k) whether a chain's last draws still follow its first, so that the starts' error would stay."""
    early, late = _quarters(series, length, ranks)
    freedom = max(early.shape[1] - 2, 1)
    correlation, limit = _covariance(early, late) / (early.std(1) * late.std(1)), _limit(freedom, series)
    return correlation > max(_REMEMBERED, limit / math.sqrt(freedom + limit**2))


def drifts(series: Tensor, length: int, ranks: Ranks) -> Tensor:
    """(B, k) whether the chains' last draws differ from their first by more than chance."""
    early, late = _quarters(series, length, ranks)
    chains, (variance, change) = early.shape[1], torch.var_mean(late - early, 1)
    return chains * change.square() > _limit(chains - 1, series) ** 2 * variance


def as_groups(values: Tensor) -> Tensor:
    """`values` (n, k) as a few long chains, whose split R-hat is the nested R-hat of the groups."""
    count = max(min(_GROUPS // 2, len(values) // 4), 1)
    return values[: len(values) // count * count].reshape(count, -1, values.shape[1])


def _limit(freedom: int, series: Tensor) -> float:
    return float(stats.t.isf(_FALSE_ALARMS / (2 * series.shape[2]), freedom))


def _means(series: Tensor, length: int, ranks: Ranks, part: slice) -> Tensor:
    """(B, chains, k) the mean of `part` of each chain, on every rank."""
    own = series.unflatten(1, (-1, length))[:, :, part].mean(2)
    return ranks.join(own[0])[None] if ranks else own


def _quarters(series: Tensor, length: int, ranks: Ranks) -> tuple[Tensor, Tensor]:
    count = max(length // 4, 1)
    return _means(series, length, ranks, slice(count)), _means(series, length, ranks, slice(-count, None))


def _covariance(a: Tensor, b: Tensor) -> Tensor:
    return ((a - a.mean(1, keepdim=True)) * (b - b.mean(1, keepdim=True))).sum(1) / (a.shape[1] - 1)
