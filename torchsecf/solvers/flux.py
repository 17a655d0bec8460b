"""What a kernel's fit assumes about the region beyond the draws.

By the divergence theorem, a Stein term's mean over the region that the draws cover is the flux gp through
its edge, where p is about |u| / n. Let κ be the largest |g·u| there over the largest |f|. A field that
only follows the integrand down a light tail has κ near one. It has κ = 1 / (1 - k) if f has a Pareto tail
of index k, and far more if it grows as 1/p, which passes off a constant as a control variate; a kink in
the density invites that. A Stein term is affine in the score, so g·u is its change when u is set to zero.
"""

import torch
from torch import Tensor

from ..linalg.columns import take_rows
from ..uncertainty.fit import Interpolant

_OUTERMOST = 32  # draws at which the flux is measured
_USUAL_FLUX = 1.5  # along an exponential tail, or a lighter one, κ stays below this


@torch.no_grad()
def edge_flux(
    control: Interpolant, x: Tensor, u: Tensor, present: Tensor, values: Tensor, n: Tensor
) -> Tensor:
    """Estimate the squared error (B, k) that a fit could hide beyond the outermost draws.

    Args:
        control: The fit.
        x, u: (B, m, d) the draws, of which `present` (B, m) are not padding.
        values: (B, m, k) the integrands, centred.
        n: (B, 1) how many draws there are.
    """
    present = present[..., None]
    squares = (x - (x * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)).square() * present
    distance = (squares / squares.sum(1, keepdim=True).clamp_min(1e-300)).amax(2)
    index = distance.topk(min(_OUTERMOST, x.shape[1])).indices
    x, u, present = (take_rows(t, index) for t in (x, u, present))
    with_score, without = control(torch.cat([x, x], 1), torch.cat([u, 0 * u], 1)).chunk(2, 1)
    size = values.abs().amax(1)
    kappa = (((with_score - without) * present).abs().amax(1) / size).nan_to_num(0)
    return ((kappa - _USUAL_FLUX).clamp_min(0) * (kappa - 1) * size / (2 * n)).square()
