import pytest

from torchsecf.transport import joint


@pytest.fixture
def quick(monkeypatch):
    """Any map gives valid chains, and learning a good one is most of a small run's time."""
    monkeypatch.setattr(joint, "_STEPS", 5)
