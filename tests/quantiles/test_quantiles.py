"""Quantiles and probabilities, against closed forms."""

import numpy as np
import pytest
import torch
from scipy import stats

import torchsecf as secf
from benchmarks.quantiles import LEVELS, TARGETS, errors
from tests.targets import generator, hierarchy, skewed

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
doubted = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")


def gamma(n=300, seed=0, **options):
    """Gamma(2) values, and their draws on the log scale."""
    x, u = skewed(n, 1, seed)
    return x[:, 0].exp(), secf.Draws(x, u, **options)


@pytest.mark.slow
@doubted
@pytest.mark.parametrize("name", TARGETS)
def test_quantiles_gain_and_have_no_bias_beyond_their_error(name):
    error, plain, mcse = errors(name, 200, 40)
    assert (error.mean(0).abs() < 0.7 * mcse.square().mean(0).sqrt()).all()
    assert (error.abs() < 1.96 * mcse).double().mean() >= 0.9
    gains = plain.square().mean(0) / error.square().mean(0)
    assert gains.log().mean().exp() > 1.5 if name == "product" else gains.min() > 5


def test_probabilities_gain_and_rise():
    (values, draws), at = gamma(), [3.0, 0.5, 1.0, 1.0000001]
    result, truth = secf.cdf(values, draws, at), torch.from_numpy(stats.gamma(2).cdf(at))
    assert ((result.mean - truth).abs() < 3 * result.mcse).all()
    assert (result.gain > 20).all()
    assert result.mean[1] < result.mean[2] <= result.mean[3] < result.mean[0]
    torch.testing.assert_close(
        result.mc_mean, (values[:, None] <= torch.tensor(at).double()).double().mean(0)
    )


def test_a_constrained_site_inherits_its_coordinates_quantiles():
    x, u = skewed(300, 2)
    values = torch.stack([x[:, 0], 3 + 2 * x[:, 0].sigmoid(), (-x[:, 0]).exp()], 1)
    same, bounded, falling = secf.quantile(values, secf.Draws(x, u), LEVELS).mean.T
    torch.testing.assert_close(bounded, 3 + 2 * same.sigmoid(), rtol=0, atol=1e-4)
    torch.testing.assert_close(falling, (-same.flip(0)).exp(), rtol=2e-3, atol=0)


def test_a_deterministic_site_of_a_hierarchy_gains():
    """The units' standardised values are log-gamma, on a curved surface among the coordinates."""
    x, u = hierarchy(800, 20)
    values = (x[:, 1:] - 0.5 * x[:, :1]) * (-0.8 * x[:, :1]).exp()
    result = secf.quantile(values, secf.Draws(x, u), LEVELS)
    truth = torch.from_numpy(np.log(stats.gamma(6).ppf(LEVELS) / 6))[:, None]
    assert (result.mean - truth).square().mean() < (result.mc_mean - truth).square().mean() / 5
    assert ((result.mean - truth).abs() < 1.96 * result.mcse).double().mean() > 0.88


@pytest.mark.parametrize("method", [secf.MC(), secf.ZV(2), secf.SECF(tune="median")], ids=repr)
def test_any_method_and_the_shapes_of_torch_quantile(method):
    x, u = skewed(150, 2, batch=(2,))
    values, levels = torch.stack([x, x.exp()], -1), torch.tensor([0.8, 0.3], dtype=torch.float64)
    result = secf.quantile(values, secf.Draws(x, u), levels, method)
    torch.testing.assert_close(result.mc_mean, values.quantile(levels, 1))
    assert result.reliable.shape == result.mcse.shape == (2, 2, 2, 2)
    truth = torch.from_numpy(stats.gamma(2).ppf(levels))[:, None]
    assert ((result.mean[..., 0, 1] - truth).abs() < 3.5 * result.mcse[..., 0, 1]).all()
    bare = secf.quantile(values, secf.Draws(x, u), 0.3, method, diagnostics=False)
    assert bare.mcse is None and bare.reliable is None and bare.mean.shape == (2, 2, 2)


def test_discrete_constant_and_tied_values_get_the_plain_answer():
    values, draws = gamma()
    values = torch.stack([values.floor(), torch.ones_like(values), values.clamp_min(1)], 1)
    for result in secf.quantile(values, draws, LEVELS), secf.cdf(values, draws, [0.0, 1.0]):
        assert torch.equal(result.mean, result.mc_mean)
        assert not result.mcse[:, 1].any() and result.reliable.all()


def test_weighted_draws_get_the_weighted_quantile():
    x = 0.5 + 1.4 * torch.randn(4000, generator=generator(), dtype=torch.float64)
    draws = secf.Draws(x, 2 - x.exp(), log_weights=2 * x - x.exp() + ((x - 0.5) / 1.4) ** 2 / 2)
    result = secf.quantile(x.exp(), draws, LEVELS)
    assert torch.equal(result.mean, result.mc_mean)
    assert ((result.mean - torch.from_numpy(stats.gamma(2).ppf(LEVELS))).abs() < 3 * result.mcse).all()


def test_no_tail_is_invented_beyond_the_draws():
    values, draws = gamma(1000)
    with pytest.warns(secf.SteinWarning, match="beyond a level"):
        result = secf.quantile(values, draws, [0.0001, 0.5])
    assert result.mean[0] == result.mc_mean[0] >= values.min()
    assert result.mcse[0].isinf() and result.reliable.tolist() == [False, True]
    with pytest.warns(secf.SteinWarning, match="beyond a level or threshold"):
        result = secf.cdf(values, draws, [-1.0, 50.0, torch.inf])
    assert result.mean.tolist() == [0, 1, 1]
    assert (result.mcse[:2] > 0).all() and result.reliable.tolist() == [False, False, True]


def test_wrong_scores_are_doubted():
    x, u = skewed(500, 2)
    with pytest.warns(secf.SteinWarning, match="negated"):
        assert not secf.quantile(x, secf.Draws(x, -u), 0.5).reliable.any()


def test_the_summary_agrees_with_quantile_and_can_be_plain():
    values, draws = gamma(sites={"wait": gamma()[0]})
    reduced, plain = (secf.summary(draws, quantiles=kind)["wait"] for kind in ("reduced", "plain"))
    result = secf.quantile(lambda sites: sites["wait"], draws, LEVELS)
    for number, name in enumerate(("5.0%", "median", "95.0%")):
        assert reduced[name] == pytest.approx(result.mean[number].item())
        assert reduced[f"mcse_{name}"] == pytest.approx(result.mcse[number].item())
    assert abs(reduced["std"] - 2**0.5) < 4 * reduced["mcse_std"] < 0.05
    assert (plain["median"], plain["mean"]) == (values.median(), reduced["mean"])


def test_bad_arguments_are_refused():
    values, draws = gamma(50)
    for q in 0, 1, 95, [0.5, float("nan")], [], [[0.5]]:
        with pytest.raises(ValueError, match="q must"):
            secf.quantile(values, draws, q)
    with pytest.raises(ValueError, match="cdf have no gradient"):
        secf.cdf(values.requires_grad_(), draws, 1.0)
    with pytest.raises(ValueError, match="quantiles must be"):
        secf.summary(draws, quantiles=True)


@pytest.mark.parametrize("case", ["no weight", "an atom elsewhere", "one stuck draw"])
def test_draws_that_say_nothing_about_a_tail_do_not_vouch_for_it(case):
    x, u = skewed(300, 1)
    values, options, at = x[:, 0], {}, x.max() + 0.01
    if case == "no weight":
        options, at = {"log_weights": (torch.arange(300) < 30).double().log()}, x[:30].max() + 0.01
    elif case == "an atom elsewhere":
        values = values.relu()
    else:
        x[150:158], u[150:158], at = x.max(), u[x.argmax()].clone(), x.unique()[-2]
    draws = secf.Draws(x, u, **options)
    with pytest.warns(secf.SteinWarning, match="beyond"):
        chance, extreme = secf.cdf(values, draws, at), secf.quantile(values, draws, 0.9999)
    assert not chance.reliable and chance.mcse > 1 / 400
    assert not extreme.reliable and extreme.mcse.isinf()
