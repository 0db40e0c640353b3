"""The text that a run prints at its end."""

from collections.abc import Iterator
from pathlib import Path
from textwrap import shorten
from typing import Any

from sral_batch import layout
from sral_batch.physics.channels import C_BAND
from sral_batch.report.findings import Entry, accept_command, entries
from sral_batch.report.sentences import NOT_FOR_LEVEL2, offset_phrases, typical_phrases
from sral_batch.tables.codes import Status
from sral_batch.tables.rows.findings import UNSETTLED, FindingRow
from sral_batch.tables.storage import read_table, table_path
from sral_batch.wording import capitalised, counted, percent, stream_label

SHOWN = 20
"""The most entries of findings that are printed."""
LONGEST = 300
"""The most characters of a message, or a tenth of them for a finding with `keep_whole`."""


def closing_lines(summary: dict[str, Any], out: Path) -> Iterator[str]:
    """The lines that close a run, from its summary and the tables in the results folder `out`."""
    simulated = " (simulated data)" if summary["n_simulated"] else ""
    yield f"{counted(summary['n_products'], 'product')}, {counted(summary['n_compared'], 'record')} compared{simulated}"
    yield from (f"  {count:>7,}  {verdict}" for verdict, count in summary["verdicts"].items() if count)
    yield from _offsets(summary, out)
    reprocessings = read_table(out / layout.TABLES, "acceptance").to_pylist()
    medians = read_table(out / layout.TABLES, "pair_medians").to_pylist()
    yield from (line for row in reprocessings for line in _reprocessing(row, medians))
    if any(row["product_type"].startswith("SR_2") for row in reprocessings):
        yield "At Level 2 that judges the scale factor. How sigma0 differs is in the table level2_pair_cycles."
    if any(row["n_pairs_differing"] for row in reprocessings):
        yield "The offsets above make up for the constants alone: they do not join the pairs that differ beyond those."
    yield from _findings(summary, read_table(out / layout.TABLES, "findings").to_pylist(), out)
    yield from (f"Warning: {warning}" for warning in summary["warnings"])
    yield f"Report: {out / layout.REPORT}"


def news_lines(summary: dict[str, Any], out: Path, with_open: bool, fails_strict: bool) -> Iterator[str]:
    """The lines that a scheduled run mails: each new finding with its next step. None if there is nothing to tell."""
    statuses = UNSETTLED if with_open else ("new",)
    rows = [row for row in read_table(out / layout.TABLES, "findings").to_pylist() if row["status"] in statuses]
    if rows:
        counts = summary["finding_counts"]
        yield f"Findings: {', '.join(f'{counts[status]:,} {status}' for status in UNSETTLED if counts[status])}"
        yield from _entry_lines(entries(rows), out, with_next_step=True)
    elif fails_strict:
        yield "No finding is new, but products need attention (strict)."
    if rows or fails_strict:
        yield f"Report: {out / layout.REPORT}"


def _offsets(summary: dict[str, Any], out: Path) -> Iterator[str]:
    """The lines on the Level-1 offsets, and on where those of Level 2 are."""
    phrases, level2 = offset_phrases(summary), summary["level2"]
    yield from (f"Offset: {phrase}" for phrase in phrases)
    if phrases:
        yield NOT_FOR_LEVEL2
    if C_BAND.band in summary["config"].get("band", ()):
        yield f"{capitalised(C_BAND.fitted_remark)}."
    if level2["n_products"]:
        yield (
            f"Level 2: {table_path(out / layout.TABLES, 'level2_offsets')} has the offset of each sigma0 variable of"
            f" {counted(level2['n_products'], 'product')}. That of the scale factor is wrong for ocean sigma0."
        )
    if lacking := level2["n_lacking_an_offset"]:
        yield f"Level 2: some sigma0 has no offset in {counted(lacking, 'product')}; the table's message says why."


def _reprocessing(row: dict[str, Any], medians: list[dict[str, Any]]) -> Iterator[str]:
    """The lines for a row of the acceptance table. The reasons why a reprocessing fails are in its finding."""
    shares = [f"{percent(row[key])} {key}" for key in ("delivered", "covered") if row[key] is not None]
    status = {Status.FAILED: "FAILED", Status.UNJUDGED: "not judged"}.get(row["status"], row["status"])
    yield (
        f"Reprocessing: {stream_label(row['satellite'], row['product_type'])} {row['candidate_processing']} against"
        f" {row['reference_processing']} {status}" + (f" ({', '.join(shares)})" if shares else "")
    )
    if typical := typical_phrases(row, medians):
        yield f"  A typical twin's scale factor differs by {'; by '.join(typical)}."
    if row["joining_offsets"] and not row["n_pairs_differing"]:  # Otherwise its finding says what differs.
        yield f"  {capitalised(row['joining_offsets'])}."
    if row["mended"]:
        yield f"  {capitalised(row['mended'])}."


def _findings(summary: dict[str, Any], rows: list[FindingRow], out: Path) -> Iterator[str]:
    """The lines on the new and open findings or, if there are none, on what was not checked."""
    counts = ", ".join(f"{count:,} {status}" for status, count in summary["finding_counts"].items() if count)
    yield f"Findings: {counts or 'none'}"
    if unsettled := [row for row in rows if row["status"] in UNSETTLED]:
        yield from _entry_lines(entries(unsettled), out, with_next_step=False)
    else:
        yield "Not checked:"
        yield from (f"  {sentence}" for sentence in summary["not_checked"])


def _entry_lines(found: list[Entry], out: Path, with_next_step: bool) -> Iterator[str]:
    """The lines on some findings, and on how to accept one."""
    for entry in found[:SHOWN]:
        row = entry.row
        spread = row["status"] == "new" and 0 < row["n_new_products"] < row["n_products"]
        grown = f" New among them: {row['n_new_products']:,}, such as {row['example']}." if spread else ""
        message = shorten(entry.message, LONGEST * (10 if row["keep_whole"] else 1), placeholder=" ...")
        yield f"  {row['status']:<4}  {' '.join(entry.ids)}  {message}{grown}"
        if row["verdict"] and row["example"] and not grown:
            yield f"        Example: {row['example']}"
        if with_next_step and row["next_step"]:
            yield f"        Next: {row['next_step']}"
    if beyond := sum(len(entry.ids) for entry in found[SHOWN:]):
        yield f"  ... and {beyond:,} more in {table_path(out / layout.TABLES, 'findings')}"
    yield f"To accept one: {accept_command(out, found[0])}"
