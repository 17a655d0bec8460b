"""Semi-exact control functionals, solved exactly; and plain control functionals, their order zero."""

from typing import Any

from ..draws.problem import Problem
from ..linalg.memory import require
from ..solvers.exact import Exact
from ..solvers.solver import Setting, Solver
from ..solvers.tuning import Tune
from .kernel_method import KernelMethod

_MATRICES, _MATRICES_WITH_FOLDS = 1.1, 1.7  # n × n: the factor in place, plus tiles or strips of its inverse


class SECF(KernelMethod):
    """Semi-exact control functionals (South, Karvonen, Nemeth, Girolami and Oates 2022), by Cholesky.

    One factorisation serves every integrand. It takes n³/3 operations and an n × n matrix, so beyond some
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
        basis: A callable from points `(n, d)` to functions φ, `(n, m)`, in place of the monomials.
    """

    def _check_memory(self, problem: Problem, leave_out: bool) -> None:
        m = problem.distinct.folds[-1].stop
        require(
            (_MATRICES_WITH_FOLDS if leave_out else _MATRICES) * len(problem.x) * m**2,
            problem.x.device,
            f"An exact solve on {m:,} distinct draws",
            "Use ASECF() or Auto(), whose memory does not grow with the square of the draws.",
        )

    def _solver(self, setting: Setting) -> Solver:
        return Exact(setting)


class CF(SECF):
    """Control functionals (Oates, Girolami and Chopin 2017): `SECF` with no polynomial part."""

    def __init__(
        self, kernel: Any = None, *, tune: Tune = "auto", whiten: bool = False, nugget: float = 0.0
    ) -> None:
        super().__init__(0, kernel, tune=tune, whiten=whiten, nugget=nugget)
