"""`refine` and `sample` on two gloo ranks with unequal shares."""

import datetime
import warnings

import pytest
import torch
import torch.distributed as dist
from scipy import stats

import torchsecf as secf
from tests.targets import shapes, skewed, skewed_log_prob, skewed_mean

from .test_sample import counts

pytestmark = pytest.mark.slow
FIRST = stats.loggamma(2)


def work(rank, folder):
    warnings.simplefilter("error", secf.SteinWarning)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    draws = secf.Draws(*skewed((40, 70)[rank], 2, seed=rank), process_group=dist.group.WORLD)
    try:
        secf.refine(draws, None if rank else skewed_log_prob)
    except ValueError as error:
        found = {"mistake": str(error)}
    refined, method = secf.refine(draws, skewed_log_prob, chains=101, precision=0.02), secf.ZV(1)
    row = secf.summary(refined, method, quantiles="plain")["x"]
    found |= {"samples": refined.samples, "row": row, "default": secf.summary(refined)["x"]}
    for name, result in {
        "estimate": secf.estimate(lambda x: x, refined, method),
        "quantile": secf.quantile(refined.samples[:, 0], refined, 0.9, secf.MC()),
        "cdf": secf.cdf(lambda x: x[:, 0], refined, 0.0, secf.MC()),
        "evidence": secf.log_evidence(refined, method=method),
    }.items():
        found[name] = result.mean, result.mcse
    sampled = secf.sample(counts, torch.tensor([3.0, 8.0]), chains=75, process_group=dist.group.WORLD)
    found |= {"chains": sampled.num_chains, "rates": secf.summary(sampled)["rate"]}
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


def test_each_rank_runs_its_own_share_to_one_precision(ranks):
    first, second = (rank["samples"] for rank in ranks)
    assert len(first) * 51 == len(second) * 50
    assert not torch.isin(first, second).any()
    row = ranks[0]["row"]
    torch.testing.assert_close(row, ranks[1]["row"], atol=0, rtol=0)
    assert (ranks[0]["default"]["mcse"] < 0.02 * row["std"]).all()
    torch.testing.assert_close(row["mean"], ranks[0]["estimate"][0])
    torch.testing.assert_close(row["mcse"], ranks[0]["estimate"][1], atol=0, rtol=0.3)


@pytest.mark.parametrize(
    ("name", "exact"),
    [
        ("estimate", skewed_mean(2)),
        ("quantile", FIRST.ppf(0.9)),
        ("cdf", FIRST.cdf(0)),
        ("evidence", shapes(2).lgamma().sum()),
    ],
)
def test_every_call_gives_each_rank_the_closed_form(ranks, name, exact):
    torch.testing.assert_close(ranks[0][name], ranks[1][name], atol=0, rtol=0)
    mean, mcse = ranks[0][name]
    assert ((mean - exact).abs() < 4 * mcse).all()


def test_the_ranks_share_the_chains_of_a_model(ranks):
    assert [rank["chains"] for rank in ranks] == [37, 38]
    torch.testing.assert_close(row := ranks[0]["rates"], ranks[1]["rates"], atol=0, rtol=0)
    assert ((row["mean"] - torch.tensor([2.5, 5.0])).abs() < 4 * row["mcse"]).all()


def test_a_mistake_on_one_rank_raises_on_both(ranks):
    assert all("needs the model" in rank["mistake"] for rank in ranks)
