"""The marginal likelihood, from one posterior run or from a ladder of temperatures."""

from .bridge import log_evidence
from .tempered import tempered_evidence

__all__ = ["log_evidence", "tempered_evidence"]
