"""Standard errors against closed forms and replicates, and the warnings that go with them."""

import warnings

import pytest
import torch
from scipy.signal import lfilter

import torchsecf as secf
from tests.targets import generator, skewed, skewed_mean
from torchsecf.estimation import estimate_named
from torchsecf.uncertainty.autocorrelation import variance_of_mean

METHODS = {
    "mc": secf.MC,
    "zv": lambda: secf.ZV(2),
    "cf": lambda: secf.CF(tune="median", whiten=True),
    "secf": lambda: secf.SECF(tune="median", whiten=True),
    "asecf": lambda: secf.ASECF(tune="median", whiten=True),
    "auto": secf.Auto,
}
every_method = pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def autoregressive(correlation, *shape):
    """Standard normal chains (..., n, 1) with this correlation between neighbours."""
    noise = normal(*shape, 1)
    noise[..., 1:, :] *= (1 - correlation**2) ** 0.5
    return torch.from_numpy(lfilter([1], [1, -correlation], noise.numpy(), axis=-2))


def messages(*args, **kwargs):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        secf.estimate(*args, **kwargs)
    return " ".join(str(warning.message) for warning in caught)


@pytest.mark.parametrize("correlation", [-0.3, 0.0, 0.9])
@pytest.mark.parametrize(("chains", "n"), [(1, 4000), (4, 1000), (1, 20000)])
def test_the_variance_of_the_mean_of_an_autoregression(correlation, chains, n):
    found = variance_of_mean(autoregressive(correlation, 30, chains, n).flatten(1, 2), chains)
    assert found.mean() * chains * n == pytest.approx((1 + correlation) / (1 - correlation), rel=0.15)


def test_the_spread_between_chains_counts():
    x = normal(4, 500, 1) + torch.tensor([-1.0, -1, 1, 1])[:, None, None]
    assert variance_of_mean(x.reshape(1, -1, 1), 4).sqrt() > 0.4


def test_the_plain_average_has_the_textbook_error_and_no_gain():
    x = normal(2000, 1)
    result = secf.estimate(x, secf.Draws(x, -x), secf.MC())
    assert result.mcse == pytest.approx(2000**-0.5, rel=0.1)
    assert (result.mcse, result.gain) == (result.mc_mcse, 1)


def test_the_error_of_an_importance_sample():
    x = 0.8 + 1.3 * normal(400, 300, 1)
    logs = (((x - 0.8) / 1.3) ** 2 - x**2)[..., 0] / 2
    result = secf.estimate(x, secf.Draws(x, -x, log_weights=logs), secf.MC())
    assert result.mcse.mean() == pytest.approx(float(result.mean.square().mean().sqrt()), rel=0.15)


@every_method
@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_intervals_cover_and_are_not_much_too_wide(make):
    x, u = skewed(120, 3, batch=(40,))
    result = secf.estimate(x, secf.Draws(x, u), make())
    error = (result.mean - skewed_mean(3)).abs()
    assert (error < 1.96 * result.mcse).double().mean() >= 0.88
    assert result.mcse.median() < 3 * error.square().mean().sqrt()


@every_method
def test_healthy_chains_raise_no_warning(make):
    x = autoregressive(0.3, 4, 100)
    x = torch.cat([x, normal(4, 100, 2, seed=1)], -1)
    assert not messages(torch.tanh, secf.Draws(x, -x, group_by_chain=True), make())


@every_method
def test_chains_in_separate_modes(make):
    noise = normal(2, 60, 1)
    x = noise + torch.tensor([-6.0, 6.0])[:, None, None]
    assert "chains disagree" in messages(x, secf.Draws(x, -noise, group_by_chain=True), make())


@every_method
def test_a_chain_that_has_barely_moved(make):
    x = autoregressive(0.995, 150)
    assert "too few effective draws" in messages(torch.abs, secf.Draws(x, -x), make())


def test_a_stuck_coordinate_puts_the_fits_of_the_others_in_doubt():
    x = torch.cat([autoregressive(0.995, 300), normal(300, 1, seed=1)], 1)
    assert "too few effective draws" in messages(x[:, 1].tanh(), secf.Draws(x, -x), secf.ZV())
    assert not messages(x[:, 1].tanh(), secf.Draws(x, -x), secf.MC())


@every_method
def test_a_few_draws_that_dominate(make):
    x = normal(150, 2)
    values = x[:, 0].clone()
    values[[20, 90]] += 40
    assert "A few draws dominate" in messages(values, secf.Draws(x, -x), make())


def test_one_draw_with_all_the_weight_has_no_finite_error():
    x = normal(100, 1)
    draws = secf.Draws(x, -x, log_weights=1000.0 * (torch.arange(100) == 3))
    with pytest.warns(secf.SteinWarning, match="log_weights"):
        assert secf.estimate(x, draws, secf.MC()).mcse.isinf()


def test_a_constant_is_beyond_doubt():
    x = autoregressive(0.995, 2, 30)
    assert not messages(torch.ones(60), secf.Draws(x, -x, group_by_chain=True), secf.MC())


@pytest.mark.parametrize("value", [0.1, 1 / 3, 58000.1])
def test_a_constant_whose_mean_is_rounded_is_not_taken_for_a_stuck_chain(value):
    x, u = skewed(301, 1)
    constant = torch.full_like(x, value)
    assert not messages(constant, secf.Draws(x, u), secf.MC())
    draws = secf.Draws(torch.cat([x, constant], 1), torch.cat([u, normal(301, 1)], 1))
    assert "effective draws" not in messages(x.tanh(), draws, secf.ZV())


def test_a_warning_names_the_integrand():
    x = normal(200, 1)
    values, draws = torch.cat([x, x == x.max()], 1), secf.Draws(x, -x)
    assert "entry 1 of f," in messages(values, draws, secf.MC())
    with pytest.warns(secf.SteinWarning, match="variance of rare,"):
        estimate_named(["common", "rare"], values, draws, secf.MC())


@pytest.mark.parametrize("seed", range(4))
def test_the_rounding_that_a_close_fit_leaves_is_not_taken_for_a_slow_chain(seed):
    x, u = skewed(400, 1, seed)
    assert not messages(x, secf.Draws(x, u), secf.SECF())
