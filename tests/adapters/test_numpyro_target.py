"""NumPyro models that are awkward away from their sampler: jumps, callbacks, errors and changing data."""

import inspect

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import torch
from numpyro import infer

import torchsecf as secf
from torchsecf.errors import collected

from .test_numpyro import sample

pytestmark = pytest.mark.slow
STILL = {"step_size": 0.3, "adapt_step_size": False, "adapt_mass_matrix": False, "max_tree_depth": 3}


def observing(link):
    """With the link 3a, the posterior is N(0.6, 0.1)."""
    return lambda: numpyro.sample("y", dist.Normal(link(numpyro.sample("a", dist.Normal())), 1.0), obs=2.0)


def on_the_host(function, slope=3.0, **options):
    @jax.custom_vjp
    def link(a):
        return jax.pure_callback(function, jax.ShapeDtypeStruct(a.shape, a.dtype), a, **options)

    link.defvjp(lambda a: (link(a), None), lambda _, pull: (slope * pull,))
    return link


LINKS = {
    "steps": lambda a: jnp.floor(7 * a) / 2,
    "stop_gradient": lambda a: 2 * a + jax.lax.stop_gradient(a),
    "a custom gradient 1% out": on_the_host(lambda a: np.asarray(3 * a), 3.03),
}


@pytest.mark.parametrize("name", LINKS)
def test_scores_that_miss_part_of_the_density_are_named(name):
    mcmc = sample(infer.NUTS(observing(LINKS[name]), **STILL), n=151)
    with collected() as said:
        assert not secf.summary(mcmc)["a"]["reliable"]
    assert any("misses part" in text for text in said)


@pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
def test_a_callback_with_no_rule_for_vmap_is_taken_in_turn():
    draws = secf.from_numpyro(sample(infer.NUTS(observing(on_the_host(lambda a: np.asarray(3 * a)))), n=151))
    torch.testing.assert_close(draws.scores, 6 - 10 * draws.samples)


def test_an_error_far_from_the_draws_spoils_no_other_point():
    def solver(a):
        if a > 50:
            raise RuntimeError("no solution")
        return np.asarray(3 * a)

    # An older JAX has no such option, and always takes the points in turn.
    has_option = "vmap_method" in inspect.signature(jax.pure_callback).parameters
    model = observing(on_the_host(solver, **({"vmap_method": "sequential"} if has_option else {})))
    target, x = (
        secf.from_numpyro(sample(infer.NUTS(model, **STILL)))._target,
        torch.linspace(0, 1, 13)[:, None],
    )
    x[4] = 60
    torch.testing.assert_close(target.score(x), (6 - 10 * x).where(x < 50, torch.nan), equal_nan=True)


def test_products_are_not_left_to_tf32_and_changed_data_are_followed():
    data, precisions = np.array([0.5, 1.5], np.float32), []

    def model():
        precisions.append(jax.config.jax_default_matmul_precision)
        a = numpyro.sample("a", dist.Normal())
        numpyro.deterministic("residual", data.sum() - a)
        numpyro.sample("y", dist.Normal(a, 1.0), obs=data.copy())

    mcmc = sample(infer.NUTS(model))
    precisions.clear()
    draws = secf.from_numpyro(mcmc)
    data += 1
    with collected() as said:
        refined = secf.refine(draws, steps=40, chains=9)
    assert set(precisions) == {"float32"} and jax.config.jax_default_matmul_precision is None
    assert any("have changed" in text for text in said)
    torch.testing.assert_close(refined.scores, 4 - 3 * refined.samples)
    torch.testing.assert_close(refined.sites["residual"], 4 - refined.sites["a"])


@pytest.mark.parametrize("fields", [(), ("potential_energy",)])
def test_a_run_that_used_tf32_is_not_said_to_have_changed(fields):
    design = 1 + np.random.default_rng(0).normal(size=37).astype(np.float32)
    y = 30 * design

    def model():
        factors = design, numpyro.sample("a", dist.Normal(0.0, 30.0))
        if jax.config.jax_default_matmul_precision != "float32":
            factors = (
                own + jax.lax.stop_gradient(jax.lax.reduce_precision(own, 8, 10) - own) for own in factors
            )
        numpyro.sample("y", dist.Normal(jnp.multiply(*factors), 1.0), obs=y.copy())

    mcmc = sample(infer.NUTS(model, max_tree_depth=4), fields=fields)
    draws = secf.from_numpyro(mcmc)
    exact = float(design @ y) - float(design @ design + 1 / 900) * draws.samples
    torch.testing.assert_close(draws.scores, exact, atol=2e-3, rtol=0)
    y += 1
    with pytest.raises(ValueError, match="have changed"):
        secf.from_numpyro(mcmc)


def test_a_jump_is_found_under_a_gibbs_kernel():
    def model():
        on = numpyro.sample("on", dist.Bernoulli(0.3))
        numpyro.factor("toll", -1.0 * (numpyro.sample("a", dist.Normal(on, 1.0)) > 0.4))

    with pytest.warns(secf.SteinWarning, match="misses part"):
        secf.from_numpyro(sample(infer.DiscreteHMCGibbs(infer.NUTS(model, **STILL))))
