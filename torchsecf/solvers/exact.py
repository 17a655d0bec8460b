"""SECF's block system with the whole kernel matrix, and its gradient.

With K = K0 + σI and M = [K P; P' 0], the interpolant solves M[a; b] = [f; 0], and the estimate is b[-1].
M is symmetric, so that is w'f, where M[w; y] = [0; e] and e is the last unit vector. Given the gradient g of
w, the backward pass solves M[a; b] = [g; 0]; then g'dw = -[a; b]' dM [w; y] = -w'(dK a + dP b) - a'dP y.
docs/mathematics.md has the rest, under "Leaving out folds" and "The diagnostic".
"""

from functools import partial

import torch
from torch import Tensor

from ..kernels.gram import Gram, graph_slabs, is_small
from ..linalg.implicit import Term, with_gradient
from ..linalg.saddle import Saddle, pad_
from .solver import Solved, Solver

_OUTERMOST, _ONE_IN = 10, 20  # draws that stand for the tail: ten, but at most 5%, so the fit stays alike


class Exact(Solver):
    """Solves the system above by one Cholesky factorisation for all the integrands."""

    def solve(self, gram: Gram, values: Tensor, leave_out: bool) -> Solved:
        setting = self.setting
        saddle, weights, nugget = self._factorise(gram)
        mean = weights[:, None].bmm(values)[:, 0]
        with torch.no_grad():
            a, b = saddle.solve(values)
            residuals = control = ksd = bound = extra = None
            if setting.diagnostics:
                square = saddle.weight_norm().square()[:, None] - nugget * weights.square().sum(1, True)
                ksd = square.clamp_min(0).sqrt().expand_as(mean)
                bound = ksd * (saddle.energy(values) - nugget * a.square().sum(1)).clamp_min(0).sqrt()
                # With no draw to spare the polynomial alone interpolates, and a = 0 says nothing about f.
                bound = bound.where(setting.problem.distinct.sizes[:, None] > b.shape[1], torch.inf)
            if leave_out:
                residuals, shifts = saddle.left_out(a, setting.problem.distinct.folds)
                control = values - residuals - shifts - mean[:, None]
                extra = self._tail_error(saddle, a, weights).square() if setting.diagnostics else None
            part = partial(gram.detach().times, y=setting.x.clone(), v=setting.u.clone(), coefficients=a)
        info = {"jitter": saddle.jitter[:, None].expand_as(mean)}
        return Solved(mean, part, b, info, residuals, control, ksd, bound, extra)

    def weights(self, gram: Gram) -> Tensor:
        return self._factorise(gram)[1]

    def _tail_error(self, saddle: Saddle, a: Tensor, weights: Tensor) -> Tensor:
        """(B, k) how the estimate moves if the outermost draws are averaged over but not fitted.

        A smooth fit errs most beyond the last draw. The folds, being contiguous, do not show that.
        """
        x, distinct = self.setting.x, self.setting.problem.distinct
        present = torch.ones_like(x[..., :1]) if distinct.mask is None else distinct.mask[..., None]
        sizes = distinct.sizes[:, None, None].to(x)
        squares = (x - (x * present).sum(1, keepdim=True) / sizes).square() * present
        index = (squares / squares.sum(1, keepdim=True)).sum(2).topk(min(_OUTERMOST, x.shape[1])).indices
        chosen = torch.arange(index.shape[1], device=x.device) < distinct.sizes[:, None] // _ONE_IN
        residuals = saddle.without(a, index, chosen)
        return ((1 / sizes - weights.gather(1, index)[:, None]) @ residuals)[:, 0]

    def _factorise(self, gram: Gram) -> tuple[Saddle, Tensor, Tensor]:
        """The system, its weights (B, m), which are differentiable, and σ (B, 1)."""
        setting, mask = self.setting, self.setting.problem.distinct.mask
        x, u, columns = setting.x, setting.u, setting.design.columns
        nugget = setting.nugget * setting.mean_diagonal(gram) if setting.nugget else x.new_zeros(len(x), 1)
        columns = columns if mask is None else columns * mask[..., None]

        def matrix() -> Tensor:
            result = gram.lower(x, u)
            if setting.nugget:
                result.diagonal(0, 1, 2).add_(nugget)
            return pad_(result, mask)

        if is_small(x):
            saddle = Saddle(matrix(), columns, setting.design.unused)
            return saddle, saddle.weights(), nugget
        with torch.no_grad():
            saddle = Saddle(matrix, columns, setting.design.unused)
            w = saddle.weights()

        def surrogate(grad: Tensor) -> Term:
            a, b = saddle.solve(grad.detach()[..., None])
            y = saddle.multipliers()

            def term(rows: slice, p: Tensor, x: Tensor, u: Tensor, nugget: Tensor, *rest: Tensor) -> Tensor:
                fitted = gram.using(rest).block(x[:, rows], u[:, rows], x, u) @ a + p @ b
                fitted = fitted + nugget[..., None] * a[:, rows]
                return -(w[:, rows, None] * fitted + a[:, rows] * (p @ y)).sum()

            return term

        shared = (x, u, nugget, *gram.parameters)
        return saddle, with_gradient(w.clone, surrogate, [columns], shared, graph_slabs(x, x)), nugget
