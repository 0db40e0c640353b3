"""Put a finished run's files in place of the earlier ones.

All are copied beside their places first, and then renamed. So a full disk leaves the earlier results
whole, and a reader never sees half a file.
"""

import os
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any

from sral_batch import atomic
from sral_batch.errors import RunError
from sral_batch.pipeline import layout
from sral_batch.pipeline.index import Index
from sral_batch.tables.schemas import TABLES

FORMAT_VERSION = 1
MAX_FINDINGS = 10_000
RECORDS_MARK = "_sral_batch"
"""Parquet readers pass over a name that begins with an underscore."""


def publish(out: Path, index: Index) -> None:
    earlier = atomic.read_json(out / layout.PUBLISHED, {})
    tables, report = (out / layout.job_folder(stage, index.key) for stage in ("tables", "report"))
    files = {layout.TABLES / path.name: path for path in (tables / f"{name}.parquet" for name in TABLES)}
    files |= {layout.FIGURES / path.name: path for path in sorted((report / layout.FIGURES).glob("[!.]*"))}
    files |= {name: report / name for name in (layout.CYCLES_CSV, layout.REPORT)}
    summary = atomic.read_json(tables / layout.SUMMARY) | {"n_products_read": index.n_products_read(out)}
    known = set(atomic.read_json(out / layout.REPORTED, {}).get("findings", []))
    findings = [_identity(finding) for finding in summary["findings"]]

    with ExitStack() as drafts:
        # Entered first, the summary is renamed last.
        draft = drafts.enter_context(atomic.replacing(out / layout.SUMMARY))
        draft.write_text(atomic.json_text(_marked(summary, known), 2))
        atomic.flush(draft)
        for name, source in files.items():
            draft = drafts.enter_context(atomic.replacing(out / name))
            shutil.copyfile(source, draft)
            atomic.flush(draft)
        records = _gather_records(out, index)
    _swap_records(out, records)
    for name in earlier.get("files", {}).keys() - {str(name) for name in files}:
        if Path(name).parent in (layout.TABLES, layout.FIGURES):
            (out / name).unlink(missing_ok=True)
    stamps = {str(name): atomic.stamp(out / name) for name in files}
    n_records = _count_records(out) if records else None
    note = {
        "format_version": FORMAT_VERSION,
        "key": index.key,
        "files": stamps,
        "n_records": n_records,
        "findings": findings,
    }
    _prune(out, index)
    atomic.write_json(out / layout.PUBLISHED, note)


def is_current(out: Path, key: str) -> bool:
    """Whether the results in place are these, and untouched."""
    note = atomic.read_json(out / layout.PUBLISHED, {})
    return (
        note.get("key") == key
        and "findings" in atomic.read_json(out / layout.SUMMARY, {})
        and all(atomic.stamp(out / name) == stamp for name, stamp in note["files"].items())
        and note["n_records"] in (None, _count_records(out))
    )


def note_nothing_new(out: Path, key: str) -> None:
    """A run that finds all as it was publishes nothing, but its findings are no longer new."""
    reported = atomic.read_json(out / layout.REPORTED, {}).get("key") == key
    if reported and is_current(out, key):
        summary = atomic.read_json(out / layout.SUMMARY)
        findings = sorted((finding | {"new": False} for finding in summary["findings"]), key=_identity)
        atomic.write_json(
            out / layout.SUMMARY, summary | {"n_products_read": 0, "n_new_findings": 0, "findings": findings}, 2
        )


def note_reported(out: Path, key: str) -> None:
    if is_current(out, key):
        findings = atomic.read_json(out / layout.PUBLISHED)["findings"]
        atomic.write_json(out / layout.REPORTED, {"format_version": FORMAT_VERSION, "key": key, "findings": findings})


def may_replace_records(out: Path) -> bool:
    records = out / layout.RECORDS
    return not records.exists() or (records / RECORDS_MARK).exists()


def _identity(finding: dict[str, Any]) -> str:
    return f"{finding['product']} {finding['mode']} {finding['verdict']}"


def _marked(summary: dict[str, Any], known: set[str]) -> dict[str, Any]:
    findings = [finding | {"new": _identity(finding) not in known} for finding in summary["findings"]]
    findings.sort(key=lambda finding: (not finding["new"], _identity(finding)))
    counts = {"n_findings": len(findings), "n_new_findings": sum(finding["new"] for finding in findings)}
    rest = {key: value for key, value in summary.items() if key != "findings"}
    return rest | counts | {"findings": findings[:MAX_FINDINGS]}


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
    for folder in (out, out / layout.WORK, out / layout.TABLES, out / layout.FIGURES):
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
