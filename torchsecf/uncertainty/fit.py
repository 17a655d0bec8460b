"""The one record of a fit: its estimate, and what its standard error is derived from."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torch import Tensor

#: A fitted function: points and scores, each (B, q, d), to values (B, q, k).
Interpolant = Callable[[Tensor, Tensor], Tensor]
T = TypeVar("T")


@dataclass(frozen=True)
class Fit:
    """An answer for B problems and k integrands.

    Attributes:
        mean: (B, k) the estimate m, differentiable.
        interpolant: The fitted function, cut off from the graph.
        held_out: (B, n, k) each value less the control variate that was fitted without its fold. None without
            diagnostics, or with too few draws. For chains in lockstep, they may be means of equal blocks.
        jackknife: (B, k) Σ (m₋ᵦ - m)², where m₋ᵦ averages over all the draws a fit without fold b.
        extrapolation: (B, k) the squared error that a kernel could hide beyond the outermost draws.
        missed_neck: (B, 1) whether the draws have stayed out of a funnel's neck, if the method looks.
        ksd: (B, k) sqrt(w'K0 w).
        bound: (B, k) `ksd` times sqrt(a'K0 a).
        info: What was chosen and how it went. Tensors in it are (B, ...) and become lists.
    """

    mean: Tensor
    interpolant: Interpolant
    held_out: Tensor | None = None
    jackknife: Tensor | float = 0.0
    extrapolation: Tensor | float = 0.0
    missed_neck: Tensor | bool = False
    ksd: Tensor | None = None
    bound: Tensor | None = None
    info: dict[str, Any] = field(default_factory=dict)


def merged(better: Tensor, new: T, old: T | None) -> T:
    """Take the fit `new` for the integrands that `better` (B, k) marks, and any `old` one for the rest."""

    def pick(first: Any, second: Any) -> Any:
        if isinstance(first, Tensor):
            return first.where(better if first.dim() == 2 else better[:, None], second)
        if isinstance(first, dict):
            return {key: pick(value, second[key]) for key, value in first.items()}
        return (lambda x, u: pick(first(x, u), second(x, u))) if callable(first) else first

    if old is None or not better.any():
        return new if old is None else old
    return type(new)(**pick(vars(new), vars(old)))
