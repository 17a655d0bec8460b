import threading

import pytest
import torch

from torchsecf.linalg.settings import full_precision

CPU = torch.device("cpu")
newer = pytest.mark.skipif(not hasattr(torch.backends, "fp32_precision"), reason="needs torch 2.9")


@pytest.fixture(autouse=True)
def restored():
    yield
    torch.set_float32_matmul_precision("highest")
    if hasattr(torch.backends, "fp32_precision"):
        for backend in (torch.backends, torch.backends.cuda.matmul, torch.backends.mkldnn.matmul):
            backend.fp32_precision = "none"


@pytest.mark.parametrize("precision", ["highest", "high", "medium"])
def test_precision_of_products_is_raised_and_then_restored_even_after_an_error(precision):
    torch.set_float32_matmul_precision(precision)
    with pytest.raises(KeyError), full_precision(CPU):
        assert torch.get_float32_matmul_precision() == "highest"
        assert not torch.backends.cuda.matmul.allow_tf32
        raise KeyError
    assert torch.get_float32_matmul_precision() == precision


def test_convolutions_on_a_gpu_lose_their_default_of_tf32():
    with full_precision(torch.device("cuda")):
        assert not torch.backends.cudnn.allow_tf32
    assert torch.backends.cudnn.allow_tf32


@newer
def test_setting_of_one_back_end_is_restored():
    torch.backends.cuda.matmul.fp32_precision = "tf32"
    before = torch.backends.mkldnn.matmul.fp32_precision
    with full_precision(CPU):
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "tf32"
    assert torch.backends.mkldnn.matmul.fp32_precision == before


@newer
def test_back_ends_still_follow_the_general_setting():
    torch.backends.cuda.matmul.fp32_precision, torch.backends.fp32_precision = "none", "tf32"
    with full_precision(CPU):
        assert torch.backends.cuda.matmul.fp32_precision == "ieee"
    torch.backends.fp32_precision = "ieee"
    assert torch.backends.cuda.matmul.fp32_precision == "ieee"


def test_thread_that_leaves_first_does_not_lower_the_precision_of_another():
    torch.set_float32_matmul_precision("high")
    entered, may_leave = threading.Event(), threading.Event()

    def first():
        with full_precision(CPU):
            entered.set()
            may_leave.wait()

    (thread := threading.Thread(target=first)).start()
    entered.wait()
    with full_precision(CPU):
        may_leave.set()
        thread.join()
        assert torch.get_float32_matmul_precision() == "highest"
    assert torch.get_float32_matmul_precision() == "high"
