"""An estimate of a positive mean, as an estimate of its logarithm."""

import torch
from torch import Tensor

from .errors import warn
from .uncertainty.standard_error import gain


def on_log_scale(
    fields: dict[str, Tensor], top: Tensor, dtype: torch.dtype = torch.float64
) -> dict[str, Tensor]:
    """The `fields` (B, k) of log E[g] + `top`, from those of E[g] for g ≥ 0, to be rounded to `dtype`."""
    positive, plain = fields["mean"] > 0, fields["mc_mean"]
    if not positive.all():
        warn(
            "An estimate of a positive mean is not positive, so it has no logarithm, and the plain average "
            "stands. A few draws dominate it: draw more, or use a simpler method."
        )
    mean = fields["mean"].where(positive, plain)
    logs = {"mean": mean.log() + top, "mc_mean": plain.log() + top}
    if "mcse" in fields:
        with torch.no_grad():
            rounding = torch.finfo(dtype).eps * logs["mean"].abs()
            errors = fields["mcse"].where(positive, fields["mc_mcse"]) / mean, fields["mc_mcse"] / plain
            mcse, mc_mcse = (error.maximum(rounding).nan_to_num(torch.inf, torch.inf) for error in errors)
        logs |= {
            "mcse": mcse,
            "mc_mcse": mc_mcse,
            "gain": gain(mc_mcse, mcse),
            "reliable": fields["reliable"] & positive,
        }
    return logs
