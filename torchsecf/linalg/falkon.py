"""Tall least squares in bounded memory, by preconditioned CG after FALKON (Rudi and others 2017).

With A = [K P], the normal equations of a `TallSystem` are Nθ = A'Wf, where N = A'WA + diag(S'S, 0). CG solves
(R⁻ᵀNR⁻¹) z = R⁻ᵀA'Wf, and θ = R⁻¹z. R has two triangular blocks: the QR factor of S stacked on a sample of
the rows of K, and the Cholesky factor of P'WP. R⁻¹ is applied to K before any product is formed, since N has
the square of its condition number. Two blocks cannot see that a wide kernel nearly spans P, so the first
pass also accumulates R⁻ᵀNR⁻¹, or a sketch of it, whose factor preconditions CG further.
"""

import math
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor
from torch.linalg import solve_triangular

from ..progress import progress_bar
from .cg import Operator, Solution, conjugate_gradients
from .cholesky import jittered_cholesky, solve_cholesky
from .memory import allocate, fits
from .tall import TallSystem
from .tiling import split

_STRIP = 200  # columns: wider strips multiply faster, and skip fewer of a triangle's zeros
_LONG = 50  # rows for each column, from which the pass is most of the cost
_ITERATION_LIMIT = 200  # about ten times the 17 that docs/benchmarks.md reports with the sketch
_USUAL_ITERATIONS = 25  # a cautious figure for the same count, to compare costs with
_CPU_ENTRY, _GPU_ENTRY = 300, 2000  # rough flops to make an entry of K; memory-bound, so dearer on a GPU
_MOST_REFINEMENTS = 6  # bounds the cost of a gradient, at two passes over K each
_GRADIENT_ERROR = 1e-7  # about float32's precision, beyond which refinement is not worth its passes
_SKETCH_ROWS, _SKETCH_COPIES = 4, 4  # for each column, and of each row: more cost time and save iterations
_EPSILON = torch.finfo(torch.float64).eps  # every solve is in float64
WORKSPACE = 16  # roughly how many n0 × n0 matrices a solve holds at once
_SYSTEM_WORKSPACE = 5  # and how many more for each system that one pass accumulates


def prefers_one_pass(batch: int, n0: int, integrands: int, systems: int, device: torch.device) -> bool:
    """Whether accumulating the small system costs less than remaking K in every iteration."""
    entry = _CPU_ENTRY if device.type == "cpu" else _GPU_ENTRY
    # Both sides are floating-point operations for each entry of K.
    cheaper = 3 * n0 <= _USUAL_ITERATIONS * (entry + 4 * integrands * systems)
    return cheaper and fits((WORKSPACE + _SYSTEM_WORKSPACE * systems) * batch * n0**2, device)


class Falkon:
    """Solves a `TallSystem`.

    Args:
        sample: (B, s, n0) a few rows of K, scaled so that their Gram matrix resembles K'WK.
        one_pass: Accumulate the preconditioned normal matrix in one pass over K, and iterate on that.
            Otherwise the pass accumulates a random sketch of it, and K is remade in each iteration.
        tol: The relative residual at which a column stops.
        leave_out: Also solve, in the same batch, the problems that leave out one fold each.
    """

    def __init__(
        self, system: TallSystem, sample: Tensor, one_pass: bool, tol: float, leave_out: bool
    ) -> None:
        self.system, self.one_pass, self.tol = system, one_pass, tol
        self.n0 = sample.shape[-1]
        self.parts = len(system.folds) if leave_out else 1
        # Householder QR is accurate when the large rows come first.
        stacked = torch.cat([system.penalty, sample], 1)
        order = stacked.abs().amax(2, keepdim=True).argsort(dim=1, descending=True)
        first = torch.linalg.qr(stacked.take_along_dim(order, 1), mode="r")[1]
        unused = 0 if system.unused is None else torch.diag_embed(system.unused.to(sample.dtype))
        gram = system.ranks.sum(system.weigh(system.columns, slice(None)).mT @ system.columns) + unused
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
        long = one_pass and system.columns.shape[1] > _LONG * n0
        self.deferred = long and bool(_EPSILON * self.condition**2 < tol / 10)

    def fit(self, values: Tensor) -> Solution:
        """[a; b] for `values` (B, n, k): (1, B, n0 + m, k), then one more for each left-out fold."""
        return self._solve(self._pass(values))

    def last_unknown(self) -> Solution:
        """y (1, B, n0 + m, 1), the solution for the last unit vector, so that b[-1] = (W[K P]y)'f."""
        if self.normal is None:
            self._pass(self.system.columns[..., :0])
        return self._solve(self.inverse[None, :, -1, :, None])

    def images(self, both: Tensor, values: Tensor) -> tuple[Tensor, Tensor]:
        """[K P] and S times `both` (B, n0 + m, 2): the `last_unknown`, then the fit to `values` (B, n).

        A gradient multiplies whatever part of the normal equations these leave unsatisfied by the condition
        number, so where that is large they are refined.
        """
        system, n0, condition = self.system, self.n0, float(self.condition)
        fitted, penalised = system.predict(both[None]), system.penalty @ both[:, :n0]
        error = step = max(_EPSILON * condition ** (1 + self.deferred), 0 if self.one_pass else self.tol)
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
        show = False if self.one_pass or self.system.ranks.rank else self.system.progress
        with progress_bar(None, "CG iterations", show) as advance:
            apply = normal.matmul if self.one_pass else self._remade(advance)
            solution = conjugate_gradients(apply, rhs, self.tol, _ITERATION_LIMIT, refine)
        return solution._replace(x=self.inverse @ solution.x)

    def _pass(self, values: Tensor) -> Tensor:
        """The right-hand sides; and on the first pass the normal matrices, or a sketch of the whole one."""
        return self._accumulate(values) if self.one_pass else self._sketch(values)

    def _accumulate(self, values: Tensor) -> Tensor:
        system, n0, (batch, size, _) = self.system, self.n0, self.fixed.shape
        total = values.new_zeros(self.parts, batch, size, size + values.shape[-1])
        for fold, rows in system.slabs("ASECF"):
            kernel, own = system.block(rows).mT, total[fold % self.parts]
            slab = allocate(kernel, batch, total.shape[-1], kernel.shape[-1])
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
        total = self._combine(total)
        if self.normal is None:
            self.normal = total[..., :size] + self.fixed
        return total[..., size:].clone()

    def _sketch(self, values: Tensor) -> Tensor:
        system, (batch, size, _) = self.system, self.fixed.shape
        moments = values.new_zeros(self.parts, batch, size, values.shape[-1])
        sketch = values.new_zeros(batch, _SKETCH_ROWS * size, size) if self.normal is None else None
        generator = torch.Generator().manual_seed(system.ranks.rank)
        for fold, rows in system.slabs("ASECF"):
            slab = torch.cat([system.block(rows), system.columns[:, rows]], -1)
            moments[fold % self.parts] += slab.mT @ system.weigh(values[:, rows], rows)
            if sketch is not None:
                root = 1 if system.weights is None else system.weights[:, rows, None].sqrt()
                _add_to_sketch(sketch, slab.mul_(root), generator)
        if sketch is not None:
            sketch = system.ranks.sum(sketch) @ self.inverse
            self.normal = torch.baddbmm(self.fixed, sketch.mT, sketch)[None]
        return self.inverse.mT @ self._combine(moments)

    def _remade(self, advance: Callable[[int], object]) -> Operator:
        system, n0 = self.system, self.n0

        def apply(direction: Tensor) -> Tensor:
            # Side by side, the left-out problems share each slab of K.
            count, _, _, k = direction.shape
            wide = (self.inverse @ direction).permute(1, 2, 0, 3).flatten(2)
            total = torch.zeros_like(wide)
            for fold, rows in system.slabs("", quiet=True):
                kernel, columns = system.block(rows), system.columns[:, rows]
                fitted = system.weigh(kernel @ wide[:, :n0] + columns @ wide[:, n0:], rows)
                fitted[..., (fold + 1) * k : (fold + 2) * k] = 0
                total[:, :n0] += kernel.mT @ fitted
                total[:, n0:] += columns.mT @ fitted
            advance(1)
            total = system.ranks.sum(total).view(*total.shape[:2], count, k).permute(2, 0, 1, 3)
            return torch.matmul(self.inverse.mT, total) + self.fixed @ direction

        return apply

    def _combine(self, by_fold: Tensor) -> Tensor:
        """The sum over folds and ranks, followed by the sums that leave out one fold each."""
        by_fold = self.system.ranks.sum(by_fold)
        if self.parts == 1:
            return by_fold
        # Subtracting a fold from the total would cancel badly when that fold holds an outlier.
        pattern = torch.ones(self.parts + 1, self.parts, dtype=by_fold.dtype, device=by_fold.device)
        pattern.diagonal(-1).zero_()
        return torch.tensordot(pattern, by_fold, 1)  # type: ignore[no-any-return]


def _add_to_sketch(sketch: Tensor, rows: Tensor, generator: torch.Generator) -> None:
    """Add each row, with random signs, to a few rows of `sketch`. Sampling rows would miss the outliers."""
    copies, count = _SKETCH_COPIES, rows.shape[1]
    choices = torch.randint(2 * sketch.shape[1], (copies, count), generator=generator, device="cpu")
    for choice in choices.to(rows.device):
        sketch.index_add_(1, choice // 2, rows * (2 * (choice % 2) - 1)[:, None], alpha=copies**-0.5)
