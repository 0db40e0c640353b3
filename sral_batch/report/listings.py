"""The report's tables, as rows of text. Each is capped, and says so."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from sral_batch.archive.names import LEVELS
from sral_batch.report.timelines import COMPARISON, PART_LABELS
from sral_batch.tables.frames import pool, records_of, worst_rows
from sral_batch.tables.rows.migration import DELTA_PARTS
from sral_batch.tables.verdicts import NEXT_STEP, SEVERITY, Verdict

CAP = 30
FINDINGS_A_VERDICT = 200
CONSTANT_LABELS = {
    "l_ext_db": "L_ext",
    "antenna_gain_db": "G0²",
    "att_cal1_db": "ATT_CAL1",
    "ptr_ref_sar_db": "PTR ref. SAR",
    "ptr_ref_plrm_db": "PTR ref. PLRM",
}


@dataclass(frozen=True)
class Cell:
    """How a column is shown."""

    heading: str
    show: Callable[[Any], str] = str
    style: str = ""


@dataclass(frozen=True)
class Listing:
    cells: list[Cell]
    rows: list[list[str]]
    total: int
    table: str
    """The Parquet table that holds all of it."""


def _number(heading: str, pattern: str = ",") -> Cell:
    # z keeps a rounded zero from showing a minus sign.
    return Cell(heading, lambda value: format(value, pattern), "number")


def _db(heading: str) -> Cell:
    return _number(f"{heading} (dB)", "+z.3f")


def _time(heading: str, pattern: str = "%Y-%m-%d %H:%M:%S") -> Cell:
    return Cell(heading, lambda time: format(time, pattern), "whole")


def _name(heading: str) -> Cell:
    return Cell(heading, style="name")


SATELLITE, MODE, LEVEL = (Cell("Satellite"), Cell("Mode", str.upper), Cell("Type", lambda kind: LEVELS[kind], "whole"))
SIDES = {
    "reference_processing": Cell("Reference"),
    "candidate_processing": Cell("Candidate"),
}


def _listing(
    frame: pd.DataFrame, table: str, cells: Mapping[str, Cell], cap: int = CAP, total: int | None = None
) -> Listing:
    rows = [
        ["none" if row[key] is None else cell.show(row[key]) for key, cell in cells.items()]
        for row in records_of(frame.head(cap)[list(cells)])
    ]
    return Listing(list(cells.values()), rows, len(frame) if total is None else total, table)


def verdicts(products: pd.DataFrame) -> Listing:
    keys = {
        "satellite": SATELLITE,
        "line": Cell("Line"),
        "collection": Cell("Collection"),
        "platform": Cell("Platform"),
    }
    worst = worst_rows(products)
    groups = worst.groupby(list(keys), dropna=False)
    counts = groups["verdict"].value_counts().unstack().reindex(columns=list(Verdict)).fillna(0).astype(int)
    counts["centres"] = groups["centre"].agg(lambda centres: ", ".join(sorted(centres.dropna().unique())))
    by_verdict = {verdict.value: _number(verdict.replace("_", " ")) for verdict in Verdict}
    return _listing(counts.reset_index(), "products", keys | {"centres": Cell("Centres")} | by_verdict, 100)


def differences(pair_cycles: pd.DataFrame) -> Listing:
    """Pairs of other calibrations get rows of their own: one 18 dB product would shift the mean of a mission."""
    calibrations = pair_cycles["reference_calibration"] + " → " + pair_cycles["candidate_calibration"]
    keys = [*COMPARISON[:-1], "calibrations", "mode"]
    frame = pool(
        pair_cycles.assign(calibrations=calibrations), keys, "n_matched", "delta_mean_db", "delta_std_db", DELTA_PARTS
    )
    cells = {"satellite": SATELLITE, "product_type": LEVEL, **SIDES, "calibrations": Cell("Calibration"), "mode": MODE}
    cells |= {"n_matched": _number("Records"), "delta_mean_db": _db("Total")}
    return _listing(frame, "pair_cycles", cells | {column: _db(label) for column, label in PART_LABELS.items()})


def coverage(gaps: pd.DataFrame) -> Listing:
    lacking = gaps["candidate_processing"].where(gaps["missing_from"] == "candidate", gaps["reference_processing"])
    having = gaps["reference_processing"].where(gaps["missing_from"] == "candidate", gaps["candidate_processing"])
    keys = {
        "satellite": SATELLITE,
        "product_type": LEVEL,
        "lacking": Cell("Missing from", style="whole"),
        "having": Cell("Present in", style="whole"),
    }
    totals = gaps.assign(lacking=lacking, having=having, hours=gaps["duration_s"] / 3600).groupby(
        list(keys), as_index=False
    )
    frame = totals.agg(count=("hours", "size"), hours=("hours", "sum"), start=("start", "min"), stop=("stop", "max"))
    cells = {
        "count": _number("Stretches"),
        "hours": _number("Total (h)", ",.3f"),
        "start": _time("First begins (UTC)"),
        "stop": _time("Last ends (UTC)"),
    }
    return _listing(frame, "coverage", keys | cells)


def declared_and_fitted(products: pd.DataFrame) -> Listing:
    keys = {"satellite": SATELLITE, "declared_calibration": Cell("Declared"), "fitted_calibration": Cell("Fitted")}
    compared = products[products["n_compared"] > 0]
    counts = compared.groupby(list(keys), dropna=False)["mode"].value_counts().unstack()
    frame = counts.reindex(columns=["sar", "plrm"]).fillna(0).astype(int).reset_index()
    return _listing(frame, "products", keys | {"sar": _number("Products, SAR"), "plrm": _number("Products, PLRM")})


def _header_changes(text: str) -> str:
    """An auxiliary file is known by its creation date and version."""
    text = re.sub(r"S3\w_SR___CHD\w{3}_\w{31}_(\d{8})T\w+_(\w{3})\.SEN3", r"\2 of \1", text)
    return text.replace("->", "→") or "nothing in the headers"


def steps(changes: pd.DataFrame) -> Listing:
    cells = {
        "satellite": SATELLITE,
        "product_type": LEVEL,
        "mode": MODE,
        "quantity": Cell("Quantity"),
        "time": _time("Time (UTC)", "%Y-%m-%d %H:%M"),
    }
    cells |= {
        "step_db": _db("Step"),
        "drift_doubt_db": _number("Could be drift (dB)", ".3f"),
        "header_changes": Cell("What changed", _header_changes, "long"),
    }
    return _listing(changes, "changes", cells)


def drift(slopes: pd.DataFrame) -> Listing:
    cells = {
        "satellite": SATELLITE,
        "product_type": LEVEL,
        "series": Cell("Series"),
        "mode": MODE,
        "n_products": _number("Products"),
    }
    cells |= {
        "drift_db_per_year": _number("Drift (dB a year)", "+z.4f"),
        "drift_error_db_per_year": _number("Error (dB a year)", ".4f"),
    }
    return _listing(slopes[slopes["drift_db_per_year"].notna()], "drift", cells)


def findings(products: pd.DataFrame) -> Listing:
    """The furthest off of each verdict, so that thousands of one kind do not crowd out another."""
    found = products[products["verdict"] != Verdict.CONSISTENT]
    low, high = found["residual_min_db"], found["residual_max_db"]
    found = found.assign(
        worst=high.where(high >= -low, low), size=high.where(high >= -low, -low), rank=found["verdict"].map(SEVERITY)
    )
    shown = (
        found.sort_values(["rank", "size"], ascending=False, kind="stable").groupby("verdict").head(FINDINGS_A_VERDICT)
    )
    cells = {
        "product": _name("Product"),
        "mode": MODE,
        "verdict": Cell("Verdict", style="whole"),
        "worst": _db("Worst residual"),
    }
    cells |= {"message": Cell("Cause", lambda text: text[:600], "long"), "next": Cell("What to do", style="prose")}
    return _listing(shown.assign(next=shown["verdict"].map(NEXT_STEP)), "products", cells, len(shown), len(found))


def constants(calibrations: dict[str, Any]) -> Listing:
    """In full, since they are in no table."""

    def every_digit(value: float) -> str:
        return format(value, ".3f" if value == round(value, 3) else ".10g")

    rows = [
        {"name": name, "satellite": satellite, "side": side, "citation": calibration["citation"], **values}
        for name, calibration in calibrations.items()
        for satellite, sides in calibration["satellites"].items()
        for side, values in sides.items()
    ]
    cells = {"name": Cell("Calibration", style="whole"), "satellite": SATELLITE, "side": Cell("Side")}
    cells |= {key: Cell(f"{heading} (dB)", every_digit, "number") for key, heading in CONSTANT_LABELS.items()}
    cells |= {"sar_azimuth_gain": _number("Azimuth gain", ".10g"), "citation": Cell("Citation", style="prose")}
    return _listing(pd.DataFrame(rows), "", cells, len(rows))


def problems(table: pd.DataFrame) -> Listing:
    return _listing(
        table, "problems", {"stage": Cell("Stage"), "path": _name("Path"), "message": Cell("Cause", style="long")}
    )
