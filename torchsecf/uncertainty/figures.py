"""The numbers of an estimate on their way to the user."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..errors import warn
from .standard_error import gain


@dataclass(frozen=True)
class Figures:
    """The fields of an `Estimate`, all of one shape. Without diagnostics, the errors are NaN."""

    mean: Tensor
    mc_mean: Tensor
    mcse: Tensor
    mc_mcse: Tensor
    reliable: Tensor

    @property
    def gain(self) -> Tensor:
        """The plain average's squared error over the estimate's."""
        return gain(self.mc_mcse, self.mcse)

    def no_finer_than(self, least: Tensor | float) -> "Figures":
        """Raise both errors to `least`."""
        return replace(self, mcse=self.mcse.clamp_min(least), mc_mcse=self.mc_mcse.clamp_min(least))

    def doubted(self, where: Tensor) -> "Figures":
        """Mark more entries as not reliable."""
        return replace(self, reliable=self.reliable & ~where)

    def on_log_scale(self, top: Tensor) -> "Figures":
        """Turn the figures of E[g], for g ≥ 0, into those of log E[g] + `top`."""
        if not (positive := self.mean > 0).all():
            warn(
                "An estimate of a positive mean is not positive, so it has no logarithm, and the plain "
                "average stands. A few draws dominate it: draw more, or use a simpler method."
            )
        mean, plain = self.mean.where(positive, self.mc_mean), self.mc_mean
        errors = self.mcse.where(positive, self.mc_mcse) / mean, self.mc_mcse / plain
        mcse, mc_mcse = (error.detach().nan_to_num(torch.inf, torch.inf) for error in errors)
        return Figures(mean.log() + top, plain.log() + top, mcse, mc_mcse, self.reliable & positive)
