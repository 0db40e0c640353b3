"""The report's box on each reprocessing: its verdict in words, and its strip of products by cycle."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from sral_batch import shell
from sral_batch.physics.arrays import Floats
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart, Gallery, Picture
from sral_batch.report.listing import Cell, Listing, listing, name, number
from sral_batch.report.sentences import typical_phrases
from sral_batch.tables.codes import Status
from sral_batch.tables.frames import is_in, is_level2, records_of
from sral_batch.tables.rows.compare import COMPARISON, STATES
from sral_batch.wording import capitalised, counted, listed, percent, sentence, stream_label

VERDICTS = {
    Status.FAILED: "{candidate} fails against {reference}.",
    Status.INCOMPLETE: "{candidate} is incomplete against {reference}. No fault was found in what has been delivered.",
    Status.UNJUDGED: "{candidate} could not be judged against {reference}. That is neither a pass nor a failure.",
    Status.PASSED: "{candidate} passes against {reference}.",
}
STATE_COLOURS = dict(zip(STATES, ("#0072B2", "#D55E00", "#444444", "#CC79A7"), strict=True))
LEAST_HEIGHT = 0.3
"""The share of its row that a bar of one product fills, so that one among a cycle's 770 is seen."""
MOST_NUMBERED = 10
"""Up to this many cycles, each bar has its count written on it."""
MOST_SPACED = 50
"""Up to this many cycles, the bars stand apart."""
MOST_PRODUCTS = 200
REDELIVER_CELLS = {
    "product": name("To deliver again"),
    "cycle": number("Cycle"),
    "what": Cell("What is wrong", style="long"),
}
MOST_RANGES = 8
"""The most ranges of cycles that a caption names for one state."""


@dataclass(frozen=True)
class ReprocessingBox:
    """A row of the acceptance table, in sentences, with its strip."""

    status: Status
    verdict: str
    typical: list[str]
    """What a typical twin differs by, for each pair of calibrations."""
    reasons: list[str]
    redeliver: Listing
    facts: list[tuple[str, str]]
    """Each a label and a sentence."""
    trial_options: str
    """The options that select the longest delivered period. Empty if there is none."""
    strip: Picture | None
    """None for one that has passed, whose bars would tell nothing."""


def boxes(read: Callable[[str], pd.DataFrame], galleries: Mapping[int, Gallery]) -> list[ReprocessingBox]:
    """A box for each reprocessing, the gravest first. `read` gives a table by its name."""
    if (acceptance := read("acceptance")).empty:
        return []
    found, median_rows, keys = [], records_of(read("pair_medians")), list(COMPARISON)
    tables, redeliver = (
        list(map(read, ("acceptance_cycles", "acceptance_reasons", "acceptance_faults"))),
        read("redeliver"),
    )
    for row, level2 in zip(records_of(acceptance), is_level2(acceptance), strict=True):
        status = Status(row["status"])
        own, reasons, faults = (rows[(rows[keys] == [row[key] for key in keys]).all(axis=1)] for rows in tables)
        rejected = redeliver[is_in(redeliver["product"], faults["product"])]
        verdict = VERDICTS[status].format(candidate=row["candidate_processing"], reference=row["reference_processing"])
        trial = {"start": row["trial_start"], "end": row["trial_stop"]}
        found.append(
            ReprocessingBox(
                status=status,
                verdict=f"{stream_label(row['satellite'], row['product_type'])}: {verdict}",
                typical=typical_phrases(row, median_rows),
                reasons=[sentence(capitalised(each)) for each in reasons["reason"] if each != row["joining_offsets"]],
                redeliver=listing(rejected, "redeliver", REDELIVER_CELLS, MOST_PRODUCTS),
                facts=[(label, sentence(text)) for label, text in _facts(row) if text],
                trial_options=shell.options(trial) if all(trial.values()) else "",
                strip=galleries[2 if level2 else 1].save(cycle_strip(own))
                if len(own) and status != Status.PASSED
                else None,
            )
        )
    return sorted(found, key=lambda box: list(Status).index(box.status))


def _facts(row: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    """The labelled statements on a row of the acceptance table. One that does not apply is empty."""
    yield "Declared", capitalised(row["declared"] or "")
    if row["delivered"] is not None:
        yield "Delivered", f"{percent(row['delivered'])} of the reference has a twin product"
    if row["covered"] is not None:
        yield "Covered", f"{percent(row['covered'])} of the reference's records that count have a valid twin"
    yield "Sigma0", capitalised(row["joining_offsets"] or "")
    yield "Mended", capitalised(row["mended"] or "")
    yield "Note", capitalised(row["not_judged"] or "")


def cycle_strip(cycles: pd.DataFrame) -> Chart:
    """One reprocessing's rows of acceptance_cycles as bars. Each state has a row, so that colour is not needed."""
    cycles = cycles.sort_values("cycle")
    satellite, product_type, reference, candidate = cycles[list(COMPARISON)].iloc[0]
    counts = {state: cycles[f"n_{state}"].to_numpy(float) for state in STATES}
    totals = np.maximum(np.sum(list(counts.values()), axis=0), 1)
    states = [state for state in STATES if state != "unjudged" or counts[state].any()]
    height = 0.75 + 0.36 * len(states)
    figure = Figure(figsize=(5.4, height))
    axes = figure.add_axes((0.25, 0.42 / height, 0.72, 1 - 0.75 / height))
    title = f"{stream_label(satellite, product_type)}: {candidate} against {reference}"
    figure.text(0.01, 1 - 0.27 / height, title, fontsize=10)
    places = _cycle_axis(axes, cycles["cycle"].to_numpy(float, na_value=np.nan))
    for floor, state in enumerate(reversed(states)):
        _draw_state(axes, floor, state, places, counts[state], totals)
    labels = [f"{counts[state].sum():,.0f} {state}" for state in reversed(states)]
    axes.set_yticks(np.arange(len(states)) + 0.4, labels, fontsize=10)
    axes.set_ylim(0, len(states))
    axes.tick_params(axis="y", length=0)
    axes.spines[["left", "bottom"]].set_visible(False)
    canvas.label(axes, "Cycle of the reference", "")
    caption = " ".join(
        f"{capitalised(state)} in {_cycle_ranges(cycles['cycle'][counts[state] > 0])}."
        for state in states
        if state != "passed" and counts[state].any()
    )
    description = f"{title}. Products of the reference by cycle: {listed(labels[::-1])}."
    return Chart(canvas.slug("cycles", satellite, product_type[5:], reference, candidate), figure, description, caption)


def _cycle_axis(axes: Axes, cycles: Floats) -> Floats:
    """Set the x axis to these cycles, and return their places. Products that name no cycle stand after the last."""
    known = cycles[~np.isnan(cycles)]
    first, last = (known.min(), known.max()) if len(known) else (0, -1)
    places = np.nan_to_num(cycles, nan=last + 1 + (last - first + 1) // 8)
    steps = MaxNLocator(8, integer=True, steps=[1, 2, 5, 10]).tick_values(first, last) if last > first else known
    ticks = {tick: f"{tick:.0f}" for tick in steps if first <= tick <= last}
    ticks |= dict.fromkeys(places[np.isnan(cycles)], "none")
    axes.set_xticks(list(ticks), list(ticks.values()))
    margin = 0.5 + 0.01 * np.ptp(places)
    axes.set_xlim(places.min() - margin, places.max() + margin)
    return places


def _draw_state(axes: Axes, floor: int, state: str, places: Floats, counts: Floats, totals: Floats) -> None:
    """Draw one state's row of the strip: a bar for each cycle that has such products, on a band for the whole cycle."""
    n_places = np.ptp(places) + 1
    numbered, spaced, some = n_places <= MOST_NUMBERED, n_places <= MOST_SPACED, counts > 0
    full, half_width = 0.8, 0.44 if spaced else 0.5

    def bars(middles: Floats, heights: Floats, colour: str) -> None:
        corners = [
            [(x - half_width, floor), (x - half_width, top), (x + half_width, top), (x + half_width, floor)]
            for x, top in zip(middles, floor + heights, strict=True)
        ]
        axes.add_collection(PolyCollection(corners, color=colour, linewidth=0.4, clip_on=False), autolim=False)

    heights = full * (LEAST_HEIGHT + (1 - LEAST_HEIGHT) * counts / totals)
    bars(places, np.full(len(places), full), canvas.BAND)
    bars(places[some], heights[some], STATE_COLOURS[state])
    if numbered:
        plate = {"facecolor": "white", "edgecolor": "none", "pad": 1.2}
        for place, count in zip(places[some], counts[some], strict=True):
            axes.text(place, floor + 0.62 * full, f"{count:,.0f}", ha="center", va="center", fontsize=8, bbox=plate)
    elif state == "differing" and not spaced:  # Among a hundred cycles a bar is two pixels wide on a phone.
        axes.plot(places[some], floor + heights[some], "o", color=STATE_COLOURS[state], markersize=5, clip_on=False)


def _cycle_ranges(cycles: "pd.Series[Any]") -> str:
    """Cycles in rising order as 'cycles 3, 7 to 9 and 12'."""
    known = cycles.dropna().to_numpy(int)
    runs = np.split(known, np.flatnonzero(np.diff(known) > 1) + 1) if len(known) else []
    named = [f"{run[0]}" if len(run) == 1 else f"{run[0]} to {run[-1]}" for run in runs[:MOST_RANGES]]
    named += [counted(sum(map(len, runs[MOST_RANGES:])), "other")] * (len(runs) > MOST_RANGES)
    phrases = [f"{'cycle' if len(known) == 1 else 'cycles'} {listed(named)}"] if named else []
    return ", and in ".join(phrases + ["products that name no cycle"] * (len(known) < len(cycles)))
