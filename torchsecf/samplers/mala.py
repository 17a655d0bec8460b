"""The Metropolis-adjusted and the unadjusted Langevin algorithm, as Pyro MCMC kernels."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from ..draws.sites import Sites
from .langevin import LangevinKernel


class MALA(LangevinKernel):
    """The Metropolis-adjusted Langevin algorithm: `MCMC(MALA(model), num_samples=1000)`.

    From x, with score u, it proposes N(x + h²Σu/2, h²Σ) in unconstrained space, at one
    gradient a step. `from_pyro` reuses those gradients. A proposal at which the potential or
    its gradient is not finite is rejected, and reported as a divergence.

    Args:
        model: A Pyro model. Pass this or `potential_fn`.
        potential_fn: Minus the log density, as a function of a dict of unconstrained tensors.
        step_size: h, or its starting value if it is adapted.
        adapt_step_size: Whether warm-up tunes h, by dual averaging.
        adapt_mass_matrix: Whether warm-up sets Σ to the covariance of its draws. If not, Σ is the identity.
        full_mass: Whether the adapted Σ is dense. It is diagonal otherwise.
        preconditioner: A fixed Σ, `(d, d)` or its diagonal `(d,)`, which is never adapted. The
            coordinates are the unconstrained sites in order of name, as in `Draws.samples`.
        target_accept_prob: The acceptance rate that the tuning of h aims for.
        transforms: As for `pyro.infer.HMC`, and so are `max_plate_nesting`, `jit_compile`,
            `jit_options`, `ignore_jit_warnings` and `init_strategy`.
    """

    def _moves_on(self, log_ratio: float, passed: bool) -> bool:
        return passed


class ULA(LangevinKernel):
    """The unadjusted Langevin algorithm: MALA's proposal, always accepted.

    Its draws are biased, the more so the larger h is, and SECF corrects for that. Since h sets
    the bias, a `step_size` that is given is kept: nothing is adapted unless asked for. While h
    is being adapted, warm-up takes MALA steps, which cannot blow up.

    Args:
        step_size: h.
        adapt_step_size: Whether warm-up tunes h. By default, only if no `step_size` is given.
        adapt_mass_matrix: Whether warm-up tunes Σ. By default, only if h is tuned or `full_mass` is set.
        target_accept_prob: h is tuned so that MALA would accept this share of proposals.
        **options: As for `MALA`, and so are `model`, `potential_fn` and `full_mass`.
    """

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Sites], Tensor] | None = None,
        step_size: float | None = None,
        *,
        adapt_step_size: bool | None = None,
        adapt_mass_matrix: bool | None = None,
        full_mass: bool = False,
        target_accept_prob: float = 0.9,
        **options: Any,
    ) -> None:
        if adapt_step_size is None:
            adapt_step_size = step_size is None
        if adapt_mass_matrix is None:
            adapt_mass_matrix = adapt_step_size or full_mass
        super().__init__(
            model,
            potential_fn,
            1.0 if step_size is None else step_size,
            adapt_step_size=adapt_step_size,
            adapt_mass_matrix=adapt_mass_matrix,
            full_mass=full_mass,
            target_accept_prob=target_accept_prob,
            **options,
        )

    def _moves_on(self, log_ratio: float, passed: bool) -> bool:
        if self._t < self._warmup_steps and self._adapter.adapt_step_size:
            return passed
        if log_ratio == -math.inf:
            raise ValueError(
                f"ULA blew up at step {self._t + 1}: the potential or its gradient is not finite. Use a "
                f"step_size below {self.step_size:.3g}, or use MALA."
            )
        return True
