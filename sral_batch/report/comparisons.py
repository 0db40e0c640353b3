"""The report's tables of two processings held against each other."""

import math

import pandas as pd

from sral_batch.report.listing import MODE, RECORDS, SATELLITE, SIDES, TYPE, Cell, Listing, db, listing, number, time
from sral_batch.report.timelines import COMPARISON, PART_LABELS
from sral_batch.tables.frames import pool, records_of
from sral_batch.tables.rows.migration import DELTA_PARTS

COVERAGE_COLUMNS = (
    "satellite", "product_type", "start", "stop", "duration_s", "missing_from", *SIDES, "n_records", "ocean_share",
    "in_period",
)  # fmt: skip


def reprocessings(acceptance: pd.DataFrame) -> list[tuple[bool, str, str, str]]:
    """Whether each passed, its verdict as a sentence, its figures, and the reasons. Those that failed come first."""
    verdicts = []
    for row in records_of(acceptance.sort_values("passed", kind="stable")):
        verdict = (
            f"{row['satellite']} {TYPE.show(row['product_type'])}: {row['candidate_processing']}"
            f" {'passes' if row['passed'] else 'fails'} against {row['reference_processing']}."
        )
        grounds = []
        if row["covered"] is not None:
            share = math.floor(row["covered"] * 1e4 + 1e-6) / 100  # Never rounded up to all.
            grounds.append(f"{share:g}% of the reference's valid ocean records have a valid twin")
        if row["delta_mean_db"] is not None and row["delta_constants_db"] is not None:
            beyond = row["delta_mean_db"] - row["delta_constants_db"]
            grounds.append(f"Beyond their constants, the scale factors differ by {beyond:+z.3f} dB on average")
        sentences = (f"{text[0].upper()}{text[1:].rstrip('.')}." for text in (*grounds, row["message"]) if text)
        verdicts.append((bool(row["passed"]), verdict, " ".join(sentences), row["reasons"]))
    return verdicts


def differences(pair_cycles: pd.DataFrame) -> Listing:
    """Pairs of other calibrations get rows of their own: one 18 dB product would shift the mean of a mission."""
    calibrations = pair_cycles["reference_calibration"] + " → " + pair_cycles["candidate_calibration"]
    keys = [*COMPARISON[:-1], "calibrations", "mode"]
    frame = pool(
        pair_cycles.assign(calibrations=calibrations), keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS
    )
    cells = {"satellite": SATELLITE, "product_type": TYPE, **SIDES, "calibrations": Cell("Calibration"), "mode": MODE}
    cells |= {"n_matched": RECORDS, "delta_mean_db": db("Total")}
    return listing(frame, "pair_cycles", cells | {column: db(label) for column, label in PART_LABELS.items()})


def coverage(gaps: pd.DataFrame) -> Listing:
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
