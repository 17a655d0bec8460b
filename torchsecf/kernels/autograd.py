"""The Stein kernel of any smooth gpytorch kernel."""

from copy import deepcopy
from typing import Any

import torch
from gpytorch.kernels import Kernel, MaternKernel, RFFKernel

from ..draws.scores import LogProb
from .base import SteinKernel
from .differentiated import AutogradGram, recording
from .gram import Gram
from .probe import check_smooth
from .smooth import parts, smooth_copy


class AutogradSteinKernel(SteinKernel):
    """The Stein kernel of a gpytorch kernel, by autograd. Where a closed form exists it is far faster.

    The base kernel needs `stein_order` continuous derivatives in each argument, and is refused if a probe
    finds otherwise.

    Args:
        base_kernel: Any gpytorch kernel, or a sum or product. It holds the lengthscale and other parameters.
        **kwargs: gpytorch's own. These, `log_prob`, `packed` and `stein_order` are as for `SteinKernel`.
    """

    def __init__(
        self,
        base_kernel: Kernel,
        log_prob: LogProb | None = None,
        packed: bool = False,
        stein_order: int = 2,
        **kwargs: Any,
    ) -> None:
        if not isinstance(base_kernel, Kernel):
            raise TypeError(
                f"base_kernel must be a gpytorch kernel, such as RBFKernel(), not {base_kernel!r}."
            )
        if misplaced := sorted(name for name in kwargs if name.startswith("lengthscale")):
            raise TypeError(f"AutogradSteinKernel has no lengthscale. Set {misplaced} on the base kernel.")
        super().__init__(log_prob, packed, stein_order, **kwargs)
        self.base_kernel = base_kernel
        self._probed: tuple[int, int, str] | None = None
        self._check_parts()

    def _check_parts(self) -> None:
        for part in parts(self.base_kernel):
            if isinstance(part, SteinKernel):
                raise TypeError("base_kernel is already a Stein kernel. Use it as it is.")
            if isinstance(part, MaternKernel) and part.nu < self.stein_order:
                raise ValueError(
                    f"MaternKernel(nu={part.nu}) is not smooth enough for the Stein operator of order "
                    f"{self.stein_order}. Use nu={self.stein_order + 0.5} or more."
                )
            if isinstance(part, RFFKernel) and not hasattr(part, "randn_weights"):
                raise ValueError("RFFKernel would draw new features at every call. Give it num_dims.")

    def _gram(self, batch: torch.Size, device: torch.device, d: int, kept: list[int] | None) -> Gram:
        self._check_parts()
        if self.base_kernel.active_dims is None and (dims := self.base_kernel.ard_num_dims) not in (None, d):
            raise ValueError(f"The kernel has ard_num_dims={dims}, and the points have d = {d}.")
        tracked = torch.is_grad_enabled()
        with recording():
            with torch.set_grad_enabled(tracked):
                base = smooth_copy(self.base_kernel, device)
            # Smoothness lies in a kernel's form, not in its parameters, so one probe serves a training run.
            if self._probed != (form := (d, self.stein_order, repr(self.base_kernel))):
                check_smooth(base, batch, self.stein_order, d, device)
                self._probed = form
            embedding = None
            if kept is not None:
                rows = torch.tensor(kept, device=device)
                embedding = torch.eye(d, dtype=torch.float64, device=device)[rows]
        return AutogradGram(base, self.stein_order, batch, device, embedding)

    # gpytorch's own versions of these two assume a kernel that has parameters, and no nested kernels.
    def expand_batch(self, *sizes: Any) -> "AutogradSteinKernel":
        shape = torch.Size(sizes if isinstance(sizes[0], int) else sizes[0])
        expanded, base = deepcopy(self), self.base_kernel
        if base.batch_shape:
            expanded.base_kernel = base.expand_batch(shape)
        expanded.batch_shape = shape
        return self if shape == self.batch_shape else expanded

    def __getitem__(self, index: Any) -> "AutogradSteinKernel":
        if not self.batch_shape:
            return self
        chosen, base = deepcopy(self), self.base_kernel
        if base.batch_shape:
            chosen.base_kernel = base.expand_batch(self.batch_shape)[index]
        chosen.batch_shape = torch.empty(self.batch_shape, device=self.device)[index].shape
        return chosen
