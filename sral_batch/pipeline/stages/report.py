"""The report stage: draw the page from the tables. Only this stage loads matplotlib."""

from sral_batch import atomic, layout
from sral_batch.pipeline.manifests import Outcome
from sral_batch.pipeline.stages.context import Context
from sral_batch.report.page import write_report


def run(context: Context) -> Outcome:
    """Write the report, its figures and cycles.csv from the tables job's folder."""
    tables = layout.job_folder("tables", context.key)
    page, figures, cycles = (context.folder / name for name in (layout.REPORT, layout.FIGURES, layout.CYCLES_CSV))
    write_report(tables, atomic.read_json(tables / layout.SUMMARY), page, figures, cycles, context.workers.n_threads)
    return Outcome()
