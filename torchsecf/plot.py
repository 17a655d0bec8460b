"""Matplotlib figures of how precise the estimates are. Each takes `ax=` and returns it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch

from . import quantiles
from .draws.inputs import as_tensor
from .errors import listed, printable
from .methods import SECF, Method
from .report import Summary, summary
from .report.columns import one_problem
from .report.history import History, history, scalar_values
from .report.layout import FINEST, digits, shown_rows

if TYPE_CHECKING:
    from matplotlib.axes import Axes

__all__ = ["cdf", "convergence", "diagnostic", "intervals"]

_Z = 1.96  # standard errors in half of a 95% interval
_MOST_ROWS = 40  # about a page at a legible height for each
_THRESHOLDS, _OUTERMOST = 60, 5  # enough for a smooth curve; and the fewest draws that `cdf` wants in a tail
_PLAIN: dict[str, Any] = {"color": "0.6"}  # grey, to stay in the background
_REDUCED: dict[str, Any] = {"color": "C0"}  # the first colour of the user's style
_AS_TEXT: dict[str, Any] = {"parse_math": False, "usetex": False}  # a $ or _ in a name is not mathematics


def intervals(
    draws: Any,
    method: Method | None = None,
    *,
    sites: str | Sequence[str] | None = None,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the 95% Monte Carlo interval of each posterior mean, beside that of the plain average.

    Each row is centred on its estimate and in units of its posterior standard deviation, so that all
    share one axis. Beyond 40 rows the longest sites lose their middles.

    Args:
        draws: What `summary` returned, which costs no new solve; or a `Draws` or a finished `MCMC`.
        method: As for `summary`.
        sites: The sites to show, in order. By default all.
        ax: Where to draw. By default a new figure.
    """
    _pyplot()
    if isinstance(draws, Summary) and method is not None:
        raise TypeError("A summary has been fitted already. Pass method to summary(), or pass the draws.")
    table = draws if isinstance(draws, Summary) else summary(draws, method)
    rows, total = _rows(table, sites)
    found, columns = table._moments, table._columns
    fields = (columns["mean"], columns["mcse"], found.mc_mean - found.mean, found.mc_mcse, found.std)
    mean, mcse, gap, mc_mcse, std = (field[rows].cpu().double().numpy() for field in fields)
    unit = np.where(np.isnan(mean), np.nan, np.where(std > 0, std, 1))
    gap, plain, reduced = gap / unit, _Z * mc_mcse / unit, _Z * mcse / unit
    ends = np.concatenate([abs(gap), abs(gap) + plain, reduced])
    limit = 1.08 * ends[np.isfinite(ends)].max(initial=0) or 1.0

    ax, y = _axes(ax, 1.5 + 0.27 * len(rows)), np.arange(len(rows))
    for centre, half, offset, style, label in (
        (gap, plain, -0.17, _PLAIN, "plain average"),
        (0 * gap, reduced, 0.17, _REDUCED, f"variance-reduced ({found.method})"),
    ):
        # An infinite interval runs off both sides.
        half = np.minimum(half, 2 * limit)
        ax.errorbar(centre, y + offset, xerr=half, fmt="o", markersize=3, elinewidth=2, label=label, **style)
    ax.axvline(0, color="0.85", linewidth=0.8, zorder=0)
    ax.set(xlim=(-limit, limit), ylim=(len(rows) - 0.4, -0.6))
    ax.set_xlabel("Distance from the estimate, in posterior standard deviations")
    ax.set_yticks(y, [printable(table._printed_labels[row]) for row in rows], **_AS_TEXT)
    right = ax.secondary_yaxis("right")
    right.set_yticks(y, list(map(_plus_minus, mean, _Z * mcse, std)), **_AS_TEXT)
    for axes in (ax, right):
        axes.tick_params(axis="y", length=0)
    title = "Posterior means, with 95% Monte Carlo intervals"
    ax.set_title(title + f" ({len(rows)} of {total:,})" * (len(rows) < total), pad=22)
    ax.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, frameon=False, borderaxespad=0)
    return ax


def convergence(
    f: Any, draws: Any, method: Method | None = None, *, vectorized: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Plot the estimate and its 95% interval as draws accumulate, beside the plain average's.

    The method is fitted to the start of every chain, at up to ten lengths. A cross marks a length
    that drew a `SteinWarning`; only those about the whole run are raised.

    Args:
        f: A scalar integrand, as for `estimate`; or the label of a row of `summary`, such as `"theta[0]"`.
        draws: A `Draws` of one problem, or a sampler's finished run.
        method: As for `estimate`, and so is `vectorized`.
        ax: Where to draw. By default a new figure.
    """
    _pyplot()
    run = history(f, draws, method, vectorized)
    ax, sizes = _axes(ax, 3.8), run.sizes
    for prefix, style, label in (
        ("mc_", _PLAIN, "plain average"),
        ("", _REDUCED, f"variance-reduced ({run.method})"),
    ):
        mean, half = run.field(f"{prefix}mean"), _Z * run.field(f"{prefix}mcse")
        # A point with no finite standard error is left out with its band, unless it is the last.
        mean = np.where(np.isfinite(half) | (sizes == sizes[-1]), mean, np.nan)
        # The last band is often too thin to see, so the legend gives it in digits.
        last = _plus_minus(mean[-1], half[-1], _Z * run.field("mc_mcse")[-1])
        ax.plot(sizes, mean, marker="o", markersize=3, label=f"{label}: {last}", **style)
        ax.fill_between(sizes, mean - half, mean + half, alpha=0.3, linewidth=0, **style)
    ax.set_ylabel(f"Mean of {_name(f)}", **_AS_TEXT)
    return _against_draws(ax, run, mean, "The estimate and its 95% interval as draws accumulate")


def diagnostic(
    f: Any,
    draws: Any,
    method: Method | None = None,
    *,
    truth: float | None = None,
    vectorized: bool = True,
    ax: "Axes | None" = None,
) -> "Axes":
    """Plot the paper's approximate error bound, sqrt(w'K0 w) sqrt(a'K0 a), as draws accumulate.

    It is drawn beside the standard errors, and should fall. It is usually far above the real error.
    The other arguments are as for `convergence`.

    Args:
        method: By default `SECF(whiten=True)`. Only it and `CF` have the bound; others show their errors.
        truth: The exact expectation, if it is known, to draw the real error too.
    """
    _pyplot()
    method = SECF(whiten=True) if method is None else method
    exact = None if truth is None else as_tensor(truth, "truth").detach()
    if exact is not None and (exact.numel() != 1 or not exact.isfinite().all()):
        raise ValueError(f"truth must be one finite number, not {truth!r}.")
    run = history(f, draws, method, vectorized)
    ax, name = _axes(ax, 3.8), run.method
    lines = [
        (run.field("mc_mcse"), "plain standard error", _PLAIN),
        (run.field("mcse"), f"{name} standard error", _REDUCED),
    ]
    if run.results[-1].bound is not None:
        lines.insert(0, (run.field("bound"), f"{name} error bound", {"color": "C1"}))
    if exact is not None:
        error = abs(run.field("mean") - exact.item())
        lines.append((error, f"{name} real error", {"color": "black", "linestyle": ":"}))
    for line, label, style in lines:
        ax.plot(run.sizes, line, marker="o", markersize=3, label=label, **style)
    # A constant integrand has no error to take the logarithm of.
    if any((line > 0).any() for line, _, _ in lines):
        ax.set_yscale("log", nonpositive="mask")
    ax.set_ylabel(f"Error in the mean of {_name(f)}", **_AS_TEXT)
    return _against_draws(ax, run, run.field("mcse"), "The error as draws accumulate")


def cdf(
    f: Any, draws: Any, method: Method | None = None, *, vectorized: bool = True, ax: "Axes | None" = None
) -> "Axes":
    """Plot a marginal's distribution function with its pointwise 95% band, beside the plain one.

    Args:
        f: As for `convergence`.
        draws: As for `convergence`.
        method: As for `estimate`.
        vectorized: As for `estimate`.
        ax: Where to draw. By default a new figure.
    """
    _pyplot()
    draws = one_problem(draws, "A plot")
    values = scalar_values(f, draws, vectorized)
    # Thresholds at evenly spaced ranks, short of the few outermost draws, where nothing can be gained.
    edge = min(max(len(values) // 200, _OUTERMOST), len(values) // 2)
    ranks = np.linspace(edge, len(values) - 1 - edge, _THRESHOLDS).round().astype(int)
    at = values.sort().values[ranks].unique()
    with torch.no_grad():
        found = quantiles.cdf(values, draws, at, method)
    ax, x = _axes(ax, 3.8), at.cpu().numpy()
    # A discrete marginal is flat between its values.
    step: Any = "post" if len(at) < _THRESHOLDS / 2 else None
    for mean, mcse, style, label in (
        (found.mc_mean, found.mc_mcse, _PLAIN, "share of the draws"),
        (found.mean, found.mcse, _REDUCED, f"variance-reduced ({found.info['method']})"),
    ):
        assert mcse is not None
        centre, half = mean.cpu().numpy(), _Z * mcse.cpu().numpy()
        ax.plot(x, centre, linewidth=1, drawstyle="steps-post" if step else "default", label=label, **style)
        band = (centre - half).clip(0), (centre + half).clip(max=1)
        ax.fill_between(x, *band, step=step, alpha=0.3, linewidth=0, **style)
    ax.set(ylim=(0, 1), ylabel="Probability at or below", title="The distribution function and its 95% band")
    ax.set_xlabel(_name(f), **_AS_TEXT)
    ax.legend(frameon=False)
    return ax


def _pyplot() -> Any:
    try:
        from matplotlib import pyplot
    except ImportError as error:
        raise ImportError("torchsecf.plot needs the plot extra: pip install matplotlib.") from error
    return pyplot


def _axes(ax: "Axes | None", height: float) -> "Axes":
    return ax or _pyplot().subplots(figsize=(7, height), layout="constrained")[1]


def _rows(table: Summary, sites: str | Sequence[str] | None) -> tuple[list[int], int]:
    """Choose the rows to draw, and count how many `sites` have in all."""
    chosen = list(table) if sites is None else [sites] if isinstance(sites, str) else list(sites)
    spans = table._spans
    if any(name not in spans for name in chosen) or not any(spans[name] for name in chosen):
        known = listed([str(name) for name in spans if spans[name]], 20)
        raise ValueError(f"sites is {sites!r}. Choose from {known}.")
    rows = [row for name in chosen for row in spans[name]]
    return [rows[i] for i in shown_rows([len(spans[name]) for name in chosen], _MOST_ROWS)], len(rows)


def _against_draws(ax: "Axes", run: History, line: Any, title: str) -> "Axes":
    if run.warned.any():
        ax.plot(run.sizes[run.warned], line[run.warned], "x", color="C3", label="with a warning")
    ax.set(xscale="log", xlabel="Draws", title=title)
    ax.xaxis.set_major_formatter("{x:,.0f}")
    ax.xaxis.set_minor_formatter("")
    if run.sizes[-1] < 1000 * run.sizes[0]:
        ax.xaxis.set_major_locator(_pyplot().LogLocator(subs=(1, 2, 5)))
    ax.legend(frameon=False)
    return ax


def _plus_minus(mean: float, half: float, scale: float) -> str:
    return f"{digits(mean, max(half, FINEST * scale))} ± {digits(half, half)}"


def _name(f: Any) -> str:
    return printable(f) if isinstance(f, str) else "f"
