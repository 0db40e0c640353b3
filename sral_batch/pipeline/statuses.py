"""Bring the statuses of the published findings up to date, without running a job.

They change although no product does: what was new has been reported, and the user makes decisions.
"""

from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sral_batch import atomic, layout
from sral_batch.findings.decisions import Statuses, assign_statuses, read_decisions
from sral_batch.findings.history import read_history
from sral_batch.findings.last_report import last_report
from sral_batch.findings.summary_file import read_summary
from sral_batch.pipeline.publication import RESULTS, Publication, read_publication, seal, write_publication
from sral_batch.report.findings import with_findings
from sral_batch.tables.storage import read_table, writing_file


def now() -> datetime:
    """The time in UTC, to the second."""
    return datetime.now(UTC).replace(microsecond=0)


def show_decisions(out: Path) -> bool:
    """Show new decisions in the results between runs; what was new stays new. False if the results are not whole."""
    publication = read_publication(out)
    statuses = publication and _statuses(out, publication)
    if not (publication and statuses and read_summary(out / layout.SUMMARY) and (out / layout.REPORT).exists()):
        return False
    was_intact = seal(out) == publication.seal
    _write(out, statuses, {})
    if was_intact:
        write_publication(out, replace(publication, seal=seal(out)))
    return True


def count_as_run(out: Path, n_products_read: int = 0, only_if_changed: bool = False) -> None:
    """Show a run in the results that found them intact, and so had no job to start.

    With `only_if_changed` the files are left alone unless a status or a decision has changed, so that Snakemake has no
    cause to repeat the rules that read them.
    """
    publication, report = read_publication(out), last_report(out)
    assert publication is not None
    counts: dict[str, Any] = {"n_products_read": n_products_read, "time": f"{now():%Y-%m-%dT%H:%M:%SZ}"}
    if report and report.revision == publication.revision:
        publication = replace(publication, time=max(now(), report.time), reported=True)
        counts["n_products_left"] = 0  # The last run had this very listing.
    statuses = _statuses(out, publication)
    if statuses is None or (only_if_changed and _are_shown(out, statuses)):
        return
    _write(out, statuses, counts)
    write_publication(out, replace(publication, seal=seal(out)))


def _statuses(out: Path, publication: Publication) -> Statuses | None:
    """The statuses that the published findings have now. None if the history is not the one that was published."""
    history = read_history(out / layout.HISTORY, with_members=False)
    if history is None or history.revision != publication.revision:
        return None
    return assign_statuses(history.findings, read_decisions(out), publication.time, publication.reported)


def _are_shown(out: Path, statuses: Statuses) -> bool:
    """Whether the results give these statuses and reasons already."""
    shown = read_table(out / layout.TABLES, "findings", ["id", "status", "why"]).to_pylist()
    due = [{"id": row["id"], "status": row["status"], "why": row["why"]} for row in statuses.rows]
    return bool(shown == due and read_summary(out / layout.SUMMARY)["unknown_ids"] == statuses.unknown_ids)


def _write(out: Path, statuses: Statuses, counts: dict[str, Any]) -> None:
    """Put these statuses in the findings table, the report and the summary, and these counts in the summary too.

    Killed half way, it leaves files that break the seal, and the next run makes the results again.
    """
    summary = statuses.applied_to(read_summary(out / layout.SUMMARY)) | counts
    page = with_findings((out / layout.REPORT).read_bytes().decode(), statuses.rows, summary, out.resolve())
    scratch = out / layout.WORK / RESULTS["findings"].name
    with writing_file(scratch, "findings") as table:
        for row in statuses.rows:
            table.add_row(row)
    contents = {
        "summary": atomic.json_text(summary, 2).encode(),
        "report": page.encode(),
        "findings": scratch.read_bytes(),
    }
    scratch.unlink()
    with ExitStack() as drafts:  # All are written before any is put in place, and the summary is put there last.
        for name, content in contents.items():
            if not (path := out / RESULTS[name]).is_file() or path.read_bytes() != content:
                drafts.enter_context(atomic.replacing(path)).write_bytes(content)
