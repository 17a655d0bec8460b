"""Finding the hubs: the few coordinates on which many others' scores depend.

Each round fits the units' scores with coefficients that vary with the hubs found so far. A coordinate's merit
is the number of units' residuals that it explains, as a neighbour or by changing one of those coefficients.
"""

import torch
from torch import Tensor

from ..linalg.columns import orthonormal, partial_out, screening_product, standardised
from .basis import SIGNIFICANT, HubBasis, hermite, row_weights
from .coupling import blocks, sparse_fit
from .varying import MOST_TERMS, Varying

MOST_HUBS = 12  # beyond this, a smooth function of the hubs cannot be learned from a few thousand draws
_TESTED = 128  # units whose residuals are examined; a hub touches many, so a sample will do
_ROUNDS = 4  # a strong hub hides weaker ones until it is in the fit
# Beside a much stronger hub, a coordinate waits for the next round, when the residuals will be cleaner.
_OF_THE_BEST = 0.3


def find_hubs(x: Tensor, u: Tensor, spread: Tensor) -> list[int]:
    """The hubs, strongest first, from points `x` and scores `u` (n, d) standardised by `spread` (d,)."""
    hubs: list[int] = []
    for _ in range(_ROUNDS):
        units = [j for j in range(x.shape[1]) if j not in hubs]
        if len(units) < 3 or len(hubs) >= MOST_HUBS:
            break
        first, rest = torch.tensor(hubs + units, device=x.device).tensor_split([len(hubs)])
        if not (
            found := _next_hubs(HubBasis(x[:, first], spread[first], u[:, rest]), x[:, rest], u[:, rest])
        ):
            break
        hubs += [units[j] for j in found[: len(units) - 1]]
    return hubs[:MOST_HUBS]


def _next_hubs(basis: HubBasis, w: Tensor, u: Tensor) -> list[int]:
    """Those of the units `w` (n, d) that stand out, chosen greedily."""
    (n, d), plane = w.shape, orthonormal(basis.table(basis.linear))
    w, stride = standardised(partial_out(w, plane)), -(-d // _TESTED)
    # No coordinate is credited with itself.
    others = torch.arange(0, d, stride, device=w.device) != torch.arange(d, device=w.device)[:, None]
    links, statistics = _explanations(basis, plane, w, u[:, ::stride], stride, others)

    def as_modifier(t: Tensor) -> Tensor:
        return _all_but_one((3 * (t.square().amax(1) - SIGNIFICANT**2) / n).clamp(0, 1) * others)

    def crowd(merits: Tensor) -> Tensor:
        """Twice the merit of the best coordinate that cannot be a hub. In a dense block none stands out."""
        return 2 * merits.sort(descending=True).values[min(MOST_HUBS, d // 2)]

    as_neighbour = _all_but_one(links.clamp_max(1))
    as_neighbour = (as_neighbour - crowd(as_neighbour)).clamp_min(0)
    merits = as_modifier(statistics) + as_neighbour
    least = (_OF_THE_BEST * merits.amax()).maximum(1 + crowd(merits) * (plane.shape[1] > 1))
    shortlist, found = merits.topk(min(2 * MOST_HUBS, d)).indices, []
    statistics, as_neighbour, others = statistics[shortlist], as_neighbour[shortlist], others[shortlist]
    correlation = w[:, shortlist].T @ w[:, shortlist] / n
    for _ in range(MOST_HUBS // 2):
        merit, j = (as_modifier(statistics) + as_neighbour).max(0, keepdim=True)
        found.append(shortlist[j].where(merit > least, -1))
        # A coordinate that merely follows this one must not be credited with its effects.
        slope = correlation[:, j] / correlation[j, j].clamp_min(1e-9)
        statistics = statistics - slope[..., None] * statistics[j]
        correlation, as_neighbour = (
            correlation - slope * correlation[j],
            as_neighbour.index_fill(0, j, -torch.inf),
        )
    return [j for j in torch.cat(found).tolist() if j >= 0]


def _explanations(
    basis: HubBasis, plane: Tensor, w: Tensor, u: Tensor, stride: int, others: Tensor
) -> tuple[Tensor, Tensor]:
    """How each of `w` (n, d) explains the scores `u` (n, t) of every `stride`-th unit.

    Returns:
        (d, t) the variance that it explains as a neighbour, over the variance left; and (d, c, t) the
        t-statistics of its products with c of the unit's regressors.
    """
    root = row_weights(plane, u)
    centred, parts, own = partial_out(u, plane), blocks(*w.shape), w[:, ::stride]
    # A unit that follows the hubs closely must not be credited with their effect.
    smooth = orthonormal(basis.table(basis.leading(MOST_TERMS)))
    x, y = partial_out(w, smooth), partial_out(u, smooth)
    columns = [y[:, -(-block.start // stride) : -(-block.stop // stride)] for block in parts]
    links = torch.block_diag(*sparse_fit([x[:, block] for block in parts], columns)) * others
    one, _, *shapes = hermite(own, 3)
    regressors = [one, own, standardised(w @ links), *shapes]
    fit = Varying.fit([b * root for b in regressors], u * root, basis, MOST_TERMS * 2 // 3)
    coefficients = fit.coefficients(basis.table)
    residuals = u - sum(map(torch.mul, coefficients, regressors))
    squares = residuals.square().mean(0)
    variance = (squares + 1e-5 * centred.square().mean(0)).clamp_min(1e-300)
    # A new hub may multiply the score's level, its own value, the whole score, its mean, or a leading hub.
    factors = [one, own, centred, coefficients[0], *plane[:, 1:4, None].unbind(1)]
    products = standardised(torch.stack([residuals * factor for factor in factors], 1))
    products = (products * (squares / variance).sqrt()).flatten(1)
    # Self-normalised, since a few outlying draws may carry every unit's residual.
    errors = (screening_product(w.square(), products.square()) + 1e-4 * len(w)).sqrt()
    statistics = (screening_product(w, products) / errors).unflatten(1, (len(factors), -1))
    return links.square() / variance, statistics.to(w)


def _all_but_one(shares: Tensor) -> Tensor:
    """Each row's total without its largest, since one partner does not make a hub."""
    return shares.sum(1) - shares.amax(1)
