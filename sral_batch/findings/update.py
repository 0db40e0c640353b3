"""Take a run from its tables to its findings: the next history, the findings table and summary.json."""

from datetime import UTC, datetime
from pathlib import Path

from sral_batch import atomic, layout
from sral_batch.findings.decisions import assign_statuses, read_decisions
from sral_batch.findings.departures import find_departures
from sral_batch.findings.first_release import inherited_history
from sral_batch.findings.history import HISTORY, NEXT_HISTORY, last_report, read_history, write_history
from sral_batch.findings.last_listing import read_listing
from sral_batch.findings.model import FindingHistory
from sral_batch.findings.overdue import add_overdue
from sral_batch.findings.reconcile import after_report, reconcile
from sral_batch.findings.scope import Scope
from sral_batch.findings.summary import summarise
from sral_batch.results import Results


def write_findings(results: Results, out: Path, roots: list[str], warnings: list[str]) -> None:
    """Write the next history and listing, the findings table and the summary beside the run's other tables.

    `out` is the results folder, with the earlier history and the decisions. The archives' `roots` and the plan's
    `warnings` go into the summary.
    """
    last_listing = read_listing(out, with_files=True)
    streams = add_overdue(results, last_listing[0].streams if last_listing else [])
    departures = find_departures(results, last_listing, out)
    del last_listing  # A mission's files need not be held while the detectors run.
    scope = Scope(results, earlier_history(out), departures.products)
    history = reconcile(scope, datetime.now(UTC))
    write_history(results.folder / NEXT_HISTORY, history)
    statuses = assign_statuses(history.findings, read_decisions(out), history.time, reported=False)
    results.add("findings", statuses.rows)
    results.write([])
    departures.write(results, history.revision, streams)
    left = {"n_products_left": departures.n_products_left}
    atomic.write_json(results.folder / layout.SUMMARY, summarise(scope, history, statuses, roots, warnings) | left)


def earlier_history(out: Path) -> FindingHistory | None:
    """Load the history of a results folder, with what has been reported marked so. None before its first run."""
    history = read_history(out / HISTORY, with_members=True)
    return after_report(history, last_report(out)) if history else inherited_history(out)
