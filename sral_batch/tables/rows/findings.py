"""Rows that a person should look at."""

from sral_batch.tables.columns import Table

TABLES: dict[str, Table] = {}
