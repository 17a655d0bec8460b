"""Two gloo ranks with unequal shares. One pair of processes runs every case, since starting them is slow."""

import datetime
import warnings
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchsecf as secf
from tests.targets import integrands, skewed
from torchsecf.methods.auto import pooling

pytestmark = pytest.mark.slow
# The cut falls inside a run of repeats.
CUT = 101
METHODS = {
    "MC": secf.MC,
    "ZV": lambda: secf.ZV(2),
    "collinear basis": lambda: secf.ZV(basis=lambda x: torch.cat([x, 2 * x, x.sin()], 1)),
    "given landmarks": lambda: secf.ASECF(2, secf.RQSteinKernel(), landmarks=range(0, 360, 17), tol=1e-11),
    "cross-validated": lambda: secf.ASECF(tune=[0.5, 2], whiten=True, nugget=1e-4, tol=1e-11),
    "median": lambda: secf.ASECF(tune="median", tol=1e-11),
}
MISTAKES = {
    "NaN sample": "Found NaN in samples",
    "NaN value": "Found NaN in the integrand",
    "dimension": "ranks disagree",
    "method": "ranks disagree",
    "subset": "ranks disagree",
    "lengthscale": "ranks disagree",
    "exact": "cannot work across a process_group",
    "gradient": "Gradients do not flow",
    "backward": "Gradients do not flow",
}


def answers(name, weighted, rows=slice(None), group=None):
    x, u = (t.repeat_interleave(1 + torch.arange(180) % 3, 0) for t in skewed(180, 3))
    logs = (5 * x[rows, 0]).sin().masked_fill(x[rows, 1] > 2, -torch.inf) if weighted else None
    draws = secf.Draws(x[rows], u[rows], log_weights=logs, process_group=group)
    result = secf.estimate(integrands, draws, METHODS[name]())
    weights = None if name == "cross-validated" else secf.weights(draws, METHODS[name]()).detach()
    return result.mean.detach(), result.mc_mean, result.mcse, weights


def automatic(weighted, rows=slice(None), group=None):
    x, u = skewed(700, 3)
    draws = secf.Draws(
        x[rows], u[rows], log_weights=x[rows, 0] / 99 if weighted else None, process_group=group
    )
    result = secf.estimate(integrands, draws)
    return result.mean, result.mcse


def make_mistake(name, culprit):
    x, u = skewed(40, 2 + (name == "dimension" and culprit), seed=int(culprit))
    values = x.clone().requires_grad_(name == "gradient" and culprit)
    if name.startswith("NaN") and culprit:
        (x if name == "NaN sample" else values)[3] = torch.nan
    kernel = secf.RQSteinKernel(lengthscale=1 + (name == "lengthscale" and culprit))
    others = {"method": secf.ZV(1 + culprit), "subset": secf.ZV(subset=[5 * culprit]), "exact": secf.SECF()}
    method = others.get(name, secf.ASECF(1, kernel))
    secf.estimate(values, secf.Draws(x, u, process_group=dist.group.WORLD), method).mean.sum().backward()


def work(rank, folder):
    warnings.simplefilter("ignore", secf.SteinWarning)
    timeout = datetime.timedelta(seconds=120)
    dist.init_process_group("gloo", f"file://{folder}/store", timeout, world_size=2, rank=rank)
    rows, found = (slice(CUT), slice(CUT, None))[rank], {}
    for name in MISTAKES:
        try:
            make_mistake(name, rank == 1)
        except ValueError as error:
            found[name] = str(error)
    for name in METHODS:
        for weighted in (False, True):
            found[name, weighted] = answers(name, weighted, rows, dist.group.WORLD)
    rows = (slice(330), slice(330, None))[rank]
    found["Auto"] = [automatic(weighted, rows, dist.group.WORLD) for weighted in (False, True)]
    with mock.patch.object(pooling, "_MOST_POOLED", 0):
        found["two pools"] = automatic(False, rows, dist.group.WORLD)
    torch.save(found, folder / f"{rank}.pt")
    dist.destroy_process_group()


@pytest.fixture(scope="module")
def ranks(tmp_path_factory):
    folder = tmp_path_factory.mktemp("ranks")
    torch.multiprocessing.spawn(work, (folder,), nprocs=2)
    return [torch.load(folder / f"{rank}.pt") for rank in range(2)]


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("name", METHODS)
def test_two_ranks_give_what_one_process_gives(ranks, name, weighted):
    mean, plain, mcse, weights = answers(name, weighted)
    first, second = (rank[name, weighted] for rank in ranks)
    torch.testing.assert_close(first[:3], second[:3], atol=0, rtol=0)
    torch.testing.assert_close(first[:2], (mean, plain), atol=1e-9, rtol=0)
    # Each rank finds the autocorrelation of its own share.
    torch.testing.assert_close(first[2], mcse, atol=0, rtol=0.3)
    if weights is not None:
        # Repeats of the draw at the cut may divide its weight differently.
        found = torch.cat([first[3], second[3]]).cumsum(0)[5::6]
        torch.testing.assert_close(found, weights.cumsum(0)[5::6], atol=1e-9, rtol=0)


@pytest.mark.parametrize("weighted", [False, True])
def test_auto_on_two_ranks_is_auto_on_one(ranks, weighted):
    (mean, mcse), (first, second) = automatic(weighted), (rank["Auto"][weighted] for rank in ranks)
    torch.testing.assert_close(first, second, atol=0, rtol=0)
    assert ((first[0] - mean).abs() < mcse / 4).all()
    torch.testing.assert_close(first[1], mcse, atol=0, rtol=0.3)


def test_separate_pools_are_averaged_by_their_shares(ranks):
    (first, _), (second, _) = automatic(False, slice(330)), automatic(False, slice(330, None))
    (mean, mcse), (whole, error) = ranks[0]["two pools"], automatic(False)
    torch.testing.assert_close((mean, mcse), ranks[1]["two pools"], atol=0, rtol=0)
    assert ((mean - (330 * first + 370 * second) / 700).abs() < mcse / 4).all()
    assert ((mean - whole).abs() < 3 * mcse.hypot(error)).all()


@pytest.mark.parametrize("name", MISTAKES)
def test_a_mistake_on_one_rank_raises_on_both(ranks, name):
    assert all(MISTAKES[name] in rank[name] for rank in ranks)
