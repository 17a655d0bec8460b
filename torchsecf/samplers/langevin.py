"""What MALA and ULA share: Pyro's kernel protocol, and handing over the scores."""

import math
from abc import abstractmethod
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.infer.autoguide import init_to_uniform
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from pyro.infer.mcmc.util import initialize_model
from torch import Tensor
from torch.distributions import Transform

from ..draws.sites import Sites
from ..errors import check_flag, check_positive
from .proposal import Proposal
from .warmup import Adapter, Warmup

_MAX_ENERGY_ERROR = 1000.0  # beyond which Pyro's HMC, too, reports a divergence
_USUAL_OVERSHOOTS = 0.01  # the share of rejected divergent proposals that is put down to a steep tail


class Record(NamedTuple):
    """After warm-up: unconstrained points and scores, each site `(n, *shape)`, and potentials `(n,)`."""

    points: Sites
    scores: Sites
    potentials: Tensor | None = None


class Diagnostics(dict[str, Any]):
    """A kernel's diagnostics, with the chain's record as an attribute.

    Only the diagnostics come back from a parallel chain. An attribute survives that trip, and stays out
    of `MCMC.diagnostics()`, which reads the keys.
    """

    record: Record | None = None
    harmless: bool = False  # the divergences are no reason to doubt the chain


class LangevinKernel(MCMCKernel):
    """The base of `MALA`, which documents the arguments, and of `ULA`."""

    def __init__(
        self,
        model: Callable[..., Any] | None = None,
        potential_fn: Callable[[Sites], Tensor] | None = None,
        step_size: float = 1.0,
        *,
        adapt_step_size: bool = True,
        adapt_mass_matrix: bool = True,
        full_mass: bool = False,
        preconditioner: Tensor | None = None,
        target_accept_prob: float = 0.574,
        transforms: dict[str, Transform] | None = None,
        max_plate_nesting: int | None = None,
        jit_compile: bool = False,
        jit_options: dict[str, Any] | None = None,
        ignore_jit_warnings: bool = False,
        init_strategy: Callable[..., Any] = init_to_uniform,
    ) -> None:
        if (model is None) == (potential_fn is None):
            raise ValueError("Pass exactly one of model and potential_fn.")
        if not callable(potential_fn if model is None else model):
            raise TypeError("model or potential_fn must be a function. Pass it without calling it.")
        if check_positive("target_accept_prob", target_accept_prob) >= 1:
            raise ValueError(f"target_accept_prob must be below 1, not {target_accept_prob}.")
        self.model = model
        self.potential_fn = potential_fn
        self.transforms = transforms
        self._max_plate_nesting = max_plate_nesting
        self._model_options = {
            "jit_compile": jit_compile,
            "jit_options": jit_options,
            "skip_jit_warnings": ignore_jit_warnings,
            "init_strategy": init_strategy,
        }
        self._adapter = Adapter(
            check_positive("step_size", step_size),
            adapt_step_size=check_flag("adapt_step_size", adapt_step_size),
            target_accept_prob=target_accept_prob,
            adapt_mass_matrix=check_flag("adapt_mass_matrix", adapt_mass_matrix) and preconditioner is None,
            dense_mass=check_flag("full_mass", full_mass) and preconditioner is None,
        )
        self._warmup = Warmup(self._adapter, preconditioner)
        self.cleanup()

    @property
    def step_size(self) -> float:
        """h, as given or as last adapted."""
        return float(self._adapter.step_size)

    @property
    def preconditioner(self) -> Tensor | None:
        """Σ, `(d, d)` or its diagonal `(d,)`, as given or as last adapted."""
        return self._warmup.covariance

    @property
    def initial_params(self) -> Sites | None:
        """Where the next chain starts, in unconstrained space."""
        return self._initial_params

    @initial_params.setter
    def initial_params(self, params: Sites | None) -> None:
        # Only a start that was given outlives `setup`: one that it found must not serve a second chain.
        self._initial_params = self._given_params = params

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        """Prepare one chain; `args` and `kwargs` are the model's."""
        params = self._given_params
        if self.model is not None:
            params, self.potential_fn, self.transforms, _ = initialize_model(
                self.model,
                args,
                kwargs,
                transforms=self.transforms,
                max_plate_nesting=self._max_plate_nesting,
                initial_params=params,
                **self._model_options,
            )
        if not params or self.potential_fn is None:
            raise ValueError(
                "There is nothing to sample: a model needs a continuous latent site, and a potential_fn "
                "needs MCMC(..., initial_params=...)."
            )
        self._reset_counts(warmup_steps)
        self._proposal = Proposal(self.potential_fn, params)
        self._state = self._proposal.start(params)
        self._initial_params = self._state.params
        # A potential with noise in it has no scores to hand over. from_pyro then looks, and says why.
        self._repeatable = self._proposal.start(params).potential == self._state.potential
        self._warmup.start(warmup_steps, self._proposal, self._state)

    def sample(self, params: Sites) -> Sites:
        """Take one step from `params`, the unconstrained value of each site."""
        state = self._state if params is self._state.params else self._proposal.start(params)
        new, log_ratio, passed = self._proposal(state, self._adapter.step_size)
        moved = self._moves_on(log_ratio, passed)
        self._state = state = new if moved else state
        accept_prob = math.exp(log_ratio) if log_ratio < 0 else 1.0
        self._t += 1
        count = self._t - self._warmup_steps
        if count > 0:
            self._kept.append((state.point, state.gradient, state.potential))
            self._moves += moved
            if log_ratio < -_MAX_ENERGY_ERROR:
                self._divergences.append(count - 1)
                self._overshoots += not moved and log_ratio > -math.inf
        else:
            count = self._t
            self._warmup.step(count, state, accept_prob)
        self._mean_accept_prob += (accept_prob - self._mean_accept_prob) / count
        return state.params

    def logging(self) -> dict[str, str]:
        """Give the figures that Pyro's progress bar shows."""
        return {"step size": f"{self.step_size:.2e}", "acc. prob": f"{self._mean_accept_prob:.3f}"}

    def diagnostics(self) -> Diagnostics:
        """Report the divergences and the acceptance rate since warm-up, as HMC does."""
        rate = self._moves / len(self._kept) if self._kept else math.nan
        result = Diagnostics({"divergences": self._divergences, "acceptance rate": rate})
        result.harmless = self._harmless()
        if self._kept and self._repeatable:
            points, gradients, potentials = zip(*self._kept, strict=True)
            x, u = (self._proposal.unflatten(part) for part in (torch.stack(points), -torch.stack(gradients)))
            result.record = Record(x, u, torch.tensor(potentials, dtype=torch.float64, device="cpu"))
        return result

    def cleanup(self) -> None:
        """Forget the chain, its start included, so that the next one is independent."""
        self.initial_params = None
        self._reset_counts(0)

    @abstractmethod
    def _moves_on(self, log_ratio: float, passed: bool) -> bool:
        """Decide whether to move to a proposal, given its Metropolis-Hastings ratio and test's outcome."""

    def _harmless(self) -> bool:
        """Say whether the only divergences are a healthy chain's rare rejections far down a steep tail."""
        return len(self._divergences) == self._overshoots <= _USUAL_OVERSHOOTS * len(self._kept)

    def _reset_counts(self, warmup_steps: int) -> None:
        self._warmup_steps = warmup_steps
        self._t = self._moves = self._overshoots = 0
        self._mean_accept_prob = 0.0
        self._divergences: list[int] = []
        self._kept: list[tuple[Tensor, Tensor, float]] = []
