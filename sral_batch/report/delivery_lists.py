"""The lists for the supplier of a reprocessing: what to deliver again, and what has not come."""

from pathlib import Path

import pyarrow.compute as pc

from sral_batch.tables.codes import GapReason
from sral_batch.tables.rows.compare import COMPARISON
from sral_batch.tables.storage import read_table, write_csv

UNDELIVERED = ["product", "start", "stop", "duration_s", "reason", *COMPARISON]
LACKING = [GapReason.NOT_DELIVERED.value, GapReason.LOST.value]


def write_delivery_lists(tables: Path, redeliver_csv: Path, undelivered_csv: Path) -> None:
    """Write the table redeliver, and the rows of coverage for the track that a reprocessing lacks in its period."""
    redeliver = read_table(tables, "redeliver")
    write_csv(redeliver_csv, redeliver.column_names, redeliver.to_pylist())
    gaps = read_table(tables, "coverage", [*UNDELIVERED, "in_period"])
    gaps = gaps.filter(pc.field("in_period") & pc.field("reason").isin(LACKING))
    for end in ("start", "stop"):  # A mission may lack a hundred thousand passes, and Python formats times slowly.
        texts = pc.strftime(pc.floor_temporal(gaps[end], unit="second").cast("timestamp[s]"), "%Y-%m-%dT%H:%M:%SZ")
        gaps = gaps.set_column(gaps.schema.get_field_index(end), end, texts)
    write_csv(undelivered_csv, UNDELIVERED, gaps.to_pylist())
