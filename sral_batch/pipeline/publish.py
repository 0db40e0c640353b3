"""Put a finished run's files in place of the earlier ones, and keep the statuses of their findings up to date.

All files are copied beside their places first, and then renamed. So a full disk leaves the earlier results whole, and a
reader never sees half a file. published.json notes what is in place.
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
from sral_batch.findings.decisions import assign_statuses, read_decisions
from sral_batch.findings.model import Finding, FindingHistory, LastReport
from sral_batch.findings.released import upgraded_summary
from sral_batch.pipeline.index import Index
from sral_batch.tables.schemas import TABLES

FORMAT_VERSION = 2
RECORDS_MARK = "_sral_batch"
"""The file that shows a records folder to be ours. Parquet readers pass over a name with a leading underscore."""
FINDINGS = layout.TABLES / "findings.parquet"
STATUS_BASIS = "marks"
"""The key of the StatusBasis in published.json."""


@dataclass(frozen=True)
class StatusBasis:
    """What the published statuses were worked out from, besides the decisions."""

    run: str
    revision: str
    """That of the history."""
    time: datetime
    reported: bool
    """An earlier run had reported this revision."""

    @classmethod
    def of_run(cls, out: Path, run: str, findings: FindingHistory) -> "StatusBasis":
        """The basis for a run that shows this history in the results folder `out`."""
        report = history.last_report(out)
        if report and report.revision == findings.revision:
            return cls(run, findings.revision, max(now(), report.time), reported=True)
        return cls(run, findings.revision, findings.time, reported=False)

    @classmethod
    def from_note(cls, note: dict[str, Any]) -> "StatusBasis":
        """Take the basis from the content of published.json."""
        return typed.restore(cls, history.with_names_in_code(note[STATUS_BASIS]))

    def to_note(self) -> dict[str, Any]:
        """The basis as a part of published.json."""
        return {STATUS_BASIS: history.with_stored_names(typed.plain(self))}


def publish(out: Path, index: Index) -> None:
    """Put the run's tables, report, history and records in the results folder `out`, and remove what they replace."""
    earlier = atomic.read_json(out / layout.PUBLISHED, {})
    tables, report = (out / layout.job_folder(stage, index.key) for stage in ("tables", "report"))
    files = {layout.TABLES / path.name: path for path in (tables / f"{name}.parquet" for name in TABLES)}
    files |= {layout.FIGURES / path.name: path for path in sorted((report / layout.FIGURES).glob("[!.]*"))}
    files |= {name: report / name for name in (layout.OFFSETS_CSV, layout.CYCLES_CSV, layout.REPORT)}
    files[history.LISTING] = tables / history.NEXT_LISTING
    files[history.HISTORY] = tables / history.NEXT_HISTORY
    summary = atomic.read_json(tables / layout.SUMMARY) | {"n_products_read": index.n_products_read(out)}
    next_history = _findings_history(files[history.HISTORY])
    basis = StatusBasis.of_run(out, index.run, next_history)

    # They are renamed in reverse: first the history, so that no id is shown which it lacks, and last the summary.
    with ExitStack() as drafts:
        _write_statuses(out, drafts, next_history.findings, basis, summary, files[layout.REPORT])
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
        **basis.to_note(),
    }
    _prune(out, index)
    atomic.write_json(out / layout.PUBLISHED, note)


def is_current(out: Path, key: str) -> bool:
    """Whether the results in place are those of the plan with this key, and untouched."""
    note = atomic.read_json(out / layout.PUBLISHED, {})
    return (
        note.get("key") == key
        and STATUS_BASIS in note
        and "finding_counts" in atomic.read_json(out / layout.SUMMARY, {})
        and all(atomic.stamp(out / name) == stamp for name, stamp in note["files"].items())
        and note["n_records"] in (None, _count_records(out))
    )


def shows_statuses_of(out: Path, index: Index) -> bool:
    """Whether the results in place give the statuses of this very run."""
    basis = atomic.read_json(out / layout.PUBLISHED, {}).get(STATUS_BASIS, {})
    return basis.get("run") == index.run and is_current(out, index.key)


def bring_up_to_date(out: Path, index: Index) -> None:
    """Update the statuses for a run that finds its results in place, and so starts no job.

    What was new has since been reported, and the decisions may have changed.
    """
    if is_current(out, index.key) and not shows_statuses_of(out, index):
        _update_statuses(out, index)


def show_decisions(out: Path) -> bool:
    """Show new decisions in the results between runs; what was new stays new. False if the results are not whole."""
    if whole := is_current(out, atomic.read_json(out / layout.PUBLISHED, {}).get("key", "")):
        _update_statuses(out, None)
    return whole


def _update_statuses(out: Path, index: Index | None) -> None:
    """Rewrite the published statuses for the run of `index`, or for the last run if that is None.

    Killed half way, it leaves files that are not as noted, and the next run publishes them again.
    """
    note, summary = (atomic.read_json(out / name) for name in (layout.PUBLISHED, layout.SUMMARY))
    published = _findings_history(out / history.HISTORY)
    basis = StatusBasis.of_run(out, index.run, published) if index else StatusBasis.from_note(note)
    summary |= {"n_products_read": index.n_products_read(out)} if index else {}
    with ExitStack() as drafts:
        _write_statuses(out, drafts, published.findings, basis, summary, out / layout.REPORT)
    stamps = {name: atomic.stamp(out / name) for name in note["files"]}
    atomic.write_json(out / layout.PUBLISHED, note | {"files": stamps} | basis.to_note())


def note_reported(out: Path, index: Index) -> None:
    """Note that the run has shown its findings to the user. This is its last act."""
    if shows_statuses_of(out, index):
        basis = StatusBasis.from_note(atomic.read_json(out / layout.PUBLISHED))
        history.note_report(out, LastReport(basis.revision, basis.time))


def may_replace_records(out: Path) -> bool:
    """Whether the results folder has no records folder, or one that sral-batch made."""
    records = out / layout.RECORDS
    return not records.exists() or (records / RECORDS_MARK).exists()


def _count_records(out: Path) -> int:
    """Count the files in the records folder."""
    return sum(len(files) for _, _, files in os.walk(out / layout.RECORDS))


def _gather_records(out: Path, index: Index) -> Path | None:
    """Gather the shards' record files as one tree of hard links, which take no space. None if the run has none."""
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
    """Put this tree in place of the records. Earlier ones go even with no tree, as they might contradict the tables."""
    old = out / layout.WORK / "records-last"
    shutil.rmtree(old, ignore_errors=True)
    if (out / layout.RECORDS / RECORDS_MARK).exists():
        (out / layout.RECORDS).rename(old)
    if tree:
        tree.rename(out / layout.RECORDS)
    shutil.rmtree(old, ignore_errors=True)


def _prune(out: Path, index: Index) -> None:
    """Delete the job folders and logs of earlier runs, and the drafts that killed runs left."""
    for stage in (*layout.SHARD_STAGES, "tables", "report", "publish", "corrections"):
        prune_stage(out, stage, {index.key, *index.jobs.get(stage, {})})
    for folder in (out, out / layout.WORK, out / layout.TABLES, out / layout.FIGURES, out / history.FOLDER):
        for draft in folder.glob(f".{'[0-9a-f]' * 32}{atomic.SUFFIX}"):
            draft.unlink(missing_ok=True)


def prune_stage(out: Path, stage: str, current: set[str]) -> None:
    """Delete a stage's job folders and logs, but for those with the `current` keys."""
    for folder in (out / layout.WORK / stage).glob("*"):
        if folder.name not in current:
            with suppress(OSError):  # First, so that a half-deleted folder never looks finished.
                (folder / layout.DONE).unlink()
            shutil.rmtree(folder, ignore_errors=True)
    for log in (out / layout.LOGS / stage).glob("*.log"):
        if log.stem not in current:
            log.unlink(missing_ok=True)


def now() -> datetime:
    """The time in UTC, to the second."""
    return datetime.now(UTC).replace(microsecond=0)


def _findings_history(path: Path) -> FindingHistory:
    """Read a history that is known to exist, without its members."""
    found = history.read_history(path, with_members=False)
    assert found is not None
    return found


def _write_statuses(
    out: Path, drafts: ExitStack, findings: list[Finding], basis: StatusBasis, summary: dict[str, Any], page: Path
) -> None:
    """Draft the summary, the report and the findings table with the statuses that the findings have now.

    The files that change are put in place as `drafts` closes, the summary last.
    """
    # Snakemake imports this module, and need not wait for jinja2 and pyarrow.
    from sral_batch.report.findings import with_findings
    from sral_batch.tables.storage import writing_file

    statuses = assign_statuses(findings, read_decisions(out), basis.time, basis.reported)
    summary = statuses.applied_to(upgraded_summary(summary))
    if basis.reported:  # The last run had this very listing.
        summary["n_products_left"] = 0
    scratch = out / layout.WORK / FINDINGS.name
    with writing_file(scratch, "findings") as table:
        for row in statuses.rows:
            table.add_row(row)
    contents = {
        layout.SUMMARY: atomic.json_text(summary, 2).encode(),
        layout.REPORT: with_findings(page.read_bytes().decode(), statuses.rows, summary, out.resolve()).encode(),
        FINDINGS: scratch.read_bytes(),
    }
    scratch.unlink()
    for name, content in contents.items():
        if not (out / name).is_file() or (out / name).read_bytes() != content:
            draft = drafts.enter_context(atomic.replacing(out / name))
            draft.write_bytes(content)
            atomic.flush(draft)
