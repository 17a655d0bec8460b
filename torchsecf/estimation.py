"""The entry points: `estimate` and `weights`."""

import zlib
from contextlib import nullcontext
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .adapters import as_draws
from .draws.draws import Draws
from .draws.inputs import as_result, result_dtype, to_float64
from .draws.integrand import integrand_values
from .draws.problem import Problem
from .draws.rounding import Rounding
from .errors import check_flag, check_progress, warn
from .linalg.ranks import Ranks
from .linalg.tiling import as_list, wants_gradient
from .methods import MC, Auto, Method
from .methods.base import Fit
from .result import Estimate, Fitted
from .score_check.check import check_scores
from .uncertainty.assess import assess
from .uncertainty.doubts import named
from .uncertainty.standard_error import HeldOut, gain

_SOLVE_ROUNDING = 2e-15  # even an exact fit loses about ten units in the last place of float64
_NO_GRADIENT = (
    "Gradients do not flow across a process_group. Detach the inputs, or call under torch.no_grad()."
)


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
    """`estimate`, whose warnings use `names` for the entries of the flattened integrand."""
    draws = as_draws(draws, progress)
    method = Auto() if method is None else method
    ranks = Ranks(draws.process_group)
    with ranks.fail_together():
        check_options(vectorized, diagnostics, progress, generator)
        values = integrand_values(f, draws, vectorized, check_flag("log", log))
        check_method(method, draws, values)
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
    fields, fit = integrate(problem, values, method, diagnostics, result_dtype(draws.samples))
    fields = fields if top is None else on_log_scale(fields, top, result_dtype(draws.samples))
    fields = fields if rounding is None else within_rounding(problem, fields, rounding, rounding.of_mean)
    fitted = None if log else Fitted(fit.interpolant, batch, problem.x.shape[2], draws._names)
    info = {"method": type(method).__name__, **{key: _readable(v, batch) for key, v in fit.info.items()}}
    results = {name: as_result(value.reshape(shape), draws.samples) for name, value in fields.items()}
    return Estimate(**results, info=info, _fitted=fitted)


def prepare(
    draws: Draws,
    names: list[str] | None,
    generator: torch.Generator | None = None,
    progress: bool | None = False,
) -> Problem:
    """The one `Problem` of a call, refused if its chains do not move."""
    problem = replace(Problem.of(draws, generator, progress), integrands=names)
    problem.check_moves()
    return problem


def integrate(
    problem: Problem,
    values: Tensor,
    method: Method,
    diagnostics: bool,
    dtype: torch.dtype,
    functions: int = 1,
    checked: bool = False,
) -> tuple[dict[str, Tensor], Fit]:
    """Fit `values` (B, n, k), then assess the fit: the fields (B, k) of an `Estimate`, and the fit.

    `dtype` is what the results will be rounded to, and `functions` is as in `Method._fit_rows`. The
    scores are `checked` if the caller has seen to that.
    """
    passed = passes_score_check(problem, MC() if checked else method) if diagnostics else None
    values, centre, scale = problem.standardise(values)
    with torch.no_grad() if problem.ranks else nullcontext():
        fit = method._fit_rows(problem, values, diagnostics, functions)
    mean = _guarded(centre.addcmul(scale, fit.mean), method, problem.ranks)
    fields = {"mean": mean, "mc_mean": centre.addcmul(scale, problem.average(values))}
    if passed is not None:
        unseen = None if fit.held_out is None else HeldOut(fit.held_out, fit.moves, fit.beyond)
        mcse, plain, reliable = assess(problem, values, fit.mean, unseen, values.shape[2] // functions)
        fields["reliable"] = reliable & passed[:, None]
        # The error is at least the rounding of the result, unless the integrand is constant.
        rounding = max(torch.finfo(dtype).eps, _SOLVE_ROUNDING) * (1 + centre.abs() / scale) * (plain > 0)
        mcse, plain = mcse.clamp_min(rounding), plain.clamp_min(rounding)
        fields |= {"mcse": scale * mcse, "mc_mcse": scale * plain}
        fields["gain"] = gain(plain, mcse)
        if fit.ksd is not None and fit.bound is not None:
            fields |= {"ksd": fit.ksd, "bound": scale * fit.bound}
    standard = fit.interpolant
    return fields, replace(fit, interpolant=lambda x, u: centre[:, None] + scale[:, None] * standard(x, u))


def within_rounding(
    problem: Problem, fields: dict[str, Tensor], rounding: Rounding, least: Tensor
) -> dict[str, Tensor]:
    """`fields` (B, ..., k) with no error below `least`, and with a doubt where the rounding is coarse."""
    mcse, plain = (fields[key].maximum(least) for key in ("mcse", "mc_mcse"))
    if rounding.coarse.any():
        warn(rounding.doubt(named(problem, rounding.coarse.cpu())))
    reliable = fields["reliable"] & ~(rounding.coarse if mcse.dim() == 2 else rounding.coarse[:, None])
    return fields | {"mcse": mcse, "mc_mcse": plain, "gain": gain(plain, mcse), "reliable": reliable}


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


def weights(draws: Any, method: Method) -> Tensor:
    """Cubature weights `(..., n)`, such that `weights @ values` is the estimate. They sum to one.

    With no integrand, `tune="auto"` uses the median heuristic, and cross-validation raises an error.
    Repeats of a draw share its weight.

    Args:
        draws: A `Draws`, or a sampler's finished run.
        method: `MC`, an unpenalised `ZV`, `CF`, `SECF` or `ASECF`.
    """
    draws = as_draws(draws)
    ranks = Ranks(draws.process_group)
    with ranks.fail_together():
        check_method(method, draws)
    if ranks:
        ranks.check_same(_settings(method), "the method")
    with torch.no_grad() if ranks else nullcontext():
        result = method._weights(Problem.of(draws, progress=None))
    return as_result(_guarded(result, method, ranks).reshape(draws.samples.shape[:-1]), draws.samples)


def passes_score_check(problem: Problem, method: Method) -> Tensor:
    """(B,) False, with a warning, where `method` relies on scores that do not fit the draws."""
    return (
        check_scores(problem)
        if method._uses_scores
        else torch.ones_like(problem.x[:, 0, 0], dtype=torch.bool)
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
        raise ValueError(_NO_GRADIENT)


def _settings(method: Method) -> tuple[Any, ...]:
    """What must be the same on every rank, with a checksum for the parameters."""
    numbers = [tensor.tolist() for tensor in method.state_dict().values()]
    return repr(method), getattr(method, "subset", None), f"parameters {zlib.crc32(repr(numbers).encode()):x}"


def _guarded(result: Tensor, method: Method, ranks: Ranks) -> Tensor:
    """A kernel's parameters always want a gradient, so across ranks it is refused only when asked for."""
    if ranks and wants_gradient(*method.parameters()) and not getattr(method, "_own_kernel", False):

        def refuse(grad: Tensor) -> None:
            raise ValueError(_NO_GRADIENT)

        result.requires_grad_().register_hook(refuse)
    return result


def _readable(value: Any, batch: torch.Size) -> Any:
    """A tensor (B, ...) as one number if its entries are all alike, else as lists."""
    if not isinstance(value, Tensor):
        return value
    flat = as_list(value)
    return flat[0] if len(set(flat)) == 1 else np.reshape(flat, (*batch, *value.shape[1:])).tolist()
