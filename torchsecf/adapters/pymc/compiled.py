"""A PyMC model's functions, compiled with a copy of its data, so that neither disturbs the other."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ...draws.sites import Sites
from ...errors import check_not_memory
from ...progress import progress_bar

# PyTensor's interpreter. For a small graph, compiling would take far longer than running it at every draw.
INTERPRETED = "FAST_COMPILE"


class Compiled:
    """The functions of a model. Each takes and gives sites (n, *shape) under the names of its free variables.

    Attributes:
        model: The user's model.
        continuous: The names of the variables that have scores, in the order of nutpie's coordinates.
        data: For each shared variable of the model, the copy that is used in its place.
    """

    def __init__(self, model: Any) -> None:
        self.model, self.free = model, list(model.free_RVs)
        self.continuous = [model.values_to_rvs[value].name for value in model.continuous_value_vars]
        observed = [model.rvs_to_values[rv] for rv in model.observed_RVs]
        graph = [*model.basic_RVs, *observed, *model.deterministics, *model.potentials]
        self.data = {
            v: type(v)(type=v.type, value=v.get_value(), strict=False, name=v.name) for v in shared_in(graph)
        }
        self._deterministics: dict[tuple[str, ...], Callable[..., Any]] = {}

    def function(self, inputs: list[Any], outputs: list[Any], mode: str | None = None) -> Callable[..., Any]:
        """Compile `outputs`, with the copies of the data."""
        from pytensor.graph.replace import clone_replace

        outputs = clone_replace(outputs, self.data)
        options = {"point_fn": False, "on_unused_input": "ignore", "mode": mode}
        return self.model.compile_fn(outputs, inputs=inputs, **options)  # type: ignore[no-any-return]

    def given_values(self, outputs: list[Any]) -> Callable[[Sites], list[Tensor]]:
        """Compile expressions in the model's variables into a function of the constrained free values."""
        from pytensor.graph.replace import clone_replace

        model, inputs = self.model, [rv.type(rv.name) for rv in self.free]
        known = dict(zip(self.free, inputs, strict=True))
        known |= {rv: model.rvs_to_values[rv].astype(rv.dtype) for rv in model.observed_RVs}
        outputs = clone_replace([output.copy() for output in outputs], known)
        function = self.function(inputs, outputs, INTERPRETED)
        return lambda values: self._each(function, values)

    def shapes(self) -> Mapping[str, tuple[int, ...]]:
        """Evaluate the shape of each free variable."""
        import pytensor

        # PyMC's own compiler would also advance each generator, and so sample the variables.
        shapes = [rv.shape for rv in self.free]
        found = pytensor.function([], shapes, INTERPRETED, givens=self.data, on_unused_input="ignore")()
        return {rv.name: tuple(map(int, shape)) for rv, shape in zip(self.free, found, strict=True)}

    def unconstrain(self, values: Sites) -> Sites:
        """Map `values` to the sampler's points, leaving any discrete variables as they are."""
        return dict(zip((rv.name for rv in self.free), self._forward(values), strict=True))

    def with_score(self, points: Sites, progress: bool | None = False) -> tuple[Tensor, Tensor]:
        """Evaluate the log density (n,) and scores (n, d), given any discrete variables. A failure is NaN."""
        n, d = len(points[self.free[0].name]), sum(points[name][0].numel() for name in self.continuous)
        function, dtype = self._with_score, self.model[self.continuous[0]].dtype
        values, scores = np.full(n, np.nan, dtype), np.full((n, d), np.nan, dtype)
        with np.errstate(all="ignore"), progress_bar(n, "Scores", progress) as advance:
            for i, row in enumerate(self._rows(points)):
                try:
                    values[i], scores[i] = function(*row)
                except Exception as error:  # a model may fail in any way far from its draws
                    check_not_memory(error)
                advance(1)
        return torch.from_numpy(values), torch.from_numpy(scores)

    def constrain(self, points: Sites, names: list[str]) -> Sites:
        """Evaluate the free and deterministic variables in `names` at the sampler's `points`."""
        model = self.model
        if (key := tuple(names)) not in self._deterministics:
            outputs = model.replace_rvs_by_values([model[name] for name in names])
            self._deterministics[key] = self.function(self._value_variables, outputs)
        return dict(zip(names, self._each(self._deterministics[key], points), strict=True))

    @property
    def _value_variables(self) -> list[Any]:
        return [self.model.rvs_to_values[rv] for rv in self.free]

    @cached_property
    def _forward(self) -> Callable[[Sites], list[Tensor]]:
        pairs = [(rv, self.model.rvs_to_transforms[rv]) for rv in self.free]
        # A transform may depend on other variables, as that of Uniform(0, tau) does.
        return self.given_values([rv if t is None else t.forward(rv, *rv.owner.inputs) for rv, t in pairs])

    @cached_property
    def _with_score(self) -> Callable[..., Any]:
        gradient = self.model.dlogp([self.model[name] for name in self.continuous], jacobian=True)
        return self.function(self._value_variables, [self.model.logp(jacobian=True), gradient])

    def _rows(self, sites: Sites) -> list[list[Any]]:
        columns = [sites[rv.name].numpy().astype(rv.dtype) for rv in self.free]
        return [[column[i, ...] for column in columns] for i in range(len(columns[0]))]

    def _each(self, function: Callable[..., Any], sites: Sites) -> list[Tensor]:
        with np.errstate(all="ignore"):
            results = [function(*row) for row in self._rows(sites)]
        return [torch.from_numpy(np.array(column)) for column in zip(*results, strict=True)]


def ancestors(variables: list[Any], blockers: list[Any] | None = None) -> list[Any]:
    """List `variables` and all that they are computed from, up to and including `blockers`."""
    try:
        from pytensor.graph.traversal import ancestors
    except ImportError:  # before PyTensor 2.33
        from pytensor.graph.basic import ancestors
    return list(ancestors(variables, blockers))


def shared_in(variables: list[Any]) -> list[Any]:
    """List the arrays that `variables` depend on and that `pm.set_data` can change."""
    from pytensor.tensor.sharedvar import TensorSharedVariable

    return [v for v in ancestors(variables) if isinstance(v, TensorSharedVariable)]
