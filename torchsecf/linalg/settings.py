"""Settings of torch that belong to the whole process, held for the length of a computation."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, nullcontext, suppress
from typing import Any

import torch


class _Shared:
    """The first thread to enter changes a `setting`, and the last to leave restores it."""

    def __init__(self, setting: Callable[[], Iterator[None]]) -> None:
        self._setting, self._lock = contextmanager(setting), threading.Lock()
        self._users, self._stack = 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if not self._users:
                self._stack.enter_context(self._setting())
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if not self._users:
                self._stack.close()


@_Shared
def _exact_products() -> Iterator[None]:
    # From torch 2.9 each back end also has its own setting, and the older one cannot be read if they differ.
    backends: Any = torch.backends
    newer = [backends.cuda.matmul, backends.mkldnn.matmul] if hasattr(backends, "fp32_precision") else []
    own, older = [backend.fp32_precision for backend in newer], "highest"
    with suppress(RuntimeError):
        older = torch.get_float32_matmul_precision()
    if older == "highest" and set(own) <= {"none", "ieee"}:
        yield
        return
    torch.set_float32_matmul_precision("highest")
    yield
    torch.set_float32_matmul_precision(older)
    for backend, precision in zip(newer, own, strict=True):
        # One that followed the general setting must go on following it.
        backend.fp32_precision = "none" if precision == backends.fp32_precision else precision


@_Shared
def _exact_convolutions() -> Iterator[None]:
    allowed = False
    with suppress(RuntimeError):
        allowed = torch.backends.cudnn.allow_tf32
    if allowed:
        torch.backends.cudnn.allow_tf32 = False
    yield
    if allowed:
        torch.backends.cudnn.allow_tf32 = True


@contextmanager
def full_precision(device: torch.device) -> Iterator[None]:
    """Turn off autocast and TF32, whose three digits would make a score precisely wrong."""
    kind = device.type
    casts = torch.amp.autocast_mode.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
    with (
        _exact_products,
        _exact_convolutions if kind == "cuda" else nullcontext(),
        torch.autocast(kind, enabled=False) if casts else nullcontext(),
    ):
        yield


@contextmanager
def same_subnormals() -> Iterator[None]:
    """Undo the flushing of subnormal numbers to zero, which loading an older torch's compiled code starts."""
    flushing = sys.float_info.min / 2 == 0
    try:
        yield
    finally:
        torch.set_flush_denormal(flushing)


@_Shared
def quiet_vmap() -> Iterator[None]:
    """Keep torch from warning of each operation that `vmap` runs in a loop, which a user cannot change."""
    # torch has no way to read this private flag, so it goes back to its default.
    functorch: Any = torch._C._functorch
    functorch._set_vmap_fallback_warning_enabled(False)
    yield
    functorch._set_vmap_fallback_warning_enabled(True)
