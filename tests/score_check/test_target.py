"""Scores that do not belong to the density are named, by their true cause, and sound ones are passed."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsecf as secf
from tests.targets import generator, hierarchy, hierarchy_log_prob, skewed, skewed_log_prob
from torchsecf.errors import collected
from torchsecf.score_check.target import check_target

DTYPES = pytest.mark.parametrize("dtype", [torch.float32, torch.float64], ids=str)
SEEDS = range(4)


def fault(term, dtype, seed=0, n=203, d=3, vectorized=True):
    """What is said of a skewed density in `dtype`, to which `term` is added."""
    x = skewed(n, d, seed)[0].to(dtype)

    def log_prob(points):
        return skewed_log_prob(points.double()).to(dtype) + term(points, x)

    return check_target(secf.Draws.from_log_prob(x, log_prob, vectorized=vectorized))


def steeper(x, share):
    """`x`, with a gradient that is too large by `share`."""
    return x + share * (x - x.detach())


WRONG = {
    "a jump": lambda x, draws: 0.3 * (x[..., 1] > draws[:, 1].median()),
    "a small jump": lambda x, draws: 0.02 * (x[..., 0] > draws[:, 0].median()),
    "a jump that two draws cross": lambda x, draws: -1.0 * (x[..., 2] < draws[:, 2].kthvalue(3).values),
    "a jump across coordinates": lambda x, draws: 0.5 * (x.sum(-1) > draws.sum(1).median()),
    "many jumps": lambda x, draws: 0.3 * (4 * x[..., 0]).floor().sin(),
    "a wall of finite height": lambda x, draws: -1e10 * (x[..., 0] > draws[:, 0].max() + 1e-3),
    "a detached term": lambda x, draws: -0.05 * x[..., 1].detach().square(),
    "a gradient 2% too large": lambda x, draws: -steeper(x[..., 0], 0.02).square() / 2,
}
SOUND = {
    "kinks": lambda x, draws: -4 * (x - draws[:1].squeeze()).abs().sum(-1),
    "many kinks": lambda x, draws: -(x[..., :1] - draws[:, 0]).abs().sum(-1) / 9,
    "a cusp": lambda x, draws: -(x[..., 0] - 0.1).abs().sqrt(),
    "a ripple": lambda x, draws: (23 * x[..., 0]).sin(),
    "a steep slope": lambda x, draws: -(4 * x[..., 1]).exp(),
    "a smoothed jump": lambda x, draws: (30 * (x[..., 1] - draws[:, 1].median())).sigmoid(),
    "a large constant": lambda x, draws: x[..., 0] * 0 + 3e6,
    "terms that cancel": lambda x, draws: (x[..., 0] + 700).square() - 1400 * x[..., 0] - 490_000,
}


@DTYPES
@pytest.mark.parametrize("name", WRONG)
def test_a_gradient_that_misses_part_of_the_density_is_found(name, dtype):
    assert all("misses part" in fault(WRONG[name], dtype, seed) for seed in SEEDS)


@DTYPES
@pytest.mark.parametrize("name", SOUND)
def test_a_sound_density_raises_no_alarm(name, dtype):
    assert not any(fault(SOUND[name], dtype, seed) for seed in SEEDS)


@pytest.mark.parametrize("d", [1, 2])
def test_a_latent_value_that_is_added_to_a_large_number_raises_no_alarm(d):
    for seed in range(9):
        x = 0.05 * torch.randn(503, d, generator=generator(seed))
        draws = secf.Draws.from_log_prob(x, lambda x: -(((x + 1e4) - 1e4) / 0.05).square().sum(1) / 2)
        assert not check_target(draws)


def test_a_density_that_loops_is_checked_too():
    assert "misses part" in fault(WRONG["a jump"], torch.float64, n=41, vectorized=False)
    assert not fault(SOUND["kinks"], torch.float64, n=41, vectorized=False)


@DTYPES
def test_a_funnel_raises_no_alarm(dtype):
    x = hierarchy(1501, 9)[0].to(dtype)
    assert not check_target(secf.Draws.from_log_prob(x, lambda x: hierarchy_log_prob(x.double()).to(dtype)))


def test_a_jump_in_the_tail_of_a_scalar_is_found_among_many_coordinates():
    values = torch.randn(2003, 301, generator=generator())
    sites = {"effects": values[:, 1:], "threshold": values[:, 0]}

    def log_prob(s):
        return -(s["effects"].square().sum(-1) + s["threshold"].square()) / 2 - (s["threshold"] > 2.8).float()

    assert "misses part" in check_target(secf.Draws.from_log_prob(sites, log_prob))


def test_a_bound_that_only_the_outermost_draws_reach_is_found_and_named():
    values = torch.randn(30_011, 2, generator=generator())
    values = values[values[:, 1] < 3.3]

    def log_prob(s):
        return torch.where(s["b"] < 3.3, -(s["a"].square() + s["b"].square()) / 2, -torch.inf)

    draws = secf.Draws.from_log_prob({"a": values[:, 0], "b": values[:, 1]}, log_prob)
    assert "draws of 'b', so there is a bound" in check_target(draws)


def test_a_fault_takes_away_reliable_unless_the_scores_are_not_used():
    x = skewed(301, 2)[0]
    draws = secf.Draws.from_log_prob(x, lambda x: skewed_log_prob(x) + 0.1 * (x[:, 0] > x.new_tensor(1.0)))
    with pytest.warns(secf.SteinWarning, match="misses part") as caught:
        assert not secf.estimate(x, draws, secf.ZV()).reliable.any()
    assert caught[0].filename == __file__
    assert secf.estimate(x, draws, secf.MC()).reliable.all()


def test_a_minibatch_is_refused():
    data, random = torch.randn(501, generator=generator()), generator(1)
    with pytest.raises(ValueError, match=r"is random.*all the data"):
        secf.Draws.from_log_prob(
            data[:30, None] / 22,
            lambda x: -(data[torch.randperm(501, generator=random)[:450]] - x).square().sum(1),
        )


@pytest.mark.parametrize("trials", [3e4, 7e5, 2e7])
def test_rounding_in_a_float32_binomial_is_no_jump(trials):
    def model():
        pyro.sample(
            "k", dist.Binomial(trials, pyro.sample("p", dist.Beta(2.0, 2.0))), obs=torch.tensor(0.2 * trials)
        )

    p = 0.2 + (0.16 / trials) ** 0.5 * torch.randn(157, generator=generator())
    with collected() as said:
        secf.from_pyro(model, {"p": p})
    assert not [text for text in said if "estimates are wrong" in text]


def test_saturation_is_named_beside_coordinates_that_are_merely_large():
    def model():
        pyro.sample("levels", dist.Normal(torch.full([11], 400.0), 1.0).to_event(1))
        pyro.sample("p", dist.Beta(3.0, 0.2))

    levels, logits = 400 + torch.randn(83, 11, generator=generator()), torch.linspace(-1, 9, 83)
    with collected() as said:
        secf.from_pyro(model, {"levels": levels, "p": logits.sigmoid()})
        assert not said
        logits[:2] = 15.9
        secf.from_pyro(model, {"levels": levels, "p": logits.sigmoid()})
    assert len(said) == 1 and "'p' is saturated in 2 of 83" in said[0]


def test_an_interval_far_from_zero_saturates_sooner():
    with pytest.warns(secf.SteinWarning, match="'year' is saturated in 1 of 41"):
        years = 2000 + torch.cat([torch.linspace(-2, 2, 40), torch.tensor([8.0])]).sigmoid()
        secf.from_pyro(lambda: pyro.sample("year", dist.Uniform(2000.0, 2001.0)), {"year": years})


@pytest.mark.parametrize("cause", ["misses part", "saturated"])
def test_what_only_the_refined_chains_reach_is_found(cause):
    def jumping():
        pyro.factor("toll", torch.where(pyro.sample("x", dist.Normal(0.0, 1.0)) > 1.7, -1.5, 0.0))

    model = jumping if cause == "misses part" else lambda: pyro.sample("x", dist.Beta(4.0, 0.25))
    with collected() as said:
        draws = secf.from_pyro(model, {"x": 0.3 + 0.6 * torch.rand(53, generator=generator())})
        assert not said
        table = secf.summary(secf.refine(draws, chains=203, steps=200))
    assert any(cause in text for text in said) and not table["x"]["reliable"]
