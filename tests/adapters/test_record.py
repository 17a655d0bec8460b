"""The comparison with a sampler's record, on a density whose rounding is known to be bad."""

import pytest
import torch

from torchsecf.adapters.record import mismatch

GENERATOR = torch.Generator().manual_seed(0)
COUNTS = torch.poisson(torch.full((50,), 2e4), GENERATOR)
RATES = COUNTS.mean() + 20 * torch.randn(400, generator=GENERATOR)


def density(draws, counts=COUNTS):
    return torch.distributions.Poisson(draws["rate"][:, None]).log_prob(counts.to(draws["rate"])).sum(1)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_rounding_and_a_constant_pass_and_other_data_do_not(dtype):
    draws, exact = {"rate": RATES.to(dtype)}, density({"rate": RATES.double()})
    assert mismatch(exact + 7, draws, density) is None
    assert mismatch(exact + 7, draws, density, shifted=False)
    other = COUNTS + (100 if dtype == torch.float32 else torch.eye(50)[0])
    assert "differs by" in mismatch(exact, draws, lambda some: density(some, other))


def test_one_chain_of_four_from_another_run_is_enough():
    draws = {"rate": RATES.double()}
    recorded = torch.cat([density(draws)[:300], density(draws, COUNTS + 1)[300:]])
    assert mismatch(recorded, draws, density)
    assert mismatch(recorded.index_fill(0, torch.arange(300, 400), torch.nan), draws, density) is None
