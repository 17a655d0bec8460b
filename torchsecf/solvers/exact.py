"""SECF's block system with the whole kernel matrix, and its gradient.

With K = K0 + σI and M = [K P; P' 0], the interpolant solves M[a; b] = [f; 0], and the estimate is b[-1].
M is symmetric, so that is w'f, where M[w; y] = [0; e] and e is the last unit vector. Given the gradient g of
w, the backward pass solves M[a; b] = [g; 0]; then g'dw = -[a; b]' dM [w; y] = -w'(dK a + dP b) - a'dP y.
docs/secf.md has the rest, under "Leaving out folds" and "The diagnostic".
"""

import torch
from torch import Tensor

from ..kernels.gram import Gram, graph_slabs, is_small
from ..linalg.cholesky import jittered_cholesky
from ..linalg.implicit import Term, check_no_tangent, with_gradient
from ..linalg.saddle import Saddle, pad_
from .solver import Solved, Solver


class Exact(Solver):
    """Solves the system above by one Cholesky factorisation for all the integrands."""

    def solve(self, gram: Gram, values: Tensor, leave_out: bool) -> Solved:
        setting = self.setting
        saddle, weights, nugget, jitter = self._factorise(gram)
        mean = weights.unsqueeze(1).bmm(values).squeeze(1)
        info = {"jitter": jitter.unsqueeze(1).expand_as(mean)}
        with torch.no_grad():
            a, b = saddle.solve(values)
            residuals = control = ksd = bound = None
            if setting.diagnostics:
                # Since Kw + Py = 0 and P'w = e, w'Kw is minus the last of y.
                square = -saddle.multipliers()[:, -1] - nugget * weights.square().sum(1, True)
                ksd = square.clamp_min(0).sqrt().expand_as(mean)
                bound = ksd * (saddle.energy(values) - nugget * a.square().sum(1)).clamp_min(0).sqrt()
                # With no draw to spare the polynomial alone interpolates, and a = 0 says nothing about f.
                bound = bound.where(setting.problem.distinct.sizes[:, None] > b.shape[1], torch.inf)
            if leave_out:
                residuals, shifts = saddle.left_out(a, setting.problem.distinct.folds)
                control = values - residuals - shifts - mean[:, None]
        interpolant = setting.interpolant(gram, setting.x, setting.u, a, b)
        return Solved(
            mean, interpolant, ksd=ksd, bound=bound, info=info, residuals=residuals, control=control
        )

    def weights(self, gram: Gram) -> Tensor:
        return self._factorise(gram)[1]

    def _factorise(self, gram: Gram) -> tuple[Saddle, Tensor, Tensor, Tensor]:
        """Factorise the system; also give its differentiable weights (B, m), σ (B, 1) and the jitter (B,)."""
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
            factor, jitter = jittered_cholesky(matrix())
            saddle = Saddle(factor, columns, setting.design.unused)
            return saddle, saddle.weights(), nugget, jitter
        check_no_tangent(x, u, *gram.parameters)
        with torch.no_grad():
            factor, jitter = jittered_cholesky(matrix)
            saddle = Saddle(factor, columns, setting.design.unused)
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
        return saddle, with_gradient(w.clone, surrogate, [columns], shared, graph_slabs(x, x)), nugget, jitter
