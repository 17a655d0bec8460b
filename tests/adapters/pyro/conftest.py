import warnings

import pyro
import pytest

from torchsecf import SteinWarning


@pytest.fixture(autouse=True)
def _own_store_and_no_stray_warnings():
    with pyro.get_param_store().scope(), warnings.catch_warnings():
        warnings.simplefilter("error", SteinWarning)
        yield
