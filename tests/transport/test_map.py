"""The map inverts, has autograd's volume and scores, and learns what the model's structure allows."""

import pytest
import torch

from tests.targets import generator, hierarchy, hierarchy_log_prob, skewed, skewed_log_prob
from torchsecf.transport import Transport


def normal(*shape, seed=0):
    return torch.randn(shape, generator=generator(seed), dtype=torch.float64)


def log_gamma(shape, n, seed):
    return (
        torch._standard_gamma(torch.full((n, 1), shape, dtype=torch.float64), generator(seed)) / shape
    ).log()


def walk_log_prob(x):
    """A log-gamma log precision, then a walk with that precision. The hub's prior cancels the determinant."""
    hub, walk = x[:, :1], x[:, 1:]
    steps = torch.eye(walk.shape[1], dtype=x.dtype).diff(dim=0)
    determinant = (1 + 4 * hub.exp() * torch.linalg.eigvalsh(steps.T @ steps)).log().sum(1)
    energy = walk.square().sum(1) + (4 * hub.exp() * walk.diff().square()).sum(1)
    return 20 * (hub - hub.exp())[:, 0] + (determinant - energy) / 2


def walk(n, d, seed=0):
    hub, steps = log_gamma(20.0, n, seed), torch.eye(d - 1, dtype=torch.float64).diff(dim=0)
    values, vectors = torch.linalg.eigh(steps.T @ steps)
    return scored(
        walk_log_prob, hub, normal(n, d - 1, seed=seed + 1) / (1 + 4 * hub.exp() * values).sqrt() @ vectors.T
    )


def centred_log_prob(x):
    """Two log-gamma log scales and a mean, then groups that are centred on it, with unit noise."""
    scale, mean, groups = (x[:, :2].repeat(1, (x.shape[1] - 3) // 2)).exp(), x[:, 2:3], x[:, 3:]
    precision = scale**-2 + 1
    energy = precision * (groups - mean / scale**2 / precision).square() - precision.log()
    return 3 * (x[:, :2] - x[:, :2].exp()).sum(1) - (mean[:, 0].square() + energy.sum(1)) / 2


def centred(n, d, seed=0):
    logs, mean = torch.cat([log_gamma(3.0, n, seed + j) for j in range(2)], 1), normal(n, 1, seed=seed + 2)
    prior = (-2 * logs).exp().repeat(1, (d - 3) // 2)
    groups = (mean * prior + normal(n, d - 3, seed=seed + 3) * (prior + 1).sqrt()) / (prior + 1)
    return scored(centred_log_prob, logs, mean, groups)


def scored(log_prob, *parts):
    x = torch.cat(parts, 1).requires_grad_()
    return x.detach(), torch.autograd.grad(log_prob(x).sum(), x)[0]


@pytest.mark.parametrize(
    ("target", "log_prob", "n", "d"),
    [
        (skewed, skewed_log_prob, 150, 3),
        (skewed, skewed_log_prob, 120, 70),
        (hierarchy, hierarchy_log_prob, 200, 12),
        (hierarchy, hierarchy_log_prob, 200, 70),
        (walk, walk_log_prob, 400, 70),
    ],
)
def test_it_inverts_and_has_autograds_volume_and_scores_in_both_directions(target, log_prob, n, d):
    x, u = target(n, d)
    transport, (x, u) = Transport.learn(x, u), (t[:3] for t in target(n, d, seed=9))
    z, scores, log_volume = transport(x, u)
    points, volume, push = transport.pull(z.requires_grad_())
    torch.testing.assert_close((points, volume, push(u)), (x, log_volume, scores))
    torch.testing.assert_close(torch.autograd.grad((log_prob(points) + volume).sum(), z)[0], scores)
    jacobian = torch.autograd.functional.jacobian(
        lambda t: transport.pull(t[None])[0][0], z[0], vectorize=True
    )
    torch.testing.assert_close(jacobian.slogdet()[1], log_volume[0])


@pytest.mark.parametrize(
    ("target", "d", "hubs"),
    [(skewed, 5, []), (hierarchy, 70, [0]), (walk, 70, [0]), (centred, 71, [0, 1, 2])],
    ids=["skewed", "skewed units", "coupled units", "two centred scales"],
)
def test_fresh_draws_go_to_nearly_a_standard_normal(target, d, hubs):
    transport = Transport.learn(*target(800, d))
    z, scores, _ = transport(*target(300, d, seed=9))
    assert sorted(transport.hubs) == hubs
    assert (z + scores).abs().median(0).values.max() < 0.3
    assert (z + scores).abs().median() < 0.03


@pytest.mark.slow
def test_solving_the_folds_one_at_a_time_to_save_memory_gives_the_same_map(monkeypatch):
    def mapped():
        return Transport.learn(*hierarchy(200, 6))(*hierarchy(5, 6, seed=9))

    together = mapped()
    monkeypatch.setattr("torchsecf.transport.varying.slab_size", lambda device: 1)
    torch.testing.assert_close(mapped(), together)
