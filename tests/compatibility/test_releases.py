"""Programs written against a release still run, and the files that it stored give the same numbers."""

import json
import pickle
import pkgutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import sklearn
import torch
from matplotlib.figure import Figure
from packaging.version import Version
from pyro.infer import MCMC
from scipy.special import gamma

import torchsecf as secf
from tests.compatibility.record import MODULES, SHAPES, behaviour, parameters, points

RELEASES = sorted(Path(__file__).parent.glob("format_*"))
pytestmark = [
    pytest.mark.parametrize("release", RELEASES, ids=lambda folder: folder.name),
    pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning"),
]
# A stored run holds torch's own transforms. An older torch links their inverses weakly, and misreads them.
READS_NEWER_TRANSFORMS = isinstance(
    torch.distributions.ExpTransform().inv.inv._inv, torch.distributions.Transform
)
LOADERS = {
    "pickle": lambda release: pickle.loads((release / "objects.pickle").read_bytes()),
    "torch.save": lambda release: torch.load(release / "objects.pt", weights_only=False),
}


def recorded(release, name):
    return json.loads((release / f"{name}.json").read_text(encoding="utf-8"))


def assert_same(found, expected, name):
    if isinstance(expected, dict):
        for key, value in expected.items():
            assert_same(found[key], value, f"{name}: {key}")
    elif name == "auto":
        # Auto is free to improve, so it must be no further from E sin(log G) = Im Γ(a + i) / Γ(a).
        truth = (gamma(SHAPES.numpy() + 1j) / gamma(SHAPES.numpy())).imag
        # Below a third of the plain average's standard error, which is closer is a matter of chance.
        assert (abs(found - truth) <= np.maximum(abs(expected - truth), 0.025)).all()
    elif name == "auto_zv" and Version(sklearn.__version__) < Version("1.8"):
        # An older scikit-learn than the record's stops its lasso elsewhere.
        assert found == pytest.approx(expected, abs=0.05)
    elif isinstance(expected, str):
        assert found == expected, name
    else:
        assert np.asarray(found) == pytest.approx(np.asarray(expected), rel=1e-7, nan_ok=True), name


def test_every_public_name_takes_the_arguments_that_it_took(release):
    for path, old in recorded(release, "signatures").items():
        thing = pkgutil.resolve_name(path)
        if old is None:
            continue
        new = parameters(thing)
        # An argument that was required may since have gained a default.
        required = [p[:2] for p in old if p[2] is None]
        new = [[*p[:2], None] if p[:2] in required else p for p in new]
        positional = [p for p in old if p[1].startswith("POSITIONAL")]
        assert new[: len(positional)] == positional, path
        assert all(p in new for p in old), path
        assert all(p[2] is not None or p[1].startswith("VAR") for p in new if p not in old), path


@pytest.mark.parametrize("loader", LOADERS)
def test_stored_objects_behave_as_they_did(release, loader):
    things = LOADERS[loader](release)
    with torch.random.fork_rng():
        for name, expected in (records := recorded(release, "behaviour")).items():
            # The first step's trial once used up random numbers. A new loss now draws as a used one does.
            expected = records["elbo, used"] if name == "elbo" else expected
            if READS_NEWER_TRANSFORMS or not isinstance(things[name], MCMC):
                assert_same(behaviour(things[name]), expected, name)


def test_stored_objects_serve_todays_calls_and_can_be_stored_again(release):
    things = pickle.loads(pickle.dumps(LOADERS["pickle"](release)))
    assert len(secf.plot.intervals(things["summary"], ax=Figure().subplots()).get_yticklabels()) == 2
    assert secf.summary(things["draws, pyro"].to(torch.float32))["rate"]["mean"].tolist() == pytest.approx(
        [2.0, 3.5], abs=1e-3
    )
    assert "mcse=" in repr(things["estimate"])


def test_stored_state_dicts_load_strictly(release):
    expected = recorded(release, "behaviour")
    for name, state in torch.load(release / "state_dicts.pt", weights_only=True).items():
        module = MODULES[name]()
        module.load_state_dict(state)
        assert_same(behaviour(module), expected[name], name)


@pytest.mark.skipif(not hasattr(torch.serialization, "safe_globals"), reason="needs torch 2.5")
def test_draws_load_through_the_allow_list_of_torch(release):
    with torch.serialization.safe_globals([secf.Draws]):
        draws = torch.load(release / "draws.pt", weights_only=True)
    torch.testing.assert_close(draws.samples, points()[0])


@pytest.mark.slow
def test_old_modules_import_before_the_package_does(release):
    paths = {path.partition(":")[0] for path in recorded(release, "signatures")}
    code = "".join(f"import {path}; {path}.__all__\n" for path in sorted(paths, reverse=True))
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0
