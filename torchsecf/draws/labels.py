"""What a table calls its rows."""

import itertools
from collections.abc import Mapping

from .draws import Run
from .sites import Shapes, scalar_labels


def arviz_labels(shapes: Shapes, coordinates: Mapping[str, list[list[str]]]) -> list[str]:
    """Label scalars as in `B[10, x]`: by a site's coordinates if they fit its shape, else from zero."""
    labels = []
    for name, shape in shapes.items():
        axes = coordinates.get(name, [])
        if tuple(map(len, axes)) != shape:
            axes = [list(map(str, range(size))) for size in shape]
        labels += [
            f"{name}[{', '.join(index)}]" if index else str(name) for index in itertools.product(*axes)
        ]
    return labels


def row_labels(shapes: Shapes, run: Run) -> list[str]:
    """Label the rows for people to read, as ArviZ does if a site's coordinates say more than counting."""
    labels = []
    for name, shape in shapes.items():
        axes, own = run.coordinates.get(name, []), {name: shape}
        named = tuple(map(len, axes)) == shape and any(a != list(map(str, range(len(a)))) for a in axes)
        labels += arviz_labels(own, run.coordinates) if named else scalar_labels(own, run.first_index)
    return labels
