"""Finding the hubs: the few coordinates on which many others' scores depend.

Each round fits every unit's score by its own value and its neighbours', with coefficients that vary with the
hubs found so far. A coordinate k is a hub if many units have it as a neighbour, or if xₖ times one of a
unit's regressors explains that unit's residual.
"""

import torch
from torch import Tensor

from ..linalg.columns import orthonormal, partial_out, screening_product, standardised
from .hub_basis import HubBasis, hermite
from .sparse import blocks, sparse_fit
from .varying import Varying

MOST_HUBS = 12  # beyond this, a smooth function of the hubs cannot be learned from a few thousand draws
_ROUNDS = 4  # a strong hub hides weaker ones until it is in the fit
_PER_ROUND = 6
_SHORTLIST = 32
_TESTED = 160  # units whose residuals are examined; a hub touches many, so a sample will do
_NULL = 10.0  # a squared t-statistic that the largest of a few rarely reaches by chance
_STANDS_OUT = (
    2.0  # a hub explains so many times as much as the best coordinate that cannot be one, and one more
)
# Beside a much stronger hub, a coordinate waits for the next round, when the residuals will be cleaner.
_OF_THE_BEST = 0.3
_TERMS = (12, 6, 4, 1, 1)


def find_hubs(x: Tensor, u: Tensor, scale: Tensor) -> list[int]:
    """The hubs among standardised points `x` and their scores `u` (n, d), strongest first."""
    hubs: list[int] = []
    for _ in range(_ROUNDS):
        units = [j for j in range(x.shape[1]) if j not in hubs]
        if len(units) < 3 or len(hubs) >= MOST_HUBS:
            break
        if not (
            found := _next_hubs(HubBasis(x[:, hubs], scale[hubs], u[:, units]), x[:, units], u[:, units])
        ):
            break
        hubs += [units[j] for j in found[: len(units) - 1]]
    return hubs[:MOST_HUBS]


def _next_hubs(basis: HubBasis, w: Tensor, u: Tensor) -> list[int]:
    n, d = w.shape
    linear = basis.table(basis.linear)
    plane, stride = orthonormal(linear), -(-d // _TESTED)
    w, tested = standardised(partial_out(w, plane)), torch.arange(0, d, stride, device=w.device)
    own, scores = w[:, tested], u[:, tested]
    centred = partial_out(scores, plane)
    others = tested != torch.arange(d, device=w.device)[:, None]
    parts = blocks(n, d)
    columns = [centred[:, -(-block.start // stride) : -(-block.stop // stride)] for block in parts]
    links = torch.block_diag(*sparse_fit([w[:, block] for block in parts], columns)) * others

    one, _, *shapes = hermite(own, 3)
    regressors = [one, own, standardised(w @ links), *shapes]
    fit = Varying.fit(regressors, scores, basis, _TERMS)
    residuals = scores - fit.predict(basis.table, regressors)
    variance = (residuals.square().mean(0) + 1e-8 * centred.square().mean(0)).clamp_min(1e-300)
    # What a new hub may multiply: the score's level, its own value, the whole score, its mean, a leading hub.
    factors = [one, own, centred, fit.coefficients(basis.table)[0], *linear[:, 1:4, None].unbind(1)]
    products = standardised(torch.stack([residuals * factor for factor in factors], 1))
    products = (products * (residuals.square().mean(0) / variance).sqrt()).flatten(1)
    # Self-normalised, since a few outlying draws may carry every unit's residual.
    statistics = (
        screening_product(w, products) / (screening_product(w.square(), products.square()) + 1e-4 * n).sqrt()
    ).to(w)

    def explained(t: Tensor, rows: Tensor | slice) -> Tensor:
        """How many units' residuals each coordinate explains, leaving out the one that it explains best."""
        largest = t.square().unflatten(1, (len(factors), -1)).amax(1)
        return _all_but_one((3 * (largest - _NULL) / n).clamp(0, 1) * others[rows])

    # Many coordinates with many neighbours each make a dense block, in which none stands out as a hub.
    crowd = min(MOST_HUBS, d // 2)
    neighbours = _all_but_one((links.square() / variance).clamp_max(1))
    neighbours = (neighbours - _STANDS_OUT * neighbours.sort(descending=True).values[crowd]).clamp_min(0)
    best, shortlist = (explained(statistics, slice(None)) + neighbours).topk(min(_SHORTLIST, d))
    least = (_OF_THE_BEST * best[:1]).maximum(1 + _STANDS_OUT * best[crowd] * (linear.shape[1] > 1))
    statistics, neighbours, candidates = statistics[shortlist], neighbours[shortlist], w[:, shortlist]
    correlation, found = candidates.T @ candidates / n, []
    for _ in range(_PER_ROUND):
        merit, j = (explained(statistics, shortlist) + neighbours).max(0, keepdim=True)
        found.append(shortlist[j].where(merit > least, -1))
        # A coordinate that merely follows this one must not be credited with its effects.
        slope = correlation[:, j] / correlation[j, j].clamp_min(1e-9)
        statistics, correlation = statistics - slope * statistics[j], correlation - slope * correlation[j]
        neighbours = neighbours.index_fill(0, j, -torch.inf)
    return [j for j in torch.cat(found).tolist() if j >= 0]


def _all_but_one(shares: Tensor) -> Tensor:
    return shares.sum(1) - shares.amax(1)
