"""Approximate semi-exact control functionals."""

from collections.abc import Sequence
from typing import Any

from ..errors import check_positive
from ..solvers.basis import Basis
from ..solvers.landmarks import check_landmarks, choose_landmarks
from ..solvers.nystrom import Nystrom
from ..solvers.solver import Setting, Solver
from ..solvers.tuning import Tune
from .kernel_method import KernelMethod


class ASECF(KernelMethod):
    """`SECF` with the kernel on a few landmarks, fitted to all the draws by preconditioned CG.

    Time is linear in the draws, and the block of the kernel between draws and landmarks is never held whole.
    The draws may be shared between the ranks of a process group. Other arguments are as for `SECF`.

    Args:
        landmarks: A count, by default ceil(sqrt(n)), drawn uniformly from the distinct draws. Or indices into
            the draws as given, counted through the ranks in order. The cost grows with their square.
        tol: The relative residual at which CG stops, for each integrand on its own.
        nugget: The ridge penalty that matches `SECF`'s nugget.
    """

    _distributed = True

    def __init__(
        self,
        order: int = 1,
        kernel: Any = None,
        *,
        landmarks: Any = None,
        tol: float = 1e-5,
        tune: Tune = "auto",
        whiten: bool = False,
        nugget: float = 0.0,
        subset: Sequence[int] | None = None,
        basis: Basis | None = None,
    ) -> None:
        super().__init__(order, kernel, tune=tune, whiten=whiten, nugget=nugget, subset=subset, basis=basis)
        self.landmarks, self.tol = check_landmarks(landmarks), check_positive("tol", tol)

    def extra_repr(self) -> str:
        return f"{super().extra_repr()}, landmarks={self.landmarks}, tol={self.tol}"

    def _solver(self, setting: Setting) -> Solver:
        return Nystrom(setting, choose_landmarks(setting.problem, check_landmarks(self.landmarks)), self.tol)
