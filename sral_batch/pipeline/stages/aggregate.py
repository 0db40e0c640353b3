"""The rule aggregate: join the jobs' parts of the tables, and derive the other tables from them."""

import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch import layout
from sral_batch.archive.names import known_name
from sral_batch.archive.overlaps import missing
from sral_batch.audit.causes.grouping import COLUMNS, cause_rows, group_numbers
from sral_batch.catalogue.inventory import after_audit
from sral_batch.checks.facts import Facts
from sral_batch.checks.redeliver import add_redeliver
from sral_batch.checks.table import add_checks
from sral_batch.compare import acceptance, pooled
from sral_batch.compare.evidence import gather_evidence
from sral_batch.compare.profiles import add_twin_profiles
from sral_batch.config.model import Config
from sral_batch.execution.workers import parallel_map
from sral_batch.level2.sources import add_level2_tables
from sral_batch.offset_periods import add_offset_periods
from sral_batch.pipeline.index import Index
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.manifests import RunManifest
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.results import Results
from sral_batch.series.tables import add_series
from sral_batch.tables.frames import is_in
from sral_batch.tables.schemas import AGGREGATED_TABLES, EVERY_TABLE
from sral_batch.tables.storage import empty_table, read_table, row_groups, schema, writing
from sral_batch.trends import tables
from sral_batch.trends.sigma0 import add_sigma0_cycles, add_sigma0_steps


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
DERIVATIONS: tuple[tuple[Callable[[Results], None], ...], ...] = (
    (tables.add_trends, add_level2_tables, add_twin_profiles, add_offset_periods),
    (_causes, _offsets),
    (add_sigma0_cycles,),
)
"""The functions that derive tables from whole tables, in groups that may run at the same time, the longest first.

Each may use the joined tables but for FOR_THE_REPORT, and what those before it in its group added.
"""
FOR_THE_REPORT = ("outliers", "histograms", "profiles", "cells", "passes")
"""The tables that nothing is derived from, so that they can be joined meanwhile."""


def run(context: Context) -> None:
    """Write the run's tables, but for those of the rule findings."""
    index, n_processes = context.index, context.workers.n_threads
    folder, manifest = layout.job_folder("tables", context.key), read_record(RunManifest, layout.RUN_MANIFEST)
    results = partial(Results, folder, Config.model_validate(manifest.config), manifest.settings)
    joins = {name: partial(_join, index, name, folder) for name in AGGREGATED_TABLES if EVERY_TABLE[name].stage}
    later = [joins.pop(name) for name in FOR_THE_REPORT]
    _call_all(list(joins.values()), n_processes)
    later += [partial(_write_inventory, manifest, folder), partial(_write_problems, index, manifest, folder)]
    own = results()
    with parallel_map(n_processes) as map_:
        # The other processes derive these while this one compares.
        derived = map_(operator.call, [*(partial(_derive, results, group) for group in DERIVATIONS), *later])
        pooled.add_pair_tables(own)
        facts = Facts(own, list(gather_evidence(own)))
        list(derived)
        add_checks(facts)
        own.write([])  # The series is chosen by the products' states.
        series = map_(_derive, [results], [[partial(add_series, read_seconds=partial(_ocean_seconds, index))]])
        add_redeliver(facts)
        add_sigma0_steps(own, acceptance.add_acceptance(own, facts.reprocessings))
        list(series)
    own.write(AGGREGATED_TABLES)


def _call_all(calls: Sequence[Callable[[], None]], n_processes: int) -> None:
    """Make independent calls, each in a process of its own if there are several: on a mission they take seconds."""
    with parallel_map(n_processes) as map_:
        list(map_(operator.call, calls))


def _join(index: Index, name: str, folder: Path) -> None:
    """Write a table from the parts of exactly this run's jobs."""
    stage = str(EVERY_TABLE[name].stage)
    parts = (part for key in index.jobs.get(stage, {}) for part in row_groups(layout.job_folder(stage, key), name))
    with writing(folder, name) as joined:
        for part in REDUCTIONS.get(name, iter)(parts):
            joined.add_table(part)


def _ocean_seconds(index: Index, products: "pd.Series[str]") -> Iterator[pa.Table]:
    """Read the table ocean_seconds of each audit job that has any of these products."""
    for folder in (layout.job_folder("audit", key) for key in index.jobs["audit"]):
        if is_in(products, read_table(folder, "copies", ["product"])["product"]).any():
            yield from row_groups(folder, "ocean_seconds")


def _write_problems(index: Index, manifest: RunManifest, folder: Path) -> None:
    """Write a row for all that the plan or a job passed over."""
    with writing(folder, "problems") as table:
        for stage, problems in (("discovery", manifest.problems), ("extracts", manifest.store_problems)):
            for path, failure in problems:
                table.add_row(problem_row(stage, path, failure))
        for stage, keys in index.jobs.items():
            for key in keys:
                for part in row_groups(layout.job_folder(stage, key), "problems"):
                    table.add_table(part)


def _write_inventory(manifest: RunManifest, folder: Path) -> None:
    """Write the inventory with its duplicates, and the products of a remote catalogue that it lacks."""
    inventory = after_audit(read_table(layout.INVENTORY.parent, "inventory"), read_table(folder, "copies"))
    with writing(folder, "inventory") as table:
        table.add_table(inventory)
    if manifest.catalogued is not None:
        archived = list(map(known_name, inventory["product"].unique().to_pylist()))
        with writing(folder, "missing") as table:
            for row in missing(manifest.catalogued, archived):
                table.add_row(row)


def _derive(make_results: Callable[[], Results], group: Iterable[Callable[[Results], None]]) -> None:
    """Derive a group's tables, and write them."""
    results = make_results()
    for add_tables in group:
        add_tables(results)
    results.write([])
