"""A loss for Pyro's SVI with far less noise than `Trace_ELBO`'s."""

from .loss import SteinELBO

__all__ = ["SteinELBO"]
