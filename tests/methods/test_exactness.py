"""What every method of a given order owes: exactness, and weights that sum to one."""

import pytest
import torch

import torchsecf as secf
from tests.targets import gaussian, generator, integrands, skewed

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")

METHODS = {
    "ZV": secf.ZV,
    "SECF": secf.SECF,
    "whitened": lambda order, **options: secf.SECF(order, whiten=True, **options),
    "ASECF": lambda order, **options: secf.ASECF(order, tol=1e-10, **options),
}
every_method = pytest.mark.parametrize("make", METHODS.values(), ids=METHODS)


@every_method
@pytest.mark.parametrize("order", [1, 2, 3, 4])
def test_polynomials_of_the_order_are_exact_under_a_correlated_gaussian(make, order):
    x, u, mean, covariance = gaussian(80, 3)
    direction = torch.tensor([1.0, -2.0, 0.5], dtype=torch.float64)
    m, v = mean @ direction, direction @ covariance @ direction
    moments = torch.stack([m, m**2 + v, m**3 + 3 * m * v, m**4 + 6 * m**2 * v + 3 * v**2])
    powers = (x @ direction)[:, None] ** torch.arange(1, order + 1)
    result = secf.estimate(powers, secf.Draws(x, u), make(order))
    torch.testing.assert_close(result.mean, moments[:order], atol=1e-8, rtol=1e-8)


@pytest.mark.parametrize(
    "method",
    [secf.MC(), secf.ZV(2), secf.CF(tune="median"), secf.SECF(2, tune="median"), secf.ASECF(tune="median")],
    ids=lambda method: type(method).__name__,
)
@pytest.mark.parametrize("weighted", [False, True])
def test_weights_sum_to_one_and_give_the_estimate(method, weighted):
    x, u = (t.repeat_interleave(1 + torch.arange(60) % 2, 0) for t in skewed(60, 3))
    logs = torch.randn(len(x), generator=generator(), dtype=torch.float64) if weighted else None
    draws = secf.Draws(x, u, log_weights=logs)
    weights = secf.weights(draws, method)
    assert weights.sum().item() == pytest.approx(1, abs=1e-10)
    torch.testing.assert_close(weights @ integrands(x), secf.estimate(integrands, draws, method).mean)


@pytest.mark.parametrize("make", [secf.ZV, lambda basis: secf.SECF(tune="median", basis=basis)])
def test_collinear_columns_do_no_harm(make):
    draws = secf.Draws(*skewed(60, 2))
    redundant = make(basis=lambda x: torch.cat([x, x.sum(1, True), 0 * x + 1, 1e6 * x], 1))
    first, second = (secf.estimate(integrands, draws, m) for m in (redundant, make(basis=lambda x: x)))
    torch.testing.assert_close((first.mean, first.mcse), (second.mean, second.mcse))


@every_method
def test_a_column_collinear_with_the_constant_is_refused(make):
    x, u = skewed(60, 2)
    u[:, 1] = 2 * u[:, 0] - 1
    with pytest.raises(ValueError, match="collinear with the constant"):
        secf.estimate(integrands, secf.Draws(x, u), make(1), diagnostics=False)
