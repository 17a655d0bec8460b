"""The entry points: `estimate` and `weights`."""

import zlib
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .adapters import as_draws
from .arguments import NO_GRADIENT, check_method, check_options
from .draws.inputs import as_result, result_dtype, to_float64
from .draws.integrand import integrand_values
from .draws.problem import Problem
from .draws.rounding import Rounding
from .errors import check_flag
from .gradients import posterior_term, warn_if_incomplete
from .linalg.ranks import Ranks
from .linalg.tiling import as_list, wants_gradient
from .methods import Auto, Method
from .pipeline import integrate, passes_score_check, prepare, within_rounding
from .result import Estimate, Fitted, as_estimate


def estimate(
    f: Any,
    draws: Any,
    method: Method | None = None,
    *,
    vectorized: bool = True,
    diagnostics: bool = True,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
    log: bool = False,
) -> Estimate:
    """Estimate the expectation of `f` under the target of `draws`.

    Args:
        f: Values at the draws, `(..., n, *shape)`; chains may be grouped or joined. Or a function of the
            constrained sites, or of the samples if they have no names.
        draws: A `Draws`, or a sampler's finished run.
        method: How to integrate; by default `Auto()`.
        vectorized: False if the callable is written for one draw.
        diagnostics: False computes only `mean`, `mc_mean` and `info`, and skips the check of the scores.
        progress: Whether to show progress bars. By default one appears after a couple of seconds.
        generator: For the random choices, which are otherwise the same at every call.
        log: `f` is the logarithm of the integrand, and may be -inf. The means are then log E[exp f], with
            their errors on that scale, and there is no interpolant or bound.

    Returns:
        The estimate and its standard error. Any `SteinWarning` about them is raised inside this call.
    """
    return estimate_named(None, f, draws, method, vectorized, diagnostics, progress, generator, log)


def estimate_named(
    names: list[str] | None,
    f: Any,
    draws: Any,
    method: Method | None,
    vectorized: bool = True,
    diagnostics: bool = True,
    progress: bool | None = None,
    generator: torch.Generator | None = None,
    log: bool = False,
) -> Estimate:
    """Run `estimate`, with warnings that use `names` for the entries of the flattened integrand."""
    draws = as_draws(draws, progress)
    method = Auto() if method is None else method
    ranks = Ranks(draws.process_group)
    with ranks.fail_together():
        check_options(vectorized, diagnostics, progress, generator)
        values = integrand_values(f, draws, vectorized, check_flag("log", log))
        check_method(method, draws, values)
    warn_if_incomplete(draws, values)
    batch, n = draws.samples.shape[:-2], draws.samples.shape[-2]
    shape = torch.Size((*batch, *values.shape[len(batch) + 1 :]))
    if ranks:
        ranks.check_same(
            (tuple(shape), diagnostics, log, *_settings(method)), "(shape of f, diagnostics, log, method)"
        )
    problem = prepare(draws, names, generator, progress)
    values = to_float64(values).contiguous().view(batch.numel(), n, -1)
    top = ranks.bounds(values)[1].nan_to_num(neginf=0) if log else None
    rounding = Rounding(draws, problem, values.nan_to_num(neginf=0)) if diagnostics else None
    values = values if top is None else (values - top[:, None]).exp()
    passed = passes_score_check(draws, problem, method) if diagnostics else None
    dtype = result_dtype(draws.samples)
    figures, fit = integrate(problem, values, method, passed, dtype)
    mean = _guarded(figures.mean, method, ranks)
    figures = replace(figures, mean=mean + posterior_term(draws, problem, method, values[0] - mean[0]))
    if top is not None:
        figures = figures.on_log_scale(top)
        figures = figures.no_finer_than(torch.finfo(dtype).eps * figures.mean.detach().abs())
    if rounding is not None:
        figures = within_rounding(problem, figures, rounding, rounding.of_mean)
    info = {"method": type(method).__name__, **{key: _readable(v, batch) for key, v in fit.info.items()}}
    result = as_estimate(figures, draws.samples, info, lambda field: field.reshape(shape), diagnostics)
    if log:
        return result
    ksd, bound = (
        t if t is None else as_result(t.reshape(shape), draws.samples) for t in (fit.ksd, fit.bound)
    )
    fitted = Fitted(fit.interpolant, batch, problem.x.shape[2], draws._names)
    return replace(result, ksd=ksd, bound=bound, _fitted=fitted)


def weights(draws: Any, method: Method | None = None) -> Tensor:
    """Compute cubature weights `(..., n)`, such that `weights @ values` is the estimate. They sum to one.

    Some may be negative, and repeats of a draw share its weight. With no integrand, `tune="auto"` uses the
    median heuristic, cross-validation raises an error, and `Auto` gives its best rule for smooth functions.

    Args:
        draws: A `Draws`, or a sampler's finished run.
        method: By default `Auto()`. Or `MC`, an unpenalised `ZV`, `CF`, `SECF` or `ASECF`.
    """
    draws, method = as_draws(draws), Auto() if method is None else method
    ranks = Ranks(draws.process_group)
    with ranks.fail_together():
        check_method(method, draws)
    if ranks:
        ranks.check_same(_settings(method), "the method")
    with torch.no_grad() if ranks else nullcontext():
        result = method._weights(Problem.of(draws, progress=None))
    return as_result(_guarded(result, method, ranks).reshape(draws.samples.shape[:-1]), draws.samples)


def _settings(method: Method) -> tuple[Any, ...]:
    """Collect what must be the same on every rank, with a checksum for the parameters."""
    numbers = [tensor.tolist() for tensor in method.state_dict().values()]
    return repr(method), getattr(method, "subset", None), f"parameters {zlib.crc32(repr(numbers).encode()):x}"


def _guarded(result: Tensor, method: Method, ranks: Ranks) -> Tensor:
    """Make a backward pass through `result` raise an error, if a user's kernel is used across ranks.

    A kernel's parameters always want a gradient, so it is refused only when asked for.
    """
    if ranks and wants_gradient(*method.parameters()) and not getattr(method, "_own_kernel", False):

        def refuse(grad: Tensor) -> None:
            raise ValueError(NO_GRADIENT)

        result.requires_grad_().register_hook(refuse)
    return result


def _readable(value: Any, batch: torch.Size) -> Any:
    """Turn a tensor (B, ...) into one number if its entries are all alike, else into lists."""
    if not isinstance(value, Tensor):
        return value
    flat = as_list(value)
    return flat[0] if len(set(flat)) == 1 else np.reshape(flat, (*batch, *value.shape[1:])).tolist()
