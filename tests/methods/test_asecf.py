import pytest
import torch

import torchsecf as secf
from tests.targets import design, generator, integrands, skewed, skewed_mean
from torchsecf.draws.problem import Problem
from torchsecf.linalg import falkon

pytestmark = pytest.mark.filterwarnings(
    "error:ASECF did not converge", "ignore:^(?!ASECF):torchsecf.SteinWarning"
)


@pytest.fixture(autouse=True)
def small_slabs(monkeypatch):
    monkeypatch.setattr(falkon, "slab_size", lambda device: 2**13)


def kernel(lengthscale=1.0, **options):
    return secf.RQSteinKernel(packed=True, lengthscale=lengthscale, **options)


def dense(x, u, landmarks, order, rows=slice(None), weights=None, nugget=0.0):
    """The paper's penalised least squares, on `rows`: its columns at every draw, and the coefficients."""
    matrix, columns = kernel()(torch.cat([x, u], 1)).to_dense().detach(), design(x, u, order)
    ridge = (nugget * matrix.diagonal().mean()).sqrt() * torch.linalg.cholesky(
        matrix[landmarks][:, landmarks]
    ).T
    penalty = torch.nn.functional.pad(torch.cat([columns[landmarks].T, ridge]), (columns.shape[1], 0))
    both, root = (
        torch.cat([columns, matrix[:, landmarks]], 1),
        1 if weights is None else weights.sqrt()[:, None],
    )
    targets = torch.cat([(integrands(x) * root)[rows], x.new_zeros(len(penalty), 3)])
    return both, torch.linalg.lstsq(
        torch.cat([(both * root)[rows], penalty]), targets, driver="gelsd"
    ).solution


@pytest.mark.parametrize("nugget", [0, 1e-3])
@pytest.mark.parametrize("scale", [1e-3, 1, 1e3])
def test_with_every_draw_a_landmark_it_is_secf(scale, nugget):
    x, u = skewed(70, 3)
    draws, options = secf.Draws(x * scale, u / scale), {"kernel": kernel(scale), "nugget": nugget}
    exact = secf.estimate(integrands(x), draws, secf.SECF(2, **options))
    found = secf.estimate(
        integrands(x), draws, secf.ASECF(2, landmarks=70, tol=1e-10, **options), diagnostics=False
    )
    torch.testing.assert_close(found.mean, exact.mean, atol=1e-8, rtol=0)


@pytest.mark.parametrize(("order", "weighted", "nugget"), [(1, False, 0), (2, False, 0), (1, True, 1e-2)])
def test_with_fewer_it_is_the_dense_least_squares_solve(order, weighted, nugget):
    x, u = skewed(700, 3)
    landmarks = list(range(3, 700, 17))
    logs = torch.randn(700, generator=generator(), dtype=torch.float64) if weighted else None
    both, expected = dense(
        x, u, landmarks, order, weights=700 * logs.softmax(0) if weighted else None, nugget=nugget
    )
    method = secf.ASECF(order, kernel(), landmarks=landmarks + landmarks[:2], tol=1e-11, nugget=nugget)
    result = secf.estimate(integrands, secf.Draws(x, u, log_weights=logs), method)
    torch.testing.assert_close(result.mean, expected[0], atol=1e-9, rtol=0)
    torch.testing.assert_close(result.interpolant(x, u), both @ expected)


def test_held_out_values_equal_refits():
    x, u = skewed(200, 2)
    landmarks, everything = list(range(0, 200, 13)), torch.arange(200)
    method = secf.ASECF(1, kernel(), landmarks=landmarks, tol=1e-11)
    found = method._fit(Problem(x[None], u[None]), integrands(x)[None], True).held_out[0]
    for fold in everything.split(40):
        both, theta = dense(x, u, landmarks, 1, rows=~torch.isin(everything, fold))
        torch.testing.assert_close(found[fold], integrands(x)[fold] - both[fold, 1:] @ theta[1:])


def test_each_integrand_stops_on_its_own():
    x, u = skewed(900, 3)
    values, method = torch.cat([integrands(x), torch.ones_like(x[:, :1])], 1), secf.ASECF(1, kernel())
    together = secf.estimate(values, secf.Draws(x, u), method, diagnostics=False)
    alone = secf.estimate(values[:, 1], secf.Draws(x, u), method, diagnostics=False)
    assert together.info["landmarks"] == 30
    assert together.info["iterations"][3] == 0 < together.info["iterations"][1] == alone.info["iterations"]
    torch.testing.assert_close(together.mean[1], alone.mean, atol=1e-7, rtol=0)


@pytest.mark.parametrize("nugget", [0, 1e-11])
@pytest.mark.parametrize("width", [4, 8])
def test_it_converges_where_the_kernel_block_is_nearly_singular(width, nugget):
    x, u = skewed(3000, 3)
    method = secf.ASECF(2, kernel(width * 3**0.5, stein_order=1), landmarks=150, whiten=True, nugget=nugget)
    result = secf.estimate(x, secf.Draws(x, u), method, diagnostics=False)
    assert (result.mean - skewed_mean(3)).norm() < (result.mc_mean - skewed_mean(3)).norm() / 100


def test_it_warns_with_the_residual_if_it_does_not_converge():
    method = secf.ASECF(1, kernel(), tol=1e-30)
    with pytest.warns(secf.SteinWarning, match=r"did not converge: the relative residual is \d"):
        secf.estimate(integrands, secf.Draws(*skewed(60, 2)), method, diagnostics=False)


def test_landmarks_are_fixed_unless_a_generator_is_given():
    draws, state = secf.Draws(*skewed(200, 2)), torch.get_rng_state()
    first, again, other = (
        secf.estimate(integrands, draws, secf.ASECF(1, kernel()), generator=g, diagnostics=False).mean
        for g in (None, None, generator(5))
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)
    assert torch.equal(state, torch.get_rng_state())


def test_a_long_pass_at_the_default_tolerance_is_the_dense_solve_too():
    x, u = skewed(1200, 3)
    landmarks = list(range(0, 1200, 60))
    result = secf.estimate(integrands, secf.Draws(x, u), secf.ASECF(1, kernel(), landmarks=landmarks))
    torch.testing.assert_close(result.mean, dense(x, u, landmarks, 1)[1][0], atol=1e-9, rtol=0)


def test_with_every_draw_a_landmark_it_tunes_as_secf_does():
    draws, options = secf.Draws(*skewed(50, 3)), {"tune": [0.3, 0.7, 2]}
    methods = secf.SECF(**options), secf.ASECF(landmarks=50, tol=1e-8, **options)
    exact, found = (secf.estimate(integrands, draws, method) for method in methods)
    torch.testing.assert_close((found.mean, found.mcse), (exact.mean, exact.mcse), atol=1e-6, rtol=0)


def test_the_gradient_survives_a_nearly_singular_kernel_block():
    x, u = skewed(600, 3)
    directions = torch.randn(2, 600, 3, generator=generator(3), dtype=torch.float64)
    method = secf.ASECF(1, kernel(20.0, stein_order=1), landmarks=40)

    def mean(step):
        draws = secf.Draws(x + step * directions[0], u + step * directions[1])
        return secf.estimate(x[:, 0].sin(), draws, method, diagnostics=False).mean

    zero = torch.zeros((), dtype=torch.float64, requires_grad=True)
    (found,) = torch.autograd.grad(mean(zero), zero)
    # Rounding moves the difference by 3% at a step of 1e-6, and curvature by as much at 1e-4.
    assert found.item() == pytest.approx((mean(1e-5) - mean(-1e-5)).item() / 2e-5, rel=0.02)
