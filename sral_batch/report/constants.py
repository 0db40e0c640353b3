"""The report's tables of constants: in full, since they are in no Parquet table."""

from typing import Any

import pandas as pd

from sral_batch.report.listing import MODE, SATELLITE, Cell, Listing, listing, number

LABELS = {
    "l_ext_db": "L_ext",
    "antenna_gain_db": "G0²",
    "att_cal1_db": "ATT_CAL1",
    "ptr_ref_sar_db": "PTR ref. SAR",
    "ptr_ref_plrm_db": "PTR ref. PLRM",
}
WHOSE = {"name": Cell("Calibration", style="whole"), "satellite": SATELLITE, "side": Cell("Side")}


def published(calibrations: dict[str, Any]) -> Listing:
    def every_digit(value: float) -> str:
        return format(value, ".3f" if value == round(value, 3) else ".10g")

    rows = [
        {"name": name, "satellite": satellite, "side": side, "citation": calibration["citation"], **values}
        for name, calibration in calibrations.items()
        for satellite, sides in calibration["satellites"].items()
        for side, values in sides.items()
    ]
    cells = WHOSE | {key: Cell(f"{heading} (dB)", every_digit, "number") for key, heading in LABELS.items()}
    cells |= {"sar_azimuth_gain": number("Azimuth gain", ".10g"), "citation": Cell("Citation", style="prose")}
    return listing(pd.DataFrame(rows, columns=list(cells)), "", cells, len(rows))


def learnt(calibrations: dict[str, Any]) -> Listing:
    rows = [
        {**fit, "name": f"{name} (learnt)", "satellite": satellite, "side": side, "mode": mode, **values}
        for name, calibration in calibrations.items()
        for satellite, sides in (calibration.get("learnt") or {}).items()
        for side, fit in sides.items()
        for mode, values in fit["sums"].items()
    ]
    cells = WHOSE | {
        "mode": MODE,
        "sum_db": number("Sum (dB)", ".4f"),
        "uncertainty_db": number("Uncertainty (dB)", ".4f"),
    }
    cells |= {"n_products": number("Products")}
    cells |= {
        key: Cell(heading, lambda text: text[:10], "whole") for key, heading in (("start", "From"), ("stop", "To"))
    }
    return listing(pd.DataFrame(rows, columns=list(cells)), "", cells, len(rows))
