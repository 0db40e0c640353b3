"""Put a finished run's files in place of the earlier ones, and delete the jobs that it no longer needs.

Snakemake deletes a rule's outputs before it runs it. So the rule publish only copies, which is quick, and the rule
before it makes sure that there is room.
"""

import errno
import os
import shutil
from contextlib import ExitStack, suppress
from pathlib import Path

from sral_batch import atomic, layout, migrate
from sral_batch.errors import RunError
from sral_batch.pipeline import publication
from sral_batch.pipeline.index import Index
from sral_batch.pipeline.publication import RESULTS

RECORDS_MARK = "_sral_batch"
"""The file that shows a records folder to be ours. Parquet readers pass over a name with a leading underscore."""
MADE_BY_REPORT = (layout.OFFSETS_CSV, layout.CYCLES_CSV, layout.REDELIVER_CSV, layout.UNDELIVERED_CSV, layout.REPORT)
NOTES = (layout.INDEX, layout.PUBLISHED, layout.HALTED)


def sources(out: Path, key: str) -> dict[Path, Path]:
    """The files to publish, each by its place in the results folder, in the order in which they are put there.

    The history comes before the tables, so that no id is shown which it lacks. The summary comes last.
    """
    tables, report = (out / layout.job_folder(folder, key) for folder in ("tables", "report"))
    files = {layout.CATALOGUE: tables / layout.NEXT_CATALOGUE, layout.HISTORY: tables / layout.NEXT_HISTORY}
    files |= {layout.FIGURES / path.name: path for path in sorted((report / layout.FIGURES).glob("[!.]*"))}
    return files | {path: (report if path in MADE_BY_REPORT else tables) / path.name for path in RESULTS.values()}


def check_room(out: Path, key: str) -> None:
    """Raise OSError unless the disk has room to publish this run, while the earlier results are still whole."""
    if sum(source.stat().st_size for source in sources(out, key).values()) > shutil.disk_usage(out).free:
        raise OSError(errno.ENOSPC, "there is no room to put the results in place")


def publish(out: Path, index: Index) -> None:
    """Put the run's files and records in the results folder `out`, and remove what they replace.

    All files are copied beside their places first and then renamed, so that a reader never sees half of one.
    """
    files = sources(out, index.key)
    with ExitStack() as drafts:
        for place, source in reversed(files.items()):
            shutil.copyfile(source, drafts.enter_context(atomic.replacing(out / place)))
        records = _gather_records(out, index)
        (out / layout.PUBLISHED).unlink(missing_ok=True)
    _swap_records(out, records)
    for figure in (out / layout.WORK).glob(f"report/*/{layout.FIGURES}/*"):  # Those of earlier runs too.
        if layout.FIGURES / figure.name not in files:
            (out / layout.FIGURES / figure.name).unlink(missing_ok=True)
    _prune(out, index)
    publication.note_published(out, index.key)


def may_replace_records(out: Path) -> bool:
    """Whether the results folder has no records folder, or one that sral-batch made."""
    records = out / layout.RECORDS
    return not records.exists() or (records / RECORDS_MARK).exists()


def _gather_records(out: Path, index: Index) -> Path | None:
    """Gather the jobs' record files as one tree of hard links, which take no space. None if the run has none."""
    if not index.records:
        return None
    if not may_replace_records(out):
        raise RunError(f"{out / layout.RECORDS} was not made by sral-batch")
    tree = out / layout.WORK / "records-next"
    shutil.rmtree(tree, ignore_errors=True)
    tree.mkdir()
    (tree / RECORDS_MARK).touch()
    for key in index.jobs.get("records", {}):
        part = out / layout.job_folder("records", key) / layout.RECORDS
        for source in part.glob("satellite=*/cycle=*/*.parquet"):
            target = tree / source.relative_to(part)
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
    """Delete the job folders, logs and notes of earlier runs, and the drafts that killed runs left."""
    logged = {folder.name for folder in (out / layout.LOGS).glob("*") if folder.is_dir()}
    for stage in {*layout.SHARD_STAGES, *layout.RUN_FOLDERS, *logged}:
        prune_stage(out, stage, {index.key, *index.jobs.get(stage, {})})
    for note in (out / layout.WORK).glob("*.json"):
        if note.relative_to(out) not in NOTES:
            note.unlink()
    for name in migrate.REPLACED_FILES:
        (out / name).unlink(missing_ok=True)
    for folder in (Path(), layout.WORK, layout.LISTING.parent, layout.TABLES, layout.FIGURES, layout.MEMORY):
        for draft in (out / folder).glob(f".{'[0-9a-f]' * 32}{atomic.SUFFIX}"):
            draft.unlink(missing_ok=True)


def prune_stage(out: Path, stage: str, current: set[str]) -> None:
    """Delete a stage's job folders and logs, but for those with the `current` keys."""
    for folder in (out / layout.WORK / stage).glob("*"):
        if folder.name not in current:
            with suppress(OSError):  # First, so that a half-deleted folder never looks finished.
                (folder / layout.OUTCOME).unlink()
            shutil.rmtree(folder, ignore_errors=True)
    for log in (out / layout.LOGS / stage).glob("*.log"):
        if log.stem not in current:
            log.unlink(missing_ok=True)
