"""What CF, SECF and ASECF share: their options, and the way from draws to a solve and back."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from ..draws.problem import Problem
from ..draws.whitening import Frame, whitened
from ..errors import check_flag, check_positive
from ..kernels import RQSteinKernel
from ..kernels.binding import bind, check_kernel
from ..kernels.gram import Gram
from ..solvers.basis import Basis
from ..solvers.design import build_design, can_leave_out, with_constant
from ..solvers.flux import edge_flux
from ..solvers.polynomials import Family
from ..solvers.solver import Setting, Solved, Solver
from ..solvers.tuning import Tune, candidates, check_tune, cross_validate
from ..uncertainty.fit import Fit
from .base import Method, NoWeights


class KernelMethod(Method):
    """A polynomial part and a Stein kernel, fitted together to the distinct draws."""

    def __init__(
        self,
        order: int = 1,
        kernel: Any = None,
        *,
        tune: Tune = "auto",
        whiten: bool = False,
        nugget: float = 0.0,
        subset: Sequence[int] | None = None,
        basis: Basis | None = None,
    ) -> None:
        super().__init__()
        family = Family.checked(order, subset, basis)
        self.order, self.subset, self.basis = family.order, family.subset, basis
        self.kernel = RQSteinKernel() if kernel is None else kernel
        check_kernel(self.kernel)
        # In a list, so that it is not registered as a second submodule.
        self._default = [self.kernel] if kernel is None else []
        self.tune, self.whiten = check_tune(tune), check_flag("whiten", whiten)
        self.nugget = check_positive("nugget", nugget, or_zero=True)

    @property
    def _own_kernel(self) -> bool:
        return self.kernel in self._default

    def extra_repr(self) -> str:
        return f"order={self.order}, tune={self.tune!r}, whiten={self.whiten}, nugget={self.nugget}"

    def _check_memory(self, problem: Problem, leave_out: bool) -> None:
        """Refuse a problem that would not fit."""

    def _solver(self, setting: Setting) -> "Solver":
        """Make the solver of the problems in `setting`, which serves one kernel after another."""
        raise NotImplementedError

    def _fit(self, problem: Problem, values: Tensor, diagnostics: bool) -> Fit:
        tune = self._tuning("cv")
        self._check_memory(problem, diagnostics or tune not in (False, "median"))
        setting, gram = self._prepare(problem, diagnostics)
        enough = can_leave_out(problem, setting.design)
        grams, info = candidates(gram, tune, setting, enough)
        solver, distinct = self._solver(setting), problem.distinct
        averaged = distinct.average(values)
        if len(grams) == 1:
            solved = solver.solve(grams[0], averaged, diagnostics and enough)
        else:
            solved = cross_validate(solver, grams, averaged, setting)
        solver.report(solved)
        info = {"order": self.order, "distinct_draws": distinct.sizes, **info, **solved.info}
        fit = replace(solved, info=info)
        if not diagnostics or solved.control is None or solved.residuals is None:
            return fit
        x, u = distinct.select(problem.x), distinct.select(problem.u)
        present = torch.ones_like(x[..., 0], dtype=torch.bool) if distinct.mask is None else distinct.mask
        flux = edge_flux(fit.interpolant, x, u, present, values, distinct.sizes[:, None])
        held_out = values.detach() - distinct.expand(solved.control)
        jackknife = _jackknife(problem, solved, averaged, present)
        return replace(fit, held_out=held_out, jackknife=jackknife, extrapolation=problem.ranks.max(flux))

    def _weights(self, problem: Problem) -> Tensor:
        tune = self._tuning("median")
        if tune == "cv" or (isinstance(tune, tuple) and len(tune) > 1):
            raise NoWeights(
                f"tune={self.tune!r} cross-validates on an integrand, and weights() has none. Pass "
                'tune="median", or a kernel with its lengthscale set.'
            )
        self._check_memory(problem, False)
        setting, gram = self._prepare(problem, False)
        (gram,), _ = candidates(gram, tune, setting, False)
        return problem.distinct.share(self._solver(setting).weights(gram))

    def _tuning(self, automatic: str) -> Tune:
        tune = check_tune(self.tune)
        return tune if tune != "auto" else automatic if self._own_kernel else False

    def _prepare(self, problem: Problem, diagnostics: bool) -> tuple[Setting, Gram]:
        family, distinct = Family.checked(self.order, self.subset, self.basis), problem.distinct
        gram = bind(self.kernel, problem.x, problem.varying, problem.batch)
        frame = whitened(problem) if self.whiten else Frame(problem.varying)
        x, u = distinct.select(problem.x), distinct.select(problem.u)
        present = None if distinct.mask is None else distinct.mask.to(x.dtype)
        design = build_design(family, problem, frame, x, u, present)
        return Setting(problem, family, frame, *frame(x, u), design, self.nugget, diagnostics), gram


@torch.no_grad()
def _jackknife(problem: Problem, solved: Solved, values: Tensor, present: Tensor) -> Tensor:
    """Compute the `jackknife` (B, k) of a `Fit`, from `values` (B, m, k).

    A fit's residuals average to zero outside its fold. So its average over all the draws is its constant,
    plus the fold's share of the residuals there.
    """
    assert solved.control is not None and solved.residuals is not None
    constants = values - solved.control - solved.residuals - solved.mean[:, None]
    parts = with_constant(torch.cat([constants, solved.residuals], -1)) * present[..., None]
    sums = problem.ranks.sum(torch.stack([parts[:, fold].sum(1) for fold in problem.distinct.folds], 1))
    constants, residuals = sums[..., :-1].chunk(2, -1)
    changes = constants / sums[..., -1:].clamp_min(1) + residuals / problem.distinct.sizes[:, None, None]
    return changes.square().sum(1)
