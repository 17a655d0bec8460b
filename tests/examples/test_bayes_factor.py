import pytest
import torch

from examples import bayes_factor


@pytest.mark.filterwarnings("ignore::torchsecf.SteinWarning")
def test_the_bayes_factor_example_gives_the_published_evidences():
    with torch.random.fork_rng():
        results = bayes_factor.main(["--draws", "200"])
    for result, published in zip(results, (-310.1282855, -301.7046021), strict=True):
        assert abs(result.mean - published) < 4 * result.mcse < 0.01
