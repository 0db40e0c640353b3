"""Every cause that can be named, the most specific first."""

from functools import partial

from sral_batch.audit.causes import constants, shapes, terms
from sral_batch.audit.causes.evidence import Hypothesis

CONSTANT_BIAS = "constant_bias"
UNKNOWN = "unknown"

HYPOTHESES = (
    Hypothesis("other_calibration", "another known calibration", constants.other_calibration, is_bias=True),
    Hypothesis(
        "calibration_switch", "a switch between known calibrations", constants.calibration_switch, is_uneven=True
    ),
    Hypothesis(
        "l_ext_only",
        "a change of L_ext without that of the antenna gain",
        partial(constants.one_change_only, "l_ext_db"),
        is_bias=True,
    ),
    Hypothesis(
        "antenna_gain_only",
        "a change of the antenna gain without that of L_ext",
        partial(constants.one_change_only, "antenna_gain_db"),
        is_bias=True,
    ),
    Hypothesis("other_satellite", "another satellite's constants", constants.other_satellite, is_bias=True),
    Hypothesis("other_mode", "the other mode's reference power", constants.other_mode, is_bias=True),
    Hypothesis("azimuth_gain", "a wrong azimuth gain in SAR", constants.azimuth_gain, is_bias=True),
    Hypothesis(
        "offset_twice",
        "the step between two calibrations applied twice",
        partial(constants.step_applied, 2),
        is_bias=True,
    ),
    Hypothesis(
        "offset_reversed",
        "the step between two calibrations applied with the wrong sign",
        partial(constants.step_applied, -1),
        is_bias=True,
    ),
    Hypothesis("ground_speed", "the ground speed in place of the satellite's", terms.ground_speed),
    Hypothesis("sig0_cal_omitted", "sig0_cal left out", partial(terms.sig0_cal_taken, 0)),
    Hypothesis("sig0_cal_reversed", "sig0_cal taken with the wrong sign", partial(terms.sig0_cal_taken, -1)),
    Hypothesis("agc_lag", "the AGC of a neighbouring record", terms.agc_lag, is_uneven=True),
    Hypothesis("isolated_records", "a few scattered records gone wrong", shapes.isolated_records, is_uneven=True),
    Hypothesis(CONSTANT_BIAS, "a constant bias that no known fault gives", shapes.constant_bias, is_bias=True),
    Hypothesis(
        "follows_agc",
        "a term linear in the AGC",
        partial(shapes.follows, lambda records: records.agc_db),
        slope_unit="dB per dB",
    ),
    Hypothesis(
        "follows_altitude",
        "a term linear in the altitude",
        partial(shapes.follows, lambda records: records.altitude_m / 1000),
        slope_unit="dB per km",
    ),
    Hypothesis(
        "follows_time",
        "a term linear in time",
        partial(shapes.follows, lambda records: records.time_s),
        slope_unit="dB per second",
    ),
)

BY_NAME = {hypothesis.name: hypothesis for hypothesis in HYPOTHESES}
NOTHING_FITS = "no known fault brings the records within the tolerance"


def described(cause: str, slope: float | None = None) -> str:
    """A cause in words. A fit is no proof, so they never say more than "consistent with"."""
    if cause not in BY_NAME:
        return NOTHING_FITS
    hypothesis = BY_NAME[cause]
    rate = "" if slope is None else f", with a slope of {slope:+.3g} {hypothesis.slope_unit}"
    return f"consistent with {hypothesis.meaning}{rate}"
