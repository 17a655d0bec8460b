import numpy as np
import pandas as pd
import pytest
import torch
from torch.distributions import Bernoulli, Normal

import torchsecf as secf
from examples.paper import posteriors, reference
from examples.paper.__main__ import main
from examples.paper.cases import gaussian, langevin
from examples.paper.posteriors import POSTERIORS
from examples.paper.runner import Runner, efficiencies

EVERY_METHOD = {"MC", "CF", "ZV r=1", "AutoZV", "SECF r=1", "ASECF r=1", "Auto"}


@pytest.fixture(scope="module")
def quick(tmp_path_factory):
    """Runs a command in quick mode and returns its numbers. Experiments share what they have in common."""
    output = tmp_path_factory.mktemp("paper")

    def run(name):
        main([name, "--quick", "--resume", "--output", str(output)])
        assert (output / f"{name}.png").read_bytes().startswith(b"\x89PNG")
        table = pd.read_csv(output / f"{name}.csv")
        assert np.isfinite(table.select_dtypes("number").to_numpy()).all()
        return table

    return run


@pytest.mark.parametrize(
    "name", ["gaussian-n", "gaussian-d", "dipper-mala", "dipper-ula", "sonar-mala", "sonar-ula"]
)
def test_efficiency_experiments_compare_every_method(quick, name):
    table = quick(name)
    assert set(table.method) >= EVERY_METHOD
    assert (table[table.method == "MC"].statistical == 1).all()
    assert table[table.method == "SECF r=1"].statistical.max() > 1
    assert ("computational" in table) != name.startswith("gaussian")


@pytest.mark.parametrize("name", ["kernels-n", "kernels-d"])
def test_each_kernel_and_tuning_gives_its_own_answer(quick, name):
    table = quick(name)
    largest = table[(table.n == table.n.max()) & (table.d == table.d.min())]
    assert largest[largest.method.str.startswith("SECF r=1")].rmse.nunique() == 6


def test_bias_is_reported_under_both_samplers(quick):
    table = quick("ula-bias")
    assert set(table.case) == {"dipper-MALA", "dipper-ULA"}
    # With two replicates the squared standard error is the variance about their mean.
    np.testing.assert_allclose(table.bias**2 + table.standard_error**2, table.rmse**2)


def test_the_bound_is_conservative(quick):
    table = quick("bound").query("method == 'SECF r=1'")
    assert len(table) == 2
    assert (table.claim > table.error).all()


def test_the_interpolant_interpolates(quick):
    (row,) = quick("interpolant").itertuples()
    x, weights = np.polynomial.hermite_e.hermegauss(80)
    values = np.sin(np.pi / 2 * (x - 1)) + np.exp(-((x - 0.5) ** 2))
    assert row.truth == pytest.approx(np.average(values, weights=weights))
    assert row.largest_miss_at_points < 1e-10
    assert abs(row.SECF - row.truth) < abs(row.MC - row.truth) / 5


def test_secf_removes_the_bias_of_ula(tmp_path):
    methods = {"MC": secf.MC(), "SECF": secf.SECF()}
    runs = Runner(tmp_path, 3).run([langevin("dipper", "ULA")], [800], methods)
    plain, corrected = (np.stack(runs[runs.method == name].error)[:, 0].mean() for name in methods)
    assert plain > 0.025
    assert abs(corrected) < plain / 5


def test_efficiencies_follow_the_definitions():
    errors = {"MC": [[2, 3], [-2, 3]], "ZV": [[1, 0.5], [1, -0.5]]}
    common = {"d": 2, "n": 10, "sampling": 1.0, "warned": False}
    rows = [
        {**common, "method": method, "error": np.array(error), "seconds": seconds}
        for method, seconds in (("MC", 1.0), ("ZV", 3.0))
        for error in errors[method]
    ]
    row = efficiencies(pd.DataFrame(rows)).set_index("method").loc["ZV"]
    assert row.statistical == (4 + 36) / 2
    assert row.worst == 4
    assert row.pooled == (4 + 9) / (1 + 0.25)
    assert row.computational == row.statistical * 2 / 4


def test_runs_are_seeded_and_reused_only_on_request(tmp_path):
    def errors(method, resume):
        runs = Runner(tmp_path, 2, resume=resume).run([gaussian(3)], [20], {"method": method})
        return np.concatenate(runs.error.tolist()).tolist()

    state = torch.get_rng_state()
    first = errors(secf.MC(), False)
    assert first[0] != first[1]
    assert errors(secf.MC(), False) == errors(secf.ZV(), True) == first != errors(secf.ZV(), False)
    assert torch.equal(state, torch.get_rng_state())


def test_a_polynomial_with_too_many_coefficients_is_left_out(tmp_path):
    runs = Runner(tmp_path, 2).run([gaussian(4)], [15, 16], {"ZV": secf.ZV(2)})
    assert set(runs.n) == {16}


def test_one_replicate_is_refused(capsys):
    with pytest.raises(SystemExit):
        main(["bound", "--replicates", "1"])
    assert "at least 2" in capsys.readouterr().err


def test_the_sonar_density_is_the_papers():
    table = np.loadtxt(posteriors.SONAR, str, delimiter=",", skiprows=1)
    x, y = torch.tensor(table[:, :60].astype(float)), torch.tensor(table[:, 60] == "M").double()
    x = (x - x.mean(0)) / (2 * x.std(0))
    beta = torch.randn(3, 61, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    prior = Normal(0, 20).log_prob(beta[:, 0]) + Normal(0, 5).log_prob(beta[:, 1:]).sum(1)
    expected = prior + Bernoulli(logits=beta[:, :1] + beta[:, 1:] @ x.T).log_prob(y).sum(1)
    torch.testing.assert_close(POSTERIORS["sonar"].log_prob(beta).diff(), expected.diff())


@pytest.mark.parametrize(
    ("name", "sampler"), [("dipper", "hamiltonian"), ("dipper", "importance"), ("sonar", "hamiltonian")]
)
def test_a_short_run_agrees_with_the_stored_reference(name, sampler):
    stored = reference.load(name)
    arguments = (20,) if sampler == "hamiltonian" else (stored, 2**11)
    short = getattr(reference, sampler)(POSTERIORS[name], *arguments)
    assert ((short["truth"] - stored["truth"]).abs() < 4 * short["error"]).all()
    assert (stored["error"] < short["error"]).all()
    assert short["error"].max() < 0.01
