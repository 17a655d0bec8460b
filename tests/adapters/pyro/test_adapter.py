"""`from_pyro` returns the sampler's own points and gradients, for every kind of model and run."""

import pickle
import random

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import NUTS, Predictive, RandomWalkKernel
from pyro.infer.mcmc.util import initialize_model
from torch.testing import assert_close

from examples.models import dipper, eight_schools
from tests.adapters.common import check_density
from tests.targets import skewed_log_prob
from torchsecf import Draws, SteinWarning
from torchsecf.adapters import as_draws, from_pyro
from torchsecf.target import chunks

from . import models
from .models import DATA, ONE, ZERO, counted
from .runs import double, hmc, sample, watched

VECTORISED = [
    models.normal,
    models.ordered,
    models.lkj,
    models.plates,
    models.reparameterised,
    models.Regression,
    models.float32,
    models.scaled_and_masked,
    models.fixed_subsample,
    models.validating,
    dipper,
    eight_schools,
    models.conjugate,
    models.ordinal,
    models.mixture,
    models.hidden_markov,
    models.in_place,
]
LOOPED = [models.branching, models.boolean_mask]


def assert_same(draws, points, scores):
    tolerance = 1e-9 if points.dtype == torch.float64 else 2e-4
    assert len(points.unique(dim=0)) > 3
    assert_close(draws.samples, points, rtol=tolerance, atol=tolerance)
    assert_close(draws.scores, scores, rtol=tolerance, atol=tolerance)


def normal_scores(draws, data=DATA, scale=1.0):
    """The score of `models.normal` in (mu, log sigma), by hand."""
    mu, log_sigma = draws.samples.split(1, -1)
    z = (data - mu) / log_sigma.exp()
    parts = (z / log_sigma.exp()).sum(-1, True) - mu / scale**2, (z**2 - 1).sum(-1, True) - 4 * log_sigma
    return torch.cat(parts, -1)


@pytest.mark.slow
@pytest.mark.parametrize("model", VECTORISED + LOOPED, ids=lambda model: model.__name__)
def test_scores_are_the_samplers_gradients(model):
    looped, model = model in LOOPED, counted(model() if isinstance(model, type) else model)
    mcmc, points, scores = watched(hmc(model, step_size=0.03), draws=36)
    model.calls = 0
    draws = from_pyro(mcmc)
    assert (model.calls > 36) == looped
    assert_same(draws, points, scores)
    for name, value in mcmc.get_samples().items():
        assert torch.equal(draws.sites[name], value)
    saved = from_pyro(model, mcmc.get_samples())
    assert_same(saved, points, scores)
    assert_close(saved.sites, draws.sites)
    check_density(draws, 1e-9 if points.dtype == torch.float64 else 2e-4)
    assert bool(draws._target.loops) == looped


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("chains", [1, 2])
def test_nuts_with_arguments_and_sequential_chains(jit, chains):
    short = {"max_tree_depth": 2, "step_size": 0.05, "adapt_step_size": False}
    kernel = NUTS(models.normal, jit_compile=jit, ignore_jit_warnings=True, **short)
    mcmc, points, scores = watched(kernel, 2 * DATA, kwargs={"scale": 3.0}, num_chains=chains)
    draws = from_pyro(mcmc)
    assert_same(draws, points, scores)
    assert_close(draws.scores, normal_scores(draws, 2 * DATA, 3.0))
    saved = from_pyro(
        models.normal,
        mcmc.get_samples(group_by_chain=True),
        model_args=(2 * DATA,),
        model_kwargs={"scale": 3.0},
        group_by_chain=True,
    )
    assert_same(saved, points, scores)
    assert draws.num_chains == saved.num_chains == chains


def test_simplex_and_lkj_sites_have_fewer_coordinates_than_values():
    draws = from_pyro(sample(hmc(models.conjugate)))
    assert draws.labels == ["chance", "rate", "shares[0]", "shares[1]", "wide"]
    assert draws.sites["shares"].shape == (12, 3)
    draws = from_pyro(sample(hmc(models.lkj)))
    assert draws.samples.shape == (12, 3) and draws.sites["root"].shape == (12, 3, 3)


def test_a_site_without_coordinates_is_kept_as_a_site():
    def model():
        pyro.sample("none", dist.Normal(ZERO.expand(0), 1.0).to_event(1))
        pyro.sample("x", dist.Normal(ZERO, 1.0))

    draws = from_pyro(sample(hmc(model)))
    assert_close(draws.scores, -draws.samples)
    assert draws.sites["none"].shape == (12, 0)


@pytest.mark.parametrize("explicit", [False, True])
def test_parallel_chains(explicit):
    # Not the default transform, so a potential rebuilt without the run's own would be wrong.
    to_sigma = dist.transforms.ComposeTransform(
        [dist.transforms.AffineTransform(0.0, 2.0), dist.transforms.ExpTransform()]
    )
    transforms = {"mu": dist.transforms.identity_transform, "sigma": to_sigma.inv} if explicit else None
    mcmc = sample(hmc(models.normal, transforms=transforms), num_chains=2, parallel=True)
    assert type(mcmc.sampler).__name__ == "_MultiSampler"
    assert (mcmc.kernel.potential_fn is None) == explicit
    state = torch.get_rng_state()
    draws = from_pyro(mcmc)
    assert torch.equal(state, torch.get_rng_state())
    assert (mcmc.kernel.potential_fn is None) == explicit
    stretch = double(1.0, 2.0 if explicit else 1.0)
    assert_close(draws.samples[:, 1] * stretch[1], mcmc.get_samples()["sigma"].log())
    assert_close(draws.scores, stretch * normal_scores(Draws(draws.samples * stretch, draws.scores)))
    assert draws.num_chains == 2


@pytest.mark.parametrize("transformed", [False, True])
def test_a_potential_with_no_model(transformed):
    kernel = hmc(potential_fn=lambda z: -skewed_log_prob(flat_with_gradient(z)))
    start = {"b": double(0.5, 1.0), "a": double(0.1)}
    transforms = {"a": dist.transforms.ExpTransform().inv} if transformed else None
    mcmc, points, scores = watched(kernel, initial_params=start, transforms=transforms)
    draws = from_pyro(mcmc)
    assert_same(draws, points, scores)
    assert_close(draws.sites["a"], points[:, 0].exp() if transformed else points[:, 0])


def flat_with_gradient(z):
    return torch.cat([z["a"][None], z["b"]])


@pytest.mark.slow
@pytest.mark.parametrize("transformed", [False, True])
@pytest.mark.parametrize("jit", [False, True])
def test_a_potential_from_initialize_model_keeps_its_deterministic_sites(transformed, jit):
    pyro.set_rng_seed(0)
    start, potential, transforms, _ = initialize_model(
        models.mixture, jit_compile=jit, skip_jit_warnings=True
    )
    mcmc, points, scores = watched(
        hmc(potential_fn=potential), initial_params=start, transforms=transforms if transformed else None
    )
    draws = from_pyro(mcmc)
    assert_same(draws, points, scores)
    assert torch.equal(draws.sites["weight"], mcmc.get_samples()["weight"])
    assert_close(draws.sites["gap"], points[:, 1] - points[:, 0])


def test_transforms_given_to_mcmc_do_not_reach_the_model():
    mcmc, points, scores = watched(hmc(eight_schools), transforms={})
    draws = from_pyro(mcmc)
    assert_same(draws, points, scores)
    sites = draws.sites
    assert_close(sites["theta"], sites["mu"][:, None] + sites["tau"].exp()[:, None] * sites["eta"])
    assert_close(draws._target.sites(points), sites)


@pytest.mark.parametrize("validate", [False, True])
def test_a_point_at_which_the_model_fails_spoils_no_other(validate):
    @counted
    def model():
        rho = pyro.sample("rho", dist.Normal(ZERO, 0.1))
        covariance = torch.eye(2) + rho * (1 - torch.eye(2))
        pyro.sample("y", dist.MultivariateNormal(ZERO.expand(2), covariance.double()), obs=DATA[:2])
        pyro.sample("z", dist.Normal(ZERO, 1 + rho, validate_args=validate), obs=ONE)

    density = from_pyro(sample(hmc(model, step_size=0.01), initial_params={"rho": ZERO}))._target
    x = torch.linspace(-0.5, 0.5, 200, dtype=torch.float64)[:, None]
    expected, model.calls = density.with_score(x), 0
    x[7], x[150] = 2.0, -2.0
    values, scores = density.with_score(x)
    good = values.isfinite()
    assert (~good).nonzero().flatten().tolist() == [7, 150]
    assert_close((values[good], scores[good]), (expected[0][good], expected[1][good]))
    # The model itself is asked about those two alone, since it might catch its own error.
    assert model.calls == 2


def test_a_kernel_that_has_since_run_on_other_data():
    kernel = hmc(models.normal)
    first, points, scores = watched(kernel, DATA)
    sample(kernel, -DATA, initial_params={"mu": ZERO, "sigma": ZERO})
    assert_same(from_pyro(first), points, scores)


def test_a_kernel_that_uses_no_gradients():
    draws = from_pyro(sample(RandomWalkKernel(models.normal)))
    assert_close(draws.scores, normal_scores(draws))


def test_deterministic_and_original_sites_match_predictive():
    for model, hidden in [(models.reparameterised, {"x", "size"}), (models.Regression(), {"mean"})]:
        mcmc = sample(hmc(model))
        samples, sites = mcmc.get_samples(), from_pyro(mcmc).sites
        assert set(sites) - set(samples) == hidden
        for name, value in Predictive(model, samples, return_sites=list(hidden))().items():
            assert_close(sites[name], value.reshape(sites[name].shape))


def test_enumerated_sites_are_summed_out():
    assert set(from_pyro(sample(hmc(models.mixture))).sites) == {"gap", "means", "weight"}


def test_saved_samples_as_arrays_or_padded_by_predictive():
    mcmc, points, scores = watched(hmc(eight_schools))
    arrays = pickle.loads(pickle.dumps({k: v.numpy() for k, v in mcmc.get_samples().items()}))
    assert_same(from_pyro(eight_schools, arrays), points, scores)
    padded = Predictive(eight_schools, mcmc.get_samples(), return_sites=["mu", "tau", "eta", "theta"])()
    assert padded["mu"].shape == (12, 1)
    assert_same(from_pyro(eight_schools, padded), points, scores)


def test_chunks_follow_the_memory_budget(monkeypatch):
    mcmc, points, scores = watched(hmc(models.normal), draws=43)
    target, sizes = from_pyro(mcmc)._target, []
    whole = target._density._guarded
    monkeypatch.setattr(
        target._density, "_guarded", lambda *args: sizes.append(len(args[-1])) or whole(*args)
    )
    target.score(points)
    monkeypatch.setattr(chunks, "slab_size", lambda device: 20 * target.cost.entries)
    assert_close(target.score(points), scores)
    assert sizes == [43, 15, 15, 13]


def test_a_model_that_takes_another_path_under_vmap():
    def model():
        x = pyro.sample("x", dist.Normal(ZERO, 1.0))
        try:
            x.item()
        except RuntimeError:
            return
        pyro.factor("pull", 3 * x)

    mcmc, points, scores = watched(hmc(model))
    assert_same(from_pyro(mcmc), points, scores)


@pytest.mark.parametrize("progress", [False, True])
def test_the_loop_has_a_progress_bar(progress, capsys):
    from_pyro(sample(hmc(models.branching)), progress=progress)
    assert ("Scores" in capsys.readouterr().err) == progress


@pytest.mark.parametrize("validate", [False, True])
def test_everything_is_left_as_found(validate):
    def model():
        pyro.param("shift", lambda: ONE.clone())
        models.mixture()
        random.random(), np.random.rand(), torch.rand(())

    mcmc = sample(hmc(model))
    store = pyro.get_param_store()
    shift, samples = store["shift"], {k: v.clone() for k, v in mcmc.get_samples().items()}
    attributes = [dict(vars(item)) for item in (mcmc, mcmc.kernel)]
    generators = pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()))
    with pyro.validation_enabled(validate):
        draws = from_pyro(mcmc)
        assert dist.is_validation_enabled() == pyro.infer.is_validation_enabled() == validate
    assert generators == pickle.dumps(
        (random.getstate(), np.random.get_state(), torch.get_rng_state().numpy())
    )
    assert list(store.keys()) == ["shift"] and store["shift"] is shift and shift.grad is None
    for item, before in zip((mcmc, mcmc.kernel), attributes, strict=True):
        assert vars(item).keys() == before.keys() and all(vars(item)[k] is before[k] for k in before)
    draws.sites["means"].zero_()
    assert_close(mcmc.get_samples(), samples, rtol=0, atol=0)
    store.clear()
    with pytest.warns(SteinWarning, match="parameter store lacks 'shift'"):
        from_pyro(mcmc)
    assert not list(store.keys())


@pytest.mark.parametrize(
    "context", [torch.no_grad, torch.inference_mode, poutine.trace, lambda: poutine.scale(scale=3.0)]
)
def test_the_callers_context_does_not_reach_the_model(context):
    mcmc, points, scores = watched(hmc(models.normal))
    with context():
        both = from_pyro(mcmc), from_pyro(models.normal, mcmc.get_samples(), model_args=(DATA.clone(),))
    for draws in both:
        assert_same(draws, points, scores)
        assert not draws.scores.requires_grad


def test_as_draws():
    mcmc = sample(hmc(models.normal))
    draws = as_draws(mcmc)
    assert_close(draws.scores, normal_scores(draws))
    assert as_draws(draws) is draws
    with pytest.raises(TypeError, match=r"from_pyro\(model, samples\)"):
        as_draws(mcmc.get_samples())
