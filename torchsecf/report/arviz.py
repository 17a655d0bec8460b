"""ArviZ's diagnostics from ranks (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021)."""

import torch
from torch import Tensor

from ..uncertainty.autocorrelation import effective_sample_size, r_hat

_TAILS = (0.05, 0.95)


def rank_diagnostics(chains: Tensor) -> Tensor:
    """Compute the bulk and the tail effective sizes and R-hat, (3, k), of `chains` (chains, n, k)."""
    half = chains.shape[1] // 2
    if half < 2:
        return chains.new_full((3, chains.shape[2]), torch.nan)
    halves = torch.cat([chains[:, :half], chains[:, -half:]])
    ordered = halves.flatten(0, 1).sort(0).values
    low, high = (ordered[int(level * (len(ordered) - 1))] for level in _TAILS)
    median = (ordered[len(ordered) // 2 - 1] + ordered[len(ordered) // 2]) / 2
    bulk, folded = _normal_scores(halves), _normal_scores((halves - median).abs())
    tail = torch.fmin(*(effective_sample_size((halves <= end).to(halves)) for end in (low, high)))
    worst = torch.fmax(*(r_hat(torch.cat(t.chunk(2), 1)) for t in (bulk, folded)))
    return torch.stack([effective_sample_size(bulk), tail, worst])


def _normal_scores(chains: Tensor) -> Tensor:
    """Replace the draws by Blom's normal scores of their pooled ranks, which ties share."""
    values = chains.flatten(0, 1).T.contiguous()
    ordered = values.sort().values
    twice = torch.searchsorted(ordered, values) + torch.searchsorted(ordered, values, right=True) + 1
    scores: Tensor = torch.special.ndtri((twice.to(values) / 2 - 3 / 8) / (values.shape[1] + 1 / 4))
    return scores.T.reshape(chains.shape)
