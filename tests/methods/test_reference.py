"""Agreement with the outputs of the authors' R package."""

import json
from pathlib import Path

import pytest
import torch

import torchsecf as secf

REFERENCE = json.loads((Path(__file__).parents[1] / "data" / "zvcv.json").read_text())
X, U, VALUES, LOG_WEIGHTS = (
    torch.tensor(REFERENCE[key], dtype=torch.float64)
    for key in ("samples", "scores", "values", "log_weights")
)
KERNELS = {"rbf": secf.RBFSteinKernel, "rq": secf.RQSteinKernel, "matern": secf.MaternSteinKernel}


def name(case):
    return "-".join(
        str(case[key]) for key in ("method", "order", "kernel", "stein_order", "weighted") if key in case
    )


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
@pytest.mark.parametrize("case", REFERENCE["cases"], ids=name)
def test_case_agrees(case):
    if case["method"] == "ZV":
        method = secf.ZV(case["order"])
    else:
        options = {key: case[key] for key in ("stein_order", "lengthscale")}
        kernel = KERNELS[case["kernel"]](packed=True, **options)
        method = secf.SECF(case["order"], kernel) if "order" in case else secf.CF(kernel)
    if case["method"] == "kernel":
        found = {"first_rows": kernel(torch.cat([X, U], 1)).to_dense()[:6, :6]}
    else:
        draws = secf.Draws(X, U, log_weights=LOG_WEIGHTS if case.get("weighted") else None)
        result = secf.estimate(VALUES, draws, method)
        found = {key: getattr(result, key) for key in ("mean", "ksd", "bound") if key in case}
    tolerance = 1e-6 if case.get("kernel") == "matern" else 1e-8
    for key, value in found.items():
        expected = torch.tensor(case[key], dtype=torch.float64).expand_as(value)
        torch.testing.assert_close(value, expected, rtol=tolerance, atol=0)


def test_median_heuristic_agrees():
    result = secf.estimate(VALUES, secf.Draws(X, U), secf.SECF(tune="median"), diagnostics=False)
    assert result.info["lengthscale"] * 2**0.5 == pytest.approx(REFERENCE["median_lambda"], rel=1e-12)
