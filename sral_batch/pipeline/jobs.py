"""What a rule runs, in the results folder: `python -m sral_batch.pipeline.jobs STAGE KEY THREADS`.

Hundreds of these start in a run, so each stage imports only what it needs.
"""

import gc
import os
import sys
import traceback
from collections.abc import Callable
from contextlib import suppress
from dataclasses import asdict
from importlib import import_module
from importlib.abc import MetaPathFinder
from pathlib import Path
from typing import Any

from sral_batch import atomic
from sral_batch.errors import RunError, SralBatchError, describe
from sral_batch.execution.isolation import ENVIRONMENT, start_readers, stop_readers
from sral_batch.execution.outcome import Outcome
from sral_batch.pipeline import layout, owner
from sral_batch.pipeline.index import Index

ERROR_PREFIX = "sral-batch job failed: "
# The module with each stage's `run`, and the one that its readers need.
SHARD_MODULES = {
    "audit": ("sral_batch.audit.shard", "sral_batch.audit.product"),
    "compare": ("sral_batch.migration.pairs", "sral_batch.migration.difference"),
    "records": ("sral_batch.migration.records", "sral_batch.migration.records"),
    "rcs": ("sral_batch.rcs.passes", "sral_batch.rcs.passes"),
    "correct": ("sral_batch.correction.listing", "sral_batch.correction.corrected_copy"),
}


def run_shard(index: Index, stage: str, key: str, threads: int) -> Outcome:
    job_module, reader_module = SHARD_MODULES[stage]
    if index.scheduler is None:
        start_readers(threads, reader_module)
    from sral_batch.config.settings import AuditSettings
    from sral_batch.execution.spread import Workers

    def progress(done: int, total: int) -> None:
        with suppress(OSError):
            layout.progress_file(stage, key).write_text(str(done / total))

    manifest = atomic.read_json(layout.manifest_file(stage, key))
    manifest["settings"]["limits"]["scratch"] = index.scratch
    settings = AuditSettings.from_json(manifest["settings"])
    workers = Workers(threads, index.scheduler, progress)
    outcome: Outcome = import_module(job_module).run(manifest, settings, layout.job_folder(stage, key), workers)
    return outcome


def make_tables(index: Index) -> None:
    from sral_batch.conclusions.aggregate import aggregate
    from sral_batch.conclusions.summary import summarise
    from sral_batch.config.model import Config
    from sral_batch.config.settings import AuditSettings

    manifest, folder = (
        atomic.read_json(layout.manifest_file("tables", index.key)),
        layout.job_folder("tables", index.key),
    )
    config, settings = (Config.model_validate(manifest["config"]), AuditSettings.from_json(manifest["settings"]))
    shards = {stage: [layout.job_folder(stage, key) for key in keys] for stage, keys in index.jobs.items()}
    products = aggregate(manifest, config, shards, folder)
    atomic.write_json(folder / layout.SUMMARY, summarise(products, folder, config, settings, manifest["roots"]))


def make_report(index: Index) -> None:
    from sral_batch.report.page import write_report

    tables = layout.job_folder("tables", index.key)
    files = (
        layout.job_folder("report", index.key) / name for name in (layout.REPORT, layout.FIGURES, layout.CYCLES_CSV)
    )
    write_report(tables, atomic.read_json(tables / layout.SUMMARY), *files)


def publish_results(index: Index) -> None:
    from sral_batch.pipeline.publish import publish

    publish(Path(), index)


def list_corrections(index: Index) -> None:
    from sral_batch.correction.listing import write_list
    from sral_batch.pipeline.publish import prune_stage

    manifest = atomic.read_json(layout.manifest_file("corrections", index.key))
    folders = [layout.job_folder("correct", key) for key in index.jobs["correct"]]
    listing = Path(manifest["dest"], layout.CORRECTIONS)
    rows = write_list(listing, folders, manifest["skipped"])
    for stage in ("correct", "corrections"):
        prune_stage(Path(), stage, {index.key, *index.jobs["correct"]})
    if refused := [row for row in rows if row["status"] == "refused"]:
        first = f"{refused[0]['product']}: {refused[0]['message']}"
        raise RunError(f"{len(refused)} of {len(rows)} products refused, as {listing} lists. The first is {first}")


FINAL_STAGES: dict[str, Callable[[Index], None]] = {
    "tables": make_tables,
    "report": make_report,
    "publish": publish_results,
    "corrections": list_corrections,
}


def run_job(stage: str, key: str, threads: int) -> None:
    index, outcome = Index.load(layout.INDEX), Outcome()
    if key not in (index.key, *index.jobs.get(stage, {})):
        raise RunError("this job belongs to an earlier run")
    if stage in FINAL_STAGES:
        FINAL_STAGES[stage](index)
    else:
        outcome = run_shard(index, stage, key, threads)
    folder = layout.job_folder(stage, key)
    written = (path for path in folder.rglob("[!.]*.*") if path.name not in (layout.DONE, "manifest.json"))
    files: dict[str, Any] = {str(path.relative_to(folder)): path.stat().st_size for path in written}
    atomic.write_json(folder / layout.DONE, asdict(outcome) | {"files": files})


class _WithoutPandas(MetaPathFinder):
    """pyarrow imports pandas, if it can, to see whether a list is a Series: a third of a small job's time."""

    def find_spec(self, name: str, *_: Any) -> None:
        if name == "pandas":
            raise ModuleNotFoundError("shard jobs do without pandas", name=name)


def main(stage: str, key: str, threads: str) -> None:
    os.environ.update(ENVIRONMENT)
    owner.end_with_owner()
    gc.set_threshold(50_000)  # Imports and table rows make many objects and no cycles.
    if stage in SHARD_MODULES:
        sys.meta_path.insert(0, _WithoutPandas())
    try:
        run_job(stage, key, int(threads))
    except (SralBatchError, OSError) as error:
        sys.exit(f"{ERROR_PREFIX}{describe(error)}")
    except Exception as error:
        traceback.print_exc()
        sys.exit(f"{ERROR_PREFIX}{type(error).__name__}: {error} (see {layout.log_file(stage, key).absolute()})")
    stop_readers()
    sys.stdout.flush()
    os._exit(0)  # All is on disk, and taking the libraries down costs a fifth of a second.


if __name__ == "__main__":
    main(*sys.argv[1:])
