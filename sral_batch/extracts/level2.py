"""The extract of a Level-2 product, from whichever of its three files was opened."""

from typing import Any

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.extracts.extract import Extract, Records, Sigma0, Track
from sral_batch.physics.budget import MODES, Mode
from sral_batch.physics.orbit import speed_from_positions_m_s
from sral_batch.reading.decoding import UndecodableTime
from sral_batch.reading.level2 import BUDGET_STEMS, MODE_TAGS, Level2File
from sral_batch.reading.sigma0 import MODE_AXES, includes

NO_ENHANCED_FILE = "no enhanced file, so no scale factor to audit; level2_offsets has what to add to its sigma0"


def extract_of(name: ProductName, product: Level2File) -> Extract:
    modes = {mode: _records(product, mode) if mode in product.modes else _no_records(product) for mode in MODES}
    # A mode's records already have the times and positions of its axis.
    labels: dict[str, str] = {MODE_AXES[mode]: mode for mode in product.modes}
    axes = sorted({variable.axis for variable in product.sigma0} - set(labels))
    tracks = {axis: Track(**_along(product, axis)[0]) for axis in axes}
    sigma0 = {}
    for variable in product.sigma0:
        comment = product.file.text(variable.name, "comment")
        sigma0[variable.name] = Sigma0(
            product.values(variable.name, variable.axis),
            labels.get(variable.axis, variable.axis),
            comment_has_bias=includes(comment, "system bias"),
            comment_has_atmosphere=includes(comment, "atmospheric attenuation"),
        )
    return Extract(name, product.header, modes, tracks, sigma0)


def _along(product: Level2File, axis: str) -> tuple[dict[str, Any], str]:
    """The fields of a Track, and why its times are lost, if they are."""
    try:
        time, time_problem = product.context("time", axis), ""
    except UndecodableTime as error:
        time, time_problem = np.full(product.length(axis), np.nan), str(error)
    track = {
        "time_s": time,
        "lat": product.context("lat", axis),
        "lon": product.context("lon", axis),
        "surface": product.context("surf_type", axis),
        "op_mode": product.context("instr_op_mode", axis) if product.has("instr_op_mode", axis) else None,
    }
    return track, time_problem


def _records(product: Level2File, mode: Mode) -> Records:
    axis = MODE_AXES[mode]
    track, time_problem = _along(product, axis)
    scale_factor, agc, sig0_cal = (product.values(f"{stem}_{MODE_TAGS[mode]}", axis) for stem in BUDGET_STEMS)
    altitude = product.values(f"alt_{axis}", axis)
    is_sar = mode == "sar"
    return Records(
        **track,
        scale_factor_db=scale_factor,
        altitude_m=altitude,
        agc_db=agc,
        sig0_cal_db=sig0_cal,
        side=product.context("oper_instr", axis) if product.has("oper_instr", axis) else np.zeros_like(altitude),
        speed_m_s=speed_from_positions_m_s(track["time_s"], track["lat"], track["lon"], altitude) if is_sar else None,
        speed_from_positions=is_sar,
        # The speed cannot do without them, so in SAR their absence is to be remarked on.
        absent=() if is_sar else tuple(stem for stem in ("time", "lat", "lon") if not product.has(stem, axis)),
        time_problem=time_problem,
    )


def _no_records(product: Level2File) -> Records:
    fields = ("time_s", "lat", "lon", "surface", "scale_factor_db", "altitude_m", "agc_db", "sig0_cal_db", "side")
    empty: dict[str, Any] = dict.fromkeys((*fields, "speed_m_s"), np.empty(0))
    return Records(**empty, in_file=False, why_not_in_file="" if product.modes else NO_ENHANCED_FILE)
