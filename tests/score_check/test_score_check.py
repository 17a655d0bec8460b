import re
import warnings
from collections import defaultdict

import numpy as np
import pytest
import torch

from benchmarks import score_check as cases
from tests.targets import skewed
from torchsecf import ZV, Draws, SteinWarning, estimate
from torchsecf.draws.problem import Problem
from torchsecf.score_check.check import check_scores
from torchsecf.score_check.sample import Sample


def said(draws):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        check_scores(Problem.of(draws))
    assert len(caught) <= 1
    return str(caught[0].message) if caught else ""


def chains(target, autocorrelation=False, d=3, seed=0):
    """Twenty runs of 1,000 draws with independent coordinates."""
    rng = np.random.default_rng(seed)
    shape = (20, 1000, d)
    return cases.langevin(rng, target, shape, 0.9) if autocorrelation else target[0](rng, shape)


@pytest.fixture(
    scope="module",
    params=[(target, chain) for target in (cases.gaussian, cases.log_gamma) for chain in (False, True)],
    ids=lambda param: f"{param[0].__name__}-{'MALA' if param[1] else 'iid'}",
)
def runs(request):
    target = request.param[0]()
    return chains(target, request.param[1]), target[2]


def named(words, x, u):
    return np.mean([re.search(words, message) is not None for message in cases.messages(x, u)])


MISTAKES = {
    "negated": (r"slope.* about -(0\.[5-9]|1)", lambda u: -u),
    "shifted": ("out of step", lambda u: np.roll(u, 1, 1)),
    "shuffled": ("rows", lambda u: u[:, np.random.default_rng(0).permutation(1000)]),
    "swapped": ("columns", lambda u: u[..., [1, 0, 2]]),
    "mean for sum": (r"slope.* about 0\.0[12]", lambda u: u / 50),
    "doubled": (r"slope.* about (1\.[5-9]|2)", lambda u: 2 * u),
}


@pytest.mark.slow
@pytest.mark.parametrize("mistake", MISTAKES)
def test_a_wrong_score_is_caught_and_described(runs, mistake):
    (y, score), (words, change) = runs, MISTAKES[mistake]
    x, u = cases.mix(np.random.default_rng(0), y, score(y), 0.6)
    assert named(words, x, change(u)) >= 0.95


def test_warm_up_is_caught_and_named(runs):
    y, score = runs
    y = y - 10 * 0.97 ** np.arange(1000)[:, None]
    assert named("warm-up", *cases.mix(np.random.default_rng(0), y, score(y), 0.6)) >= 0.95


@pytest.mark.slow
def test_a_missing_jacobian_and_constrained_draws_are_caught_and_named(runs):
    y, score = runs
    assert named("Jacobian", y, score(y) - 1) >= 0.95
    assert named("unconstrained points", np.exp(y), score(y)) >= 0.95


def test_a_density_that_stops_at_a_boundary_is_caught_and_named():
    half, exponential = abs(chains(cases.gaussian(), True)), np.exp(chains(cases.log_gamma(1.0)))
    assert named("boundary", half, -half) >= 0.95
    assert named("boundary", exponential, -np.ones_like(exponential)) >= 0.95


@pytest.mark.slow
def test_correct_draws_rarely_warn():
    alarms = defaultdict(list)
    for name, x, u, options in cases.correct(np.random.default_rng(0), 3, longest=10_000):
        alarms[name] += map(bool, cases.messages(x, u, **options))
    assert sum(map(sum, alarms.values())) <= 0.02 * sum(map(len, alarms.values())), alarms
    assert not any(alarms["ULA, large step"])


def test_a_large_batch_stays_quiet_and_its_one_faulty_problem_is_named():
    x, u = skewed(200, 2, batch=(500,))
    assert not said(Draws(x, u))
    u[7] *= -1
    assert "of problem 7 in the batch, so" in said(Draws(x, u))


def test_importance_weights_are_used():
    x = 0.5 + 1.3 * torch.from_numpy(chains(cases.gaussian(), d=2)[0])
    logs = ((x - 0.5).square() / 1.3**2 - x.square()).sum(1) / 2
    assert not said(Draws(x, -x, log_weights=logs))
    assert said(Draws(x, -x))
    assert "negated" in said(Draws(x, x, log_weights=logs))


def test_the_warning_names_the_site_the_lag_and_the_factor():
    x, u = skewed(1000, 3)
    sites = {"fixed": torch.zeros(1000), "a": x[:, 0], "b": x[:, 1:]}
    scores = {"fixed": torch.ones(1000), "a": u[:, 0], "b": u[:, 1:] * torch.tensor([1, -1])}
    assert "in coordinate b[1], so" in said(Draws(sites, scores))
    assert "fits the draw in row i - 3" in said(Draws(x, u.roll(3, 0)))
    factor = float(said(Draws(x, u / 100)).partition("about ")[2].partition(" ")[0])
    assert factor == pytest.approx(0.01, rel=0.2)


def test_a_long_run_is_checked_on_a_bounded_sample():
    x, u = skewed(200_000, 2)
    assert Sample.of(Problem.of(Draws(x, u)), [0, 1]).z.shape[-1] <= 8192
    assert not said(Draws(x, u))
    assert "out of step" in said(Draws(x, u.roll(-1, 0)))
    assert "negated" in said(Draws(x, -u))


def test_estimate_runs_the_check_unless_told_not_to():
    x, u = skewed(1000, 2)
    with pytest.warns(SteinWarning, match="negated") as caught:
        estimate(x, Draws(x, -u), ZV())
    assert caught[0].filename == __file__
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        estimate(x, Draws(x, -u), ZV(), diagnostics=False)


@pytest.mark.slow
@pytest.mark.parametrize(("factor", "passes"), [(1, True), (-1, False), (2, False), (3, False)])
def test_a_hierarchy_whose_hub_mixes_slowly(factor, passes):
    """Antithetic units and a slow hub, as NUTS gives them, in 150 dimensions."""
    rng = np.random.default_rng(0)
    z = np.concatenate(
        [cases.autoregression(rng, (4, 1000, d), rho) for d, rho in ((1, 0.9), (149, -0.2))], -1
    )
    z[..., 0] /= 6
    x, u = cases.funnel(z)
    u[..., 0] -= 35 * x[..., 0] / 9
    assert [not message for message in cases.messages(x, factor * u)] == [passes] * 4
