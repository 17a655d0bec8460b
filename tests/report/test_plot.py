"""The plots draw the numbers that `summary` and `estimate` give."""

import math
import subprocess
import sys

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

import torchsecf as secf
from tests.report.test_report import doubted, with_sites
from tests.targets import skewed, skewed_mean
from torchsecf import plot

PLOTS = {
    "intervals": lambda label, draws, **options: plot.intervals(draws, secf.ZV(), **options),
    "convergence": lambda label, draws, **options: plot.convergence(label, draws, secf.ZV(), **options),
    "diagnostic": lambda label, draws, **options: plot.diagnostic(
        label, draws, secf.SECF(tune="median"), **options
    ),
}


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


def lines(ax):
    return {line.get_label().partition(":")[0]: line.get_xydata() for line in ax.lines}


def labels(ax):
    return [text.get_text() for text in ax.get_yticklabels()]


def bars(container):
    """(rows, 2) the ends of each interval."""
    return np.array([segment[:, 0] for segment in container.lines[2][0].get_segments()])


@pytest.mark.parametrize("name", PLOTS)
def test_each_draws_where_it_is_told_and_names_stay_text(name):
    # As mathematics this name would not parse.
    site = r"cost $\nope_{$"
    draws, ax = with_sites(40, **{site: lambda x: x[:, 0]}), Figure().subplots()
    assert PLOTS[name](site, draws, ax=ax) is ax
    assert not pyplot.get_fignums()
    fresh = PLOTS[name](site, draws)
    fresh.figure.canvas.draw()
    assert site in fresh.get_ylabel() + "".join(labels(fresh))


@pytest.mark.parametrize("name", PLOTS)
@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning", "error::RuntimeWarning", "error:Data has no")
def test_each_copes_with_a_constant_and_with_a_few_draws(name):
    for draws in with_sites(30, a=lambda x: 0 * x[:, 0]), with_sites(3, a=lambda x: x[:, 0]):
        ax = PLOTS[name]("a", draws)
        ax.figure.canvas.draw()
        assert np.isfinite([*ax.get_xlim(), *ax.get_ylim()]).all()


@pytest.mark.parametrize("name", PLOTS)
def test_each_refuses_a_batch_before_opening_a_figure(name):
    with pytest.raises(ValueError, match="batch"):
        PLOTS[name]("x[0]", secf.Draws(*skewed(20, 2, batch=(2,))))
    assert not pyplot.get_fignums()


def test_intervals_are_those_of_estimate_in_standard_deviations():
    draws = with_sites(a=lambda x: 1e4 * x, b=lambda x: x[:, 0].sin())
    table = secf.summary(draws, secf.ZV(2))
    ax = plot.intervals(table, sites=["b", "a"])
    assert labels(ax) == ["b", "a[0]", "a[1]"]
    result = secf.estimate(torch.column_stack([draws.sites["b"], draws.sites["a"]]), draws, secf.ZV(2))
    std, signs = torch.hstack([table["b"]["std"], table["a"]["std"]])[:, None], torch.tensor([-1.96, 1.96])
    plain, reduced = map(bars, ax.containers)
    assert_allclose(reduced, signs * result.mcse[:, None] / std, 1e-6)
    assert_allclose(
        plain, ((result.mc_mean - result.mean)[:, None] + signs * result.mc_mcse[:, None]) / std, 1e-6
    )
    mean, half = map(float, labels(ax.child_axes[0])[0].split("±"))
    assert half == pytest.approx(1.96 * result.mcse[0].item(), rel=0.5)
    assert mean == pytest.approx(result.mean[0].item(), abs=half / 2)


def test_intervals_show_an_infinite_error_and_leave_out_a_nan():
    draws = with_sites(3, a=lambda x: x[:, 0], b=lambda x: x[:, 0] * math.nan)
    with pytest.warns(secf.SteinWarning):
        ax = plot.intervals(draws, secf.ZV())
    (low, high), missing = (segment.reshape(-1, 2)[:, 0] for segment in ax.collections[1].get_segments())
    assert low < ax.get_xlim()[0] < ax.get_xlim()[1] < high
    assert not np.isfinite(missing).any()


@doubted
def test_intervals_shorten_many_rows_and_say_so():
    ax = plot.intervals(with_sites(20, a=lambda x: x.repeat(1, 500), b=lambda x: x[:, 0]), secf.MC())
    assert labels(ax) == [f"a[{i}]" for i in (*range(5), *range(995, 1000))] + ["b"]
    assert "11 of 1,001" in ax.get_title()


@doubted
def test_convergence_uses_the_start_of_every_chain():
    x, u = skewed(60, 2, batch=(2,))
    logs = x[..., 1] / 20
    draws = secf.Draws(x, u, group_by_chain=True, log_weights=logs)
    ax = plot.convergence(lambda point: point[0].sin(), draws, secf.ZV(), vectorized=False)
    drawn = lines(ax)
    assert drawn["plain average"][[0, -1], 0].tolist() == [20, 120]
    band = ax.collections[1].get_paths()[0].vertices
    for (size, plain), (_, mean) in zip(drawn["plain average"], drawn["variance-reduced (ZV)"], strict=True):
        m = int(size) // 2
        start = secf.Draws(x[:, :m], u[:, :m], group_by_chain=True, log_weights=logs[:, :m])
        result = secf.estimate(x[:, :m, 0].sin(), start, secf.ZV())
        assert_allclose([plain, mean], [result.mc_mean, result.mean])
        assert_allclose(np.ptp(band[band[:, 0] == size, 1]), 2 * 1.96 * result.mcse)


def test_convergence_skips_lengths_that_are_too_short_for_the_method():
    sizes = lines(plot.convergence("x[0]", secf.Draws(*skewed(200, 5)), secf.ZV(3)))["plain average"][:, 0]
    assert 56 <= sizes[0] < sizes[-1] == 200


def test_convergence_warns_once_and_marks_the_doubtful_lengths():
    x, u = skewed(300, 2)
    with pytest.warns(secf.SteinWarning, match="negated") as caught:
        ax = plot.convergence("x[0]", secf.Draws(x, -u), secf.ZV())
    assert sum("negated" in str(warning.message) for warning in caught) == 1
    assert len(lines(ax)["with a warning"]) > 1


def test_the_diagnostic_is_the_bound_and_lies_above_the_error():
    draws, truth = secf.Draws(*skewed(150, 2)), skewed_mean(2)[0]
    ax = plot.diagnostic("x[0]", draws, truth=truth)
    result = secf.estimate(draws.samples[:, 0], draws, secf.SECF(whiten=True))
    drawn = {label: points[:, 1] for label, points in lines(ax).items()}
    last = [drawn[f"SECF {label}"][-1] for label in ("error bound", "standard error", "real error")]
    assert_allclose(last, [result.bound, result.mcse, abs(result.mean - truth)], 1e-4)
    assert drawn["SECF real error"][-1] < drawn["SECF error bound"][-1] < drawn["SECF error bound"][0]
    assert ax.get_yscale() == "log"


def test_a_method_with_no_bound_still_shows_its_error():
    ax = plot.diagnostic("x[0]", secf.Draws(*skewed(50, 2)), secf.ZV())
    assert set(lines(ax)) - {"with a warning"} == {"plain standard error", "ZV standard error"}


@doubted
def test_bad_arguments_are_refused():
    draws = with_sites(20, a=lambda x: x)
    table = secf.summary(draws, secf.MC())
    for sites in "b", []:
        with pytest.raises(ValueError, match="Choose from a"):
            plot.intervals(table, sites=sites)
    with pytest.raises(TypeError, match="fitted already"):
        plot.intervals(table, secf.ZV())
    with pytest.raises(ValueError, match=r"Choose from a\[0\], a\[1\]"):
        plot.convergence("a", draws)
    with pytest.raises(ValueError, match="Pick one entry"):
        plot.convergence(lambda sites: sites["a"], draws)
    with pytest.raises(ValueError, match="one finite number"):
        plot.diagnostic("a[0]", draws, truth=[1, 2])


@pytest.mark.slow
def test_matplotlib_is_imported_only_to_draw():
    code = "import sys, torchsecf; torchsecf.plot.intervals; print('matplotlib' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"


@pytest.mark.parametrize("name", PLOTS)
def test_a_missing_matplotlib_names_the_extra(name, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="plot extra"):
        PLOTS[name]("x[0]", secf.Draws(*skewed(20, 2)))


def test_the_distribution_function_lies_in_its_narrow_band():
    ax = secf.plot.cdf("wait", with_sites(400, wait=lambda x: x[:, 0].exp()))
    (at, plain), (_, reduced) = (line.get_data() for line in ax.lines)
    truth = 1 - (1 + at) * np.exp(-at)
    assert abs(reduced - truth).max() < abs(plain - truth).max() / 4
    assert len(ax.collections) == 2 and ax.get_xlabel() == "wait"
