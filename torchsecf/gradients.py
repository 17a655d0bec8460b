"""Gradients through a posterior p(x | θ), whose unnormalised log density is l(x, θ), at fixed draws:

    d log Z / dθ = E[∂l/∂θ],    dE[f] / dθ = E[∂f/∂θ] + E[(f - E[f]) ∂l/∂θ].

A result gains a term that is zero, and whose gradient is the expectation in ∂l/∂θ. That is a weighted sum of
the draws, so one backward pass serves any number of parameters.
"""

from contextlib import suppress

import torch
from torch import Tensor

from .draws.draws import Draws
from .draws.inputs import to_float64
from .draws.problem import Problem
from .errors import warn
from .methods import Auto, Method
from .methods.base import NoWeights
from .target import Target
from .target.target import leaves, other_scores

_COMPARED = 8  # draws, whose scores show whether the model has moved


def posterior_term(draws: Draws, problem: Problem, method: Method | None, values: Tensor) -> Tensor | float:
    """Make zeros (k,) whose gradient is E[values ∂l/∂θ], for differentiable draws and `values` (n, k)."""
    target = draws._target
    if not (isinstance(target, Target) and target.differentiable and torch.is_grad_enabled()):
        return 0.0
    if other_scores(target.score(draws.samples[:_COMPARED]), draws.scores[:_COMPARED]):
        warn("The model has moved since these draws were made, so the gradient is wrong. Call refine first.")
    log_p = to_float64(target.attached_log_density(draws.samples)).to(values.device)
    return (_weights(problem, method)[0] * (log_p - log_p.detach())) @ values.detach()


def warn_if_incomplete(draws: Draws, values: Tensor) -> None:
    """Warn if the integrand's `values` depend on a tensor that the posterior depends on too."""
    target = draws._target
    if not (isinstance(target, Target) and values.requires_grad and torch.is_grad_enabled()):
        return
    if not target.differentiable and not set(leaves(values)).isdisjoint(target.parameters()):
        warn(
            "The integrand and the model share a tensor that requires grad, and its gradient leaves out how "
            "the posterior moves. Pass differentiable=True to sample or from_pyro; or detach it."
        )


@torch.no_grad()
def _weights(problem: Problem, method: Method | None) -> Tensor:
    with suppress(NoWeights):
        return (method or Auto())._weights(problem)
    return Auto()._weights(problem)
