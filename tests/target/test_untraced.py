"""Simulating under `vmap`, where each point must get its own noise and its own parameters."""

import pyro
import pyro.distributions as dist
import pytest
import torch

from torchsecf.target.untraced import vmapped

FAMILIES = {
    "normal": lambda a: dist.Normal(a, 1.0),
    "shared normal": lambda a: dist.Normal(1.0, 2.0),
    "student": lambda a: dist.StudentT(9.0, a),
    "gamma": lambda a: dist.Gamma(3.0, a),
    "uniform": lambda a: dist.Uniform(0.0, a),
    "binomial": lambda a: dist.Binomial(7, logits=a - 2),
    "shared binomial": lambda a: dist.Binomial(7, 0.3),
    "shared bernoulli": lambda a: dist.Bernoulli(0.3),
    "negative binomial": lambda a: dist.NegativeBinomial(a, 0.3),
    "one hot": lambda a: dist.OneHotCategorical(logits=torch.stack([a, 0 * a + 2])),
    "multivariate": lambda a: dist.MultivariateNormal(a.expand(2), torch.eye(2)),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("family", FAMILIES)
def test_simulated_values_have_their_own_points_moments(family):
    def standardised(point):
        fn = FAMILIES[family](point[0]).expand([3])
        return [(fn() - fn.mean) / fn.variance.sqrt()]

    # As in the library's own calls: an older torch cannot validate a distribution under vmap.
    with torch.random.fork_rng(), pyro.validation_enabled(False):
        torch.manual_seed(0)
        (z,) = vmapped(standardised, torch.tensor([1.0, 3.0]).repeat(3001)[:, None])
    for half in z[::2], z[1::2]:
        assert half.mean(0).abs().max() < 0.08
        assert (half.std(0) - 1).abs().max() < 0.1
