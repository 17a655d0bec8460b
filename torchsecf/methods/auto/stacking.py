"""Combining fits, for each integrand, by their errors on draws that they were not fitted to."""

from typing import Any

import torch
from torch import Tensor

from ...draws.folds import Rows
from ...uncertainty.autocorrelation import variance_of_mean
from ...uncertainty.fit import Fit
from ...uncertainty.series import SIGNIFICANT
from .fitting import plain

PLAIN = "plain average"
# Weights fall as this power of the squared error, with no correlations to estimate. One is best for
# independent errors, and infinity for nested fits. Two loses little in either case.
SHARPNESS = 2


class Stack:
    """Named fits of `rows`, from the plain average on, with the squared error (B, k) of each."""

    def __init__(self, rows: Rows) -> None:
        self.rows, self.fits = rows, {PLAIN: plain(rows)}
        self.errors = {PLAIN: _squared_error(self.fits[PLAIN], rows)}

    def add(self, name: str, fit: Fit, usable: Tensor) -> None:
        """Take in `fit`, for the problems where it is `usable` (B, 1)."""
        self.fits[name] = fit
        self.errors[name] = _squared_error(fit, self.rows).where(usable, torch.inf)

    @property
    def least(self) -> Tensor:
        """(B, k) the smallest squared error so far."""
        return torch.stack([*self.errors.values()]).amin(0)

    def above(self, enough: Tensor) -> Tensor:
        """Say whether any integrand's squared error is still above `enough` (B, k), to give (B, 1)."""
        return (self.least > enough).any(1, keepdim=True)

    @torch.no_grad()
    def weights(self, valley: Tensor | bool = False) -> Tensor:
        """Weight the C fits, (C, B, k). `valley` (B, 1) is where the target may have several modes."""
        errors = torch.stack([*self.errors.values()])
        means = torch.stack([own.mean for own in self.fits.values()])
        # Across a valley, a fit that the plain average rules out is biased. Elsewhere the sampler may be.
        excess = ((means - means[0]).square() - SIGNIFICANT**2 * errors[0]).nan_to_num(0, 0, 0)
        errors = (errors + excess.clamp_min(0) * valley).clamp_min(1e-100)
        errors[0].clamp_max_(1e100)
        # Nothing improves on the plain average of a constant.
        errors[1:].masked_fill_(self.errors[PLAIN] == 0, torch.inf)
        return (-SHARPNESS * errors.log()).softmax(0)

    def combined(self, weights: Tensor) -> Fit:
        """Sum the fits with `weights`. Their errors add, as if they were fully correlated."""
        fits = list(self.fits.values())
        interpolants = [own.interpolant for own in fits]

        def total(terms: list[Any]) -> Any:
            shares = weights[:, :, None] if terms[0].dim() == 3 else weights
            # A failed fit has no weight, and may have left no number.
            return sum((w * term).where(w > 0, 0) for w, term in zip(shares, terms, strict=True))

        return Fit(
            total([own.mean for own in fits]),
            lambda x, u: total([own(x, u) for own in interpolants]),
            total([own.held_out for own in fits]),
            total([own.jackknife**0.5 for own in fits]).square(),
            total([own.extrapolation**0.5 for own in fits]).square(),
        )


@torch.no_grad()
def _squared_error(fit: Fit, rows: Rows) -> Tensor:
    """Add up the error's terms (B, k) with the flux, to compare fits on the same chain."""
    assert fit.held_out is not None
    average = rows.average(fit.held_out)
    terms = (fit.held_out - average[:, None]).mul_(rows.mass[..., None] * rows.mass.shape[1])
    total = variance_of_mean(terms) + (average - fit.mean).square() + fit.jackknife + fit.extrapolation
    return total.nan_to_num(torch.inf, torch.inf)


def described(names: list[str], weights: Tensor) -> Any:
    """Describe each integrand's `weights` (B, k, C) in a line, and do so for each problem of a batch."""

    def line(shares: list[float]) -> str:
        ranked = sorted(zip(shares, names, strict=True), reverse=True)
        return ", ".join(f"{name} {share:.0%}" for share, name in ranked if share >= 0.005)

    lines = [[line(shares) for shares in problem] for problem in weights.tolist()]
    return lines[0] if len(lines) == 1 else lines
