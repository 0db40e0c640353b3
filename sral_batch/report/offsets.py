"""The periods of the offsets in words: as a table for a terminal or a paper, and as offsets.csv."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from sral_batch.archive.names import LEVELS
from sral_batch.physics.channels import MODES
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.report.sentences import target_label
from sral_batch.report.text_tables import TextTable
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow
from sral_batch.tables.storage import write_csv
from sral_batch.wording import stream_label

NOTE = "EUM/RSP/TEN/23/1376566"
ADD = "Add (dB)"
NO_OFFSET = "none"


@dataclass(frozen=True)
class Period:
    """The rows of offset_periods that share a line: those of the modes and variables with one period and offset."""

    rows: list[OffsetPeriodRow]
    applies_to: str
    """Its modes, or its Level-2 retrackers, as 'SAR, PLRM' or 'SAR ocean'."""
    timeliness: str
    """Empty unless its processing has rows for several."""

    @property
    def row(self) -> OffsetPeriodRow:
        """The first row, which stands for all but in mode, variable and counts."""
        return self.rows[0]

    @property
    def processing(self) -> str:
        return f"{self.row['processing']} {self.timeliness}".strip()

    @property
    def offset(self) -> str:
        return offset_text(self.row["offset_db"])

    @property
    def is_level2(self) -> bool:
        return LEVELS[self.row["product_type"]] == "L2"

    def count(self, column: str) -> str:
        """A count, with each value that its rows have, as '3 / 1'."""
        return " / ".join(dict.fromkeys(f"{dict(row)[column]:,}" for row in self.rows))


def offset_text(offset_db: float | None) -> str:
    return NO_OFFSET if offset_db is None else f"{offset_db:+z.3f}"


def periods_of(rows: Sequence[OffsetPeriodRow]) -> list[Period]:
    """Group the rows of offset_periods into lines, by product type and satellite, and then in order of time."""
    lines, of_processing = defaultdict(list), defaultdict(list)
    for row in sorted(rows, key=lambda row: (MODES.index(row["mode"]), row["variable"] or "")):
        processing = row["satellite"], row["product_type"], row["processing"]
        of_processing[processing].append(row)
        lines[
            processing, row["timeliness"], row["start"], row["stop"], offset_text(row["offset_db"]), row["cause"]
        ].append(row)
    periods = []
    for (processing, timeliness, *_), shared in lines.items():
        has_several = any(row["timeliness"] != timeliness for row in of_processing[processing])
        periods.append(
            Period(shared, _applies_to(shared, of_processing[processing]), timeliness if has_several else "")
        )
    return sorted(periods, key=_order)


def _order(period: Period) -> tuple[object, ...]:
    """The sort key of a line. A reprocessing follows the operational products, and ocean sigma0 leads at Level 2."""
    row = period.row
    line, platform = row["line"] or "", row["platform"] or ""
    has_ocean = any((found := sigma0_variable(each["variable"] or "")) and found.is_ocean for each in period.rows)
    kind = list(LEVELS).index(row["product_type"])
    return kind, row["satellite"], line, platform, row["start"], not has_ocean, MODES.index(row["mode"])


def _applies_to(rows: Sequence[OffsetPeriodRow], of_processing: Sequence[OffsetPeriodRow]) -> str:
    """Name some rows' modes and variables. A retracker or a mode stands for its variables, if all are there."""

    def retracker(variable: str) -> str:
        return found.retracker if (found := sigma0_variable(variable)) else variable

    phrases = []
    for mode in dict.fromkeys(row["mode"] for row in rows):
        own, every = ({row["variable"] or "" for row in each if row["mode"] == mode} for each in (rows, of_processing))
        in_part = {retracker(variable) for variable in every - own}
        names = {variable if retracker(variable) in in_part else retracker(variable) for variable in own}
        phrases.append(f"{mode.upper()} {'/'.join(sorted(names))}" if in_part or len(names) == 1 else mode.upper())
    return ", ".join(phrase.strip() for phrase in phrases)


def period_table(periods: Sequence[Period], with_variables: bool) -> TextTable:
    """A row for each line. `with_variables` names the Level-2 variables in full, where else their retrackers stand."""
    headings = ["Offsets", "Processing", "From", "To", "Cycles", ADD, "Products", "Exceptions", "For"]
    rows = []
    for period in periods:
        row, variables = period.row, [each["variable"] for each in period.rows if each["variable"]]
        cycles = "-".join(str(end) for end in dict.fromkeys([row["first_cycle"], row["last_cycle"]]) if end is not None)
        applies_to = ", ".join(variables) if with_variables and variables else period.applies_to
        remarks = [row["cause"], "learnt" if any(each["learnt"] for each in period.rows) else None]
        remark = f" ({', '.join(filter(None, remarks))})" if any(remarks) else ""
        pattern = "%Y-%m-%d %H:%M" if with_variables and _shares_a_day(period, periods) else "%Y-%m-%d"
        rows.append([
            stream_label(row["satellite"], row["product_type"]), period.processing, f"{row['start']:{pattern}}",
            f"{row['stop']:{pattern}}", cycles, period.offset, period.count("n_products"), period.count("n_exceptions"),
            applies_to + remark,
        ])  # fmt: skip
    return TextTable(headings, rows, {ADD, "Products", "Exceptions"})


def _shares_a_day(period: Period, periods: Sequence[Period]) -> bool:
    """Whether a period ends on the day on which another of its processing begins, or begins as another ends."""
    own = period.row
    return any(
        other.row["start"] != own["start"]
        and (other.row["satellite"], other.row["product_type"]) == (own["satellite"], own["product_type"])
        and other.processing == period.processing
        and (other.row["start"].date() == own["stop"].date() or other.row["stop"].date() == own["start"].date())
        for other in periods
    )


def exception_table(exceptions: Iterable[OffsetExceptionRow]) -> TextTable:
    """A row for each product that is an exception, with the modes or variables in which it is one."""
    applies_to = defaultdict(list)
    for row in sorted(exceptions, key=lambda row: (row["product"], MODES.index(row["mode"]))):
        applies_to[row["product"], offset_text(row["offset_db"]), row["cause"]].append(
            row["variable"] or row["mode"].upper()
        )
    rows = [
        [product, offset, f"{', '.join(names)} ({cause})"] for (product, offset, cause), names in applies_to.items()
    ]
    return TextTable(["Exception", ADD, "For"], rows, {ADD})


def notes(rows: Sequence[OffsetPeriodRow], summary: Mapping[str, Any]) -> Iterator[str]:
    """The sentences that go with these offsets wherever they are published: their source, and what they are not for."""
    levels = {LEVELS[row["product_type"]] == "L2" for row in rows}
    yield (
        f"Offsets to the {target_label(summary)} constants by EUMETSAT's Sentinel-3 SRAL Radar Budget Equation ({NOTE}"
        f" v1A). Computed with sral-batch {summary['versions']['sral-batch']}. Times are UTC."
    )
    if summary["n_simulated"]:
        yield "These are offsets of simulated data."
    if False in levels:
        yield "Level 1: add the offset to the Ku-band scale factor or to a sigma0 that was derived with it."
        yield "A Level-1 offset is not for Level-2 ocean sigma0: its system bias changes with the baseline too."
    if True in levels:
        yield (
            "Level 2: add the offset to the variable that it names. That also takes out the system bias. So the result"
            " is not what a later baseline publishes and not what a wind model expects."
        )
    yield (
        "An offset makes up for the constants alone. It is no absolute calibration. It removes no step of sig0_cal or"
        " of the waveforms. It is not for the C band."
    )
    yield "It holds for the audited products: not for the exceptions and not for superseded issues."
    if any(row["learnt"] for row in rows):
        yield "An offset that is marked as learnt rests on constants that were fitted and are not published."


def write_offsets_csv(path: Path, rows: Sequence[OffsetPeriodRow], summary: Mapping[str, Any]) -> None:
    """Write the table offset_periods as CSV, below its notes."""
    rounded = (row | {"offset_db": row["offset_db"] and round(row["offset_db"], 6)} for row in rows)
    write_csv(path, list(OffsetPeriodRow.__annotations__), rounded, notes(rows, summary))
