"""Whether a chain has stayed out of a funnel's neck, which makes it look well mixed.

Towards the neck the units' precision grows. Let the k outermost draws on that side span a width w of a hub,
and let s be its marginal score there. If the density goes on falling as exp(-s t), then k / (exp(s w) - 1)
more draws belong beyond the last one. For a sample of the target, that number is about a unit exponential.
"""

import torch
from torch import Tensor

from ..draws.folds import fold_rows
from ..draws.problem import Problem, once
from ..uncertainty.autocorrelation import effective_sample_size
from .conditional import Conditional, conditionals

_OUTERMOST = 20  # draws: enough to average the noise in their scores, and still in the tail
_MOST_MISSING = 3.0  # draws, which chance exceeds one time in twenty
_STEEP = 1.5  # a normal tail has this score 1.5 standard deviations out, and far more at the last draws
# Effective draws of the hub. On centred hierarchies, slower chains had stuck in the neck, and mcse showed it.
_LOOKS_MIXED = 40


@once
@torch.no_grad()
def missed_neck(problem: Problem) -> Tensor:
    """Say whether a hub mixes well, though its density is still high where it stops at a neck; (B, 1)."""
    found = torch.zeros_like(problem.x[:, 0, :1], dtype=torch.bool)
    for b, (view, mass) in enumerate(zip(conditionals(problem), fold_rows(problem).mass, strict=True)):
        # Weighted draws need not follow the target's density.
        if view and view.transport.hubs and problem.weights is None:
            hubs = problem.x[b, :, view.transport.hubs].unflatten(0, (problem.chains, -1))
            found[b] = (_stops_early(view, mass > 0) & (effective_sample_size(hubs) > _LOOKS_MIXED)).any()
    return found


def _stops_early(view: Conditional, present: Tensor) -> Tensor:
    """Mark the hubs (q,) with too many draws missing beyond the last of the rows that are `present` (m,)."""
    towards = view.transport.basis.towards_precision
    edge, rows = (view.hubs * towards).where(present[:, None], -torch.inf).topk(_OUTERMOST, 0)
    # Where the map is poor the scores are noisy. Their upper quartile is a 98% bound on their median.
    score = (-view.hub_scores * towards).gather(0, rows).sort(0).values[3 * _OUTERMOST // 4 - 1]
    missing = _OUTERMOST / (score * (edge[0] - edge[-1])).expm1().clamp_min(0)
    stops: Tensor = (missing > _MOST_MISSING) & (score < _STEEP) & (towards != 0)
    return stops
