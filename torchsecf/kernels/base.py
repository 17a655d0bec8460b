"""The gpytorch face of a Stein kernel."""

from functools import partial
from typing import Any

import gpytorch
import torch
from linear_operator.operators import to_linear_operator
from torch import Tensor
from torch.distributions import Distribution

from ..draws.inputs import as_tensor, to_float64
from ..draws.scores import LogProb, gradient, log_density_of
from ..errors import check_flag
from ..linalg.tiling import wants_gradient
from .gram import FEWEST_ROWS, Gram, with_diagonal
from .radial import Profile, RadialGram

_SCORES = "Give it log_prob=, or packed=True and inputs torch.cat([samples, scores], -1)."


class SteinKernel(gpytorch.kernels.Kernel):  # type: ignore[misc]
    """A kernel whose functions all integrate to zero under the target: a base kernel under a Stein operator.

    Inside a method it needs neither `log_prob` nor `packed`. Called directly it needs one of them.

    Args:
        log_prob: A distribution or a callable on `(..., n, d)` points. Scores then come from autograd.
        packed: The inputs are `torch.cat([samples, scores], -1)`. `ard_num_dims` is still d.
        stein_order: 2 for the paper's operator, Δg + u·∇g; 1 for div g + u·g.
        **kwargs: gpytorch's own: `ard_num_dims`, `batch_shape`, `active_dims`, priors and constraints.
    """

    def __init__(
        self, log_prob: LogProb | None = None, packed: bool = False, stein_order: int = 2, **kwargs: Any
    ) -> None:
        known = {"ard_num_dims", "batch_shape", "active_dims", "lengthscale_prior", "lengthscale_constraint"}
        if unknown := set(kwargs) - known:
            raise TypeError(f"{type(self).__name__} has no argument {sorted(unknown)}. Check the spelling.")
        super().__init__(**kwargs)
        if stein_order not in (1, 2):
            raise ValueError(f"stein_order must be 1 or 2, not {stein_order!r}.")
        if check_flag("packed", packed) and log_prob is not None:
            raise ValueError("Pass log_prob or packed=True, not both: each is a source of the scores.")
        if not (log_prob is None or callable(log_prob) or isinstance(log_prob, Distribution)):
            raise TypeError(f"log_prob must be a Distribution or a callable, not {type(log_prob).__name__}.")
        self.log_prob, self.packed, self.stein_order = log_prob, packed, int(stein_order)

    @property
    def is_stationary(self) -> bool:
        return False

    def _gram(self, batch: torch.Size, device: torch.device, d: int, kept: list[int] | None) -> Gram:
        """Take a snapshot, expanded to `batch`, on d coordinates of which it will be passed only `kept`."""
        raise NotImplementedError(f"{type(self).__name__} is abstract. Use one of its subclasses.")

    def forward(
        self, x1: Tensor, x2: Tensor, diag: bool = False, last_dim_is_batch: bool = False, **params: Any
    ) -> Tensor:
        if last_dim_is_batch:
            raise ValueError(
                "Stein kernels do not take last_dim_is_batch. Add kernels with active_dims instead."
            )
        batch = torch.broadcast_shapes(self.batch_shape, x1.shape[:-2], x2.shape[:-2])
        equal = x1 is x2 or torch.equal(x1, x2)
        left = self._points_and_scores(x1)
        right = left if x1 is x2 else self._points_and_scores(x2)
        inputs = (to_float64(t).expand(*batch, -1, -1) for t in (*left, *right))
        x, u, y, v = (t.reshape(-1, *t.shape[-2:]) for t in inputs)
        gram = self._gram(batch, x.device, x.shape[-1], None)
        if diag and (x1 is x2 or (equal and not wants_gradient(x, u, y, v))):
            result = gram.diagonal(x, u)
        elif diag:
            pieces = zip(*(t.split(FEWEST_ROWS, 1) for t in (x, u, y, v)), strict=True)
            result = torch.cat([gram.block(*piece).diagonal(0, 1, 2) for piece in pieces], 1)
        else:
            result = (gram.block if wants_gradient(x, u, y, v, *gram.parameters) else gram.cross)(x, u, y, v)
            result = with_diagonal(result, gram, x, u) if equal else result
        return result.reshape((*batch, *result.shape[1:])).to(x1.dtype).to(x1.device)

    def __call__(self, x1: Tensor, x2: Tensor | None = None, diag: bool = False, **params: Any) -> Any:
        # gpytorch's own would compare ard_num_dims with the packed width, and would mistake the diagonals
        # of a batch of n kernels for one n × n matrix.
        if self.log_prob is None and not self.packed:
            raise ValueError(f"{type(self).__name__} needs scores when it is called directly. {_SCORES}")
        first = self._active(x1)
        second = first if x2 is None or x2 is x1 else self._active(x2)
        if first.shape[-1] != second.shape[-1]:
            raise ValueError(
                f"x1 has {first.shape[-1]} columns and x2 has {second.shape[-1]}. They must agree."
            )
        if diag:
            return self.forward(first, second, diag=True, **params)
        if gpytorch.settings.lazily_evaluate_kernels.on():
            params.setdefault("last_dim_is_batch", False)
            return gpytorch.lazy.LazyEvaluatedKernelTensor(first, second, kernel=self, **params)
        return to_linear_operator(self.forward(first, second, **params))

    def _active(self, inputs: Tensor) -> Tensor:
        inputs = inputs[:, None] if inputs.dim() == 1 else inputs
        return inputs if self.active_dims is None else inputs.index_select(-1, self.active_dims)

    def _points_and_scores(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        if self.log_prob is not None:
            return inputs, gradient(partial(log_density_of, self.log_prob), inputs)
        if not self.packed or inputs.shape[-1] % 2:
            name = type(self).__name__
            raise ValueError(f"{name} got {inputs.shape[-1]} columns and no log_prob. {_SCORES}")
        half = inputs.shape[-1] // 2
        return inputs[..., :half], inputs[..., half:]


class RadialSteinKernel(SteinKernel):
    """A closed-form Stein kernel with a lengthscale."""

    has_lengthscale = True

    def __init__(self, profile: Profile, lengthscale: Any, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self._profile = profile
        # What the parameter's dtype rounded off, so that a float32 kernel gives the lengthscale asked for.
        self.register_buffer("raw_lengthscale_remainder", torch.zeros_like(self.raw_lengthscale))
        if lengthscale is not None:
            self.lengthscale = lengthscale

    @property
    def lengthscale(self) -> Tensor:
        raw = self.raw_lengthscale + self.raw_lengthscale_remainder
        return self.raw_lengthscale_constraint.transform(raw)  # type: ignore[no-any-return]

    @lengthscale.setter
    def lengthscale(self, value: Any) -> None:
        self._set_lengthscale(value)

    def _set_lengthscale(self, value: Any) -> None:
        wanted = to_float64(as_tensor(value, "lengthscale")).to(to_float64(self.raw_lengthscale).device)
        raw = self.raw_lengthscale_constraint.inverse_transform(wanted)
        if not (torch.isfinite(raw) & (wanted > 0)).all():
            raise ValueError(
                f"lengthscale must be positive, finite and inside {self.raw_lengthscale_constraint}, "
                f"not {value}."
            )
        shape = self.raw_lengthscale.shape
        if raw.numel() == shape.numel():
            raw = raw.reshape(shape)
        elif raw.numel() in (1, shape[-1]) and self._strict_init:
            raw = raw.flatten().expand(shape)
        # gpytorch lifts the strictness to load a batch of posterior samples.
        elif self._strict_init:
            raise ValueError(
                f"lengthscale has {raw.numel()} entries, and the kernel holds {tuple(shape)}. Set "
                "ard_num_dims or batch_shape to match."
            )
        rounded = raw.to(self.raw_lengthscale, copy=True)
        self.raw_lengthscale_remainder = (raw - to_float64(rounded)).detach().to(rounded)
        # Under `pyro_sample_from_prior` this keeps the sample's graph.
        self.initialize(raw_lengthscale=rounded)

    def _gram(self, batch: torch.Size, device: torch.device, d: int, kept: list[int] | None) -> Gram:
        if self.ard_num_dims not in (None, d):
            raise ValueError(f"The kernel has ard_num_dims={self.ard_num_dims}, and the points have d = {d}.")
        raw = to_float64(self.raw_lengthscale)
        raw = raw + self.raw_lengthscale_remainder.to(raw.device)
        lengthscale = self.raw_lengthscale_constraint.transform(raw).to(device)
        lengthscale = lengthscale.expand(*batch, 1, -1) if batch else lengthscale
        lengthscale = lengthscale.reshape(batch.numel(), 1, -1)
        if kept is not None and lengthscale.shape[-1] > 1:
            lengthscale = lengthscale[..., torch.tensor(kept, device=lengthscale.device)]
        return RadialGram(self._profile, self.stein_order, lengthscale)
