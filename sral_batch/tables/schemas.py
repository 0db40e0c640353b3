"""Every table, by name. The Parquet metadata and docs/tables.md come from here."""

from collections.abc import Mapping

from sral_batch.tables.columns import Table, table
from sral_batch.tables.rows import causes, findings, level2, migration, pooled, products, rcs, remote, series

FORMAT_VERSION = 1
"""Raised when a column goes or changes its meaning. A table or column that is added leaves it alone."""

TableRow = tuple[str, Mapping[str, object]]
"""A table's name, and a row of it."""

_OF_A_RUN = {
    name: each
    for topic in (findings, products, causes, pooled, migration, series, level2, remote, rcs)
    for name, each in topic.TABLES.items()
}

TABLES = {name: each for name, each in _OF_A_RUN.items() if each.published}
"""What a run writes to tables/."""

OTHER_TABLES = {"records": table(products.RecordRow), "corrections": table(products.CorrectionRow)}

EVERY_TABLE: dict[str, Table] = _OF_A_RUN | OTHER_TABLES

ALWAYS_WRITTEN = frozenset({
    "inventory", "products", "offsets", "outliers", "cycles", "histograms", "profiles", "cells", "passes", "pairs",
    "pair_cycles", "coverage", "changes", "drift", "problems", "rcs", "rcs_passes",
})  # fmt: skip
"""Results that lack one of these are damaged. Any other is absent from the results of some earlier release."""


def tables_of(stage: str) -> list[str]:
    return [name for name, each in EVERY_TABLE.items() if each.stage == stage]
