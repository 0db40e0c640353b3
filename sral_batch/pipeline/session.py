"""Take the lock, plan, and write the plan down for Snakemake. The commands and the Snakefile share this."""

import shutil
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from sral_batch import atomic, layout, typed
from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.extracts.repack import compact_leftovers
from sral_batch.extracts.store import add_identities
from sral_batch.findings import history
from sral_batch.findings.decisions import read_decisions
from sral_batch.pipeline import abort, publish
from sral_batch.pipeline.lock import locked
from sral_batch.pipeline.path_checks import check_paths, check_space, extracts_folder, owner_of
from sral_batch.pipeline.plan import Plan, is_whole, make_plan


@contextmanager
def audit_session(
    config: Config, cores: int, dry_run: bool, reread: bool = False, may_force: bool = False
) -> Iterator[Plan]:
    """Plan an audit, and hold the lock of its results folder while the block runs the jobs.

    A dry run takes no lock and writes nothing, so it may be made during a run. `reread` opens every product.
    `may_force` says that Snakemake may be told to repeat finished jobs.
    """
    check_paths(config)
    out = Path(config.out)
    # What would stop the run at its end had better stop it now.
    read_decisions(out)
    history.revision(out / history.HISTORY)
    if dry_run:
        preview = make_plan(config, cores, reread, may_force)
        preview.is_done = _is_done(preview)
        yield preview
        return

    def planned() -> Plan:
        plan = make_plan(config, cores, reread, may_force)
        check_space(Path(plan.index.extracts), plan.extract_bytes)
        return plan

    # A first run makes no folder until it knows that there is something to audit.
    plan = None if (out / layout.WORK).is_dir() else planned()
    with locked(out):
        compact_leftovers(extracts_folder(config), owner_of(out))
        if plan is None or (out / layout.INDEX).exists():
            plan = planned()
        if config.records and not publish.may_replace_records(out):
            raise UsageError(f"{out / layout.RECORDS} was not made by sral-batch: move it, or choose another out")
        _write_plan(plan)
        yield plan
        publish.note_reported(out, plan.index)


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


def _write_plan(plan: Plan) -> None:
    """Write a plan's manifests and index, and clear away what killed runs left."""
    out, key = plan.out, plan.index.key
    abort.claim_ownership()
    # Our lock is held and our outputs are atomic, so what a killed Snakemake left here means nothing.
    for leftover in ("locks", "incomplete"):
        shutil.rmtree(out / ".snakemake" / leftover, ignore_errors=True)
    plan.is_done = _is_done(plan)
    if plan.is_done:
        plan.manifests.clear()
    while plan.manifests:  # They are let go, since the plan is held for as long as the jobs run.
        (stage, job), manifest = plan.manifests.popitem()
        atomic.write_pieces(out / layout.manifest_file(stage, job), typed.json_pieces(manifest))
    if plan.store:
        plan.store.tidy(plan.index.owner)
        add_identities(plan.store.folder, plan.identities)
    plan.index.save(out / layout.INDEX)
    if not plan.index.correcting and not publish.is_current(out, key):
        (out / layout.done_file("publish", key)).unlink(missing_ok=True)
        for stage in ("tables", "report"):
            done = out / layout.done_file(stage, key)
            if not is_whole(done.parent) or not _matches_history(out, key):
                done.unlink(missing_ok=True)


def _is_done(plan: Plan) -> bool:
    """Whether every job of an audit is finished, and its results are in place and untouched."""
    index = plan.index
    return (
        not (index.correcting or plan.may_force)
        and not any(job.pending for jobs in index.jobs.values() for job in jobs.values())
        and all((plan.out / layout.done_file(stage, index.key)).exists() for stage in ("tables", "report", "publish"))
        and publish.is_current(plan.out, index.key)
    )


def _matches_history(out: Path, key: str) -> bool:
    """Whether the history of findings in place is the one that this tables job wrote. If not, it must run again."""
    try:
        concluded = history.revision(out / layout.job_folder("tables", key) / history.NEXT_HISTORY)
    except UsageError:
        return False
    return concluded == history.revision(out / history.HISTORY)
