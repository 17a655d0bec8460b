"""Tuning the step size and the preconditioner with Pyro's own warm-up adapter."""

import math
from typing import Any

import numpy as np
import torch
from pyro.infer.mcmc.adaptation import WarmupAdapter
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from ..draws.inputs import as_tensor
from ..errors import require_fields
from .proposal import Proposal, State

_BLOCK = ("x",)  # Pyro's adapter sees all the coordinates as one site
_GAMMA = 0.3  # dual averaging moves log h in proportion to 1 / gamma; Pyro's 0.05 suits less noisy steps
_START, _WINDOW, _END = 75, 25, 50  # steps in Pyro's own warm-up schedule
_STEP_RANGE = 1e-10, 1e10  # ends the search for h on a flat or a broken potential
_ASYMMETRY = 1e-4  # relative; lets through a covariance that was computed in float32


class Adapter(WarmupAdapter):
    """Pyro's adapter, with smaller updates: a Langevin step's acceptance is noisier than HMC's."""

    def __init__(self, step_size: float, **options: Any) -> None:
        WarmupAdapter.__init__(self, step_size, **options)
        # Setting a field that Pyro had renamed would change nothing, and say nothing.
        require_fields(self, "_adapt_start_buffer", "_adapt_end_buffer", "_adapt_initial_window")
        if self.adapt_step_size:
            require_fields(self, "_step_size_adapt_scheme")
            require_fields(self._step_size_adapt_scheme, "prox_center")
        self._step_size_adapt_scheme = DualAveraging(gamma=_GAMMA)

    def configure(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Keep a fifth of the warm-up, or up to a third of a short one, for the final step size."""
        self._adapt_start_buffer = min(_START, warmup_steps // 6)
        self._adapt_end_buffer = max(warmup_steps // 5, min(_END, warmup_steps // 3))
        self._adapt_initial_window = min(_WINDOW, warmup_steps // 3)
        WarmupAdapter.configure(self, warmup_steps, *args, **kwargs)

    def reset_step_size_adaptation(self, z: Any) -> None:
        """Shrink towards the step size found. Pyro aims ten times higher, to shorten trajectories."""
        WarmupAdapter.reset_step_size_adaptation(self, z)
        self._step_size_adapt_scheme.prox_center = math.log(self.step_size)


class Warmup:
    """Keeps a proposal's h and Σ in step with `adapter`. Σ is `preconditioner` if that is given."""

    def __init__(self, adapter: WarmupAdapter, preconditioner: Any) -> None:
        self.adapter = adapter
        self._fixed = self.covariance = None if preconditioner is None else _checked(preconditioner)

    def start(self, steps: int, proposal: Proposal, state: State) -> None:
        """Begin a chain at `state`, with `steps` steps of warm-up."""
        self._proposal, self._state = proposal, state
        adapter, point, d = self.adapter, state.point, len(state.point)
        if self._fixed is not None and len(self._fixed) != d:
            raise ValueError(
                f"preconditioner has shape {tuple(self._fixed.shape)}, but the sites have {d} unconstrained "
                f"coordinates. Pass ({d},) or ({d}, {d})."
            )
        adapter.configure(
            steps,
            mass_matrix_shape={_BLOCK: (d, d) if adapter.dense_mass else (d,)},
            find_reasonable_step_size_fn=self._search_step_size,
            options={"dtype": point.dtype, "device": point.device},
        )
        if self._fixed is not None:
            adapter.mass_matrix_adapter.inverse_mass_matrix = {_BLOCK: self._fixed.to(point)}
        self.covariance = None
        self._follow_adapter()
        if adapter.adapt_step_size and steps:
            adapter.reset_step_size_adaptation(None)

    def step(self, t: int, state: State, accept_prob: float) -> None:
        """Learn from step `t`, counted from one, which ended at `state`."""
        self._state = state
        # The adapter calls .item() on the probability, which a NumPy scalar answers cheaply.
        self.adapter.step(t, {_BLOCK[0]: state.point}, np.float64(accept_prob))
        self._follow_adapter()

    def _follow_adapter(self) -> None:
        covariance = self.adapter.mass_matrix_adapter.inverse_mass_matrix[_BLOCK]
        if covariance is not self.covariance:
            self.covariance = covariance
            self._proposal.precondition(covariance)

    def _search_step_size(self, _: object) -> float:
        """Double or halve h until the acceptance probability crosses one half."""
        self._follow_adapter()
        step_size = float(self.adapter.step_size)

        def too_small() -> bool:
            return self._proposal(self._state, step_size)[1] > math.log(0.5)

        grow = too_small()
        while _STEP_RANGE[0] < step_size < _STEP_RANGE[1]:
            step_size *= 2.0 if grow else 0.5
            if too_small() != grow:
                break
        return step_size


def _checked(preconditioner: Any) -> Tensor:
    """Check that Σ, `(d,)` or `(d, d)`, is positive definite, and copy it."""
    sigma: Tensor = torch.atleast_1d(as_tensor(preconditioner, "preconditioner")).detach().clone()
    if sigma.dim() == 1:
        valid = bool((sigma > 0).all())
    elif sigma.dim() == 2 and sigma.shape[0] == sigma.shape[1]:
        scale = sigma.diagonal().sqrt()
        symmetric = ((sigma - sigma.mT).abs() <= _ASYMMETRY * scale.outer(scale)).all()
        valid = bool(symmetric) and not torch.linalg.cholesky_ex(sigma).info
    else:
        raise ValueError(f"preconditioner must be (d,) or (d, d), not {tuple(sigma.shape)}.")
    if not (valid and sigma.isfinite().all()):
        raise ValueError(
            "preconditioner must be symmetric and positive definite. Pass an estimate of the covariance "
            "of the unconstrained draws, or its diagonal."
        )
    return sigma
