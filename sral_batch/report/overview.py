"""The report's first screen: a table with a row per satellite and processing, and the offsets over the mission."""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from datetime import datetime
from itertools import groupby, product
from typing import Any, NamedTuple

import pandas as pd
from matplotlib import dates
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from sral_batch.archive.names import LEVELS
from sral_batch.physics.channels import KU_MODES
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import SATELLITE, Cell, Listing, number
from sral_batch.report.offsets import NO_OFFSET, Period, offset_text, periods_of
from sral_batch.tables.codes import ProductState, Status
from sral_batch.tables.frames import PROCESSING, is_level2, processing_name, records_of
from sral_batch.tables.modes import side_by_side
from sral_batch.tables.rows.periods import OffsetExceptionRow, OffsetPeriodRow
from sral_batch.wording import stream_label

# ---- The table

MOST_IN_A_CELL = 3
OVERVIEW_CELLS = [
    SATELLITE,
    Cell("Processing", style="whole"),
    Cell("Level", style="whole"),
    Cell("Sensed", style="dates"),
    number("Products"),
    number("Consistent"),
    Cell("Faulty", style="number alarm"),
    number("Not audited"),
    Cell("Calibration"),
    *(Cell(f"Add to {mode.upper()} (dB)", style="offset") for mode in KU_MODES),
    Cell("Reprocessing"),
]


def overview_table(states: pd.DataFrame, periods: Sequence[OffsetPeriodRow], acceptance: pd.DataFrame) -> Listing:
    """A row for each satellite and processing, those of Level 2 last. `states` have their products' names."""
    verdicts, rows = records_of(acceptance), []
    for group in _counts_by_processing(states):
        processing = processing_name(group)
        own = [row for row in periods if _is_of(row, group) and row["processing"] == processing]
        judged = [row for row in verdicts if _is_of(row, group) and row["candidate_processing"] == processing]
        statuses = sorted((row["status"] for row in judged), key=list(Status).index)
        rows.append([group["satellite"], processing, *_product_texts(group), *_offset_texts(own), _few(statuses)])
    return Listing(OVERVIEW_CELLS, rows, len(rows), len(rows), "products")


def _counts_by_processing(states: pd.DataFrame) -> list[dict[str, Any]]:
    """The levels, dates and counts by state of each satellite and processing, in the order of the table's rows."""
    rows = states.assign(
        level2=is_level2(states),
        consistent=states["state"] == ProductState.CONSISTENT,
        faulty=states["state"] == ProductState.FAULTY,
        unaudited=states["state"] == ProductState.NOT_AUDITED,
    )
    groups = rows.groupby(["level2", "satellite", *PROCESSING], dropna=False, as_index=False).agg(
        start=("start", "min"), stop=("stop", "max"), n=("level", "size"), levels=("level", "unique"),
        **{key: (key, "sum") for key in ("consistent", "faulty", "unaudited")},
    )  # fmt: skip
    return records_of(groups.sort_values(["level2", "satellite", "line", "platform", "start"]))


def _product_texts(group: dict[str, Any]) -> list[str]:
    """The cells from Level to Not audited, for a row of `_counts_by_processing`."""
    levels = [level for level in dict.fromkeys(LEVELS.values()) if level in group["levels"]]
    days = dict.fromkeys(f"{group[end]:%Y-%m-%d}" for end in ("start", "stop"))
    counts = [f"{group[key]:,}" for key in ("n", "consistent", "faulty", "unaudited")]
    return [", ".join(levels), " to ".join(days), *counts]


def _offset_texts(periods: list[OffsetPeriodRow]) -> list[str]:
    """The cells with the calibrations of one processing's periods, and with their offsets in each mode."""
    in_time = sorted(periods, key=lambda row: row["start"])
    calibrations = [row["calibration"] for row in in_time if row["calibration"]]
    return [_few(calibrations), *(_offsets_cell([row for row in in_time if row["mode"] == mode]) for mode in KU_MODES)]


def _is_of(row: Any, group: dict[str, Any]) -> bool:
    """Whether a row is of a group's satellite and level."""
    return bool(row["satellite"] == group["satellite"] and (LEVELS[row["product_type"]] == "L2") == group["level2"])


def _few(texts: list[str], separator: str = ", ") -> str:
    """The distinct texts, or the first few of them."""
    distinct = list(dict.fromkeys(texts))
    return separator.join(distinct[:MOST_IN_A_CELL] + ["..."] * (len(distinct) > MOST_IN_A_CELL))


def _offsets_cell(rows: Sequence[OffsetPeriodRow]) -> str:
    """The offsets of one mode's periods. At Level 2 those of the ocean variables stand apart from the others."""
    by_kind, has_exceptions = defaultdict(list), any(row["n_exceptions"] for row in rows)
    for row in rows:
        variable = sigma0_variable(row["variable"] or "")
        kind = "" if variable is None else f"{'ocean' if variable.is_ocean else 'others'}\N{NO-BREAK SPACE}"
        by_kind[kind].append(offset_text(row["offset_db"]))
    return "; ".join(kind + _few(by_kind[kind]) for kind in sorted(by_kind)) + " *" * has_exceptions


# ---- The picture

WIDTH_IN, LEFT_IN, RIGHT_IN = 12.6, 1.75, 0.2
LANE_IN, MOST_HEIGHT_IN, MARGINS_IN = 0.3, 2.7, 0.72
HALF_BAR = 0.36
"""In lanes."""
MOST_EDGES = 100
LEAST_BAR_IN = 0.05
"""A single product in ten years is still seen."""
STEP_IN = 0.005
"""The ends of the bars are rounded to this."""
LETTER_IN = 0.068
"""The width of a letter of the bars' labels."""
FILLS = ("#FDD49E", "#A6CEE3", "#B2DF8A", "#CAB2D6", "#F4B6C2", "#D9D9D9")
"""Light colours, on which the labels can be read."""
FAULT, SEVERAL = "no offset", "several offsets"
HATCHED: dict[str, dict[str, Any]] = {
    FAULT: {"facecolor": "white", "edgecolor": canvas.COLOURS[1], "hatch": "//////"},
    SEVERAL: {"facecolor": "white", "edgecolor": canvas.INK, "hatch": "xxxx"},
}
"""The styles of the bars that have no one calibration, by their names in the legend."""


@dataclass
class _Lane:
    """A row of the picture: periods of one stream that do not overlap."""

    label: str
    periods: list[Period]
    stop: datetime


class _Offset(NamedTuple):
    """What the picture tells of a row of offset_periods."""

    mode: str
    collection: str | None
    calibration: str | None
    text: str


class _Bar(NamedTuple):
    """An interval of a lane, in days, throughout which the same offsets apply at the picture's scale."""

    start: float
    stop: float
    offsets: set[_Offset]

    def style(self, mode: str) -> str | None:
        """The calibration of a mode's half of the bar, or else FAULT or SEVERAL. None if the bar lacks the mode."""
        own = {(each.calibration, each.text) for each in self.offsets if each.mode == mode}
        if any(calibration is None for calibration, _ in own):
            return FAULT
        return SEVERAL if len(own) > 1 else next((calibration for calibration, _ in own), None)


def mission_chart(
    rows: Sequence[OffsetPeriodRow], exceptions: Sequence[OffsetExceptionRow], known: Sequence[str]
) -> Iterator[Chart]:
    """Each period as a bar in time, coloured by its calibration and labelled with its collection and offset.

    The colours go by the order of the `known` calibrations, so that each has the same one in every report.
    """
    if not (lanes := _lanes(periods_of(_drawn(rows)))):
        return
    height = min(MARGINS_IN + LANE_IN * len(lanes), max(MOST_HEIGHT_IN, MARGINS_IN + 0.16 * len(lanes)))
    figure = Figure(figsize=(WIDTH_IN, height))
    width = WIDTH_IN - LEFT_IN - RIGHT_IN
    axes = figure.add_axes((LEFT_IN / WIDTH_IN, 0.3 / height, width / WIDTH_IN, 1 - MARGINS_IN / height))
    first, last = dates.date2num([min(row["start"] for row in rows), max(row["stop"] for row in rows)])
    span = last - first + 1e-3
    left, right = first - 0.01 * span, last + 0.085 * span  # The last bar may need its label beside it.
    axes.set(xlim=(left, right), ylim=(len(lanes) - 0.5, -0.5))
    styles, days_an_inch = _styles(rows, known), (right - left) / width
    used, has_two = set(), False
    for place, lane in enumerate(lanes):
        bars = _bars(lane.periods, days_an_inch)
        modes: list[str] = [mode for mode in KU_MODES if any(bar.style(mode) for bar in bars)]
        used |= {bar.style(mode) for bar in bars for mode in modes}
        _draw_bars(axes, place, bars, modes, styles)
        has_two |= _label_bars(axes, place, bars, modes, days_an_inch)
    n_marked = _mark_exceptions(axes, lanes, exceptions)
    axes.set_yticks(range(len(lanes)), [lane.label for lane in lanes])
    axes.tick_params(axis="y", length=0)
    axes.spines["left"].set_visible(False)
    _draw_time_axis(axes)
    handles: list[Any] = [Patch(**style, linewidth=0.4, label=name) for name, style in styles.items() if name in used]
    handles += [Line2D([], [], marker="v", linestyle="", color=canvas.COLOURS[1], label="exception")] * bool(n_marked)
    title = "Collections, and the offsets to add (dB)"
    figure.text(0.002, 1 - 0.22 / height, title, fontsize=10)
    figure.legend(handles=handles, loc="upper left", bbox_to_anchor=(0.24, 1), ncols=len(handles), borderaxespad=0.3)
    caption = _caption(rows, has_two, SEVERAL in used)
    yield Chart("offsets", figure, f"{title}, over time for each satellite and processing", caption, wide=True)


def _caption(rows: Sequence[OffsetPeriodRow], has_two_numbers: bool, has_several: bool) -> str:
    """The remarks that a picture of these periods needs, given whether a bar has two numbers, or several offsets."""
    remarks = {
        "Two numbers are those of SAR / PLRM.": has_two_numbers,
        "Several offsets lie closer in time than the picture can show: see offsets.csv.": has_several,
        "Level 2 shows its ocean sigma0, or else its first variable.": any(row["variable"] for row in rows),
    }
    return " ".join(remark for remark, applies in remarks.items() if applies)


def _draw_time_axis(axes: Axes) -> None:
    """Put dates and their grid lines along the picture."""
    # Ticks on round days would put the 29th beside the 1st, and their labels on top of one another.
    axes.xaxis.set_major_locator(locator := dates.AutoDateLocator(minticks=4, maxticks=11, interval_multiples=False))
    formats = {365.0: "%Y", 30.0: "%Y-%m", 1.0: "%Y-%m-%d", 1 / 24: "%m-%d %H:%M", 1 / 1440: "%H:%M"}
    formatter = dates.AutoDateFormatter(locator)
    formatter.scaled = formats | {1 / 86400: "%H:%M:%S"}
    axes.xaxis.set_major_formatter(formatter)
    axes.grid(axis="x", color=canvas.BAND, zorder=0)


def _styles(rows: Sequence[OffsetPeriodRow], known: Sequence[str]) -> dict[str, dict[str, Any]]:
    """The style of each kind of bar, in the legend's order: the calibrations as they appear, and then HATCHED."""
    in_time = sorted(rows, key=lambda row: row["start"])
    calibrations = dict.fromkeys(row["calibration"] for row in in_time if row["calibration"])
    order = list(dict.fromkeys([*known, *calibrations]))
    fills = {name: FILLS[order.index(name) % len(FILLS)] for name in calibrations}
    return {name: {"facecolor": fill, "edgecolor": canvas.INK} for name, fill in fills.items()} | HATCHED


def _drawn(rows: Sequence[OffsetPeriodRow]) -> list[OffsetPeriodRow]:
    """The rows of Level 1, and for each processing and mode of Level 2 those of one variable."""

    def series(row: OffsetPeriodRow) -> tuple[str, ...]:
        return row["satellite"], row["product_type"], row["processing"], row["mode"]

    def rank(row: OffsetPeriodRow) -> tuple[bool, str]:
        variable = sigma0_variable(row["variable"] or "")
        return not (variable and variable.is_ocean), row["variable"] or ""

    chosen = {series(row): row["variable"] for row in sorted(rows, key=rank, reverse=True)}
    return [row for row in rows if row["variable"] == chosen[series(row)]]


def _lanes(periods: Sequence[Period]) -> list[_Lane]:
    """Put the collections of each satellite, type, line and platform on as few lanes as hold them without overlap."""
    by_collection = defaultdict(list)
    for period in periods:
        row = period.row
        parts = stream_label(row["satellite"], row["product_type"]), row["line"], row["platform"], period.timeliness
        by_collection[" ".join(filter(None, parts)), row["collection"]].append(period)
    lanes: list[_Lane] = []
    for (label, _), own in by_collection.items():
        start, stop = own[0].row["start"], max(period.row["stop"] for period in own)
        # Two collections overlap a little at a change of baseline.
        lane = next((each for each in lanes if each.label == label and 10 * (each.stop - start) <= stop - start), None)
        if lane is None:
            lanes.append(lane := _Lane(label, [], stop))
        lane.periods += own
        lane.stop = max(lane.stop, stop)
    return lanes


def _bars(periods: Sequence[Period], days_an_inch: float) -> list[_Bar]:
    """Cut a lane wherever an offset of either mode begins or ends. A short period is widened, and so may overlap."""
    step_days, intervals = STEP_IN * days_an_inch, set()
    for period in periods:
        start, stop = (round(dates.date2num(end) / step_days) for end in (period.row["start"], period.row["stop"]))
        steps = range(start, max(stop, start + round(LEAST_BAR_IN / STEP_IN)))
        intervals |= {
            (steps, _Offset(row["mode"], row["collection"], row["calibration"], period.offset)) for row in period.rows
        }
    by_step = defaultdict(set)
    for steps, offset in intervals:
        for step in steps:
            by_step[step].add(offset)
    alike = ((list(run), offsets) for offsets, run in groupby(range(min(by_step), max(by_step) + 1), by_step.get))
    return [_Bar(run[0] * step_days, (run[-1] + 1) * step_days, offsets) for run, offsets in alike if offsets]


def _draw_bars(
    axes: Axes, place: int, bars: Sequence[_Bar], modes: Sequence[str], styles: dict[str, dict[str, Any]]
) -> None:
    """Draw a lane's bars, with SAR above PLRM."""
    height = 2 * HALF_BAR / len(modes)
    for (half, mode), (name, style) in product(enumerate(modes), styles.items()):
        if widths := [(bar.start, bar.stop - bar.start) for bar in bars if bar.style(mode) == name]:
            axes.broken_barh(widths, (place - HALF_BAR + height * half, height), linewidth=0, zorder=2, **style)
    if len(ends := sorted({end for bar in bars for end in (bar.start, bar.stop)})) <= MOST_EDGES:
        axes.vlines(ends, place - HALF_BAR, place + HALF_BAR, color=canvas.INK, linewidth=0.5, zorder=3)


def _label_bars(axes: Axes, place: int, bars: Sequence[_Bar], modes: Sequence[str], days_an_inch: float) -> bool:
    """Write each bar's collection and offset in it or beside it, where there is room. True if one has two offsets.

    A bar that is too thin to be made out gets no label, which would be taken for its neighbour's.
    """
    (free_from, right), pad, has_two = axes.get_xlim(), 0.04 * days_an_inch, False
    for bar, next_start in zip(bars, [*(bar.start for bar in bars[1:]), right], strict=True):
        rooms = {
            "center": (bar.stop - bar.start, (bar.start + bar.stop) / 2),
            "left": (next_start - bar.stop, bar.stop + pad),
            "right": (bar.start - free_from, bar.start - pad),
        }
        free_from = bar.stop
        sizes = _sizes(bar, modes) if bar.stop - bar.start >= LEAST_BAR_IN * days_an_inch / 2 else []
        collections = ", ".join(sorted({each.collection or "?" for each in bar.offsets}))
        texts = [prefix + side_by_side(sizes) for prefix in (f"{collections}: ", "") if sizes]
        for text, (align, (room, where)) in product(texts, rooms.items()):
            if (length := (len(text) + 1) * LETTER_IN * days_an_inch) <= room:
                over_hatching = {"facecolor": "white", "linewidth": 0, "pad": 1} if NO_OFFSET in sizes else None
                axes.text(where, place, text, ha=align, va="center", fontsize=8, zorder=4, bbox=over_hatching)
                free_from += length * (align == "left")
                has_two |= len(sizes) > 1
                break
    return has_two


def _sizes(bar: _Bar, modes: Sequence[str]) -> list[str]:
    """A bar's offset for each mode, or one for all. Empty if it has no offset at all, or several in a mode."""
    by_mode = [{each.text for each in bar.offsets if each.mode == mode} or {NO_OFFSET} for mode in modes]
    sizes = list(dict.fromkeys(text for texts in by_mode for text in texts))
    return [] if sizes == [NO_OFFSET] or any(len(texts) > 1 for texts in by_mode) else sizes


def _mark_exceptions(axes: Axes, lanes: Sequence[_Lane], exceptions: Sequence[OffsetExceptionRow]) -> int:
    """Mark the days on which a drawn period has an exception. Returns the number of marks."""

    def series(row: OffsetPeriodRow | OffsetExceptionRow) -> tuple[str | None, ...]:
        return row["satellite"], row["product_type"], row["processing"], row["mode"], row["variable"]

    places = {
        (series(row), timeliness): place
        for place, lane in enumerate(lanes)
        for period in lane.periods
        for row in period.rows
        for timeliness in row["timeliness"].split(", ")
    }
    marked = [(row["start"], places[key]) for row in exceptions if (key := (series(row), row["timeliness"])) in places]
    left, right = axes.get_xlim()
    step = (right - left) / 1000  # Marks that would lie on top of one another are drawn once.
    days = dates.date2num([start for start, _ in marked])
    marks = sorted({(round(day / step) * step, place - 0.4) for day, (_, place) in zip(days, marked, strict=True)})
    if marks:
        axes.plot(*zip(*marks, strict=True), "v", color=canvas.COLOURS[1], markersize=4, zorder=5, clip_on=False)
    return len(marks)
