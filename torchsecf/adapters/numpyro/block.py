"""One kernel's potential, as a function of the draws that NumPyro stored."""

from collections.abc import Mapping
from typing import Any

from torch import Tensor

from ...draws.sites import Sites
from .batching import Mapped
from .run import named

_ROUNDED = 1e-4  # how far a float32 simplex may miss a sum of one


class Block:
    """The sites that one kernel moves, given the `latent` draws (n, *shape) of any others.

    Attributes:
        names: The sites that it moves.
        model: The kernel's model, or None if it has a `potential_fn`.
    """

    def __init__(self, kernel: Any, state: Any, mcmc: Any, latent: Sites, progress: bool | None) -> None:
        self.kernel, self.state, self.args, self.kwargs = kernel, state, mcmc._args, mcmc._kwargs
        self.names, self.model = sorted(named(state.z)), getattr(kernel, "_model", None)
        self._given = [name for name in latent if name not in self.names]
        self._simplexes = [name for name in self.names if _is_simplex(latent[name])]
        self._rebuild = Mapped(self._one, progress)
        self._as_sampled = Mapped(lambda draw: self._one(draw)[1], exact=False)

    def rebuild(self, draws: Sites) -> tuple[Sites, Tensor, Sites]:
        """Recover the unconstrained points of `draws`, and the log density and scores there."""
        return self._rebuild(draws)  # type: ignore[no-any-return]

    def as_sampled(self, draws: Sites) -> Tensor:
        """Evaluate the log density, with matrix products as rough as the sampler's may have been."""
        return self._as_sampled(draws)  # type: ignore[no-any-return]

    def log_density(self, point: Any, draw: Any = None) -> Any:
        """Evaluate the log density in JAX at an unconstrained `point`, given the other sites in `draw`."""
        if getattr(self.kernel, "_potential_fn_gen", None) is not None:
            return -self.kernel._potential_fn_gen(*self.args, **self._arguments(draw))(point)
        return -self.kernel._potential_fn(point if isinstance(self.state.z, Mapping) else point["x"])

    def with_score(self, point: Any, draw: Any = None) -> Any:
        """Evaluate `log_density` and its gradient."""
        import jax

        if getattr(self.kernel, "_forward_mode_differentiation", False):
            return self.log_density(point, draw), jax.jacfwd(self.log_density)(point, draw)
        return jax.value_and_grad(self.log_density)(point, draw)

    def _arguments(self, draw: Any) -> Any:
        return (
            {**self.kwargs, "_gibbs_sites": {k: draw[k] for k in self._given}} if self._given else self.kwargs
        )

    def _one(self, draw: Any) -> Any:
        from numpyro import handlers
        from numpyro.infer.util import unconstrain_fn

        point = {name: draw[name] for name in self.names}
        if self.model is not None:
            # Enumerated sites are sampled on the way, and so need a seed.
            point = unconstrain_fn(handlers.seed(self.model, 0), self.args, self._arguments(draw), point)
            shrunk = (name for name in self._simplexes if point[name].shape[-1] == draw[name].shape[-1] - 1)
            point |= {name: _unbroken(draw[name]) for name in shrunk}
        return point, *self.with_score(point, draw)


def _is_simplex(site: Tensor) -> bool:
    return site.dim() > 1 and bool((site >= 0).all() and ((site.sum(-1) - 1).abs() < _ROUNDED).all())


def _unbroken(shares: Any) -> Any:
    """Invert stick-breaking. NumPyro's inverse subtracts from one, which wipes out small float32 shares."""
    import jax.numpy as jnp

    left = jnp.cumsum(shares[..., :0:-1], -1)[..., ::-1]
    return jnp.log(shares[..., :-1] / left * jnp.arange(left.shape[-1], 0, -1))
