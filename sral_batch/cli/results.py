"""The commands that work on the results of a finished run: accept, fit and prune."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sral_batch import shell
from sral_batch.cli import options
from sral_batch.errors import UsageError

if TYPE_CHECKING:
    from sral_batch.pipeline.fit import Fitted


MOST_LISTED = 10
"""The most products that `fit` names as left out, for each satellite and side."""


def accept(
    results: options.ResultsFolder,
    ids: Annotated[list[str], Argument(metavar="ID", help="The findings, as the run and the report name them.")],
    why: Annotated[str, Option(metavar="TEXT", help="The reason, for those who read the decision later.")],
) -> None:
    """Accept findings, and record why.

    The decision goes into DIR/accepted.txt. A finding that spreads to more products or dates is new again.
    """
    from sral_batch.findings.decisions import FILE
    from sral_batch.pipeline.accept import accept_findings
    from sral_batch.wording import say

    out = results.expanduser()
    accepted = accept_findings(out, ids, why)
    for finding in accepted.recorded:
        say(f"Accepted {finding.id}: {finding.description.message}")
    for name, reason in accepted.skipped.items():
        say(f"Left {name} alone: {reason}.")
    if accepted.recorded:
        say(f"Recorded in {out / FILE}.{'' if accepted.shown else ' The results will show it after the next run.'}")


def fit(
    results: options.ResultsFolder,
    name: Annotated[str, Option("--name", metavar="NAME", help="What to call the calibration.")],
    to: Annotated[Path, Option(metavar="FILE", help="The file to write, or an earlier one of fit's to add to.")],
    satellite: options.SelectedSatellite = None,
    baseline: options.SelectedBaseline = None,
    platform: options.SelectedPlatform = None,
    timeliness: options.SelectedTimeliness = None,
    level: options.SelectedLevel = None,
    line: options.SelectedLine = None,
    cycles: options.SelectedCycles = None,
    start: options.Start = None,
    end: options.End = None,
    band: Annotated[list[str] | None, Option(metavar="ku,c", help="The bands to learn. Default: the run's.")] = None,
    side: Annotated[str | None, Option(metavar="A|B", help="Learn this instrument side alone.")] = None,
    tolerance_db: options.Tolerance = None,
) -> None:
    """Learn constants that nobody has published.

    They are fitted to a run's extracts, for use with --calibrations. Only their sum can be known, for each satellite,
    side and mode.
    """
    from sral_batch.physics.calibration import SIDES
    from sral_batch.pipeline.fit import fit_calibration
    from sral_batch.wording import say

    if side is not None and side.strip().upper() not in SIDES:
        raise UsageError(f"side: {side!r} is neither A nor B")
    selection = options.configured(
        None, satellite=satellite, baseline=baseline, platform=platform, timeliness=timeliness, level=level,
        line=line, cycles=cycles, start=start, end=end, band=band, tolerance_db=tolerance_db,
    )  # fmt: skip
    side = side and side.strip().upper()
    fitted = fit_calibration(results.expanduser().absolute(), name, to.expanduser(), selection, side, tolerance_db)
    for text in _fit_lines(fitted):
        say(text)
    done = f"Replaced {fitted.name} in" if fitted.replaced else "Wrote"
    say(f"{done} {to}. Use it with: {shell.options({'calibrations': to})}")


def _fit_lines(fitted: "Fitted") -> Iterator[str]:
    """The lines that `fit` prints on a learnt calibration."""
    from sral_batch.wording import counted

    yield f"{fitted.name} (learnt): only the sum of the constants can be known, for each mode."
    if fitted.n_tried < fitted.n_selected:
        yield f"Of {fitted.n_selected:,} selected products, {fitted.n_tried:,} were taken, spread evenly in time."
    for constants in fitted.lessons:
        learnt = constants.learnt
        dates = f"{learnt.start:%Y-%m-%d} to {learnt.stop:%Y-%m-%d}"
        yield f"{constants.satellite}, side {constants.side}: {counted(learnt.n_products, 'product')}, {dates}"
        for mode, each in learnt.sums.items():
            against = "".join(
                f", {by[mode]:+.3f} dB from {name}" for name, by in constants.departure_db.items() if mode in by
            )
            yield f"  {mode.upper():<4} {each.sum_db:.4f} +/- {each.uncertainty_db:.4f} dB{against}"
        for product, cause in list(constants.left_out.items())[:MOST_LISTED]:
            yield f"Warning: {product} was left out: {cause}."
        if len(constants.left_out) > MOST_LISTED:
            yield f"Warning: {len(constants.left_out) - MOST_LISTED:,} more were left out."
    yield from (f"Warning: {warning}" for warning in fitted.warnings)
    if fitted.lost:
        lost = counted(len(fitted.lost), "product")
        yield f"Warning: no sound extract of {lost}, such as {fitted.lost[0]}. Another run makes them again."


def prune(
    results: options.ResultsFolder,
    dry_run: options.DryRun = False,
    include_removed: Annotated[
        bool, Option("--include-removed", help="Also free the extracts of products that have left the archives.")
    ] = False,
) -> None:
    """Delete the extracts that the last run did not use.

    Those of products that have left the archive are kept, and so are those that a run with --keep-removed relies on,
    unless you add --include-removed.
    """
    from sral_batch.pipeline.prune import pruning
    from sral_batch.wording import counted, say, size_text

    out = results.expanduser().absolute()
    with pruning(out, dry_run, include_removed) as plan:
        folder, removed = plan.store.folder, counted(len(plan.removed), "removed product")
        if plan.removed and not include_removed:
            say(f"Spared: the extracts of {removed}, which could not be made again. --include-removed frees them.")
        if plan.kept:
            relied_on = f"the extracts of {counted(len(plan.kept), 'product')} that a run with --keep-removed relies on"
            say(f"Warning: this also frees {relied_on}." if include_removed else f"Spared: {relied_on}.")
        if not plan.surpluses and not plan.damaged:
            say(f"Nothing to free in {folder}{'' if plan.removed or plan.kept else ': the last run used all of it'}.")
            return
        damaged = f" and {counted(len(plan.damaged), 'damaged pack')}" if plan.damaged else ""
        amount = size_text(plan.n_bytes)
        say(f"To free in {folder}: {amount}, in {counted(plan.n_extracts, 'unused extract')}{damaged}.")
        if plan.removed and include_removed:
            say(f"Warning: these include the extracts of {removed}, which cannot be made again.")
        if not folder.is_relative_to(out):
            lost = ", and lose those that have left the archives" if include_removed else ""
            say(f"Warning: other results folders may share these extracts. They would read their products again{lost}.")
        if dry_run:
            say("Dry run: nothing was freed.")
        else:
            plan.carry_out()
            say(f"Freed {amount}.")
