"""`summary`: Pyro's table of the posterior, with variance-reduced moments and quantiles."""

import itertools
import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import torch
from torch import Tensor

from ..adapters import as_draws
from ..arguments import check_method
from ..draws.draws import Draws
from ..draws.gathering import gathered
from ..draws.inputs import as_result, result_dtype
from ..draws.labels import row_labels
from ..draws.sites import Shapes
from ..errors import check_positive, check_progress, listed, warn
from ..methods import MC, Auto, Method
from ..moments import Moments, TableRows, table_rows
from ..quantiles.distribution import in_pieces, solve_quantiles
from ..target import Target
from ..uncertainty.autocorrelation import SHORTEST, effective_sample_size, r_hat
from ..uncertainty.between_chains import lagged_r_hat
from ..uncertainty.standard_error import gain
from .table import DOUBTED, PRINTED, Summary

_LITTLE_GAIN = 10  # in the slowest row, which refine usually takes well beyond this


def summary(
    draws: Any,
    method: Method | None = None,
    *,
    prob: float = 0.9,
    progress: bool | None = None,
    quantiles: str = "reduced",
    sites: Iterable[str] | Callable[[Any], Mapping[str, Any]] | None = None,
) -> Summary:
    """Summarise every scalar of every site. Unnamed draws are one site, `x`, on their original scale.

    `mean`, `std` and the quantiles are variance-reduced. `mcse` is the standard error of `mean`, and `gain`
    how many times longer the chain would have had to run to match it. `n_eff` and `r_hat` describe the plain
    draws. The other errors (`mcse_std`, `mcse_median`, `mcse_5.0%`, `mcse_95.0%`) and `reliable` are columns
    that are not printed. Nothing in the table carries a gradient.

    Args:
        draws: A `Draws` of one problem, or a sampler's finished run.
        method: How to integrate; by default `Auto()`.
        prob: The mass between the two outer quantiles.
        progress: Whether to show progress bars. By default one appears after a couple of seconds.
        quantiles: "plain" gives the draws' own quantiles, as Pyro does, and none of the other errors.
        sites: The names of the sites to tabulate, in that order. By default, all of them. Or a function
            from the dict of sites, each `(n, *shape)`, to a dict of the values to tabulate.
    """
    if check_positive("prob", prob) >= 1:
        raise ValueError(f"prob must lie between 0 and 1, as in prob=0.9, not {prob}.")
    if not isinstance(quantiles, str) or quantiles not in ("reduced", "plain"):
        raise ValueError(f'quantiles must be "reduced" or "plain", not {quantiles!r}.')
    given, method = as_draws(draws, progress), Auto() if method is None else method
    draws = one_problem(given, "summary")
    check_method(method, draws)
    check_progress(progress)
    shapes, rows = table_rows(given, method, sites, progress)
    return tabulate(draws, shapes, [rows], method, float(prob), quantiles)


@torch.no_grad()
def tabulate(
    draws: Draws, shapes: Shapes, slabs: Iterable[TableRows], method: Method, prob: float, quantiles: str
) -> Summary:
    """Build the table of sites with these `shapes`, whose rows come in `slabs` so that only one is held."""
    reduced = quantiles == "reduced" and method._uses_scores and draws.log_weights is None
    parts, all_errors, flags, doubts = [], [], [], list[str]()
    labels, dtype = row_labels(shapes, draws._run), result_dtype(draws.samples)
    for rows in slabs:
        ends, shortfalls = _central_interval(rows, prob, method if reduced else MC(), dtype)
        columns, errors = _columns(rows.values, rows.moments, ends, draws, prob)
        columns = {k: v.where(rows.finite.to(v.device), torch.nan) for k, v in columns.items()}
        columns = dict(list(columns.items())[: PRINTED if quantiles == "plain" else None])
        columns["reliable"] = as_result(rows.reliable & rows.finite, draws.samples)
        parts.append((columns, vars(rows.moments)))
        all_errors.append(errors)
        flags.append(torch.stack([rows.finite, rows.reliable, *shortfalls]))
        doubts += rows.doubts
    for doubt in dict.fromkeys(doubts):
        warn(doubt)
    columns, moments = map(_joined, zip(*parts, strict=True))
    notes = _notes(draws, method, reduced, found := Moments(**moments), labels, torch.cat(flags, 1))
    chains = rows.values.unflatten(0, (draws.num_chains, -1)) if len(parts) == 1 else None
    return Summary(shapes, columns, torch.cat(all_errors, 1), found, notes, draws._run, chains, prob)


def _joined(parts: Sequence[dict[str, Any]]) -> dict[str, Any]:
    """Join each field of the slabs, over all their rows."""
    return {
        k: torch.cat([p[k] for p in parts], -1) if isinstance(v, Tensor) else v for k, v in parts[0].items()
    }


def one_problem(draws: Any, caller: str, progress: bool | None = None) -> Draws:
    """Convert `draws` to a `Draws`, and refuse it unless it is one problem, held whole by this process."""
    result = gathered(as_draws(draws, progress))
    if batch := tuple(result.samples.shape[:-2]):
        raise ValueError(
            f"{caller} describes one problem, but the draws are a batch of shape {batch}. If those are "
            "chains, build the Draws with group_by_chain=True; else pass one at a time, or call estimate()."
        )
    if result.process_group is not None:
        raise ValueError(
            f"{caller} needs all the draws in one process, but these are shared across a process_group. "
            "Gather them, or call estimate()."
        )
    return result


def _central_interval(
    rows: TableRows, prob: float, method: Method, dtype: torch.dtype
) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Estimate the median and the ends of the interval of mass `prob` of k `rows`, and their errors; (3, k).

    It also gives (k,) the rows that have all three plain, and those with too few draws beyond one.
    """
    problem, values = rows.problem, rows.values
    levels, last = values.new_tensor([0.5, (1 - prob) / 2, (1 + prob) / 2]), len(values) - 1
    if not method._uses_scores and problem.weights is None:
        # Pyro's median is the lower of the two middle draws.
        levels[0] = last // 2 / last
    found = in_pieces(solve_quantiles, problem, values[None], levels, method, dtype)
    mcse = found.mcse.maximum(rows.rounding.of_quantile(found.mean, found.mc_mcse))
    shortfalls = (found.mcse == found.mc_mcse)[0].all(0), found.extreme[0].any(0)
    return (found.mean[0], mcse[0]), torch.stack(shortfalls)


def _mixing(values: Tensor, draws: Draws) -> tuple[Tensor, Tensor]:
    """Compute Pyro's `n_eff` and split `r_hat` (k,) of `values` (n, k), or NaN below four draws a chain."""
    if len(values) < SHORTEST * draws.num_chains:
        return torch.full_like(values[0], torch.nan), torch.full_like(values[0], torch.nan)
    z = values - values[0]
    z = (z / z.abs().amax(0).clamp_min(1e-300)).unflatten(0, (draws.num_chains, -1))
    if draws._run.lockstep:
        # These chains are independent, so the spread between them gives the effective size.
        return len(z) * z.var((0, 1)) / z.mean(1).var(0), lagged_r_hat(z)
    return effective_sample_size(z), r_hat(z)


def _columns(
    values: Tensor, found: Moments, ends: tuple[Tensor, Tensor], draws: Draws, prob: float
) -> tuple[dict[str, Tensor], Tensor]:
    """Assemble the columns (k,), typed as in an `Estimate`, and the errors (5, k) of the first five."""
    # Rounding a mean to float32 can cost more than the fit's own error.
    rounding = found.mean.to(result_dtype(draws.samples)) - found.mean
    mcse, mc_mcse = found.mcse.hypot(rounding), found.mc_mcse.hypot(rounding)
    n_eff, split_r_hat = _mixing(values, draws)
    if draws.log_weights is not None:
        n_eff = (found.mc_std / found.mc_mcse).square()
    # Pyro's names for the ends, with more decimals only where one would make them the same.
    places = max(1, math.ceil(-math.log10(50 * prob)))
    names = ("median", *(f"{50 * (1 + sign * prob):.{places}f}%" for sign in (-1, 1)))
    columns = {
        "mean": found.mean,
        "std": found.std,
        **dict(zip(names, ends[0], strict=True)),
        "mcse": mcse,
        "gain": gain(mc_mcse, mcse),
        "n_eff": n_eff,
        "r_hat": split_r_hat,
        "mcse_std": found.std_mcse.hypot(found.std.to(result_dtype(draws.samples)) - found.std),
        **{f"mcse_{name}": error for name, error in zip(names, ends[1], strict=True)},
    }
    columns = {key: as_result(column, draws.samples) for key, column in columns.items()}
    return columns, torch.stack([mcse, found.std_mcse, *ends[1]])


def _about_refine(draws: Draws, method: Method, found: Moments) -> list[str]:
    """Say what `refine` did; or suggest it, if the model is at hand and the slowest row gained little."""
    if draws._run.lockstep:
        return [draws._run.note]
    plain, reduced = ((error / found.mc_std).nan_to_num(0).max() for error in (found.mc_mcse, found.mcse))
    can_help = isinstance(draws._target, Target) and method._uses_scores and not draws._run.fault
    if can_help and plain**2 < _LITTLE_GAIN * reduced**2:
        return ["The slowest row gained little. summary(refine(draws)) uses the model to gain more."]
    return []


def _notes(
    draws: Draws, method: Method, reduced: bool, found: Moments, labels: list[str], flags: Tensor
) -> list[str]:
    """Write the notes under the table. `flags` (4, k) begin with the rows that are finite and reliable."""
    flags = torch.cat([flags, torch.stack([found.mc_std == 0, found.plain_std])])
    finite, reliable, plain_ends, beyond, constant, plain_std = flags.cpu().numpy()

    def where(mask: Any) -> str:
        return listed(list(itertools.compress(labels, mask)))

    kind = "draws" if draws.log_weights is None else "weighted draws"
    chains = f" in {draws.num_chains} chains" if draws.num_chains > 1 else ""
    columns = "Every column is plain."
    by = f"are variance-reduced by {found.method}"
    if reduced and not plain_ends.all():
        columns = f"mean, std and the quantiles {by}; n_eff and r_hat are plain."
    elif method._uses_scores:
        columns = f"mean and std {by}; the quantiles, n_eff and r_hat are plain."
    notes = [f"{len(draws.samples):,} {kind}{chains}. {columns}", *_about_refine(draws, method, found)]
    if draws._run.native_index != draws._run.first_index and any("[" in label for label in labels):
        notes.append("Elements count from 0 here, as tensors do, and from 1 in the model.")
    if count := draws._run.divergences:
        notes.append(
            f"The sampler recorded {count:,} divergence{'s' * (count > 1)}, so every row may be biased."
        )
    if names := where(constant & finite):
        notes.append(f"The same at every draw: {names}.")
    if reduced and (names := where(beyond & finite)):
        notes.append(f"Under five draws lie beyond an end of the interval, which may be far off: {names}.")
    if not reliable[finite].all():
        notes.append(f"{DOUBTED} This row's mcse is not reliable; the warning says why.")
    if plain_std.any():
        notes.append("* The plain std: the variance-reduced one could not be told from zero.")
    if names := where(~finite):
        notes.append(f"NaN or infinite at some draw: {names}.")
        warn(
            f"Found NaN or infinity in {names}, so those rows are NaN. Find what overflows or leaves its "
            "domain there; dropping such draws would bias the estimate."
        )
    return notes
