import pyro
import pytest
import torch
from gpytorch.kernels import RBFKernel, ScaleKernel
from pyro.infer import MCMC
from torch.utils._python_dispatch import TorchDispatchMode

from tests.targets import generator, skewed, skewed_mean, stein_matrix
from torchsecf import MALA, from_pyro
from torchsecf.draws.draws import Draws
from torchsecf.kernels import RBFSteinKernel, RQSteinKernel
from torchsecf.thinning import ksd, thin


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr("torchsecf.kernels.gram.FEWEST_ROWS", 16)
    monkeypatch.setattr("torchsecf.kernels.gram.tile_size", lambda device: 1)


def default_matrix(x, u):
    square = torch.pdist(x.detach().unique(dim=0)).square().quantile(0.5) / 2
    return stein_matrix(lambda a, b: (1 + (a - b).square().sum() / square).rsqrt(), x, u, x, u, 1)


def greedy(matrix, m):
    chosen = []
    for _ in range(m):
        totals = [matrix[[*chosen, i]][:, [*chosen, i]].sum() for i in range(len(matrix))]
        chosen.append(int(torch.stack(totals).argmin()))
    return chosen


def test_default_ksd_is_the_dense_one_and_counts_repeats(small_blocks):
    x, u = (torch.cat([t, t[:9], t[:3]]) for t in skewed(50, 3))
    torch.testing.assert_close(ksd(Draws(x, u)), default_matrix(x, u).mean().sqrt(), rtol=1e-10, atol=0)


def test_weighted_ksd_and_its_gradients_are_the_dense_ones(small_blocks):
    x, u = skewed(40, 2)
    logs = torch.randn(40, generator=generator(), dtype=torch.float64)
    kernel = ScaleKernel(RBFSteinKernel(lengthscale=1.3)).double()
    leaves = [t.requires_grad_() for t in (x, u, logs)] + list(kernel.parameters())

    def base(a, b):
        return (-(a - b).square().sum() / (2 * kernel.base_kernel.lengthscale[0, 0] ** 2)).exp()

    w = logs.softmax(0)
    expected = (kernel.outputscale * w @ stein_matrix(base, x, u, x, u, 2) @ w).sqrt()
    value = ksd(Draws(x, u, log_weights=logs), kernel)
    torch.testing.assert_close(value, expected)
    torch.testing.assert_close(torch.autograd.grad(value, leaves), torch.autograd.grad(expected, leaves))


def test_thinning_is_the_greedy_search(small_blocks):
    x, u = skewed(300, 2)
    assert thin(Draws(x, u), 8).tolist() == greedy(default_matrix(x, u), 8)


def test_thinning_removes_warm_up_and_bias():
    x = skewed_mean(1) + 0.5 + 1.5 * torch.randn(2000, 1, generator=generator(), dtype=torch.float64)
    x[:200] -= 12
    u = 2 - x.exp()
    kernel = RQSteinKernel(alpha=0.5, stein_order=1, lengthscale=1.0)
    chosen = thin(Draws(x, u), 60, kernel)
    assert abs(x[chosen].mean() - skewed_mean(1)) < abs(x.mean() - skewed_mean(1)) / 3
    assert ksd(Draws(x[chosen], u[chosen]), kernel) < ksd(Draws(*skewed(60, 1)), kernel) / 2


def test_thinning_never_chooses_a_draw_of_weight_zero():
    x, u = skewed(50, 2)
    best = thin(Draws(x, u), 5)
    logs = torch.zeros(50).index_fill(0, best, -torch.inf)
    assert not torch.isin(thin(Draws(x, u, log_weights=logs), 70), best).any()


def test_a_batch_is_its_problems_one_at_a_time():
    x, u = skewed(30, 2, batch=(2, 3))
    x[0, 1, 20:], u[0, 1, 20:] = x[0, 1, :10], u[0, 1, :10]
    alone = [Draws(*pair) for pair in zip(x.flatten(0, 1), u.flatten(0, 1), strict=True)]
    torch.testing.assert_close(ksd(Draws(x, u)), torch.stack([ksd(one) for one in alone]).view(2, 3))
    together = thin(Draws(x, u), 4)
    assert together.shape == (2, 3, 4)
    for one, chosen in zip(alone, together.flatten(0, 1), strict=True):
        assert torch.equal(one.samples[chosen], one.samples[thin(one, 4)])


def test_offsets_chains_and_float32():
    x, u = skewed(60, 2)
    value = ksd(Draws(x, u))
    torch.testing.assert_close(ksd(Draws(x + 1e6, u)), value)
    torch.testing.assert_close(ksd(Draws(x.view(3, 20, 2), u.view(3, 20, 2), group_by_chain=True)), value)
    torch.testing.assert_close(ksd(Draws(x.float(), u.float())), value.float())
    assert not ksd(Draws(x, u)).requires_grad


def test_a_pyro_run_is_accepted():
    with torch.random.fork_rng():
        torch.manual_seed(0)
        sampler = MALA(lambda: pyro.sample("rate", pyro.distributions.Gamma(3.0, 1.0)))
        mcmc = MCMC(sampler, num_samples=40, warmup_steps=20, disable_progbar=True)
        mcmc.run()
    assert ksd(mcmc) == ksd(from_pyro(mcmc))
    assert torch.equal(thin(mcmc, 5), thin(from_pyro(mcmc), 5))


def test_the_matrix_is_never_held():
    sizes = []

    class Record(TorchDispatchMode):
        def __torch_dispatch__(self, function, types, args=(), kwargs=None):
            result = function(*args, **(kwargs or {}))
            sizes.append(result.numel() if isinstance(result, torch.Tensor) else 0)
            return result

    draws = Draws(*skewed(5000, 2))
    with Record():
        ksd(draws), thin(draws, 3)
    assert max(sizes) < 5000**2 / 10


def test_a_bar_is_shown_on_request(capsys):
    draws = Draws(*skewed(20, 2))
    ksd(draws), thin(draws, 3)
    assert not capsys.readouterr().err
    ksd(draws, progress=True), thin(draws, 3, progress=True)
    shown = capsys.readouterr().err
    assert "Stein discrepancy" in shown and "Stein thinning" in shown


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda x, u: thin(Draws(x, u), 0), ValueError, "m must be at least 1"),
        (lambda x, u: thin(Draws(x, u), 2.5), TypeError, "m must be an integer"),
        (lambda x, u: ksd(x), TypeError, "must be Draws"),
        (lambda x, u: ksd(Draws(x, u), RBFKernel()), TypeError, "Stein kernel"),
        (lambda x, u: ksd(Draws(x[:1], u[:1])), ValueError, "two distinct draws"),
        (lambda x, u: ksd(Draws(x, u * 1e200)), ValueError, "overflowed"),
        (lambda x, u: thin(Draws(x, u * 1e200), 3), ValueError, "overflowed"),
    ],
)
def test_bad_input_is_refused(call, error, words):
    with pytest.raises(error, match=words):
        call(*skewed(10, 2))
