"""The commands that print answers: offsets and findings."""

from collections.abc import Iterable
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from sral_batch import shell
from sral_batch.cli import options
from sral_batch.errors import UsageError

if TYPE_CHECKING:
    from sral_batch.lookup.selection import Selection
    from sral_batch.report.text_tables import TextTable


class TableFormat(StrEnum):
    TEXT = "text"
    MARKDOWN = "markdown"
    LATEX = "latex"


def offsets(
    results: Annotated[
        Path | None, Argument(metavar="[DIR]", help="The results of a run. Without them the constants alone answer.")
    ] = None,
    satellite: options.SelectedSatellite = None,
    baseline: Annotated[list[str] | None, Option(metavar="005.02", help="Select by baseline or collection.")] = None,
    platform: options.SelectedPlatform = None,
    timeliness: options.SelectedTimeliness = None,
    level: options.SelectedLevel = None,
    line: options.SelectedLine = None,
    table_format: Annotated[
        TableFormat, Option("--format", case_sensitive=False, help="Markdown and LaTeX are for a paper.")
    ] = TableFormat.TEXT,
    exceptions: Annotated[
        bool, Option("--exceptions", help="List the products for which their period's offset does not hold.")
    ] = False,
    calibrations: options.Calibrations = None,
    target_calibration: options.Target = None,
) -> None:
    """Print what to add to sigma0, and for which dates.

    With no results, --satellite and --baseline give the offset from the constants alone, and nothing is checked.
    """
    from sral_batch.lookup.selection import selection_of
    from sral_batch.wording import say

    selection = selection_of(
        satellite=satellite, baseline=baseline, platform=platform, timeliness=timeliness, level=level, line=line
    )
    if results is None:
        if exceptions:
            raise UsageError("--exceptions lists products of a run, and no folder is named")
        lines = _offsets_of_constants(selection, table_format, calibrations, target_calibration)
    else:
        if calibrations or target_calibration:
            option = "--calibrations" if calibrations else "--target-calibration"
            raise UsageError(f"results keep the constants and the target of their run: run it again with {option}")
        lines = _offsets_of_run(results.expanduser().absolute(), selection, table_format, exceptions)
    for text in lines:
        say(text)


def _offsets_of_constants(
    selection: "Selection", table_format: TableFormat, calibrations: str | None, target_calibration: str | None
) -> list[str]:
    """The lines on the offsets of some baselines, from the constants alone."""
    from sral_batch.lookup.constants import constants_notes, constants_table

    settings = options.configured(
        None, calibrations=calibrations, target_calibration=target_calibration
    ).audit_settings()
    target = settings.calibrations.get(settings.target_calibration)
    return _formatted(constants_table(selection, settings.calibrations, target), constants_notes(target), table_format)


def _offsets_of_run(out: Path, selection: "Selection", table_format: TableFormat, exceptions: bool) -> list[str]:
    """The lines on the selected periods of a run, or on their `exceptions`."""
    from sral_batch.lookup.selection import selected_periods
    from sral_batch.pipeline.finished import FinishedRun
    from sral_batch.report.offsets import exception_table, notes, period_table, periods_of

    run = FinishedRun.at(out)
    periods, excepted = selected_periods(*run.offset_periods(), selection)
    table = exception_table(excepted) if exceptions else period_table(periods_of(periods), in_full=True)
    if not table.rows:
        return [
            "No product is an exception." if exceptions else "No product of this run has records to add an offset to."
        ]
    lines = _formatted(table, notes(periods, run.summary), table_format)
    if excepted and not exceptions and table_format == TableFormat.TEXT:
        words = [word for key, values in selection.items() for word in (f"--{key}", ",".join(values))]
        lines.append(f"To list the exceptions: {' '.join([shell.command('offsets', run.out), *words])} --exceptions")
    return lines


def _formatted(table: "TextTable", remarks: Iterable[str], table_format: TableFormat) -> list[str]:
    """The lines of a table, and of the remarks below it."""
    from sral_batch.report.text_tables import latex_text, markdown_text, wrapped

    if table_format == TableFormat.MARKDOWN:
        return [*table.markdown(), "", *map(markdown_text, remarks)]
    if table_format == TableFormat.LATEX:
        return [*table.latex(), "", *map(latex_text, remarks)]
    return [*table.lines(), "", *(line for remark in remarks for line in wrapped(remark))]


def findings(
    results: options.ResultsFolder,
    ids: Annotated[list[str] | None, Argument(metavar="ID", help="The finding to show in full.")] = None,
) -> None:
    """List the findings, or show one in full.

    The gravest come first. A finding in full has its products and the next step.
    """
    from sral_batch.pipeline.accept import known_ids
    from sral_batch.pipeline.finished import FinishedRun
    from sral_batch.report.findings import entries, headline
    from sral_batch.report.terminal import finding_lines, title_table
    from sral_batch.wording import say

    run = FinishedRun.at(results.expanduser().absolute())
    found = entries(run.findings())
    if not ids:
        lines = [headline(run.summary, found)[0]]
        lines += ["", *title_table(found).lines()] if found else []
    else:
        wanted, lines = known_ids(run.out, ids, [each for entry in found for each in entry.ids]), []
        for entry in (entry for entry in found if set(entry.ids) & set(wanted)):
            lines += [*[""] * bool(lines), *finding_lines(entry, run.products_of(entry.ids), run.out)]
    for line in lines:
        say(line)
