"""A state_dict saved by any release loads in every later one, and gives the same numbers.

Never edit a stored case. If the format must change, convert old keys on load and add a new case.
"""

import io

import gpytorch
import pytest
import torch
from gpytorch import kernels as gp

import torchsecf as secf

X = torch.tensor(
    [[0.3, 1.1], [1.2, 0.4], [-0.6, 1.5], [0.8, 1.9], [0.1, -0.2], [1.6, 1.3], [-0.2, 0.7], [0.6, 0.9]],
    dtype=torch.float64,
)
U = torch.tensor([2.0, 3.5], dtype=torch.float64) - X.exp()
PACKED = torch.cat([X, U], -1)

MAKE = {
    "rbf": lambda: secf.RBFSteinKernel(packed=True),
    "rq": lambda: secf.RQSteinKernel(0.5, packed=True, stein_order=1, ard_num_dims=2),
    "matern": lambda: secf.MaternSteinKernel(
        packed=True,
        lengthscale_constraint=gpytorch.constraints.Interval(0.1, 9.0),
        lengthscale_prior=gpytorch.priors.GammaPrior(2.0, 3.0),
    ),
    "autograd": lambda: secf.AutogradSteinKernel(gp.RQKernel(), packed=True),
    "cf": lambda: secf.CF(gp.ScaleKernel(secf.RBFSteinKernel()) + secf.RQSteinKernel(active_dims=[1])),
    "secf": lambda: secf.SECF(tune=False),
    "asecf": lambda: secf.ASECF(1, secf.MaternSteinKernel(), landmarks=[0, 2, 4, 5], tol=1e-12),
}


def numbers(module):
    if isinstance(module, secf.SteinKernel):
        return module(PACKED).to_dense()[0, :2].tolist()
    return secf.estimate(X.sin(), secf.Draws(X, U), module, diagnostics=False).mean.tolist()


INF = float("inf")
# Saved by release 0.1.0: the state_dict, then what `numbers` gave.
STORED = {
    "rbf": (
        {
            "raw_lengthscale": [[-0.5625]],
            "raw_lengthscale_remainder": [[2**-26]],
            "raw_lengthscale_constraint.lower_bound": 0.0,
            "raw_lengthscale_constraint.upper_bound": INF,
        },
        [196.762938094, 5.09371436493],
    ),
    "rq": (
        {
            "raw_lengthscale": [[-0.4375, -0.3125]],
            "raw_lengthscale_remainder": [[2**-26, 2**-26]],
            "raw_lengthscale_constraint.lower_bound": 0.0,
            "raw_lengthscale_constraint.upper_bound": INF,
        },
        [8.01572585433, -0.835909478367],
    ),
    "matern": (
        {
            "raw_lengthscale": [[-0.3125]],
            "raw_lengthscale_remainder": [[2**-26]],
            "lengthscale_prior.concentration": 2.0,
            "lengthscale_prior.rate": 3.0,
            "raw_lengthscale_constraint.lower_bound": 0.10000000149011612,
            "raw_lengthscale_constraint.upper_bound": 9.0,
        },
        [0.141053672865, -0.0241019573519],
    ),
    "autograd": (
        {
            "base_kernel.raw_lengthscale": [[-0.1875]],
            "base_kernel.raw_alpha": [-0.0625],
            "base_kernel.raw_lengthscale_constraint.lower_bound": 0.0,
            "base_kernel.raw_lengthscale_constraint.upper_bound": INF,
            "base_kernel.raw_alpha_constraint.lower_bound": 0.0,
            "base_kernel.raw_alpha_constraint.upper_bound": INF,
        },
        [152.904740568, -1.14699327943],
    ),
    "cf": (
        {
            "kernel.kernels.0.raw_outputscale": -0.0625,
            "kernel.kernels.0.base_kernel.raw_lengthscale": [[0.0625]],
            "kernel.kernels.0.base_kernel.raw_lengthscale_remainder": [[2**-26]],
            "kernel.kernels.0.base_kernel.raw_lengthscale_constraint.lower_bound": 0.0,
            "kernel.kernels.0.base_kernel.raw_lengthscale_constraint.upper_bound": INF,
            "kernel.kernels.0.raw_outputscale_constraint.lower_bound": 0.0,
            "kernel.kernels.0.raw_outputscale_constraint.upper_bound": INF,
            "kernel.kernels.1.raw_lengthscale": [[0.1875]],
            "kernel.kernels.1.active_dims": [1],
            "kernel.kernels.1.raw_lengthscale_remainder": [[2**-26]],
            "kernel.kernels.1.raw_lengthscale_constraint.lower_bound": 0.0,
            "kernel.kernels.1.raw_lengthscale_constraint.upper_bound": INF,
        },
        [0.369668473225, 0.73670275084],
    ),
    "secf": (
        {
            "kernel.raw_lengthscale": [[0.0625]],
            "kernel.raw_lengthscale_remainder": [[2**-26]],
            "kernel.raw_lengthscale_constraint.lower_bound": 0.0,
            "kernel.raw_lengthscale_constraint.upper_bound": INF,
        },
        [0.348147302421, 0.77334946669],
    ),
    "asecf": (
        {
            "kernel.raw_lengthscale": [[0.1875]],
            "kernel.raw_lengthscale_remainder": [[2**-26]],
            "kernel.raw_lengthscale_constraint.lower_bound": 0.0,
            "kernel.raw_lengthscale_constraint.upper_bound": INF,
        },
        [0.431128527207, 0.729154943202],
    ),
}


def stored(name):
    return {key: torch.tensor(value) for key, value in STORED[name][0].items()}


@pytest.mark.parametrize("name", STORED)
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_stored_state_loads_and_gives_its_numbers(name, dtype):
    module = MAKE[name]().to(dtype)
    assert numbers(module) != pytest.approx(STORED[name][1], rel=1e-4)
    module.load_state_dict(stored(name))
    # gpytorch works out a ScaleKernel's factor and an interval's width in the module's dtype.
    assert numbers(module) == pytest.approx(STORED[name][1], rel=1e-6)


@pytest.mark.parametrize("make", [secf.MC, secf.ZV, secf.AutoZV, secf.Auto])
def test_a_method_with_no_kernel_loads_an_empty_state(make):
    assert make().state_dict() == {}
    make().load_state_dict({})


@pytest.mark.parametrize("name", STORED)
def test_a_used_module_saves_only_tensors_and_comes_back_exactly(name):
    module, twin, file = MAKE[name](), MAKE[name](), io.BytesIO()
    module.load_state_dict(stored(name))
    expected = numbers(module)
    torch.save(module.state_dict(), file)
    twin.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert numbers(twin) == expected


def test_a_float32_state_keeps_the_lengthscale_to_float64():
    kernel = secf.RBFSteinKernel().double()
    kernel.load_state_dict(secf.RBFSteinKernel(lengthscale=0.1).state_dict())
    assert kernel.lengthscale.item() == pytest.approx(0.1, rel=1e-14)
