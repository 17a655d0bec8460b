"""PyMC models that were changed after sampling, or whose priors and supports are out of the ordinary.

These run on the oldest PyMC too.
"""

import math

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
import torch
from packaging.version import Version
from pymc.distributions import transforms
from pymc.step_methods.compound import BlockedStep

import torchsecf as secf

from .runs import OPTIONS, STRICT, check_mean, dataset, edited

pytestmark = STRICT
RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=20)
Y, COUNTS = X + RANDOM.normal(size=20), np.array([2, 0, 3, 5, 2])
SLOPE, RATE = X @ Y / (1 + X @ X), 14 / 6


def regression(prior=1.0, shared=True, y=Y):
    with pm.Model(coords={"row": range(20)}) as model:
        dose = pm.Data("dose", X.astype(pytensor.config.floatX), dims="row")
        mean = pm.Deterministic("mean", pm.Normal("slope", 0, prior) * dose, dims="row")
        pm.Normal("y", mean, pm.Data("noise", 1.0), observed=pm.Data("seen", y) if shared else y, dims="row")
        pm.Poisson("counts", pm.Gamma("rate", 2, 1), observed=pm.Data("tally", COUNTS.astype(float)))
    return model


def sample(model, **options):
    return pm.sample(**OPTIONS | {"nuts_sampler": "pymc"} | options, model=model)


@pytest.fixture(scope="module")
def trace():
    return sample(regression())


@pytest.fixture(scope="module")
def expected(trace):
    return secf.from_pymc(trace, regression())


CHANGES = {
    "rescaled": ({"dose": 1.05 * X}, None),
    "shorter": ({"dose": X[:7], "seen": Y[:7]}, {"row": range(7)}),
    "observations": ({"seen": Y + 0.01, "tally": COUNTS + 1.0}, None),
    "scalar": ({"noise": 1.01}, None),
}


@pytest.mark.parametrize("change", CHANGES)
def test_data_that_were_set_after_sampling_give_way_to_the_traces(trace, expected, change):
    model, (data, coords) = regression(), CHANGES[change]
    pm.set_data(data, model, coords=coords)
    draws = secf.from_pymc(trace, model)
    torch.testing.assert_close(draws.scores, expected.scores)
    check_mean(draws, "slope", SLOPE, 1e-6)
    for name, value in data.items():
        np.testing.assert_array_equal(model[name].get_value(), value)


def test_the_density_keeps_the_data_that_it_was_given(trace, expected):
    model = regression()
    draws = secf.from_pymc(trace, model)
    pm.set_data({"dose": 2 * X}, model)
    torch.testing.assert_close(draws._target.with_score(draws.samples)[1], expected.scores)
    torch.testing.assert_close(draws._target.sites(draws.samples), expected.sites)


def test_the_models_data_serve_if_predictions_overwrote_the_traces(trace, expected):
    overwritten = edited(trace, lambda group: 2 * group, "constant_data")
    torch.testing.assert_close(secf.from_pymc(overwritten, regression()).scores, expected.scores)


def test_a_variable_that_predictions_overwrote_is_not_given_at_new_points(trace):
    draws = secf.from_pymc(edited(trace, lambda group: group.assign(mean=2 * group["mean"])), regression())
    with pytest.warns(secf.SteinWarning, match="Left out mean"):
        assert set(draws._target.sites(draws.samples)) == {"slope", "rate"}


def test_another_prior_or_edited_draws_are_refused(trace):
    with pytest.raises(ValueError, match="that the sampler recorded"):
        secf.from_pymc(trace, regression(prior=1.01))
    moved = edited(trace, lambda group: group.assign(slope=group["slope"] + 1e-3 * group["chain"]))
    with pytest.raises(ValueError, match="that the sampler recorded"):
        secf.from_pymc(moved, regression())


def test_with_no_record_the_observations_and_deterministics_are_compared(trace):
    unrecorded = edited(trace, lambda group: group.drop_vars("lp"), "sample_stats")
    with pytest.raises(ValueError, match="values of y"):
        secf.from_pymc(unrecorded, regression(shared=False, y=Y + 0.01))
    model = regression()
    pm.set_data({"dose": 1.05 * X}, model)
    with pytest.raises(ValueError, match=r"values of mean.*pm\.set_data"):
        secf.from_pymc(dataset(trace.posterior), model)


PARTS = {
    "posterior": (lambda trace: trace.posterior, np.s_[:, :]),
    "dataset": (lambda trace: dataset(trace.posterior), np.s_[:, :]),
    "sliced": (lambda trace: trace.sel(draw=slice(100, None, 3)), np.s_[:, 100::3]),
    "posterior sliced": (
        lambda t: edited(t, lambda g: g.isel(draw=slice(1, None, 2))),
        np.s_[:, 1::2],
    ),
    "one chain": (lambda trace: edited(trace, lambda group: group.sel(chain=1)), np.s_[1]),
    "float32": (lambda trace: edited(trace, lambda group: group.astype("float32")), np.s_[:, :]),
    "thinned": (lambda trace: az.thin(trace, factor=2), np.s_[:, ::2]),
}


@pytest.mark.parametrize("part", PARTS)
def test_a_part_of_a_trace_has_the_scores_of_those_draws(trace, expected, part):
    if part == "thinned" and not hasattr(az, "thin"):
        pytest.skip("ArviZ 1 added thin")
    select, index = PARTS[part]
    scores = expected.scores.view(2, 300, 2)[index].reshape(-1, 2)
    torch.testing.assert_close(secf.from_pymc(select(trace), regression()).scores, scores, atol=1e-5, rtol=0)


class Conjugate(BlockedStep):
    """A user's own Gibbs step, which keeps no statistics."""

    def __init__(self, vars, model):
        self.vars, self.random = vars, np.random.default_rng(0)

    def step(self, point):
        return point | {"rate_log__": np.array(math.log(self.random.gamma(14, 1 / 6)))}, []


SAMPLERS = {
    "NumPyro": lambda model: {
        "nuts_sampler": "numpyro",
        "nuts_sampler_kwargs": {"chain_method": "vectorized"},
    },
    "Metropolis": lambda model: {"step": pm.Metropolis()},
    "NUTS, then a slice": lambda model: {"step": [pm.NUTS(model["slope"]), pm.Slice(model["rate"])]},
    "NUTS, then Gibbs": lambda model: {
        "step": [pm.NUTS(model["slope"]), Conjugate([model.rvs_to_values[model["rate"]]], model)]
    },
}


@pytest.mark.parametrize("name", SAMPLERS)
def test_other_samplers_raise_no_false_alarm(name):
    with regression() as model:
        run = sample(model, **SAMPLERS[name](model))
        pm.set_data({"dose": 1.05 * X})
    check_mean(secf.from_pymc(run, model), "slope", SLOPE, 1e-6)
    with pytest.raises(ValueError, match=r"from_pymc\(trace, model\)"):
        secf.from_pymc(run)
    if name == "NumPyro":
        with pytest.raises(ValueError, match="that the sampler recorded"):
            secf.from_pymc(run, regression(prior=1.01))


def test_float32_with_terms_that_cancel_raises_no_false_alarm():
    counts = np.random.default_rng(0).poisson(20_000, 50)
    with pytensor.config.change_flags(floatX="float32"):
        with pm.Model() as model:
            pm.Poisson("counts", pm.Gamma("rate", 2, 1e-4), observed=counts)
        draws = secf.from_pymc(sample(model), model)
    assert draws.scores.dtype == torch.float32
    exact = 2 + counts.sum() - (50 + 1e-4) * draws.sites["rate"].double()
    assert (draws.scores[:, 0] - exact).abs().max() < 0.01 * exact.std()


def test_a_bound_that_is_an_observed_variable():
    with pm.Model() as model:
        pm.Uniform("part", 0, pm.Gamma("whole", 50, 1, observed=2.0))
    draws = secf.from_pymc(sample(model), model)
    check_mean(draws, "part", 1, 1e-3)
    assert not draws._target.unnormalised()


def test_an_angle_is_warned_of_only_near_the_cut():
    with pm.Model() as model:
        pm.VonMises("heading", 0.0, pm.Data("concentration", 2.0))
    with pytest.warns(secf.SteinWarning, match="angle 'heading'"):
        secf.from_pymc(sample(model, target_accept=0.95), model)
    pm.set_data({"concentration": 50.0}, model)
    check_mean(secf.from_pymc(sample(model, init="adapt_diag"), model), "heading", 0, 1e-4)


def test_a_change_point_is_named():
    with pm.Model() as model:
        pm.Normal("y", pm.math.switch(pm.Normal("change") > X, 0.0, 0.5), observed=Y)
        run = sample(model, step=pm.Slice())
    with pytest.warns(secf.SteinWarning, match="misses part of its log density"):
        secf.from_pymc(run, model)


def test_a_trace_is_read_under_another_default_device(trace):
    with torch.device("meta"):
        draws = secf.from_pymc(trace, regression())
    check_mean(draws, "slope", SLOPE, 1e-6)


def test_a_bound_with_no_transform_is_named():
    with pm.Model() as model:
        pm.Normal("free")
        pm.HalfNormal("spread", 1, default_transform=None)
        run = sample(model, step=pm.Slice())
    with pytest.warns(secf.SteinWarning, match="draws of 'spread', so there is a bound"):
        secf.from_pymc(run, model)


def test_the_evidence_is_doubted_for_the_priors_that_do_not_integrate_to_one():
    with pm.Model() as model:
        pm.Normal("positive", transform=transforms.log, initval=1)
        pm.Gamma("capped", 3, 1, default_transform=transforms.Interval(0, 2), initval=1)
        pm.Normal("sorted", shape=2, transform=transforms.ordered, initval=[-1, 1])
        walk = pm.GaussianRandomWalk("walk", init_dist=pm.Flat.dist(), steps=2)
        pm.Normal("seen", walk, observed=[0.0, 1, 2])
        # These transforms are not the default ones, but cut nothing.
        pm.Gamma("softplus", 3, 1, default_transform=transforms.log_exp_m1)
        pm.Normal("child", walk[0])
        pm.Uniform("inside", 0, model["softplus"])
        pm.TruncatedNormal("above", lower=1)
    draws = secf.from_pymc(sample(model, target_accept=0.95), model)
    with pytest.warns(secf.SteinWarning, match="prior of walk is improper.*of positive, capped, sorted cuts"):
        assert not secf.log_evidence(draws, method=secf.ZV()).reliable


def test_the_evidence_of_an_lkj_prior_is_one_or_doubted():
    with pm.Model() as model:
        pm.LKJCholeskyCov("factor", n=2, eta=2, sd_dist=pm.Gamma.dist(9, 9), compute_corr=False)
    draws = secf.from_pymc(sample(model, target_accept=0.95), model)
    if Version(pm.__version__) >= Version("6.4"):
        result = secf.log_evidence(draws, method=secf.ZV())
        assert abs(result.mean) < 4 * result.mcse < 0.1
        assert result.reliable
    else:
        with pytest.warns(secf.SteinWarning, match="LKJ prior of factor"):
            result = secf.log_evidence(draws, method=secf.ZV())
        assert not result.reliable
        assert result.mean == pytest.approx(2 * math.log(4 / 3), abs=0.05)
