"""The records of a run as one lazy Dataset: `pieces` finds which they are, and `dataset` loads them."""

from sral_batch.records.dataset import lazy_records

__all__ = ["lazy_records"]
