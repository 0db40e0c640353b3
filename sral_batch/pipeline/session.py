"""Take the lock, plan, and write the plan down for Snakemake. The commands, the API and the Snakefile share this."""

import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch import atomic, layout
from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.extracts.kept import note_kept
from sral_batch.extracts.repack import compact_leftovers
from sral_batch.extracts.store import tidy
from sral_batch.findings import history
from sral_batch.findings.decisions import read_decisions
from sral_batch.findings.summary_file import read_summary
from sral_batch.pipeline import publication
from sral_batch.pipeline.json_files import write_record
from sral_batch.pipeline.lock import locked
from sral_batch.pipeline.news import note_schedule
from sral_batch.pipeline.path_checks import check_paths, check_space, extracts_folder, owner_of
from sral_batch.pipeline.plan import Plan, make_plan
from sral_batch.pipeline.publish import may_replace_records

LONG_AGO_S = 1
"""A modification time that is older than any input. Snakemake takes 0 for a file that is missing."""


@contextmanager
def audit_session(config: Config, cores: int, dry_run: bool, read_everything: bool = False) -> Iterator[Plan]:
    """Plan an audit, and hold the lock of its results folder while the block runs the jobs.

    A dry run takes no lock and writes nothing, so it may be made during a run.
    """
    check_paths(config)
    out = Path(config.out)
    # What would stop the run at its end had better stop it now.
    read_decisions(out)
    history.revision(out / layout.HISTORY)

    def planned() -> Plan:
        plan = make_plan(config, cores, read_everything)
        plan.index.is_done = _is_done(plan)
        if not dry_run:
            check_space(Path(plan.index.extracts), plan.extract_bytes)
        return plan

    if dry_run:
        yield planned()
        return
    # A first run makes no folder until it knows that there is something to audit.
    plan = None if (out / layout.WORK).is_dir() else planned()
    with locked(out):
        compact_leftovers(extracts_folder(config), owner_of(out))
        if plan is None or (out / layout.INDEX).exists():
            plan = planned()
        if config.records and not may_replace_records(out):
            raise UsageError(f"{out / layout.RECORDS} was not made by sral-batch: move it, or choose another out")
        tidy(extracts_folder(config), plan.index.owner, plan.damaged_packs)
        note_schedule(out, config)
        for each in (read_summary(out / layout.SUMMARY).get("config", {}), config.for_results()):
            note_kept(extracts_folder(config), each)
        if plan.index.is_done:
            del plan.manifests[layout.RUN_MANIFEST]
        else:
            _start_afresh(plan)
        _write_plan(plan)
        yield plan


@contextmanager
def correction_session(config: Config, dest: Path, cores: int, dry_run: bool) -> Iterator[Plan]:
    """Plan corrected copies, and hold the locks of the results and the destination while the block runs the jobs."""
    from sral_batch.pipeline import correct  # It needs netCDF4, which an audit's plan does not.

    out = Path(config.out)
    correct.check_destination(out, dest)
    with ExitStack() as locks:
        if not dry_run:
            locks.enter_context(locked(out))
        plan = correct.plan_correction(config, dest, cores)
        if not dry_run:
            locks.enter_context(locked(dest))
            correct.prepare_destination(dest, plan.index.key)
            locks.callback(shutil.rmtree, correct.drafts_folder(dest, plan.index.key), ignore_errors=True)
            _write_plan(plan)
        yield plan


def _is_done(plan: Plan) -> bool:
    """Whether every job of an audit is finished, and its results are in place and untouched."""
    return (
        not any(job.pending for jobs in plan.index.jobs.values() for job in jobs.values())
        and all((plan.out / path).exists() for path in (layout.LISTING, layout.RUN_MANIFEST, layout.DISCOVERED))
        and publication.is_intact(plan.out, plan.index.key)
    )


def _start_afresh(plan: Plan) -> None:
    """Write the listing, so that Snakemake runs every rule that takes the whole run, whatever it remembers of them."""
    out, key = plan.out, plan.index.key
    publication.withdraw(out)
    for folder in ("tables", "report"):
        shutil.rmtree(out / layout.job_folder(folder, key), ignore_errors=True)
    for path in (layout.INVENTORY, layout.RUN_MANIFEST):
        (out / path).unlink(missing_ok=True)
    _write_listing(out / layout.LISTING, plan.listing, plan.index.run)
    # Older than the listing, the catalogue calls for the rule discover. Missing, it would call for every audit too.
    (out / layout.DISCOVERED).touch()
    os.utime(out / layout.DISCOVERED, (LONG_AGO_S, LONG_AGO_S))


def _write_listing(path: Path, listing: pa.Table, run: str) -> None:
    """Write a listing with the id of its run: Snakemake takes a newer input with the same checksum for unchanged."""
    with atomic.replacing(path) as draft, draft.open("wb") as stream:
        pq.write_table(listing.replace_schema_metadata({"run": run}), stream, write_statistics=False)


def _write_plan(plan: Plan) -> None:
    """Write a plan's manifests and its index. They are let go, since the plan is held for as long as the jobs run."""
    plan.listing = None
    while plan.manifests:
        path, text = plan.manifests.popitem()
        atomic.write_text(plan.out / path, text)
    write_record(plan.out / layout.INDEX, plan.index)
