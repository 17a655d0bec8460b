"""What the tests of PyMC and Bambi share."""

import pytest

import torchsecf as secf

OPTIONS = {
    "draws": 300,
    "tune": 300,
    "chains": 2,
    "cores": 1,
    "random_seed": 1,
    "progressbar": False,
    "compute_convergence_checks": False,
}
# The adapter's own warnings are faults, unless a test asks for them.
STRICT = [
    pytest.mark.filterwarnings(f"error:The {start}")
    for start in ("scores do not fit", "density is zero", "angle")
]


def edited(trace, change, name="posterior"):
    """A copy of `trace`, of either version of ArviZ, in which one group has been passed through `change`."""
    trace, group = trace.copy(), change(dataset(trace[name]))
    if hasattr(trace, "children"):
        trace[name] = group
    else:
        setattr(trace, name, group)
    return trace


def dataset(group):
    """A group on its own, which knows nothing of the others."""
    return group.to_dataset() if hasattr(group, "to_dataset") else group


def check_mean(draws, site, exact, precision):
    """The site's mean is within its error of `exact`, and that error is at most `precision`."""
    result = secf.estimate(lambda sites: sites[site], draws)
    assert abs(result.mean - exact) <= 5 * result.mcse + 1e-9
    assert result.mcse <= precision
