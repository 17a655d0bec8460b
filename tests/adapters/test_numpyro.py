"""Real NumPyro runs, and ArviZ's container around one."""

import pickle
from functools import partial

import arviz as az
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pyro
import pytest
import torch
from numpyro import infer
from packaging.version import Version

import torchsecf as secf
from tests.adapters import common
from tests.test_docs import check_example

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("error:The scores do not fit", "error:The density is zero"),
]


def sample(kernel, *args, n=100, fields=(), **options):
    mcmc = infer.MCMC(kernel, num_warmup=200, num_samples=n, progress_bar=False, **options)
    mcmc.run(jax.random.PRNGKey(0), *args, extra_fields=fields)
    return mcmc


@pytest.fixture(scope="module")
def run():
    kernel = infer.NUTS(partial(common.model, numpyro, dist, jnp.asarray))
    return sample(kernel, n=400, num_chains=2, chain_method="vectorized", fields=("z_grad",))


def test_a_run_gives_the_closed_forms_and_the_samplers_own_scores(run):
    gradients = run.get_extra_fields()["z_grad"]
    expected = -np.hstack([np.reshape(gradients[name], (800, -1)) for name in sorted(gradients)])
    draws = secf.from_numpyro(run)
    assert draws.num_chains == 2
    np.testing.assert_allclose(draws.scores, expected, atol=2e-4)
    table = pickle.loads(pickle.dumps(secf.summary(draws)))
    common.check(table, rounding=2e-5)
    ours, theirs = table.to_arviz(), az.summary(run.get_samples(group_by_chain=True), round_to="none")
    assert list(ours.index) == list(theirs.index)
    for column, tolerance in ("r_hat", 1e-3), ("ess_bulk", 0.15), ("ess_tail", 0.15):
        np.testing.assert_allclose(ours[column][:6], theirs[column][:6], rtol=tolerance)


@pytest.mark.parametrize("room", [2**28, 2**14])
def test_the_density_gives_the_scores_and_sites_at_new_points(run, room, monkeypatch):
    monkeypatch.setattr("torchsecf.adapters.numpyro.batching._CHUNK_BYTES", room)
    common.check_density(secf.from_numpyro(run), 2e-4)


@pytest.mark.parametrize("progress", [False, True])
def test_the_progress_bar_obeys_the_call(progress, capsys, monkeypatch):
    monkeypatch.setattr("torchsecf.progress._PATIENCE", 0)
    secf.summary(sample(infer.HMC(skewed), 2.0), secf.MC(), progress=progress)
    assert ("NumPyro" in capsys.readouterr().err) == progress


def test_the_evidence_is_the_closed_form(run):
    result = secf.log_evidence(run, method=secf.ZV())
    assert abs(result.mean - common.LOG_EVIDENCE) < 4 * result.mcse < 0.05


def test_a_container_serves_pyro_and_stored_gradients(run):
    draws, samples = secf.from_numpyro(run), run.get_samples(group_by_chain=True)
    stats = {"gradient": draws.scores, "unconstrained_draw": draws.samples}
    groups = {"posterior": samples, "sample_stats": {k: v.view(2, 400, -1).numpy() for k, v in stats.items()}}
    labels = {"coords": {"row": ["A", "B"]}, "dims": {"a": ["row", "column"]}}
    trace = az.from_dict(**groups, **labels) if az.__version__ < "1" else az.from_dict(groups, **labels)
    table = secf.summary(trace, secf.ZV())
    torch.testing.assert_close(table["a"]["mean"], secf.summary(draws, secf.ZV())["a"]["mean"])
    assert table.to_arviz().loc["a[B, 0]", "mean"] == pytest.approx(11, abs=0.2)
    trace.posterior = trace.posterior.isel(draw=slice(1, None, 2))
    torch.testing.assert_close(secf.from_pymc(trace).scores, draws.scores[1::2])

    model = partial(common.model, pyro, pyro.distributions, partial(torch.tensor, dtype=torch.float32))
    torch.testing.assert_close(
        secf.from_pyro(model, trace).scores[:, :6], draws.scores[1::2, :6], atol=1e-4, rtol=0
    )


def mixture():
    extra = numpyro.sample("extra", dist.Bernoulli(0.3))
    numpyro.sample("outer", dist.Gamma(4.0 + extra, 2.0))


def nested():
    numpyro.sample("inner", dist.Uniform(0, numpyro.sample("outer", dist.Gamma(4.3, 2.0))))


def skewed(rate):
    numpyro.sample("outer", dist.Gamma(4.3, rate))


KERNELS = {
    "Gibbs": lambda: sample(infer.DiscreteHMCGibbs(infer.NUTS(mixture)), n=300),
    "mixed": lambda: sample(infer.MixedHMC(infer.HMC(mixture, trajectory_length=1.2)), n=300),
    "moving support": lambda: sample(infer.NUTS(nested)),
    "Barker": lambda: sample(infer.BarkerMH(skewed), 2.0, n=300, thinning=2),
    "traced arguments": lambda: sample(infer.HMC(skewed), 2.0, jit_model_args=True),
}


@pytest.mark.parametrize("name", KERNELS)
def test_other_kernels_give_the_closed_form(name):
    result = secf.estimate(lambda s: s["outer"], KERNELS[name](), secf.ZV(2))
    assert abs(result.mean - 2.15) < 4 * result.mcse + 1e-5
    assert result.gain > 2


@pytest.mark.skipif(not hasattr(infer, "Gibbs"), reason="NumPyro 0.22 added it")
def test_the_general_gibbs_kernel_has_the_scores_of_each_block_given_the_rest():
    def model():
        extra = numpyro.sample("extra", dist.Bernoulli(0.3))
        outer = numpyro.sample("outer", dist.Gamma(4.0 + extra, 2.0))
        numpyro.sample("inner", dist.Normal(outer, 1.0))

    blocks = [
        (infer.NUTS(model), ["outer"]),
        (infer.DiscreteGibbs(model), ["extra"]),
        (infer.NUTS(model), None),
    ]
    draws = secf.from_numpyro(sample(infer.Gibbs(blocks)))
    extra, outer, inner = (draws.sites[name] for name in ("extra", "outer", "inner"))
    exact = torch.stack([outer - inner, 4 + extra - 2 * outer + (inner - outer) * outer], 1)
    torch.testing.assert_close(draws.scores, exact, atol=1e-4, rtol=1e-4)
    with pytest.raises(ValueError, match="Gibbs steps"):
        secf.log_evidence(draws)


@pytest.mark.parametrize("fields", [(), ("potential_energy",)])
def test_arguments_that_changed_after_sampling_are_refused(fields):
    def model(data):
        rate = numpyro.sample("rate", dist.Gamma(2.0, 1.0))
        numpyro.deterministic("forecast", {"week": 7 * rate, "pair": (rate, 2 * rate)})
        numpyro.sample("counts", dist.Poisson(rate), obs=data["counts"])
        numpyro.factor("constant", data["constant"])

    data = {"counts": np.array([2, 0, 3, 5, 2]), "constant": 0.0}
    mcmc = sample(infer.NUTS(model), data, fields=fields)
    data["constant"] = 1.0
    draws = secf.from_numpyro(mcmc)
    assert set(draws.sites) == {"rate", "forecast.week", "forecast.pair.0", "forecast.pair.1"}
    assert secf.estimate(lambda s: s["forecast.week"], draws, secf.ZV()).mean == pytest.approx(
        7 * 14 / 6, 1e-4
    )
    data["counts"] = np.array([2, 0, 3, 5, 3])
    with pytest.raises(ValueError, match=r"that the sampler recorded.*arguments"):
        secf.from_numpyro(mcmc)


@pytest.mark.filterwarnings("ignore:The sampler reported")
def test_a_wrapped_angle_and_a_bound_with_no_transform_are_named():
    def model():
        with numpyro.handlers.reparam(config={"heading": infer.reparam.CircularReparam()}):
            numpyro.sample("heading", dist.VonMises(0.0, 0.5))
        numpyro.factor("wall", jnp.where(numpyro.sample("spread", dist.Normal()) > -0.5, 0.0, -jnp.inf))

    mcmc = sample(infer.NUTS(model, max_tree_depth=4))
    with pytest.warns(secf.SteinWarning) as caught:
        secf.from_numpyro(mcmc)
    said = " ".join(str(warning.message) for warning in caught)
    assert "angle 'heading' has wrapped" in said and "draws of 'spread', so there is a bound" in said


def test_a_trace_of_numpyro_is_told_to_pass_the_run(run):
    trace = az.from_numpyro(run, log_likelihood=False)
    for given in trace, trace.posterior:
        with pytest.raises(ValueError, match="MCMC object itself") as caught:
            secf.summary(given)
        assert "from_pymc" not in str(caught.value)


@pytest.mark.filterwarnings("ignore:The sampler reported")
@pytest.mark.skipif(Version(numpyro.__version__) < Version("0.16"), reason="it cannot record its own points")
def test_tiny_float32_shares_give_the_samplers_own_points_from_a_checkpointed_run():
    kernel = infer.NUTS(lambda: numpyro.sample("share", dist.Dirichlet(jnp.array([2.0, 0.3, 0.15, 0.15]))))
    mcmc = sample(kernel, fields=("z.share",))
    mcmc.post_warmup_state = mcmc.last_state
    assert mcmc.get_samples()["share"][:, 2:].sum(1).min() < 1e-5
    # At a logit of 15, float32 itself resolves the stick only to about 0.2.
    np.testing.assert_allclose(
        secf.from_numpyro(mcmc).samples[:, 2], mcmc.get_extra_fields()["z.share"][:, 2], atol=0.2
    )


def test_a_potential_gives_its_raw_draws_and_a_doubted_evidence():
    mcmc = infer.MCMC(
        infer.NUTS(potential_fn=lambda x: (jnp.exp(x) - 3 * x).sum()),
        num_warmup=200,
        num_samples=200,
        progress_bar=False,
    )
    with pytest.raises(ValueError, match="no draws"):
        secf.summary(mcmc)
    mcmc.run(jax.random.PRNGKey(0), init_params=jnp.zeros(2))
    draws = secf.from_numpyro(mcmc)
    torch.testing.assert_close(draws.scores, 3 - draws.sites["x"].exp())
    common.check_density(draws, 1e-5)
    with pytest.warns(secf.SteinWarning, match="potential_fn"):
        result = secf.log_evidence(draws, method=secf.ZV())
    assert not result.reliable
    assert result.mean == pytest.approx(np.log(4), abs=0.01)


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_divergences_are_warned_of_and_noted_under_the_table():
    mcmc = sample(infer.NUTS(skewed, step_size=2.0, adapt_step_size=False, adapt_mass_matrix=False), 2.0)
    count = int(mcmc.get_extra_fields()["diverging"].sum())
    with pytest.warns(secf.SteinWarning, match=f"{count} divergence"):
        assert f"recorded {count} divergence" in str(secf.summary(mcmc, secf.MC()))


def test_divergences_inside_a_gibbs_kernel_are_counted():
    inner = infer.NUTS(mixture, step_size=2.0, adapt_step_size=False, adapt_mass_matrix=False)
    mcmc = sample(infer.DiscreteHMCGibbs(inner), fields=("hmc_state.diverging", "hmc_state.potential_energy"))
    count = int(mcmc.get_extra_fields()["hmc_state.diverging"].sum())
    with pytest.warns(secf.SteinWarning, match=f"{count} divergence"):
        secf.from_numpyro(mcmc)


def test_the_manuals_example_gives_the_closed_form():
    check_example("numpyro")
