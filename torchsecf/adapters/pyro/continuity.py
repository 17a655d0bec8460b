"""Whether the scores account for all of the potential. A Metropolis step hides it from the sampler if not."""

from collections.abc import Callable

import torch
from torch import Tensor

from ...draws.sites import Sites, pack
from ...errors import check_not_memory, warn
from .batching import evenly_spaced, scores_at, values_at

_CORNERS, _STEPS = 9, 16  # a path through so many draws: about 140 gradients, little beside the run's own
_NEGLIGIBLE = 2e-3  # in log density: a jump this small changes the density by 0.2%
_ROUNDINGS = 30  # allowed for a potential that is a long sum


def warn_if_scores_miss_a_term(potential: Callable[[Sites], Tensor], points: Sites) -> None:
    """Warn unless the scores integrate to the change in `potential` between `points`, each `(n, *shape)`."""
    corners, path = evenly_spaced(points, _CORNERS), {}
    for name, corner in corners.items():
        t = torch.linspace(0, 1, _STEPS + 1, dtype=corner.dtype, device=corner.device)
        t = t.view(-1, *[1] * (corner.dim() - 1))
        path[name] = corner[:-1, None].lerp(corner[1:, None], t).flatten(0, 1)
    try:
        values = values_at(potential, path).reshape(-1, _STEPS + 1)
        scores = scores_at(potential, path, False)
    except Exception as error:  # a model may be undefined between its draws, and one draw has no path
        check_not_memory(error)
        return
    steps = pack(corners, 1).diff(dim=0)[:, None] / _STEPS
    slopes = -(pack(scores, 1).unflatten(0, values.shape) * steps).sum(-1)
    missed = (values[:, -1] - values[:, 0] - torch.trapezoid(slopes)).abs()
    # Second differences bound the trapezium rule's error, across a kink too.
    allowed = slopes.diff(n=2).abs().sum(1) / 2 + _NEGLIGIBLE
    allowed += _ROUNDINGS * torch.finfo(values.dtype).eps * (values.abs() + slopes.abs() * _STEPS).amax(1)
    if (missed > allowed).any():
        warn(
            "The gradient of the model misses part of its log density, so the estimates are wrong although "
            "the draws may be right. Either the density jumps, as at a threshold on a latent value, or a "
            "term is cut off from autograd by .item(), .detach() or torch.tensor([...]). Smooth the jump, "
            "use torch.stack, or pass method=MC()."
        )
