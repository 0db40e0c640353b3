"""The report's tables and figures that compare two processings, and its tables of Level-2 sigma0."""

from collections.abc import Iterator
from typing import NamedTuple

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
from sral_batch.tables.frames import pool, records_of
from sral_batch.tables.rows.compare import DELTA_PARTS
from sral_batch.tables.rows.level2 import LEVEL2_PARTS
from sral_batch.wording import percent

PART_LABELS = dict(zip(DELTA_PARTS, ("constants", "AGC", "sig0_cal", "geometry", "unexplained"), strict=True))
COMPARISON = ["satellite", "product_type", "reference_processing", "candidate_processing", "mode"]

COVERAGE_COLUMNS = (
    "satellite", "product_type", "start", "stop", "duration_s", "missing_from", *PROCESSINGS, "n_records",
    "ocean_share", "in_period",
)  # fmt: skip
MAX_SIGMA0_ROWS = 60
OFFSET_COLUMNS = (
    "satellite", "product_type", "collection", "processing_baseline", "variable", "calibration", "calibration_by",
    "constants_db", "system_bias_db", "offset_db", "message", "n_valid", "superseded",
)  # fmt: skip
VARIABLES = Cell("Variables", style="variables")


class ReprocessingVerdict(NamedTuple):
    """A row of the acceptance table, in sentences."""

    passed: bool
    verdict: str
    grounds: str
    """The share that is covered, the mean difference, and what was not judged."""
    reasons: str


def reprocessings(acceptance: pd.DataFrame) -> list[ReprocessingVerdict]:
    """The verdict on each reprocessing, those that failed first."""
    verdicts = []
    for row in records_of(acceptance.sort_values("passed", kind="stable")):
        verdict = (
            f"{row['satellite']} {TYPE.show(row['product_type'])}: {row['candidate_processing']}"
            f" {'passes' if row['passed'] else 'fails'} against {row['reference_processing']}."
        )
        grounds = []
        if row["covered"] is not None:
            grounds.append(f"{percent(row['covered'])} of the reference's valid ocean records have a valid twin")
        if row["delta_mean_db"] is not None and row["delta_constants_db"] is not None:
            beyond = row["delta_mean_db"] - row["delta_constants_db"]
            grounds.append(f"Beyond their constants, the scale factors differ by {beyond:+z.3f} dB on average")
        sentences = (f"{text[0].upper()}{text[1:].rstrip('.')}." for text in (*grounds, row["message"]) if text)
        verdicts.append(ReprocessingVerdict(bool(row["passed"]), verdict, " ".join(sentences), row["reasons"]))
    return verdicts


def differences(pair_cycles: pd.DataFrame) -> Listing:
    """The mean difference and its parts by comparison, and by calibrations, lest one 18 dB product shift a mean."""
    calibrations = pair_cycles["reference_calibration"] + " → " + pair_cycles["candidate_calibration"]
    keys = [*COMPARISON[:-1], "calibrations", "mode"]
    frame = pool(
        pair_cycles.assign(calibrations=calibrations), keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS
    )
    cells = {
        "satellite": SATELLITE,
        "product_type": TYPE,
        **PROCESSINGS,
        "calibrations": Cell("Calibration"),
        "mode": MODE,
    }
    cells |= {"n_matched": RECORDS, "delta_mean_db": db("Total")}
    return listing(frame, "pair_cycles", cells | {column: db(label) for column, label in PART_LABELS.items()})


def coverage(gaps: pd.DataFrame) -> Listing:
    """The gaps, summed by comparison and by whether they lie in the common period."""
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
    keys |= {"in_period": Cell("Common period", lambda inside: "inside" if inside else "outside")}
    frame = gaps.groupby(list(keys), as_index=False, dropna=False).agg(
        count=("hours", "size"), hours=("hours", "sum"), ocean=("ocean", "sum"), typed=("typed", "sum"),
        start=("start", "min"), stop=("stop", "max"),
    )  # fmt: skip
    cells = {"count": number("Stretches"), "hours": number("Total (h)", ",.3f"), "ocean": number("Ocean", ".0%")}
    cells |= {"start": time("First begins (UTC)"), "stop": time("Last ends (UTC)")}
    return listing(frame.assign(ocean=frame["ocean"] / frame["typed"]), "coverage", keys | cells)


def difference_figures(pair_cycles: pd.DataFrame) -> Iterator[Chart]:
    """For each comparison and mode, the mean difference and its parts by cycle."""
    groups = sorted(pair_cycles.groupby(COMPARISON), key=lambda group: (group[0][:-1], MODES.index(group[0][-1])))
    for key, rows in groups:
        satellite, product_type, reference, candidate, mode = map(str, key)
        title = f"{satellite} {mode.upper()}: {candidate} minus {reference}"
        figure, axes = canvas.panel(title, "Cycle of the candidate", "Mean difference (dB)")
        rows = rows.sort_values("cycle")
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
            axes.set_ylabel("Difference (dB), log beyond 0.5")
            values = rows[["delta_mean_db", *DELTA_PARTS]].to_numpy()
            axes.set_ylim(min(2 * values.min(), -0.1), max(2 * values.max(), 0.1))
        axes.axhline(0, color="#BBBBBB", linewidth=0.7, zorder=0)
        axes.locator_params(axis="x", integer=True, min_n_ticks=1)
        canvas.legend(axes)
        yield Chart(canvas.slug("difference", satellite, product_type[5:], reference, candidate, mode), figure, title)


def sigma0_offsets(table: pd.DataFrame) -> Listing:
    """What to add to each Level-2 sigma0 variable, by baseline. Variables that take the same offset share a row."""
    cells = {"satellite": SATELLITE, "product_type": TYPE, "baseline": Cell("Baseline"), "variable": VARIABLES}
    cells |= {"n": number("Products"), "calibration": Cell("Calibration", style="whole"), "calibration_by": Cell("By")}
    cells |= {"constants_db": db("Constants"), "system_bias_db": db("System bias"), "offset_db": db("Add")}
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
    cells |= {"n_matched": number("Records"), "delta_mean_db": db("Total"), "delta_constants_db": db("constants")}
    cells |= {"delta_system_bias_db": db("system bias"), "delta_unexplained_db": db("the rest")}
    return listing(frame, "level2_pair_cycles", cells, MAX_SIGMA0_ROWS)
