"""The pieces of Auto, each against a plainly written equivalent."""

import pytest
import torch

import torchsecf as secf
from tests.targets import dense_secf, design, generator, integrands, skewed, skewed_log_prob
from torchsecf.draws.folds import FOLDS, Rows, by_fold, fold_plan, fold_rows
from torchsecf.draws.problem import Problem
from torchsecf.draws.whitening import Frame
from torchsecf.linalg.ridge import regress
from torchsecf.methods.auto import learning
from torchsecf.methods.auto.fitting import Columns, fit, fit_out_of_fold
from torchsecf.methods.auto.kernels import kernel_columns
from torchsecf.methods.auto.polynomials import polynomial
from torchsecf.methods.auto.warped import SHARED, WarpedGram, count_parameters


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def random_kernel(d):
    return WarpedGram(0.7 * normal(1, count_parameters(d)), torch.full((1, 1, 1), 2.0, dtype=torch.float64))


def test_the_learned_kernel_has_mean_zero_for_any_parameters():
    axis = torch.linspace(-16, 6, 330, dtype=torch.float64)
    grid = torch.cartesian_prod(axis, axis).requires_grad_()
    log_prob = skewed_log_prob(grid)
    (scores,) = torch.autograd.grad(log_prob.sum(), grid)
    y, v = skewed(4, 2, batch=(1,))
    values = random_kernel(2).cross(grid.detach()[None], scores[None], y, v)[0]
    weights = log_prob.detach().softmax(0)
    assert ((weights @ values).abs() < 1e-7 * (weights @ values.abs())).all()


@pytest.mark.parametrize("d", [3, 17])
def test_the_learned_kernel_is_a_covariance_and_its_paths_agree(d):
    gram, (x, u) = random_kernel(d), skewed(40, d, batch=(1,))
    matrix = gram.block(x, u, x, u)
    torch.testing.assert_close(matrix, matrix.mT)
    torch.testing.assert_close(gram.cross(x, u, x, u), matrix)
    torch.testing.assert_close(gram.diagonal(x, u), matrix.diagonal(0, 1, 2))
    assert torch.linalg.eigvalsh(matrix).min() > 0


@pytest.mark.parametrize("kernel", [True, False], ids=["kernel", "least squares"])
def test_a_fit_equals_a_dense_solve_with_and_without_each_fold(kernel):
    x, u = skewed(40, 2)
    values, basis, mass = integrands(x), design(x, u, 2), normal(40).softmax(0)
    rows = Rows(x[None], u[None], values[None], mass[None])
    columns, matrix, variances = polynomial(Frame(), rows, most=2), torch.zeros(40, 40), 1 / mass
    if kernel:
        columns = kernel_columns(Frame(), rows, random_kernel(2), x.new_tensor([[1e-3, 1e-2]]), 40)
        matrix = random_kernel(2).block(*[rows.x, rows.u] * 2)[0]
        variances = 1e-3 * matrix.diagonal() + 1e-2 * matrix.diagonal().log().mean().exp()

    def residuals(kept):
        a, b = dense_secf((matrix + variances.diag())[kept][:, kept], basis[kept], values[kept])
        return values - matrix.to(a)[:, kept] @ a - basis[:, 1:] @ b[1:]

    found, fold = fit(columns, rows), torch.arange(40) * FOLDS // 40
    refits = torch.stack([residuals(fold != left_out) for left_out in range(FOLDS)])
    torch.testing.assert_close(found.mean[0], mass @ residuals(fold >= 0))
    torch.testing.assert_close(found.held_out[0], refits[fold, torch.arange(40)])
    torch.testing.assert_close(found.jackknife[0], (mass @ refits - found.mean).square().sum(0))


@pytest.mark.parametrize(("width", "k"), [(4, 2), (20, 2), (20, 30)])
def test_every_path_of_the_regression_is_a_refit_without_each_fold(width, k):
    x, y, penalty = normal(5, 8, width), normal(5, 8, k, seed=1), normal(width, seed=2).square()
    whole, without = regress(x, y, penalty)
    for left_out, slopes in enumerate([*without, whole]):
        a, b = (t[torch.arange(5) != left_out].flatten(0, 1) for t in (x, y))
        torch.testing.assert_close(slopes, torch.linalg.solve(a.T @ a + penalty.diag(), a.T @ b))


@pytest.mark.parametrize("kernel", [True, False], ids=["kernel", "least squares"])
def test_the_gradient_of_a_fit_is_that_of_its_estimate(kernel):
    x, u = skewed(30, 2, batch=(1,))
    rows = Rows(x, u, integrands(x), normal(1, 30).softmax(1))
    columns = polynomial(Frame(), rows)
    if kernel:
        columns = kernel_columns(Frame(), rows, random_kernel(2), x.new_tensor([[1e-3, 1e-2]]), 10)
    inputs = [t.clone().requires_grad_() for t in vars(rows).values()]
    assert torch.autograd.gradcheck(lambda *given: fit(columns, Rows(*given)).mean, inputs, fast_mode=True)


def test_columns_that_memorise_their_training_values_gain_nothing_out_of_fold():
    x, u = skewed(200, 1, batch=(1,))
    rows = Rows(x, u, normal(1, 200, 1), torch.full_like(x[..., 0], 1 / 200))

    def memorised(half):
        return Columns(lambda x, u: (x == half.x.mT).to(x) @ half.values, 1)

    pair = [memorised(rows.halves().problem(number)) for number in range(2)]
    assert fit_out_of_fold(pair, rows).held_out.var() == pytest.approx(float(rows.values.var()), rel=0.02)


def test_the_learning_gradient_is_that_of_its_objective():
    x, u = skewed(45, 2, batch=(1,))
    rows, basis = Rows(x, u, integrands(x), torch.ones_like(x[..., 0])), design(x[0], u[0], 2)
    objective = learning.Objective(rows, basis[None, :, 1:], torch.tensor([[True, False, True]]))
    theta = 0.3 * normal(1, 2 + count_parameters(2))
    theta[:, :2] += 2
    gram, nugget = objective.unpack(theta.requires_grad_())
    (own, typical), diagonal = nugget[0] + learning._JITTER, gram.diagonal(x, u)[0]
    matrix = gram.block(x, u, x, u)[0] + (own * diagonal + typical * diagonal.log().mean().exp()).diag()
    values, information = rows.values[0][:, ::2], basis.T @ torch.linalg.solve(matrix, basis)
    energy = (dense_secf(matrix, basis, values)[0] * values).sum(0).log().mean()
    prior = objective.prior[0, 0] / 2 * theta[0, 2 + len(SHARED) :].square().sum()
    total = (matrix.logdet() + information.logdet() + prior) / 39 + energy
    total = total + learning._VARIANCE_WEIGHT * (energy + information.inverse()[0, 0].log())
    with torch.no_grad():
        found = objective.gradient(theta.detach())
    torch.testing.assert_close(found, torch.autograd.grad(total, theta)[0])


def test_thinning_keeps_the_remote_rows_and_the_total_mass():
    x, u = skewed(2000, 1, batch=(1,))
    rows = Rows(x, u, x, torch.full_like(x[..., 0], 1 / 2000))
    priority = 0.1 + (x[..., 0] - x.mean()).abs() ** 3
    some = rows.thinned(400, priority)
    assert some.x.unique().numel() == 400
    assert torch.isin(x[0, priority[0].topk(20).indices], some.x).all()
    assert some.mass.sum() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("n", [100, 101, 137])
def test_the_folds_are_contiguous_and_no_draw_or_its_repeat_is_in_two(n):
    x, u = skewed(n, 1, batch=(2,))
    x[0, :60], u[0, :60], x[0, -1], u[0, -1] = x[0, 60], u[0, 60], x[0, 70], u[0, 70]
    problem = Problem.of(secf.Draws(x, u))
    plan, rows = fold_plan(problem), fold_rows(problem)
    torch.testing.assert_close(rows.average(rows.x), x.mean(1))
    assert torch.equal(plan.expand(rows.x), x)
    for own, folds in zip(x[..., 0], by_fold(rows.x[..., 0]), strict=True):
        in_order = [value for fold in folds for value in dict.fromkeys(fold.tolist())]
        assert in_order == list(dict.fromkeys(own.tolist()))
