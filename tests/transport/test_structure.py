"""What is learned from the scores, and what it is worth, on models with known answers."""

import pytest
import torch

import torchsecf as secf
from benchmarks.operations import count
from tests.targets import funnels, generator, hierarchy, hierarchy_mean, random_walk, skewed
from tests.test_devices import NoMeta
from torchsecf.draws.folds import fold_rows
from torchsecf.draws.problem import Problem
from torchsecf.transport.conditional import Conditional, conditionals
from torchsecf.transport.coupling import blocks, neighbourly_order, sparse_fit
from torchsecf.transport.map import Transport

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def rms(errors):
    return errors.square().mean().sqrt()


def test_the_hub_is_found_and_named_and_a_posterior_without_one_has_none():
    x, u = hierarchy(400, 30)
    draws = secf.Draws({"units": x[:, 1:], "scale": x[:, 0]}, {"units": u[:, 1:], "scale": u[:, 0]})
    result = secf.estimate(x[:, :2], draws)
    assert result.info["hubs"] == ["scale"]
    assert "hubs and units" in result.info["chosen"][1]
    x, u = (t[..., 0].T for t in skewed(400, 1, batch=(8,)))
    assert secf.estimate(x[:, 0], secf.Draws(x, u), diagnostics=False).info["hubs"] == []


@pytest.mark.parametrize(("target", "shape"), [(hierarchy, 8), (random_walk, 20)])
def test_the_hubs_score_becomes_its_marginal_score(target, shape):
    transport, (x, u) = Transport.of_units(*target(800, 40), None), target(500, 40, seed=5)
    assert transport.hubs == [0]
    exact = shape - (8 if shape == 8 else 5) * x[:, 0].exp()
    found = Conditional(transport, x, u, torch.arange(500), False).hub_scores[:, 0] / transport.spread[0]
    assert (found - exact).abs().median() < (u[:, 0] - exact).abs().median() / 5


def test_the_hubs_held_out_score_obeys_steins_identity():
    excess = {True: [], False: []}
    for x, u in zip(*hierarchy(300, 40, batch=(12,)), strict=True):
        transport = Transport.of_units(x, u, None)
        exact = (8 - 8 * x[:, :1].exp()) * transport.spread[0]
        for held_out, own in excess.items():
            view = Conditional(transport, x, u, torch.arange(300), held_out)
            own.append(-(view.hubs * (view.hub_scores - exact)).mean())
    # Each of a unit's parameters that has seen the draws adds 39 / 300 to the exact score's slope.
    unseen, seen = (torch.stack(own).median() / (39 / 300) for own in excess.values())
    assert -1 < unseen < 0.25 and seen > 1


@pytest.mark.parametrize("n", [235, 4311])
def test_the_map_learns_equally_from_each_fold_and_from_no_copy(n):
    problem = Problem.of(secf.Draws(*hierarchy(n, 5)))
    rows, layout = conditionals(problem)[0].learning_rows, fold_rows(problem)
    assert layout.present[0, rows].all()
    assert (rows.view(10, -1) * 10 // layout.mass.shape[1] == torch.arange(10)[:, None]).all()


@pytest.mark.slow
def test_a_wide_problem_learns_from_part_of_its_draws_and_is_right():
    x, u = hierarchy(1503, 811)
    assert len(conditionals(Problem.of(secf.Draws(x, u)))[0].learning_rows) < 1400
    result = secf.estimate(x[:, :8], secf.Draws(x, u))
    assert ((result.mean - hierarchy_mean(8)).abs() < 3 * result.mcse).all()
    assert (result.gain[1:] > 4).all()


@pytest.mark.slow
@pytest.mark.parametrize(("n", "d"), [(300, 40), (200, 400)], ids=["40 dimensions", "more than draws"])
def test_the_hub_and_the_units_gain_with_no_bias_beyond_the_error(n, d):
    results = []
    for seed in range(6):
        x, u = hierarchy(n, d, seed)
        results.append(secf.estimate(x[:, :8], secf.Draws(x, u)))
    mean, plain, mcse = (
        torch.stack([getattr(r, key) for r in results]) for key in ("mean", "mc_mean", "mcse")
    )
    truth = hierarchy_mean(8)
    assert rms(mean[:, 1:] - truth[1:]) ** 2 < rms(plain[:, 1:] - truth[1:]) ** 2 / 2
    assert ((mean - truth).mean(0).abs() < mcse.mean(0)).all()
    assert ((mean - truth).abs() < 1.96 * mcse).double().mean() > 0.85


def test_many_small_funnels_gain_with_no_bias_beyond_the_error():
    runs = [secf.Draws(*funnels(600, 50, seed)) for seed in range(3)]
    ours, linear = ([secf.estimate(run.samples, run, how) for run in runs] for how in (None, secf.ZV()))
    truth, mcse = hierarchy_mean(2).repeat(25), torch.stack([result.mcse for result in ours])
    error, other = (torch.stack([result.mean for result in own]) - truth for own in (ours, linear))
    assert ((error / mcse).view(-1, 2).mean(0).abs() < 1).all()
    assert (error.abs() < 1.96 * mcse).double().mean() > 0.9
    assert rms(error) ** 2 < rms(other) ** 2 / 2


def test_four_chains_give_a_smaller_error_than_one():
    x, u = hierarchy(250, 20, batch=(4,))
    one, four = (secf.estimate(x[:c], secf.Draws(x[:c], u[:c], group_by_chain=True)) for c in (1, 4))
    assert rms(four.mean - hierarchy_mean(20)) < rms(one.mean - hierarchy_mean(20))


def test_a_batch_whose_problems_differ_in_structure_agrees_with_the_loop():
    (x, u), (y, v) = hierarchy(200, 8), skewed(200, 8)
    y[1:40:2], v[1:40:2] = y[:40:2], v[:40:2]
    x, u = torch.stack([x, y]), torch.stack([u, v])
    batch = secf.estimate(x[..., :2], secf.Draws(x, u))
    assert batch.info["hubs"] == [[0], []]
    for b in range(2):
        alone = secf.estimate(x[b, :, :2], secf.Draws(x[b], u[b]))
        assert ((batch.mean[b] - alone.mean).abs() < 0.3 * alone.mcse).all()
        torch.testing.assert_close(
            batch.interpolant(x, u)[b], alone.interpolant(x[b], u[b]), rtol=0, atol=0.05
        )


def test_a_sparse_fit_equals_least_squares_on_the_true_support():
    x = normal(400, 30).cumsum(1)
    x, support = x - x.mean(0), [3, 4, 20]
    y = x[:, support] @ normal(3, 1, seed=1).sign() + 0.1 * normal(400, 1, seed=2)
    y = y - y.mean()
    expected = torch.zeros_like(x[0])[:, None]
    expected[support] = torch.linalg.lstsq(x[:, support], y).solution
    torch.testing.assert_close(sparse_fit([x, x[:, :7]], [y, y])[0], expected)


def test_coordinates_that_interact_share_a_block():
    first = normal(400, 150)
    order = neighbourly_order(torch.cat([first, first + normal(400, 150, seed=1)], 1))
    block = {j: number for number, part in enumerate(blocks(400, 300)) for j in order[part]}
    assert len(set(block.values())) == 3
    assert sum(block[j] != block[j + 150] for j in range(150)) <= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    ("target", "d", "most"), [(skewed, 11, 30), (hierarchy, 20, 50), (random_walk, 20, 50)]
)
def test_a_call_seldom_waits_for_the_device(target, d, most):
    draws = secf.Draws(*target(300, d))
    waits, _ = count(lambda: secf.estimate(draws.samples, draws))
    assert waits.total() <= most, waits
    assert waits["_local_scalar_dense"] + waits["a copy to the host"] <= 30


@pytest.mark.parametrize(
    "wait",
    [
        lambda m: m.sum().item(),
        lambda m: m.tolist(),
        lambda m: m[m > 0],
        lambda m: m.new_tensor([1.0, 2.0]),
        lambda m: torch.cholesky_inverse(m),
        lambda m: torch.linalg.cholesky(m),
        lambda m: torch.linalg.eigh(m),
    ],
)
def test_every_kind_of_wait_is_counted(wait):
    assert count(lambda: wait(torch.eye(2)))[0].total() == 1


@pytest.mark.slow
@pytest.mark.parametrize("target", [hierarchy, random_walk])
def test_no_tensor_is_made_on_the_default_device(target):
    draws = secf.Draws(*target(300, 20))
    with torch.device("meta"), NoMeta():
        assert secf.summary(draws)["x"]["mcse_median"].isfinite().all()
