"""Rows about the sigma0 of Level-2 products."""

from sral_batch.tables.columns import Table

TABLES: dict[str, Table] = {}
