"""A Pyro model with its arguments, run at given values of its latent sites."""

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from typing import Any

import pyro
import torch
from pyro import poutine
from pyro.distributions import Delta
from pyro.distributions.util import scale_and_mask
from pyro.infer import config_enumerate
from pyro.infer.mcmc.util import initialize_model
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints
from torch.overrides import TorchFunctionMode

from ...draws.sites import Sites
from ...errors import check_not_memory, listed, warn
from ..assembly import is_flat
from .transforms import Transforms

# Pyro's messages by site name, in the order of execution.
Nodes = dict[str, Any]


class MissingSite(ValueError):
    """The model has a latent site for which there are no draws."""


class Model:
    """A model, and what one run of it at `draw` (a value for each site) shows. None is a central point.

    Attributes:
        nodes: The messages of that run.
        latent: The message of each continuous latent site.
        discrete: The names of the latent sites that the sampler sums out.
        new_params: The parameters that the run had to create.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        args: Sequence[Any],
        kwargs: Mapping[str, Any],
        draw: Sites | None,
        max_plate_nesting: int | None = None,
    ) -> None:
        self.function = function
        self.args = tuple(map(_ordinary, args))
        self.kwargs = {name: _ordinary(value) for name, value in kwargs.items()}
        known = set(pyro.get_param_store().keys())
        try:
            with _Predicting() as predicting:
                self.nodes = self.run(draw)
        except MissingSite:
            raise
        except Exception as error:
            check_not_memory(error)
            if draw is None:
                raise ValueError(
                    f"The model failed ({type(error).__name__}: {error}). Check its arguments."
                ) from error
            raise ValueError(
                f"The model failed at the first draw ({type(error).__name__}: {error}). Check its arguments, "
                "that the draws have the dtype and device that it was sampled in, and that group_by_chain "
                "says whether they have a chain dimension. If the model has changed since it was sampled, as "
                "by gpytorch's pyro_load_from_samples, rebuild it."
            ) from error
        if predicting.seen:
            raise ValueError(
                "A Gaussian process in the model is in eval() mode, so it gives predictions and not the "
                "density that was sampled. Call this before eval() and pyro_load_from_samples, or rebuild "
                "the module."
            )
        stored = pyro.get_param_store().named_parameters()
        # A module's own parameter outlives the store, so it keeps its value.
        self.new_params = [k for k, v in stored if k not in known and not isinstance(v, torch.nn.Parameter)]
        sites = sample_sites(self.nodes)
        free = {name: site for name, site in sites.items() if not site["is_observed"]}
        self.discrete = [name for name, site in free.items() if _enumerable(site)]
        self.latent = {name: site for name, site in free.items() if name not in self.discrete}
        frames = [frame for site in sites.values() for frame in site["cond_indep_stack"]]
        deepest = max((-frame.dim for frame in frames if frame.vectorized), default=0)
        self.max_plate_nesting = deepest if max_plate_nesting is None else max_plate_nesting

    def run(self, draw: Sites | None, enumerated: bool = False) -> Nodes:
        """Run at `draw`. Discrete sites are enumerated, or else take uniformly random values."""
        function = self.function
        if enumerated and self.discrete:
            function = poutine.enum(config_enumerate(function), -1 - self.max_plate_nesting)
        with poutine.trace() as tracer, _Supply(draw, enumerated):
            function(*self.args, **self.kwargs)
        return dict(tracer.trace.nodes)

    @property
    def device(self) -> torch.device:
        """Where the model computes. A prior that is given by numbers is on the CPU even so."""
        values = (site["value"] for site in sample_sites(self.nodes).values())
        devices = (value.device for value in values if isinstance(value, Tensor))
        return next((device for device in devices if device.type != "cpu"), torch.device("cpu"))

    def again(self) -> "Model":
        """Read the model afresh, with any change to its data or parameters."""
        draw = {name: site["value"].detach().clone() for name, site in self.latent.items()}
        model = Model(self.function, self.args, self.kwargs, draw, self.max_plate_nesting)
        model.check_sites(draw)
        model.warn_of_new_params(self.new_params)
        return model

    def warn_of_new_params(self, expected: Sequence[str] = ()) -> None:
        """Warn of parameters that the store has lost. The `expected` ones were never in it."""
        if new := [name for name in self.new_params if name not in expected]:
            warn(
                f"The parameter store lacks {quoted(new)}, so initial values were used. Unless the run used "
                "those too, the scores belong to another model: restore the store with "
                "pyro.get_param_store().load(...)."
            )

    def check_sites(self, names: Iterable[str]) -> None:
        """Raise unless the latent sites that were sampled, by these `names`, still have their shapes."""
        if unknown := [name for name in names if name not in self.latent]:
            raise ValueError(
                f"The model no longer has the latent site {quoted(unknown)}, so it has changed since it was "
                "sampled. Restore it and its arguments, or sample again."
            )
        for name, site in self.latent.items():
            if (shape := site["fn"].batch_shape + site["fn"].event_shape).numel() > site["value"].numel():
                raise ValueError(
                    f"Site {name!r} was sampled with shape {tuple(site['value'].shape)} and now has "
                    f"{tuple(shape)}, so the model has changed. Call this before loading draws into a "
                    "module, as by pyro_load_from_samples, or rebuild the model."
                )

    def improper(self) -> list[str]:
        """List the latent sites whose prior has no density."""
        return [name for name, site in self.latent.items() if is_flat(site["fn"]) or site["mask"] is False]

    def default_transforms(self) -> dict[str, Transform]:
        """Build the transforms that Pyro chooses when given none."""
        transforms = {}
        for name, site in self.latent.items():
            try:
                transforms[name] = biject_to(_unmixed(site["fn"].support)).inv
            except NotImplementedError:
                raise ValueError(
                    f"Site {name!r} has the support {site['fn'].support}, which has no smooth bijection to "
                    "real space and cannot be enumerated. Reparameterise it, or sum it out."
                ) from None
        return transforms

    def potential(self, transforms: Transforms) -> Callable[[Sites], Tensor]:
        """Build the sampler's potential, never compiled, as a function of one unconstrained draw."""
        values = {name: site["value"] for name, site in self.latent.items()}
        potential: Callable[[Sites], Tensor] = initialize_model(
            self.function,
            self.args,
            self.kwargs,
            transforms=transforms,
            max_plate_nesting=self.max_plate_nesting,
            # With these two, Pyro neither samples the prior nor searches for a start.
            init_strategy=lambda site: values.get(site["name"]),
            initial_params={},
        )[1]
        return potential


def sample_sites(nodes: Nodes) -> Nodes:
    """Pick out the sample statements among `nodes`, without the plates."""
    return {k: v for k, v in nodes.items() if v["type"] == "sample" and not site_is_subsample(v)}


def quoted(names: Iterable[str]) -> str:
    """List site names for a message."""
    return listed([repr(name) for name in names])


def log_terms(site: Mapping[str, Any]) -> Tensor:
    """Compute what each entry of a site adds to the log density."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), site["scale"], site["mask"])  # type: ignore[no-any-return]


def innermost(site: Mapping[str, Any]) -> Any:
    """Strip a site's distribution of its masks, shapes and transforms."""
    fn = site["fn"]
    while hasattr(fn, "base_dist"):
        fn = fn.base_dist
    return fn


def is_point_mass(site: Mapping[str, Any]) -> bool:
    """Say whether a site is deterministic, or is the original of a reparameterised one."""
    return bool(site["is_observed"]) and isinstance(innermost(site), Delta)


def _enumerable(site: Mapping[str, Any]) -> bool:
    return bool(getattr(site["fn"], "has_enumerate_support", False))


def _ordinary(value: Any) -> Any:
    """Copy a tensor that was made in inference mode, since autograd can use only the copy."""
    return value.clone() if isinstance(value, Tensor) and value.is_inference() else value


def _unmixed(support: Any) -> Any:
    """Unwrap the support of a mixture's components, since torch has no transform for the wrapper."""
    if isinstance(support, constraints.independent):
        return constraints.independent(_unmixed(support.base_constraint), support.reinterpreted_batch_ndims)
    if type(support).__name__ != "MixtureSameFamilyConstraint":
        return support
    # Bounds that are tensors may differ between the components.
    return support if any(bound.dim() for bound in bounds(support)) else _unmixed(support.base_constraint)


def bounds(item: Any) -> list[Tensor]:
    """Collect the tensors and numbers that define a support."""
    if isinstance(item, Tensor | float):
        return [torch.as_tensor(item, device=getattr(item, "device", "cpu"))]
    if isinstance(item, constraints.Constraint):
        item = list(vars(item).values())
    return [bound for part in item for bound in bounds(part)] if isinstance(item, list) else []


def _central(fn: Any) -> Tensor:
    """Map the origin of the unconstrained space to a value, or take any value if there is no such map."""
    try:
        like = fn.sample()
    except NotImplementedError:  # an improper prior
        like = torch.zeros(fn.batch_shape + fn.event_shape)
    with suppress(NotImplementedError):
        transform = biject_to(_unmixed(fn.support))
        return transform(like.new_zeros(transform.inverse_shape(like.shape)))  # type: ignore[no-any-return]
    return like  # type: ignore[no-any-return]


class _Predicting(TorchFunctionMode):
    """Sees a Gaussian process in eval() mode, which gpytorch compares with its own training inputs."""

    seen = False

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result, frame = func(*args, **(kwargs or {})), sys._getframe(1)
        if func is torch.equal and result and frame.f_globals.get("__name__") == "gpytorch.models.exact_gp":
            self.seen |= not (frame.f_back or frame).f_locals.get("self", torch.nn.Module()).training
        return result


class _Supply(Messenger):
    """Gives each latent site its value, and leaves it marked as latent."""

    def __init__(self, draw: Sites | None, enumerated: bool) -> None:
        super().__init__()
        self.draw, self.enumerated = draw, enumerated

    def _pyro_sample(self, msg: Any) -> None:
        # The model behind a potential_fn comes wrapped in its own enumeration, which is overruled.
        overruled = not self.enumerated and "_enumerate_dim" in msg["infer"]
        if (msg["value"] is not None and not overruled) or site_is_subsample(msg):
            return
        name, fn = msg["name"], msg["fn"]
        if _enumerable(msg):
            support = fn.enumerate_support(expand=False).reshape(-1, *fn.event_shape)
            index = torch.randint(len(support), fn.batch_shape, device=support.device)
            msg["value"] = support[index]
        elif self.draw is None:
            msg["value"] = _central(fn)
        elif name in self.draw:
            value, shape = self.draw[name], fn.batch_shape + fn.event_shape
            # Predictive pads sites with leading dimensions of size one.
            padded = value.dim() > len(shape) and value.shape == (1,) * (value.dim() - len(shape)) + shape
            msg["value"] = value.reshape(shape) if padded else value
        else:
            raise MissingSite(
                f"There are no draws of the latent site {name!r}, and the scores need every site. Sample "
                "without save_params and pass all of get_samples(). If the site is observed, pass its data "
                "in model_args or model_kwargs."
            )
