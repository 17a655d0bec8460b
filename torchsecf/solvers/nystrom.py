"""ASECF's least-squares problem, after the paper's appendix on the Nyström approximation, and its gradient.

Let K be k0 between the n draws and the n0 landmarks, K00 = LL' the same between landmarks, P0 the polynomial
columns at the landmarks, W the draws' weights, and κ the mean of k0(x, x). The fit minimises

    (f - Ka - Pb)'W(f - Ka - Pb) + |Sa|²,   where S stacks the rows

    P0'         a penalty in place of SECF's constraint P'a = 0, as CG needs a definite system;
    √(σκ) L'    the nugget σ, as the ridge penalty σκ a'K00 a;
    δκ√n I      a floor δ under the relative singular values of K, whose entries are of order κ.

With A = [K P], θ = [a; b] and S padded with zeros, the gradient vanishes where Nθ = A'Wf, for N = A'WA + S'S.
The estimate is e'θ, with e the last unit vector. So if Ny = e, the cubature weights are w = WAy.

Differentiating the normal equations gives N dθ = d(A'Wf) - dN θ, and so e'dθ = y'(d(A'Wf) - dN θ). That is
the differential of (Ay)'W(f - Aθ) - (Sy)'(Sθ) with y and θ held constant, so the backward pass needs one
adjoint solve, for y, and none of CG's steps. It serves for the weights too, as g'w is the estimate for f = g.
"""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from ..errors import warn
from ..kernels.gram import Gram, graph_slabs
from ..linalg.cholesky import jittered_cholesky
from ..linalg.falkon import FOLD_WORKSPACE, WORKSPACE, Falkon, TallSystem
from ..linalg.implicit import Term, check_no_tangent, with_gradient
from ..linalg.memory import require
from .design import features_of, with_constant
from .exact import Exact
from .landmarks import Landmarks
from .solver import Setting, Solved, Solver

_FLOOR = 1e-13  # δ; smaller relative singular values of K are rounding error

# What stands for f (B, rows) in the backward pass, given the rows and the values there.
_Target = Callable[[slice, Tensor], Tensor]
# From the gradient of the output to that target, and to the solutions y and θ, each (B, n0 + m, 1).
_Adjoint = Callable[[Tensor], tuple[_Target, Tensor, Tensor]]


class Nystrom(Solver):
    """Solves the problem above by `Falkon`, to the relative residual `tol`."""

    def __init__(self, setting: Setting, landmarks: Landmarks, tol: float) -> None:
        super().__init__(setting)
        problem, n0 = setting.problem, landmarks.x.shape[1]
        self.tol, self.mask = tol, landmarks.mask
        self.y, self.v = setting.frame(landmarks.x, landmarks.u)
        features = features_of(setting.family, problem, setting.frame)
        self.constraint = with_constant(features(landmarks.x, landmarks.u)).mT
        self.counts = torch.full_like(problem.distinct.sizes, n0) if self.mask is None else self.mask.sum(1)
        complete = (self.counts >= problem.distinct.sizes)[:, None, None]
        self.complete = complete if complete.any() else None
        if self.complete is not None:
            self.balanced = setting.design.at(landmarks.x, landmarks.u).mT

    def solve(self, gram: Gram, values: Tensor, leave_out: bool) -> Solved:
        if leave_out and self.complete is not None and self.complete.all() and not self.setting.problem.ranks:
            # A fit without a fold would have more landmarks than draws. The exact solve drops them too.
            with torch.no_grad():
                exact = Exact(self.setting).solve(gram, values, True)
            return replace(self.solve(gram, values, False), residuals=exact.residuals, control=exact.control)
        check_no_tangent(values)
        falkon, penalty = self._system(gram, leave_out)
        n0 = self.y.shape[1]
        with torch.no_grad():
            solution = falkon.fit(values)
            theta, residuals, control = solution.x[0], None, None
            if leave_out:
                slopes = solution.x[1:].clone()
                slopes[:, :, -1] = 0
                control = falkon.system.predict(slopes)
                residuals = values - control
                for fold, own in zip(falkon.system.folds, solution.x[1:], strict=True):
                    residuals[:, fold] -= own[:, -1:]

        def adjoint(grad: Tensor) -> tuple[_Target, Tensor, Tensor]:
            mix = grad[..., None]
            return lambda rows, f: (f @ mix)[..., 0], self._last_unknown(falkon), theta @ mix

        mean = self._attach(theta[:, -1], adjoint, falkon, gram, values, penalty)
        a = theta[:, :n0] if self.mask is None else theta[:, :n0] * self.mask[..., None]
        fitted = self.setting.interpolant(gram, self.y, self.v, a, theta[:, n0:])
        info = {
            "landmarks": self.counts[:, None].expand_as(mean),
            "iterations": solution.iterations[0],
            "residual": solution.residual[0],
        }
        return Solved(mean, fitted, info=info, residuals=residuals, control=control)

    def weights(self, gram: Gram) -> Tensor:
        (falkon, penalty), row_weights = self._system(gram, False), self.setting.weights
        with torch.no_grad():
            y = self._last_unknown(falkon)
            weights = falkon.system.predict(y[None])[..., 0]
            weights = weights if row_weights is None else weights * row_weights
            # CG leaves the sum off by its tolerance, which an integrand's offset would magnify.
            weights = weights / self.setting.problem.ranks.sum(weights.sum(1, keepdim=True))

        def adjoint(grad: Tensor) -> tuple[_Target, Tensor, Tensor]:
            solution = falkon.fit(grad[..., None])
            self._check(solution.residual)
            return lambda rows, f: grad[:, rows], y, solution.x[0]

        return self._attach(weights, adjoint, falkon, gram, weights[..., None], penalty)

    def report(self, solved: Solved) -> None:
        self._check(solved.info["residual"])

    def _check(self, residual: Tensor) -> None:
        # The true residual, unlike the running one, carries rounding error, so allow it twice `tol`.
        if not (worst := float(residual.max())) <= 2 * self.tol:
            warn(
                f"ASECF did not converge: the relative residual is {worst:.1e}, and tol={self.tol:g}. Add a "
                "small nugget, pass whiten=True, shorten the lengthscale, or raise tol."
            )

    def _last_unknown(self, falkon: Falkon) -> Tensor:
        solution = falkon.last_unknown()
        self._check(solution.residual)
        return solution.x[0]

    def _masked(self, block: Tensor) -> Tensor:
        return block if self.mask is None else block * self.mask[:, None]

    def _system(self, gram: Gram, leave_out: bool) -> tuple[Falkon, Tensor]:
        """Build the solver, which is cut off from the graph, and S, which is not."""
        problem, (batch, n0, _) = self.setting.problem, self.y.shape
        check_no_tangent(self.setting.x, self.setting.u, *gram.parameters)
        entries = (WORKSPACE + FOLD_WORKSPACE * leave_out * len(problem.distinct.folds)) * batch * n0**2
        with problem.ranks.fail_together():
            require(entries, problem.x.device, f"ASECF with {n0:,} landmarks", "Use fewer landmarks.")
        penalty = self._penalty(gram)
        return self._falkon(gram.detach(), penalty.detach(), leave_out), penalty

    def _penalty(self, gram: Gram) -> Tensor:
        """Build the penalty's matrix S (B, q, n0), differentiably."""
        setting, n0 = self.setting, self.y.shape[1]
        size = setting.mean_diagonal(gram)[..., None]
        constraint = self.constraint
        if self.complete is not None:
            # With every draw a landmark P0'a vanishes at any scale, so take the one that suits the kernel.
            constraint = (self.balanced * size).where(self.complete, constraint)
        rows = [self._masked(constraint)]
        identity = torch.eye(n0, dtype=size.dtype, device=size.device)
        if setting.nugget:
            inner = gram.lower(self.y, self.v)
            if self.mask is not None:
                inner = inner.where(self.mask[:, None] & self.mask[..., None], identity)
            rows.append((setting.nugget * size).sqrt() * jittered_cholesky(inner)[0].mT)
        rows.append(_FLOOR * setting.problem.distinct.sizes[:, None, None].to(size).sqrt() * size * identity)
        return torch.cat(rows, 1)

    @torch.no_grad()
    def _falkon(self, gram: Gram, penalty: Tensor, leave_out: bool) -> Falkon:
        setting, problem, design = self.setting, self.setting.problem, self.setting.design
        x, u, y, v = (t.detach() for t in (setting.x, setting.u, self.y, self.v))
        system = TallSystem(
            lambda rows: self._masked(gram.cross(y, v, x[:, rows], u[:, rows]).mT),
            design.columns.detach(),
            design.unused,
            None if setting.weights is None else setting.weights.detach(),
            penalty,
            problem.distinct.folds,
            problem.ranks,
            problem.progress,
        )
        share = problem.distinct.sizes[:, None, None].to(x) / y.shape[1]
        sample = self._masked(gram.cross(y, v, y, v)) * share.sqrt()
        return Falkon(system, sample, self.tol, leave_out)

    def _attach(
        self, result: Tensor, adjoint: _Adjoint, falkon: Falkon, gram: Gram, values: Tensor, penalty: Tensor
    ) -> Tensor:
        """Join `result` to the graph, through (Ay)'W(f - Aθ) - (Sy)'(Sθ)."""
        setting, n0 = self.setting, self.y.shape[1]

        def surrogate(grad: Tensor) -> Term:
            target, y, theta = adjoint(grad)
            both, wanted = torch.cat([y, theta], -1), target(slice(None), values)
            images, penalised = falkon.images(both, wanted)
            along, left = images[..., 0], wanted - images[..., 1]

            def term(rows: slice, *inputs: Tensor) -> Tensor:
                f, x, u, columns, weights, penalty, points, scores, *parameters = inputs
                kernel = self._masked(gram.using(parameters).block(x, u, points, scores))
                first, second = (kernel @ both[:, :n0] + columns @ both[:, n0:]).unbind(-1)
                # The product rule by hand, so that each differential multiplies the refined other factor.
                moved = first * left[:, rows] + along[:, rows] * (target(rows, f) - second)
                total: Tensor = (weights.detach() * moved + weights * along[:, rows] * left[:, rows]).sum()
                return total if rows.start else total - (penalty @ both[:, :n0] * penalised.flip(-1)).sum()

            return term

        weights = torch.ones_like(setting.x[..., 0]) if setting.weights is None else setting.weights
        by_row = (values, setting.x, setting.u, setting.design.columns, weights)
        shared = (penalty, self.y, self.v, *gram.parameters)
        return with_gradient(result.clone, surrogate, by_row, shared, graph_slabs(setting.x, self.y))
