import pytest
import torch

from tests.targets import generator
from torchsecf.linalg.cholesky import inverse_blocks, jittered_cholesky


def with_least_eigenvalues(least):
    """Matrices [[1, c], [c, 1]], whose least eigenvalue is 1 - c."""
    return torch.tensor([[[1, 1 - value], [1 - value, 1]] for value in least], dtype=torch.float64)


@pytest.mark.parametrize("in_place", [False, True])
def test_each_matrix_gets_the_least_relative_jitter_that_works(in_place):
    matrix = 1e6 * with_least_eigenvalues([0.5, -3e-9, -3e-5])
    factor, jitter = jittered_cholesky((lambda: matrix.clone().mT) if in_place else matrix.clone())
    assert jitter.tolist() == pytest.approx([0, 1e-8, 1e-4], rel=1e-12, abs=0)
    expected = matrix + 1e6 * jitter[:, None, None] * torch.eye(2)
    torch.testing.assert_close(factor @ factor.mT, expected, rtol=1e-12, atol=0)


def test_a_matrix_beyond_repair_is_refused():
    with pytest.raises(ValueError, match="could not be factorised"):
        jittered_cholesky(with_least_eigenvalues([torch.nan]))


def test_inverse_blocks_equal_those_of_a_dense_inverse():
    root = torch.randn(2, 23, 40, generator=generator(), dtype=torch.float64)
    matrix, spans = root @ root.mT, [slice(0, 11), slice(11, 12), slice(12, 23)]
    for span, block in zip(spans, inverse_blocks(torch.linalg.cholesky(matrix), spans), strict=True):
        torch.testing.assert_close(block, matrix.inverse()[:, span, span])
