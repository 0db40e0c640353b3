"""The commands that start Snakemake: `run` and `correct`."""

import csv
import sys
from collections import Counter
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer
from typer import Argument, Option

from sral_batch.cli import options
from sral_batch.errors import NeedsAttention, UsageError

if TYPE_CHECKING:
    from sral_batch.config.model import Config


def run(
    context: typer.Context,
    archives: Annotated[
        list[str] | None, Argument(metavar="ARCHIVE", help="Folders, products or remote archives.")
    ] = None,
    out: Annotated[str | None, Option(metavar="DIR", help="The folder for the results. Default: results.")] = None,
    extracts: Annotated[
        str | None, Option(metavar="FOLDER", help="The folder for the extracts. Default: DIR/extracts.")
    ] = None,
    keep_removed: Annotated[bool | None, Option(help="Also audit the extracts of removed products.")] = None,
    catalogue: Annotated[
        str | None, Option(metavar="REMOTE", help="List the products that this remote archive has and yours lack.")
    ] = None,
    config: options.ConfigFile = None,
    cores: options.Cores = None,
    dry_run: options.DryRun = False,
    fail_on: Annotated[
        str | None, Option(metavar="new|open", help="Exit with status 3 if a finding has this status.")
    ] = None,
    notify: Annotated[
        str | None, Option(metavar="COMMAND", help="Give the news, or why the run broke, to this shell command.")
    ] = None,
    watch: Annotated[bool | None, Option(help="Report late track, and NR, ST and NT that differ.")] = None,
    as_of: Annotated[str | None, Option(metavar="TIME", help="Judge what had been created by this UTC time.")] = None,
    grace_days: Annotated[float | None, Option(metavar="DAYS", help="How late track may be. Default: 3.")] = None,
    strict: Annotated[bool | None, Option(help="Exit with status 3 if a product fails a check.")] = None,
    retry_unreadable: Annotated[bool | None, Option(help="Read the products that failed again.")] = None,
    upgrade_extracts: Annotated[bool | None, Option(help="Renew the extracts of earlier releases.")] = None,
    records: Annotated[bool | None, Option(help="Also write every record to DIR/records.")] = None,
    verify_md5: Annotated[bool | None, Option(help="Check each product against its manifest's MD5.")] = None,
    compare: Annotated[bool | None, Option(help="Compare processings of the same track. Default: on.")] = None,
    satellite: options.SelectedSatellite = None,
    baseline: options.SelectedBaseline = None,
    platform: options.SelectedPlatform = None,
    timeliness: options.SelectedTimeliness = None,
    level: options.SelectedLevel = None,
    line: options.SelectedLine = None,
    cycles: options.SelectedCycles = None,
    start: options.Start = None,
    end: options.End = None,
    site: Annotated[list[str] | None, Option(metavar="NAME", help="Cross sections over a built-in site.")] = None,
    band: options.Bands = None,
    tolerance_db: options.Tolerance = None,
    target_calibration: options.Target = None,
    calibrations: options.Calibrations = None,
    min_covered: Annotated[
        float | None, Option(metavar="SHARE", help="The share of the ocean that a reprocessing must cover.")
    ] = None,
    max_delta_db: Annotated[
        float | None, Option(metavar="DB", help="The most by which a term of a reprocessing may differ.")
    ] = None,
    expect_power_db: Annotated[
        list[str] | None, Option(metavar="sar=1.2", help="By how much a reprocessing is meant to raise the waveforms.")
    ] = None,
    expect_calibration: Annotated[
        str | None, Option(metavar="NAME", help="The calibration that a reprocessing must be on.")
    ] = None,
    max_connections: Annotated[int | None, Option(metavar="N", help="Downloads at a time. Default: 4.")] = None,
    profile: options.Profile = "local",
    slurm_account: options.Account = None,
    slurm_partition: options.Partition = None,
    dask_scheduler: options.Scheduler = None,
) -> None:
    """Audit archives, and write tables and a report.

    A selection takes several values, repeated or separated by commas. With none, all of Level 1 is audited. Options
    after -- go to Snakemake.
    """
    from sral_batch.pipeline.news import notifying_of_break

    with notifying_of_break(None if dry_run else notify or _notify_in(config)):
        chosen = options.configured(
            config, archives=archives, out=out, strict=strict, retry_unreadable=retry_unreadable, records=records,
            verify_md5=verify_md5, compare=compare, satellite=satellite, baseline=baseline, platform=platform,
            timeliness=timeliness, level=level, line=line, cycles=cycles, start=start, end=end, sites=site,
            tolerance_db=tolerance_db, target_calibration=target_calibration, calibrations=calibrations,
            slurm_account=slurm_account, slurm_partition=slurm_partition, dask_scheduler=dask_scheduler,
            extracts=extracts, keep_removed=keep_removed, catalogue=catalogue, fail_on=fail_on, notify=notify,
            min_covered=min_covered, max_delta_db=max_delta_db, max_connections=max_connections, watch=watch,
            as_of=as_of, grace_days=grace_days, band=band, upgrade_extracts=upgrade_extracts,
            expect_power_db=expect_power_db, expect_calibration=expect_calibration,
        )  # fmt: skip
        status = run_workflow(chosen, cores, profile, dry_run, context.obj)
    raise typer.Exit(status)


def _notify_in(config: Path | None) -> str | None:
    """The key notify of a config file, whatever is wrong with its other keys."""
    from sral_batch.config.yaml_input import read_yaml

    with suppress(UsageError):
        command = read_yaml(config.expanduser()).get("notify") if config else None
        return command if isinstance(command, str) else None
    return None


def run_workflow(
    config: "Config", cores: int | None, profile: str, dry_run: bool, extra: list[str], brief: bool = False
) -> int:
    """Plan and run an audit, print its results, and return the exit status that `strict` and `fail_on` ask for.

    With `brief`, neither the plan nor a log of the progress is printed.
    """
    from sral_batch.cli import progress
    from sral_batch.findings.decisions import fails
    from sral_batch.pipeline.audit_run import carry_out
    from sral_batch.pipeline.launch import Launch
    from sral_batch.pipeline.news import fails_strict, report_news
    from sral_batch.pipeline.session import audit_session

    launch = Launch.of(config, cores, profile, dry_run, extra)
    with audit_session(config, launch.cores, launch.dry_run, launch.forces_all) as plan:
        # Cron mails whatever is printed.
        only_news = config.watch and not launch.dry_run and not sys.stdout.isatty()
        if not (only_news or brief):
            progress.print_plan(plan, launch.dry_run)
        with progress.shown(plan, quiet=launch.echoes or only_news or (brief and not sys.stdout.isatty())) as tick:
            summary = carry_out(plan, launch, tick)
        if summary is None:
            if not launch.dry_run:
                print("The Snakemake options left the results as they were.")
            return 0
        needs_attention = fails_strict(config, summary)
        if only_news:
            progress.print_news(summary, plan.out, with_open=config.fail_on == "open", fails_strict=needs_attention)
        else:
            progress.print_closing_text(summary, plan.out)
        sys.stdout.flush()  # News that a full disk or a closed pipe has swallowed must stay new.
        if not report_news(config, plan.out, plan.index.key) and summary["finding_counts"]["new"]:
            progress.print_kept_news(plan.out)
    return NeedsAttention.exit_status if needs_attention or fails(summary, config.fail_on) else 0


def correct(
    context: typer.Context,
    results: Annotated[str, Argument(metavar="DIR", help="The results of a run.")],
    to: Annotated[str, Option(metavar="DEST", help="The folder for the copies, outside the archive.")],
    config: options.ConfigFile = None,
    cores: options.Cores = None,
    dry_run: options.DryRun = False,
    profile: options.Profile = "local",
    slurm_account: options.Account = None,
    slurm_partition: options.Partition = None,
    dask_scheduler: options.Scheduler = None,
) -> None:
    """Write corrected copies of a run's products.

    The offset is added to the Ku scale factors, with the constants and the target of that run. A config file can only
    say how the copying is run.
    """
    from sral_batch import layout
    from sral_batch.cli import progress
    from sral_batch.config.files import absolute
    from sral_batch.correction.listing import Status, outdated_warning
    from sral_batch.pipeline.launch import Launch, run_snakemake
    from sral_batch.pipeline.session import correction_session

    chosen = options.configured(
        config, out=results, slurm_account=slurm_account, slurm_partition=slurm_partition, dask_scheduler=dask_scheduler
    )
    launch, dest = Launch.of(chosen, cores, profile, dry_run, context.obj), Path(absolute(to, Path.cwd()))
    with correction_session(chosen, dest, launch.cores, launch.dry_run) as plan:
        progress.print_plan(plan, launch.dry_run)
        with progress.shown(plan, quiet=launch.echoes) as tick:
            run_snakemake(plan, launch, tick)
        if not (plan.out / layout.job_folder("corrections", plan.index.key) / layout.CORRECTIONS).exists():
            return
    with (dest / layout.CORRECTIONS).open(encoding="utf-8", newline="") as listing:
        rows = list(csv.DictReader(listing))
    progress.list_uncorrected(rows)
    counts = Counter(row["status"] for row in rows)
    outdated = f", {counts[Status.OUTDATED]} outdated" if counts[Status.OUTDATED] else ""
    totals = f"{counts[Status.CORRECTED]} corrected in {dest}, {counts[Status.SKIPPED]} skipped{outdated}"
    print(f"{totals}. List: {dest / layout.CORRECTIONS}")
    if warning := outdated_warning(counts.elements(), dest):
        print(warning)
