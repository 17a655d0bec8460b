import pickle

import pytest
import torch

import torchsecf as secf
from tests.targets import integrands, skewed
from torchsecf.kernels.radial import RadialGram

pytestmark = pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
DRAWS = secf.Draws(*skewed(80, 2))


def test_without_diagnostics_only_the_means_are_set():
    full, bare = (secf.estimate(integrands, DRAWS, secf.SECF(), diagnostics=flag) for flag in (True, False))
    assert torch.equal(bare.mean, full.mean)
    torch.testing.assert_close(bare.mc_mean, integrands(DRAWS.samples).mean(0))
    torch.testing.assert_close(full.gain, (full.mc_mcse / full.mcse) ** 2)
    assert [bare.mcse, bare.mc_mcse, bare.gain, bare.ksd, bare.bound] == [None] * 5


def test_a_printed_estimate_shows_its_doubt():
    outlier = torch.zeros(80, dtype=torch.float64).index_fill(0, torch.tensor(41), 1e3)
    result = secf.estimate(torch.stack([DRAWS.samples[:, 0], outlier], 1), DRAWS, secf.MC())
    assert "reliable=tensor([ True, False])" in repr(result)


def test_an_estimate_pickles_without_its_interpolant():
    result = secf.estimate(integrands, DRAWS, secf.SECF())
    loaded = pickle.loads(pickle.dumps(result))
    assert torch.equal(loaded.mcse, result.mcse)
    assert loaded.info == result.info
    with pytest.raises(ValueError, match="not its interpolant"):
        loaded.interpolant(DRAWS.samples, DRAWS.scores)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False)])
def test_a_progress_bar_shows_on_request(progress, shown, capsys):
    secf.estimate(integrands, DRAWS, secf.ASECF(tune="median"), progress=progress)
    assert ("ASECF" in capsys.readouterr().err) == shown


def test_ctrl_c_clears_the_bar_and_leaves_no_state_behind(monkeypatch, capsys):
    from tqdm.auto import tqdm

    block, calls = RadialGram.block, iter(range(3))

    def interrupted(*args, **kwargs):
        if next(calls, None) is None:
            raise KeyboardInterrupt
        return block(*args, **kwargs)

    monkeypatch.setattr(RadialGram, "block", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        secf.estimate(integrands, DRAWS, secf.ASECF(tune="median"), progress=True)
    # The traceback is still alive here, as it is in a notebook.
    assert caught.traceback
    assert "ASECF" in capsys.readouterr().err
    assert not [bar for bar in tqdm._instances if getattr(bar, "desc", "") == "ASECF"]
    assert torch.is_grad_enabled()
