"""Finding the hubs: the few coordinates on which many others' scores depend.

Each round fits the units' scores with coefficients that vary with the hubs found so far. A coordinate's merit
is the number of units' residuals that it explains, as a neighbour or by changing one of those coefficients.
"""

import torch
from torch import Tensor

from ..linalg.columns import orthonormal, partial_out, screening_product, standardised
from ..uncertainty.series import SIGNIFICANT
from .basis import HubBasis, hermite, row_weights
from .coupling import blocks, sparse_fit
from .varying import MOST_TERMS, Varying

MOST_HUBS = 12  # beyond this, a smooth function of the hubs cannot be learned from a few thousand draws
#: Columns that are examined to learn what many share, as the units do a hub. A sample of them will do.
TESTED = 128
# Beside a much stronger hub, a coordinate waits for the next round, when the residuals will be cleaner.
_OF_THE_BEST = 0.3
_EXPLAINS = 3  # a product that explains a third of a unit's residual variance counts as that whole unit


def find_hubs(x: Tensor, u: Tensor, spread: Tensor) -> list[int]:
    """Find the hubs, strongest first, from points `x` and scores `u` (n, d) standardised by `spread` (d,)."""
    hubs: list[int] = []
    # A strong hub hides weaker ones until it is in the fit.
    while len(hubs) < min(MOST_HUBS, x.shape[1] - 2):
        units = [j for j in range(x.shape[1]) if j not in hubs]
        first, rest = torch.tensor(hubs + units, device=x.device).tensor_split([len(hubs)])
        found = _next_hubs(HubBasis(x[:, first], spread[first], u[:, rest]), x[:, rest], u[:, rest])
        if not found:
            break
        hubs += [units[j] for j in found[: len(units) - 1]]
    return hubs[:MOST_HUBS]


def _next_hubs(basis: HubBasis, w: Tensor, u: Tensor) -> list[int]:
    """Regress the units' scores, count the residuals that each of `w` (n, d) explains, and take the best."""
    plane = orthonormal(basis.table(basis.linear))
    w = standardised(partial_out(w, plane))
    links, statistics, others = _explanations(basis, plane, w, u)

    as_neighbour = _all_but_one(links.clamp_max(1))
    as_neighbour = (as_neighbour - _crowd(as_neighbour)).clamp_min(0)
    merits = as_neighbour + _as_modifier(statistics, others, len(w))
    # A hub explains more than one unit, and after the first round more than the crowd does.
    has_hubs = plane.shape[1] > 1
    least = (_OF_THE_BEST * merits.amax()).maximum(1 + _crowd(merits) * has_hubs)

    best = merits.topk(min(2 * MOST_HUBS, len(merits))).indices
    order, merits = _greedy_order(w[:, best], statistics[best], others[best], as_neighbour[best])
    return [j for j in best[order].where(merits > least, -1).tolist() if j >= 0]


def _greedy_order(
    w: Tensor, statistics: Tensor, others: Tensor, as_neighbour: Tensor
) -> tuple[Tensor, Tensor]:
    """Take the best of `w` (n, s) in turn, and give each one's place and its merit beside those before it."""
    correlation, places, merits = w.T @ w / len(w), [], []
    for _ in range(MOST_HUBS // 2):
        merit, j = (as_neighbour + _as_modifier(statistics, others, len(w))).max(0, keepdim=True)
        places.append(j)
        merits.append(merit)
        # A coordinate that merely follows this one must not be credited with its effects.
        slope = correlation[:, j] / correlation[j, j].clamp_min(1e-9)
        statistics = statistics - slope[..., None] * statistics[j]
        correlation = correlation - slope * correlation[j]
        as_neighbour = as_neighbour.index_fill(0, j, -torch.inf)
    return torch.cat(places), torch.cat(merits)


def _as_modifier(statistics: Tensor, others: Tensor, n: int) -> Tensor:
    """Count the units whose coefficients each coordinate changes, (d,). t² / n is the share explained."""
    shares = (statistics.square().amax(1) - SIGNIFICANT**2) / n
    return _all_but_one((_EXPLAINS * shares).clamp(0, 1) * others)


def _crowd(merits: Tensor) -> Tensor:
    """Double the best merit of those that cannot be hubs, since in a dense block none stands out."""
    return 2 * merits.sort(descending=True).values[min(MOST_HUBS, len(merits) // 2)]


def _explanations(basis: HubBasis, plane: Tensor, w: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Say how each of the d units `w` (n, d) explains the scores `u` (n, d) of t evenly spaced ones.

    Returns:
        (d, t) the variance that it explains as a neighbour, over the variance left; (d, c, t) the
        t-statistics of its products with c of the unit's regressors; and (d, t) False where it is that unit.
    """
    numbers, stride = torch.arange(w.shape[1], device=w.device), -(-w.shape[1] // TESTED)
    u, others = u[:, ::stride], numbers[::stride] != numbers[:, None]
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
    return links.square() / variance, statistics.to(w), others


def _all_but_one(shares: Tensor) -> Tensor:
    """Add up each row without its largest, since one partner does not make a hub."""
    return shares.sum(1) - shares.amax(1)
