"""Telling calls of a loss apart, since what was checked for one model or flag says nothing of another."""

from collections.abc import Hashable
from contextlib import suppress
from functools import partial
from itertools import islice
from types import FunctionType, MethodType
from typing import Any, NamedTuple

import torch
from pyro.poutine.guide import GuideMessenger
from pyro.poutine.messenger import Messenger
from torch.distributions import Distribution

_MOST_ENTRIES = 32  # of a tuple or a dict that are looked at, so that a large one of data costs little


class Call(NamedTuple):
    """What a step was asked to run."""

    model: Any
    guide: Any
    args: Any
    kwargs: Any

    def kind(self) -> Hashable:
        """What may send it down another path: its code, its flags, and its tensors' dimensions.

        A new minibatch, or a new `poutine.scale` or lambda around the same model, is of the same kind.
        """
        return _kind(self, frozenset()), torch.is_inference_mode_enabled()


def _kind(thing: Any, within: frozenset[int]) -> Any:
    if thing is None or isinstance(thing, bool | str):
        return thing
    if isinstance(thing, torch.Tensor):
        # A dimension of one broadcasts, and is lost to `squeeze`.
        return thing.dtype, *(size == 1 for size in thing.shape)
    if id(thing) in within:
        return None
    label: Any = thing.__code__ if isinstance(thing, FunctionType) else type(thing)
    if (parts := _parts(thing)) is not None:
        return label, *(_kind(part, within | {id(thing)}) for part in parts)
    is_handler = isinstance(thing, Messenger) and not isinstance(thing, GuideMessenger)
    if callable(thing) and not is_handler and not isinstance(thing, Distribution):
        return label, id(thing), getattr(thing, "training", None) is True
    return label


def _parts(thing: Any) -> list[Any] | None:
    if isinstance(thing, FunctionType):
        parts = list(thing.__defaults__ or ())
        for cell in thing.__closure__ or ():
            with suppress(ValueError):  # not yet assigned
                parts.append(cell.cell_contents)
        # A closure's dicts are often logs, which grow.
        return [part for part in parts if not isinstance(part, dict)]
    if isinstance(thing, MethodType):
        return [thing.__func__, thing.__self__]
    if isinstance(thing, partial):
        return [thing.func, thing.args, thing.keywords]
    if isinstance(thing, tuple | dict):
        return list(islice(thing.items() if isinstance(thing, dict) else thing, _MOST_ENTRIES))
    return None
