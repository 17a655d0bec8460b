"""One function for each experiment. Each returns its figure and its numbers."""

from functools import partial
from itertools import product

import numpy as np
import pandas as pd
import torch
from matplotlib.figure import Figure
from torch import Tensor
from torch.nn import Module

import torchsecf as secf

from .cases import gaussian, langevin
from .plotting import colour, curves, legend, panels
from .runner import Runner, efficiencies

Result = tuple[Figure, pd.DataFrame]

SIZES = {"gaussian": (10, 30, 100, 300, 1000), "dipper": (30, 100, 300, 1000), "sonar": (100, 300, 1000)}
KERNELS = {"RQ": secf.RQSteinKernel, "Gaussian": secf.RBFSteinKernel, "Matérn": secf.MaternSteinKernel}
KERNEL_METHODS = {
    "CF": secf.CF,
    **{f"{method.__name__} r={r}": partial(method, r) for method in (secf.SECF, secf.ASECF) for r in (1, 2)},
}


def methods() -> dict[str, Module]:
    """The paper's estimators, whose defaults are the paper's settings, and `Auto`."""
    plain = {"MC": secf.MC(), "ZV r=1": secf.ZV(1), "ZV r=2": secf.ZV(2), "AutoZV": secf.AutoZV()}
    return plain | {name: method() for name, method in KERNEL_METHODS.items()} | {"Auto": secf.Auto()}


def gaussian_efficiency(runner: Runner, against: str) -> Result:
    """Statistical efficiency on the Gaussian integral, against "n" or "d"."""
    table, title = _gaussian_sweep(runner, against, methods(), (3, 10, 30, 100))
    figure, (ax,) = panels(title, 1)
    curves(ax, table, against, "statistical")
    legend(figure)
    return figure, table


def posterior_efficiency(runner: Runner, name: str, sampler: str) -> Result:
    """Statistical and computational efficiency on "dipper" or "sonar"."""
    table = efficiencies(runner.run([langevin(name, sampler)], runner.grid(SIZES[name]), methods()))
    # Sonar has one integrand, and so nothing to pool.
    columns = ["statistical", "computational", *(["pooled"] if name == "dipper" else [])]
    figure, axes = panels(
        f"{name.title()} under {sampler}, {runner.replicates} chains", len(columns), sharey=True
    )
    for ax, column in zip(axes, columns, strict=True):
        curves(ax, table, "n", column)
    legend(figure)
    return figure, table


def kernel_sensitivity(runner: Runner, against: str) -> Result:
    """The Gaussian integral with three kernels, each tuned in two ways."""
    variants = {
        f"{name}, {kernel} {tune}": method(KERNELS[kernel](), tune=tune)
        for (name, method), kernel, tune in product(KERNEL_METHODS.items(), KERNELS, ("cv", "median"))
    }
    table, title = _gaussian_sweep(
        runner, against, {"MC": secf.MC(), **variants, "Auto": secf.Auto()}, (3, 10, 30)
    )
    figure, axes = panels(title, 3, 2, sharey=True)
    for ax, name in zip(axes, [*KERNEL_METHODS, "Auto"], strict=True):
        own = table[table.method.str.split(", ").str[0].isin([name, "MC"])]
        curves(ax, own.assign(kernel=own.method.str.split(", ").str[-1]), against, "statistical", by="kernel")
        ax.set_title(name)
        ax.label_outer()
    legend(figure)
    return figure, table


def ula_bias(runner: Runner) -> Result:
    """Estimates of the dipper's first survival probability, under each sampler."""
    sizes, tables = runner.grid(SIZES["dipper"]), []
    figure, axes = panels(
        f"Dipper, {runner.replicates} chains of {sizes[-1]:,} draws", 2, sharex=True, sharey=True
    )
    for ax, sampler in zip(axes, ("MALA", "ULA"), strict=True):
        case = langevin("dipper", sampler)
        runs = runner.run([case], sizes, methods())
        runs["error"] = np.stack(runs.error)[:, 0]
        errors = runs.groupby(["case", "n", "method"], sort=False).error
        tables.append(errors.agg(bias="mean", standard_error="sem", rmse=lambda e: (e**2).mean() ** 0.5))
        boxes = dict(list(runs[runs.n == sizes[-1]].groupby("method", sort=False).error))
        for position, (name, error) in enumerate(boxes.items()):
            dots = {"color": colour(name), "markersize": 4, "alpha": 0.5}
            ax.plot(float(case.truth[0]) + error, np.linspace(-0.2, 0.2, len(error)) - position, "o", **dots)
        ax.axvline(float(case.truth[0]), color="black", linewidth=0.8, label="reference")
        ax.set_yticks(-np.arange(len(boxes)), list(boxes))
        ax.set(title=sampler, xlabel="estimate of the first survival probability")
    legend(figure)
    return figure, pd.concat(tables).reset_index()


def diagnostic_bound(runner: Runner) -> Result:
    """The paper's approximate bound beside the actual error on sonar, and 95% error bars for comparison."""
    chosen = {name: methods()[name] for name in ("SECF r=1", "Auto")}
    runs = runner.run([langevin("sonar", "MALA")], runner.grid(SIZES["sonar"]), chosen, diagnostics=True)
    runs["error"] = np.abs(np.concatenate(runs.error.tolist()))
    # Auto has no bound, so its claim is its error bar.
    runs["claim"] = [float(1.96 * row.mcse if row.bound is None else row.bound) for row in runs.itertuples()]
    runs["covered"] = runs.error <= runs.claim
    table = (
        runs.groupby(["method", "n"], sort=False)[["error", "claim", "covered", "warned"]]
        .mean()
        .reset_index()
    )
    figure, (ax,) = panels(f"Sonar under MALA, mean of {runner.replicates} chains", 1)
    curves(ax, table.assign(method=table.method + " error"), "n", "error")
    for name, own in table.groupby("method", sort=False):
        label = f"{name} {'1.96 mcse' if name == 'Auto' else 'bound'}"
        ax.plot(own.n, own.claim, ":^", color=colour(name), label=label)
    ax.set_ylabel("absolute error")
    legend(figure)
    return figure, table


def interpolant(runner: Runner) -> Result:
    """SECF's interpolant at five points under a standard normal, and two translates of its kernel."""

    def f(x: Tensor) -> Tensor:
        return (torch.pi / 2 * (x[:, 0] - 1)).sin() + (-((x[:, 0] - 0.5) ** 2)).exp()

    x, grid = (
        torch.linspace(-end, end, count, dtype=torch.float64)[:, None] for end, count in ((2, 5), (3, 241))
    )
    kernel = secf.RBFSteinKernel(lengthscale=0.5**0.5, log_prob=lambda x: -x.square().sum(-1) / 2).double()
    figure, (left, *others) = panels("Interpolation under a standard normal", 3)
    with torch.no_grad():
        fit = secf.estimate(f, secf.Draws(x, -x), secf.SECF(2, kernel), diagnostics=False)
        left.plot(grid, f(grid), color="grey", label="integrand")
        left.plot(grid, fit.interpolant(grid, -grid), color=colour("SECF"), label="interpolant")
        left.plot(x, f(x), "o", color="black", label="points")
        left.set(title="SECF r=2", xlabel="x")
        for ax, y in zip(others, (0, 1), strict=True):
            ax.plot(grid, kernel(grid, x.new_full((1, 1), y)).to_dense(), color=colour("CF"))
            ax.set(title=f"$k_0(x, {y})$", xlabel="x")
        miss = (fit.interpolant(x, -x) - f(x)).abs().max()
    legend(figure)
    truth = np.exp(-1 / 12) / 3**0.5 - np.exp(-(np.pi**2) / 8)
    numbers = {"truth": truth, "SECF": fit.mean, "MC": fit.mc_mean, "largest_miss_at_points": miss}
    return figure, pd.DataFrame([{name: float(value) for name, value in numbers.items()}])


def _gaussian_sweep(
    runner: Runner, against: str, chosen: dict[str, Module], dimensions: tuple[int, ...]
) -> tuple[pd.DataFrame, str]:
    sizes = runner.grid(SIZES["gaussian"])
    if against == "n":
        runs, fixed = runner.run([gaussian(4)], sizes, chosen), "d = 4"
    else:
        runs = runner.run([gaussian(d) for d in runner.grid(dimensions)], sizes[-1:], chosen)
        fixed = f"n = {sizes[-1]:,}"
    # Exact draws cost next to nothing, so the paper leaves computational efficiency out.
    table = efficiencies(runs).drop(columns=["computational", "sampling"])
    return table, f"Gaussian integral at {fixed}, {runner.replicates} replicates"
