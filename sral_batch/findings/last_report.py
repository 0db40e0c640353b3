"""The note of which revision of the history the last finished run has reported.

Only a run that reaches its end writes it, so that what a killed run found is still new to the next.
"""

from pathlib import Path

from pydantic import TypeAdapter

from sral_batch import atomic, layout
from sral_batch.findings.model import LastReport

FORMAT_VERSION = 2
_NOTE = TypeAdapter(LastReport)


def last_report(out: Path) -> LastReport | None:
    """Read what a results folder last reported. None if it has reported nothing yet."""
    try:
        return _NOTE.validate_python(atomic.read_json(out / layout.LAST_REPORT, {}))
    except ValueError:
        return None


def was_reported(out: Path, revision: str) -> bool:
    report = last_report(out)
    return report is not None and report.revision == revision


def note_report(out: Path, report: LastReport) -> None:
    """Note in a results folder that this revision has been reported."""
    note = {"format_version": FORMAT_VERSION, "revision": report.revision, "time": report.time.isoformat()}
    atomic.write_json(out / layout.LAST_REPORT, note)
