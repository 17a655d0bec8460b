"""The standard error of an estimate m, from what the fit does on draws that it has not seen.

Let r be each value less the control variate fitted without its fold. Their average r̄, the cross-fitted
estimate, is nearly unbiased, and m - E[f] = (r̄ - E[f]) + (m - r̄). The variance is the sum of:

- `sampling`: Var(r̄), from the autocorrelation of r.
- `bias`: (m - r̄)², which comes from fitting and averaging on the same draws.
- `fitting`: the jackknife Σ (m - m₋ᵦ)², where m₋ᵦ averages over all the draws a fit without fold b. The
  folds share their training draws, so they share an error, which Var(r̄) cannot see.
- `beyond`: the error from the region beyond the outermost draws, which no fold has seen. A kernel measures
  it by `edge_flux`, and `Auto`'s series of polynomials by the first term that it leaves out. Every
  method adds the integrand's own `heavy_tail`.

That sum is itself an estimate, and is too small just when the chain has missed the draws that matter. As with
Student's t, it is therefore enlarged by 1 + Σ c L / ν, over two degrees of freedom ν. L is the logarithm of
the ratio by which the fit cuts the variance: a closer fit leaves residuals that grow faster beyond the draws.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.problem import Problem
from .series import Series, slowest_effective_size

# The c for the number of draws that carry the residuals' variance, and for the effective size of the slowest
# coordinate. Both were chosen on the development seeds of the calibration benchmark.
C_TAIL, C_MIXING = 0.4, 35.0
_CLOSEST = 1e-10  # a fit that leaves less of the variance is limited by rounding, not by tails
_OUTERMOST = 32  # draws at which the beyond is measured
_USUAL_FLUX = 1.5  # along an exponential tail, or a lighter one, κ stays below this


class HeldOut(NamedTuple):
    """What a fit does on draws that it has not seen.

    Attributes:
        values: (B, n, k) each value less the control variate that was fitted without its fold.
        moves: (B, folds, k) m₋ᵦ - m, or None if nothing was fitted.
        beyond: (B, k) the root of that term, or None for a fit that has no measure of it.
    """

    values: Tensor
    moves: Tensor | None = None
    beyond: Tensor | None = None


def variance_terms(mean: Tensor, held_out: HeldOut, rest: Series) -> dict[str, Tensor]:
    """The terms (B, k) of the variance of `mean`, where `rest` describes the held-out values."""
    terms = {"sampling": rest.variance_of_mean, "bias": (rest.mean - mean).square()}
    if held_out.moves is not None:
        terms["fitting"] = held_out.moves.square().sum(1)
    if held_out.beyond is not None:
        terms["beyond"] = held_out.beyond.square()
    return terms


def enlargements(problem: Problem, plain: Series, rest: Series) -> dict[str, Tensor]:
    """Each c L / ν, (B, k). The plain average has L = 0."""
    closeness = -rest.share_of(plain).clamp_min(_CLOSEST).log()
    return {
        "tail": closeness * C_TAIL / rest.support,
        "mixing": closeness * C_MIXING / slowest_effective_size(problem),
    }


def standard_error(terms: dict[str, Tensor], factors: dict[str, Tensor]) -> Tensor:
    """(B, k) from `variance_terms` and `enlargements`."""
    return (torch.stack([*terms.values()]).sum(0) * (1 + torch.stack([*factors.values()]).sum(0))).sqrt()


def gain(plain: Tensor, mcse: Tensor) -> Tensor:
    """How many times longer a chain with the standard error `plain` must run to reach `mcse`."""
    return (plain / mcse).square().where(plain != mcse, 1)


@torch.no_grad()
def edge_flux(
    control: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    u: Tensor,
    present: Tensor,
    values: Tensor,
    n: Tensor,
) -> Tensor:
    """(B, k) the error to allow for in what a kernel's fit assumes about the region beyond the draws.

    By the divergence theorem, a Stein term's mean over the region that the draws cover is the flux gp through
    its edge, where p is about |u| / n. Let κ be the largest |g·u| there over the largest |f|. A field that
    only follows the integrand down a light tail has κ near one. It has κ = 1 / (1 - k) if f has a Pareto tail
    of index k, and far more if it grows as 1/p, which passes off a constant as a control variate; a kink in
    the density invites that. A Stein term is affine in the score, so g·u is its change when u is set to zero.

    Args:
        control: The fit, as a function of points and scores.
        x, u: (B, m, d) the draws, of which `present` (B, m) are not padding.
        values: (B, m, k) the integrands, centred.
        n: (B,) how many draws there are.
    """
    centred = (x - (x * present[..., None]).sum(1, keepdim=True) / present.sum(1)[:, None, None]) * present[
        ..., None
    ]
    distance = (centred.square() / centred.square().sum(1, keepdim=True).clamp_min(1e-300)).amax(2)
    index = distance.topk(min(_OUTERMOST, x.shape[1])).indices[..., None]
    x, u = x.take_along_dim(index, 1), u.take_along_dim(index, 1)
    with_score, without = control(torch.cat([x, x], 1), torch.cat([u, 0 * u], 1)).chunk(2, 1)
    largest = ((with_score - without) * present[..., None].take_along_dim(index, 1)).abs().amax(1)
    size = values.abs().amax(1)
    kappa = (largest / size).nan_to_num(0)
    return (kappa - _USUAL_FLUX).clamp_min(0) * (kappa - 1) * size / (2 * n[:, None])
