"""What `estimate` returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from .draws.draws import Draws
from .draws.inputs import as_result, check_device, coordinate_names, to_float64
from .uncertainty.figures import Figures
from .uncertainty.fit import Interpolant


@dataclass(frozen=True)
class Fitted:
    """A method's interpolant, in the user's shapes.

    Attributes:
        function: From points and scores (B, q, d) to values (B, q, k).
        batch: The batch shape of the draws.
        d: Their dimension.
        names: The names of their coordinates' sites or columns, in order, if they had any.
    """

    function: Interpolant
    batch: torch.Size
    d: int
    names: list[Any]

    def __call__(self, samples: Any, scores: Any, like: Tensor) -> Tensor:
        given = coordinate_names(samples)
        if given and self.names:
            if set(given) != set(self.names):
                raise ValueError(f"The new points have the names {given}. Pass {self.names}, unconstrained.")
            is_dict = isinstance(samples, Mapping)
            samples = {k: samples[k] for k in self.names} if is_dict else samples[self.names]
        draws = Draws(samples, scores)
        if isinstance(samples, Tensor):
            check_device(like, "the estimate", samples.device)
        *batch, q, d = draws.samples.shape
        if d != self.d or tuple(batch) not in ((), self.batch):
            raise ValueError(
                f"The new points have shape {tuple(draws.samples.shape)}. Pass {(*self.batch, 'q', self.d)}, "
                "in the same unconstrained coordinates as draws.samples."
            )
        x, u = (
            to_float64(t).to(to_float64(like).device).expand(*self.batch, q, d).reshape(-1, q, d)
            for t in (draws.samples, draws.scores)
        )
        values = self.function(x, u)
        return values.reshape(*self.batch, q, *like.shape[len(self.batch) :]).to(like.dtype).to(like.device)


@dataclass(frozen=True, eq=False)
class Estimate:
    """An estimate of E[f], and how far to trust it.

    Each tensor has the shape `(..., *shape)`, where `shape` is the integrand's. With `diagnostics=False`
    only `mean`, `mc_mean` and `info` are set.

    Attributes:
        mean: The estimate; float64 for float64 draws, else float32. It is differentiable.
        mc_mean: The plain average.
        mcse: The standard error of `mean`.
        mc_mcse: The standard error of `mc_mean`.
        gain: `(mc_mcse / mcse) ** 2`: how many times longer the chain would have had to run.
        ksd: For CF and SECF, sqrt(w'K0 w), the kernel Stein discrepancy of the weighted draws.
        bound: For CF and SECF, `ksd` times sqrt(a'K0 a), the paper's approximate bound on the error.
        reliable: Booleans: false where `mcse` should be doubted, and throughout if the scores fail their
            check. Any false entry comes with a `SteinWarning`.
        info: The method's choices and solver details. Do not rely on its keys across releases.
    """

    mean: Tensor
    mc_mean: Tensor
    mcse: Tensor | None = None
    mc_mcse: Tensor | None = None
    gain: Tensor | None = None
    ksd: Tensor | None = field(default=None, repr=False)
    bound: Tensor | None = field(default=None, repr=False)
    info: dict[str, Any] = field(default_factory=dict, repr=False)
    _fitted: Fitted | None = field(default=None, repr=False)
    reliable: Tensor | None = None

    def interpolant(self, samples: Any, scores: Any) -> Tensor:
        """Evaluate the fitted function, `(..., q, *shape)`, at new points and scores, each `(..., q, d)`.

        Its expectation under the target is `mean`.
        """
        if self._fitted is None:
            raise ValueError(
                "A pickled or copied Estimate keeps its numbers, not its interpolant, and a quantile, a cdf "
                "or a logarithm has none. Call estimate()."
            )
        return self._fitted(samples, scores, self.mean)

    def __getstate__(self) -> dict[str, Any]:
        # The interpolant holds closures, and a copy of the draws.
        return {**self.__dict__, "_fitted": None}


def as_estimate(
    figures: Figures,
    like: Tensor,
    info: dict[str, Any],
    arrange: Callable[[Tensor], Tensor] = torch.squeeze,
    diagnostics: bool = True,
) -> Estimate:
    """Give the `figures` the user's shape, by `arrange`, and the type and device of the draws `like`."""
    names = ("mean", "mc_mean", "mcse", "mc_mcse", "gain", "reliable") if diagnostics else ("mean", "mc_mean")
    fields = {name: as_result(arrange(getattr(figures, name)), like) for name in names}
    return Estimate(**fields, info=info, _fitted=None)
