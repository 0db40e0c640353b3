"""Put a finished run's files in place of the earlier ones.

All are copied beside their places first, and then renamed. So a full disk leaves the earlier results
whole, and a reader never sees half a file.
"""

import os
import shutil
from contextlib import ExitStack, suppress
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

from sral_batch import atomic, layout, typed
from sral_batch.errors import RunError
from sral_batch.findings import history
from sral_batch.findings.decisions import read_decisions, settle
from sral_batch.findings.model import FindingHistory, LastReport
from sral_batch.pipeline.index import Index
from sral_batch.report.findings import with_findings
from sral_batch.tables.schemas import TABLES
from sral_batch.tables.storage import table_path, writing_file

FORMAT_VERSION = 2
RECORDS_MARK = "_sral_batch"
"""Parquet readers pass over a name that begins with an underscore."""


def publish(out: Path, index: Index) -> None:
    # Here and below: Snakemake imports this module, and need not wait for pyarrow.
    from sral_batch.findings.history import read_ledger

    earlier = atomic.read_json(out / layout.PUBLISHED, {})
    tables, report = (out / layout.job_folder(stage, index.key) for stage in ("tables", "report"))
    files = {layout.TABLES / path.name: path for path in (tables / f"{name}.parquet" for name in TABLES)}
    files |= {layout.FIGURES / path.name: path for path in sorted((report / layout.FIGURES).glob("[!.]*"))}
    files |= {name: report / name for name in (layout.CYCLES_CSV, layout.REPORT)}
    files[history.HISTORY] = tables / history.NEXT_HISTORY
    summary = atomic.read_json(tables / layout.SUMMARY) | {"n_products_read": index.n_products_read(out)}
    ledger = read_ledger(files[history.HISTORY])
    assert ledger is not None
    marks = Marks.of(out, index.run, ledger)

    # They are renamed in reverse: first the history, so that no id is shown which it lacks, and last the summary.
    with ExitStack() as drafts:
        mark(out, drafts, ledger, marks, summary, files[layout.REPORT])
        for name, source in files.items():
            if name not in (FINDINGS, layout.REPORT):
                draft = drafts.enter_context(atomic.replacing(out / name))
                shutil.copyfile(source, draft)
                atomic.flush(draft)
        records = _gather_records(out, index)
    _swap_records(out, records)
    for name in earlier.get("files", {}).keys() - {str(name) for name in files}:
        if Path(name).parent in (layout.TABLES, layout.FIGURES):
            (out / name).unlink(missing_ok=True)
    note = {
        "format_version": FORMAT_VERSION,
        "key": index.key,
        "files": {str(name): atomic.stamp(out / name) for name in files},
        "n_records": _count_records(out) if records else None,
        "marks": typed.plain(marks),
    }
    _prune(out, index)
    atomic.write_json(out / layout.PUBLISHED, note)


def is_current(out: Path, key: str) -> bool:
    """Whether the results in place are these, and untouched."""
    note = atomic.read_json(out / layout.PUBLISHED, {})
    return (
        note.get("key") == key
        and "marks" in note
        and "finding_counts" in atomic.read_json(out / layout.SUMMARY, {})
        and all(atomic.stamp(out / name) == stamp for name, stamp in note["files"].items())
        and note["n_records"] in (None, _count_records(out))
    )


def is_marked_by(out: Path, index: Index) -> bool:
    """Whether the results in place give the statuses of this very run."""
    marks = atomic.read_json(out / layout.PUBLISHED, {}).get("marks", {})
    return marks.get("run") == index.run and is_current(out, index.key)


def bring_up_to_date(out: Path, index: Index) -> None:
    """A run that finds all as it was starts no job. But what was new has been told, and decisions may have changed."""
    if is_current(out, index.key) and not is_marked_by(out, index):
        _mark_again(out, index)


def show_decisions(out: Path) -> bool:
    """Between runs, so what was new stays new. False if the results in place are not whole."""
    if whole := is_current(out, atomic.read_json(out / layout.PUBLISHED, {}).get("key", "")):
        _mark_again(out, None)
    return whole


def _mark_again(out: Path, index: Index | None) -> None:
    """Killed half way, it leaves files that are not as noted, and the next run publishes them again."""
    from sral_batch.findings.history import read_ledger

    note, summary = (atomic.read_json(out / name) for name in (layout.PUBLISHED, layout.SUMMARY))
    ledger = read_ledger(out / history.HISTORY)
    assert ledger is not None
    marks = Marks.of(out, index.run, ledger) if index else typed.restore(Marks, note["marks"])
    summary |= {"n_products_read": index.n_products_read(out)} if index else {}
    with ExitStack() as drafts:
        mark(out, drafts, ledger, marks, summary, out / layout.REPORT)
    stamps = {name: atomic.stamp(out / name) for name in note["files"]}
    atomic.write_json(out / layout.PUBLISHED, note | {"files": stamps, "marks": typed.plain(marks)})


def note_reported(out: Path, index: Index) -> None:
    """The last act of a run."""
    if is_marked_by(out, index):
        history.note_report(out, typed.restore(LastReport, atomic.read_json(out / layout.PUBLISHED)["marks"]))


def may_replace_records(out: Path) -> bool:
    records = out / layout.RECORDS
    return not records.exists() or (records / RECORDS_MARK).exists()


def _count_records(out: Path) -> int:
    return sum(len(files) for _, _, files in os.walk(out / layout.RECORDS))


def _gather_records(out: Path, index: Index) -> Path | None:
    """The shards' record files as one tree of hard links, which take no space."""
    if "records" not in index.jobs:
        return None
    if not may_replace_records(out):
        raise RunError(f"{out / layout.RECORDS} was not made by sral-batch")
    tree = out / layout.WORK / "records-next"
    shutil.rmtree(tree, ignore_errors=True)
    tree.mkdir()
    (tree / RECORDS_MARK).touch()
    for key in index.jobs["records"]:
        shard = out / layout.job_folder("records", key)
        for source in shard.glob("satellite=*/cycle=*/*.parquet"):
            target = tree / source.relative_to(shard)
            target.parent.mkdir(parents=True, exist_ok=True)
            try:
                os.link(source, target)
            except OSError:
                shutil.copyfile(source, target)
    return tree


def _swap_records(out: Path, tree: Path | None) -> None:
    """Records of an earlier run go even if this one has none, since they might contradict its tables."""
    old = out / layout.WORK / "records-last"
    shutil.rmtree(old, ignore_errors=True)
    if (out / layout.RECORDS / RECORDS_MARK).exists():
        (out / layout.RECORDS).rename(old)
    if tree:
        tree.rename(out / layout.RECORDS)
    shutil.rmtree(old, ignore_errors=True)


def _prune(out: Path, index: Index) -> None:
    for stage in (*layout.SHARD_STAGES, "tables", "report", "publish", "corrections"):
        prune_stage(out, stage, {index.key, *index.jobs.get(stage, {})})
    for folder in (out, out / layout.WORK, out / layout.TABLES, out / layout.FIGURES, out / history.FOLDER):
        for draft in folder.glob(f".{'[0-9a-f]' * 32}{atomic.SUFFIX}"):
            draft.unlink(missing_ok=True)


def prune_stage(out: Path, stage: str, current: set[str]) -> None:
    for folder in (out / layout.WORK / stage).glob("*"):
        if folder.name not in current:
            with suppress(OSError):  # First, so that a half-deleted folder never looks finished.
                (folder / layout.DONE).unlink()
            shutil.rmtree(folder, ignore_errors=True)
    for log in (out / layout.LOGS / stage).glob("*.log"):
        if log.stem not in current:
            log.unlink(missing_ok=True)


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
    def of(cls, out: Path, run: str, ledger: FindingHistory) -> "Marks":
        telling = history.last_report(out)
        told = telling if telling and telling.revision == ledger.revision else None
        return cls(run, ledger.revision, max(now(), told.time) if told else ledger.time, told is not None)


def now() -> datetime:
    return datetime.now(UTC).replace(microsecond=0)


def mark(
    out: Path, drafts: ExitStack, ledger: FindingHistory, marks: Marks, summary: dict[str, Any], page: Path
) -> None:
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
