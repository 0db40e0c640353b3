"""The report's tables of products: their verdicts, causes and calibrations."""

import math
from typing import Any

import pandas as pd

from sral_batch.audit.causes.hypotheses import BY_NAME, explain_cause
from sral_batch.physics.channels import channel_of
from sral_batch.report.explorer import worst_residual
from sral_batch.report.listing import MODE, SATELLITE, TYPE, Cell, Listing, day, db, listing, name, number, time
from sral_batch.report.offsets import exception_table
from sral_batch.report.sentences import shortened
from sral_batch.report.states import FAILED_CHECK, SHOWN_STATES
from sral_batch.tables.codes import NEXT_STEP, ProductState, Verdict
from sral_batch.tables.frames import is_level2, lacks_scale_factor, modes_in
from sral_batch.tables.rows.periods import OffsetExceptionRow
from sral_batch.wording import cause_figures

MAX_ROWS_PER_VERDICT = 200
MAX_EXCEPTIONS = 600
NEXT_STEP_FOR_SEGMENTS = "Take each segment's offset from the list below, or use records or correct."
CONSTANT_LABELS = {
    "l_ext_db": "L_ext",
    "antenna_gain_db": "G0²",
    "att_cal1_db": "ATT_CAL1",
    "ptr_ref_sar_db": "PTR ref. SAR",
    "ptr_ref_plrm_db": "PTR ref. PLRM",
}
CALIBRATION_CELLS = {"name": Cell("Calibration", style="whole"), "satellite": SATELLITE, "side": Cell("Side")}


def verdicts(worst: pd.DataFrame) -> Listing:
    """The number of products in each state, by processing, from the table states with its products' names."""
    keys = {"level": Cell("Type", style="whole"), "satellite": SATELLITE, "line": Cell("Line")}
    keys |= {"collection": Cell("Collection"), "platform": Cell("Platform")}
    groups = worst.groupby(list(keys), dropna=False)
    rare = (Verdict.UNFETCHED, ProductState.REPLACED)
    shown = [state for state in SHOWN_STATES if state not in rare or (worst["shown_state"] == state).any()]
    counts = groups["shown_state"].value_counts().unstack().reindex(columns=shown).fillna(0).astype(int)
    counts["centres"] = groups["centre"].agg(lambda centres: ", ".join(sorted(centres.dropna().unique())))
    by_verdict = {state: number(state.replace("_", " ")) for state in shown}
    return listing(counts.reset_index(), "products", keys | {"centres": Cell("Centres")} | by_verdict, 100)


def causes(table: pd.DataFrame) -> Listing:
    """The causes table, with each group's period, first header change and example."""
    cells = {"cause": Cell("Cause", style="whole"), "satellite": SATELLITE}
    cells |= {"processing": Cell("Processing", style="whole")}
    cells |= {"mode": MODE, "n_products": number("Products"), "period": Cell("Sensed", style="dates")}
    cells |= {"size_db": db("Median residual"), "explanation": Cell("Explanation", shortened, "long")}
    first, last = (table[end].dt.strftime("%Y-%m-%d") for end in ("start", "stop"))
    table = table.assign(period=first.where(first == last, first + " to " + last))
    began = (" Where it began: " + table["header_change"] + ".").where(table["header_change"] != "", "")
    # The size has a column of its own, in which the modes may differ and still share a row.
    sentences = [
        explain_cause(cause, others, **cause_figures(slope=slope))
        for cause, others, slope in table[["cause", "other_causes", "slope"]].itertuples(index=False)
    ]
    explanation = pd.Series(sentences, table.index)
    table = table.assign(explanation=explanation + began + " Example: " + table["example"])
    is_uneven = table["cause"].map(lambda cause: cause in BY_NAME and BY_NAME[cause].is_uneven).astype(bool)
    return listing(table.assign(size_db=table["size_db"].mask(is_uneven)), "causes", cells)


def declared_and_fitted(products: pd.DataFrame) -> Listing:
    """The number of products by declared and fitted calibration."""
    keys = {"satellite": SATELLITE, "declared_calibration": Cell("Declared"), "fitted_calibration": Cell("Fitted")}
    compared = products.loc[products["n_compared"] > 0, [*keys, "mode"]]
    counts = compared.groupby(list(keys), dropna=False)["mode"].value_counts().unstack()
    frame = counts.reindex(columns=modes_in(products)).fillna(0).astype(int).reset_index()
    return listing(
        frame, "products", keys | {mode: number(f"Products, {channel_of(mode).label}") for mode in modes_in(products)}
    )


def faulty(products: pd.DataFrame) -> Listing:
    """The products that are not consistent: the worst of each state, so that one kind cannot crowd out another."""
    state = products["shown_state"]
    chosen = (products["verdict"] != Verdict.CONSISTENT) & ~lacks_scale_factor(products) | (state == FAILED_CHECK)
    chosen &= state != Verdict.CONSISTENT
    order = products[["shown_state"]].assign(
        size=worst_residual(products).abs(), rank=products["state_rank"], level2=is_level2(products)
    )
    order = order[chosen].sort_values(["level2", "rank", "size"], ascending=[True, False, False], kind="stable")
    shown = products.loc[order.groupby(["level2", "shown_state"]).head(MAX_ROWS_PER_VERDICT).index]
    shown = shown.assign(
        worst=worst_residual(shown),
        message=("It has failed " + shown["failed_checks"] + ". ").where(shown["shown_state"] == FAILED_CHECK, "")
        + shown["message"].str[:600]
        + shown["present"].map({False: " (No longer in the archive.)"}).fillna("").astype(str),
        next=shown["verdict"].map(NEXT_STEP).mask(shown["n_segments"].fillna(0) > 0, NEXT_STEP_FOR_SEGMENTS),
    )
    cells = {"product": name("Product"), "mode": MODE, "shown_state": Cell("Verdict", style="whole")}
    cells |= {"cause": Cell("Cause", style="whole"), "worst": db("Worst residual", math.inf)}
    cells |= {"offset_db": db("Own offset")}
    cells |= {"message": Cell("Message", style="long"), "next": Cell("What to do", style="prose")}
    return listing(shown, "products", cells, len(shown), len(order))


def exception_list(exceptions: list[OffsetExceptionRow]) -> Listing:
    """The products for which the offset of their period does not hold, each with its own."""
    rows = list(map(list, exception_table(exceptions[:MAX_EXCEPTIONS]).rows))
    cells = [name("Product"), Cell("Add instead (dB)", style="number"), Cell("For", style="long")]
    return Listing(cells, rows, min(len(exceptions), MAX_EXCEPTIONS), len(exceptions), "offset_exceptions")


def segments(table: pd.DataFrame) -> Listing:
    """The segments of the products that switch calibration."""
    cells = {"product": name("Product"), "mode": MODE, "start": time("From (UTC)")}
    cells |= {"first_record": number("First record", "d"), "last_record": number("Last record", "d")}
    cells |= {"fitted_calibration": Cell("Fitted", style="whole"), "offset_db": number("Offset (dB)", "+z.3f")}
    return listing(table, "segments", cells)


def missing(table: pd.DataFrame) -> Listing:
    """The number of products that the catalogue lists and the archives lack, by processing."""
    keys = {"satellite": SATELLITE, "product_type": TYPE, "collection": Cell("Collection")}
    keys |= {"platform": Cell("Platform"), "timeliness": Cell("Timeliness")}
    frame = table.groupby(list(keys), dropna=False, as_index=False).agg(
        count=("product", "size"), older=("older_issue", "sum"), start=("start", "min"), stop=("stop", "max")
    )
    cells = {
        "count": number("Products"),
        "older": number("Held in an older issue"),
        "start": day("From"),
        "stop": day("To"),
    }
    return listing(frame, "missing", keys | cells)


def problems(table: pd.DataFrame) -> Listing:
    """The folders and files that were passed over."""
    cells = {"stage": Cell("Stage"), "path": name("Path"), "message": Cell("Cause", style="long")}
    return listing(table, "problems", cells)


def published_constants(calibrations: dict[str, Any]) -> Listing:
    """The constants of each published calibration, from the summary's `constants`."""

    def every_digit(value: float) -> str:
        return format(value, ".3f" if value == round(value, 3) else ".10g")

    rows = [
        {"name": name, "satellite": satellite, "side": side, "citation": calibration["citation"], **values}
        for name, calibration in calibrations.items()
        for satellite, sides in calibration["satellites"].items()
        for side, values in sides.items()
    ]
    cells = CALIBRATION_CELLS | {
        key: Cell(f"{heading} (dB)", every_digit, "number") for key, heading in CONSTANT_LABELS.items()
    }
    cells |= {"sar_azimuth_gain": number("Azimuth gain", ".10g"), "citation": Cell("Citation", style="prose")}
    return listing(pd.DataFrame(rows, columns=list(cells)), "", cells, len(rows))


def fitted_constants(calibrations: dict[str, Any]) -> Listing:
    """The sums of constants of the bands that have no published ones, from the summary's `constants`."""
    rows = [
        {"name": name, "satellite": satellite, "side": side, "mode": mode, **values}
        for name, calibration in calibrations.items()
        for satellite, sides in calibration.get("fitted", {}).items()
        for side, sums in sides.items()
        for mode, values in sums.items()
    ]
    cells = CALIBRATION_CELLS | {"mode": MODE, "sum_db": number("Fitted sum (dB)", ".3f")}
    cells |= {"uncertainty_db": number("Uncertainty (dB)", ".3f")}
    return listing(pd.DataFrame(rows, columns=list(cells)), "", cells, len(rows))


def learnt_constants(calibrations: dict[str, Any]) -> Listing:
    """The sums of constants of each learnt calibration, from the summary's `constants`."""
    rows = [
        {**fit, "name": f"{name} (learnt)", "satellite": satellite, "side": side, "mode": mode, **values}
        for name, calibration in calibrations.items()
        for satellite, sides in (calibration.get("learnt") or {}).items()
        for side, fit in sides.items()
        for mode, values in fit["sums"].items()
    ]
    cells = CALIBRATION_CELLS | {
        "mode": MODE,
        "sum_db": number("Sum (dB)", ".4f"),
        "uncertainty_db": number("Uncertainty (dB)", ".4f"),
    }
    cells |= {"n_products": number("Products")}
    cells |= {
        key: Cell(heading, lambda text: text[:10], "whole") for key, heading in (("start", "From"), ("stop", "To"))
    }
    return listing(pd.DataFrame(rows, columns=list(cells)), "", cells, len(rows))
