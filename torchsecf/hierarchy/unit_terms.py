"""Control variates that take each integrand to its conditional mean given the hubs.

They are the Stein terms of the fields ψ(h) p(z) along the integrand's own index, for a few polynomials p.
The coefficients are by least squares, beside functions of the hubs that stand in for E[f | h].
"""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg import tiling
from ..linalg.cholesky import solve_cholesky
from ..linalg.columns import orthonormal, partial_out, ridge_factor
from .conditional import Conditional, Split, hermite_terms, learning_rows
from .hub_basis import HubBasis, Terms, strictness
from .index import Index, Line, find_indices, stand_ins
from .varying import POOLED, adaptive_ridge, gram, moments

_FOLDS = 5  # few, since each costs a solve for every integrand
_TERMS = (16, 8, 8, 4, 2)  # the most functions of the hubs for each of `_regressors`


class UnitTerms(NamedTuple):
    """Fitted terms: for each group of indices, the coefficients (k, p, m) of m functions of each."""

    terms: list[Terms]
    indices: list[Index]
    slopes: list[Tensor]

    def __call__(self, split: Split) -> Tensor:
        """(n, m k) the control variates."""
        psi = [split.table(terms) for terms in self.terms]
        pairs = zip(self.indices, self.slopes, strict=True)
        return _in_order([_predict(_regressors(i(split)), psi, slopes) for i, slopes in pairs], self.indices)


class UnitFit(NamedTuple):
    """The terms, and what they give for the m k integrands.

    Attributes:
        control: (n, m k) the control variates. Only this has a graph.
        unseen: (n, m k) the same, fitted without each draw's fold.
        moves: (folds, m k) how far the estimate moves without each fold.
        truncation: (m k,) the error from stopping the series of polynomials where it stops.
    """

    terms: UnitTerms
    control: Tensor
    unseen: Tensor
    moves: Tensor
    truncation: Tensor


def fit_unit_terms(model: Conditional, split: Split, values: Tensor, mass: Tensor) -> UnitFit:
    """Fit `values` (n, k, m) at the draws of `split`, which have shares `mass` (n,) of an average.

    The first of each m values chooses the index for all of them.
    """
    n, learned_on = len(values), learning_rows(len(values))
    with torch.no_grad():
        some, sample = split.rows(learned_on), values[learned_on]
        basis = model.basis.on(some.table)
        smooth = stand_ins(basis, sample.flatten(1))
        hubs = orthonormal(basis.table(smooth))
        indices = find_indices(model, some, sample[..., 0], hubs)
        terms = _choose_terms(basis, some, sample, indices, hubs)
    size = max(tiling.slab_size(values.device) // (2 * n), 8)
    indices = [index.take(part) for index in indices for part in tiling.split(len(index.members), size)]
    psi, hubs = [split.table(own) for own in terms], orthonormal(split.table(smooth))
    folded_psi, slopes, parts = list(map(_by_fold, psi)), [], []
    for index in indices:
        line, targets = index(split), values[:, index.members]
        *regressors, following = _regressors(line, len(_TERMS) + 1)
        folded = list(map(_by_fold, regressors))
        grams = gram(folded, folded_psi)
        matrix = grams.sum(0)
        own, ridge = _solve(matrix, regressors, psi, targets, hubs)
        control = _predict(regressors, psi, own)
        slopes.append(own.detach())
        with torch.no_grad():
            # Without fold b the coefficients fall by (X'X - X_b'X_b + ridge)⁻¹ X_b'e_b.
            residuals = partial_out((targets - control).flatten(1), hubs).view_as(targets)
            change = solve_cholesky(
                ridge_factor(matrix - grams, ridge), moments(folded, folded_psi, _by_fold(residuals))
            )
            unseen = _predict(folded, folded_psi, own - change).flatten(0, 1)[:n]
            average = torch.cat([b.T @ (p * mass[:, None]) for b, p in zip(regressors, psi, strict=True)], 1)
            # The next term has mean zero, so what the fit leaves of it shows the fit's real error on it.
            # An integrand shares that error as far as its residuals follow this term's.
            probe = following[..., None]
            probe = probe - _predict(
                regressors, psi, solve_cholesky(ridge_factor(matrix), moments(regressors, psi, probe))
            )
            error = torch.tensordot(mass, probe, 1)
            probe = probe - probe.mean(0)
            truncation = (
                (error * (residuals * probe).sum(0) / probe.square().sum(0)).nan_to_num(0, 0, 0).abs()
            )
        parts.append((control, unseen, (average[:, None] @ change)[:, :, 0], truncation[None]))
    control, unseen, moves, truncation = (_in_order(list(part), indices) for part in zip(*parts, strict=True))
    return UnitFit(UnitTerms(terms, indices, slopes), control, unseen, moves, truncation[0])


def _by_fold(tensor: Tensor) -> Tensor:
    """(folds, n / folds, ...) from `tensor` (n, ...), padded with zeros."""
    padded = torch.cat([tensor, tensor.new_zeros(-len(tensor) % _FOLDS, *tensor.shape[1:])])
    return padded.view(_FOLDS, -1, *tensor.shape[1:])


def _regressors(line: Line, count: int = len(_TERMS)) -> list[Tensor]:
    """Terms that give ℓ, (mean + ℓ)² and the next powers exactly, if the units are Gaussian."""
    first, *rest = hermite_terms(line.z, line.score, count - 1)
    first, variance = first * line.scale, line.scale.square()
    return [first, first * line.mean, *(term * variance for term in rest)]


def _choose_terms(
    basis: HubBasis, split: Split, values: Tensor, indices: list[Index], hubs: Tensor
) -> list[Terms]:
    """The functions of the hubs that best explain what constant coefficients leave, in some integrands."""
    stride = -(-values.shape[1] * values.shape[2] // (2 * POOLED))
    indices = [index.take(slice(None, None, stride)) for index in indices]
    regressors = _regressors(Line(*(torch.cat(p, 1) for p in zip(*(i(split) for i in indices), strict=True))))
    targets = values[:, torch.cat([index.members for index in indices])]
    terms = [basis.constant] * len(_TERMS)
    for share in (2, 1):
        psi = [basis.table(own) for own in terms]
        control = _predict(regressors, psi, _solve(gram(regressors, psi), regressors, psi, targets, hubs)[0])
        residuals = partial_out((targets - control).flatten(1), hubs).view_as(targets)
        level = strictness(residuals.flatten(1), targets.flatten(1))
        parts = zip(regressors, _TERMS, terms, strict=True)
        terms = [
            basis.choose((residuals * b[..., None]).flatten(1), a // share, own, level) for b, a, own in parts
        ]
    return terms


def _solve(
    matrix: Tensor, regressors: Sequence[Tensor], psi: Sequence[Tensor], targets: Tensor, hubs: Tensor
) -> tuple[Tensor, Tensor]:
    """The coefficients (k, p, m) beside the orthonormal `hubs` (n, c), and the ridge (k, p) that they had."""
    pairs = zip(regressors, psi, strict=True)
    cross = torch.cat(
        [(b.T @ (p[..., None] * hubs[:, None]).flatten(1)).unflatten(1, (p.shape[1], -1)) for b, p in pairs],
        1,
    )
    targets = partial_out(targets.flatten(1), hubs).view_as(targets)
    matrix, right = matrix - cross @ cross.mT, moments(regressors, psi, targets)
    ridge = adaptive_ridge(matrix, right, targets.square().sum(0), len(targets))
    return solve_cholesky(ridge_factor(matrix, ridge), right), ridge


def _predict(regressors: Sequence[Tensor], psi: Sequence[Tensor], slopes: Tensor) -> Tensor:
    """(..., n, k, m) from `slopes` (..., k, p, m)."""
    parts = slopes.transpose(-3, -2).flatten(-2).split([p.shape[-1] for p in psi], -2)
    triples = zip(regressors, psi, parts, strict=True)
    first, *rest = (
        torch.mul(b[..., None], (p @ part).unflatten(-1, (b.shape[-1], -1))) for b, p, part in triples
    )
    return sum(rest, first)


def _in_order(parts: list[Tensor], indices: list[Index]) -> Tensor:
    """(n, m k) from each group's (n, k, m), with the integrands as they were given."""
    return torch.cat(parts, 1)[:, torch.cat([index.members for index in indices]).argsort()].mT.flatten(1)
