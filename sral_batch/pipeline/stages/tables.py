"""The tables stage: join the jobs' parts, and derive the other tables and the findings from them."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from pathlib import Path
from typing import Any

import pyarrow as pa
import pyarrow.compute as pc

from sral_batch import layout
from sral_batch.archive.overlaps import missing
from sral_batch.audit.causes.grouping import COLUMNS, cause_rows, group_numbers
from sral_batch.compare import acceptance, pooled
from sral_batch.config.model import Config
from sral_batch.execution.forks import call_all
from sral_batch.findings.unchecked import add_unchecked
from sral_batch.findings.update import write_findings
from sral_batch.level2.sources import add_level2_tables
from sral_batch.offset_periods import add_offset_periods
from sral_batch.pipeline.manifests import Outcome, TablesManifest
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.pipeline.stages.inventory_table import write_inventory
from sral_batch.results import Results
from sral_batch.tables.rows.products import ProblemRow
from sral_batch.tables.schemas import EVERY_TABLE, TABLES
from sral_batch.tables.storage import empty_table, read_table, row_groups, schema, writing
from sral_batch.trends import tables
from sral_batch.trends.sigma0 import add_sigma0_tables


def _missing(results: Results) -> None:
    """Add the selected products that the catalogue lists and the archives lack."""
    if results.catalogued is not None:
        results.add("missing", missing(results.catalogued, results.archived))


def _causes(results: Results) -> None:
    """Add the causes table, if any product has a cause."""
    if results.frame("products", ["cause"])["cause"].notna().any():
        products = results.frame("products", COLUMNS)
        results.add("causes", cause_rows(products, group_numbers(products)))


def _offsets(results: Results) -> None:
    """Add the rows of the products table that have an offset."""
    products = results.table("products", schema("offsets").names)
    results.add("offsets", products.filter(pc.is_valid(products["offset_db"])))


def _summed_cells(parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Sum each cell of the map over the jobs."""
    keys, counts = ["processing_level", "satellite", "lat", "lon"], ["n_products", "n_outliers"]
    cells = pa.concat_tables([empty_table("cells"), *parts])
    sums = cells.group_by(keys, use_threads=False).aggregate([(count, "sum") for count in counts])
    sums = sums.rename_columns({f"{count}_sum": count for count in counts}).sort_by(
        [(key, "ascending") for key in keys]
    )
    yield sums.select(cells.column_names).cast(cells.schema)


def _best_passes(parts: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Keep the best of the jobs' example passes for each role. Ties go to the first name."""
    keys = ["processing_level", "role", "score", "product"]
    best: dict[tuple[int, str], tuple[float, str, pa.Table]] = {}
    for part in parts:
        for example in part.select(keys).group_by(keys, use_threads=False).aggregate([]).to_pylist():
            level, role, score, product = map(example.get, keys)
            if (level, role) not in best or (-score, product) < best[level, role][:2]:
                rows = part.filter(pc.and_(pc.equal(part["role"], role), pc.equal(part["product"], product)))
                best[level, role] = -score, product, rows
    return (best[key][2] for key in sorted(best))


REDUCTIONS: dict[str, Callable[[Iterable[pa.Table]], Iterator[pa.Table]]] = {
    "cells": _summed_cells,
    "passes": _best_passes,
}
"""The tables whose parts are not simply put end to end."""
UNJOINED = ("copies",)
"""The tables that are only ever read in their parts."""
DERIVATIONS: tuple[tuple[Callable[[Results], None], ...], ...] = (
    (tables.add_trends, add_level2_tables),
    (pooled.add_pair_tables, acceptance.add_acceptance),
    (_causes,),
    (_missing, add_unchecked),
    (add_sigma0_tables,),
)
"""The functions that derive tables from whole tables, in groups that may run at the same time.

Each may use the joined tables, and what those before it in its group added.
"""
OFFSET_TABLES = (_offsets, add_offset_periods)
"""Those that follow them all. No finding rests on these, so they run while the findings are worked out."""


def joins(jobs: Mapping[str, list[Path]], folder: Path) -> list[Callable[[], None]]:
    """A call for each table that jobs write in parts. It writes the table from exactly these job folders, by stage."""

    def join(name: str, stage: str) -> None:
        with writing(folder, name) as joined:
            parts = (part for job in jobs.get(stage, []) for part in row_groups(job, name))
            for part in REDUCTIONS.get(name, iter)(parts):
                joined.add_table(part)

    return [
        partial(join, name, table.stage) for name, table in EVERY_TABLE.items() if table.stage and name not in UNJOINED
    ]


def _derive(results: Results, group: Iterable[Callable[[Results], None]]) -> None:
    """Derive a group's tables, and write them."""
    for add_tables in group:
        add_tables(results)
    results.write([])


def _problems(manifest: TablesManifest, context: Context) -> Iterator[ProblemRow]:
    """A row for all that the plan or a job passed over."""
    for stage, problems in (("discovery", manifest.problems), ("extracts", manifest.store_problems)):
        for path, failure in problems:
            yield problem_row(stage, path, failure)
    for stage, keys in context.index.jobs.items():
        for key in keys:
            yield from read_table(layout.job_folder(stage, key), "problems").to_pylist()


def run(context: Context) -> Outcome:
    """Write the run's tables, next history of findings and summary into the job's folder."""
    folder, n_processes = context.folder, context.workers.n_threads
    for earlier in folder.glob("*.parquet"):  # What a job that was killed had written.
        earlier.unlink()
    jobs = {stage: [layout.job_folder(stage, key) for key in keys] for stage, keys in context.index.jobs.items()}

    def with_inventory() -> TablesManifest:
        manifest = context.manifest(TablesManifest)
        write_inventory(manifest.inventory, jobs["audit"], folder)
        return manifest

    calls: list[Callable[[], Any]] = [with_inventory, *joins(jobs, folder)]
    manifest: TablesManifest = call_all(calls, n_processes)[0]
    with writing(folder, "problems") as table:
        for row in _problems(manifest, context):
            table.add_row(row)
    results = Results(
        folder,
        Config.model_validate(manifest.config),
        manifest.settings,
        [listed.name for listed in manifest.inventory if listed.status == "selected"] + manifest.removed,
        [listed.name for listed in manifest.inventory],
        manifest.catalogued,
        manifest.volumes,
    )
    manifest.inventory.clear()
    call_all([partial(_derive, results, group) for group in DERIVATIONS], n_processes)
    findings = partial(write_findings, results, Path(), manifest.roots, manifest.warnings)
    call_all([findings, partial(_derive, results, OFFSET_TABLES)], n_processes)
    results.write(TABLES)
    return Outcome()
