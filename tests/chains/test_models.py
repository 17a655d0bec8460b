"""The models that `refine` takes, and those that it refuses."""

import pyro
import pyro.distributions as dist
import pytest
import torch

import torchsecf as secf
from examples.models import EFFECTS, STANDARD_ERRORS
from tests.targets import generator, skewed, skewed_log_prob
from torchsecf.draws.draws import Source


def centred_schools():
    mu = pyro.sample("mu", dist.Normal(0.0, 5.0))
    tau = pyro.sample("tau", dist.HalfCauchy(5.0))
    pyro.deterministic("small", tau < 0.5)
    with pyro.plate("schools", 8):
        theta = pyro.sample("theta", dist.Normal(mu, tau))
        pyro.sample("effects", dist.Normal(theta, STANDARD_ERRORS.float()), obs=EFFECTS.float())


def schools_without_the_neck(n):
    """Exact draws given tau > 0.8, about what NUTS finds. Then a grid of tau, and its true masses."""
    grid, random = torch.linspace(0.005, 99.995, 10_000, dtype=torch.float64), generator()
    variances = grid[:, None] ** 2 + STANDARD_ERRORS**2
    precision = 1 / 25 + (1 / variances).sum(1)
    centre = (EFFECTS / variances).sum(1) / precision
    deviance = (variances.log() + EFFECTS**2 / variances).sum(1) + precision.log() - centre**2 * precision
    mass = (-deviance / 2 - (25 + grid**2).log()).softmax(0)
    rows = torch.multinomial(mass * (grid > 0.8), n, True, generator=random)
    tau, noise = grid[rows, None], torch.randn(n, 9, generator=random, dtype=torch.float64)
    mu, share = centre[rows, None] + noise[:, :1] / precision[rows, None].sqrt(), tau**2 / variances[rows]
    theta = mu + share * (EFFECTS - mu) + share.sqrt() * STANDARD_ERRORS * noise[:, 1:]
    return {"mu": mu[:, 0].float(), "tau": tau[:, 0].float(), "theta": theta.float()}, grid, mass


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_a_pyro_funnel_gets_the_neck_that_its_draws_lack():
    samples, grid, mass = schools_without_the_neck(400)
    draws = secf.from_pyro(centred_schools, samples)
    refined = secf.refine(draws, steps=1500)
    assert (list(refined.sites), refined.labels) == (list(draws.sites), draws.labels)
    table = secf.summary(refined, secf.MC())
    for name, exact in {"tau": mass @ grid, "small": mass[grid < 0.5].sum()}.items():
        assert abs(table[name]["mean"] - exact) < 4 * table[name]["mcse"] < exact / 3


@pytest.mark.slow
def test_a_numpyro_run_brings_its_model_and_its_sites():
    jax, numpyro = pytest.importorskip("jax"), pytest.importorskip("numpyro")

    def model():
        numpyro.deterministic("twice", 2 * numpyro.sample("rate", numpyro.distributions.Gamma(14.0, 6.0)))

    mcmc = numpyro.infer.MCMC(numpyro.infer.NUTS(model), num_warmup=50, num_samples=100, progress_bar=False)
    mcmc.run(jax.random.PRNGKey(0))
    found = secf.estimate(lambda sites: sites["twice"], secf.refine(mcmc, steps=150), secf.MC())
    assert abs(found.mean - 28 / 6) < 4 * found.mcse < 0.3


def test_a_distribution_keeps_its_support_and_a_dict_its_names():
    target = torch.distributions.Dirichlet(torch.tensor([5.0, 3, 2]))
    shares = torch._sample_dirichlet(target.concentration.repeat(100, 1), generator())
    found = secf.estimate(
        lambda p: p, secf.refine(secf.Draws.from_log_prob(shares, target), steps=80), secf.MC()
    )
    assert ((found.mean - target.mean).abs() < 4 * found.mcse).all()

    named = [{"a": t[:, 0], "b": t[:, 1:]} for t in skewed(50, 3)]
    refined = secf.refine(secf.Draws(*named), skewed_log_prob, steps=30)
    torch.testing.assert_close(refined.sites, {"a": refined.samples[:, 0], "b": refined.samples[:, 1:]})


@pytest.mark.filterwarnings("error::torchsecf.SteinWarning")
def test_a_model_that_must_loop_gives_its_time_before_the_work():
    calls = []
    draws = secf.Draws.from_log_prob(
        skewed(30, 2)[0], lambda x: calls.append(x) or skewed_log_prob(x), vectorized=False
    )
    with pytest.raises(secf.SteinWarning, match=r"100 steps will take about \d+ seconds"):
        secf.refine(draws)
    # That is a trace and one look at each start. A hundred steps would be thousands of calls.
    assert len(calls) < 10 * 30


def test_a_density_that_is_not_the_scores_is_named():
    with pytest.warns(secf.SteinWarning, match="not the draws' scores"):
        secf.refine(secf.Draws(*skewed(20, 2)), lambda x: skewed_log_prob(x) + x.sum(1), steps=20)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"log_prob": None}, ValueError, "needs the model"),
        ({"log_prob": torch.zeros(20)}, TypeError, "density at new points"),
        ({"log_prob": lambda x: x}, ValueError, "one number for each"),
        ({"log_prob": lambda x: x.detach().numpy().sum(1)}, ValueError, "written in torch"),
        ({"log_prob": lambda x: x.sum(1) / 0}, ValueError, "not finite at any of"),
        ({"sites": {"a": 1}}, TypeError, "sites must be a function"),
        ({"sites": lambda x: x}, TypeError, "must return a dict"),
        ({"sites": lambda x: {"a": x.sum()}}, ValueError, "points first"),
        ({"steps": 5}, ValueError, "at least 20"),
        ({"steps": 300.0}, TypeError, "integer"),
        ({"chains": 1}, ValueError, "at least 4"),
        ({"chains": 10**12}, ValueError, "fewer chains"),
        ({"precision": 0}, ValueError, "positive"),
        ({"generator": 1}, TypeError, "torch.Generator"),
    ],
)
def test_a_bad_argument_is_refused(options, error, message):
    with pytest.raises(error, match=message):
        secf.refine(secf.Draws(*skewed(20, 2)), **{"log_prob": skewed_log_prob} | options)


def test_draws_that_cannot_be_carried_on_are_refused():
    x, u = skewed(20, 2)
    for draws, message in [
        (secf.Draws(*skewed(20, 2, batch=(3,))), "batch of shape"),
        (secf.Draws(x, u, sites={"a": x.exp()}), "Pass sites"),
    ]:
        with pytest.raises(ValueError, match=message):
            secf.refine(draws, skewed_log_prob)
    stan = secf.Draws(x, u)
    stan._source, stan._target = Source.STAN, "A reason that suits the evidence."
    with pytest.raises(ValueError, match="Stan's files do not hold the model"):
        secf.refine(stan)
