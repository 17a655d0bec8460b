"""What `refine` promises, on targets whose answers are known."""

import io
import math
import warnings

import pytest
import torch
from scipy import stats

import torchsecf as secf
from tests.targets import (
    generator,
    hierarchy,
    hierarchy_log_prob,
    hierarchy_mean,
    shapes,
    skewed,
    skewed_log_prob,
    skewed_mean,
)
from tests.test_devices import MPS, FakeMPS, NoMeta, OnMPS

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
D, CHAINS, STEPS = 5, 200, 300
HUB = stats.loggamma(8, loc=-math.log(8))


@pytest.fixture(scope="module")
def run():
    """Draws in the order of their hub, as a slow chain would give them; the result; the model's calls."""
    x, u = hierarchy(CHAINS, D)
    draws, calls = secf.Draws(x[x[:, 0].argsort()], u[x[:, 0].argsort()]), []

    def log_prob(points):
        calls.append(len(points))
        return hierarchy_log_prob(points)

    before = torch.get_rng_state(), draws.samples.clone()
    refined = secf.refine(draws, log_prob, steps=STEPS)
    assert all(map(torch.equal, before, (torch.get_rng_state(), draws.samples)))
    return draws, refined, list(calls)


def test_the_steps_are_batched_and_within_the_budget(run):
    *_, calls = run
    assert 0.85 * STEPS < calls.count(CHAINS) <= STEPS + 2
    # The others are the checks of the target.
    assert len(calls) - calls.count(CHAINS) < 10


def test_the_table_is_right_and_describes_the_chains(run):
    table = secf.summary(run[1], secf.ZV(2))
    row, n = table["x"], len(run[1].samples)
    assert ((row["mean"] - hierarchy_mean(D)).abs() < 4 * row["mcse"]).all()
    assert abs(row["std"][0] - HUB.std()) < 4 * row["mcse_std"][0]
    assert abs(row["5.0%"][0] - HUB.ppf(0.05)) < 4 * row["mcse_5.0%"][0]
    assert row["reliable"].all()
    assert ((n / 3 < row["n_eff"]) & (row["n_eff"] < 2 * n)).all()
    assert max(row["r_hat"].max(), table.to_arviz()["r_hat"].max()) < 1.03
    assert run[1].num_chains == CHAINS
    assert "The chains ran for" in str(table)


def test_the_chains_keep_the_target_without_help_from_the_scores(run):
    found = secf.cdf(lambda x: x[:, 0], run[1], HUB.ppf([0.05, 0.5, 0.95]), secf.MC())
    assert ((found.mean - torch.tensor([0.05, 0.5, 0.95])).abs() < 4 * found.mcse).all()


def test_the_density_comes_along_for_the_evidence(run):
    found = secf.log_evidence(run[1], method=secf.ZV(1))
    exact = math.lgamma(8) - 8 * math.log(8) + (D - 1) * (math.lgamma(6) - 6 * math.log(6))
    assert abs(found.mean - exact) < 4 * found.mcse < 0.05


def test_a_stored_result_keeps_its_errors_but_not_its_model(run):
    torch.save(run[1], file := io.BytesIO())
    stored = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    assert str(secf.summary(stored, secf.MC())) == str(secf.summary(run[1], secf.MC()))
    with pytest.raises(ValueError, match="needs the model"):
        secf.refine(stored)


def test_the_table_suggests_it_only_with_a_model_and_little_gain():
    def suggested(draws, method):
        return "refine(" in str(secf.summary(draws, method, quantiles="plain"))

    x, u = skewed(300, 3)
    with_model = secf.Draws.from_log_prob(x, skewed_log_prob)
    assert suggested(with_model, secf.ZV(1, subset=[0]))
    assert not suggested(secf.Draws(x, u), secf.ZV(1, subset=[0]))
    assert not suggested(with_model, secf.ZV(3))
    assert not suggested(with_model, secf.MC())


def test_a_shifted_start_is_forgotten():
    draws = secf.Draws.from_log_prob(skewed(200, 3)[0] - 1.5, skewed_log_prob)
    found = secf.estimate(lambda x: x, secf.refine(draws), secf.MC())
    assert ((found.mean - skewed_mean(3)).abs() < 4 * found.mcse).all()
    assert found.mcse.max() < 0.03


def test_a_start_that_cannot_be_forgotten_is_doubted():
    x = torch.randn(200, 2, generator=generator(), dtype=torch.float64)
    # Two modes of equal mass, with a quarter of the draws in one.
    x[:, 0] += torch.where(torch.arange(200) < 50, -8, 8)
    draws = secf.Draws.from_log_prob(x, lambda x: (8 * x[:, 0]).cosh().log() - x.square().sum(1) / 2)
    with pytest.warns(secf.SteinWarning, match=r"settled apart in x\[0\]"):
        refined = secf.refine(draws, steps=150)
    with pytest.warns(secf.SteinWarning, match="separate modes"):
        row = secf.summary(refined, secf.MC())["x"]
    assert not row["reliable"][0]
    assert row["r_hat"][0] > 1.5
    assert row["n_eff"][0] < 1.1 * 200


@pytest.mark.slow
def test_a_precision_is_reached_from_fewer_draws_than_dimensions():
    target = torch.distributions.Gamma(shapes(200), 1.0)
    draws = secf.Draws.from_log_prob(torch._standard_gamma(shapes(200).repeat(100, 1), generator()), target)
    refined = secf.refine(draws, precision=0.03, sites=lambda x: {"log": x[:, :5]})
    row = secf.summary(refined, quantiles="plain")["log"]
    assert (row["mcse"] < 0.03 * row["std"]).all()
    assert ((row["mean"] - shapes(5).digamma()).abs() < 4 * row["mcse"]).all()


def test_it_goes_on_until_the_precision_or_says_how_far_it_got():
    draws = secf.Draws.from_log_prob(skewed(100, 2)[0], skewed_log_prob)
    # Control variates gain little on this site, so the first draws are not enough.
    options = {"sites": lambda x: {"rough": (40 * x[:, 0]).sin(), "still": x[:, 0] / x[:, 0]}, "chains": 77}
    row = secf.summary(secf.refine(draws, precision=0.009, **options))["rough"]
    assert 0.0045 < row["mcse"] / row["std"] < 0.009
    with pytest.warns(secf.SteinWarning, match=r"ran out of steps .* is 0\.0\d+ of its"):
        secf.refine(draws, precision=0.001, steps=200, **options)


@pytest.mark.parametrize("start", [0.0, 30.0, -1e4])
def test_one_point_anywhere_is_enough(start):
    x = torch.full((1, 3), start, dtype=torch.float64)
    found = secf.estimate(lambda x: x, secf.refine(secf.Draws.from_log_prob(x, skewed_log_prob)), secf.MC())
    assert ((found.mean - skewed_mean(3)).abs() < 4 * found.mcse).all()
    assert found.mcse.max() < 0.05


@pytest.mark.parametrize(("count", "steps"), [(7, 20), (53, 60), (101, 100)])
@pytest.mark.parametrize("seed", range(3))
def test_a_standard_normal_never_diverges(count, steps, seed):
    x = torch.randn(count, 1, generator=generator(seed))
    refined = secf.refine(secf.Draws(x, -x), lambda x: -x.square().sum(1) / 2, steps=steps)
    assert "diverged" not in str(secf.summary(refined, secf.MC()))


def test_a_result_goes_on_with_no_warm_up(run, monkeypatch):
    monkeypatch.setattr("torchsecf.chains.run.warm_up", lambda *_: pytest.fail("It was warmed up again."))
    more = secf.refine(run[1], steps=STEPS)
    assert more.num_chains == CHAINS
    # On the oldest torch's random stream, the first run's warm-up is short.
    assert len(more.samples) > (1.3 if torch.__version__ >= "2.5" else 1) * len(run[1].samples)
    found = secf.estimate(lambda x: x, more, secf.MC())
    assert ((found.mean - hierarchy_mean(D)).abs() < 4 * found.mcse).all()


def bound():
    return pytest.warns(secf.SteinWarning, match="a bound that no transform removes")


def test_a_density_that_fails_far_out_only_rejects_those_moves():
    failures = []

    def log_prob(x):
        if (x > 3.5).any():
            failures.append(len(x))
            raise ValueError("out of range")
        return (-x.square().sum(1) / 2).where(x[:, 0] > -1, torch.nan)

    x = torch.randn(100, 1, generator=generator(), dtype=torch.float64).abs()
    with pytest.warns(secf.SteinWarning, match="moves diverged"), bound():
        refined = secf.refine(secf.Draws(x, -x), log_prob, steps=200)
    with pytest.warns(secf.SteinWarning, match="moves diverged"):
        found = secf.estimate(lambda x: x[:, 0], refined, secf.MC())
    assert failures and not found.reliable
    assert abs(found.mean - stats.truncnorm(-1, 3.5).mean()) < 4 * found.mcse


def test_chains_that_drift_are_told_so():
    def log_prob(x):
        # A slope that goes on for longer than the steps do.
        return x[:, 1] - 1e-9 * x[:, 1].square() - x[:, 0].square() / 2

    x = torch.randn(100, 2, generator=generator(), dtype=torch.float64)
    with pytest.warns(secf.SteinWarning, match=r"still drifting in .*x\[1\]"):
        secf.refine(secf.Draws.from_log_prob(x, log_prob), steps=20)


@pytest.mark.parametrize(("calls", "outcome"), [(20, "as they were given"), (120, "what it has kept")])
def test_an_interrupt_returns_what_there_is(calls, outcome):
    draws, left = secf.Draws(*skewed(50, 2)), iter(range(calls, -1, -1))

    def log_prob(x):
        if not next(left):
            raise KeyboardInterrupt
        return skewed_log_prob(x)

    with pytest.warns(secf.SteinWarning, match=outcome):
        found = secf.refine(draws, log_prob, steps=200)
    assert (found is draws) == (calls == 20)
    mean = secf.estimate(lambda x: x, found, secf.ZV(1), diagnostics=False).mean
    torch.testing.assert_close(mean, skewed_mean(2), atol=0.15, rtol=0)


def test_the_chains_repeat_in_any_mode_unless_there_is_a_generator(capsys):
    def samples(**options):
        return secf.refine(secf.Draws(x, u), skewed_log_prob, steps=30, chains=70, **options).samples

    x, u = skewed(30, 2)
    expected = samples(progress=True)
    assert "refine" in capsys.readouterr().err
    assert len(expected) % 70 == 0
    with torch.inference_mode():
        torch.testing.assert_close(samples(), expected)
    assert not torch.allclose(samples(generator=generator(1))[:70], expected[:70])


@pytest.mark.parametrize(("count", "chains"), [(7, None), (253, None), (1031, None), (200, 137)])
def test_a_hierarchy_takes_any_number_of_draws_and_chains(count, chains):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", secf.SteinWarning)
        refined = secf.refine(secf.Draws(*hierarchy(count, D)), hierarchy_log_prob, steps=100, chains=chains)
        found = secf.estimate(lambda x: x, refined, secf.MC())
    assert ((found.mean - hierarchy_mean(D)).abs() < 4 * found.mcse).all()


def test_weighted_draws_are_resampled():
    x, u = skewed(200, 2)
    x[100:] += 30
    logs = torch.arange(200).ge(100) * -1e3
    refined = secf.refine(secf.Draws(x, u, log_weights=logs), skewed_log_prob, steps=40)
    assert refined.log_weights is None
    assert refined.samples.max() < 10


def test_every_tensor_follows_the_draws_device():
    def refined(x):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", secf.SteinWarning)
            return secf.refine(secf.Draws(x, 2 - x.exp()), lambda x: (2 * x - x.exp()).sum(1), steps=20)

    x = skewed(20, 2)[0].float()
    with torch.device("meta"), NoMeta():
        assert refined(x).samples.dtype == torch.float32
    with FakeMPS():
        assert isinstance(refined(x.to(MPS)).scores, OnMPS)
