"""The rule findings: hold the run's tables to the history, and write the findings, the summary and what to remember."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path

from sral_batch import atomic, layout
from sral_batch.catalogue.model import Catalogue
from sral_batch.catalogue.storage import read_catalogue, write_catalogue
from sral_batch.catalogue.updates import with_audit, with_packs
from sral_batch.config.model import Config
from sral_batch.findings.decisions import assign_statuses, read_decisions
from sral_batch.findings.history import inherited_history, read_history, write_history
from sral_batch.findings.last_report import last_report
from sral_batch.findings.model import FindingHistory
from sral_batch.findings.overdue import add_overdue
from sral_batch.findings.reconcile import after_report, reconcile
from sral_batch.findings.scope import Scope
from sral_batch.findings.summary import summarise
from sral_batch.findings.unchecked import add_unchecked
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.manifests import RunManifest
from sral_batch.pipeline.outcomes import n_products_read
from sral_batch.pipeline.stages.context import Context
from sral_batch.results import Results
from sral_batch.tables.schemas import FINDINGS_TABLES
from sral_batch.tables.storage import read_table


def run(context: Context) -> None:
    """Write this rule's tables, summary.json, and the next history and catalogue, beside the run's other tables."""
    folder, manifest = layout.job_folder("tables", context.key), read_record(RunManifest, layout.RUN_MANIFEST)
    discovered = read_catalogue(layout.DISCOVERED)
    assert discovered is not None
    results = Results(folder, Config.model_validate(manifest.config), manifest.settings, discovered)
    # The catalogue is Arrow's work, which goes on beside that of pandas.
    with ThreadPoolExecutor(1) as thread:
        audited = thread.submit(_after_audit, discovered, folder, Path(context.index.extracts))
        add_unchecked(results)
        streams = add_overdue(results, manifest.watched_at)
        scope = Scope(results, _earlier_history(Path()), discovered.just_left())
        history = reconcile(scope, datetime.now(UTC))
        catalogue = audited.result()
        notes = replace(catalogue.notes, revision=history.revision, streams=streams)
        written = thread.submit(write_catalogue, folder / layout.NEXT_CATALOGUE, replace(catalogue, notes=notes))
        write_history(folder / layout.NEXT_HISTORY, history)
        _write_findings(scope, history, manifest, n_products_read(Path(), context.index))
        written.result()


def _after_audit(discovered: Catalogue, tables: Path, extracts: Path) -> Catalogue:
    """Add to the catalogue that the rule discover made the packs that have come since, and the files' roles."""
    catalogue, _ = with_packs(discovered, extracts)
    return with_audit(catalogue, tables, read_table(tables, "copies", ["product", "file", "counts"]))


def _write_findings(scope: Scope, history: FindingHistory, manifest: RunManifest, n_read: int) -> None:
    """Write this rule's tables and the summary, with the statuses that the findings have before they are reported."""
    results = scope.results
    statuses = assign_statuses(history.findings, read_decisions(Path()), history.time, reported=False)
    results.add("findings", statuses.rows)
    results.write(FINDINGS_TABLES)
    summary = summarise(scope, history, statuses, manifest.roots, manifest.warnings)
    counts = {"n_products_left": results.catalogue.n_products_left(), "n_products_read": n_read}
    atomic.write_json(results.folder / layout.SUMMARY, summary | counts, indent=2)


def _earlier_history(out: Path) -> FindingHistory | None:
    """Load the history of a results folder, with what has been reported marked so. None before its first run."""
    history = read_history(out / layout.HISTORY, with_members=True)
    return after_report(history, last_report(out)) if history else inherited_history(out)
