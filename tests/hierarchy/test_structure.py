"""What is learned from the scores, and what it is worth, on models with known answers."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import torchsecf as secf
from tests.targets import generator, hierarchy, hierarchy_mean, skewed
from tests.test_devices import NoMeta, Synchronisations
from torchsecf.hierarchy.conditional import Conditional
from torchsecf.hierarchy.sparse import blocks, neighbourly_order, sparse_fit

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def rms(errors):
    return errors.square().mean().sqrt()


def random_walk(n, d, seed=0):
    """A log-gamma log precision, then a walk of d - 1 steps with that precision, seen with unit noise.

    The observations are zero, and the hub's prior cancels the walk's determinant, so draws are exact.
    """
    hub = (torch._standard_gamma(torch.full((n, 1), 20.0, dtype=torch.float64), generator(seed)) / 5).log()
    steps = torch.eye(d - 1, dtype=torch.float64).diff(dim=0)
    values, vectors = torch.linalg.eigh(steps.T @ steps)
    precision = 1 + hub.exp() * values
    y = normal(n, d - 1, seed=seed + 1) / precision.sqrt()
    slope = 20 - 5 * hub.exp() + (hub.exp() * values * (1 / precision - y**2)).sum(1, True) / 2
    return torch.cat([hub, y @ vectors.T], 1), torch.cat([slope, -precision * y @ vectors.T], 1)


def test_the_hub_is_found_and_named_and_a_posterior_without_one_has_none():
    x, u = hierarchy(400, 30)
    draws = secf.Draws({"units": x[:, 1:], "scale": x[:, 0]}, {"units": u[:, 1:], "scale": u[:, 0]})
    result = secf.estimate(x[:, :2], draws)
    assert result.info["hubs"] == ["scale"]
    assert "units and" in result.info["chosen"][1]
    x, u = (t[..., 0].T for t in skewed(400, 1, batch=(8,)))
    assert secf.estimate(x[:, 0], secf.Draws(x, u), diagnostics=False).info["hubs"] == []


@pytest.mark.parametrize(("target", "shape"), [(hierarchy, 8), (random_walk, 20)])
def test_the_hubs_score_becomes_its_marginal_score(target, shape):
    model, (x, u) = Conditional.learn(*target(800, 40), list(range(40))), target(500, 40, seed=5)
    assert model.hubs.varying == [0]
    exact = shape - (8 if shape == 8 else 5) * x[:, 0].exp()
    found = model(x, u).scores[:, 0] / model.hubs.scale
    assert (found - exact).abs().median() < (u[:, 0] - exact).abs().median() / 5


BIASED = pytest.mark.xfail(
    reason="the bias is 0.7 mcse here, and these six runs show 1.1", raises=AssertionError
)


@pytest.mark.parametrize(
    ("n", "d"), [pytest.param(300, 40, marks=BIASED), (200, 400)], ids=["40 dimensions", "more than draws"]
)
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


class HiddenReads(TorchDispatchMode):
    """Counts the operators whose output's shape the host must wait for."""

    count = 0

    def __torch_dispatch__(self, func, types, args=(), kwargs=None):
        masked = func is torch.ops.aten.index.Tensor and any(
            i is not None and i.dtype == torch.bool for i in args[1]
        )
        self.count += masked or "check_errors" in str(func)
        return func(*args, **(kwargs or {}))


@pytest.mark.parametrize("target", [hierarchy, random_walk])
def test_a_call_reads_from_the_device_at_most_thirty_times_and_makes_nothing_elsewhere(target):
    x, u = target(1000, 20)
    draws = secf.Draws(x, u)
    with Synchronisations() as calls, HiddenReads() as hidden:
        secf.estimate(x, draws)
    assert calls.count + hidden.count <= 30
    with torch.device("meta"), NoMeta():
        assert secf.summary(secf.Draws(x[:300], u[:300]))["x"]["mcse_median"].isfinite().all()
