"""`SteinELBO` against closed forms, and against `Trace_ELBO` with many particles."""

import copy
import itertools
import math
import pickle

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer import SVI, Trace_ELBO, autoguide

import torchsecf as secf
from torchsecf.elbo.particles import stream

pytestmark = pytest.mark.filterwarnings("error::torchsecf.SteinWarning")


@pytest.fixture(autouse=True)
def fresh():
    with torch.random.fork_rng(), pyro.get_param_store().scope():
        torch.manual_seed(0)
        yield


def rule(n, d, steps, weighted=True):
    particles = list(itertools.islice(stream(n, d, weighted), steps))
    weights = [torch.ones(n).double() if p.weights is None else p.weights for p in particles]
    return torch.stack([p.noise for p in particles]), torch.stack(weights) / n


@pytest.mark.parametrize(("n", "d"), [(32, 1), (32, 5), (32, 15), (33, 16), (64, 31)])
def test_each_step_is_exact_on_cubics(n, d):
    x, w = rule(n, d, 5)
    moments = [
        torch.einsum(f"sn,{','.join('sn' + i for i in 'ijk'[:r])}->s{'ijk'[:r]}", w, *[x] * r)
        for r in (1, 2, 3)
    ]
    torch.testing.assert_close(w.sum(1), torch.ones(5).double())
    assert max(moments[0].abs().max(), (moments[1] - torch.eye(d)).abs().max(), moments[2].abs().max()) < 1e-3


@pytest.mark.parametrize(
    ("n", "d", "weighted"),
    [(32, 3, True), (32, 40, True), (32, 100, True), (6, 2, True), (1, 2, True), (7, 3, False)],
)
def test_every_rule_is_unbiased(n, d, weighted):
    x, w = rule(n, d, 4096, weighted)
    skewed = ((x[..., 0] + x[..., -1]) / 2).exp()
    for values, exact in (
        (skewed, torch.e**0.25),
        (x[..., 0].abs(), (2 / torch.pi) ** 0.5),
        (x[..., 1] ** 4, 3),
    ):
        estimates = (w * values).sum(1)
        assert abs(estimates.mean() - exact) < 4 * estimates.std() / 64


def regression(d):
    x = torch.randn(3 * d, d) + 0.5
    y = x.sum(1) / d + torch.randn(3 * d)

    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([d]).to_event(1))
        pyro.sample("y", dist.Normal(beta @ x.T, 1.0).to_event(1), obs=y)

    precision = x.T @ x + torch.eye(d)
    evidence = dist.MultivariateNormal(torch.zeros(3 * d), x @ x.T + torch.eye(3 * d)).log_prob(y)
    return model, torch.linalg.solve(precision, x.T @ y), precision, evidence


def train(model, guide, loss, steps):
    svi = SVI(
        model,
        guide,
        pyro.optim.ClippedAdam({"lr": 0.1, "lrd": 0.02 ** (1 / steps), "betas": (0.8, 0.95)}),
        loss,
    )
    return [svi.step() for _ in range(steps)][-1]


@pytest.mark.parametrize(("d", "particles"), [(4, 32), (9, 4)])
def test_it_converges_to_a_conjugate_posterior_and_its_evidence(d, particles):
    model, mean, precision, evidence = regression(d)
    guide = autoguide.AutoMultivariateNormal(model)
    last = train(model, guide, secf.SteinELBO(particles), 700)
    found = guide.get_posterior()
    torch.testing.assert_close(found.mean, mean, atol=2e-3, rtol=0)
    torch.testing.assert_close(found.covariance_matrix, precision.inverse(), atol=1e-3, rtol=0)
    assert last == pytest.approx(-evidence.item(), abs=0.03)


COUNTS = torch.tensor([3.0, 0, 7, 2, 4, 1])


def counts():
    scale = pyro.sample("scale", dist.Gamma(8.0, 16.0))
    with pyro.plate("groups", 6) as index:
        effect = pyro.sample("effect", dist.Normal(1.0, scale))
        pyro.deterministic("rate", effect.exp(), event_dim=0)
        pyro.sample("y", dist.Poisson(effect.exp()), obs=COUNTS[index])


def by_hand(kind, subsample=None):
    def guide():
        shape = pyro.param("shape", torch.tensor(2.0)).exp()
        pyro.sample("scale", kind(shape))
        with pyro.plate("groups", 6, subsample_size=subsample) as index:
            loc, scale = pyro.param("loc", torch.zeros(6)), pyro.param("log_scale", -torch.ones(6)).exp()
            pyro.sample("effect", dist.Normal(loc[index], scale[index]))

    return lambda model: guide


GUIDES = {
    **{
        name: getattr(autoguide, name)
        for name in (
            "AutoNormal",
            "AutoDiagonalNormal",
            "AutoMultivariateNormal",
            "AutoLowRankMultivariateNormal",
            "AutoNormalMessenger",
        )
    },
    "log-normal": by_hand(lambda shape: dist.LogNormal(-0.5, 1 / shape)),
    "gamma": by_hand(lambda shape: dist.Gamma(shape, 12.0)),
    "no rsample": by_hand(lambda shape: dist.LogNormal(-0.5, 1 / shape).has_rsample_(False)),
    "subsampled": by_hand(lambda shape: dist.LogNormal(-0.5, 1 / shape), 3),
}


def gradients(guide, loss, repeats):
    """(repeats, 1 + p) the loss, then its gradient."""
    rows = []
    for _ in range(repeats):
        value = loss.differentiable_loss(counts, guide)
        parameters = [p for _, p in pyro.get_param_store().named_parameters()]
        rows.append(
            torch.cat([t.flatten() for t in (value.detach(), *torch.autograd.grad(value, parameters))])
        )
    return torch.stack(rows)


@pytest.mark.parametrize("name", GUIDES)
def test_it_has_the_mean_of_the_plain_gradient_and_less_noise(name):
    guide = GUIDES[name](counts)
    plain, found = (
        gradients(guide, Trace_ELBO(32 * 32, vectorize_particles=True), 60),
        gradients(guide, secf.SteinELBO(), 60),
    )
    assert ((found.mean(0) - plain.mean(0)).abs() <= 4.5 * ((found.var(0) + plain.var(0)) / 60).sqrt()).all()
    # Gaussian guides beat 32 times the particles. An untreated site gives a ratio of 32, known to a factor of
    # two.
    allowed = {"gamma": 64, "no rsample": 64, "subsampled": 2}.get(name, 1)
    assert found.var(0)[1:].sum() < allowed * plain.var(0)[1:].sum()


def test_particles_in_turn_give_what_they_give_at_once():
    guide, found = GUIDES["log-normal"](counts), []
    for options in {}, {"max_plate_nesting": 2}, {"vectorize_particles": False}:
        loss = secf.SteinELBO(12, **options)
        loss.loss(counts, guide)
        loss = pickle.loads(pickle.dumps(copy.deepcopy(loss)))
        torch.manual_seed(1)
        found.append(gradients(guide, loss, 2))
    torch.testing.assert_close(found[1:], [found[0]] * 2, atol=1e-4, rtol=1e-4)


def test_a_guide_may_grow_past_the_designed_noise():
    def model(d):
        pyro.sample("x", dist.Normal(0.0, 1.0).expand([d]).to_event(1))

    def guide(d):
        pyro.sample("x", dist.Normal(1.0, 1.0).expand([d]).to_event(1))

    loss = secf.SteinELBO()
    for d in 2, 30, 2, 21_300, 21_300:
        assert loss.loss(model, guide, d) == pytest.approx(d / 2, abs=0.8 * d**0.5 if d > 2 else 1e-3)


def test_a_model_with_no_gradient_at_the_guides_mean_trains():
    def model():
        x = pyro.sample("x", dist.Normal(0.0, 1.0).expand([2]).to_event(1))
        pyro.factor("ring", -((x.square().sum(-1).sqrt() - 1) ** 2))

    guide = autoguide.AutoNormal(model, init_loc_fn=autoguide.init_to_feasible)
    train(model, guide, secf.SteinELBO(), 5)
    assert all(p.isfinite().all() for p in guide.parameters())


@pytest.mark.parametrize(
    "mean", [lambda z: torch.ones(3, 3).triu() @ z, lambda z: z.cumsum(0), lambda z: z - z.mean()]
)
def test_a_model_that_does_not_broadcast_runs_in_turn_with_a_warning(mean):
    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        pyro.sample("y", dist.Normal(mean(beta), 1.0).to_event(1), obs=torch.ones(3))

    def guide():
        pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))

    matrix = torch.autograd.functional.jacobian(mean, torch.zeros(3))
    exact = 1.5 * math.log(2 * math.pi) + (3 + matrix.square().sum().item()) / 2
    with pytest.warns(secf.SteinWarning, match="does not broadcast"):
        assert secf.SteinELBO().loss(model, guide) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("options", [{"num_particles": 0}, {"num_particles": 2.5}, {"max_plate_nesting": -1}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        secf.SteinELBO(**options)
