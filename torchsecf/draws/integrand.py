"""Reading an integrand: its values at the draws, however the user gave them."""

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ..errors import check_not_memory
from ..target import Target
from .draws import Draws, integrand_argument
from .inputs import as_tensor, check_device, check_finite
from .scores import ONE_DRAW
from .sites import Sites, each_draw


def integrand_values(f: Any, draws: Draws, vectorized: bool, log: bool = False) -> Tensor:
    """Read an array or call a function for values (..., n, *shape), chains joined. A `log` may be -inf."""
    lead = draws.samples.shape[:-1]
    name = "the output of the integrand f" if callable(f) else "the integrand f"
    if callable(f):
        values = _read(_call(f, draws) if vectorized else _call_each(f, name, draws), name, draws)
    else:
        values = _concatenated(_read(f, name, draws), draws)
    if values.shape[: len(lead)] != lead:
        _refuse_shape(values, draws, name, callable(f))
    if values.numel() == 0:
        raise ValueError(f"There is nothing to estimate: {name} has shape {tuple(values.shape)}.")
    check_finite(values.clamp_min(0) if log else values, name, len(lead) - 1, draws.num_chains)
    return values


def _read(value: Any, name: str, draws: Draws) -> Tensor:
    if isinstance(value, Mapping):
        raise TypeError(f"Got a dict as {name}. Stack its entries in one tensor, or call summary(draws).")
    values = as_tensor(value, name, draws.samples.device)
    check_device(values, name, draws.samples.device)
    return values


def _concatenated(values: Tensor, draws: Draws) -> Tensor:
    *batch, n = draws.samples.shape[:-1]
    grouped = (*batch, draws.num_chains, n // draws.num_chains)
    # A Pyro run of one chain also gives its draws as (1, n, ...).
    if draws._grouped and values.shape[: len(grouped)] == grouped:
        return values.flatten(len(batch), len(batch) + 1)
    return values


def _argument(draws: Draws) -> Tensor | Sites:
    """Make the integrand's argument. A deterministic site keeps its own direct gradient in any parameter."""
    given, target = integrand_argument(draws), draws._target
    if not torch.is_grad_enabled() or not isinstance(given, dict):
        return given
    if isinstance(target, Target) and target.differentiable:
        for name, site in target.attached_sites(draws.samples).items():
            if site.requires_grad and name in given:
                given[name] = given[name] + (site - site.detach())
    return given


def _call(f: Any, draws: Draws) -> Any:
    argument = _argument(draws)
    try:
        return f(argument)
    except KeyError as error:
        sites = list(argument) if isinstance(argument, dict) else "not named"
        raise ValueError(f"The integrand f asked for {error}. The sites are {sites}.") from error
    except (RuntimeError, IndexError, ValueError, TypeError) as error:
        check_not_memory(error)
        given = "the dict of sites" if isinstance(argument, dict) else f"shape {tuple(argument.shape)}"
        raise ValueError(f"The integrand f failed on all the draws, {given} ({error}). {ONE_DRAW}") from error


def _call_each(f: Any, name: str, draws: Draws) -> Tensor:
    lead = draws.samples.shape[:-1]
    results = each_draw(f, _argument(draws), lead)
    if not all(isinstance(result, Tensor) for result in results):
        results = [_read(result, name, draws) for result in results]
    if len(shapes := {tuple(result.shape) for result in results}) > 1:
        raise ValueError(
            f"The integrand f returned the shapes {sorted(shapes)}. Return one shape at every draw."
        )
    return torch.unflatten(torch.stack(results), 0, lead)


def _refuse_shape(values: Tensor, draws: Draws, name: str, called: bool) -> None:
    lead = tuple(draws.samples.shape[:-1])
    remedy = ONE_DRAW if called else "Pass one value, or one array, for each draw."
    if values.dim() > len(lead) and values.shape[-1] == lead[-1]:
        remedy = "It looks transposed: draws come first. " + (ONE_DRAW if called else "")
    elif values.shape[len(lead) - 1 : len(lead)] == draws.samples.shape[-1:] and not called:
        remedy = "The samples and scores look transposed: rows must be draws."
    elif values.dim() > len(lead) and values.shape[len(lead) - 1 : len(lead) + 1].numel() == lead[-1]:
        remedy = "If it is grouped by chain, build the Draws with group_by_chain=True too."
    raise ValueError(
        f"Got shape {tuple(values.shape)} for {name}, which must start with {lead}. {remedy}".strip()
    )
