"""`summary` against closed forms, Pyro's own statistics, and what its table shows."""

import math
import pickle
from html.parser import HTMLParser

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.util import summary as pyro_summary
from pyro.infer.reparam import LocScaleReparam
from scipy.special import gammaincinv

import torchsecf as secf
from tests.adapters.pyro.runs import double, sample
from tests.targets import gaussian, generator, mixing, shapes, skewed, skewed_mean
from tests.test_devices import DEVICES, NoMeta
from torchsecf.draws.draws import Run
from torchsecf.report.history import scalar_values
from torchsecf.report.layout import Table, digits, shown_rows, two_digits

UNPRINTED = ["mcse_std", "mcse_median", "mcse_5.0%", "mcse_95.0%", "reliable"]
COLUMNS = ["mean", "std", "median", "5.0%", "95.0%", "mcse", "gain", "n_eff", "r_hat"]
close = torch.testing.assert_close
# Few draws and odd sites draw warnings that are not what the test is about.
doubted = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")


def skewed_std(d):
    return (torch.polygamma(1, shapes(d)) @ mixing(d) ** 2).sqrt()


def with_sites(n=200, **functions):
    """Skewed draws whose sites are these functions of the points."""
    x, u = skewed(n, 2)
    return secf.Draws(x, u, sites={name: f(x) for name, f in functions.items()})


def autoregression(chains, n, d, rho):
    x = torch.randn(chains, n, d, generator=generator(), dtype=torch.float64)
    for t in range(1, n):
        x[:, t] = rho * x[:, t - 1] + (1 - rho**2) ** 0.5 * x[:, t]
    return x


def printed(table):
    """The printed cells, by row and column."""
    header, *rows = (line.split() for line in str(table).partition("\n\n")[0].splitlines())
    return {row[0]: dict(zip(header, row[1:], strict=False)) for row in rows}


@pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
def test_mean_and_std_beat_the_plain_ones_on_a_skewed_target():
    x, u = skewed(300, 2)
    row = secf.summary(secf.Draws(x, u))["x"]
    assert list(row) == COLUMNS + UNPRINTED
    assert ((row["mean"] - skewed_mean(2)).abs() < 4 * row["mcse"]).all()
    assert (row["gain"] > 100).all()
    assert (row["std"] - skewed_std(2)).norm() < (x.std(0) - skewed_std(2)).norm() / 5


def test_it_is_one_solve_and_agrees_with_estimate():
    class Counted(secf.SECF):
        calls = 0

        def _fit(self, *args):
            self.calls += 1
            return super()._fit(*args)

    draws, method = with_sites(a=lambda x: x, b=lambda x: x[:, 0].exp().sqrt()), Counted(tune="median")
    table = secf.summary(draws, method, quantiles="plain")
    assert method.calls == 1
    for site in "ab":
        values = draws.sites[site]
        expected = secf.estimate(values, draws, method)
        for column in "mean", "mcse", "gain":
            close(table[site][column], getattr(expected, column), rtol=1e-5, atol=0)
        close(table[site]["std"] ** 2, secf.estimate((values - expected.mean) ** 2, draws, method).mean)


def test_a_pyro_run_gives_constrained_original_and_deterministic_sites():
    @pyro.poutine.reparam(config={"z": LocScaleReparam(0.0)})
    def model():
        rate = pyro.sample("rate", dist.Gamma(double(5.0), 2.0))
        pyro.sample("z", dist.Normal(double(3.0), 2.0))
        pyro.deterministic("pair", torch.stack([rate, 10 - rate], -1))
        pyro.deterministic("large", rate > 2.5)

    mcmc = sample(secf.MALA(model), draws=150, warmup=60, num_chains=2)
    table = secf.summary(mcmc)
    assert set(table) == {"rate", "z_decentered", "z", "pair", "large"}
    truths = {"rate": (2.5, 5**0.5 / 2), "z": (3.0, 2.0), "pair": ([2.5, 7.5], [5**0.5 / 2] * 2)}
    for site, (mean, std) in truths.items():
        close(table[site]["mean"], double(mean), rtol=1e-3, atol=0)
        close(table[site]["std"], double(std), rtol=2e-2, atol=0)
    chance = torch.special.gammaincc(double(5.0), double(5.0))
    assert abs(table["large"]["mean"] - chance) < 4 * table["large"]["mcse"]
    theirs = pyro_summary(mcmc.get_samples(group_by_chain=True))["rate"]
    assert abs(table["rate"]["median"] - gammaincinv(5, 0.5) / 2) < 4 * table["rate"]["mcse_median"]
    for column in "n_eff", "r_hat":
        close(table["rate"][column], theirs[column])
    assert "300 draws in 2 chains" in str(table)


@pytest.mark.parametrize(("chains", "n", "rho"), [(1, 200, 0.8), (1, 101, -0.2), (3, 75, 0.6)])
def test_the_plain_columns_are_pyros(chains, n, rho):
    x = autoregression(chains, n, 6, rho).unflatten(2, (2, 3))
    draws = secf.Draws({"w": x}, {"w": -x}, group_by_chain=True)
    ours, theirs = (
        secf.summary(draws, secf.MC(), prob=0.5, quantiles="plain")["w"],
        pyro_summary({"w": x}, prob=0.5)["w"],
    )
    assert set(ours) == set(theirs) | {"mcse", "gain", "reliable"}
    for column in "mean", "median", "r_hat":
        close(ours[column], theirs[column])
    close(ours["n_eff"], theirs["n_eff"].clamp_max(chains * n * math.log10(chains * n)))
    close(ours["std"], x.std((0, 1), correction=0))
    close(torch.stack([ours["25.0%"], ours["75.0%"]]), x.flatten(0, 1).quantile(double(0.25, 0.75), 0))


def test_n_eff_of_a_long_run_needs_no_square_matrix():
    x = torch.randn(200_000, generator=generator(), dtype=torch.float64)
    assert secf.summary(secf.Draws(x, -x), secf.MC())["x"]["n_eff"].item() == pytest.approx(200_000, rel=0.05)


@doubted
def test_an_antithetic_chain_has_a_positive_n_eff():
    x = autoregression(1, 100, 5, -0.98)[0]
    assert pyro_summary({"x": x[None]})["x"]["n_eff"].min() < 0
    assert (secf.summary(secf.Draws(x, -x), secf.MC())["x"]["n_eff"] > 0).all()


def test_a_constrained_distribution_is_summarised_on_its_own_scale():
    target = dist.Beta(double(3.0), double(7.0))
    x = torch.from_numpy(np.random.default_rng(0).beta(3, 7, 200))
    row = secf.summary(secf.Draws.from_log_prob(x, target))["x"]
    close(torch.cat([row["mean"], row["std"]]), torch.stack([target.mean, target.stddev]), rtol=1e-3, atol=0)


def test_log_weights_reach_every_column_but_r_hat():
    x = 1.5 * torch.randn(2000, generator=generator(), dtype=torch.float64)
    logs = -((x - 1) ** 2) / 2 + x**2 / 4.5
    logs[x < -3] = -math.inf
    table = secf.summary(secf.Draws(x, 1 - x, log_weights=logs), secf.ZV(2))
    row, weights = {key: value.item() for key, value in table["x"].items()}, logs.softmax(0)
    assert (row["mean"], row["std"]) == pytest.approx((1, 1))
    expected = [
        x[((x <= x[:, None]).double() @ weights) >= level].min().item() for level in (0.5, 0.05, 0.95)
    ]
    assert [row["median"], row["5.0%"], row["95.0%"]] == pytest.approx(expected)
    assert row["n_eff"] == pytest.approx(1 / (weights * (x - 1)).square().sum().item(), rel=0.25)
    assert "weighted draws" in str(table)


@pytest.mark.parametrize(("offset", "scale"), [(1e9, 1.0), (0.0, 1e200), (0.0, 1e-200)])
def test_offsets_and_scales_cost_no_digits(offset, scale):
    table = secf.summary(with_sites(a=lambda x: x, b=lambda x: offset + scale * x), secf.ZV(2))
    for column in "std", "mcse":
        close(table["b"][column] / scale, table["a"][column], rtol=1e-5, atol=0)
    for column in "gain", "n_eff", "r_hat":
        close(table["b"][column], table["a"][column], rtol=1e-5, atol=0)


def test_mcse_counts_the_rounding_of_a_float32_mean():
    x, u, mean, covariance = gaussian(100, 2)
    draws = secf.Draws(x.float(), u.float(), sites={"far": x + 1e6 + 0.01})
    row = secf.summary(draws, secf.ZV(2))["far"]
    assert {value.dtype for value in row.values()} == {torch.float32, torch.bool}
    assert ((row["mean"] - (mean + 1e6 + 0.01)).abs() < 2 * row["mcse"]).all()
    close(row["std"], covariance.diagonal().sqrt().float())


def test_a_negative_variance_gives_way_to_the_plain_one():
    x, u = skewed(30, 2, seed=1)
    draws, method = secf.Draws(x, u), secf.ZV(3)
    weights = secf.weights(draws, method)
    spike = torch.zeros_like(weights).index_fill(0, weights.argmin(), 1.0)
    assert weights @ spike**2 < 0
    with pytest.warns(secf.SteinWarning) as caught:
        table = secf.summary(secf.Draws(draws.samples, draws.scores, sites={"spike": spike}), method)
    assert any("variance of spike" in str(warning.message) for warning in caught)
    close(table["spike"]["std"], spike.std(correction=0))
    assert printed(table)["spike"]["std"].endswith("*")
    assert "* The plain std" in str(table)


@doubted
def test_the_mean_of_a_boolean_site_is_a_probability():
    x, u = skewed(30, 2)
    draws, method = secf.Draws(x, u), secf.ZV(3)
    rare = torch.arange(30) == secf.weights(draws, method).argmin()
    table = secf.summary(
        secf.Draws(draws.samples, draws.scores, sites={"rare": rare, "common": ~rare}), method
    )
    assert (table["rare"]["mean"], table["common"]["mean"]) == (0, 1)


@pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
def test_integer_constant_empty_and_complex_sites():
    draws = with_sites(
        count=lambda x: (3 * x[:, 1]).round().long(),
        fixed=lambda x: torch.full_like(x, 0.1),
        none=lambda x: x[:, :0],
        wave=lambda x: torch.complex(x[:, 0], x[:, 1]),
    )
    table = secf.summary(draws, secf.ZV(2))
    close(table["count"]["mean"], secf.estimate(draws.sites["count"], draws, secf.ZV(2)).mean)
    close(table["wave.imag"]["mean"], secf.estimate(lambda s: s["wave"].imag, draws, secf.ZV(2)).mean)
    assert [table["fixed"][column][0].item() for column in COLUMNS[:7]] == [0.1, 0, 0.1, 0.1, 0.1, 0, 1]
    assert table["none"]["mean"].shape == (0,)
    assert list(printed(table)) == ["count", "fixed[0]", "fixed[1]", "wave.real", "wave.imag"]
    assert "The same at every draw: fixed[0], fixed[1]." in str(table)


@pytest.mark.parametrize("bad", [math.nan, math.inf])
def test_a_site_that_is_not_finite_spoils_only_its_own_row(bad):
    draws = with_sites(good=lambda x: x, odd=lambda x: x.clone())
    draws.sites["odd"][7, 1] = bad
    with pytest.warns(secf.SteinWarning, match=r"in odd\[1\], so") as caught:
        table = secf.summary(draws, secf.ZV(2))
    assert caught[0].filename == __file__
    for column in COLUMNS:
        assert table["odd"][column][1].isnan()
        close(table["odd"][column][0], table["good"][column][0])
    assert set(printed(table)["odd[1]"].values()) == {"nan"}


@doubted
@pytest.mark.parametrize(("chains", "n"), [(1, 2), (1, 3), (3, 1), (2, 3), (1, 5), (1, 12)])
def test_a_very_short_run_claims_no_precision(chains, n):
    x, u = skewed(n, 3, batch=(chains,))
    table = secf.summary(secf.Draws(x, u, group_by_chain=True))
    row = table["x"]
    assert ((row["mean"] - skewed_mean(3)).abs() < 6 * row["mcse"]).all()
    assert (row["std"] > 0).all()
    assert row["r_hat"].isnan().all() == (n < 4)
    assert len(printed(table)) == 3


@pytest.mark.parametrize("method", [None, secf.MC()])
def test_a_stuck_chain_is_refused(method):
    with pytest.raises(ValueError, match="stuck"):
        secf.summary(secf.Draws(torch.ones(20, 2), -torch.ones(20, 2)), method)


def test_wrong_scores_are_warned_of_by_site():
    x, u = skewed(500, 2)
    draws = secf.Draws({"good": x[:, 0], "flipped": x[:, 1]}, {"good": u[:, 0], "flipped": -u[:, 1]})
    with pytest.warns(secf.SteinWarning, match="flipped"):
        secf.summary(draws, secf.ZV())


def test_a_doubt_about_one_scalar_names_it():
    draws = with_sites(calm=lambda x: x.tanh(), spiky=lambda x: (-30 * x[:, 0]).exp())
    with pytest.warns(secf.SteinWarning, match="spiky") as caught:
        secf.summary(draws, secf.MC())
    assert not any("calm" in str(warning.message) for warning in caught)


def test_a_doubt_marks_its_own_row_and_no_other():
    draws = with_sites(300, fixed=lambda x: 0 * x[:, 0], b=lambda x: x, rare=lambda x: x[:, 0] == x[7, 0])
    with pytest.warns(secf.SteinWarning, match="variance of rare, so") as caught:
        table = secf.summary(draws, secf.ZV(2))
    assert len(caught) == 1
    assert [table[site]["reliable"].tolist() for site in table] == [True, [True, True], False]
    assert [row["mcse"].endswith("?") for row in printed(table).values()] == [False, False, False, True]


@doubted
def test_bad_arguments_are_refused():
    draws = secf.Draws(*skewed(20, 2))
    with pytest.raises(ValueError, match=r"batch of shape \(3,\).*group_by_chain"):
        secf.summary(secf.Draws(*skewed(20, 2, batch=(3,))))
    for prob in 0, 1, 90, math.nan:
        with pytest.raises(ValueError, match="prob"):
            secf.summary(draws, prob=prob)
    with pytest.raises(TypeError, match="method must be"):
        secf.summary(draws, 0.9)
    with pytest.raises(TypeError, match="Draws"):
        secf.summary({"x": draws.samples})
    with pytest.raises(ValueError, match="run"):
        secf.summary(MCMC(secf.MALA(lambda: None), 10))
    with pytest.raises(KeyError, match="The sites are x"):
        secf.summary(draws, secf.MC())["y"]


def test_draws_shared_between_processes_are_refused():
    draws = secf.Draws(*skewed(20, 2))
    draws.process_group = object()
    with pytest.raises(ValueError, match="process_group"):
        secf.summary(draws)


@pytest.mark.parametrize("device", DEVICES)
@pytest.mark.parametrize("weighted", [False, True])
@doubted
def test_the_table_stays_on_the_device_and_leaves_the_draws_alone(device, weighted):
    x, u = (t.float().to(device).requires_grad_() for t in skewed(60, 2))
    draws, before = secf.Draws(x, u, log_weights=x[:, 0] / 50 if weighted else None), x.clone()
    method = secf.ZV(2)
    with torch.device("meta"), NoMeta():
        table = secf.summary(draws, method)
        assert "x[1]" in str(table)
    assert {(t.device.type, t.requires_grad) for t in table["x"].values()} == {(device, False)}
    assert torch.equal(x, before)


@pytest.mark.parametrize(
    ("value", "resolution", "text"),
    [
        (3.14159, 0.002, "3.142"),
        (3.14159, 0.3, "3.1"),
        (9.9996, 0.002, "10.000"),
        (-0.0001, 0.02, "0.00"),
        (12345.6, 40, "12350"),
        (1.23456e12, 2e9, "1.235e+12"),
        (1.23456e-9, 2e-11, "1.23e-09"),
        (1e9 + 0.123, 0.02, "1000000000.12"),
        (0.1, 0, "0.1"),
        (12345678.0, 0, "12345678"),
        (math.nan, 0.1, "nan"),
    ],
)
def test_digits_follow_the_error(value, resolution, text):
    assert digits(value, resolution) == text


def test_decimal_points_line_up():
    rows = [["a", "1.25"], ["bb", "-300"], None, ["c", "0.5*"], ["d", "1.1e+06"]]
    lines = Table(["mean"], rows, []).text().splitlines()
    assert lines == ["        mean", "a       1.25", "bb   -300", "...", "c       0.5*", "d    1.1e+06"]


def test_two_digits():
    values = (0.0996, 0.00123, 1.0, 1234.0, 3e-9, 2.5e7, math.inf, 0.0)
    assert list(map(two_digits, values)) == [
        "0.10",
        "0.0012",
        "1.0",
        "1200",
        "3.0e-09",
        "2.5e+07",
        "inf",
        "0",
    ]


@pytest.mark.parametrize("method", [secf.MC(), secf.ZV(2), secf.SECF(whiten=True)])
def test_a_printed_mean_ends_at_the_leading_digit_of_its_mcse(method):
    table = secf.summary(secf.Draws(*skewed(200, 2)), method)
    for cells, mean, mcse in zip(
        printed(table).values(), *map(table["x"].get, ("mean", "mcse")), strict=True
    ):
        assert cells["mean"] == f"{mean:.{-math.floor(math.log10(mcse))}f}"
    assert ("Every column is plain" in str(table)) == isinstance(method, secf.MC)


def test_an_exact_fit_does_not_print_sixteen_digits():
    table = secf.summary(secf.Draws(*gaussian(50, 2)[:2]), secf.ZV(2))
    assert printed(table)["x[1]"]["mean"] == "2.000000"


@doubted
def test_a_heavy_tail_does_not_round_the_quantiles_away():
    table = secf.summary(with_sites(1000, heavy=lambda x: (-8 * x[:, 0]).exp()), secf.MC())
    assert table["heavy"]["mcse"] > 1e4 * table["heavy"]["median"]
    for column in "median", "5.0%", "95.0%":
        assert float(printed(table)["heavy"][column]) == pytest.approx(table["heavy"][column].item(), rel=0.2)


def test_names_stay_text():
    class Page(HTMLParser):
        def __init__(self, markup):
            super().__init__()
            self.tags, self.text = set(), []
            self.feed(markup)

        def handle_starttag(self, tag, attributes):
            self.tags.add(tag)

        def handle_data(self, data):
            self.text.append(data)

    name = '<img src="x">&amp;{0}'
    sites = {name: lambda x: x[:, 0], "<b>fixed": lambda x: 0 * x[:, 0], "two\nlines": lambda x: x[:, 1]}
    table = secf.summary(with_sites(**sites), secf.MC())
    page = Page(table._repr_html_())
    assert not page.tags & {"img", "b"}
    assert {name, "<b>fixed", "The same at every draw: <b>fixed."} <= set(page.text)
    assert name in str(table)
    assert r"two\nlines" in printed(table)


@doubted
def test_thousands_of_rows_are_shortened_without_hiding_a_bad_one():
    def many(x):
        values = x[:, :1].repeat(1, 3000)
        values[:20, 1234] += 10
        return values

    table = secf.summary(with_sites(40, a=lambda x: x, many=many, z=lambda x: x[:, 1]), secf.MC())
    middle = [f"many[{i}]" for i in range(5)] + ["..."] + [f"many[{i}]" for i in range(2995, 3000)]
    assert list(printed(table)) == ["a[0]", "a[1]", *middle, "z"]
    for shown in str(table), table._repr_html_():
        assert "13 of 3,003 rows" in shown
        assert "at many[1234]" in shown
    assert len(printed(table.to_string())) == len(table.to_pandas()) == 3003


def test_many_small_sites_are_shortened_too():
    assert shown_rows([1] * 500, 4) == [0, 1, 498, 499]
    assert shown_rows([50, 0, 50], 100) == list(range(100))


@doubted
def test_pandas_and_pickle_keep_every_digit():
    table = secf.summary(with_sites(w=lambda x: x[:, None] * x[..., None], s=lambda x: x[:, 0]), secf.MC())
    frame = table.to_pandas()
    assert list(frame.columns) == COLUMNS + UNPRINTED
    assert list(frame.index) == ["w[0,0]", "w[0,1]", "w[1,0]", "w[1,1]", "s"]
    assert frame.loc["w[1,0]"].tolist() == [table["w"][column][1, 0].item() for column in frame]
    close(dict(pickle.loads(pickle.dumps(table))), dict(table), rtol=0, atol=0)


def test_coordinates_label_the_printed_rows_and_their_warnings():
    x, u = skewed(100, 2)
    sites = {"effect": x.clone(), "plain": x[:, None], "grid": x[:, None]}
    sites["effect"][0, 1] = math.inf
    draws = secf.Draws(x, u, sites=sites)
    counted, named = [["0"], ["0", "1"]], [["2020"], ["low", "high"]]
    draws._run = Run(coordinates={"effect": [["Leeds", "<York>"]], "plain": counted, "grid": named})
    with pytest.warns(secf.SteinWarning, match=r"infinity in effect\[<York>\]"):
        table = secf.summary(draws, secf.MC())
    labels = ["effect[Leeds]", "effect[<York>]", "plain[0,0]", "plain[0,1]", "grid[2020, low]"]
    lines = str(pickle.loads(pickle.dumps(table))).splitlines()[1:6]
    assert [line.split("  ")[0] for line in lines] == labels
    assert "effect[&lt;York&gt;]" in table._repr_html_()
    assert list(table.to_pandas().index[:2]) == ["effect[0]", "effect[1]"]
    assert scalar_values("grid[2020, high]", draws, True).equal(scalar_values("grid[0,1]", draws, True))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("quantiles", ["reduced", "plain"])
def test_a_large_number_with_a_small_error_prints_in_full(dtype, quantiles):
    x, u = (t.to(dtype) for t in skewed(200, 1))
    steps = (x[:, 0] - x.median()).round()
    table = secf.summary(
        secf.Draws(x, u, sites={"tied": 2459000.5 + steps, "fixed": 2459000.5 + 0 * steps}),
        secf.ZV(),
        quantiles=quantiles,
    )
    for line in str(table).splitlines()[1:3]:
        assert "e+" not in line
        assert float(line.split()[3]) == 2459000.5


@pytest.mark.parametrize(("prob", "name"), [(0.975, "eti97_lb"), (0.9, "eti90_lb"), (0.999, "eti99_lb")])
def test_arvizs_columns_truncate_the_percentage(prob, name):
    assert secf.summary(secf.Draws(*skewed(50, 1)), secf.MC(), prob=prob).to_arviz().columns[2] == name
