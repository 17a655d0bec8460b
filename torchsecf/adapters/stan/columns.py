"""What the columns of a Stan file hold. R and pandas reorder, recase and add columns, so names decide."""

import math
import re
from collections import defaultdict
from collections.abc import Sequence

from torch import Tensor

from ...draws.sites import Sites

_INDEX = re.compile(r"\.([0-9]{1,9})(?=$|[.:])")
# Row names and counters: "" and "...1" from R, "Unnamed: 0" from pandas, and ".draw" from R's posterior.
_ADDED = re.compile(r"|\..*|unnamed: ?\d+.*", re.IGNORECASE)


def tidy(name: str) -> str:
    """Spell a column's name as CmdStan does. R turns `a[1,2]` into `a.1.2.`."""
    name = re.sub(r"(?<=\d)\.$", "", name.strip())
    return name.lower() if name.endswith("__") else name


def is_variable(name: str) -> bool:
    """Say whether a column may be the model's. Stan keeps names that end in `__` for the sampler."""
    return not (name.endswith("__") or _ADDED.fullmatch(name))


def find_gradients(names: Sequence[str]) -> list[tuple[int, int, int]]:
    """Find the columns of each point `x`, its momentum `p_x` and its gradient `g_x`, in the points' order.

    A model may have its own `p_x`. CmdStan then repeats the name, the parameter first, and R and pandas
    rename the repeat `p_x.1`.
    """
    recased = not {f"g_{name}" for name in names}.intersection(names)
    keys = [name.lower() if recased else name for name in names]
    free, known, found = defaultdict(list), set(keys), []
    for column, key in enumerate(keys):
        if is_variable(key):
            free[key].append(column)

    def partner(prefix: str, key: str) -> list[int]:
        renamed = free[f"{prefix}{key}.1"] if f"{key}.1" not in known else []
        return renamed or free[prefix + key]

    # The shortest go first, so that x has taken its momentum before p_x is tried as a point.
    for key in sorted(free, key=len):
        while free[key] and (momenta := partner("p_", key)) and (gradients := partner("g_", key)):
            found.append((free[key].pop(), momenta.pop(), gradients.pop()))
    return sorted(found)


def matching(names: Sequence[str], wanted: Sequence[str]) -> list[int] | None:
    """Locate each of `wanted` among `names`, in any order or case; or give None if the two differ."""
    if names == wanted:
        return list(range(len(names)))
    for spell in (str, str.lower):
        place = {spell(name): column for column, name in enumerate(names)}
        if len(place) == len(names) and sorted(place) == sorted(map(spell, wanted)):
            return [place[spell(name)] for name in wanted]
    return None


def as_variables(names: list[str], table: Tensor) -> Sites:
    """Gather `table` (chains, n, columns) into variables (chains, n, *shape), placing elements by name."""
    groups: dict[str, dict[tuple[int, ...], int]] = {}
    for column, name in enumerate(names):
        groups.setdefault(_INDEX.sub("", name), {})[tuple(map(int, _INDEX.findall(name)))] = column
    sites = {}
    for name, columns in groups.items():
        shape = tuple(map(max, zip(*columns, strict=False)))
        if math.prod(shape) == len(columns) and all(len(i) == len(shape) and all(i) for i in columns):
            # Where the columns lie side by side, as CmdStan writes them, this copies nothing.
            order = [columns[i] for i in sorted(columns, key=lambda index: index[::-1])]
            whole = order == list(range(order[0], order[0] + len(order)))
            block = table[..., slice(order[0], order[-1] + 1) if whole else order]
            sites[name] = block.reshape(*table.shape[:2], *shape[::-1]).permute(
                0, 1, *range(len(shape) + 1, 1, -1)
            )
        else:
            # Some elements were cut from the file, so each keeps its own name.
            sites |= {names[column]: table[..., column] for column in columns.values()}
    return sites
