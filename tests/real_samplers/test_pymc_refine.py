"""`refine` through PyMC's compiled gradient."""

import pymc as pm
import pytest

import torchsecf as secf

OPTIONS = {"draws": 200, "tune": 200, "chains": 1, "random_seed": 1, "progressbar": False}


def test_a_trace_and_its_model_give_the_closed_form():
    with pm.Model(coords={"side": ["left", "right"]}) as model:
        rate = pm.Gamma("rate", 9, 6, dims="side")
        pm.Deterministic("wait", 1 / rate, dims="side")
        pm.Poisson("count", rate, observed=[2, 2])
        trace = pm.sample(**OPTIONS, nuts_sampler="pymc")
    with pytest.warns(secf.SteinWarning, match="will take about"):
        refined = secf.refine(secf.from_pymc(trace, model), steps=150)
    table = secf.summary(refined, secf.ZV(2))
    assert ((table["wait"]["mean"] - 7 / 10).abs() < 4 * table["wait"]["mcse"]).all()
    assert "wait[left]" in str(table)


def test_a_sampled_discrete_variable_is_refused():
    with pm.Model() as model:
        pm.Normal("x", pm.Bernoulli("side", 0.3))
        trace = pm.sample(**OPTIONS, nuts_sampler="pymc")
    with pytest.raises(ValueError, match="discrete"):
        secf.refine(secf.from_pymc(trace, model))
