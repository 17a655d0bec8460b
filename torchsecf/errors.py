"""The library's warning, names in messages, and the checks that every option goes through."""

import math
import numbers
import os
import re
import sys
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from types import FrameType

import torch

_NO_MEMORY = re.compile("out of memory|can't allocate memory|not enough memory|ALLOC_FAILED")
_PACKAGE = os.path.dirname(__file__) + os.sep  # frames in files under this are not the caller's
_DECORATORS = "contextlib.py"  # nor are those of a decorator such as torch.no_grad
_COLLECTED: ContextVar[list[str] | None] = ContextVar("doubts", default=None)


class SteinWarning(UserWarning):
    """A result was computed, but should be doubted. The message says why, and what to do."""


@contextmanager
def collected() -> Iterator[list[str]]:
    """Yield a list that takes this thread's doubts as data, so that they raise no warning."""
    token = _COLLECTED.set(doubts := list[str]())
    try:
        yield doubts
    finally:
        _COLLECTED.reset(token)


def warn(message: str) -> None:
    """Raise a `SteinWarning` that points at the caller's own line, however deep it arose."""
    if (doubts := _COLLECTED.get()) is not None:
        return doubts.append(message)
    frame: FrameType | None = sys._getframe()
    depth = level = 0
    while frame is not None:
        depth += 1
        if frame.f_code.co_filename.startswith(_PACKAGE):
            level = depth + 1
        elif depth == level and frame.f_code.co_filename.endswith(_DECORATORS):
            level += 1
        frame = frame.f_back
    warnings.warn(message, SteinWarning, stacklevel=level)


def check_not_memory(error: BaseException) -> None:
    """Raise `error` as it is if memory ran out, which is no fault of the code that it came from."""
    # Only CUDA's allocator has its own class.
    if isinstance(error, MemoryError | torch.cuda.OutOfMemoryError) or _NO_MEMORY.search(str(error)):
        raise error


def require_fields(thing: object, *names: str) -> None:
    """Refuse to go on if another library has dropped a private attribute that this one relies on."""
    if missing := [name for name in names if not hasattr(thing, name)]:
        raise RuntimeError(
            f"torchsecf relies on {type(thing).__name__}.{missing[0]}, which the installed version of its "
            "library lacks. Upgrade torchsecf, or install an earlier version of that library."
        )


def printable(name: str) -> str:
    """Put `name` on one line, with control characters spelled out."""
    return "".join(c if c.isprintable() else repr(c)[1:-1] for c in name)


def listed(names: Sequence[str], most: int = 5) -> str:
    """List the first few names, and count the rest."""
    rest = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(map(printable, names[:most])) + rest


def check_flag(name: str, value: object) -> bool:
    """Refuse anything but True and False: a string such as "no" would count as true."""
    if value not in (True, False):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def check_progress(value: object) -> None:
    """Refuse anything but None, True and False."""
    check_flag("progress", False if value is None else value)


def check_model_kwargs(value: object) -> None:
    """Refuse anything but None and a dict."""
    if not isinstance(value, Mapping | None):
        raise TypeError(f"model_kwargs must be a dict, not {type(value).__name__}.")


def check_integer(name: str, value: object, least: int) -> int:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral):
        raise TypeError(f"{name} must be an integer, not {value!r}.")
    if int(value) < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    return int(value)


def check_positive(name: str, value: object, *, or_zero: bool = False) -> float:
    """Refuse anything but a finite number above zero, or at it if allowed."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}.")
    number = float(value)
    if not math.isfinite(number) or number < 0 or (number == 0 and not or_zero):
        kind = "zero or positive" if or_zero else "positive"
        raise ValueError(f"{name} must be finite and {kind}, not {value}.")
    return number
