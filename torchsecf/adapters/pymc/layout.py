"""From the variables that a trace reports to the model's own, and back.

They differ in the order of their dimensions, if the trace was transposed. Bambi does that, and two more
things. It samples an intercept at the means of the predictors, and reports it at zero. And it samples a group
effect as a standard normal offset times a scale, and drops the offset.
"""

import copy
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from ...draws.sites import Sites
from ..assembly import comes_from
from .compiled import ancestors

_OFFSET = "_offset"


class Layout:
    """How a trace of `given`, a model of PyMC or Bambi, relates to it.

    Args:
        given: The model.
        dimensions: The names of each variable's dimensions in the trace, after chain and draw.

    Attributes:
        model: The PyMC model.
        is_bambi: Whether it came inside a Bambi model.
    """

    def __init__(self, given: Any, dimensions: Mapping[str, tuple[str, ...]]) -> None:
        self.is_bambi = comes_from(given, "bambi")
        if self.is_bambi and given.backend is None:
            given = copy.copy(given)
            given.build()
        self.model = given.backend.model if self.is_bambi else given
        self._centred = _centred_intercepts(given) if self.is_bambi else {}
        self._scales = _scales(self.model) if self.is_bambi else {}
        self._orders = {
            name: (0, *(1 + found.index(dim) for dim in own))
            for name, own in self.model.named_vars_to_dims.items()
            if sorted(found := dimensions.get(name, ())) == sorted(map(str, own)) and len({*own}) == len(own)
        }

    def to_model(self, sites: Sites) -> Sites:
        """Recover the model's variables from the trace's, each (n, *shape), as far as is possible."""
        values = {k: v.permute(self._orders[k]) if k in self._orders else v for k, v in sites.items()}
        for name, scale in self._scales.items():
            if name + _OFFSET not in values and {name, scale} <= values.keys():
                effect, size = values[name], values[scale]
                padding = [1] * (effect.dim() - size.dim())
                values[name + _OFFSET] = effect / size.reshape(len(size), *padding, *size.shape[1:])
        return values | {name: values[name] + shift for name, shift in self._shifts(values).items()}

    def to_trace(self, values: Sites) -> Sites:
        """Undo `to_model`, but keep the offsets."""
        values = values | {name: values[name] - shift for name, shift in self._shifts(values).items()}
        back = {
            name: sorted(range(len(order)), key=order.__getitem__) for name, order in self._orders.items()
        }
        return {k: v.permute(back[k]) if k in back else v for k, v in values.items()}

    def _shifts(self, values: Sites) -> Sites:
        """Compute the part of the linear predictor due to the predictors' means, per centred intercept."""
        shifts = {}
        for name, (terms, means) in self._centred.items():
            if {name, *terms} <= values.keys():
                like = values[name]
                slopes = torch.cat(
                    [values[term].reshape(len(like), -1, like[0].numel()) for term in terms], 1
                )
                shifts[name] = (means.to(slopes) @ slopes).reshape(like.shape)
        return shifts


def _centred_intercepts(bambi: Any) -> dict[str, tuple[list[str], Tensor]]:
    """Find each centred intercept, with its common terms' names and the means (p,) of their columns."""
    centred = {}
    for part in bambi.backend.distributional_components.values():
        if (design := part.design_matrix_without_intercept) is not None:
            terms = [part.component.intercept_term, *part.component.common_terms.values()]
            name, *others = (term.alias or term.name for term in terms)
            centred[name] = others, torch.tensor(design.mean(0))
    return centred


def _scales(model: Any) -> dict[str, str]:
    """Find the name of the scale of each effect that is an offset times a scale."""
    scales, named = {}, list(model.named_vars.values())
    for effect in model.deterministics:
        if (offset := model.named_vars.get(effect.name + _OFFSET)) is not None:
            factors = [v for v in ancestors(effect.owner.inputs, named) if v in named and v is not offset]
            if len(factors) == 1:
                scales[effect.name] = factors[0].name
    return scales
