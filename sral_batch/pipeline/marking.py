"""Write the findings' statuses into the table, the summary and the report: always all three, from one reckoning."""

from contextlib import ExitStack
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sral_batch import atomic
from sral_batch.conclusions.findings.decisions import read_decisions
from sral_batch.conclusions.findings.ledger import Ledger
from sral_batch.conclusions.findings.statuses import settle
from sral_batch.pipeline import layout, memory
from sral_batch.report.opening import with_findings
from sral_batch.tables.storage import table_path, writing_file

FINDINGS = table_path(layout.TABLES, "findings")
MARKED = (layout.SUMMARY, layout.REPORT, FINDINGS)


@dataclass(frozen=True)
class Marks:
    """What the published statuses were reckoned from, besides the decisions."""

    run: str
    revision: str
    time: datetime
    told: bool
    """An earlier run had reported this revision."""

    @classmethod
    def of(cls, out: Path, run: str, ledger: Ledger) -> "Marks":
        telling = memory.last_telling(out)
        told = telling if telling and telling.revision == ledger.revision else None
        return cls(run, ledger.revision, max(now(), told.time) if told else ledger.time, told is not None)


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def mark(out: Path, drafts: ExitStack, ledger: Ledger, marks: Marks, summary: dict[str, Any], page: Path) -> None:
    """The files that change are put in place as `drafts` closes, the summary last."""
    statuses = settle(ledger, read_decisions(out), marks.time, marks.told)
    summary = statuses.summary(summary)
    scratch = out / layout.WORK / FINDINGS.name
    with writing_file(scratch, "findings") as table:
        for row in statuses.rows:
            table.add_row(row)
    contents = (
        atomic.json_text(summary, 2).encode(),
        with_findings(page.read_bytes().decode(), statuses.rows, summary).encode(),
        scratch.read_bytes(),
    )
    scratch.unlink()
    for name, content in zip(MARKED, contents, strict=True):
        if not (out / name).is_file() or (out / name).read_bytes() != content:
            draft = drafts.enter_context(atomic.replacing(out / name))
            draft.write_bytes(content)
            atomic.flush(draft)
