import pytest
import torch

import torchsecf as secf
from tests.targets import dense_secf, design, generator, integrands, skewed, skewed_mean, stein_matrix
from torchsecf.draws.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")


def rq_matrix(x, u, lam):
    return stein_matrix(lambda a, b: 1 / (1 + (a - b).square().sum() / lam**2), x, u, x, u, 2)


def rq(lam):
    return secf.RQSteinKernel(lengthscale=lam / 2**0.5)


def refits(matrix, columns, values):
    """Each fold's residuals, and its values less the control variate, from a fit to the other folds."""
    residuals, held_out, everything = [], [], torch.arange(len(values))
    for fold in everything.tensor_split(5):
        rest = everything[~torch.isin(everything, fold)]
        a, b = dense_secf(matrix[rest][:, rest], columns[rest], values[rest])
        residuals.append(values[fold] - matrix[fold][:, rest] @ a - columns[fold] @ b)
        held_out.append(residuals[-1] + b[0])
    return torch.cat(residuals), torch.cat(held_out)


@pytest.mark.parametrize("nugget", [0, 1e-2])
@pytest.mark.parametrize("order", [0, 1, 2])
def test_it_solves_the_papers_block_system(order, nugget):
    x, u = skewed(43, 3)
    plain, columns, values = rq_matrix(x, u, 1.3), design(x, u, order), integrands(x)
    matrix = plain + nugget * plain.diagonal().mean() * torch.eye(43, dtype=torch.float64)
    a, b = dense_secf(matrix, columns, values)
    weights = dense_secf(matrix, columns, torch.eye(43, dtype=torch.float64))[1][0]
    method, draws = secf.SECF(order, rq(1.3), nugget=nugget), secf.Draws(x, u)
    result = secf.estimate(values, draws, method)
    torch.testing.assert_close(result.mean, b[0])
    torch.testing.assert_close(secf.weights(draws, method), weights)
    torch.testing.assert_close(result.ksd, (weights @ plain @ weights).sqrt().expand(3))
    torch.testing.assert_close(result.bound, result.ksd * (a * (plain @ a)).sum(0).sqrt())
    torch.testing.assert_close(result.interpolant(x, u), plain @ a + columns @ b)
    held_out = method._fit(Problem(x[None], u[None]), values[None], True).held_out[0]
    torch.testing.assert_close(held_out, refits(matrix, columns, values)[1])


def test_cross_validation_picks_what_refits_pick_for_each_integrand():
    x, u = skewed(52, 4)
    values, columns = torch.cat([integrands(x), (6 * x[:, :1]).sin()], 1), design(x, u, 1)
    grid = torch.logspace(-1.5, 1, 6, dtype=torch.float64)
    matrices = [rq_matrix(x, u, lam) for lam in grid]
    best = torch.stack([refits(matrix, columns, values)[0].square().sum(0) for matrix in matrices]).argmin(0)
    assert len(best.unique()) > 1
    result = secf.estimate(values, secf.Draws(x, u), secf.SECF())
    assert result.info["lengthscale"] == pytest.approx((grid[best] / 2**0.5).tolist())
    expected = [dense_secf(matrices[i], columns, values)[1][0, j] for j, i in enumerate(best)]
    torch.testing.assert_close(result.mean, torch.stack(expected), atol=1e-5, rtol=0)
    torch.testing.assert_close(result.interpolant(x, u), values, atol=1e-3, rtol=0)


def test_tuning_leaves_the_users_kernel_alone():
    kernel, draws = rq(1.0), secf.Draws(*skewed(40, 2))
    before = {key: value.clone() for key, value in kernel.state_dict().items()}
    tuned = secf.estimate(integrands, draws, secf.SECF(kernel=kernel, tune=[2.5]))
    torch.testing.assert_close(kernel.state_dict(), before, atol=0, rtol=0)
    given = secf.estimate(integrands, draws, secf.SECF(kernel=secf.RQSteinKernel(lengthscale=2.5)))
    torch.testing.assert_close(tuned.mean, given.mean)


@pytest.mark.parametrize("method", [secf.CF(rq(1)), secf.SECF(2, tune="median", whiten=True), secf.ASECF()])
def test_repeated_draws_make_no_difference(method):
    x, u = skewed(40, 2)
    index = torch.cat(
        [torch.arange(40).repeat_interleave(2), torch.randint(40, (30,), generator=generator())]
    )
    once, often = (secf.estimate(integrands, secf.Draws(x[i], u[i]), method) for i in (slice(None), index))
    torch.testing.assert_close(often.mean, once.mean)


def test_a_nearly_singular_kernel_gets_jitter_and_says_so():
    draws = secf.Draws(*skewed(300, 2))
    narrow = secf.estimate(draws.samples, draws, secf.SECF(kernel=rq(0.1)))
    wide = secf.estimate(draws.samples, draws, secf.SECF(kernel=secf.RBFSteinKernel(lengthscale=5)))
    assert narrow.info["jitter"] == 0 < wide.info["jitter"] < 1e-11
    torch.testing.assert_close(wide.mean, skewed_mean(2), atol=1e-3, rtol=0)


def test_the_tiled_matrix_gives_the_dense_answer():
    x, u = skewed(500, 4)
    kernel = secf.RQSteinKernel(packed=True, lengthscale=0.7)
    expected = dense_secf(kernel(torch.cat([x, u], 1)).to_dense(), design(x, u, 1), integrands(x))[1][0]
    torch.testing.assert_close(
        secf.estimate(integrands, secf.Draws(x, u), secf.SECF(1, kernel)).mean, expected
    )


def test_large_problems_get_the_gradient_that_autograd_gives_small_ones(monkeypatch):
    x, u = (t[:, torch.arange(90).clamp_max(84)].requires_grad_() for t in skewed(90, 3, batch=(2,)))
    x.data[0, 5] = x.data[0, 4]
    method = secf.SECF(2, rq(1.2).double(), nugget=1e-3, whiten=True)

    def gradients():
        total = secf.estimate(integrands, secf.Draws(x, u), method, diagnostics=False).mean.square().sum()
        return torch.autograd.grad(total, [x, u, *method.parameters()])

    expected = gradients()
    monkeypatch.setattr("torchsecf.kernels.gram.tile_size", lambda device: 1000)
    torch.testing.assert_close(gradients(), expected)


def test_the_jackknife_equals_refits_that_are_averaged_over_every_draw():
    x, u = skewed(60, 2)
    matrix, columns, values = rq_matrix(x, u, 0.8), design(x, u, 1), integrands(x)
    fit = secf.SECF(1, rq(0.8))._fit(Problem(x[None], u[None]), values[None], True)
    refits = []
    for fold in range(5):
        rest = torch.arange(60) // 12 != fold
        a, b = dense_secf(matrix[rest][:, rest], columns[rest], values[rest])
        refits.append(b[0] + (values - matrix[:, rest] @ a - columns @ b).mean(0))
    expected = (torch.stack(refits) - fit.mean).norm(dim=0)
    torch.testing.assert_close(fit.jackknife[0].sqrt(), expected)


def test_a_kernel_assigned_later_is_used_as_it_is():
    draws, method = secf.Draws(*skewed(40, 2)), secf.SECF()
    method.kernel = rq(0.77)
    expected = secf.estimate(integrands, draws, secf.SECF(kernel=rq(0.77))).mean
    torch.testing.assert_close(secf.estimate(integrands, draws, method).mean, expected)


def test_the_parts_of_a_kernel_broadcast_over_the_batch():
    x, u = skewed(20, 2, batch=(2, 3))
    first, second = torch.tensor([[0.5], [1.0]]), torch.tensor([0.6, 0.8, 1.1])

    def mean(x, u, *lengthscales):
        a, b = (secf.RQSteinKernel(lengthscale=scale, batch_shape=scale.shape) for scale in lengthscales)
        return secf.estimate(integrands, secf.Draws(x, u), secf.SECF(1, a + b)).mean

    torch.testing.assert_close(
        mean(x, u, first, second)[1, 0], mean(x[1, 0], u[1, 0], first[1, 0], second[0])
    )


def test_the_bound_is_infinite_when_the_polynomial_alone_interpolates():
    assert secf.estimate(integrands, secf.Draws(*skewed(4, 3)), secf.SECF(1, rq(1))).bound.isinf().all()
