"""Rows that hold an archive against a service's list."""

from typing import Annotated

from sral_batch.tables.columns import flag, table, text
from sral_batch.tables.rows.products import NameColumns


class MissingRow(NameColumns):
    """A row per selected product that the catalogue lists and the archives lack."""

    older_issue: Annotated[bool, flag("The archives hold an earlier issue of it, of the same processing")]
    held: Annotated[str | None, text("The latest other issue of it that they hold, earlier or later")]


TABLES = {"missing": table(MissingRow)}
