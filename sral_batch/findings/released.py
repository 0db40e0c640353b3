"""To be deleted once pipeline/publish.py uses `read_summary`."""

from sral_batch.migrate import summary as upgraded_summary

__all__ = ["upgraded_summary"]
