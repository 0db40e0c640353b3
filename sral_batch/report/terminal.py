"""The text that a run prints at its end, and the findings as the command of that name prints them."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pyarrow as pa

from sral_batch import layout, shell
from sral_batch.physics.channels import C_BAND, MODES
from sral_batch.report import offsets, sentences
from sral_batch.report.findings import Entry, accept_command, count_by_status, entries, headline
from sral_batch.report.text_tables import TextTable, wrapped
from sral_batch.tables.codes import Status
from sral_batch.tables.rows.compare import COMPARISON
from sral_batch.tables.rows.findings import UNSETTLED
from sral_batch.tables.storage import read_table
from sral_batch.wording import capitalised, counted, percent, stream_label, with_error

SCREEN = 34
"""The lines of the closing text. With the two that the demo prints first, they fit a terminal of 36."""
MOST_MAILED = 20
"""The most findings that a scheduled run mails."""
MOST_MESSAGE_LINES = 8
ROUNDING_DB = 0.01
"""What the rounding of two products can leave in the mean of their difference."""


@dataclass
class _Section:
    """A part of the closing text. Its entries are cut short where the screen is full."""

    head: list[str]
    entries: list[list[str]]
    """The lines of each entry, in the order in which they are printed."""
    where: str
    """Where to find the entries that are left out."""
    foot: list[str] = field(default_factory=list)
    by_priority: list[int] | None = None
    """The positions of the entries, beginning with those that are left out last. By default their own order."""

    def lines(self, n_entries: int) -> list[str]:
        """The section with so many entries, and the number of the others."""
        chosen = sorted((self.by_priority or range(len(self.entries)))[:n_entries])
        more = [f"... and {n_more:,} more: {self.where}"] if (n_more := len(self.entries) - len(chosen)) else []
        return [*self.head, *(line for at in chosen for line in self.entries[at]), *more, *self.foot]


def closing_lines(summary: dict[str, Any], out: Path) -> list[str]:
    """The lines that close a run, from its summary and the tables in the results folder `out`."""
    found = entries(_rows(out, "findings"))
    state = wrapped(f"{headline(summary, found)[0]} {sentences.totals(summary)}")
    last = f"Report: {out / layout.REPORT}"
    warnings = [wrapped(f"Warning: {warning}", indent="  ") for warning in summary["warnings"]]
    before = [_offsets(summary, out), _reprocessings(out)]
    after = [_Section([], warnings, "see the report")]
    for choice in _findings_sections(found, summary, out):  # Whole messages if all fits, and else a line each.
        sections = [section for section in (*before, choice, *after) if section.entries or section.foot]
        shown = _share_lines(sections, SCREEN - len(state) - 1 - len(sections))
        if shown == [len(section.entries) for section in sections]:
            break
    return [*state, *(line for each, n in zip(sections, shown, strict=True) for line in ("", *each.lines(n))), last]


def _findings_sections(found: Sequence[Entry], summary: dict[str, Any], out: Path) -> list[_Section]:
    """The ways to show the findings that need attention, the fullest first. With none, what was not checked."""
    counts = [f"{n:,} {status}" for status, n in count_by_status(found).items() if n and status not in UNSETTLED]
    settled = [f"Earlier findings: {', '.join(counts)}."] if counts else []
    unsettled = [entry for entry in found if entry.row["status"] in UNSETTLED]
    if not unsettled:
        not_checked = [wrapped(f"  {sentence}", indent="    ") for sentence in summary["not_checked"]]
        return [_Section([*settled, "Not checked:"], not_checked, "see the report")]
    foot = [*settled, f"To see one in full, add its id: {shell.command('findings', out)}"]
    tables = _with_messages(unsettled), title_table(unsettled).aligned(1)
    return [_Section(head, rows, "the next command lists all", foot) for head, *rows in tables]


def _share_lines(sections: Sequence[_Section], n_lines: int) -> list[int]:
    """How many entries of each section fit into so many lines. They take turns, and each has one at least."""
    counts = [min(1, len(section.entries)) for section in sections]

    def fits(wanted: list[int]) -> bool:
        return sum(len(section.lines(n)) for section, n in zip(sections, wanted, strict=True)) <= n_lines

    if fits(everything := [len(section.entries) for section in sections]):
        return everything
    for _ in range(n_lines):
        for at, section in enumerate(sections):
            if counts[at] < len(section.entries) and fits(more := [*counts[:at], counts[at] + 1, *counts[at + 1 :]]):
                counts = more
    return counts


def _rows(out: Path, name: str) -> list[Any]:
    """The rows of a table of the results, with times in UTC and without a zone. To give one, pyarrow imports pandas."""
    table = read_table(out / layout.TABLES, name)
    fields = [each.with_type(pa.timestamp("us")) if pa.types.is_timestamp(each.type) else each for each in table.schema]
    return list(table.cast(pa.schema(fields)).to_pylist())


def _offsets(summary: dict[str, Any], out: Path) -> _Section:
    """The periods of the offsets. The first product type has room before the others, and an offset before a zero."""
    periods = offsets.periods_of(_rows(out, "offset_periods"))
    head, *rows = offsets.period_table(periods, in_full=False).aligned(2)
    target = sentences.target_label(summary)
    if all(period.is_level2 for period in periods):
        foot = [f"They lead to the {target} constants with no system bias."] if periods else []
    else:
        advice = "" if periods[-1].is_level2 else ": audit that with --level L2"
        foot = wrapped(f"They lead to {target}. Those of Level 1 are wrong for Level-2 ocean sigma0{advice}.")
    if C_BAND.band in summary["config"].get("band", ()):
        foot.append(f"{capitalised(C_BAND.fitted_remark)}.")
    ranks = [
        (each.row["product_type"] != periods[0].row["product_type"], each.row["offset_db"] == 0) for each in periods
    ]
    by_priority = sorted(range(len(periods)), key=ranks.__getitem__)
    return _Section(head if rows else [], rows, shell.command("offsets", out), foot, by_priority)


def _reprocessings(out: Path) -> _Section:
    """The verdict on each reprocessing, the gravest first. Why one fails is in its finding."""
    medians, rows = _rows(out, "pair_medians"), []
    acceptance = sorted(_rows(out, "acceptance"), key=lambda row: list(Status).index(row["status"]))
    for row in acceptance:
        status = {Status.FAILED: "FAILED", Status.UNJUDGED: "not judged"}.get(row["status"], row["status"])
        rows.append([
            f"{stream_label(row['satellite'], row['product_type'])} {row['candidate_processing']}",
            row["reference_processing"], status,
            *("" if row[key] is None else percent(row[key]) for key in ("delivered", "covered")),
            f"{row['n_mended']:,}" if row["n_mended"] else "", _typical_difference(row, medians),
        ])  # fmt: skip
    headings = ["Reprocessing", "Against", "Verdict", "Delivered", "Covered", "Mended", "Scale factor differs by (dB)"]
    if not rows:
        return _Section([], [], "")
    head, *lines = TextTable(headings, rows, headings[3:6]).without_empty_columns().aligned(2)
    foot = list(_remaining(_rows(out, "joining_offsets")))
    if count := len(read_table(out / layout.TABLES, "redeliver", ["product"])):
        foot.append(f"To deliver again: {counted(count)}, in {out / layout.REDELIVER_CSV}")
    return _Section(head, lines, "see the report", foot)


def _remaining(joining: Sequence[Mapping[str, Any]]) -> Iterator[str]:
    """A sentence on the most that sound twins surely differ by beyond their constants, if they do."""
    sure = [row for row in joining if abs(row["remaining_db"]) > max(3 * (row["error_db"] or 0), ROUNDING_DB)]
    if sure:
        row = max(sure, key=lambda each: abs(each["remaining_db"]))
        whose = f"{stream_label(row['satellite'], row['product_type'])} {row['candidate_processing']}"
        more = f", and less in {counted(len(sure) - 1, 'other row')}" if len(sure) > 1 else ""
        yield from wrapped(
            f"The offsets above do not join sound twins: {with_error(row['remaining_db'], row['error_db'])} remains"
            f" beyond the constants in {row['mode'].upper()} of {whose}{more}. Use the table joining_offsets."
        )


def _typical_difference(comparison: Mapping[str, Any], medians: Sequence[Mapping[str, Any]]) -> str:
    """The median difference of the twins that have the commonest two calibrations, as '+0.460 SAR, +0.459 PLRM'."""
    own = [row for row in medians if all(row[key] == comparison[key] for key in COMPARISON)]
    by_mode = {row["mode"]: row for row in sorted(own, key=lambda row: row["n_pairs"])}
    sizes = {mode: f"{by_mode[mode]['delta_median_db']:+z.3f}" for mode in MODES if mode in by_mode}
    return ", ".join(f"{size} {mode.upper()}" for mode, size in sizes.items())


# ---- Findings


def title_table(found: Sequence[Entry]) -> TextTable:
    """A line for each finding: where, when and what, in a few words."""
    rows = []
    for entry in found:
        row = entry.row
        where = " ".join(filter(None, (row["satellite"], row["processing"])))
        since = f"{row['start']:%Y-%m-%d}" if row["start"] else ""
        count = f"{row['n_products']:,}" if row["n_products"] else ""
        rows.append([" ".join(entry.ids), row["status"], where, since, count, entry.title])
    return TextTable(["Findings", "Status", "Where", "From", "Products", "What"], rows, {"Products"})


def _with_messages(found: Sequence[Entry]) -> list[list[str]]:
    """The lines of the headings, and then those of each finding, with its whole message and an example."""
    rows = [[" ".join(entry.ids), entry.row["status"], entry.message] for entry in found]
    head, *lines = TextTable(["Findings", "Status", "What"], rows).aligned(MOST_MESSAGE_LINES)
    return [
        head,
        *([*own, *(f"  {each}" for each in _example(entry))] for entry, own in zip(found, lines, strict=True)),
    ]


def _has_grown(entry: Entry) -> bool:
    """Whether a finding that has been reported is new again by further products."""
    return entry.row["status"] == "new" and 0 < entry.row["n_new_products"] < entry.row["n_products"]


def _example(entry: Entry) -> list[str]:
    """A line with a product by which the finding has grown, or else with a faulty one. None if there is neither."""
    row = entry.row
    if _has_grown(entry):
        return [f"{row['n_new_products']:,} new, such as {row['example']}"]
    return [f"Example: {row['example']}"] if row["verdict"] and row["example"] else []


def finding_lines(entry: Entry, products: Sequence[str], out: Path) -> Iterator[str]:
    """One finding in full, with its products. A command stays on one line, to be pasted."""
    row = entry.row
    seen = f"first seen {row['first_seen']:%Y-%m-%d}, last seen {row['last_seen']:%Y-%m-%d}"
    yield f"{' '.join(entry.ids)}: {row['status']}, {seen}"
    yield from wrapped(entry.message)
    if row["why"]:
        yield from wrapped(f"{'Accepted' if row['status'] == 'accepted' else 'Accepted earlier'}: {row['why']}")
    yield from _example(entry) if _has_grown(entry) else ()
    if products:
        yield from ("", f"{capitalised(counted(len(products)))}:", *(f"  {product}" for product in products))
    elif row["example"]:
        yield from ("", f"Example: {row['example']}")
    if row["status"] != "resolved":
        yield from ("", f"Next step: {row['next_step']}") if row["next_step"] else ()
    if command := accept_command(out, [entry]):
        yield f"To accept it: {command}"


def news_lines(summary: dict[str, Any], out: Path, with_open: bool, fails_strict: bool) -> Iterator[str]:
    """The lines that a scheduled run mails: each new finding with its next step. None if there is nothing to tell."""
    found = entries(_rows(out, "findings"))
    news = [entry for entry in found if entry.row["status"] in (UNSETTLED if with_open else ("new",))]
    if news:
        counts = count_by_status(found)
        yield f"Findings: {', '.join(f'{counts[status]:,} {status}' for status in UNSETTLED if counts[status])}"
        for entry in news[:MOST_MAILED]:
            yield from _mailed(entry)
        if len(news) > MOST_MAILED:
            yield f"  ... and {len(news) - MOST_MAILED:,} more: {shell.command('findings', out)}"
        if command := accept_command(out, news):
            yield f"To accept one: {command}"
    elif fails_strict:
        yield "No finding is new, but products need attention (strict)."
    if news or fails_strict:
        yield f"Report: {out / layout.REPORT}"


def _mailed(entry: Entry) -> Iterator[str]:
    """The lines of one finding in a mail: its message, an example and the next step."""
    row = entry.row
    yield f"  {row['status']:<4}  {' '.join(entry.ids)}  {wrapped(entry.message, 3000, 1)[0]}"
    yield from (f"        {line}" for line in _example(entry))
    if row["next_step"]:
        yield f"        Next: {row['next_step']}"
