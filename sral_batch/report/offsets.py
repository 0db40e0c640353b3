"""The periods of the offsets in words: as a table for a terminal or a paper, and as offsets.csv."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from datetime import date, datetime
from operator import itemgetter
from pathlib import Path
from typing import Any

from sral_batch.archive.names import LEVELS
from sral_batch.physics.channels import MODES
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.report.sentences import target_label
from sral_batch.report.text_tables import TextTable
from sral_batch.tables.modes import in_mode_order, merge_modes, side_by_side
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow
from sral_batch.tables.storage import write_csv
from sral_batch.wording import stream_label

NOTE = "EUM/RSP/TEN/23/1376566"
ADD = "Add (dB)"
NO_OFFSET = "none"
LEVEL1_NOTES = (
    "Level 1: add the offset to the Ku-band scale factor or to a sigma0 that was derived with it.",
    "A Level-1 offset is not for Level-2 ocean sigma0: its system bias changes with the baseline too.",
)
LIMITS_NOTE = (
    "An offset makes up for the constants alone. It is no absolute calibration. It removes no step of sig0_cal or of"
    " the waveforms. It is not for the C band."
)
LEARNT_NOTE = "An offset that is marked as learnt rests on constants that were fitted and are not published."


@dataclass(frozen=True)
class Period:
    """The rows of offset_periods that share a line: those of the modes and variables with one period and offset."""

    rows: list[OffsetPeriodRow]
    applies_to: str
    """Its modes, or its Level-2 retrackers, as 'SAR, PLRM' or 'SAR ocean'."""
    timeliness: str
    """Empty unless its processing has rows for several."""
    baseline: str | None
    """None unless its processing has rows for several."""

    @property
    def row(self) -> OffsetPeriodRow:
        """The first row, which stands for all but in mode, variable and counts."""
        return self.rows[0]

    @property
    def processing(self) -> str:
        return f"{self.row['processing']} {self.timeliness}".strip()

    @property
    def short_name(self) -> str:
        """Its processing, as 'marine 005 O', or as 'marine 005.01 O' where that has several baselines."""
        row = self.row
        words = row["line"], self.baseline or row["collection"], row["platform"], self.timeliness
        return " ".join(filter(None, words))

    @property
    def offset(self) -> str:
        return offset_text(self.row["offset_db"])

    @property
    def is_level2(self) -> bool:
        return LEVELS[self.row["product_type"]] == "L2"

    def count(self, column: str) -> str:
        """A count, with each value that its rows have, as '3 / 1'."""
        return side_by_side(f"{dict(row)[column]:,}" for row in self.rows)


def offset_text(offset_db: float | None) -> str:
    return NO_OFFSET if offset_db is None else f"{offset_db:+z.3f}"


def periods_of(rows: Sequence[OffsetPeriodRow]) -> list[Period]:
    """Group the rows of offset_periods into lines, by product type and satellite, and then in order of time."""
    processing_of = itemgetter("satellite", "product_type", "processing")
    variables, timelinesses, baselines = defaultdict(set), defaultdict(set), defaultdict(set)
    for row in rows:
        variables[processing_of(row)].add((row["mode"], row["variable"] or ""))
        timelinesses[processing_of(row)].add(row["timeliness"])
        baselines[processing_of(row)].add(row["baseline"])

    def line_of(row: OffsetPeriodRow) -> tuple[object, ...]:
        return (
            processing_of(row),
            row["baseline"],
            row["timeliness"],
            row["start"],
            row["stop"],
            offset_text(row["offset_db"]),
            row["cause"],
        )

    periods = []
    for shared in merge_modes(in_mode_order(sorted(rows, key=lambda row: row["variable"] or "")), line_of):
        processing = processing_of(shared[0])
        timeliness = shared[0]["timeliness"] if len(timelinesses[processing]) > 1 else ""
        baseline = shared[0]["baseline"] if len(baselines[processing]) > 1 else None
        periods.append(Period(shared, _applies_to(shared, variables[processing]), timeliness, baseline))
    return sorted(periods, key=_order)


def _order(period: Period) -> tuple[object, ...]:
    """The sort key of a line. A reprocessing follows the operational products, and ocean sigma0 leads at Level 2."""
    row = period.row
    line, platform = row["line"] or "", row["platform"] or ""
    has_ocean = any((found := sigma0_variable(each["variable"] or "")) and found.is_ocean for each in period.rows)
    kind = list(LEVELS).index(row["product_type"])
    return kind, row["satellite"], line, platform, row["start"], not has_ocean, MODES.index(row["mode"])


def _applies_to(rows: Sequence[OffsetPeriodRow], of_processing: set[tuple[str, str]]) -> str:
    """Name some rows' modes and variables in few words, given every mode and variable of their processing."""
    phrases = []
    for mode in dict.fromkeys(row["mode"] for row in rows):
        own = {row["variable"] or "" for row in rows if row["mode"] == mode}
        others = {variable for each, variable in of_processing if each == mode} - own
        phrases.append(f"{mode.upper()} {' and '.join(_short_names(own, others))}".strip())
    return ", ".join(phrases)


def _short_names(variables: set[str], others: set[str]) -> list[str]:
    """The fewest names that tell some variables of a mode from its others, as ['ocean'] or ['other than ocean']."""

    def retracker(variable: str) -> str:
        return found.retracker if (found := sigma0_variable(variable)) else variable

    other_retrackers = set(map(retracker, others))
    # A retracker stands for its variables only if they are all meant.
    names = sorted({each if retracker(each) in other_retrackers else retracker(each) for each in variables})
    if len(names) > 1 and len(other_retrackers) <= 1 and other_retrackers.isdisjoint(map(retracker, variables)):
        return [f"other than {other}" for other in other_retrackers]
    return names


def period_table(periods: Sequence[Period], in_full: bool) -> TextTable:
    """A row for each period. `in_full` names every Level-2 variable, and gives times where days will not do.

    It also gives the baselines a column, where they say more than the collections do. Without it there is no room for
    that, and a baseline takes the place of a collection that has several.
    """
    has_baselines = in_full and any(period.row["baseline"] != period.row["collection"] for period in periods)
    headings = ["Offsets", "Processing", *["Baseline"] * has_baselines, "From", "To", "Cycles", ADD]
    headings += ["Products", "Exceptions", "For"]
    rows, with_times = [], _changing_within_a_day(periods) if in_full else set()
    for period in periods:
        row, variables = period.row, [each["variable"] for each in period.rows if each["variable"]]
        cycles = "-".join(str(end) for end in dict.fromkeys([row["first_cycle"], row["last_cycle"]]) if end is not None)
        applies_to = ", ".join(variables) if in_full and variables else period.applies_to
        remarks = [row["cause"], "learnt" if any(each["learnt"] for each in period.rows) else None]
        remark = f" ({', '.join(filter(None, remarks))})" if any(remarks) else ""
        pattern = "%Y-%m-%d %H:%M" if _series(period) in with_times else "%Y-%m-%d"
        rows.append([
            stream_label(row["satellite"], row["product_type"]), period.processing if in_full else period.short_name,
            *[row["baseline"] or ""] * has_baselines, f"{row['start']:{pattern}}", f"{row['stop']:{pattern}}", cycles,
            period.offset, period.count("n_products"), period.count("n_exceptions"), applies_to + remark,
        ])  # fmt: skip
    return TextTable(headings, rows, {ADD, "Products", "Exceptions"})


def _series(period: Period) -> tuple[str, ...]:
    return period.row["satellite"], period.row["product_type"], period.processing


def _changing_within_a_day(periods: Sequence[Period]) -> set[tuple[str, ...]]:
    """The `_series` in which one period begins on the day on which an earlier one ends."""
    first_ending: dict[tuple[tuple[str, ...], date], datetime] = {}
    for period in sorted(periods, key=lambda each: each.row["start"]):
        first_ending.setdefault((_series(period), period.row["stop"].date()), period.row["start"])
    starts = ((_series(period), period.row["start"]) for period in periods)
    return {series for series, start in starts if first_ending.get((series, start.date()), start) < start}


def exception_table(exceptions: Iterable[OffsetExceptionRow]) -> TextTable:
    """A row for each product that is an exception, with the modes or variables in which it is one."""

    def line_of(row: OffsetExceptionRow) -> tuple[str, str, str | None]:
        return row["product"], offset_text(row["offset_db"]), row["cause"]

    rows = []
    for shared in merge_modes(sorted(in_mode_order(exceptions), key=itemgetter("product")), line_of):
        product, offset, cause = line_of(shared[0])
        names = ", ".join(row["variable"] or row["mode"].upper() for row in shared)
        rows.append([product, offset, f"{names} ({cause})"])
    return TextTable(["Exception", ADD, "For"], rows, {ADD})


def source_note(target: str, version: str) -> str:
    """The sentence on where offsets come from, given the label of their target and the version of sral-batch."""
    return (
        f"Offsets to the {target} constants by EUMETSAT's Sentinel-3 SRAL Radar Budget Equation ({NOTE} v1A)."
        f" Computed with sral-batch {version}."
    )


def notes(rows: Sequence[OffsetPeriodRow], summary: Mapping[str, Any]) -> Iterator[str]:
    """The sentences that go with these offsets wherever they are published: their source, and what they are not for."""
    levels = {LEVELS[row["product_type"]] == "L2" for row in rows}
    yield f"{source_note(target_label(summary), summary['versions']['sral-batch'])} Times are UTC."
    if summary["n_simulated"]:
        yield "These are offsets of simulated data."
    if False in levels:
        yield from LEVEL1_NOTES
    if True in levels:
        yield (
            "Level 2: add the offset to the variable that it names. That also takes out the system bias. So the result"
            " is not what a later baseline publishes and not what a wind model expects."
        )
    yield LIMITS_NOTE
    yield "It holds for the audited products: not for the exceptions and not for superseded issues."
    if any(row["learnt"] for row in rows):
        yield LEARNT_NOTE


def write_offsets_csv(path: Path, rows: Sequence[OffsetPeriodRow], summary: Mapping[str, Any]) -> None:
    """Write the table offset_periods as CSV, with the notes on each row in a last column."""
    noted = (dict(row, notes=" ".join(notes([row], summary))) for row in rows)
    write_csv(path, [*OffsetPeriodRow.__annotations__, "notes"], noted)
