"""What people read: the summary of a run, and the numbers behind the plots."""

from .columns import summary
from .table import Summary

__all__ = ["Summary", "summary"]
