import warnings

import numpy as np
import pytest
import torch

from tests.targets import design, gaussian, generator, integrands, skewed, skewed_mean
from torchsecf import MC, ZV, AutoZV, Draws, estimate, weights
from torchsecf.draws.problem import Problem

PENALISED = [ZV(2, penalty="ridge"), ZV(2, penalty="lasso"), ZV(2, penalty="elasticnet")]
EVERY = [*PENALISED, AutoZV()]


def quick(f, draws, method):
    return estimate(f, draws, method, diagnostics=False)


def linear_columns(u, w):
    """First-order columns of unit root mean square, centred, and their means."""
    columns = u / (w @ u.square()).sqrt()
    return columns - w @ columns, w @ columns


def weighted_case(n, d):
    x, u = skewed(n, d)
    logs = 0.3 * torch.randn(n, generator=generator(1), dtype=torch.float64)
    f = x[:, 0] + (3 * x[:, 1]).sin()
    w = logs.softmax(0)
    # Strengths are reported for values that lie within one of their mean.
    return x, u, logs, w, (f - w @ f) / (f - w @ f).abs().max()


@pytest.mark.parametrize(("n", "d"), [(60, 20), (40, 60)])
def test_ridge_is_the_dense_solve_at_the_best_strength(n, d):
    x, u, logs, w, f = weighted_case(n, d)
    columns, means = linear_columns(u, w)

    def solve(rows, strength):
        share = w * rows / (w @ rows)
        a = columns - share @ columns
        slopes = torch.linalg.solve(
            a.T @ (share[:, None] * a) + strength * torch.eye(d).to(a), a.T @ (share * f)
        )
        return slopes, f - share @ f - a @ slopes

    def error(strength):
        folds = (torch.arange(n) * 5 // n == torch.arange(5)[:, None]).double()
        return sum((w * fold) @ solve(1 - fold, strength)[1].square() for fold in folds)

    result = quick(f, Draws(x, u, log_weights=logs), ZV(penalty="ridge"))
    strength = result.info["strength"]
    torch.testing.assert_close(result.mean, -means @ solve(torch.ones_like(w), strength)[0])
    assert error(strength) <= min(error(strength * 10.0**power) for power in (-2, -1, 1, 2))


@pytest.mark.parametrize(("n", "d"), [(80, 40), (40, 60)])
def test_lasso_meets_its_optimality_conditions(n, d):
    x, u, logs, w, f = weighted_case(n, d)
    result = quick(f, Draws(x, u, log_weights=logs), ZV(penalty="lasso"))
    residual = f - result.interpolant(x, u)
    slopes = result.interpolant(x.new_zeros(d, d), torch.eye(d).to(x)) - result.mean
    pull = (w * residual) @ linear_columns(u, w)[0] / result.info["strength"]
    used = slopes.abs() > 1e-12
    assert 0 < used.sum() == result.info["nonzero"] < d
    assert abs(w @ residual) < 1e-12
    torch.testing.assert_close(pull[used], slopes[used].sign(), atol=0.02, rtol=0)
    assert pull[~used].abs().max() < 1.02


@pytest.mark.parametrize("share", [0.2, 0.7])
def test_the_elastic_net_minimises_its_objective(share):
    x, u, logs, w, f = weighted_case(80, 40)
    result = quick(f, Draws(x, u, log_weights=logs), ZV(penalty="elasticnet", l1_ratio=share))
    (columns, means), strength = linear_columns(u, w), result.info["strength"]
    slopes = torch.zeros_like(means)
    for _ in range(2000):  # proximal gradient steps
        slope = columns.T @ (w * (columns @ slopes - f)) + strength * (1 - share) * slopes
        slopes = torch.nn.functional.softshrink(slopes - 0.03 * slope, 0.03 * strength * share)
    assert 0 < slopes.count_nonzero() < 40
    torch.testing.assert_close(result.mean, -means @ slopes, atol=1e-4, rtol=0)


def test_lasso_finds_a_sparse_answer_among_more_columns_than_draws():
    x = torch.randn(80, 20, generator=generator(), dtype=torch.float64)
    f = 1 + x[:, 0] + x[:, 1] * x[:, 2]
    for method in ZV(2, penalty="lasso"), AutoZV():
        result = estimate(f, Draws(x, -x), method)
        assert abs(result.mean - 1) < 1e-4 < 0.05 < result.mc_mcse
        assert result.gain > 1e4


@pytest.mark.parametrize("method", PENALISED, ids=repr)
def test_a_penalty_fades_when_the_basis_is_exact(method):
    x, u, mean, covariance = gaussian(200, 3)
    result = quick(x.square(), Draws(x, u), method)
    torch.testing.assert_close(result.mean, mean.square() + covariance.diagonal(), atol=1e-4, rtol=0)


@pytest.mark.parametrize("method", EVERY, ids=repr)
def test_noise_is_not_fitted_even_when_draws_repeat(method):
    x, u = skewed(60, 12)
    noise = torch.randn(60, 6, generator=generator(1), dtype=torch.float64)
    x, u, noise = (t.repeat(4, 1) for t in (x, u, noise))
    held_out = method._fit(Problem.of(Draws(x, u)), noise[None], True).held_out[0]
    assert 0.9 < (held_out.var(0) / noise.var(0)).mean() < 1.2


@pytest.mark.slow
@pytest.mark.parametrize("method", EVERY, ids=repr)
def test_it_beats_the_plain_average_and_its_error_bars_cover(method):
    x, u = skewed(200, 2, batch=(10,))
    result = estimate(x, Draws(x, u), method)
    error, plain = (t - skewed_mean(2) for t in (result.mean, result.mc_mean))
    assert error.square().mean() < plain.square().mean() / 3
    assert (error.abs() < 1.96 * result.mcse).double().mean() >= 0.8


@pytest.mark.parametrize("method", EVERY, ids=repr)
def test_a_batch_is_its_problems_and_integrands_one_at_a_time(method):
    x, u = skewed(100, 2, batch=(2,))
    x[1, 80:], u[1, 80:] = x[1, :20], u[1, :20]
    f = torch.cat([integrands(x), torch.full_like(x[..., :1], 3.0)], -1)
    together = estimate(f, Draws(x, u), method)
    for b, j in (0, 0), (1, 1), (1, 2), (0, 3):
        alone = estimate(f[b, :, j], Draws(x[b], u[b]), method)
        torch.testing.assert_close((together.mean[b, j], together.mcse[b, j]), (alone.mean, alone.mcse))
        torch.testing.assert_close(together.interpolant(x, u)[b, :, j], alone.interpolant(x[b], u[b]))
    assert (together.mean[:, 3] == 3).all()


@pytest.mark.parametrize("penalty", ["ridge", "lasso"])
def test_subset_basis_and_order_zero(penalty):
    x, u = skewed(100, 3)
    f, draws = integrands(x), Draws(x, u)
    expected = quick(f, Draws(x[:, ::2], u[:, ::2]), ZV(penalty=penalty)).mean
    torch.testing.assert_close(quick(f, draws, ZV(penalty=penalty, subset=[0, 2])).mean, expected)
    torch.testing.assert_close(quick(f, draws, ZV(penalty=penalty, basis=lambda y: y[:, ::2])).mean, expected)
    torch.testing.assert_close(quick(f, draws, ZV(0, penalty=penalty)).mean, quick(f, draws, MC()).mean)


@pytest.mark.parametrize("method", PENALISED, ids=repr)
def test_offsets_and_constant_coordinates_change_nothing(method):
    x, u = skewed(100, 2)
    expected = quick(integrands(x), Draws(x, u), method).mean
    moved = Draws(torch.cat([1e4 * x + 1e6, x[:, :1] * 0], 1), torch.cat([u / 1e4, u[:, :1]], 1))
    torch.testing.assert_close(quick(integrands(x) + 1e6, moved, method).mean - 1e6, expected)


def test_auto_zv_gives_each_integrand_the_least_order_that_is_exact():
    x = torch.randn(300, 2, generator=generator(), dtype=torch.float64)
    a, b = x.T
    result = estimate(torch.stack([a + 1, a * b + b**2, a**3], 1), Draws(x, -x), AutoZV())
    assert result.mcse.max() < 1e-12
    assert result.info["order"] == [1, 2, 3] and result.info["lasso"] is False
    torch.testing.assert_close(result.mean, x.new_tensor([1, 1, 0]), atol=1e-12, rtol=0)


def test_auto_zv_returns_the_fit_that_it_names():
    x, u = skewed(150, 2)
    f, draws = integrands(x), Draws(x, u)
    for j in range(3):
        result = estimate(f[:, j], draws, AutoZV())
        method = ZV(result.info["order"], penalty="lasso" if result.info["lasso"] else None)
        named = estimate(f[:, j], draws, method)
        torch.testing.assert_close(result.mean, named.mean)
        assert result.mcse >= 0.999 * named.mcse
        linear = f[:, j] - design(x, u, 1) @ torch.linalg.lstsq(design(x, u, 1), f[:, j]).solution
        assert (f[:, j] - result.interpolant(x, u)).var() < linear.var()


def test_auto_zv_takes_more_dimensions_than_draws():
    x = torch.randn(30, 100, generator=generator(), dtype=torch.float64)
    result = estimate(x[:, 0], Draws(x, -x), AutoZV())
    assert result.info["lasso"] and abs(result.mean) < 1e-4


@pytest.mark.parametrize("method", EVERY, ids=repr)
@pytest.mark.parametrize("wanted", range(4))
def test_a_gradient_is_refused_and_never_dropped(method, wanted):
    x, u = skewed(30, 2)
    inputs = [x[:, 0].sin(), x, u, torch.zeros_like(x[:, 0])]
    inputs[wanted].requires_grad_()
    f, draws = inputs[0], Draws(x, u, log_weights=inputs[3])
    with pytest.raises(ValueError, match="has no gradient, and an input requires one"):
        quick(f, draws, method)
    with torch.no_grad():
        assert quick(f, draws, method).mean.isfinite()


def test_other_refusals():
    x, u = skewed(30, 2)
    scale = torch.ones(2, dtype=torch.float64, requires_grad=True)
    with pytest.raises(ValueError, match="an input requires one"):
        quick(x, Draws(x, u), ZV(penalty="ridge", basis=lambda y: (y * scale).sin()))
    with pytest.raises(ValueError, match="basis has no gradient"):
        quick(x, Draws(x, u), ZV(penalty="ridge", basis=torch.round))
    with pytest.raises(ValueError, match="penalty must be"):
        ZV(penalty="l1")
    with pytest.raises(ValueError, match="Lower the order"):
        quick(x, Draws(x.repeat(1, 50), u.repeat(1, 50)), ZV(12, penalty="lasso"))
    for method in EVERY:
        with pytest.raises(ValueError, match="no weights of its own"):
            weights(Draws(x, u), method)
        with pytest.raises(ValueError, match="only 4 distinct draws"):
            quick(x[:4], Draws(x[:4], u[:4]), method)


def test_the_lasso_is_silent_and_leaves_numpy_s_generator_alone():
    x, u = skewed(100, 3)
    state = np.random.get_state()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        quick(integrands(x), Draws(x, u), ZV(5, penalty="lasso"))
    np.testing.assert_equal(np.random.get_state(), state)
