"""To be deleted once findings/update.py imports `history.inherited_history`."""

from sral_batch.findings.history import inherited_history

__all__ = ["inherited_history"]
