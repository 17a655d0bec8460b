"""Running the particles of a model that does not broadcast, such as one with `nn.Linear`, under `vmap`."""

import copy
import gc
import weakref
from collections.abc import Callable
from contextlib import nullcontext
from functools import cache
from typing import Any

import numpy as np
import pyro
import torch
from pyro import poutine
from pyro.distributions.score_parts import ScoreParts
from pyro.distributions.util import is_identically_zero
from pyro.infer.trace_elbo import _compute_log_r
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from pyro.util import check_site_shape
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..linalg.settings import quiet_vmap
from .calls import Call
from .mixing import Record, Recorder, sample_sites, unvalidated
from .particles import Particles
from .ways import Run, Way, weighted


class UnderVmap(Way):
    """All at once, while the model sees only one. It cannot branch on a latent value, nor store one."""

    def run(self, call: Call, particles: Particles) -> Run:
        model_trace, guide_trace = poutine.Trace(), poutine.Trace()
        if not _vmap_can_validate() and pyro.settings.get("validate_distributions_torch"):
            # Bad data would pass unseen under vmap, so one particle checks them.
            with poutine.block(), torch.no_grad(), torch.random.fork_rng([]):
                self.alone(call, particles.noise[0])

        def totals(traces: tuple[Any, Any]) -> list[Tensor]:
            # Pyro calls backward only if a trace has a parameter.
            for name, site in (*traces[0].nodes.items(), *traces[1].nodes.items()):
                if site["type"] == "param":
                    guide_trace.nodes[name] = {"type": "param"}
            return _totals(*traces)

        (log_p, log_q, surrogate), layout = self._map(totals, call, particles.noise)
        parts = ScoreParts(log_q, 0, surrogate)  # type: ignore[arg-type]
        for trace, log_prob, more in (model_trace, log_p, {}), (guide_trace, log_q, {"score_parts": parts}):
            trace.add_node("_TOTAL", type="sample", log_prob=log_prob, log_prob_sum=log_prob.sum(), **more)
        run = Run((model_trace, guide_trace), layout)
        return run if particles.weights is None else weighted(run, particles.weights)

    def record(self, call: Call, noise: Tensor) -> tuple[Record, tuple[int, bool]]:
        with _Batched() as batched, Recorder() as recorder:
            record, layout = self._map(recorder.record, call, noise)
        del recorder
        if isinstance(guide := poutine.unwrap(call.guide), poutine.trace_messenger.TraceMessenger):
            guide.trace = poutine.Trace()
        if batched.survive():
            raise RuntimeError("a tensor is stored, which would be unusable outside vmap")
        return record, layout

    def _map(self, read: Callable[[Any], Any], call: Call, noise: Tensor) -> tuple[Any, tuple[int, bool]]:
        """`read` of each particle's traces, stacked."""
        layouts, validate = [], pyro.settings.get("validate_infer")

        def particle(row: Tensor) -> Any:
            run = self.alone(call, row)
            layouts.append(run.layout)
            for trace in run.traces if validate else ():
                for site in sample_sites(trace).values():
                    check_site_shape(site, self.elbo.max_plate_nesting)
            return read(run.traces)

        # Pyro's search for NaN branches on each density. Shapes and arguments are still checked.
        with (
            unvalidated(distributions=not _vmap_can_validate()),
            nullcontext() if _vmap_can_validate() else _Unchecked(),
            quiet_vmap,
            _SharedSubsamples(),
        ):
            return torch.func.vmap(particle, randomness="different")(noise), layouts[0]


def _totals(model_trace: Any, guide_trace: Any) -> list[Tensor]:
    """log p, log q, and what `Trace_ELBO` differentiates in place of log q, for one particle."""
    log_p: Any = sum(site["log_prob_sum"] for site in sample_sites(model_trace).values())
    log_q, surrogate, log_r = 0.0, 0.0, None
    for site in sample_sites(guide_trace).values():
        _, score, entropy = site["score_parts"]
        log_q = log_q + site["log_prob_sum"]
        if not is_identically_zero(entropy):
            surrogate = surrogate + entropy.sum()
        if not is_identically_zero(score):
            log_r = log_r or _compute_log_r(model_trace, guide_trace)
            surrogate = surrogate - (log_r.sum_to(site["cond_indep_stack"]) * score).sum()
    # An empty guide's totals are plain zeros.
    return [log_p, *(t if isinstance(t, Tensor) else torch.zeros_like(log_p) for t in (log_q, surrogate))]


@cache
def _vmap_can_validate() -> bool:
    """Older versions of torch branch on each particle's check of its arguments."""
    try:
        torch.func.vmap(lambda x: torch.distributions.Exponential(x, True).rate)(torch.ones(2, device="cpu"))
    except RuntimeError:
        return False
    return True


class _Unchecked(Messenger):
    """Stops the checks of a distribution that was built earlier, and so keeps its own setting."""

    def _pyro_sample(self, msg: Any) -> None:
        msg["fn"] = _unchecked(msg["fn"])
        if "prior" in msg["infer"]:  # where a messenger guide keeps the model's
            msg["infer"]["prior"] = _unchecked(msg["infer"]["prior"])


def _unchecked(fn: Any) -> Any:
    if isinstance(fn, torch.distributions.Distribution):
        fn = copy.copy(fn)
        fn._validate_args = False
        if "base_dist" in vars(fn):
            vars(fn)["base_dist"] = _unchecked(vars(fn)["base_dist"])
    return fn


class _SharedSubsamples(Messenger):
    """Gives all the particles one subsample, as a plate of them does. `vmap` would batch torch's own."""

    def __init__(self) -> None:
        super().__init__()
        self.random = np.random.default_rng(int(torch.randint(2**62, (), device="cpu")))

    def _pyro_sample(self, msg: Any) -> None:
        fn = msg["fn"]
        if site_is_subsample(msg) and msg["value"] is None and (fn.subsample_size or fn.size) < fn.size:
            indices = self.random.choice(fn.size, fn.subsample_size, replace=False)
            msg["value"] = torch.as_tensor(indices, device=fn.device)


class _Batched(TorchFunctionMode):
    """Follows the tensors that `vmap` makes, without keeping them alive."""

    def __init__(self) -> None:
        super().__init__()
        self.tensors: list[weakref.ref[Tensor]] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        for value in result if isinstance(result, tuple) else (result,):
            if isinstance(value, Tensor) and torch._C._functorch.is_batchedtensor(value):
                self.tensors.append(weakref.ref(value))
        return result

    def survive(self) -> bool:
        if any(tensor() is not None for tensor in self.tensors):
            gc.collect()
        return any(tensor() is not None for tensor in self.tensors)
