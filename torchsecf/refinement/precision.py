"""How far the kept draws are from a precision, by the fit that `summary` would make."""

import warnings

import torch

from ..draws.draws import integrand_argument
from ..draws.gathering import gathered
from ..draws.inputs import result_dtype, to_float64
from ..draws.sites import pack
from ..errors import SteinWarning
from ..methods import Auto
from ..moments import moments
from ..pipeline import prepare
from .kept import Kept


def worst_error(kept: Kept) -> float:
    """The largest `mcse` of any row's mean, as a share of that row's standard deviation."""
    with warnings.catch_warnings():
        # They will be raised for the draws that are returned.
        warnings.simplefilter("ignore", SteinWarning)
        draws = gathered(kept.as_draws())
        given = integrand_argument(draws)
        sites = given if isinstance(given, dict) else {"x": given}
        real = {name: torch.view_as_real(site) if site.is_complex() else site for name, site in sites.items()}
        values = pack({name: to_float64(site) for name, site in real.items()}, 1)
        values = values.where(values.isfinite().all(0), 0)
        if not (varies := (values != values[0]).any(0)).any():
            return 0.0
        found, _ = moments(prepare(draws, None), values, varies, Auto(), result_dtype(draws.samples))
    # Every rank must take the same decision, even if their arithmetic differs.
    return float(kept.batch.ranks.max((found.mcse / found.std)[varies].max()))
