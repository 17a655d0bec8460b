"""Learning the layers that take the units to independent standard normals, given the hubs.

Each is a regression of the units' scores: standardise each unit, rotate coupled units to independent axes and
standardise those, then warp away the skew and the tails that are left.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.columns import orthonormal, partial_out, standardised
from .basis import HubBasis, row_weights
from .coupling import blocks, off_diagonal, precisions, sparse_fit
from .layers import WIDTH, Affine, Layer, Linear, Warp, chain, times
from .varying import MOST_TERMS, Regression, Varying

#: Polynomials of a unit stop growing beyond so many standard deviations, so that heavy tails have a mean.
REACH = 6.0
_COUPLED = 0.01  # the mean of Σᵢ ρᵢⱼ² over units j, below which a rotation adds more noise than it removes


class Gaussian(NamedTuple):
    """The layers that would suffice for Gaussian units. Uncoupled ones need only `inner`."""

    outer: Affine | None
    rotation: Linear | None
    inner: Affine

    @property
    def layers(self) -> list[Layer]:
        """In order from w to z."""
        return [layer for layer in self if layer is not None]


def learn_gaussian(basis: HubBasis, w: Tensor, u: Tensor, hub_scores: Tensor, folds: int) -> Gaussian:
    """Learn from units and their scores (n, d), and the hubs' scores (n, q), at the points of `basis`."""
    table, plane = basis.table, orthonormal(basis.table(basis.linear))
    root = row_weights(plane, u)

    def weighted(regressors: list[Tensor], scores: Tensor, root: Tensor) -> Regression:
        return [root.expand_as(w), *(b * root for b in regressors)], scores * root

    centred = partial_out(w, plane)
    neighbours = times(centred, off_diagonal(precisions(centred, partial_out(u, plane))))
    fit = Varying.fit(*weighted([w, standardised(neighbours)], u, root), basis, folds=folds)
    outer, level = Affine.of(fit, table), orthonormal(table(fit.terms[0]))
    z, _, push = outer(table, w)
    left = precisions(partial_out(z, level), partial_out(push(u)[0], level))
    if sum(matrix.square().sum() for matrix in off_diagonal(left)) <= _COUPLED * w.shape[1]:
        return Gaussian(None, None, outer)

    def rotated(outer: Affine | None, rotation: Linear) -> Gaussian:
        earlier: list[Layer] = [outer, rotation] if outer else [rotation]
        inner = _fit_after(earlier, basis, w, u, lambda z, s: weighted([z], s, row_weights(plane, s)), folds)
        return Gaussian(outer, rotation, Affine.of(inner, table))

    options = [rotated(outer, Linear.of(list(map(_root, left))))]
    if not hub_scores.shape[1]:
        return options[0]
    # Where units are coupled strongly, scaling them one by one distorts the directions in which they move
    # together. The hubs' new scores are a function of the hubs plus noise, so the noise can judge.
    options.append(rotated(None, _common_axes(basis, fit, root, w, u)))
    scores = torch.cat([hub_scores + chain(own.layers, table, w).push(u)[1] for own in options], 1)
    smooth = orthonormal(table(basis.leading(MOST_TERMS)))
    return options[int(partial_out(scores, smooth).var(0).log().view(2, -1).sum(1).argmin())]


def learn_shape(basis: HubBasis, gaussian: Gaussian, w: Tensor, u: Tensor, folds: int) -> list[Layer]:
    """Learn the layers after `gaussian`: a turn back to the units' own axes, which are skewed, and a warp.

    Moving a standard normal z by a small δ(z) changes its score by δ + zδ' - δ''. Regressing the misfit of
    the scores on those changes gives a Newton step for the warp's parameters.
    """
    layers: list[Layer] = []
    if gaussian.rotation is not None:
        layers.append(Linear.of([_orthogonal_factor(block).T for block in gaussian.rotation.blocks]))

    def misfit(y: Tensor, scores: Tensor) -> Regression:
        t = y.clamp(-REACH, REACH)
        skew = t.square().mul_(3).sub_(2).div_(2 * WIDTH)
        tail = t.square().mul_(4).sub_(6).mul_(t).div_(3 * WIDTH**2)
        return [torch.ones_like(t), t.mul_(2), skew, tail], scores + y

    earlier = [*gaussian.layers, *layers]
    fit, (y, _, push) = _fit_after(earlier, basis, w, u, misfit, folds), chain(earlier, basis.table, w)
    u = push(u)[0]
    z, _, push = Warp(fit)(basis.table, y)
    # A unit keeps its warp only if its Fisher divergence from N(0, 1) falls.
    better = ((push(u)[0] + z).square().sum(0) < (u + y).square().sum(0))[:, None]
    return [*layers, Warp(Varying(fit.terms, [slopes.where(better, 0) for slopes in fit.slopes]))]


def _fit_after(
    earlier: list[Layer],
    basis: HubBasis,
    w: Tensor,
    u: Tensor,
    pose: Callable[[Tensor, Tensor], Regression],
    folds: int,
) -> Varying:
    """Cross-fit the regression that `pose` makes of the points and scores after the `earlier` layers.

    Those layers must leave out the same fold. Otherwise this fit would learn the fold from what they took
    from it, and the hubs' scores there would be as biased as with no folds at all.
    """

    def without(fold: int) -> Regression:
        points, _, push = chain(earlier, basis.table._replace(without=fold), w)
        return pose(points, push(u)[0])

    fitted = folds > 1 and any(isinstance(layer, Affine) for layer in earlier)
    return Varying.fit(*without(-1), basis, folds=folds, without=without if fitted else None)


def _root(precision: Tensor) -> Tensor:
    """Find A with A'HA = I along the eigenvectors of H (b, b), which also diagonalise I + c(h) (H - I)."""
    values, vectors = torch.linalg.eigh((precision + precision.T).nan_to_num(0, 0, 0) / 2)
    return vectors * values.abs().clamp_min(1e-6).rsqrt()  # type: ignore[no-any-return]


def _orthogonal_factor(matrix: Tensor) -> Tensor:
    """Take the rotation in the polar decomposition of `matrix`."""
    values, vectors = torch.linalg.eigh((matrix.T @ matrix).nan_to_num(0, 0, 0))
    return matrix @ (vectors * values.clamp_min(1e-12).rsqrt()) @ vectors.T  # type: ignore[no-any-return]


def _leading(rows: Tensor, count: int = 1) -> Tensor:
    """Take the `count` leading principal components of `rows` (r, c)."""
    return torch.linalg.eigh((rows @ rows.T).nan_to_num(0, 0, 0))[1][:, -count:].T @ rows  # type: ignore[no-any-return]


def _common_axes(basis: HubBasis, fit: Varying, root: Tensor, w: Tensor, u: Tensor) -> Linear:
    """Find axes that diagonalise the precision H(h) = A + c(h) B at every h, as in a random walk.

    The units' fitted precisions and couplings in `fit` are mixtures of a few curves ψᵣ(h). Regressing the
    scores on ψᵣ(h) w gives H(h) = Σ ψᵣ(h) Hᵣ. The axes solve the generalised eigenproblem of H's mean and its
    main change. `root` (n, 1) weights the draws.
    """
    _, precision, coupling = fit.coefficients(basis.table)
    curves = torch.cat([precision, coupling], 1) / precision.norm(dim=0).clamp_min(1e-100).repeat(2)
    span = orthonormal(torch.cat([basis.table(terms) for terms in fit.terms[1:]], 1))
    curves = span.T @ curves
    # Three: the prior's precision, the likelihood's, and a constant.
    psi = span @ torch.linalg.eigh((curves @ curves.T).nan_to_num(0, 0, 0))[1][:, -3:] * len(w) ** 0.5
    level = orthonormal(root * torch.cat([basis.table(fit.terms[0]), psi], 1))
    w, u, parts = w * root, partial_out(u * root, level), blocks(*w.shape)
    axes = Linear.of([torch.eye(w[0, part].numel(), dtype=w.dtype, device=w.device) for part in parts])
    # The second pass sees a nearly diagonal H, in which far more of the noise can be set to zero.
    for _ in range(2):
        points, scores = times(w, axes.inverses), times(u, axes.blocks)
        designs = [partial_out((psi[..., None] * points[:, None, part]).flatten(1), level) for part in parts]
        turned = []
        for old, slopes in zip(
            axes.blocks, sparse_fit(designs, [-scores[:, p] for p in parts], 3), strict=True
        ):
            matrices = slopes.unflatten(0, (psi.shape[1], -1))
            whitener = _root(torch.tensordot(psi.mean(0), matrices, 1))
            changes = whitener.T @ (matrices + matrices.mT) @ whitener
            changes.diagonal(0, 1, 2).sub_(changes.diagonal(0, 1, 2).mean(1, keepdim=True))
            change = _leading(changes.flatten(1)).view_as(old).nan_to_num(0, 0, 0)
            turned.append(old @ whitener @ torch.linalg.eigh(change)[1])
        axes = Linear.of(turned)
    return axes
