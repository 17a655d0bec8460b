"""Real PyMC and nutpie runs; and Pyro and NumPyro on the same model, with ArviZ's newer container."""

import arviz as az
import numpy as np
import nutpie
import pymc as pm
import pyro
import pytest
import torch

import torchsecf as secf
from tests.adapters import common
from tests.test_docs import check_example

from .runs import STRICT, edited

pytestmark = STRICT
OPTIONS = {"draws": 500, "tune": 500, "chains": 2, "cores": 1}


@pytest.fixture(scope="module")
def model():
    with pm.Model(coords={"row": [10, 20], "column": list("xyz")}) as model:
        scale = pm.Gamma("scale", 9, 6)
        pm.Dirichlet("share", common.SHARES)
        factor = pm.LKJCorr("factor", n=3, eta=4)
        pm.Deterministic("corr", factor @ factor.T)
        pm.Normal("a", common.CENTRES, scale, dims=("row", "column"))
        pm.Poisson("count", scale, observed=common.COUNT)
    return model


@pytest.fixture(scope="module")
def stored(model):
    compiled = nutpie.compile_pymc_model(model)
    return nutpie.sample(
        compiled, **OPTIONS, seed=1, store_gradient=True, store_unconstrained=True, progress_bar=False
    )


def test_nutpies_gradients_give_the_closed_forms_and_arvizs_table(stored):
    table = secf.summary(stored)
    common.check(table)
    ours, theirs = table.to_arviz(), az.summary(stored, var_names=list(table), ci_prob=0.9, round_to="none")
    assert list(ours.index) == list(theirs.index)
    assert "a[20, x]" in ours.index
    assert list(ours.columns) == [*theirs.columns, "reliable"]
    # ArviZ 1 takes its tails further in than the 5% of Vehtari and others, which test_numpyro.py checks.
    rows = [label for label in ours.index if label.startswith(("a", "s"))]
    for column, tolerance in ("r_hat", 1e-9), ("ess_bulk", 0.15), ("sd", 0.15):
        np.testing.assert_allclose(ours.loc[rows, column], theirs.loc[rows, column], rtol=tolerance)


def test_the_models_scores_are_nutpies(stored, model):
    expected, bare = secf.from_pymc(stored), stored.copy()
    del bare["sample_stats"]
    found = secf.from_pymc(bare, model)
    torch.testing.assert_close((found.samples, found.scores), (expected.samples, expected.scores))
    with pytest.raises(ValueError, match="from_pymc\\(trace, model\\)"):
        secf.summary(bare)


def test_the_density_gives_the_scores_and_sites_at_new_points(stored, model):
    common.check_density(secf.from_pymc(stored, model), 1e-9)


def test_nutpies_record_refuses_another_model(stored, model):
    other = pm.observe(model, {"count": common.COUNT + 1})
    bare = edited(stored, lambda group: group.drop_vars("gradient"), "sample_stats")
    with pytest.raises(ValueError, match="that the sampler recorded"):
        secf.from_pymc(bare, other)
    # Stored gradients are the sampler's own, so only the density is refused.
    draws = secf.from_pymc(stored, other)
    with pytest.raises(ValueError, match="that the sampler recorded"):
        secf.log_evidence(draws)


def test_stored_gradients_hide_neither_an_angle_nor_a_bound():
    with pm.Model() as model:
        pm.VonMises("heading", 0.0, 1.0)
        pm.HalfNormal("spread", 1, default_transform=None, initval=3)
    options = {"store_gradient": True, "store_unconstrained": True, "progress_bar": False}
    trace = nutpie.sample(nutpie.compile_pymc_model(model), **OPTIONS, seed=1, **options)
    with pytest.warns(secf.SteinWarning, match="angle 'heading'"):
        secf.from_pymc(trace)
    with (
        pytest.warns(secf.SteinWarning, match="angle 'heading'"),
        pytest.warns(secf.SteinWarning, match="draws of 'spread', so there is a bound"),
    ):
        secf.from_pymc(trace, model)


def test_pymcs_own_sampler_gives_the_closed_forms_and_obeys_progress(model, monkeypatch, capsys):
    monkeypatch.setattr("torchsecf.progress._PATIENCE", 0)
    with model:
        trace = pm.sample(**OPTIONS, random_seed=1, nuts_sampler="pymc", progressbar=False)
        common.check(secf.summary(trace, progress=False))
    assert "Scores" not in capsys.readouterr().err
    secf.from_pymc(trace, model)
    assert "Scores" in capsys.readouterr().err


def test_the_evidence_is_the_closed_form(stored, model):
    result = secf.log_evidence(secf.from_pymc(stored, model))
    assert abs(result.mean - common.LOG_EVIDENCE) < 4 * result.mcse < 0.05
    with pytest.raises(ValueError, match="needs the model"):
        secf.log_evidence(stored)


def test_a_moving_support_and_a_discrete_variable_are_handled():
    with pm.Model() as model:
        extra = pm.Bernoulli("extra", 0.3)
        pm.Uniform("inner", 0, pm.Gamma("outer", 4 + extra, 2))
        trace = pm.sample(**OPTIONS, random_seed=1, nuts_sampler="pymc", progressbar=False)
    table = secf.summary(secf.from_pymc(trace, model))
    for name, exact in {"extra": 0.3, "outer": 2.15, "inner": 1.075}.items():
        assert abs(table[name]["mean"] - exact) < 4 * table[name]["mcse"]
    with pytest.raises(ValueError, match="sampled discrete variables"):
        secf.log_evidence(secf.from_pymc(trace, model))
    with pytest.raises(ValueError, match="that the sampler recorded"):
        secf.from_pymc(edited(trace, lambda group: group.assign(outer=1.01 * group["outer"])), model)
    del trace["posterior"]["outer"]
    with pytest.raises(ValueError, match="no draws of outer"):
        secf.from_pymc(trace, model)


def test_pyro_gives_the_closed_forms_from_a_container():
    def model():
        common.model(pyro, pyro.distributions, lambda value: torch.tensor(value, dtype=torch.float64))

    pyro.set_rng_seed(1)
    mcmc = pyro.infer.MCMC(pyro.infer.NUTS(model), 500, 200, disable_progbar=True)
    mcmc.run()
    trace = az.from_dict(
        {"posterior": {k: v.numpy() for k, v in mcmc.get_samples(group_by_chain=True).items()}}
    )
    draws = secf.from_pyro(model, trace)
    torch.testing.assert_close(draws.scores, secf.from_pyro(mcmc).scores)
    common.check(secf.summary(draws))


def test_the_manuals_example_gives_the_closed_form():
    check_example("pymc")
