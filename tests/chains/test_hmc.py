"""The integrator and the move, in both maps."""

import pytest
import torch

from tests.targets import generator, hierarchy, hierarchy_log_prob, hierarchy_mean
from tests.test_devices import Scalars, Synchronisations
from torchsecf.chains.hmc import Dynamics, leapfrog, move
from torchsecf.chains.maps import LearnedMap, LinearMap, hubs_among
from torchsecf.target.log_prob import LogProbTarget

D = 7


@pytest.fixture(scope="module", params=["linear", "learned"])
def dynamics(request):
    x, u = hierarchy(613, D)
    transform = LinearMap(x, u) if request.param == "linear" else LearnedMap(x, u, hubs_among(x, u))
    assert transform.hubs == ([] if request.param == "linear" else [0])
    return Dynamics(LogProbTarget(hierarchy_log_prob, x, None), transform)


def start(dynamics, count):
    """Exact draws that the map has not seen, and momenta."""
    x, u = hierarchy(count, D, seed=1)
    return dynamics.enter(x, u, hierarchy_log_prob(x)), torch.randn(x.shape, generator=generator()).double()


def test_the_force_is_the_gradient_of_the_density_in_z(dynamics):
    state, _ = start(dynamics, 37)
    z = state.z.clone().requires_grad_()
    x, log_volume, _ = dynamics.map.pull(z)
    torch.testing.assert_close(x, state.x)
    torch.testing.assert_close(
        torch.autograd.grad((hierarchy_log_prob(x) + log_volume).sum(), z)[0], state.force
    )
    jacobians = torch.autograd.functional.jacobian(lambda z: dynamics.map.pull(z)[0].sum(0), state.z)
    # The linear map leaves out a constant.
    assert (jacobians.transpose(0, 1).slogdet()[1] - log_volume).std() < 1e-9


def test_the_integrator_is_reversible(dynamics):
    state, momentum = start(dynamics, 37)
    step = torch.linspace(0.02, 0.2, 37, dtype=torch.float64)[:, None]
    end, last = leapfrog(dynamics, state, momentum, step, 9)
    back, first = leapfrog(dynamics, end, -last, step, 9)
    assert (end.x - state.x).norm(dim=1).min() > 0.01
    torch.testing.assert_close((back.x, -first), (state.x, momentum))


def test_the_energy_error_falls_with_the_square_of_the_step(dynamics):
    state, momentum = start(dynamics, 101)

    def error(length):
        end, last = leapfrog(dynamics, state, momentum, momentum.new_full((101, 1), 1 / length), length)
        kinetic = (last.square() - momentum.square()).sum(1) / 2
        return (kinetic + state.log_density - end.log_density).abs().median()

    assert error(40) < 1e-3
    assert 13 < error(10) / error(40) < 19


def test_moves_keep_the_target_even_with_a_step_that_is_too_large(dynamics):
    (state, _), random = start(dynamics, 5003), generator()
    for _ in range(12):
        state, acceptance, *_ = move(dynamics, state, 0.9, 3, random)
    assert 0.2 < acceptance.mean() < 0.7
    assert ((state.x.mean(0) - hierarchy_mean(D)).abs() < 4 * state.x.std(0) / 5003**0.5).all()
    virial = state.x * state.u + 1
    assert (virial.mean(0).abs() < 4 * virial.std(0) / 5003**0.5).all()


def test_a_chain_that_overflows_is_rejected_and_spoils_no_other(dynamics):
    state, _ = start(dynamics, 23)
    steps = torch.tensor([1e200] + [0.01] * 22, dtype=torch.float64)[:, None]
    result = move(dynamics, state, steps, 3, generator())
    assert result.diverged.tolist() == (~result.taken).tolist() == [True] + [False] * 22
    assert all(field.isfinite().all() for field in result.state)


def test_a_move_never_waits_for_the_device(dynamics):
    state, _ = start(dynamics, 201)
    with Synchronisations() as calls, Scalars() as scalars:
        move(dynamics, state, 0.5, 3, generator())
    assert calls.count == scalars.count == 0
