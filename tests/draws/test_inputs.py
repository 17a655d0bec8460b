"""Forms that users really have give the same answer as clean tensors."""

import numpy as np
import pandas as pd
import pytest
import torch
from torch import distributions

import torchsecf as secf
from tests.targets import gaussian, generator, integrands, skewed, skewed_log_prob, skewed_mean

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")

X, U = skewed(60, 3)
VALUES = integrands(X)


def answer(f, draws, **options):
    result = secf.estimate(f, draws, secf.SECF(tune="median"), **options)
    return result.mean, result.mcse


def read_only(tensor):
    array = tensor.numpy().copy()
    array.flags.writeable = False
    return array


class Foreign:
    """Like a JAX array, it offers only a read-only NumPy view."""

    def __init__(self, tensor):
        self.array = read_only(tensor)

    def __array__(self, dtype=None, copy=None):
        return self.array


FORMS = {
    "numpy": torch.Tensor.numpy,
    "read-only": read_only,
    "reversed": lambda t: t.flip(0).numpy()[::-1],
    "fortran": lambda t: np.asfortranarray(t.numpy()),
    "big-endian": lambda t: t.numpy().astype(">f8"),
    "foreign": Foreign,
    "list": torch.Tensor.tolist,
    "list of tensors": list,
    "data frame": lambda t: pd.DataFrame(t.numpy()),
    "nullable data frame": lambda t: pd.DataFrame(t.numpy()).astype("Float64"),
}


@pytest.mark.filterwarnings("error::UserWarning", "ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_arrays(form):
    torch.testing.assert_close(
        answer(form(VALUES), secf.Draws(form(X), form(U))), answer(VALUES, secf.Draws(X, U))
    )


def test_integer_arrays():
    x = torch.randint(-20, 20, (50, 2), generator=generator())
    expected = answer(x.double() ** 2, secf.Draws(x.double(), -x.double()))
    torch.testing.assert_close(answer(x.numpy() ** 2, secf.Draws(x.numpy(), -x.numpy())), expected)


@pytest.mark.parametrize("form", [lambda t: t, lambda t: pd.Series(t.numpy())])
def test_one_dimensional_draws(form):
    x, u = skewed(40, 1)
    found = answer(form(x[:, 0].sin()), secf.Draws(form(x[:, 0]), form(u[:, 0])))
    torch.testing.assert_close(found, answer(x[:, 0].sin(), secf.Draws(x, u)))


def test_dicts_and_frames_pair_up_by_name():
    expected = answer(X[:, 1:], secf.Draws(X, U))
    named = secf.Draws({"a": X[:, 0], "b": X[:, 1:]}, {"b": U[:, 1:].numpy(), "a": U[:, 0]})
    torch.testing.assert_close(answer(lambda sites: sites["b"], named), expected)
    x, u = (pd.DataFrame(t.numpy(), columns=list("abc")) for t in (X, U))
    torch.testing.assert_close(answer(x[["b", "c"]], secf.Draws(x, u[["c", "a", "b"]])), expected)


@pytest.mark.parametrize("values", [X > 1, X.long(), (X > 1).numpy()], ids=["bool", "int", "numpy bool"])
def test_boolean_and_integer_integrands(values):
    draws = secf.Draws(X, U)
    torch.testing.assert_close(answer(values, draws), answer(torch.as_tensor(values).double(), draws))


def test_integrands_of_any_shape_and_written_for_one_draw():
    draws, outer = secf.Draws(X, U), X[:, :, None] * X[:, None, :2]
    expected = [t.reshape(3, 2) for t in answer(outer.flatten(1), draws)]
    torch.testing.assert_close(answer(outer, draws), expected)
    torch.testing.assert_close(answer(lambda x: x.outer(x[:2]), draws, vectorized=False), expected)
    found = answer(lambda x: x[2].item() * x[1].item(), draws, vectorized=False)
    torch.testing.assert_close(found, [t[2, 1] for t in expected])


def test_values_grouped_by_chain_or_concatenated():
    draws = secf.Draws(X.reshape(2, 30, 3), U.reshape(2, 30, 3), group_by_chain=True)
    torch.testing.assert_close(answer(VALUES.reshape(2, 30, 3), draws), answer(VALUES, draws))
    torch.testing.assert_close(answer(integrands, draws)[0], answer(VALUES, secf.Draws(X, U))[0])


@pytest.mark.parametrize("vectorized", [True, False])
def test_scores_by_autograd(vectorized):
    torch.testing.assert_close(secf.Draws.from_log_prob(X, skewed_log_prob, vectorized=vectorized).scores, U)


def test_a_constrained_distribution_is_mapped_with_its_jacobian():
    shapes = torch.tensor([2.0, 3.0, 5.0], dtype=torch.float64)
    gamma = torch._standard_gamma(shapes.expand(200, 3), generator())
    for target, samples in (
        (distributions.Gamma(shapes, 1.0), gamma),
        (distributions.Dirichlet(shapes), gamma / gamma.sum(1, keepdim=True)),
    ):
        result = secf.estimate(lambda x: x, secf.Draws.from_log_prob(samples, target), secf.SECF(2))
        torch.testing.assert_close(result.mean, target.mean, atol=1e-3, rtol=0)


METHODS = [secf.Auto(), secf.ZV(2), secf.SECF(2, tune="median"), secf.ASECF(2, tune="median", whiten=True)]
every_method = pytest.mark.parametrize("method", METHODS, ids=lambda method: type(method).__name__)


def awkward(name):
    """Points, scores, and the coordinates' values, for draws whose target is `skewed`."""
    x, u = skewed(200, 2)
    if name == "constant coordinate":
        return torch.nn.functional.pad(x, (1, 0), value=7), torch.cat([1 + x[:, :1].square(), u], 1), x
    if name == "offset":
        return x + 1e6, u, x
    x, u = (t.repeat_interleave(10 if name == "repeats" else 2, 0) for t in (x, u))
    if name == "nearly coincident":
        x[::2] += 1e-12
    return x, u, x


@every_method
@pytest.mark.parametrize("name", ["constant coordinate", "offset", "repeats", "nearly coincident"])
def test_awkward_draws_give_a_sound_answer(name, method):
    x, u, values = awkward(name)
    result = secf.estimate(values + 1e6, secf.Draws(x, u), method)
    assert ((result.mean - 1e6 - skewed_mean(2)).abs() < 4 * result.mcse).all()
    assert (result.gain > 10).all()


@every_method
def test_a_constant_integrand_is_exact(method):
    result = secf.estimate(torch.full((60,), 0.1, dtype=torch.float64), secf.Draws(X, U), method)
    assert (result.mean.item(), result.mcse.item(), result.gain.item()) == (0.1, 0, 1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_an_exact_estimate_claims_no_more_than_its_rounding(dtype):
    x, u, mean, _ = gaussian(500, 3)
    result = secf.estimate((x + 100.1).to(dtype), secf.Draws(x.to(dtype), u.to(dtype)), secf.ZV())
    assert ((result.mean.double() - mean - 100.1).abs() <= 2 * result.mcse).all()
    assert (result.mcse < 2000 * torch.finfo(dtype).eps).all()


@pytest.mark.parametrize("method", [*METHODS[1:], secf.SECF()], ids=repr)
@pytest.mark.parametrize("dead", [slice(0, 17), slice(5, None, 3)])
def test_draws_of_weight_zero_take_no_part(method, dead):
    logs, values = torch.zeros(60, dtype=torch.float64), VALUES.clone()
    logs[dead], values[dead] = -torch.inf, 0
    live, draws = logs == 0, secf.Draws(X, U, log_weights=logs)
    rest = secf.Draws(X[live], U[live])
    found, expected = secf.estimate(values, draws, method), secf.estimate(values[live], rest, method)
    torch.testing.assert_close(found.mean, expected.mean)
    torch.testing.assert_close(secf.weights(draws, method)[live], secf.weights(rest, method))
    assert not secf.weights(draws, method)[~live].any()


def test_a_lower_precision_leaves_the_weights_alone():
    logs = X[:, 0] - 3000
    assert torch.equal(secf.Draws(X, U, log_weights=logs).to(torch.bfloat16).log_weights, logs)


def test_transposed_samples_and_scores_draw_a_warning():
    x, u = skewed(300, 4)
    with pytest.warns(secf.SteinWarning, match="4 draws of 300 coordinates, which looks transposed"):
        secf.estimate(lambda x: x[:, 0], secf.Draws(x.T, u.T))


@pytest.mark.parametrize("activation", [torch.nn.Tanh, torch.nn.ELU])
def test_a_float32_network_serves_as_a_basis(activation):
    with torch.random.fork_rng():
        torch.manual_seed(0)
        network = torch.nn.Sequential(torch.nn.Linear(3, 4), activation())
    found = secf.estimate(VALUES, secf.Draws(X, U), secf.ZV(basis=network)).mean
    expected = secf.estimate(VALUES, secf.Draws(X, U), secf.ZV(basis=network.double())).mean
    torch.testing.assert_close(found, expected, atol=1e-5, rtol=0)


@pytest.mark.parametrize("form", [dict, lambda columns: pd.DataFrame({k: v.numpy() for k, v in columns})])
def test_the_interpolant_pairs_new_points_by_name(form):
    def named(tensor, order):
        return form([(name, tensor[:, "abc".index(name[0])]) for name in order])

    result = secf.estimate(VALUES, secf.Draws(named(X, "abc"), named(U, "abc")), secf.SECF(tune="median"))
    torch.testing.assert_close(result.interpolant(named(X, "cab"), named(U, "bca")), VALUES)
    with pytest.raises(ValueError, match="names"):
        result.interpolant(*(named(t, ["a", "b", "cc"]) for t in (X, U)))


@pytest.mark.parametrize("grouped", [True, False], ids=["by chain", "joined"])
def test_sites_are_what_is_reported_and_what_an_integrand_gets(grouped):
    x, u = skewed(60, 2, batch=(2,))
    sites = {"rate": x[..., 0].exp().numpy(), "count": torch.ones(2, 60, 3, dtype=torch.long)}
    sites = sites if grouped else {name: site.reshape(120, *site.shape[2:]) for name, site in sites.items()}
    draws = secf.Draws(x, u, sites=sites, group_by_chain=True)
    assert draws.sites["count"].shape == (120, 3) and draws.sites["count"].dtype == torch.long
    assert secf.estimate(lambda s: s["rate"], draws, secf.ZV()).mean == pytest.approx(2)
    assert list(secf.summary(draws, secf.ZV())) == ["rate", "count"]


def test_sites_of_the_wrong_form_are_refused():
    x, u = skewed(60, 2)
    with pytest.raises(ValueError, match=r"sites\['a'\] has shape \(2, 60\).*draws first"):
        secf.Draws(x, u, sites={"a": x.T})
    with pytest.raises(TypeError, match="sites must be a dict"):
        secf.Draws(x, u, sites=x)
