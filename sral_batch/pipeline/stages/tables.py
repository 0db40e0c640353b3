"""Join the jobs' parts, draw the conclusions, and summarise the run."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from sral_batch import atomic
from sral_batch.archive.sources import printable
from sral_batch.conclusions import aggregate
from sral_batch.conclusions.findings.decisions import read_decisions
from sral_batch.conclusions.findings.history import read_ledger, read_members, write_history
from sral_batch.conclusions.findings.inherited import inherit
from sral_batch.conclusions.findings.recall import History, recall
from sral_batch.conclusions.findings.scope import Scope
from sral_batch.conclusions.findings.statuses import settle
from sral_batch.conclusions.results import Results
from sral_batch.conclusions.summary import summarise
from sral_batch.config.model import Config
from sral_batch.pipeline import layout, memory
from sral_batch.pipeline.manifests import Outcome, TablesManifest
from sral_batch.pipeline.stages.context import Context
from sral_batch.tables.rows.products import InventoryRow, ProblemRow
from sral_batch.tables.storage import read_table, writing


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
        for path, message in problems:
            yield ProblemRow(stage=stage, path=printable(path), message=message)
    for stage, keys in context.index.jobs.items():
        for key in keys:
            yield from read_table(layout.job_folder(stage, key), "problems").to_pylist()


def run(context: Context) -> Outcome:
    manifest, folder = context.manifest(TablesManifest), context.folder
    for earlier in folder.glob("*.parquet"):  # What a job that was killed had concluded.
        earlier.unlink()
    jobs = {stage: [layout.job_folder(stage, key) for key in keys] for stage, keys in context.index.jobs.items()}
    aggregate.join(jobs, folder)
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
    aggregate.conclude(results)
    scope = Scope(results)
    history = recall(scope, _earlier_history(Path()), datetime.now(UTC))
    write_history(folder / memory.NEXT_HISTORY, history.ledger, history.members)
    statuses = settle(history.ledger, read_decisions(Path()), history.ledger.time, told=False)
    results.add("findings", statuses.rows)
    results.write([])
    summary = summarise(scope, history, statuses, manifest.roots, manifest.warnings)
    atomic.write_json(folder / layout.SUMMARY, summary)
    return Outcome()


def _earlier_history(out: Path) -> History | None:
    if ledger := read_ledger(out / memory.HISTORY):
        return History(ledger, read_members(out / memory.HISTORY)).after(memory.last_telling(out))
    reported = atomic.read_json(out / layout.REPORTED, {})
    if reported.get("format_version") != 1:
        return None
    time = datetime.fromtimestamp(int((out / layout.REPORTED).stat().st_mtime), UTC)
    # The tables may be those of a later run, which was killed before it had told of them.
    told = reported.get("key") == atomic.read_json(out / layout.PUBLISHED, {}).get("key")
    config = atomic.read_json(out / layout.SUMMARY, {}).get("config", {})
    return inherit(reported["findings"], time, config, out / layout.TABLES if told else None)
