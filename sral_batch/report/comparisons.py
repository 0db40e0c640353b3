"""The report's tables and figures that compare two processings, and its tables of Level-2 sigma0."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from sral_batch.physics.channels import MODES
from sral_batch.report import canvas
from sral_batch.report.canvas import Chart
from sral_batch.report.listing import (
    MODE,
    PROCESSINGS,
    RECORDS,
    SATELLITE,
    TYPE,
    Cell,
    Listing,
    db,
    listing,
    number,
    time,
)
from sral_batch.tables.codes import GapReason
from sral_batch.tables.frames import pool
from sral_batch.tables.rows.compare import COMPARISON, DELTA_PARTS
from sral_batch.tables.rows.level2 import LEVEL2_PARTS
from sral_batch.wording import counted

PART_LABELS = dict(zip(DELTA_PARTS, ("constants", "AGC", "sig0_cal", "geometry", "unexplained"), strict=True))
PART_CELLS = {column: db(label) for column, label in PART_LABELS.items()}
KEY_CELLS = {
    "satellite": SATELLITE, "product_type": TYPE, **PROCESSINGS, "calibrations": Cell("Calibration"), "mode": MODE,
}  # fmt: skip
PAIR_COLUMNS = (
    *COMPARISON, "reference_calibration", "candidate_calibration", "mode", "cycle", "seam", "n_matched",
    "delta_mean_db", *DELTA_PARTS,
)  # fmt: skip
GAP_REASONS: dict[str, str] = {
    GapReason.NOT_DELIVERED: "not delivered",
    GapReason.UNUSABLE: "the product is unusable",
    GapReason.LOST: "records lost",
    GapReason.LAND: "land left out",
    GapReason.ADDED: "added by the candidate",
}

COVERAGE_COLUMNS = (
    "satellite", "product_type", "start", "stop", "duration_s", "missing_from", *PROCESSINGS, "n_records",
    "ocean_share", "in_period", "reason",
)  # fmt: skip
LEAST_REACH_DB = 0.02
"""A figure of differences reaches this far at least, so that rounding does not fill it."""
MAX_SIGMA0_ROWS = 60
OFFSET_COLUMNS = (
    "satellite", "product_type", "collection", "processing_baseline", "variable", "calibration", "calibration_by",
    "constants_db", "system_bias_db", "offset_db", "message", "n_valid", "superseded",
)  # fmt: skip
VARIABLES = Cell("Variables", style="variables")


def medians(pair_medians: pd.DataFrame) -> Listing:
    """What a typical twin differs by, and its parts. Within a comparison, the commonest calibrations come first."""
    rows = pair_medians.assign(calibrations=_calibrations(pair_medians))
    rows = rows.sort_values([*COMPARISON, "n_pairs"], ascending=[True] * len(COMPARISON) + [False], kind="stable")
    cells = KEY_CELLS | {"n_pairs": number("Pairs", mode_tolerance=math.inf), "delta_median_db": db("Median")}
    return listing(rows, "pair_medians", cells | PART_CELLS)


def means(pair_cycles: pd.DataFrame) -> Listing:
    """The mean difference over all twins and its parts, by comparison, calibrations and mode."""
    rows = pair_cycles.assign(calibrations=_calibrations(pair_cycles))
    frame = pool(rows, list(KEY_CELLS), "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS)
    return listing(frame, "pair_cycles", KEY_CELLS | {"n_matched": RECORDS, "delta_mean_db": db("Mean")} | PART_CELLS)


def _calibrations(rows: pd.DataFrame) -> "pd.Series[str]":
    return rows["reference_calibration"] + " → " + rows["candidate_calibration"]


def coverage(gaps: pd.DataFrame) -> Listing:
    """The gaps, summed by comparison, by reason and by whether they lie in the judged period."""
    from_candidate = gaps["missing_from"] == "candidate"
    records = gaps["n_records"].astype(float)
    gaps = gaps.assign(
        lacking=gaps["candidate_processing"].where(from_candidate, gaps["reference_processing"]),
        having=gaps["reference_processing"].where(from_candidate, gaps["candidate_processing"]),
        hours=gaps["duration_s"] / 3600,
        ocean=gaps["ocean_share"] * records,
        typed=records.where(gaps["ocean_share"].notna()),
    )
    keys = {"satellite": SATELLITE, "product_type": TYPE, "lacking": Cell("Missing from", style="whole")}
    keys |= {"having": Cell("Present in", style="whole")}
    keys |= {"reason": Cell("Reason", lambda reason: GAP_REASONS.get(reason, reason))}
    keys |= {"in_period": Cell("Judged period", lambda inside: "inside" if inside else "outside")}
    frame = gaps.groupby(list(keys), as_index=False, dropna=False).agg(
        count=("hours", "size"), hours=("hours", "sum"), ocean=("ocean", "sum"), typed=("typed", "sum"),
        start=("start", "min"), stop=("stop", "max"),
    )  # fmt: skip
    cells = {"count": number("Intervals"), "hours": number("Total (h)", ",.3f"), "ocean": number("Ocean", ".0%")}
    cells |= {"start": time("First begins (UTC)"), "stop": time("Last ends (UTC)")}
    return listing(frame.assign(ocean=frame["ocean"] / frame["typed"]), "coverage", keys | cells)


def difference_figures(pairs: pd.DataFrame) -> Iterator[Chart]:
    """For each comparison, mode and two calibrations, the median difference of the pairs and its parts by cycle."""
    pairs = pairs[(pairs["n_matched"] > 0) & ~pairs["seam"].fillna(False) & pairs["cycle"].notna()]
    if not len(pairs):
        return
    groups = []
    for key, of_mode in pairs.assign(calibrations=_calibrations(pairs)).groupby([*COMPARISON, "mode"]):
        by_size = sorted(of_mode.groupby("calibrations"), key=lambda group: -len(group[1]))
        groups += [(rank, tuple(map(str, key)), str(label), rows) for rank, (label, rows) in enumerate(by_size)]
    # Each comparison's commonest calibrations come first, so that the cap on figures drops the rare ones.
    groups.sort(key=lambda group: (group[0], group[1][:-1], MODES.index(group[1][-1])))
    for rank, (satellite, product_type, reference, candidate, mode), calibrations, own in groups:
        title = f"{satellite} {mode.upper()}: {candidate} minus {reference}"
        x_label = f"Cycle of the candidate ({calibrations}, {counted(len(own), 'pair')})"
        figure, axes = canvas.panel(title, x_label, "Median of the pairs (dB)")
        rows = own.groupby("cycle", as_index=False)[["delta_mean_db", *DELTA_PARTS]].median()
        cycle, size = rows["cycle"].astype(float), 3 if len(rows) > 30 else 5.5
        for (column, label), colour, marker in zip(PART_LABELS.items(), canvas.COLOURS, canvas.MARKERS, strict=False):
            axes.plot(cycle, rows[column], marker, color=colour, markersize=size, markerfacecolor="none", label=label)
        axes.plot(
            cycle, rows["delta_mean_db"], "_", color="black", markersize=2.5 * size, markeredgewidth=1.5, label="total"
        )
        largest = rows[["delta_mean_db", *DELTA_PARTS]].abs().max().max()
        if largest > 2:
            axes.set_yscale("symlog", linthresh=0.5, linscale=2)
            axes.set_yticks(
                [tick for tick in (-100, -10, -0.5, -0.25, 0, 0.25, 0.5, 10, 100) if abs(tick) < 2 * largest]
            )
            axes.yaxis.set_major_formatter("{x:g}")
            axes.set_ylabel("Median (dB), log beyond 0.5")
            values = rows[["delta_mean_db", *DELTA_PARTS]].to_numpy()
            axes.set_ylim(min(2 * np.nanmin(values), -0.1), max(2 * np.nanmax(values), 0.1))
        elif largest < LEAST_REACH_DB:
            axes.set_ylim(-1.1 * LEAST_REACH_DB, 1.1 * LEAST_REACH_DB)
        axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        canvas.legend(axes)
        parts = (satellite, product_type[5:], reference, candidate, mode, calibrations if rank else "")
        yield Chart(canvas.slug("difference", *parts), figure, f"{title}, {calibrations}")


def sigma0_offsets(table: pd.DataFrame) -> Listing:
    """What to add to each Level-2 sigma0 variable, by baseline. Variables that take the same offset share a row."""
    cells = {"satellite": SATELLITE, "product_type": TYPE, "baseline": Cell("Baseline"), "variable": VARIABLES}
    cells |= {"n": number("Products"), "calibration": Cell("Calibration", style="whole"), "calibration_by": Cell("By")}
    cells |= {"constants_db": db("Constants"), "system_bias_db": db("less system bias"), "offset_db": db("= Add")}
    keys = [key for key in cells if key not in ("variable", "n")]
    table = table[(table["n_valid"] > 0) & ~table["superseded"]]
    table = table.assign(
        baseline=table["processing_baseline"].fillna(table["collection"]),
        message=table["message"].where(table["offset_db"].isna(), ""),
    )
    each = table.groupby([*keys, "variable"], dropna=False, as_index=False).agg(
        n=("variable", "size"), message=("message", "first")
    )
    frame = each.groupby([*keys, "n"], dropna=False, as_index=False).agg({"variable": ", ".join, "message": "first"})
    if frame["offset_db"].isna().any():
        cells["message"] = Cell("Why there is none (an example)", lambda text: text[:600], "prose")
    return listing(frame, "level2_offsets", cells, MAX_SIGMA0_ROWS)


def sigma0_differences(pair_cycles: pd.DataFrame) -> Listing:
    """The mean difference of each Level-2 sigma0 variable between two processings, and its parts."""
    cells = {"satellite": SATELLITE, "product_type": TYPE, **PROCESSINGS, "calibrations": Cell("Calibration")}
    cells |= {"variable": Cell("Variable", style="variables")}
    old, new = (pair_cycles[f"{role}_calibration"].fillna("unknown") for role in ("reference", "candidate"))
    # A part that is not known must not be pooled as zero, and another system bias is another difference.
    known = {f"has_{part}": pair_cycles[part].notna() for part in LEVEL2_PARTS}
    rows = pair_cycles.assign(calibrations=old + " → " + new, **known)
    rows = rows.assign(bias=rows["delta_system_bias_db"].round(3))
    frame = pool(rows, [*cells, "bias", *known], "n_matched", "delta_mean_db", "delta_std_db", LEVEL2_PARTS)
    frame = frame.assign(**{part: frame[part].where(frame[f"has_{part}"].astype(bool)) for part in LEVEL2_PARTS})
    cells |= {"n_matched": number("Records"), "delta_mean_db": db("Mean"), "delta_constants_db": db("constants")}
    cells |= {"delta_system_bias_db": db("system bias"), "delta_unexplained_db": db("the rest")}
    return listing(frame, "level2_pair_cycles", cells, MAX_SIGMA0_ROWS)
