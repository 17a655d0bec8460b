"""`SteinELBO` against closed forms, and against `Trace_ELBO` with many particles."""

import copy
import itertools
import math
import pickle
import warnings
from contextlib import contextmanager

import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro import poutine
from pyro.infer import SVI, Trace_ELBO, autoguide
from pyro.nn import PyroModule, PyroSample
from torch.utils.checkpoint import checkpoint

import torchsecf as secf
from tests.test_devices import MPS, FakeMPS
from torchsecf.elbo.particles import stream
from torchsecf.elbo.vmapped import _vmap_can_validate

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


@pytest.mark.slow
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
    # With a shape under eight, the gradient has no fourth moment, so its variance cannot be measured.
    "gamma": by_hand(lambda shape: dist.Gamma(3 * shape, 36.0)),
    "no rsample": by_hand(lambda shape: dist.LogNormal(-0.5, 1 / shape).has_rsample_(False)),
    "subsampled": by_hand(lambda shape: dist.LogNormal(-0.5, 1 / shape), 3),
}


def gradients(guide, loss, repeats, model=counts):
    """(repeats, 1 + p) the loss, then its gradient."""
    rows = []
    for _ in range(repeats):
        value = loss.differentiable_loss(model, guide)
        parameters = [p for _, p in pyro.get_param_store().named_parameters()]
        rows.append(
            torch.cat([t.flatten() for t in (value.detach(), *torch.autograd.grad(value, parameters))])
        )
    return torch.stack(rows)


@pytest.mark.slow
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
def test_a_model_that_does_not_broadcast_is_right(mean):
    def model():
        beta = pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))
        pyro.sample("y", dist.Normal(mean(beta), 1.0).to_event(1), obs=torch.ones(3))

    def guide():
        pyro.sample("beta", dist.Normal(0.0, 1.0).expand([3]).to_event(1))

    matrix = torch.autograd.functional.jacobian(mean, torch.zeros(3))
    exact = 1.5 * math.log(2 * math.pi) + (3 + matrix.square().sum().item()) / 2
    assert secf.SteinELBO().loss(model, guide) == pytest.approx(exact, abs=1e-3)


@contextmanager
def falls_back(to):
    """Expects one warning that names the way `to`, or none if that is None."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    said = [str(w.message) for w in caught if w.category is secf.SteinWarning]
    assert len(said) == (to is not None) and all(f"they run {to}" in text for text in said), said


# Running under vmap needs no warning.
VMAP, IN_TURN = None, "one at a time"
Y = torch.tensor([1.0, 2.0, 4.0])


def vector(name="z", loc=0.0, scale=1.0):
    return pyro.sample(name, dist.Normal(loc, scale).expand([3]).to_event(1))


def observe(mean, y=Y):
    pyro.sample("y", dist.Normal(mean, 1.0).to_event(1), obs=y)


def shifted():
    return vector(loc=pyro.param("loc", torch.tensor([0.5, -1.0, 0.0])))


def assert_as_in_turn(model, guide, to):
    """The loss and the gradient are those of the same particles, run singly by Pyro."""
    found = []
    for options in {}, {"vectorize_particles": False}:
        loss = secf.SteinELBO(12, **options)
        with falls_back(None if options else to):
            loss.loss(model, guide)
        loss = copy.copy(loss)  # which draws its particles afresh
        torch.manual_seed(1)
        with falls_back(None if options else to):
            found.append(gradients(guide, loss, 1, model))
    torch.testing.assert_close(*found, atol=1e-3, rtol=1e-3)


def walk():
    observe(vector().cumsum(0))


def test_a_scaled_loss_trains_to_the_posterior_of_a_model_that_mixes_particles():
    guide = autoguide.AutoNormal(walk)
    with falls_back(VMAP):
        train(poutine.scale(walk, 1e-4), poutine.scale(guide, 1e-4), secf.SteinELBO(), 120)
    design = torch.ones(3, 3).tril()
    exact = torch.linalg.solve(design.T @ design + torch.eye(3), design.T @ Y)
    torch.testing.assert_close(guide.locs.z.detach(), exact, atol=0.05, rtol=0)


def masked_density():
    pyro.sample("y", dist.Normal(vector().cumsum(0), 1.0).mask(Y < 0).to_event(1), obs=Y)


def mixed_mask():
    z = vector()[..., 0]
    with poutine.mask(mask=z >= z.max()):
        observe(torch.zeros(3))


HIDDEN = {
    "scaled": poutine.scale(walk, 1e-12),
    "masked for now": poutine.mask(walk, mask=torch.tensor(False)),
    "masked density": masked_density,
    "in the mask": mixed_mask,
    "a small factor": lambda: pyro.factor("f", -1e-9 * vector().square().sum()),
    "beside a constant": lambda: pyro.factor("f", 1e9 - vector().square().sum()),
    "beside an outlier": lambda: observe(vector().cumsum(0), torch.tensor([1.0, 2.0, 1e5])),
    "no derivative": lambda: observe(
        (z := vector()) + (Y > 1) * z.detach().cumsum(0), torch.tensor([1e5, 2.0, 1.0])
    ),
    "the last particle": lambda: observe(vector()[-1] * torch.ones(3)),
    "their number": lambda: observe((z := vector()) / len(z)),
}


@pytest.mark.parametrize("name", HIDDEN)
def test_a_model_cannot_mix_its_particles(name):
    assert_as_in_turn(HIDDEN[name], shifted, VMAP)


@pytest.mark.parametrize("kind", [lambda loc: dist.Normal(loc, 1.0), dist.Delta])
def test_a_guide_cannot_mix_its_particles(kind):
    def guide():
        pyro.sample("w", kind(shifted().cumsum(0)).to_event(1))

    assert_as_in_turn(lambda: observe(vector() + vector("w")), guide, VMAP)


def test_point_masses_dropout_and_flows_run_all_at_once():
    x = torch.randn(200, 40) + 3
    y = (x.sum(1) / 10).exp().round()

    def large_counts():
        beta = pyro.sample("beta", dist.Normal(0.1, 1e-3).expand([40]).to_event(1))
        pyro.sample("y", dist.Poisson((beta @ x.T).exp()).to_event(1), obs=y)

    def dropout():
        observe(torch.nn.functional.dropout(vector()))

    for model, make in [
        (large_counts, autoguide.AutoDelta),
        (large_counts, lambda model: autoguide.AutoNormal(model, init_scale=1e-5)),
        (dropout, autoguide.AutoNormal),
        (dropout, lambda model: autoguide.AutoNormalizingFlow(model, dist.transforms.planar)),
    ]:
        with pyro.get_param_store().scope(), falls_back(None):
            secf.SteinELBO().loss(model, make(model))


class Network(PyroModule):
    def __init__(self, subsample=None, keeps=False):
        super().__init__()
        self.subsample, self.keeps, self.x = subsample, keeps, torch.randn(6, 2)
        self.layer = PyroModule[torch.nn.Linear](2, 1)
        self.layer.weight = PyroSample(dist.Normal(0.0, 1.0).expand([1, 2]).to_event(2))

    def forward(self):
        mean = self.layer(self.x).squeeze(-1)
        if self.keeps:
            self.kept = mean.detach()
        with pyro.plate("rows", 6, subsample_size=self.subsample) as rows:
            pyro.sample("y", dist.Poisson(mean[rows].exp()), obs=COUNTS[rows])


@pytest.mark.parametrize("name", ["AutoNormal", "AutoMultivariateNormal", "AutoNormalMessenger", "AutoDelta"])
def test_priors_on_a_linear_layer_run_under_vmap(name):
    model = Network()
    assert_as_in_turn(model, getattr(autoguide, name)(model), VMAP)


def test_a_subsample_under_vmap_is_unbiased_and_leaves_the_guide_storable():
    model, loss = Network(subsample=2), secf.SteinELBO()
    guide = autoguide.AutoNormal(model)
    with falls_back(VMAP):
        found = gradients(guide, loss, 40, model)
    pickle.dumps(guide)
    model.subsample = None
    assert (
        (found.mean(0) - gradients(guide, loss, 1, model)).abs() <= 4 * found.std(0) / 40**0.5 + 1e-3
    ).all()


def test_a_model_that_keeps_a_tensor_can_still_read_it():
    model = Network(keeps=True)
    assert_as_in_turn(model, autoguide.AutoNormal(model), VMAP)
    assert len(model.kept.tolist()) == 6


def raises(error):
    def mean(z):
        if torch._C._functorch.is_batchedtensor(z):
            raise error
        return z

    return mean


@pytest.mark.parametrize(
    ("mean", "to"),
    [
        (raises(KeyError()), IN_TURN),
        (raises(MemoryError()), IN_TURN),
        (lambda z: z if z[0] > 0 else -z, IN_TURN),
        (lambda z: checkpoint(lambda t: t.sin().cumsum(0), z, use_reentrant=False), IN_TURN),
    ],
)
def test_any_failure_falls_back(mean, to):
    assert_as_in_turn(lambda: observe(mean(vector())), shifted, to)


@pytest.mark.parametrize(
    ("centres", "to"),
    [([0.0, 1.0, 3.0], IN_TURN), (torch.tensor([0.0, 1.0, 3.0]), VMAP)],
    ids=["list", "tensor"],
)
def test_a_discrete_site_has_the_exact_loss_and_gradient_on_average(centres, to):
    def model():
        k = pyro.sample("k", dist.Categorical(torch.ones(3)))
        centre = centres[k] if to == IN_TURN else centres.gather(0, k[None]).sum()
        pyro.sample("y", dist.Normal(centre, 1.0), obs=torch.tensor(0.5))

    def guide():
        pyro.sample("k", dist.Categorical(logits=pyro.param("logits", torch.zeros(3))))

    costs = -dist.Normal(torch.as_tensor(centres), 1.0).log_prob(torch.tensor(0.5))
    with falls_back(to):
        (found,) = gradients(guide, secf.SteinELBO(400), 1, model)
    exact = torch.cat([costs.mean()[None], (costs - costs.mean()) / 3])
    torch.testing.assert_close(found, exact, atol=0.25, rtol=0)


def test_a_model_that_runs_only_under_a_plate_needs_only_its_nesting():
    def model():
        z = vector()
        with pyro.plate("rows", 3):
            pyro.sample("y", dist.Normal(z.squeeze(-2), 1.0), obs=Y)

    exact = 1.5 * math.log(2 * math.pi) + (Y.square().sum().item() + 3) / 2
    with pytest.warns(secf.SteinWarning, match="only under a plate.*if it mixes them"):
        assert secf.SteinELBO(max_plate_nesting=1).loss(model, vector) == pytest.approx(exact, abs=1e-3)


@pytest.mark.parametrize("kind", [lambda c: dist.Beta(c[0], c[1]), dist.Dirichlet], ids=["beta", "dirichlet"])
def test_shares_in_a_guide_run_all_at_once_with_the_exact_gradient_on_average(kind):
    prior = kind(torch.tensor([3.0, 1.5]))

    def guide():
        pyro.sample("share", kind(pyro.param("counts", torch.tensor([0.8, 4.0]))))

    found = gradients(guide, secf.SteinELBO(301), 20, lambda: pyro.sample("share", prior))
    exact = torch.distributions.kl_divergence(kind(pyro.param("counts")), prior)
    exact = torch.cat([exact.detach()[None], *torch.autograd.grad(exact, pyro.param("counts"))])
    assert ((found.mean(0) - exact).abs() < 4 * found.std(0) / 20**0.5).all()


def test_a_given_nesting_allows_batch_dimensions_to_its_left():
    def model():
        pyro.sample("y", dist.Normal(vector(), 1.0), obs=Y)

    exact = 1.5 * math.log(2 * math.pi) + (Y.square().sum().item() + 3) / 2
    with falls_back(VMAP):
        assert secf.SteinELBO(max_plate_nesting=0).loss(model, vector) == pytest.approx(exact, abs=1e-3)


def test_a_nesting_that_is_too_small_changes_nothing():
    guide = GUIDES["log-normal"](counts)
    found = []
    for nesting in 0, 1:
        torch.manual_seed(1)
        found.append(secf.SteinELBO(max_plate_nesting=nesting).loss(counts, guide))
    assert found[0] == found[1]


def test_no_parameter_takes_the_shape_of_the_particles():
    def guide():
        z = shifted()
        vector("w", pyro.param("like", lambda: torch.zeros_like(z)).sum(-1, keepdim=True))

    secf.SteinELBO(max_plate_nesting=0).loss(lambda: observe(vector() + vector("w")), guide)
    assert pyro.param("like").shape == (3,)


@pytest.mark.parametrize("change", ["model", "flag", "site", "failure", "weight", "branch"])
def test_a_model_may_change_after_the_first_step(change):
    late = {}

    def model(flag=False):
        z = vector()
        if late and change == "site":
            pyro.factor("penalty", -z.square().sum())
        if late and change == "failure":
            z = torch.ones(3, 3) @ z
        if late and change == "branch":
            z = z if z[0] > 100 else -z
        observe(z + (flag or (bool(late) and change == "weight")) * z.cumsum(0))

    def guide(flag=False):
        vector()

    loss = secf.SteinELBO()
    loss.loss(model, guide, False)
    late["now"] = True
    call = (walk, guide) if change == "model" else (model, guide, change == "flag")
    with falls_back(IN_TURN if change == "branch" else VMAP):
        found = loss.loss(*call)
    assert found == pytest.approx(secf.SteinELBO(vectorize_particles=False).loss(*call), abs=1e-3)


def test_a_new_scale_and_minibatch_cost_no_further_runs():
    runs, loss = [], secf.SteinELBO()

    def model(y):
        runs.append(y)
        observe(vector(), y)

    for step in range(1, 5):
        runs.clear()
        loss.loss(poutine.scale(model, 1 / step), lambda y: vector(), Y + step)
    # An older torch cannot check the data under vmap, so one more particle does.
    assert len(runs) == (1 if _vmap_can_validate() else 2)


@pytest.mark.parametrize(("mean", "to"), [(lambda z: z, None), (lambda z: z.cumsum(0), VMAP)])
@pytest.mark.parametrize(("bad", "cause"), [(Y * math.nan, "support"), (Y.expand(5, 3), "shape")])
def test_bad_data_raises_pyros_error_and_changes_nothing(mean, to, bad, cause):
    data, loss, settings = {"y": Y}, secf.SteinELBO(), pyro.settings.get()

    def model():
        observe(mean(vector()), data["y"])

    with falls_back(to):
        before = loss.loss(model, vector)
    data["y"] = bad
    with pytest.raises(ValueError, match=cause):
        loss.loss(model, vector)
    data["y"] = Y
    assert loss.loss(model, vector) == pytest.approx(before, abs=1e-3)
    assert pyro.settings.get() == settings


def test_particles_in_turn_share_an_arguments_graph():
    raw = torch.zeros(3, requires_grad=True)
    loss = secf.SteinELBO(vectorize_particles=False)
    loss.loss_and_grads(lambda y: observe(vector(), y), lambda y: shifted(), raw.exp())
    torch.testing.assert_close(raw.grad, 1 - pyro.param("loc").detach(), atol=1e-3, rtol=0)


def test_an_impossible_particle_makes_the_loss_infinite():
    def model():
        pyro.factor("wall", torch.where(vector()[..., 0] > 1, 0, -math.inf))

    loss = secf.SteinELBO()
    assert {loss.loss(model, vector) for _ in range(8)} == {math.inf}


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize(("mean", "to"), [(lambda z: z, None), (lambda z: z.cumsum(0), VMAP)])
def test_the_loss_is_the_same_without_gradients(mode, mean, to):
    def model(y):
        observe(mean(vector()) * y)

    exact = secf.SteinELBO(vectorize_particles=False).loss(model, lambda y: shifted(), Y)
    with mode(), falls_back(to):
        assert secf.SteinELBO().loss(model, lambda y: shifted(), Y.clone()) == pytest.approx(exact, abs=1e-2)


@pytest.mark.parametrize("vectorize", [True, False])
def test_weights_go_to_the_device_of_the_density(vectorize):
    def loss_on(device):
        zero, one = torch.zeros(()).to(device), torch.ones(()).to(device)

        def guide():
            return pyro.sample("z", dist.Normal(zero, one))

        def model():
            # A scalar on the CPU may meet tensors on any device.
            pyro.sample("y", dist.Normal(guide(), one), obs=torch.tensor(1.0))

        return secf.SteinELBO(vectorize_particles=vectorize).loss(model, guide)

    with FakeMPS():
        assert loss_on(MPS) == pytest.approx(math.log(2 * math.pi) / 2 + 1, abs=1e-3)


@pytest.mark.parametrize("options", [{"num_particles": 0}, {"num_particles": 2.5}, {"max_plate_nesting": -1}])
def test_bad_options_are_named(options):
    with pytest.raises((TypeError, ValueError), match=next(iter(options))):
        secf.SteinELBO(**options)
