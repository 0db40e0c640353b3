"""The report's tables of Level-2 sigma0: what to add to it, and how two processings differ."""

import pandas as pd

from sral_batch.report.listing import SATELLITE, SIDES, TYPE, Cell, Listing, db, listing, number
from sral_batch.tables.frames import pool
from sral_batch.tables.rows.level2 import LEVEL2_PARTS

CAP = 60
OFFSET_COLUMNS = (
    "satellite", "product_type", "collection", "processing_baseline", "variable", "calibration", "calibration_by",
    "constants_db", "system_bias_db", "offset_db", "message", "n_valid", "superseded",
)  # fmt: skip
VARIABLES = Cell("Variables", style="variables")


def offsets(table: pd.DataFrame) -> Listing:
    """Variables that take the same offset share a row."""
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
    return listing(frame, "level2_offsets", cells, CAP)


def differences(pair_cycles: pd.DataFrame) -> Listing:
    cells = {"satellite": SATELLITE, "product_type": TYPE, **SIDES, "calibrations": Cell("Calibration")}
    cells |= {"variable": Cell("Variable", style="variables")}
    sides = (pair_cycles[f"{side}_calibration"].fillna("unknown") for side in ("reference", "candidate"))
    # A part that is not known must not be pooled as zero, and another system bias is another difference.
    known = {f"has_{part}": pair_cycles[part].notna() for part in LEVEL2_PARTS}
    rows = pair_cycles.assign(calibrations=next(sides) + " → " + next(sides), **known)
    rows = rows.assign(bias=rows["delta_system_bias_db"].round(3))
    frame = pool(rows, [*cells, "bias", *known], "n_matched", "delta_mean_db", "delta_std_db", LEVEL2_PARTS)
    frame = frame.assign(**{part: frame[part].where(frame[f"has_{part}"].astype(bool)) for part in LEVEL2_PARTS})
    cells |= {"n_matched": number("Records"), "delta_mean_db": db("Total"), "delta_constants_db": db("constants")}
    cells |= {"delta_system_bias_db": db("system bias"), "delta_unexplained_db": db("the rest")}
    return listing(frame, "level2_pair_cycles", cells, CAP)
