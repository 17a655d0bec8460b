"""Semi-exact control functionals, solved exactly; and plain control functionals, their order zero."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..kernels.gram import Gram
from ..linalg.memory import require
from ..linalg.saddle import Saddle
from ..problem import Problem
from .kernel_method import KernelMethod
from .solver import Setting, Solved, Solver
from .tuning import Tune


class SECF(KernelMethod):
    """Semi-exact control functionals (South, Karvonen, Nemeth, Girolami and Oates 2022), by Cholesky.

    One factorisation serves every integrand. It takes n³/3 operations and two n × n matrices, so beyond some
    ten thousand distinct draws use `ASECF`. Importance weights play no part in an interpolant, so
    `log_weights` affect only the tuning and the standard errors.

    Args:
        order: The degree of the polynomial part, on which the estimate is exact under a Gaussian.
        kernel: A Stein kernel, a scaled one, or a sum of those. By default the paper's rational quadratic.
        tune: `"cv"` (five folds over the paper's grid, for each integrand), `"median"`, a sequence of
            lengthscales to cross-validate, or False. `"auto"` is `"cv"` unless a kernel is passed.
        whiten: Work in whitened coordinates; lengthscales are then in those units. Turn it on unless the
            coordinates are on one scale already.
        nugget: Added to the diagonal of K0, relative to its mean. It smooths a rough or noisy integrand.
        subset: The coordinates that the polynomial uses.
        basis: A callable from float64 points `(n, d)` to functions φ, `(n, m)`, in place of the monomials.
    """

    def _check_memory(self, problem: Problem, leave_out: bool) -> None:
        m = problem.distinct.folds[-1].stop
        require(
            (2.8 if leave_out else 2.1) * len(problem.x) * m**2,
            problem.x.device,
            f"An exact solve on {m:,} distinct draws",
            "Use ASECF() or Auto(), whose memory does not grow with the square of the draws.",
        )

    def _solver(self, setting: Setting) -> Solver:
        return Exact(setting)


class CF(SECF):
    """Control functionals (Oates, Girolami and Chopin 2017): `SECF` with no polynomial part.

    Args:
        kernel: As for `SECF`.
        tune: As for `SECF`.
        whiten: As for `SECF`.
        nugget: As for `SECF`.
    """

    def __init__(
        self, kernel: Any = None, *, tune: Tune = "auto", whiten: bool = False, nugget: float = 0.0
    ) -> None:
        super().__init__(0, kernel, tune=tune, whiten=whiten, nugget=nugget)


class Exact(Solver):
    """The paper's block system, with the whole kernel matrix."""

    def solve(self, gram: Gram, values: Tensor, leave_out: bool) -> Solved:
        setting = self.setting
        saddle, nugget = self._factorise(gram)
        weights = saddle.weights()
        mean = (weights[:, None] @ values)[:, 0]
        with torch.no_grad():
            a, b, energy = saddle.solve(values)
            ksd = (saddle.weight_norm().square()[:, None] - nugget * weights.square().sum(1, True)).clamp_min(
                0
            )
            bound = (ksd * (energy - nugget * a.square().sum(1)).clamp_min(0)).sqrt()
            residuals = control = None
            if leave_out:
                residuals, shifts = saddle.left_out(a, setting.problem.distinct.folds)
                control = values - residuals - shifts - mean[:, None]
        centres = setting.x.detach().clone(), setting.u.detach().clone()
        part = partial(gram.detach().times, y=centres[0], v=centres[1], coefficients=a)
        info = {"jitter": saddle.jitter[:, None].expand_as(mean)}
        return Solved(mean, part, b, info, residuals, control, ksd.sqrt().expand_as(mean), bound)

    def weights(self, gram: Gram) -> Tensor:
        return self._factorise(gram)[0].weights()

    def _factorise(self, gram: Gram) -> tuple[Saddle, Tensor | float]:
        setting, mask = self.setting, self.setting.problem.distinct.mask
        matrix, columns = gram.lower(setting.x, setting.u), setting.design.columns
        nugget: Tensor | float = 0.0
        if setting.nugget:
            nugget = setting.nugget * setting.mean_diagonal(gram)
            matrix.diagonal(0, 1, 2).add_(nugget)
        if mask is not None:
            # Padding gets rows of the identity, and so a weight of zero.
            matrix.masked_fill_(~(mask[:, None] & mask[..., None]), 0).diagonal(0, 1, 2).add_(~mask)
            columns = columns * mask[..., None]
        return Saddle(matrix, columns, setting.design.unused), nugget
