"""The units given the hubs, as a map to nearly independent standard normals; and the hubs' marginal score.

For any velocity v, the field G = eₖ + v, with v along the units alone, has the Stein term
ũₖ = uₖ + v·u + div v, and φ(h) G has φ ũₖ + ∂ₖφ. So (h, ũ) obeys Stein's identity whatever v is. If v moves
the units as their conditional distribution moves with hₖ, then ũ is the marginal score of the hubs. The map
gives such a v in three steps, each a regression of the units' scores:

1. Standardise each unit given the hubs.
2. Rotate to the axes along which coupled units are independent, and standardise those.
3. Correct, to first order, for the skew and the tails that are left.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..draws.whitening import Frame
from ..linalg.columns import orthonormal, partial_out, standardised
from .hub_basis import HubBasis, Table, Terms, hermite
from .hubs import find_hubs
from .sparse import blocks, couplings, neighbourly_order, off_diagonal, sparse_fit, times
from .varying import Varying

# The most terms in the hubs for a unit's level, its precision, and each lesser coefficient.
_LEVEL, _PRECISION, _LESSER = (20, 12, 6)
_LEAST_PRECISION = 0.15  # of its mean: a polynomial can dip below zero where the draws are sparse
_MODULATIONS = 3  # H(h) = Σ ψₐ(h) Hₐ: the prior's precision, the likelihood's, and a constant
_COUPLED = (
    0.01  # the mean of Σᵢ ρᵢⱼ² over units j, below which a rotation would add more noise than it removes
)
_MOST_DRAWS = 4096  # with more, the structure is limited by its form and not by noise
#: Hermite polynomials stop growing beyond so many standard deviations, so that heavy tails have a mean.
REACH = 6.0


class Standardised(NamedTuple):
    """z = (w - mean) / scale and its score, each (n, d); and the Stein terms (n, q) of ∂w/∂h at fixed z."""

    z: Tensor
    score: Tensor
    mean: Tensor
    scale: Tensor
    shift: Tensor


class Standardiser(NamedTuple):
    """The Gaussian whose score is u = b(h) - λ(h) w. These natural parameters are the polynomial ones."""

    fit: Varying
    least: Tensor

    @classmethod
    def of(cls, fit: Varying, table: Table) -> "Standardiser":
        """From a fit whose first regressors are one and w."""
        fit = fit.first(2)
        return cls(fit, (_LEAST_PRECISION * fit.coefficients(table)[1].mean(0).abs()).clamp_min(1e-3))

    def __call__(self, table: Table, w: Tensor, u: Tensor) -> Standardised:
        level, slope = self.fit.coefficients(table)
        variance = (-slope).maximum(self.least).reciprocal()
        mean, scale = level * variance, variance.sqrt()
        # The fit gives b and -λ. At a fixed standardised value, ∂w/∂b = 1/λ and ∂w/∂(-λ) = (w + mean) / 2λ.
        weights = [u * variance, (u * (w + mean) + 1) * variance / 2 * (-slope > self.least)]
        return Standardised((w - mean) / scale, u * scale, mean, scale, self.fit.gradient(table, weights))

    def inverse(self, table: Table, z: Tensor) -> Tensor:
        """The w (n, d) that is standardised to `z`."""
        step = self(table, z, z)
        return step.mean + step.scale * z


class Rotation(NamedTuple):
    """For each block, W with W'H₀W = I and W'H₁W diagonal; W⁻ᵀ; and the rotation back towards the units."""

    scores: list[Tensor]
    points: list[Tensor]
    back: list[Tensor]

    @classmethod
    def of(cls, means: list[Tensor], changes: list[Tensor] | None = None) -> "Rotation":
        """From each block's mean precision H₀, and some (a, b, b) of which it changes by a mixture.

        By default the precision is taken to be I + c(h) C, which has the eigenvectors of its mean.
        """
        parts = []
        for number, mean in enumerate(means):
            values, vectors = torch.linalg.eigh((mean + mean.T).nan_to_num(0, 0, 0) / 2)
            root = values.abs().clamp_min(1e-6).sqrt()
            turn = torch.eye(len(mean), dtype=mean.dtype, device=mean.device)
            if changes is not None:
                change = (vectors / root).T @ changes[number] @ (vectors / root)
                change = (
                    change + change.mT - 2 * turn * change.diagonal(0, 1, 2).mean(1)[:, None, None]
                ).flatten(1)
                change = change.nan_to_num(0, 0, 0)
                turn = torch.linalg.eigh(
                    (torch.linalg.eigh(change @ change.T)[1][:, -1] @ change).view_as(turn)
                )[1]
            parts.append((vectors / root @ turn, vectors * root @ turn, (vectors @ turn).T))
        return cls(*map(list, zip(*parts, strict=True)))


class Split(NamedTuple):
    """Points seen through a `Conditional`. The last five are (n, d), one column a unit.

    Attributes:
        hubs, scores: (n, q) the hubs, and ũ.
        table: Functions of the hubs.
        units: The units themselves.
        mean: Their conditional mean.
        first: Step 1, if it was taken.
        last: Step 2, or step 1 if there is no rotation.
    """

    hubs: Tensor
    scores: Tensor
    table: Table
    units: Tensor
    mean: Tensor
    first: Standardised | None
    last: Standardised

    def rows(self, some: slice | Tensor) -> "Split":
        """The same, at `some` of the points."""
        first, last = (step and Standardised(*(t[some] for t in step)) for step in (self.first, self.last))
        table = Table(self.table.values[some], self.table.slopes[some], self.table.owner)
        assert last is not None
        return Split(
            self.hubs[some], self.scores[some], table, self.units[some], self.mean[some], first, last
        )


@dataclass(frozen=True)
class Conditional:
    """What was learned. Calling it is differentiable in the points and the scores.

    Attributes:
        hubs, units: Frames that pick those coordinates out and standardise them.
        basis: Functions of the hubs.
        first, rotation, last: Steps 1 and 2. Uncoupled units have only `last`.
        shape: Step 3: the fit of u + z on Hermite polynomials of z.
    """

    hubs: Frame
    units: Frame
    basis: HubBasis
    first: Standardiser | None
    rotation: Rotation | None
    last: Standardiser
    shape: Varying | None = None

    @property
    def coordinates(self) -> Frame:
        """The hubs and the units together."""
        return Frame([*(self.hubs.varying or []), *(self.units.varying or [])])

    @property
    def blocks(self) -> list[slice]:
        """The groups of units within which coupling is modelled."""
        return blocks(len(self.basis.table.values), len(self.last.least))

    def __call__(self, x: Tensor, u: Tensor) -> Split:
        """Split points and scores (n, d), as the user gave them."""
        (h, scores), (w, v) = self.hubs(x, u), self.units(x, u)
        table, first, t = self.basis.at(h), None, w
        if self.first is not None:
            first = self.first(table, w, v)
            t, v, scores = first.z, first.score, scores + first.shift
        if self.rotation is not None:
            t, v = times(t, self.rotation.points), times(v, self.rotation.scores)
        last = self.last(table, t, v)
        mean = last.mean if self.rotation is None else times(last.mean, [m.T for m in self.rotation.scores])
        mean = mean if first is None else first.mean + first.scale * mean
        scores = scores + last.shift
        if self.shape is not None:
            # A score of -z + θ Heᵣ adds θ Heᵣ₊₁ / (r + 1) to log p, which the field Heᵣ cancels.
            terms = hermite_terms(*self._unrotated(last), len(self.shape.terms))
            scores = scores + self.shape.gradient(table, [term / (r + 1) for r, term in enumerate(terms)])
        return Split(h, scores, table, w, mean, first, last)

    def standardised(self, x: Tensor, u: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Steps 1 and 2 as a map: the hubs and z (n, d), their scores, and log |dx/dz| (n,)."""
        split = replace(self, shape=None)(x, u)
        steps = [step.scale.log().sum(1) for step in (split.first, split.last) if step is not None]
        fixed = [frame.scale.log().sum() for frame in (self.hubs, self.units) if frame.scale is not None]
        fixed += [] if self.rotation is None else [matrix.slogdet()[1] for matrix in self.rotation.scores]
        points, scores = (
            torch.cat([split.hubs, split.last.z], 1),
            torch.cat([split.scores, split.last.score], 1),
        )
        return points, scores, torch.stack(fixed).sum() + torch.stack(steps).sum(0)

    def inverse(self, points: Tensor) -> Tensor:
        """The points (n, d) that are `standardised` to these."""
        h, w = points.tensor_split([len(self.hubs.varying or [])], 1)
        table, x = self.basis.at(h), torch.empty_like(points)
        w = self.last.inverse(table, w)
        w = w if self.rotation is None else times(w, [matrix.T for matrix in self.rotation.scores])
        w = w if self.first is None else self.first.inverse(table, w)
        for frame, part in (self.hubs, h), (self.units, w):
            assert frame.centre is not None and frame.scale is not None
            x[:, frame.varying] = frame.centre + frame.scale * part
        return x

    def _unrotated(self, last: Standardised) -> tuple[Tensor, Tensor]:
        if self.rotation is None:
            return last.z, last.score
        return times(last.z, self.rotation.back), times(last.score, self.rotation.back)

    @classmethod
    def learn(cls, x: Tensor, u: Tensor, varying: list[int]) -> "Conditional":
        """From distinct points and their scores (n, d), of which the coordinates `varying` move."""
        centre, scale = x.mean(0), x.std(0).clamp_min(1e-300)

        def frame(columns: list[int]) -> Frame:
            return Frame(columns, centre[columns], scale[columns])

        order = [varying[j] for j in neighbourly_order(u[:, varying])]
        found = [order[j] for j in find_hubs(*frame(order)(x, u), scale[order])]
        hubs, units = frame(found), frame([j for j in order if j not in found])
        (h, _), (w, v) = hubs(x, u), units(x, u)
        basis = HubBasis(h, scale[found], v)
        table, one = basis.table, torch.ones_like(w)
        plane = orthonormal(table(basis.linear))
        centred = partial_out(w, plane)
        links = times(centred, off_diagonal(couplings(centred, partial_out(v, plane))))
        fit = Varying.fit([one, w, standardised(links)], v, basis, (_LEVEL, _PRECISION, _LESSER), rounds=2)
        first = Standardiser.of(fit, table)
        step = first(table, w, v)
        level = orthonormal(table(fit.terms[0]))
        means = couplings(partial_out(step.z, level), partial_out(step.score, level))

        def rotated(first: Standardiser | None, rotation: Rotation, t: Tensor, s: Tensor) -> Conditional:
            regressors, scores = [one, times(t, rotation.points)], times(s, rotation.scores)
            again = Varying.fit(regressors, scores, basis, (_LEVEL + 4, _PRECISION + 4), fit.terms[:2])
            return cls(hubs, units, basis, first, rotation, Standardiser.of(again, table))

        model, last = cls(hubs, units, basis, None, None, first), step
        if sum(m.square().sum() for m in off_diagonal(means)) > _COUPLED * w.shape[1]:
            model = rotated(first, Rotation.of(means), step.z, step.score)
            if found:
                # Where units are coupled strongly, scaling them one by one distorts the directions in which
                # they move together. Var(ũ) is the marginal score's variance plus the noise, so it can judge.
                other = rotated(None, _pencil(fit, table, level, w, v), w, v)
                both = torch.cat([m(x, u).scores for m in (model, other)], 1)
                smooth = orthonormal(table(basis.choose(both, len(x) // 25, strictness=0)))
                noise = partial_out(both, smooth).var(0).log().view(2, -1).sum(1)
                model = other if noise[1] < noise[0] else model
            last = model(x, u).last
        return model._with_shape(last, model.last.fit.terms)

    def _with_shape(self, last: Standardised, terms: list[Terms]) -> "Conditional":
        z, score = self._unrotated(last)
        regressors = [torch.ones_like(z), z, *hermite(z.clamp(-REACH, REACH), 3)[2:]]
        shape = Varying.fit(regressors, score, self.basis, (0, 0, _LESSER, _LESSER), terms, offset=-z)
        return Conditional(self.hubs, self.units, self.basis, self.first, self.rotation, self.last, shape)


def learning_rows(n: int) -> slice:
    """Those of n draws that the structure is learned from."""
    return slice(None, None, -(-n // _MOST_DRAWS))


def hermite_terms(z: Tensor, score: Tensor, count: int) -> list[Tensor]:
    """The Stein terms of the fields He₀(z), He₁(z), ..., each about -Heᵣ₊₁(z) if `score` is about -z."""
    inside = z.clamp(-REACH, REACH)
    values, within = hermite(inside, count - 1), inside == z
    return [score, z * score + 1, *(values[r] * score + r * values[r - 1] * within for r in range(2, count))]


def _pencil(fit: Varying, table: Table, level: Tensor, w: Tensor, v: Tensor) -> Rotation:
    """The rotation that diagonalises H(h) = A + c(h) B for every h, as in a state-space model or a spline.

    The leading principal components ψᵣ(h) of the units' fitted precisions stand in for 1 and c(h). Regressing
    the scores on ψᵣ(h) w gives H(h) ≈ Σ ψᵣ(h) Hᵣ, and W solves the generalised eigenproblem of those
    matrices.
    """
    _, precision, coupling = fit.coefficients(table)
    curves = torch.cat([precision, coupling], 1) / precision.square().mean(0).sqrt().clamp_min(1e-100).repeat(
        2
    )
    span = orthonormal(torch.cat([table(terms) for terms in fit.terms[1:]], 1))
    curves = span.T @ curves
    psi = span @ torch.linalg.eigh(curves @ curves.T)[1][:, -_MODULATIONS:] * len(w) ** 0.5
    parts = blocks(*w.shape)
    ws, vs = ([partial_out(t[:, block], level) for block in parts] for t in (w, v))
    points = scores = [torch.eye(part.shape[1], dtype=psi.dtype, device=psi.device) for part in ws]
    # The second pass sees a nearly diagonal H, in which far more of the noise can be set to zero.
    for _ in range(2):
        designs = [
            partial_out((psi[..., None] * t[:, None]).flatten(1), level) for t in map(torch.mm, ws, points)
        ]
        fits = sparse_fit(designs, list(map(torch.mm, vs, scores)), careful=True)
        matrices = [-slopes.unflatten(0, (psi.shape[1], -1)) for slopes in fits]
        step = Rotation.of([torch.tensordot(psi.mean(0), own, 1) for own in matrices], matrices)
        points, scores = list(map(torch.mm, points, step.points)), list(map(torch.mm, scores, step.scores))
    # The rotation back is the orthogonal factor of W's polar decomposition.
    factors = (torch.linalg.svd(own.nan_to_num(0, 0, 0)) for own in scores)
    return Rotation(scores, points, [(left @ right).T for left, _, right in factors])
