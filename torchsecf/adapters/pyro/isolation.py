"""Running a user's model without disturbing anything of theirs."""

import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import pyro
import torch
from pyro import poutine
from pyro.util import get_rng_state, set_rng_state
from torch.distributions import Distribution

# Pyro's handlers, parameters and settings are shared by all threads.
_LOCK = threading.RLock()


@contextmanager
def isolated(device: torch.device, seed: int = 0) -> Iterator[None]:
    """Set the scene as a sampler has it, and afterwards restore all global state.

    Inside, gradients are on, validation is off (it reads every value), and the caller's effect
    handlers see nothing. The generators are seeded, so that no result depends on their state.
    """
    store = pyro.get_param_store()
    with _LOCK, ExitStack() as stack:
        stack.callback(set_rng_state, get_rng_state())
        torch.default_generator.manual_seed(seed)
        if device.type != "cpu":
            stack.enter_context(torch.random.fork_rng([device], device_type=device.type))
            seeded = torch.Generator(device).manual_seed(seed)
            getattr(torch, device.type).set_rng_state(seeded.get_state(), device)
        # Pyro restores torch's flag to its own, which need not be what the flag was.
        stack.callback(Distribution.set_default_validate_args, Distribution._validate_args)
        stack.enter_context(pyro.validation_enabled(False))
        stack.enter_context(store.scope(store.get_state()))
        stack.enter_context(poutine.block())
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.enable_grad())
        yield
