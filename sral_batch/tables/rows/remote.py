"""Rows that hold an archive against a service's list."""

from sral_batch.tables.columns import Table

TABLES: dict[str, Table] = {}
