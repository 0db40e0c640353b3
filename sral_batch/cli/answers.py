"""The commands that print the answers of a finished run: offsets and findings."""

from enum import StrEnum
from typing import Annotated

from typer import Argument, Option

from sral_batch.cli import options


class TableFormat(StrEnum):
    TEXT = "text"
    MARKDOWN = "markdown"
    LATEX = "latex"


def offsets(
    results: options.ResultsFolder,
    table_format: Annotated[
        TableFormat, Option("--format", case_sensitive=False, help="Markdown and LaTeX are for a paper.")
    ] = TableFormat.TEXT,
    exceptions: Annotated[
        bool, Option("--exceptions", help="List the products for which their period's offset does not hold.")
    ] = False,
) -> None:
    """Print what to add to sigma0, and for which dates."""
    from sral_batch import shell
    from sral_batch.pipeline.finished import FinishedRun
    from sral_batch.report.offsets import exception_table, notes, period_table, periods_of
    from sral_batch.report.text_tables import latex_text, markdown_text, wrapped
    from sral_batch.wording import say

    run = FinishedRun.at(results.expanduser().absolute())
    periods, excepted = run.offset_periods()
    table = exception_table(excepted) if exceptions else period_table(periods_of(periods), in_full=True)
    if not table.rows:
        say("No product is an exception." if exceptions else "No product of this run has records to add an offset to.")
        return
    remarks = list(notes(periods, run.summary))
    if table_format == TableFormat.MARKDOWN:
        lines = [*table.markdown(), "", *map(markdown_text, remarks)]
    elif table_format == TableFormat.LATEX:
        lines = [*table.latex(), "", *map(latex_text, remarks)]
    else:
        lines = [*table.lines(), "", *(line for remark in remarks for line in wrapped(remark))]
        if excepted and not exceptions:
            lines.append(f"To list the exceptions: {shell.command('offsets', run.out)} --exceptions")
    for line in lines:
        say(line)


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
