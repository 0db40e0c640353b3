"""Rows that name what is wrong, and where a product switches calibration."""

from sral_batch.tables.columns import Table

TABLES: dict[str, Table] = {}
