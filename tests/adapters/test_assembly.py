"""What the adapters of Pyro and NumPyro share."""

import pytest
import torch
from pyro import distributions as dist

from torchsecf.adapters.assembly import is_flat

NORMAL = dist.Normal(torch.zeros(3), 1.0)
IMPROPER = dist.ImproperUniform(dist.constraints.real, (3,), ())


@pytest.mark.parametrize(("base", "flat"), [(NORMAL, False), (NORMAL.mask(False), True), (IMPROPER, True)])
def test_a_flat_prior_is_found_however_it_is_wrapped(base, flat):
    transformed = dist.TransformedDistribution(base, [dist.transforms.ExpTransform()])
    assert [is_flat(own) for own in (base, base.to_event(1), transformed, [NORMAL, base])] == [flat] * 4
