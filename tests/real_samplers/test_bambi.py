"""Bambi's default fits, whose traces are not the draws of their PyMC models. These run on the oldest too."""

import bambi as bmb
import numpy as np
import pandas as pd
import pytest
import torch

import torchsecf as secf
from tests.adapters import common

from .runs import OPTIONS, STRICT, check_mean, dataset

pytestmark = STRICT
RANDOM = np.random.default_rng(0)
DATA = pd.DataFrame({"x": RANDOM.normal(size=60), "g": np.repeat(list("abcde"), 12), "f": list("uvw") * 20})
DATA["x"] -= DATA["x"].mean()
DATA["y"] = 1 + 0.8 * DATA["x"] + RANDOM.normal(size=5).repeat(12) + RANDOM.normal(size=60)
DATA["count"], DATA["kind"] = RANDOM.poisson(np.exp(DATA["y"] / 2)), RANDOM.choice(list("pqr"), 60)
DATA["far"] = DATA["x"] + 3


def regression(centre):
    wide = bmb.Prior("Normal", mu=0, sigma=10)
    data = DATA.assign(x=DATA["x"] + centre)
    return bmb.Model("y ~ x", data, priors={"Intercept": wide, "x": wide, "sigma": 1.0}, auto_scale=False)


@pytest.mark.parametrize("centre", [0.02, 3.0])
def test_a_centred_intercept_is_right_with_the_bambi_model_and_refused_with_its_backend(centre):
    model, x, y = regression(centre), DATA["x"], DATA["y"]
    trace = model.fit(**OPTIONS)
    exact = y.sum() / (60 + 0.01) - centre * (x @ y) / (x @ x + 0.01)
    check_mean(secf.from_pymc(trace, model), "Intercept", exact, 1e-6)
    unbuilt = regression(centre)
    check_mean(secf.from_pymc(dataset(trace.posterior), unbuilt), "Intercept", exact, 1e-6)
    assert unbuilt.backend is None
    for given in trace, dataset(trace.posterior):
        with pytest.raises(ValueError, match="center_predictors"):
            secf.from_pymc(given, model.backend.model)
    with pytest.raises(ValueError, match="with the Bambi model"):
        secf.summary(trace)


def grouped():
    model = bmb.Model("count ~ far + f + (far + f|g)", DATA, family="poisson")
    model.set_alias({"1|g": "level", "Intercept": "base", "sigma": "scale"})
    return model


MODELS = {
    "group effects on counts": grouped,
    "categories": lambda: bmb.Model("kind ~ far + f + (1|g)", DATA, family="categorical"),
    "a model of sigma": lambda: bmb.Model(bmb.Formula("y ~ far", "sigma ~ far"), DATA),
}


@pytest.mark.filterwarnings("ignore:The sampler reported")
@pytest.mark.parametrize("name", MODELS)
def test_the_samplers_own_points_are_recovered(name, monkeypatch):
    model, raw = MODELS[name](), []
    model.build()
    clean = model.backend._clean_results

    def watch(trace, *args, **kwargs):
        raw.append(dataset(trace.posterior).copy(deep=True))
        return clean(trace, *args, **kwargs)

    monkeypatch.setattr(model.backend, "_clean_results", watch)
    trace = model.fit(**OPTIONS, target_accept=0.9)
    found, expected = secf.from_pymc(trace, model), secf.from_pymc(raw[0], model.backend.model)
    torch.testing.assert_close((found.samples, found.scores), (expected.samples, expected.scores))
    assert list(found.sites) == list(trace.posterior.data_vars)
    common.check_density(found, 1e-8)
    with pytest.raises(ValueError, match="omit_offsets"):
        secf.from_pymc(trace, model.backend.model)
