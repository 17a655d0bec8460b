"""The examples of training loops, in their quick modes."""

import pytest
import torch

from examples import empirical_bayes, exact_gp, expected_improvement, variational
from tests.targets import generator


def printed(example, capsys, *arguments, width):
    """The cells of each line that `example` prints, by the label in its first `width` characters."""
    with torch.random.fork_rng():
        example.main(["--quick", *arguments])
    return {line[:width].strip(): line[width:].split() for line in capsys.readouterr().out.splitlines()}


def test_the_variational_reference_is_the_long_run_gradient():
    q = variational.START.clone().requires_grad_()
    (long_run,) = torch.autograd.grad(variational.loss(q, 20_000, None, generator()), q)
    torch.testing.assert_close(
        torch.autograd.grad(variational.exact_loss(q), q)[0], long_run, rtol=0, atol=0.2
    )


def test_secf_cuts_the_variational_gradients_error_a_hundredfold(capsys, tmp_path):
    rows = printed(variational, capsys, "--figure", str(tmp_path / "loss.png"), width=18)
    plain, reduced = rows["plain, 32 draws"], rows["SECF, 32 draws"]
    assert float(plain[0]) > 100 * float(reduced[0])
    assert float(plain[1]) > 100 * float(reduced[1])
    assert reduced[-2] != "never"
    assert (tmp_path / "loss.png").stat().st_size > 0


def test_empirical_bayes_reaches_the_maximiser_of_the_evidence(capsys):
    rows = printed(empirical_bayes, capsys, width=8)
    assert float(rows["chains"][2]) < 0.01


def test_weights_quarter_the_squared_error_of_expected_improvement(capsys):
    rows = printed(expected_improvement, capsys, width=8)
    assert float(rows["weights"][0]) < float(rows["plain"][0]) / 4


def test_a_lengthscale_learned_by_a_gp_improves_secf(capsys):
    rows = printed(exact_gp, capsys, width=10)
    assert float(rows["trained"][1]) == pytest.approx(3 / 8, abs=5e-4)
    assert float(rows["trained"][-1]) < float(rows["untrained"][-1]) / 3
