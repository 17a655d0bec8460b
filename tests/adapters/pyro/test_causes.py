"""Where the library read the run itself, a warning names a cause that could be the true one."""

import warnings

import gpytorch
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import MCMC, NUTS

import torchsecf as secf
from tests.targets import generator


def run(model, draws, warmup, seed=0, **options):
    pyro.set_rng_seed(seed)
    mcmc = MCMC(NUTS(model, **options), draws, warmup, disable_progbar=True)
    mcmc.run()
    return mcmc


def said(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = call()
    return result, " ".join(str(w.message) for w in caught if w.category is secf.SteinWarning)


@pytest.mark.parametrize("change", ["eval", "load"])
def test_a_gaussian_process_that_was_changed_after_sampling_is_refused(change):
    x = torch.linspace(0, 1, 6)
    y = (5 * x).sin()

    class Curve(gpytorch.models.ExactGP):
        def __init__(self):
            super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
            self.kernel = gpytorch.kernels.RBFKernel(
                lengthscale_prior=gpytorch.priors.LogNormalPrior(-1.0, 0.5)
            )

        def forward(self, inputs):
            return gpytorch.distributions.MultivariateNormal(0 * inputs[..., 0], self.kernel(inputs))

    curve = Curve()

    def model():
        drawn = curve.pyro_sample_from_prior()
        pyro.sample("y", drawn.likelihood(drawn(x)), obs=y)

    mcmc = run(model, 12, 5, max_tree_depth=2)
    curve.eval() if change == "eval" else curve.pyro_load_from_samples(mcmc.get_samples())
    with pytest.raises(ValueError, match=r"eval\(\) mode" if change == "eval" else "model has changed"):
        secf.from_pyro(mcmc)


@pytest.mark.slow
def test_the_placeholders_of_obs_mask_are_left_out():
    y, seen = torch.tensor([0.5, 0.0, 2.5]), torch.tensor([True, False, True])

    def model():
        level = pyro.sample("level", dist.Normal(0.0, 1.0))
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(level, 1.0), obs=y, obs_mask=seen)

    draws = secf.from_pyro(run(model, 100, 40, max_tree_depth=4))
    assert draws.labels == ["level", "y_unobserved[1]"]
    table, text = said(lambda: secf.summary(draws))
    assert [table["level"][key].item() for key in ("mean", "std")] == pytest.approx([1, 3**-0.5], abs=1e-4)
    assert table["level"]["reliable"] and "scores do not fit" not in text


@pytest.mark.slow
def test_a_wrapped_angle_is_called_that():
    mcmc = run(lambda: pyro.sample("angle", dist.VonMises(1.0, 1.0)), 150, 60)
    _, text = said(lambda: secf.estimate(lambda s: s["angle"].cos(), mcmc, secf.ZV()))
    assert "has wrapped" in text and "warm-up was left in" not in text


def test_many_more_coordinates_than_draws_are_not_called_transposed():
    def model():
        pyro.sample("effects", dist.Normal(0.0, 1.0).expand([500]).to_event(1))

    draws = secf.from_pyro(model, {"effects": torch.randn(20, 500, generator=generator())})
    _, text = said(lambda: secf.estimate(lambda s: s["effects"][:, 0], draws))
    assert "transposed" not in text
