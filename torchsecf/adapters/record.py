"""Whether the model that gives the scores is the one that was sampled.

Control variates give the mean under the density that the scores belong to, however precisely. So the scores
of a model that has changed a little give a wrong answer with a tiny error, which the draws are too few to
expose. The sampler's own record of the log density exposes it.
"""

from collections.abc import Callable, Mapping

import torch
from torch import Tensor

from ..draws.sites import Sites

_COMPARED = 64  # draws
_TOLERATED = 1 / 8  # share of them that may differ: less than one chain of four
_NEGLIGIBLE = 1e-6  # in log density, as between two libraries' special functions. A mean moves as many sds.
_ROUNDINGS = 16  # by which a sum may be off, and by which the draws are nudged to see what rounding does
_NUDGES = 6
_MARGIN = 3  # over the largest effect of those


def mismatch(
    recorded: Tensor,
    draws: Sites,
    log_density: Callable[[Sites], Tensor],
    shifted: bool = True,
    rough: Callable[[Sites], Tensor] | None = None,
) -> str | None:
    """Word the start of a refusal if `log_density` is not what the sampler `recorded`, but for rounding.

    Args:
        recorded: (n,) log densities. Those that are not finite are passed over.
        draws: The values as the sampler stored them, each (n, *shape).
        log_density: From such values to the model's log density at the points rebuilt from them.
        shifted: Whether the two may differ by a constant.
        rough: `log_density` in the sampler's own arithmetic, if that may be less precise.
    """
    rows = recorded.isfinite().nonzero()[:, 0]
    if not len(rows):
        return None
    rows = rows[:: -(-len(rows) // _COMPARED)]
    some = {name: value[rows.to(value.device)] for name, value in draws.items()}
    found = log_density(some).cpu()
    eps = max(torch.finfo(t.dtype).eps for t in (recorded, found, *some.values()) if t.is_floating_point())
    expected, found = recorded[rows].cpu().double(), found.double()
    gaps = found - expected
    gaps = (gaps - gaps.nanmedian() if shifted else gaps).abs().nan_to_num(torch.inf)
    allowed = _NEGLIGIBLE + _ROUNDINGS * eps * expected.abs()
    if (gaps > allowed).double().mean() <= _TOLERATED:
        return None

    # Terms that cancel, and values near a bound, lose more than the size of the sum suggests.
    generator = torch.Generator().manual_seed(0)

    def nudged(value: Tensor) -> Tensor:
        if not value.is_floating_point():
            return value
        return value * (
            1 - _ROUNDINGS * eps * torch.rand(value.shape, generator=generator, device="cpu").to(value)
        )

    nearby = torch.stack(
        [(rough or log_density)({k: nudged(v) for k, v in some.items()}) for _ in range(_NUDGES)]
    )
    noise = (nearby.cpu() - found).abs().nan_to_num(torch.inf).amax(0).where(found.isfinite(), 0.0)
    wrong = gaps > allowed + _MARGIN * noise.maximum(noise.median())
    if wrong.double().mean() <= _TOLERATED:
        return None
    size = float(gaps[wrong].median())
    how = f"differs by about {size:.2g} from" if size < 1e300 else "is not finite, unlike"
    return (
        f"At the draws, the model's log density {how} the one that the sampler recorded, so its scores "
        "would give wrong answers."
    )


def changed_data(recorded: Mapping[str, Tensor], current: Mapping[str, Tensor]) -> list[str]:
    """List the names under which both have data, but not the same. A copy in float32 counts as the same."""

    def same(a: Tensor, b: Tensor) -> bool:
        a, b = (t.detach().cpu().double().flatten() for t in (a, b))
        return a.shape == b.shape and torch.allclose(a, b, torch.finfo(torch.float32).eps, 0, equal_nan=True)

    return [name for name in current if name in recorded and not same(recorded[name], current[name])]
