"""A traced model gives what Pyro's autograd gives, in one batch; and one that cannot be traced says why."""

import gpytorch
import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
from pyro.infer.mcmc.util import initialize_model
from torch.testing import assert_close

from tests.adapters.pyro import models
from tests.adapters.pyro.models import DATA, ONE, ZERO, counted
from tests.targets import generator
from torchsecf.adapters.pyro.starts import read_model
from torchsecf.target.batching import Batched

TIMES = torch.linspace(0, 1, 5, dtype=torch.float64)


@pytest.fixture(autouse=True)
def own_store():
    with pyro.get_param_store().scope():
        yield


def normals(name, *shape):
    return pyro.sample(name, dist.Normal(ZERO, 1.0).expand(shape).to_event())


def observe(mean):
    pyro.sample("y", dist.Normal(mean, 0.7).to_event(1), obs=DATA)


def accumulated():
    mean = DATA.new_ones(5)
    mean += normals("slope") * TIMES
    mean[1:4] *= normals("gain").exp()
    mean.pow_(2).clamp_(max=9)
    observe(mean)


def written_through_a_view():
    table, weights = DATA.new_zeros(5, 2), normals("weights", 2)
    column = table[:, 1]
    for t in range(1, 5):
        table[t, 0] = weights[0] * table[t - 1, 0].tanh() + DATA[t - 1]
    table.T[1].add_(weights[1])
    table[DATA < 0] = 0.25
    observe(table[:, 0] * column)


def indexed():
    observe(normals("effects", 3)[torch.tensor([2, 0, -1, 1, 0])].exp())


def discrete_hmm():
    moves, means = normals("moves", 3, 3), normals("means", 3)
    pyro.sample("y", dist.DiscreteHMM(ZERO.expand(3), moves, dist.Normal(means, 0.7)), obs=DATA)


def ode():
    """Logistic growth, by the midpoint rule."""
    rate, size, path = normals("rate"), normals("start").sigmoid(), []
    for _ in range(5):
        middle = size + 0.1 * rate * size * (1 - size)
        path.append(size := size + 0.2 * rate * middle * (1 - middle))
    observe(torch.stack(path))


def derivative():
    weights, times = normals("weights", 2), TIMES.clone().requires_grad_()
    observe(torch.autograd.grad((weights[0] * (weights[1] * times).sin()).sum(), times, create_graph=True)[0])


def cross_entropy():
    chances = (normals("slope") * TIMES + 0.3).sigmoid()
    for reduction in "sum", "mean", "none":
        loss = torch.nn.functional.binary_cross_entropy(
            chances, (DATA > 0.5).double(), TIMES, reduction=reduction
        )
        pyro.factor(reduction, -loss.sum())


class Curve(gpytorch.models.ExactGP):
    def __init__(self):
        priors = gpytorch.priors
        super().__init__(
            TIMES, DATA, gpytorch.likelihoods.GaussianLikelihood(priors.LogNormalPrior(-ONE, ONE / 2))
        )
        self.mean = gpytorch.means.ConstantMean(priors.NormalPrior(0.0, 1.0))
        inner = gpytorch.kernels.MaternKernel(lengthscale_prior=priors.UniformPrior(0.1 * ONE, 2 * ONE))
        self.kernel = gpytorch.kernels.ScaleKernel(inner, outputscale_prior=priors.GammaPrior(2.0, 1.0))

    def forward(self, x):
        return gpytorch.distributions.MultivariateNormal(self.mean(x), self.kernel(x))


def process():
    drawn = Curve().double().pyro_sample_from_prior()
    pyro.sample("y", drawn.likelihood(drawn(TIMES)), obs=DATA)


def target_of(model, *args):
    return read_model(model, args, {}, None, 100, 0)[0]


def points_for(target, count=11):
    return 0.8 * torch.randn(count, target.like.shape[1], generator=generator(), dtype=target.like.dtype)


def by_pyro(model, x, *args):
    start, potential, _, _ = initialize_model(model, args)
    names, values, scores = sorted(start), [], []
    for point in x.clone():
        parts = point.requires_grad_().split([start[name].numel() for name in names])
        values.append(-potential({k: v.view_as(start[k]) for k, v in zip(names, parts, strict=True)}))
        scores.append(torch.autograd.grad(values[-1], point)[0])
    return torch.stack(values).detach(), torch.stack(scores)


BATCHED = [
    accumulated,
    written_through_a_view,
    indexed,
    discrete_hmm,
    ode,
    derivative,
    cross_entropy,
    process,
]
BATCHED += [models.mixture, models.hidden_markov, models.conjugate, models.ordinal, models.plates]


@pytest.mark.filterwarnings("error:There is a performance drop")
@pytest.mark.parametrize("model", BATCHED, ids=lambda model: model.__name__)
def test_a_model_is_batched_and_agrees_with_pyro(model):
    target = target_of(watched := counted(model))
    x, watched.calls = points_for(target), 0
    expected = by_pyro(model, x)
    # The second call records the batch, and the third runs that record at other points.
    for rows in [*range(11)], [*range(11)], [*range(10, -1, -1)]:
        assert_close(target.with_score(x[rows]), tuple(own[rows] for own in expected))
    assert (target.loops, watched.calls) == ("", 0)


def branching(read):
    def model():
        a = normals("a")
        observe(TIMES * (a if read(a) else a**3))

    return model


READS = {
    "bool": lambda a: a > 0,
    "item": lambda a: a.item() > 0,
    "tolist": lambda a: a.tolist() > 0,
    "numpy": lambda a: a.detach().numpy() > 0,
    "equal": lambda a: torch.equal(a, a.abs()),
    "a new tensor": lambda a: torch.tensor([a.detach()]) > 0,
    "a shape": lambda a: len((a[None] > 0).nonzero()),
    "a mask": lambda a: len(a[None][a[None] > 0]),
}


@pytest.mark.parametrize("name", READS)
def test_a_branch_on_a_value_changes_no_answer_and_is_named(name):
    target = target_of(model := branching(READS[name]))
    x = points_for(target)
    for _ in range(2):
        assert_close(target.with_score(x), by_pyro(model, x))
    assert "of test_tracing.py" in target.loops


@pytest.mark.parametrize(
    "read",
    [lambda a: a < 4, lambda a: not len((a[None] >= 4).nonzero()), lambda a: not len(a[None][a[None] >= 4])],
)
def test_a_branch_that_no_example_took_is_followed_when_a_point_takes_it(read):
    target = target_of(model := branching(read))
    x = points_for(target)
    for far in 0.0, 0.5, 4.5:
        x[3] = far
        assert_close(target.with_score(x), by_pyro(model, x))


def test_a_function_that_leaves_torch_for_its_gradient_loops():
    class Sine(torch.autograd.Function):
        @staticmethod
        def forward(context, x):
            context.x = x.detach().numpy()
            return torch.as_tensor(np.sin(context.x))

        @staticmethod
        def backward(context, slope):
            return slope * torch.as_tensor(np.cos(context.x))

    target = target_of(model := lambda: observe(Sine.apply(normals("a", 5))))
    assert_close(target.with_score(x := points_for(target)), by_pyro(model, x))
    assert "reads a value" in target.loops


def test_a_mixture_as_a_prior_has_its_components_support():
    def model():
        parts = dist.Gamma(torch.tensor([2.0, 9.0]).expand(3, 2), 1.0)
        pyro.sample("x", dist.MixtureSameFamily(dist.Categorical(torch.ones(3, 2)), parts).to_event(1))

    x, shapes = points_for(target := target_of(model))[..., None], torch.tensor([2.0, 9.0])
    assert_close(
        target.log_density(x[..., 0]), (((shapes * x - x.exp() - shapes.lgamma()).exp()).mean(2)).log().sum(1)
    )


def test_a_random_function_is_not_frozen():
    assert "random" in Batched(lambda x: [x + torch.randn(2)], torch.zeros(5, 2)).loops


def test_data_that_changed_between_calls_are_followed():
    target = target_of(models.normal, data := DATA.clone())
    x = points_for(target)
    before = [target.score(x) for _ in range(2)][-1]
    data += 0.5
    target.refresh()
    assert_close(target.with_score(x), by_pyro(models.normal, x, data))
    assert not torch.allclose(target.score(x), before)


def test_a_model_that_writes_to_its_own_buffer_gives_the_same_at_every_call():
    buffer = DATA.new_zeros(5)

    def model():
        observe(buffer.detach().copy_(normals("a") * TIMES + ONE))

    target = target_of(model)
    for x in points_for(target), -points_for(target):
        assert_close(target.with_score(x), by_pyro(model, x))


def test_cross_entropy_of_nan_is_nan_and_no_assertion():
    def loss(p):
        return [torch.nn.functional.binary_cross_entropy(p.sqrt(), torch.ones(1))]

    batched = Batched(watched := counted(loss), torch.full((3, 1), 0.25))
    watched.calls = 0
    assert_close(
        batched(torch.tensor([[0.04], [-1.0]]))[0], -torch.tensor([0.2, torch.nan]).log(), equal_nan=True
    )
    assert not watched.calls
