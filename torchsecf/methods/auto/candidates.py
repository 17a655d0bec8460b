"""One way to make control variates: fitted on some draws, then averaged over all of them."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from ...draws.whitening import Frame
from ...kernels.gram import Gram
from ...linalg.saddle import pad_
from ...linalg.tiling import slab_size, split, wants_gradient
from ...progress import progress_bar
from ...solvers.design import with_constant
from ...solvers.polynomials import count_monomials, stein_monomials
from .regression import Regression
from .rows import Rows
from .stacking import Outcome

_COLLINEAR = 1e-6
# Every fold has neighbours in the others, so only leaving out the outermost draws tests extrapolation.
_OUTERMOST = 6


@dataclass(frozen=True)
class Recipe:
    """What to fit.

    Attributes:
        name: How `info` refers to it.
        frame: The coordinates to work in.
        orders: (B,) the degree of each problem's polynomial part.
        usable: (B,) whether it applies to each problem.
        gram: The kernel, or None for least squares on the polynomial part alone.
        nugget: (B or 1, 2) as for `noise`.
        steady: Whether it is too stiff or too local to pass a constant off as a control variate.
        optimism: (B, 1, 1) by what factor held-out errors are too small, if the kernel has seen those draws.
    """

    name: str
    frame: Frame
    orders: Tensor
    usable: Tensor
    gram: Gram | None = None
    nugget: Tensor | None = None
    steady: bool = False
    optimism: Tensor | None = None

    @property
    def learned(self) -> bool:
        """Whether the kernel was learned from the draws."""
        return self.optimism is not None


def affordable(d: int, columns: Tensor) -> Tensor:
    """(B,) the highest degree up to two that needs at most so many `columns` (B,)."""
    return (columns >= count_monomials(d, 1)).long() + (columns >= count_monomials(d, 2))


def polynomial(x: Tensor, u: Tensor, orders: Tensor) -> Tensor:
    """(B, m, p) Stein monomials, which are zero above each problem's own degree in `orders` (B,)."""
    lowest, highest = torch.stack(orders.aminmax()).tolist()
    columns = stein_monomials(x, u, highest)
    if lowest == highest:
        return columns
    counts = orders.new_tensor([count_monomials(x.shape[-1], r) - 1 for r in range(highest + 1)])
    return columns * (torch.arange(columns.shape[-1], device=x.device) < counts[orders, None, None])


def noise(diagonal: Tensor, nugget: Tensor, present: Tensor) -> Tensor:
    """(B, m) `nugget[:, 0]` times the kernel's `diagonal`, plus `nugget[:, 1]` times its geometric mean."""
    typical = (diagonal.log() * present).sum(1, keepdim=True) / present.sum(1, keepdim=True)
    return nugget[:, :1] * diagonal + nugget[:, 1:] * typical.exp()


@dataclass(frozen=True)
class Candidate:
    """A recipe fitted to k integrands. Its control variates are `columns(x, u) @ coefficients`.

    Attributes:
        recipe: What was fitted.
        centres: The points and scores that carry the kernel, each (B, m, d), in the recipe's frame.
        coefficients: (B, p, k), differentiable.
        left_out: The same without each fold, and lastly without the outermost draws.
    """

    recipe: Recipe
    centres: tuple[Tensor, Tensor]
    coefficients: Tensor
    left_out: list[Tensor]

    @classmethod
    def fit(cls, recipe: Recipe, rows: Rows) -> "Candidate":
        """Fit `recipe` to `rows`."""
        (x, u), present, gram = recipe.frame(rows.x, rows.u), rows.present, recipe.gram
        columns = with_constant(polynomial(x, u, recipe.orders)) * present[..., None]
        covariance = rows.mass
        if gram is not None and recipe.nugget is not None:
            covariance = gram.lower(x, u)
            covariance.diagonal(0, 1, 2).add_(noise(gram.diagonal(x, u), recipe.nugget, present))
            covariance = pad_(covariance, present)
        regression = Regression(covariance, columns)
        del covariance
        a, b = regression.solve(rows.values * present[..., None])
        outer = (x.detach().square().sum(-1) * present).topk(min(_OUTERMOST, x.shape[1])).indices
        fits = [(a, b), *regression.without_folds(a, b, rows.folds), regression.without_rows(a, b, outer)]
        # The constant is not part of a control variate.
        whole, *left_out = (b[:, :-1] if gram is None else torch.cat([a, b[:, :-1]], 1) for a, b in fits)
        if gram is None:
            recipe = replace(recipe, usable=recipe.usable & (regression.independence() > _COLLINEAR))
        return cls(recipe, (x, u), whole, left_out)

    def columns(self, x: Tensor, u: Tensor) -> Tensor:
        """(B, q, p) functions with mean zero, at points and scores (B, q, d) as the user gave them."""
        x, u = self.recipe.frame(x, u)
        result, gram = polynomial(x, u, self.recipe.orders), self.recipe.gram
        if gram is None:
            return result
        make = gram.block if wants_gradient(x, u, *self.centres) else gram.cross
        return torch.cat([make(x, u, *self.centres), result], -1)

    def control(self, x: Tensor, u: Tensor) -> Tensor:
        """(B, q, k) the control variates at points and scores (B, q, d)."""
        slabs = split(x.shape[1], self._step())
        return torch.cat([self.columns(x[:, s], u[:, s]) @ self.coefficients for s in slabs], 1)

    def evaluate(self, rows: Rows, progress: bool | None = False) -> Outcome:
        """Average the values less their control variates over `rows`, whose folds are those of the fit."""
        held_out = rows.values.detach().clone()
        tracked = wants_gradient(rows.x, rows.u, rows.mass)
        total = held_out.new_zeros(len(held_out), 1, self.coefficients.shape[1])

        def weighted(x: Tensor, u: Tensor, mass: Tensor) -> Tensor:
            return mass[:, None] @ self.columns(x, u)

        with progress_bar(held_out.shape[1], self.recipe.name.capitalize(), progress) as advance:
            for slab in split(held_out.shape[1], self._step()):
                x, u, mass = rows.x[:, slab], rows.u[:, slab], rows.mass[:, slab]
                with torch.no_grad():
                    columns = self.columns(x, u)
                    for fold, own in zip(rows.folds, self.left_out[:-1], strict=True):
                        first, last = max(fold.start, slab.start), min(fold.stop, slab.stop)
                        if first < last:
                            held_out[:, first:last] -= (
                                columns[:, first - slab.start : last - slab.start] @ own
                            )
                # The backward pass makes each slab again, so memory does not grow with the draws.
                total = total + (
                    checkpoint(weighted, x, u, mass, use_reentrant=False, preserve_rng_state=False)
                    if tracked
                    else mass[:, None] @ columns
                )
                advance(slab.stop - slab.start)
        mean = (rows.mass[:, None] @ rows.values - total @ self.coefficients)[:, 0]
        with torch.no_grad():
            moves = torch.cat([total @ (self.coefficients - own) for own in self.left_out], 1)
            if (optimism := self.recipe.optimism) is not None:
                held_out.sub_(mean[:, None]).mul_(optimism).add_(mean[:, None])
                moves *= optimism
        x, u = self.centres
        frozen = Candidate(self.recipe, (x.detach(), u.detach()), self.coefficients.detach(), [])
        usable = self.recipe.usable[:, None].expand_as(mean)
        return Outcome(self.recipe.name, frozen.control, mean, held_out, moves, usable, self.recipe.steady)

    def _step(self) -> int:
        return max(slab_size(self.coefficients.device) // max(self.coefficients.shape[:2].numel(), 1), 64)
