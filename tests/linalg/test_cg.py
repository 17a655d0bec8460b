import torch

from tests.targets import generator
from torchsecf.linalg.cg import conjugate_gradients


def system(condition):
    rotation = torch.linalg.qr(torch.randn(2, 30, 30, generator=generator(), dtype=torch.float64))[0]
    matrix = rotation * torch.logspace(0, condition, 30, dtype=torch.float64) @ rotation.mT
    return matrix, torch.randn(2, 30, 3, generator=generator(1), dtype=torch.float64), rotation


def test_it_equals_a_dense_solve_at_any_scale():
    matrix, rhs, _ = system(2)
    rhs = rhs * torch.tensor([1e-100, 1, 1e100], dtype=torch.float64)
    solution = conjugate_gradients(matrix.matmul, rhs, 1e-12, 200)
    torch.testing.assert_close(solution.x, torch.linalg.solve(matrix, rhs), rtol=1e-8, atol=0)


def test_each_column_stops_on_its_own():
    matrix, rhs, eigenvectors = system(2)
    rhs[..., 0], rhs[..., 1] = 0, eigenvectors[..., 3]
    iterations = conjugate_gradients(matrix.matmul, rhs, 1e-8, 200).iterations
    assert iterations[:, :2].tolist() == [[0, 1], [0, 1]]
    assert iterations[:, 2].min() > 10


def test_it_reports_the_true_residual_when_it_stops_early():
    matrix, rhs, _ = system(6)
    solution = conjugate_gradients(matrix.matmul, rhs, 1e-8, 5)
    torch.testing.assert_close(solution.residual, (rhs - matrix @ solution.x).norm(dim=1) / rhs.norm(dim=1))
    assert solution.residual.min() > 1e-8
