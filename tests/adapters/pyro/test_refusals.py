"""Runs that cannot give a right answer get a message that names the site and the remedy."""

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS, RandomWalkKernel
from pyro.infer.mcmc.api import StreamingMCMC
from pyro.infer.mcmc.util import initialize_model

from torchsecf import SteinWarning, log_evidence
from torchsecf.adapters import as_draws, from_pyro
from torchsecf.adapters.pyro import derived
from torchsecf.samplers import MALA

from . import models
from .models import DATA, ONE, ZERO
from .runs import double, hmc, sample


def mala(model=None, **options):
    return MALA(model, step_size=0.05, **options)


each_kernel = pytest.mark.parametrize("kernel", [hmc, mala])


@pytest.fixture(scope="module")
def run():
    return sample(hmc(models.normal), draws=20, num_chains=2)


def test_a_run_not_yet_made():
    with pytest.raises(ValueError, match=r"not been run.*mcmc\.run"):
        from_pyro(MCMC(NUTS(models.normal), 5))


def test_streaming():
    streaming = StreamingMCMC(hmc(models.normal), 3, 0, disable_progbar=True)
    streaming.run()
    with pytest.raises(TypeError, match=r"StreamingMCMC keeps no draws.*pyro\.infer\.MCMC"):
        as_draws(streaming)


@each_kernel
def test_save_params_with_a_subset(kernel):
    with pytest.raises(ValueError, match=r"'sigma'.*without save_params"):
        from_pyro(sample(kernel(models.normal), save_params=["mu"]))
    potential = kernel(potential_fn=lambda z: z["a"] ** 2 + z["b"] ** 2)
    with pytest.raises(ValueError, match=r"'b'.*without save_params"):
        from_pyro(sample(potential, initial_params={"a": ONE, "b": ONE}, save_params=["a"]))


@each_kernel
def test_save_params_unsorted_swaps_the_sites(kernel):
    right, swapped = (
        sample(kernel(models.normal), save_params=n) for n in (["mu", "sigma"], ["sigma", "mu"])
    )
    torch.testing.assert_close(swapped.get_samples()["mu"], right.get_samples()["sigma"].log())
    assert torch.equal(from_pyro(right).sites["mu"], right.get_samples()["mu"])
    with pytest.raises(ValueError, match=r"'sigma', 'mu'.*swapped"):
        from_pyro(swapped)


@each_kernel
def test_a_random_subsample(kernel):
    def model():
        mu = pyro.sample("mu", dist.Normal(ZERO, 1.0))
        with pyro.plate("data", 5, subsample=torch.randperm(5)[:2]) as rows:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=DATA[rows])

    with pytest.raises(ValueError, match=r"Plate 'data'.*random subsample.*all the data"):
        from_pyro(sample(kernel(model)))


def test_subsample_size_with_saved_samples():
    def model():
        mu = pyro.sample("mu", dist.Normal(ZERO, 1.0))
        with pyro.plate("data", 5, subsample_size=2) as rows:
            pyro.sample("y", dist.Normal(mu, 1.0), obs=DATA[rows])

    with pytest.raises(ValueError, match=r"Plate 'data'.*random subsample"):
        from_pyro(model, {"mu": DATA})


@each_kernel
def test_noise_in_a_density_or_a_potential(kernel):
    def model():
        mu = pyro.sample("mu", dist.Normal(ZERO, 1.0))
        pyro.sample("y", dist.Normal(mu + torch.randn(()), 1.0), obs=ONE)

    with pytest.raises(ValueError, match="site 'y' is random"):
        from_pyro(sample(kernel(model)))
    noisy = kernel(potential_fn=lambda z: (z["x"] - torch.randn(())) ** 2)
    with pytest.raises(ValueError, match="potential_fn is random"):
        from_pyro(sample(noisy, initial_params={"x": ONE}))


def nested():
    scale = pyro.sample("scale", dist.LogNormal(ZERO, 1.0))
    pyro.sample("x", dist.Uniform(ZERO, scale))


@each_kernel
def test_a_support_that_depends_on_a_latent(kernel):
    mcmc = sample(kernel(nested))
    for arguments in [(mcmc,), (nested, mcmc.get_samples())]:
        with pytest.raises(ValueError, match=r"site 'x' depends on another latent.*rescale"):
            from_pyro(*arguments)


def test_an_observed_support_that_depends_on_a_latent():
    def model():
        top = pyro.sample("top", dist.LogNormal(ZERO, 1.0))
        pyro.sample("y", dist.Uniform(ZERO, top), obs=double(0.01))

    with pytest.warns(SteinWarning, match="observed site 'y' depends on a latent"):
        from_pyro(sample(hmc(model)))


def test_a_transform_left_over_from_other_arguments():
    mcmc = sample(hmc(lambda top: pyro.sample("x", dist.Uniform(ZERO, top))), 1.0)
    mcmc.run(2.0)
    with pytest.warns(SteinWarning, match=r"site 'x' does not map onto its support.*new kernel"):
        from_pyro(mcmc)


@each_kernel
def test_saturated_float32_draws(kernel):
    def run_at(logit, dtype):
        def model():
            pyro.sample("p", dist.Beta(torch.tensor(1.0, dtype=dtype), 0.05))

        return sample(kernel(model), initial_params={"p": torch.tensor(logit, dtype=dtype)})

    with pytest.warns(SteinWarning, match=r"'p' is saturated in 12 of 12.*float64"):
        from_pyro(run_at(18.0, torch.float32))
    for draws in map(from_pyro, (run_at(18.0, torch.float64), run_at(8.0, torch.float32))):
        torch.testing.assert_close(draws.scores, 1 - 1.05 * draws.samples.sigmoid(), atol=1e-3, rtol=0)


def test_divergences():
    mcmc = sample(hmc(models.normal, step_size=20.0))
    count = len(mcmc.diagnostics()["divergences"]["chain 0"])
    with pytest.warns(SteinWarning, match=f"{count} divergences.*target_accept_prob"):
        from_pyro(mcmc)


def test_a_branch_frozen_by_the_jit():
    kernel = hmc(models.branching, jit_compile=True, ignore_jit_warnings=True)
    with pytest.raises(ValueError, match="jit_compile=False"):
        from_pyro(sample(kernel, initial_params={"x": double(0.01)}))


@each_kernel
def test_an_interrupted_second_run(kernel):
    def interrupt(kernel, params, stage, i):
        if mcmc._args:
            raise KeyboardInterrupt

    mcmc = MCMC(kernel(models.normal), 5, 0, hook_fn=interrupt, disable_progbar=True)
    pyro.set_rng_seed(0)
    mcmc.run()
    with pytest.raises(KeyboardInterrupt):
        mcmc.run(-DATA)
    with pytest.warns(SteinWarning, match="interrupted"):
        from_pyro(mcmc)


@pytest.mark.parametrize("bare", [False, True])
def test_sites_that_are_no_function_of_a_draw_are_left_out(bare):
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0))
        coin = pyro.sample("coin", dist.Bernoulli(x.sigmoid()))
        pyro.deterministic("paid", x * coin, event_dim=0)
        pyro.deterministic("noisy", x + torch.randn_like(x))
        pyro.deterministic("positive", x > 0)

    if bare:
        pyro.set_rng_seed(0)
        start, potential, _, _ = initialize_model(model)
        mcmc = sample(hmc(potential_fn=potential), initial_params=start)
    else:
        mcmc = sample(hmc(model))
    with pytest.warns(SteinWarning, match=r"Left out 'paid', 'noisy'.*'coin'"):
        sites = from_pyro(mcmc).sites
    assert list(sites) == ["x", "positive"] and torch.equal(sites["positive"], sites["x"] > 0)


def test_a_site_too_large_to_hold_is_left_out(monkeypatch):
    monkeypatch.setattr(derived, "_MOST_BYTES", 500)
    with pytest.warns(SteinWarning, match=r"Left out 'correlation'.*integrand"):
        assert list(from_pyro(sample(hmc(models.lkj))).sites) == ["root"]


def test_float64_draws_of_a_float32_model():
    samples = {name: value.double() for name, value in sample(hmc(models.float32)).get_samples().items()}
    with pytest.raises(ValueError, match="dtype and device that it was sampled in"):
        from_pyro(models.float32, samples)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda s: {"mu": s["mu"]}, "no draws of the latent site 'sigma'"),
        (lambda s: s | {"sigma": -s["sigma"]}, "'sigma' has draws on or beyond the edge"),
        (lambda s: s | {"mu": s["mu"] / 0}, "'mu' has draws that are NaN or infinite"),
        (lambda s: s | {"mu": s["mu"][1:]}, "same number of draws"),
        (lambda s: {k: v.reshape(2, 20) for k, v in s.items()}, "group_by_chain"),
        (lambda s: {k: v.reshape(8, 5) for k, v in s.items()}, "group_by_chain"),
        (lambda s: {k: v[:0] for k, v in s.items()}, "no draws"),
        (lambda s: {}, "no draws"),
    ],
)
def test_bad_saved_samples(run, change, message):
    with pytest.raises(ValueError, match=message):
        from_pyro(models.normal, change(run.get_samples()))


def test_doubtful_saved_samples(run):
    with pytest.warns(SteinWarning, match="no site 'tau'"):
        from_pyro(models.normal, run.get_samples() | {"tau": torch.ones(40)})
    with pytest.warns(SteinWarning, match="resampled or shuffled"):
        from_pyro(models.normal, run.get_samples(40))


def test_bad_arguments(run):
    samples = run.get_samples()
    for arguments, options, message in [
        ((run, samples), {}, "knows its own samples"),
        ((models.normal,), {}, "dict from get_samples"),
        ((run.kernel, samples), {}, "got HMC and dict"),
        ((samples,), {}, "got dict"),
        ((models.normal, samples), {"model_args": DATA}, r"\(data,\)"),
        ((models.normal, samples), {"model_kwargs": [DATA]}, "must be a dict"),
        ((models.normal, samples), {"group_by_chain": "no"}, "True or False"),
    ]:
        with pytest.raises(TypeError, match=message):
            from_pyro(*arguments, **options)


def observing(link):
    def model():
        a = pyro.sample("a", dist.Normal(ZERO, ONE))
        pyro.sample("y", dist.Normal(link(a), 2.0), obs=double(0.8))

    return model, {"a": torch.randn(50, generator=torch.Generator().manual_seed(0), dtype=torch.float64)}


@pytest.mark.parametrize("link", [torch.Tensor.detach, torch.Tensor.item, lambda a: (a > 0).double()])
def test_a_term_that_autograd_misses(link):
    with pytest.warns(SteinWarning, match="misses part of its log density"):
        from_pyro(*observing(link))


@pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
@pytest.mark.parametrize("link", [lambda a: 5 * a.abs(), lambda a: (3 * a).exp(), lambda a: (20 * a).sin()])
def test_kinks_and_steep_terms_are_not_missed(link):
    assert from_pyro(*observing(link)).scores.isfinite().all()


def test_sites_padded_by_predictive():
    def model():
        w = pyro.sample("w", dist.Normal(ZERO, ONE).expand([3]).to_event(1))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(torch.eye(3, dtype=w.dtype) @ w, 1.0), obs=double(1.0, 2.0, 3.0))

    w = torch.randn(20, 3, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    torch.testing.assert_close(from_pyro(model, {"w": w[:, None]}).scores, double(1.0, 2.0, 3.0) - 2 * w)


@pytest.mark.parametrize("deterministic", [False, True])
@pytest.mark.parametrize("kernel", [MALA, RandomWalkKernel])
def test_data_that_changed_after_a_kernel_recorded_its_potential(kernel, deterministic):
    def model(data):
        mu = pyro.sample("mu", dist.Normal(ZERO, 1.0))
        pyro.sample("y", dist.Normal(mu, 1.0).expand([5]).to_event(1), obs=data)
        if deterministic:
            pyro.deterministic("residual", data - mu)

    data = DATA.clone()
    mcmc = sample(kernel(model), data, draws=150, warmup=100)
    before = from_pyro(mcmc)
    data += 0.01
    if kernel is MALA and not deterministic:
        assert torch.equal(from_pyro(mcmc).scores, before.scores)
    with pytest.raises(ValueError, match="that the sampler recorded"):
        log_evidence(mcmc)


def test_a_container_with_other_observations():
    az = pytest.importorskip("arviz")
    saved = {k: v.numpy() for k, v in sample(hmc(models.normal)).get_samples(group_by_chain=True).items()}
    groups = {"posterior": saved, "observed_data": {"y": DATA.numpy()}}
    trace = az.from_dict(**groups) if az.__version__ < "1" else az.from_dict(groups)
    assert from_pyro(models.normal, trace).samples.shape == (12, 2)
    with pytest.raises(ValueError, match="observations of 'y'"):
        from_pyro(models.normal, trace, model_args=(DATA + 0.01,))


@pytest.mark.filterwarnings("error:The model's argument")
def test_a_container_with_other_predictors():
    def model(x):
        pyro.sample(
            "y", dist.Normal(pyro.sample("slope", dist.Normal(ZERO, 1.0)) * x, 1.0).to_event(1), obs=DATA
        )

    az = pytest.importorskip("arviz")
    groups = {"posterior": {"slope": DATA[None].numpy()}, "constant_data": {"x": DATA.numpy()}}
    trace = az.from_dict(**groups) if az.__version__ < "1" else az.from_dict(groups)
    from_pyro(model, trace, model_args=(DATA,))
    for arguments in {"model_args": (1.05 * DATA,)}, {"model_kwargs": {"x": 1.05 * DATA}}:
        with pytest.warns(SteinWarning, match="argument 'x' is not the trace's constant_data"):
            from_pyro(model, trace, **arguments)


def test_a_hard_constraint():
    def model():
        pyro.sample("free", dist.Normal(ZERO, 1.0))
        pyro.factor("wall", torch.where(pyro.sample("x", dist.Normal(ZERO, 1.0)) > 0, 0.0, -torch.inf))

    free, x = torch.randn(2, 100, dtype=torch.float64, generator=torch.Generator().manual_seed(0))
    with pytest.warns(SteinWarning, match="draws of 'x', so there is a bound"):
        from_pyro(model, {"free": free, "x": x.abs()})


@pytest.mark.parametrize("cut", [dist.transforms.ExpTransform(), dist.transforms.OrderedTransform()])
def test_a_transform_that_cuts_the_prior_is_a_doubt_about_the_evidence(cut):
    def model():
        pyro.sample("x", dist.Normal(double(0.0, 0.0), 1.0).to_event(1))

    def doubt(transform):
        return from_pyro(sample(hmc(model, transforms={"x": transform.inv})))._target.unnormalised()

    assert "transform of 'x' cuts" in doubt(cut)
    assert not doubt(dist.transforms.AffineTransform(1.0, 2.0))
