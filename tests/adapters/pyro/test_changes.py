"""A model that changed after its draws were read is followed or named, and other state is left alone."""

import io
import sys
import threading
import warnings

import pyro
import pyro.distributions as dist
import pytest
import torch
from torch.testing import assert_close

import torchsecf as secf
from tests.target.test_tracing import TIMES, Curve
from tests.targets import generator, skewed, skewed_log_prob
from torchsecf.errors import collected

from . import models
from .models import DATA, ONE, ZERO
from .runs import hmc, sample

SHORT = {"steps": 30, "chains": 7}


def noise(*shape):
    return torch.randn(shape, generator=generator(), dtype=torch.float64)


def shifted():
    pyro.sample("x", dist.Normal(pyro.param("shift", ZERO.clone()), 1.0))


@pytest.mark.parametrize("call", [lambda draws: secf.refine(draws, **SHORT), secf.log_evidence])
def test_a_store_that_was_cleared_is_named(call):
    pyro.param("shift", 3 * ONE)
    draws = secf.from_pyro(shifted, {"x": 3 + noise(101)})
    pyro.clear_param_store()
    with collected() as said:
        call(draws)
    assert any("parameter store lacks 'shift'" in text for text in said)
    assert not list(pyro.get_param_store().keys())


def test_a_parameter_that_was_trained_on_is_followed_and_named():
    pyro.param("shift", ZERO.clone())
    draws = secf.from_pyro(shifted, {"x": noise(101)})
    pyro.get_param_store()["shift"] = 2 * ONE
    with collected() as said:
        refined = secf.refine(draws, **SHORT)
    assert any("parameters have changed" in text for text in said)
    assert_close(refined.scores, 2 - refined.samples)


def test_a_support_that_has_changed_is_named():
    top = ONE.clone()
    draws = secf.from_pyro(lambda: pyro.sample("x", dist.Uniform(ZERO, top + 0)), {"x": noise(101).sigmoid()})
    top += 1
    with collected() as said:
        secf.refine(draws, **SHORT)
    assert any("does not map onto its support" in text for text in said)


def test_a_process_into_which_the_draws_were_loaded_is_refused():
    curve = Curve().double()

    def model():
        drawn = curve.pyro_sample_from_prior()
        pyro.sample("y", drawn.likelihood(drawn(TIMES)), obs=DATA)

    draws = secf.from_pyro(mcmc := sample(hmc(model)))
    curve.pyro_load_from_samples(mcmc.get_samples())
    with pytest.raises(ValueError, match="pyro_load_from_samples"):
        secf.refine(draws, **SHORT)


def test_a_model_that_calls_autograd_is_sampled_even_with_gradients_off():
    def model():
        times, a = TIMES.clone().requires_grad_(), pyro.sample("a", dist.Normal(ZERO, 1.0))
        (slopes,) = torch.autograd.grad((a * times**2).sum(), times, create_graph=True)
        pyro.sample("y", dist.Normal(pyro.deterministic("slopes", slopes), 1.0).to_event(1), obs=DATA)

    with torch.no_grad():
        table = secf.summary(secf.sample(model, precision=0.1))
    mean = 2 * TIMES @ DATA / (1 + 4 * TIMES @ TIMES)
    assert_close((table["a"]["mean"], table["slopes"]["mean"]), (mean, 2 * TIMES * mean), atol=1e-5, rtol=0)


def test_a_module_that_keeps_its_last_input_can_be_saved_afterwards():
    pyro.set_rng_seed(0)
    flow = dist.transforms.Radial(3)

    def model():
        image = flow(x := pyro.sample("x", dist.Normal(torch.zeros(3), 2.0).to_event(1)))
        pyro.factor("flow", flow.log_abs_det_jacobian(x, image) - image.square().sum())

    before = {name: value.clone() for name, value in flow.state_dict().items()}
    with collected():
        secf.summary(secf.refine(secf.sample(model, precision=None, **SHORT), **SHORT))
    torch.save(flow, io.BytesIO())
    assert_close(flow.state_dict(), before, atol=0, rtol=0)
    assert all(parameter.grad is None for parameter in flow.parameters())


def test_two_threads_do_not_share_pyros_handlers():
    found, inside = {}, []

    def read(centre):
        def model():
            inside.append(centre)
            x = pyro.sample("x", dist.Normal(ZERO + centre, 1.0))
            # The other thread has its chance here, while this one's handlers are in place.
            threading.Event().wait(0.002)
            pyro.deterministic("company", x * 0 + len(inside))
            inside.remove(centre)

        found[centre] = secf.from_pyro(model, {"x": centre + noise(23)})

    threads = [threading.Thread(target=read, args=(centre,)) for centre in (1, 5)]
    for step in threading.Thread.start, threading.Thread.join:
        list(map(step, threads))
    for centre in 1, 5:
        assert_close(found[centre].scores, centre - found[centre].samples)
        assert (found[centre].sites["company"] == 1).all()


CALLS = {
    "sample": lambda: secf.summary(secf.sample(models.mixture, precision=0.2)),
    "refine": lambda: secf.refine(secf.Draws(*skewed(43, 2)), skewed_log_prob, precision=0.2),
    "from_pyro": lambda: secf.log_evidence(secf.from_pyro(shifted, {"x": noise(101)})),
    "AutoZV": lambda: secf.estimate(torch.sin, secf.Draws(*skewed(43, 2)), secf.AutoZV()),
}


@pytest.mark.parametrize("name", CALLS)
def test_no_call_swaps_or_leaves_a_warning_filter(name, monkeypatch):
    callers, enter = [], warnings.catch_warnings.__enter__

    def watched(self):
        callers.append(sys._getframe(1).f_globals["__name__"])
        return enter(self)

    with collected():
        CALLS[name]()  # an import may add a filter of its own
        before = list(warnings.filters)
        monkeypatch.setattr(warnings.catch_warnings, "__enter__", watched)
        CALLS[name]()
    assert warnings.filters == before and not [own for own in callers if own.startswith("torchsecf")]


def test_warnings_point_at_the_callers_line():
    with pytest.warns(secf.SteinWarning, match="cannot be evaluated in one batch") as caught:
        secf.sample(models.branching, precision=None, steps=20, chains=4)
    assert {warning.filename for warning in caught} == {__file__}
