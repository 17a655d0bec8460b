"""Checks of the arguments that the entry points share."""

from typing import Any

import torch
from torch import Tensor

from .draws.draws import Draws
from .errors import check_flag, check_progress
from .linalg.tiling import wants_gradient
from .methods import Method

NO_GRADIENT = (
    "Gradients do not flow across a process_group. Detach the inputs, or call under torch.no_grad()."
)


def check_options(
    vectorized: Any = True, diagnostics: Any = True, progress: Any = None, generator: Any = None
) -> None:
    """Refuse an option of the wrong type."""
    check_flag("vectorized", vectorized)
    check_flag("diagnostics", diagnostics)
    check_progress(progress)
    if not (generator is None or isinstance(generator, torch.Generator)):
        raise TypeError(f"generator must be None or a torch.Generator, not {generator!r}.")


def check_method(method: Any, draws: Draws, values: Tensor | None = None) -> None:
    """Refuse what is not a method, or cannot serve these draws."""
    if not isinstance(method, Method):
        raise TypeError(f"method must be an instance such as SECF(order=2), ZV() or Auto(), not {method!r}.")
    if draws.process_group is None:
        return
    if not method._distributed:
        raise ValueError(
            f"{type(method).__name__} cannot work across a process_group. Use Auto, ASECF or ZV."
        )
    if wants_gradient(values, draws.samples, draws.scores, draws.log_weights):
        raise ValueError(NO_GRADIENT)
