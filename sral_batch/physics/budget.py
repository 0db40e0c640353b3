"""The radar budget: equations 9 to 17 of EUM/RSP/TEN/23/1376566."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import lru_cache
from typing import Self

import numpy as np

from sral_batch.physics.arrays import Values, decibels, float64
from sral_batch.physics.channels import Mode, channel_of

# Equation 13 makes it N_bins, but the processor scales the range gain out of the waveforms.
CAL1_PROCESSING_GAIN = 1.0
# Equation 16: what the processor multiplies PLRM waveforms by.
PLRM_GAIN = 84 * 2 * (190 / 256) ** 2 * (128 / 127) ** 2


@dataclass(frozen=True)
class Constants:
    """What one calibration says of one side of one satellite's altimeter."""

    l_ext_db: float
    """10 log10 L_ext. Negative, and added."""
    antenna_gain_db: float
    """20 log10 G0: already two-way."""
    att_cal1_db: float
    """10 log10 ATT_CAL1."""
    ptr_ref_sar_db: float
    """10 log10 PTR_Ref_Power_SAR."""
    ptr_ref_plrm_db: float
    """10 log10 PTR_Ref_Power_PLRM."""
    sar_azimuth_gain: float
    """G_proc_Rx in SAR mode, linear."""


@dataclass(frozen=True)
class LearntConstants(Constants):
    """Constants learnt from products, which show only the sum of the constant terms. Each single one is NaN."""

    sums_db: tuple[tuple[Mode, float], ...] = ()
    """The sum for each mode that the products had."""

    @classmethod
    def of(cls, sums_db: Mapping[Mode, float]) -> Self:
        """Learnt constants with these sums, by mode."""
        nan = math.nan
        return cls(nan, nan, nan, nan, nan, nan, tuple(sums_db.items()))


@dataclass(frozen=True)
class FittedBandConstants(LearntConstants):
    """The shipped constants of a band that the note does not cover. Their sum leaves out 4 pi and the wavelength."""


def satellite_speed_m_s(x_m_s: Values, y_m_s: Values, z_m_s: Values) -> Values:
    """Equation 17. The satellite's speed, not the ground speed, which would shift SAR by 0.52 dB."""
    return np.sqrt(float64(x_m_s) ** 2 + float64(y_m_s) ** 2 + float64(z_m_s) ** 2)


def range_term_db(altitude_m: Values) -> Values:
    """40 log10 R, with the altitude for R (section 3)."""
    return 4 * decibels(altitude_m)


def geometry_terms_db(mode: Mode, altitude_m: Values, speed_m_s: Values = None) -> dict[str, Values]:
    """The terms of equation 10 that follow the orbit. PLRM needs no speed."""
    area_m2 = channel_of(mode).cell_area_m2(altitude_m, speed_m_s)
    return {"range": range_term_db(altitude_m), "cell_area": -decibels(area_m2)}


def constant_terms_db(mode: Mode, constants: Constants) -> dict[str, float]:
    """The terms of equation 10 that are the same for every record, each with its sign."""
    channel = channel_of(mode)
    physical = {"four_pi": 3 * decibels(4 * np.pi), "wavelength": -2 * decibels(channel.wavelength_m)}
    if isinstance(constants, LearntConstants):
        sum_db = dict(constants.sums_db).get(mode, math.nan)
        is_shipped = isinstance(constants, FittedBandConstants)
        return physical | {"fitted_sum": sum_db} if is_shipped else {"learnt_sum": sum_db}
    return physical | {
        "l_ext": constants.l_ext_db,
        "antenna_gain": -constants.antenna_gain_db,
        "cal1_processing_gain": decibels(CAL1_PROCESSING_GAIN),
        "att_cal1": -constants.att_cal1_db,
        "rx_processing_gain": -decibels(getattr(constants, channel.azimuth_gain)) if channel.azimuth_gain else 0.0,
        "ptr_reference": -getattr(constants, channel.reference_power) if channel.reference_power else math.nan,
    }


def geometry_db(mode: Mode, altitude_m: Values, speed_m_s: Values = None) -> Values:
    """The sum of `geometry_terms_db`."""
    terms = geometry_terms_db(mode, altitude_m, speed_m_s)
    return terms["range"] + terms["cell_area"]


@lru_cache(maxsize=256)
def constants_db(mode: Mode, constants: Constants) -> float:
    """The sum of `constant_terms_db`."""
    return float(sum(constant_terms_db(mode, constants).values()))


def budget_terms_db(
    mode: Mode, constants: Constants, altitude_m: Values, speed_m_s: Values, agc_db: Values, sig0_cal_db: Values
) -> dict[str, Values]:
    """Equation 10 term by term; the terms add up to the scale factor.

    Equations 14 and 15 are in dB already: -P_CAL1 is `sig0_cal` plus `ptr_reference`.
    """
    return {
        **geometry_terms_db(mode, altitude_m, speed_m_s),
        "agc": float64(agc_db),
        "sig0_cal": float64(sig0_cal_db),
        **constant_terms_db(mode, constants),
    }


def scale_factor_db(
    mode: Mode, constants: Constants, altitude_m: Values, speed_m_s: Values, agc_db: Values, sig0_cal_db: Values
) -> Values:
    """Equation 10: 10 log10 scale_sigma0."""
    return sum(budget_terms_db(mode, constants, altitude_m, speed_m_s, agc_db, sig0_cal_db).values())


def sigma0_db(pu_db: Values, scale_db: Values, atmosphere_db: Values) -> Values:
    """Equation 9, and with scale_RCS equation 18. The attenuation is two-way and positive."""
    return float64(atmosphere_db) + float64(pu_db) + float64(scale_db)


def offset_db(mode: Mode, source: Constants, target: Constants) -> float:
    """What to add to a scale factor or sigma0 made with `source` to have it as `target` makes it."""
    # Rounding drops the float noise of two long sums, so that 0.46 is 0.46 and no change is 0.
    return round(constants_db(mode, target) - constants_db(mode, source), 10) + 0.0
