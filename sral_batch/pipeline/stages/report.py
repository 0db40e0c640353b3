"""The rule report: draw the page from the tables. Only this stage loads matplotlib."""

from pathlib import Path

from sral_batch import atomic, layout
from sral_batch.pipeline.publish import check_room
from sral_batch.pipeline.stages.context import Context
from sral_batch.report.delivery_lists import write_delivery_lists
from sral_batch.report.offsets import write_offsets_csv
from sral_batch.report.page import write_report
from sral_batch.tables.storage import read_table


def run(context: Context) -> None:
    """Write the report, its figures and the CSV files from the run's tables."""
    tables = layout.job_folder("tables", context.key)
    page, figures, cycles = (context.folder / name for name in (layout.REPORT, layout.FIGURES, layout.CYCLES_CSV))
    summary = atomic.read_json(tables / layout.SUMMARY)
    figures.mkdir(parents=True, exist_ok=True)
    write_offsets_csv(context.folder / layout.OFFSETS_CSV, read_table(tables, "offset_periods").to_pylist(), summary)
    write_delivery_lists(tables, context.folder / layout.REDELIVER_CSV, context.folder / layout.UNDELIVERED_CSV)
    write_report(tables, summary, page, figures, cycles, context.workers.n_threads)
    check_room(Path(), context.key)
