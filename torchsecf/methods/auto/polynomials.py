"""Polynomial candidates: every monomial up to a degree, and a sparse one for many small funnels."""

import torch
from torch import Tensor

from ...draws.folds import Rows
from ...draws.whitening import Frame
from ...solvers.polynomials import DRAWS_PER_TERM, count_monomials, stein_monomials
from ...transport.units import REACH
from .fitting import Columns

_LARGEST_SHARE = 0.7  # of the draws: with a fold left out, a larger polynomial would have none to spare
#: The same for one that is not the whole fit: beside a kernel, or after the unit terms.
POLYNOMIAL_SHARE = 1 / 3
#: Of a regression, whose cost grows with their square: the quadratics in 51 dimensions.
MOST_COLUMNS = 1400


def polynomial(frame: Frame, rows: Rows, share: float = _LARGEST_SHARE, most: int = 4) -> Columns:
    """Use the highest degree up to `most` that the draws allow. Degrees 1 and 2 may take that `share`."""
    d = frame.dimension(rows.x)
    # In few dimensions, what a high degree leaves lies mostly beyond the draws, where no fold can see it.
    most = min(most, d + 1)
    counts = [count_monomials(d, order) for order in range(most + 1)]
    needs = [count / share if order <= 2 else count * DRAWS_PER_TERM for order, count in enumerate(counts)]
    degree = sum(
        needs[r] <= rows.mass.shape[1] and counts[r] <= MOST_COLUMNS // max(r - 1, 1) ** 2
        for r in range(1, most + 1)
    )
    # A problem of the batch with fewer distinct draws stops at a lower degree.
    used = [(rows.sizes >= needs[r]).expand(-1, counts[r] - counts[r - 1]) for r in range(1, degree + 1)]
    mask = torch.cat([rows.present[:, :0], *used], 1)[:, None]
    return Columns(lambda x, u: stein_monomials(*frame(x, u), degree) * mask, counts[degree] - 1)


@torch.no_grad()
def pairs(frame: Frame, rows: Rows) -> Columns:
    """Make the Stein terms of the fields eⱼ and xⱼeⱼ for every j, and of xᵢeⱼ and xᵢxⱼeⱼ for some pairs.

    A term xᵢxⱼ² in log p puts xⱼ² into uᵢ and xᵢxⱼ into uⱼ, which a linear fit on the scores leaves, and
    these cancel. E[uⱼ² | the other coordinates] is j's mean precision, so the pairs are those in which xᵢ is
    correlated with uⱼ². They are of the model's own coordinates, which `frame` scales but does not mix.
    """
    frame = Frame(frame.varying, frame.centre, frame.scale)
    d = frame.dimension(rows.x)

    def count(n: Tensor) -> Tensor:
        room = (_LARGEST_SHARE * n).clamp_max(MOST_COLUMNS) - 2 * d
        return (room / 4).minimum(n / DRAWS_PER_TERM).clamp(0, min(2, d) * d).floor()

    if not (most := int(count(torch.tensor(float(rows.mass.shape[1]), device="cpu")))):
        return Columns(lambda x, u: u[..., :0], 0)
    x, u = frame(rows.x, rows.u)
    x, squares = (t - rows.average(t)[:, None] for t in (x, u.square()))
    x = x * rows.mass[..., None]
    # A squared t-statistic, self-normalised so that one outlying draw cannot make a pair.
    strength = ((x.mT @ squares).square() / (x.square().mT @ squares.square())).nan_to_num(0, 0, 0)
    chosen = strength.flatten(1)[:, None].topk(most).indices
    i, j = chosen // d, chosen % d
    kept = torch.arange(most, device=x.device) < count(rows.sizes[:, None].float())
    used = torch.cat([kept[..., :1].expand(-1, -1, 2 * d), kept & (i != j), kept], 2)

    def at(x: Tensor, u: Tensor) -> Tensor:
        x, u = frame(x, u)
        # Bounded fields keep Stein's identity under any tail.
        t = x.clamp(-REACH, REACH)
        slope = t == x
        own, partner = t * u + slope, t.take_along_dim(i, 2)
        u_j, own_j, slope_j = (each.take_along_dim(j, 2) for each in (u, own, slope))
        return torch.cat([u, own, partner * u_j, partner * (own_j + slope_j * (i == j))], 2) * used

    return Columns(at, used.shape[2])
