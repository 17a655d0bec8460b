"""The pieces of Auto, each against a plainly written equivalent."""

import numpy as np
import pytest
import torch
from scipy.optimize import nnls

import torchsecf as secf
from tests.targets import dense_secf, design, generator, integrands, skewed, skewed_log_prob
from torchsecf.draws.problem import Problem
from torchsecf.draws.repeats import fold_slices
from torchsecf.draws.whitening import Frame
from torchsecf.methods.auto import learning, ridge, stacking
from torchsecf.methods.auto.features import Features, noise
from torchsecf.methods.auto.rows import Rows, distinct_rows
from torchsecf.methods.auto.warped import WarpedGram, count_parameters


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
def test_a_ridge_fit_equals_a_dense_solve_with_and_without_each_fold(kernel):
    (x, u), folds = skewed(41, 2), fold_slices(41, 4)
    values, columns, mass = integrands(x), design(x, u, 2), normal(41).softmax(0)
    rows = Rows(x[None], u[None], values[None], mass[None], folds)
    features, matrix, variances = Features.polynomial(Frame(), rows, 2, 1), torch.zeros(41, 41), 1 / mass
    if kernel:
        gram, nugget = random_kernel(2), x.new_tensor([[1e-3, 1e-2]])
        features, matrix = features.with_kernel(gram, nugget, rows, 41), gram.block(*[rows.x, rows.u] * 2)[0]
        variances = noise(matrix.diagonal()[None], nugget, rows.present)[0]

    def residuals(kept):
        a, b = dense_secf((matrix + variances.diag())[kept][:, kept], columns[kept], values[kept])
        return values - matrix.to(a)[:, kept] @ a - columns[:, 1:] @ b[1:]

    found, everything = ridge.fit("", features, rows), torch.arange(41)
    torch.testing.assert_close(found.mean[0], mass @ residuals(everything))
    for fold, move in zip(folds, found.moves[0], strict=True):
        refit = residuals(everything[(everything < fold.start) | (everything >= fold.stop)])
        torch.testing.assert_close(found.held_out[0, fold], refit[fold])
        torch.testing.assert_close(found.mean[0] + move, mass @ refit)


@pytest.mark.parametrize(("features", "k"), [(4, 2), (4, 30), (20, 30)])
def test_every_order_of_the_held_out_product_is_the_dense_one(features, k):
    left, z, right = normal(1, 9, features), normal(1, 8, features), normal(1, 8, k)
    matrix = z @ z.mT + torch.eye(8)
    found = ridge._product(left, z, torch.linalg.cholesky(matrix), right)
    torch.testing.assert_close(found, left @ z.mT @ matrix.inverse() @ right)


def test_the_learning_gradient_is_that_of_its_objective():
    x, u = skewed(45, 2, batch=(1,))
    rows = Rows(x, u, integrands(x), torch.ones_like(x[..., 0]), [slice(0, 45)])
    members = torch.tensor([[True, False, True]])
    evidence = learning._Evidence(
        rows,
        Features.polynomial(Frame(), rows, 2, 1 / 3),
        members,
        x.new_full((1, 1, 1), 2.0),
        x.new_full((1, 1), 1e-3),
    )
    theta = (0.3 * normal(1, 2 + count_parameters(2))).requires_grad_()

    gram, nugget = evidence.unpack(theta)
    matrix = (
        gram.block(x, u, x, u)[0]
        + noise(gram.diagonal(x, u), nugget + learning._STEADYING, rows.present)[0].diag()
    )
    columns, values = design(x[0], u[0], 2), rows.values[0][:, members[0]]
    energy = (dense_secf(matrix, columns, values)[0] * values).sum(0).log().mean()
    information = columns.T @ torch.linalg.solve(matrix, columns)
    variance = energy + information.inverse()[0, 0].log()
    prior = evidence.prior[0, 0] / 2 * theta[0, 5:].square().sum()
    objective = (matrix.logdet() + information.logdet() + prior) / 39 + energy + learning._AIM * variance
    with torch.no_grad():
        found = evidence.gradient(theta.detach())
    torch.testing.assert_close(found, torch.autograd.grad(objective, theta)[0])


def test_the_stacking_solver_agrees_with_scipy():
    residuals = normal(50, 1) + 0.3 * normal(50, 8, seed=1)
    matrix = residuals.T.corrcoef() + stacking._SHRINKAGE * torch.eye(8)
    target = torch.linspace(0.8, 1, 8, dtype=torch.float64)
    factor = np.linalg.cholesky(matrix.numpy())
    expected = nnls(factor.T, np.linalg.solve(factor, target.numpy()))[0]
    assert 0 < np.count_nonzero(expected) < 8
    np.testing.assert_allclose(stacking._non_negative(matrix, target), expected, atol=1e-3)


def test_thinning_keeps_the_remote_rows_and_the_total_mass():
    x, u = skewed(2000, 1, batch=(1,))
    rows = Rows(x, u, x, torch.full_like(x[..., 0], 1 / 2000), fold_slices(2000, 4))
    priority = 0.1 + (x[..., 0] - x.mean()).abs() ** 3
    some = rows.thinned(400, priority)
    assert some.x.unique().numel() == 400
    assert torch.isin(x[0, priority[0].topk(20).indices], some.x).all()
    assert some.mass.sum() == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize("chains", [1, 3, 4, 12])
def test_no_fold_straddles_two_chains(chains):
    x, u = skewed(101, 2, batch=(chains,))
    x[0, :60], u[0, :60] = x[0, 60], u[0, 60]
    problem = Problem.of(secf.Draws(x, u, group_by_chain=True))
    chain = torch.arange(chains, dtype=torch.float64).repeat_interleave(101)[None, :, None]
    rows, distinct = distinct_rows(problem, chain)
    assert len(rows.folds) >= 10
    assert all(rows.values[:, fold].unique().numel() == 1 for fold in rows.folds)
    assert torch.equal(distinct.expand(rows.x), problem.x)
