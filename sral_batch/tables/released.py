"""To be deleted once extracts/store.py imports `migrate` itself."""

from sral_batch.migrate import stored_failure

__all__ = ["stored_failure"]
