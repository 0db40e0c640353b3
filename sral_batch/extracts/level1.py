"""The extract of a Level-1 product."""

import numpy as np

from sral_batch.errors import UnreadableProduct
from sral_batch.extracts.extract import Extract, Records
from sral_batch.physics.budget import Mode, satellite_speed_m_s
from sral_batch.reading.product import BUDGET_STEMS, VELOCITY_STEMS, Product


def extract_of(product: Product) -> Extract:
    product.prepare()
    return Extract(product.name, product.header, {mode: _records(product, mode) for mode in product.modes})


def _records(product: Product, mode: Mode) -> Records:
    scale_factor, altitude, agc, sig0_cal = (product.field(stem, mode) for stem in BUDGET_STEMS)
    speed = satellite_speed_m_s(*(product.field(stem, mode) for stem in VELOCITY_STEMS)) if mode == "sar" else None
    try:
        time, time_problem = product.field("time", mode), ""
    except UnreadableProduct as error:  # The equation does without it.
        if product.measurement.content.failure:
            raise
        time, time_problem = np.full(len(altitude), np.nan), str(error)
    return Records(
        time_s=time,
        lat=product.field("lat", mode),
        lon=product.field("lon", mode),
        surface=product.field("surf_type", mode),
        scale_factor_db=scale_factor,
        altitude_m=altitude,
        agc_db=agc,
        sig0_cal_db=sig0_cal,
        side=product.side(mode),
        speed_m_s=speed,
        in_file=product.has_mode(mode),
        absent=tuple(stem for stem in ("time", "lat", "lon") if not product.has(stem, mode)),
        time_problem=time_problem,
    )
