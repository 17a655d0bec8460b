"""Tall least squares in bounded memory, by preconditioned CG after FALKON (Rudi and others 2017).

With A = [K P], the normal equations of a `TallSystem` are Nθ = A'Wf, where N = A'WA + diag(S'S, 0). CG solves
(R⁻ᵀNR⁻¹) z = R⁻ᵀA'Wf, and θ = R⁻¹z. R has two triangular blocks: the QR factor of S stacked on a sample of
the rows of K, and the Cholesky factor of P'WP. R⁻¹ is applied to K before any product is formed, since N has
the square of its condition number. Two blocks cannot see that a wide kernel nearly spans P, so one
pass accumulates R⁻ᵀNR⁻¹. CG iterates on that small matrix, and its factor preconditions CG further.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..progress import progress_bar
from .cg import Solution, conjugate_gradients
from .cholesky import jittered_cholesky, solve_cholesky
from .ranks import Ranks
from .ridge import without_each
from .tiling import slab_size, split

_FEWEST_ROWS = 256  # in a slab; thinner ones would save memory but slow the matrix products
_STRIP = 200  # columns: wider strips multiply faster, and skip fewer of a triangle's zeros
_LONG = 50  # rows for each column, from which the pass is most of the cost
_ITERATION_LIMIT = 200  # with the normal matrix's own factor, one or two iterations are usual
_MOST_REFINEMENTS = 6  # bounds the cost of a gradient, at two passes over K each
_GRADIENT_ERROR = 1e-7  # about float32's precision, beyond which refinement is not worth its passes
_EPSILON = torch.finfo(torch.float64).eps  # every solve is in float64
# Roughly how many n0 × n0 matrices a solve holds at once, and how many more for each left-out fold.
WORKSPACE, FOLD_WORKSPACE = 21, 5


@dataclass(frozen=True)
class TallSystem:
    """The least-squares problem min Σᵢ wᵢ (fᵢ - Kᵢa - Pᵢb)² + |Sa|², where K is too large to hold.

    Attributes:
        block: Makes the given rows of K, (B, rows, n0), in a tensor that the solver may overwrite.
        columns: (B, n, m) P.
        unused: (B, m) True for columns of zeros in P, or None.
        weights: (B, n) w, or None for ones.
        penalty: (B, q, n0) S, of full column rank.
        folds: Slices that cover the rows.
        ranks: The processes that share the rows.
        progress: Whether to show progress.
    """

    block: Callable[[slice], Tensor]
    columns: Tensor
    unused: Tensor | None
    weights: Tensor | None
    penalty: Tensor
    folds: list[slice]
    ranks: Ranks
    progress: bool | None

    def slabs(self, description: str) -> Iterator[tuple[int, slice]]:
        """Yield each slab of rows, with the fold that it lies in."""
        batch, n, _ = self.columns.shape
        step = max(slab_size(self.columns.device) // (batch * self.penalty.shape[-1]), _FEWEST_ROWS)
        progress = False if self.ranks.rank or (n <= step and not self.progress) else self.progress
        with progress_bar(n, description, progress) as advance:
            for number, fold in enumerate(self.folds):
                for rows in split(fold, step):
                    yield number, rows
                    advance(rows.stop - rows.start)

    def predict(self, coefficients: Tensor) -> Tensor:
        """Predict Ka + Pb (B, n, k), where `coefficients` (folds or 1, B, n0 + m, k) may differ by fold."""
        n0 = self.penalty.shape[-1]
        result = self.columns.new_empty(*self.columns.shape[:2], coefficients.shape[-1])
        for fold, rows in self.slabs("Residuals"):
            own = coefficients[fold % len(coefficients)]
            result[:, rows] = self.block(rows) @ own[:, :n0] + self.columns[:, rows] @ own[:, n0:]
        return result


class Falkon:
    """Solves a `TallSystem`.

    Args:
        sample: (B, s, n0) a few rows of K, scaled so that their Gram matrix resembles K'WK.
        tol: The relative residual at which a column stops.
        leave_out: Also solve, in the same batch, the problems that leave out one fold each.
    """

    def __init__(self, system: TallSystem, sample: Tensor, tol: float, leave_out: bool) -> None:
        self.system, self.tol = system, tol
        self.n0 = sample.shape[-1]
        self.parts = len(system.folds) if leave_out else 1
        # Householder QR is accurate when the large rows come first.
        stacked = torch.cat([system.penalty, sample], 1)
        order = stacked.abs().amax(2, keepdim=True).argsort(dim=1, descending=True)
        first = torch.linalg.qr(stacked.take_along_dim(order, 1), mode="r")[1]
        unused = 0 if system.unused is None else torch.diag_embed(system.unused.to(sample.dtype))
        weighted = system.columns if system.weights is None else system.columns * system.weights[..., None]
        gram = system.ranks.sum(weighted.mT @ system.columns) + unused
        n0, size = self.n0, self.n0 + gram.shape[-1]
        # Products with the inverse are faster than solves, and rounding only makes it another preconditioner.
        self.inverse: Tensor = sample.new_zeros(len(sample), size, size)
        self.fixed = torch.zeros_like(self.inverse)
        for block, factor in ((slice(n0), first), (slice(n0, size), jittered_cholesky(gram)[0].mT)):
            identity = torch.eye(factor.shape[-1], dtype=factor.dtype, device=factor.device)
            self.inverse[:, block, block] = solve_triangular(factor, identity, upper=True)
        self.penalty = system.penalty @ self.inverse[:, :n0, :n0]
        self.fixed[:, :n0, :n0], self.fixed[:, n0:, n0:] = self.penalty.mT @ self.penalty, unused
        # How much a relative error in K grows in the preconditioned problem.
        self.condition = (sample.square().sum(1) * self.inverse[:, :n0].square().sum(2)).sum(1).max().sqrt()
        # Strips skip most of the zeros in a triangle, and most of the repeats in a symmetric product.
        self.strips = split(n0, math.ceil(n0 / max(round(n0 / _STRIP), 1)))
        self.normal: Tensor | None = None
        # Where the squared condition number costs a digit less than `tol`, half of a long pass can be saved
        # by preconditioning the sum and not each slab.
        long = system.columns.shape[1] > _LONG * n0
        self.deferred = long and bool(_EPSILON * self.condition**2 < tol / 10)

    def fit(self, values: Tensor) -> Solution:
        """Fit [a; b] to `values` (B, n, k), as (1, B, n0 + m, k), then one more for each left-out fold."""
        return self._solve(self._pass(values))

    def last_unknown(self) -> Solution:
        """Solve for the last unit vector, to give y (1, B, n0 + m, 1) such that b[-1] = (W[K P]y)'f."""
        if self.normal is None:
            self._pass(self.system.columns[..., :0])
        return self._solve(self.inverse[None, :, -1, :, None])

    def images(self, both: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """Multiply [K P] and S by `both` (B, n0 + m, 2): the `last_unknown`, then the fit to `values` (B, n).

        A gradient multiplies whatever part of the normal equations these leave unsatisfied by the condition
        number, so where that is large they are refined.
        """
        system, n0, condition = self.system, self.n0, float(self.condition)
        fitted, penalised = system.predict(both[None]), system.penalty @ both[:, :n0]
        error = step = _EPSILON * condition ** (1 + self.deferred)
        for _ in range(_MOST_REFINEMENTS):
            if error * condition < max(self.tol, _GRADIENT_ERROR) or error < _EPSILON:
                break
            rhs = self._pass(torch.stack([-fitted[..., 0], values - fitted[..., 1]], -1))[:1]
            rhs[0, :, :n0] -= self.penalty.mT @ penalised
            rhs[0, ..., 0] += self.inverse[:, -1]
            change = self._solve(rhs).x
            fitted = fitted + system.predict(change)
            penalised = penalised + system.penalty @ change[0, :, :n0]
            error *= step
        return fitted, penalised

    def _solve(self, rhs: Tensor) -> Solution:
        assert self.normal is not None
        normal = self.normal[: len(rhs)]
        refine = partial(solve_cholesky, jittered_cholesky(normal.mT.clone())[0])
        solution = conjugate_gradients(normal.matmul, rhs, self.tol, _ITERATION_LIMIT, refine)
        return solution._replace(x=self.inverse @ solution.x)

    def _pass(self, values: Tensor) -> Tensor:
        """Give the right-hand sides, and on the first pass keep the normal matrices."""
        system, n0, (batch, size, _) = self.system, self.n0, self.fixed.shape
        total = values.new_zeros(self.parts, batch, size, size + values.shape[-1])
        for fold, rows in system.slabs("ASECF"):
            kernel, own = system.block(rows).mT, total[fold % self.parts]
            slab = kernel.new_empty(batch, total.shape[-1], kernel.shape[-1])
            if self.deferred:
                slab[:, :n0] = kernel
            for strip in () if self.deferred else self.strips:
                lower = self.inverse[:, : strip.stop, strip].mT
                torch.bmm(lower, kernel[:, : strip.stop], out=slab[:, strip])
            slab[:, n0:size] = (system.columns[:, rows] @ self.inverse[:, n0:, n0:]).mT
            slab[:, size:] = values[:, rows].mT
            if system.weights is not None:
                slab.mul_(system.weights[:, None, rows].sqrt())
            for strip in (*self.strips[:-1], slice(self.strips[-1].start, size)):
                start = strip.start if self.normal is None else size
                own[:, strip, start:].baddbmm_(slab[:, strip], slab[:, start:].mT)
        total[..., :size].triu_().add_(total[..., :size].triu(1).mT)
        if self.deferred:
            total[..., :n0] = total[..., :n0] @ self.inverse[:, :n0, :n0]
            total[:, :, :n0] = self.inverse[:, :n0, :n0].mT @ total[:, :, :n0]
        total = system.ranks.sum(total)
        # The whole system comes first.
        total = total if self.parts == 1 else without_each(total).roll(1, 0)
        if self.normal is None:
            self.normal = total[..., :size] + self.fixed
        return total[..., size:].clone()
