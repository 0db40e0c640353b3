"""Which run's results are in place, and whether they are still as that run left them."""

import os
from dataclasses import dataclass, replace
from datetime import datetime
from pathlib import Path

from sral_batch import atomic, layout, migrate
from sral_batch.findings.history import read_history
from sral_batch.findings.last_report import note_report
from sral_batch.findings.model import LastReport
from sral_batch.fingerprint import digest
from sral_batch.pipeline.json_files import record_of, write_record
from sral_batch.tables.schemas import TABLES

RESULTS = {name: layout.TABLES / f"{name}.parquet" for name in TABLES} | {
    "offsets_csv": layout.OFFSETS_CSV,
    "cycles_csv": layout.CYCLES_CSV,
    "redeliver_csv": layout.REDELIVER_CSV,
    "undelivered_csv": layout.UNDELIVERED_CSV,
    "report": layout.REPORT,
    "summary": layout.SUMMARY,
}
"""The files that every run publishes, by their names among the outputs of the rule publish."""


@dataclass(frozen=True)
class Publication:
    """The content of published.json."""

    key: str
    """That of the plan whose results are in place. Empty once a run has begun to replace them."""
    seal: str
    """A hash of their content."""
    revision: str
    time: datetime
    reported: bool
    """What their statuses rest on, besides the decisions: this revision of the history, at this time, and whether an
    earlier run had reported it."""


def read_publication(out: Path) -> Publication | None:
    """Read which results a folder has in place. None if it has none, or a run was killed while it published."""
    try:
        return record_of(Publication, migrate.publication(atomic.read_json(out / layout.PUBLISHED, {})))
    except ValueError:
        return None


def write_publication(out: Path, publication: Publication) -> None:
    write_record(out / layout.PUBLISHED, publication)


def note_published(out: Path, key: str) -> None:
    """Note that the results of the plan with this key have just been put in place."""
    history = read_history(out / layout.HISTORY, with_members=False)
    assert history is not None
    write_publication(out, Publication(key, seal(out), history.revision, history.time, reported=False))


def seal(out: Path) -> str:
    """Hash the results in a folder, and the number of its record files. Empty if one of the results is missing."""
    n_records = sum(name.endswith(".parquet") for _, _, names in os.walk(out / layout.RECORDS) for name in names)
    try:
        return f"{digest((out / path).read_bytes() for path in RESULTS.values())}-{n_records}"
    except FileNotFoundError:
        return ""


def is_published(out: Path, key: str) -> bool:
    """Whether the plan with this key is the last that was published."""
    publication = read_publication(out)
    return publication is not None and publication.key == key


def is_intact(out: Path, key: str) -> bool:
    """Whether the results of the plan with this key are in place and untouched, with their history and catalogue."""
    publication = read_publication(out)
    if publication is None or publication.key != key or not (out / layout.CATALOGUE).exists():
        return False
    history = read_history(out / layout.HISTORY, with_members=False)
    figures = (out / layout.job_folder("report", key) / layout.FIGURES).glob("[!.]*")
    return (
        history is not None
        and history.revision == publication.revision
        and all((out / layout.FIGURES / figure.name).exists() for figure in figures)
        and seal(out) == publication.seal
    )


def withdraw(out: Path) -> None:
    """Note that a run has begun to work on other results, so that those in place no longer fit the jobs' folders."""
    if publication := read_publication(out):
        write_publication(out, replace(publication, key=""))


def note_reported(out: Path, key: str) -> None:
    """Note that the run with this key has shown its findings to the user, if it has published. This is its last act."""
    if (publication := read_publication(out)) and publication.key == key:
        note_report(out, LastReport(publication.revision, publication.time))
