"""Kinks and heavy tails, where a smooth fit is most likely to be precise and wrong."""

import warnings

import pytest
import torch

import torchsecf as secf
from tests.targets import generator, skewed
from torchsecf.draws.problem import Problem
from torchsecf.uncertainty.series import Series
from torchsecf.uncertainty.tails import find_tails, pareto_index

GRID = torch.linspace(-10, 10, 400_001, dtype=torch.float64)
DATA = torch.tensor([-0.4, 0.3, 1.5], dtype=torch.float64)
KINKED = {
    "lasso": lambda x: -x.abs() / 0.3 - (x - 0.8) ** 2 / 0.5,
    "quantile regression": lambda x: (
        -((DATA - x[..., None]) * (0.8 - (x[..., None] > DATA).to(x))).sum(-1) * 4
    ),
    "hinge": lambda x: -(x**2) / 2 - 3 * (0.5 - x).clamp_min(0),
}


def quietly(*args):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", secf.SteinWarning)
        return secf.estimate(*args)


def silent_misses(result, truth):
    return int((((result.mean - truth).abs() > 5 * result.mcse) & result.reliable).sum())


@pytest.mark.slow
@pytest.mark.parametrize("method", [secf.Auto(), secf.SECF(1), secf.CF()], ids=["auto", "secf", "cf"])
@pytest.mark.parametrize("name", KINKED)
def test_a_kink_gives_no_precise_wrong_number(name, method):
    mass = KINKED[name](GRID).softmax(0)
    x = GRID[torch.searchsorted(mass.cumsum(0), torch.rand(16, 200, generator=generator()).double())]
    draws = secf.Draws.from_log_prob(x[..., None], lambda x: KINKED[name](x[..., 0]))
    result, truth = quietly(x, draws, method), mass @ GRID
    assert not silent_misses(result, truth)
    if isinstance(method, secf.Auto):
        assert (result.mean - truth).norm() < (result.mc_mean - truth).norm()


def test_an_integrand_that_grows_along_a_half_cauchy_tail():
    scale = (torch.rand(20, 256, 1, generator=generator(), dtype=torch.float64) * torch.pi / 2).tan()
    result = quietly(scale**-0.5, secf.Draws(scale.log(), -scale.log().tanh()))
    assert not silent_misses(result, 2**0.5)


@pytest.mark.parametrize("index", [0.0, 0.3, 0.8])
def test_the_pareto_index_of_a_generalised_pareto_sample(index):
    logs = -torch.rand(1, 20_000, 30, generator=generator(), dtype=torch.float64).log()
    sample = 1 + ((index * logs).expm1() / index if index else logs)
    assert pareto_index(sample.mT.topk(425).values)[0].mean() == pytest.approx(index, abs=0.05)


def test_a_tail_with_no_variance_is_allowed_for_even_where_it_looks_light():
    x = (torch.rand(400, 256, 1, generator=generator(), dtype=torch.float64) * torch.pi / 2).tan().log()
    problem = Problem(x, -x.tanh())
    tails = find_tails(problem, Series(problem, (0.55 * x).exp()))
    assert (tails.upper_excess > 0).double().mean() > 0.97


def test_one_warning_names_the_entries_in_doubt_and_spares_the_rest():
    x, u = skewed(2000, 2)
    values = torch.stack([x[:, 0], (-2.2 * x[:, 0]).exp(), x[:, 1] > 1, x[:, 0] == x[5, 0]], 1)
    with pytest.warns(secf.SteinWarning) as caught:
        result = secf.estimate(values, secf.Draws(x, u), secf.ZV())
    assert result.reliable.tolist() == [True, False, True, False]
    assert len(caught) == 1 and "3 of f" in str(caught[0].message)
    assert secf.estimate(values, secf.Draws(x, u), secf.ZV(), diagnostics=False).reliable is None


def test_scores_that_fail_their_check_put_every_entry_of_that_problem_in_doubt():
    x, u = skewed(400, 2, batch=(2,))
    u[1] *= 3
    with pytest.warns(secf.SteinWarning, match="scaled"):
        assert secf.estimate(x, secf.Draws(x, u), secf.ZV()).reliable.tolist() == [[True] * 2, [False] * 2]
