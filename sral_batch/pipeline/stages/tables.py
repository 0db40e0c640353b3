"""The selected products that a service lists and the archives lack."""

from collections.abc import Callable, Iterator, Mapping
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from sral_batch import atomic, layout
from sral_batch.archive.overlaps import missing
from sral_batch.audit.causes.grouping import COLUMNS, cause_rows, group_numbers
from sral_batch.compare import acceptance
from sral_batch.config.model import Config
from sral_batch.findings import history
from sral_batch.findings.decisions import read_decisions, settle
from sral_batch.findings.first_release import inherit
from sral_batch.findings.history import NEXT_HISTORY, read_ledger, read_members, write_history
from sral_batch.findings.reconcile import History, reconcile
from sral_batch.findings.scope import Scope
from sral_batch.findings.summary import summarise
from sral_batch.level2.sources import add_level2_tables
from sral_batch.pipeline.manifests import Outcome, TablesManifest
from sral_batch.pipeline.stages.context import Context, problem_row
from sral_batch.report.page import write_report
from sral_batch.results import Results
from sral_batch.tables.rows.products import InventoryRow, ProblemRow
from sral_batch.tables.schemas import EVERY_TABLE, TABLES
from sral_batch.tables.storage import read_table, row_groups, schema, writing
from sral_batch.trends import tables


def _missing(results: Results) -> None:
    if results.catalogued is not None:
        results.add("missing", missing(results.catalogued, results.held))


def _causes(results: Results) -> None:
    if results.frame("products", ["cause"])["cause"].notna().any():
        products = results.frame("products", COLUMNS)
        results.add("causes", cause_rows(products, group_numbers(products)))


def _offsets(results: Results) -> None:
    products = results.frame("products", schema("offsets").names)
    results.add("offsets", products[products["offset_db"].notna()])


def _cells(results: Results) -> None:
    keys = ["processing_level", "satellite", "lat", "lon"]
    results.add("cells", results.frame("cells").groupby(keys, as_index=False).sum())


def _passes(results: Results) -> None:
    """Of each job's examples, the best for each role."""
    passes = results.frame("passes")
    ranked = passes.sort_values(["score", "product"], ascending=[False, True])
    best: pd.DataFrame = ranked.drop_duplicates(["processing_level", "role"])
    results.add("passes", passes.merge(best[["role", "product"]]))


DERIVATIONS: tuple[Callable[[Results], None], ...] = (
    _offsets,
    _cells,
    _passes,
    _causes,
    tables.add_trends,
    acceptance.add_acceptance,
    add_level2_tables,
    _missing,
)
"""Each may use what those before it added."""


def join(jobs: Mapping[str, list[Path]], folder: Path) -> None:
    """Write the tables that jobs write in parts, from exactly these job folders, by stage."""
    for name, table in EVERY_TABLE.items():
        if table.stage:
            with writing(folder, name) as joined:
                for job in jobs.get(table.stage, []):
                    for part in row_groups(job, name):
                        joined.add_table(part)


def derive_tables(results: Results) -> None:
    for conclusion in DERIVATIONS:
        conclusion(results)
    results.write(TABLES)


def _inventory(manifest: TablesManifest, context: Context) -> Iterator[InventoryRow]:
    copies = read_table(context.folder, "copies", ["product", "file", "counts", "message"]).to_pydict()
    duplicates = {(name, file): text for name, file, counts, text in zip(*copies.values(), strict=True) if not counts}
    for name, status, sources in manifest.inventory:
        for source in sources:
            file = source.columns()
            message = duplicates.get((name.product, file["file"]))
            own = status if message is None else "duplicate"
            yield InventoryRow(**name.columns(), **file, status=own, message=message or "")


def _problems(manifest: TablesManifest, context: Context) -> Iterator[ProblemRow]:
    for stage, problems in (("discovery", manifest.problems), ("extracts", manifest.store_problems)):
        for path, failure in problems:
            yield problem_row(stage, path, failure)
    for stage, keys in context.index.jobs.items():
        for key in keys:
            yield from read_table(layout.job_folder(stage, key), "problems").to_pylist()


def run(context: Context) -> Outcome:
    manifest, folder = context.manifest(TablesManifest), context.folder
    for earlier in folder.glob("*.parquet"):  # What a job that was killed had concluded.
        earlier.unlink()
    jobs = {stage: [layout.job_folder(stage, key) for key in keys] for stage, keys in context.index.jobs.items()}
    join(jobs, folder)
    for name, rows in (("inventory", _inventory), ("problems", _problems)):
        with writing(folder, name) as table:
            for row in rows(manifest, context):
                table.add_row(row)
    results = Results(
        folder,
        Config.model_validate(manifest.config),
        manifest.settings,
        [listed.name for listed in manifest.inventory if listed.status == "selected"] + manifest.removed,
        [listed.name for listed in manifest.inventory],
        manifest.catalogued,
    )
    derive_tables(results)
    scope = Scope(results)
    history = reconcile(scope, _earlier_history(Path()), datetime.now(UTC))
    write_history(folder / NEXT_HISTORY, history.ledger, history.members)
    statuses = settle(history.ledger, read_decisions(Path()), history.ledger.time, told=False)
    results.add("findings", statuses.rows)
    results.write([])
    summary = summarise(scope, history, statuses, manifest.roots, manifest.warnings)
    atomic.write_json(folder / layout.SUMMARY, summary)
    return Outcome()


def _earlier_history(out: Path) -> History | None:
    if ledger := read_ledger(out / history.HISTORY):
        return History(ledger, read_members(out / history.HISTORY)).after(history.last_report(out))
    reported = atomic.read_json(out / layout.REPORTED, {})
    if reported.get("format_version") != 1:
        return None
    time = datetime.fromtimestamp(int((out / layout.REPORTED).stat().st_mtime), UTC)
    # The tables may be those of a later run, which was killed before it had told of them.
    told = reported.get("key") == atomic.read_json(out / layout.PUBLISHED, {}).get("key")
    config = atomic.read_json(out / layout.SUMMARY, {}).get("config", {})
    return inherit(reported["findings"], time, config, out / layout.TABLES if told else None)


def draw_report(context: Context) -> Outcome:
    tables = layout.job_folder("tables", context.key)
    files = (context.folder / name for name in (layout.REPORT, layout.FIGURES, layout.CYCLES_CSV))
    write_report(tables, atomic.read_json(tables / layout.SUMMARY), *files)
    return Outcome()
