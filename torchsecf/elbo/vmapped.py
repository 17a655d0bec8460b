"""Running all the particles under `vmap`, which cannot mix them as a plate does for `z - z.mean()`."""

import copy
import gc
import weakref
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
from .particles import Particles
from .ways import Call, InTurn, Traced, sample_sites, weighted


class UnderVmap(InTurn):
    """Runs them all at once, while the model sees one. It cannot branch on a latent value."""

    #: Whether the model keeps a tensor, as a flow keeps its last draw.
    stores = False

    def run(self, call: Call, particles: Particles) -> list[Traced]:
        model_trace, guide_trace, layouts = poutine.Trace(), poutine.Trace(), []
        check_shapes = pyro.settings.get("validate_infer")
        # Pyro's search for NaN branches on each density, and so does an older torch's check of arguments.
        unchecked = ["validate_infer", "validate_poutine"]
        if not _vmap_can_validate():
            unchecked += ["validate_distributions_pyro", "validate_distributions_torch"]

        def particle(noise: Tensor) -> list[Tensor]:
            traces, layout = self.alone(call, noise)
            layouts.append(layout)
            for name, site in (*traces[0].nodes.items(), *traces[1].nodes.items()):
                if site["type"] == "sample" and check_shapes:
                    check_site_shape(site, self.elbo.max_plate_nesting)
                # Pyro calls backward only if a trace has a parameter.
                if site["type"] == "param":
                    guide_trace.nodes[name] = {"type": "param"}
            return _totals(*traces)

        with (
            pyro.settings.context(**dict.fromkeys(unchecked, False)),
            nullcontext() if _vmap_can_validate() else _Unchecked(),
            quiet_vmap,
            _SharedSubsamples(),
        ):
            log_p, log_q, surrogate = torch.func.vmap(particle, randomness="different")(particles.noise)
        if self.stores or not _vmap_can_validate():
            # One more particle replaces stored tensors, which are unusable outside vmap, and checks the data.
            with poutine.block(), torch.random.fork_rng([]):
                self.alone(call, particles.noise[0])
        parts = ScoreParts(log_q, 0, surrogate)  # type: ignore[arg-type]
        for trace, log_prob, more in (model_trace, log_p, {}), (guide_trace, log_q, {"score_parts": parts}):
            trace.add_node("_TOTAL", type="sample", log_prob=log_prob, log_prob_sum=log_prob.sum(), **more)
        return [weighted(Traced((model_trace, guide_trace), layouts[0]), particles.weights)]

    def check(self, call: Call, particles: Particles) -> None:
        """Raise whatever `run` would, or an error if one of `vmap`'s tensors outlives it."""
        for stores in False, True:
            self.stores = stores
            # The result stays alive, since a checkpoint keeps its tensors in the graph.
            with _Batched() as batched, torch.enable_grad():
                _result = self.run(call, particles)
            if isinstance(guide := poutine.unwrap(call.guide), poutine.trace_messenger.TraceMessenger):
                guide.trace = poutine.Trace()
            if not batched.survive():
                return
        raise RuntimeError("a tensor is stored for good, and would be unusable outside vmap")


def _totals(model_trace: Any, guide_trace: Any) -> list[Tensor]:
    """Total log p, log q, and what `Trace_ELBO` differentiates in place of log q, for one particle."""
    log_p: Any = sum(site["log_prob_sum"] for site in sample_sites(model_trace))
    log_q, surrogate, log_r = 0.0, 0.0, None
    for site in sample_sites(guide_trace):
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
    """Say whether arguments can be checked under `vmap`. An older torch branches on each particle's check."""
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
