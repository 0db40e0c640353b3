import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx

from sral_batch.config.calibrations import load_calibrations
from sral_batch.physics import arrays, budget, channels, cross_section

import making

CALIBRATIONS = load_calibrations()


def test_cell_areas_have_their_check_values():
    assert channels.sar_cell_area_m2(814_500, 7_530) == approx(547_255.8, abs=0.05)
    assert channels.plrm_cell_area_m2(814_500) == approx(2_125_505.8, abs=0.05)


@pytest.mark.parametrize(
    ("satellite", "mode", "expected"),
    [("S3A", "sar", 6.6456), ("S3A", "plrm", -0.9173), ("S3B", "sar", 6.3956), ("S3B", "plrm", -1.1663)],
)
def test_scale_factors_have_their_check_values(satellite, mode, expected):
    constants = CALIBRATIONS.require("bc004", satellite)
    assert budget.scale_factor_db(mode, constants, 814_500, 7_530, 30, 4) == approx(expected, abs=5e-5)


# Records of real products (Copernicus Sentinel data 2018-2023): altitude, velocity, AGC, sig0_cal, stored.
REAL_RECORDS = [
    ("S3A", "bc004", "sar", (812951.1625, (-6259.13, -2824.23, 3101.8), 25.33, 1.64, -0.41), 0),
    ("S3A", "bc004", "plrm", (812954.5544, None, 25.33, 1.64, -7.98), 0),
    ("S3B", "bc004", "sar", (814879.7095, (7043.27, -2614.24, 535.52), 13.83, 0.52, -13.25), 0),
    ("S3B", "bc004", "plrm", (814879.9547, None, 13.83, 0.52, -20.81), 0),
    ("S3B", "bc004", "sar", (813222.459, (-6857.85, 1278.05, 2846.66), 24.75, 0.18, -2.68), 0),
    ("S3B", "pre-bc004", "sar", (813354.8286, (-1040.17, 7027.5, 2508.24), 35.57, -0.26, 26.23), 0.476),
    ("S3B", "pre-bc004", "plrm", (813354.8286, None, 35.57, -0.26, 0.6), 0.476),
]


@pytest.mark.parametrize(("satellite", "calibration", "mode", "record", "bias"), REAL_RECORDS)
def test_real_records_are_reproduced_within_rounding(satellite, calibration, mode, record, bias):
    altitude, velocity, agc, sig0_cal, stored = record
    speed = velocity and budget.satellite_speed_m_s(*velocity)
    constants = CALIBRATIONS.require(calibration, satellite)
    assert stored - budget.scale_factor_db(mode, constants, altitude, speed, agc, sig0_cal) == approx(bias, abs=0.0125)


@given(
    st.floats(7.9e5, 8.4e5), st.floats(7e3, 8e3), st.floats(0, 62), st.floats(-1, 6), st.sampled_from(channels.KU_MODES)
)
def test_the_sum_in_decibels_is_equation_8(altitude, speed, agc, sig0_cal, mode):
    terms = budget.budget_terms_db(mode, CALIBRATIONS.require("bc004", "S3B"), altitude, speed, agc, sig0_cal)
    assert sum(terms.values()) == approx(making.bc004_db("S3B", mode, altitude, speed, agc, sig0_cal), abs=1e-10)


def test_narrow_inputs_are_computed_in_float64():
    constants = CALIBRATIONS.require("bc004", "S3A")
    narrow = [np.array([value], kind) for value, kind in ((814_500, "f4"), (7_530, "i2"), (30, "i1"), (4, "f4"))]
    expected = making.bc004_db("S3A", "sar", 814_500.0, 7_530.0, 30, 4)
    assert budget.scale_factor_db("sar", constants, *narrow) == approx([expected], abs=1e-10)


@pytest.mark.parametrize(
    ("satellite", "mode", "source", "expected"),
    [
        ("S3A", "sar", "bc004", 0.46),
        ("S3A", "plrm", "bc004", 0.46),
        ("S3B", "sar", "bc004", 0.42),
        ("S3B", "plrm", "pre-bc004", 0.42),
        ("S3B", "sar", "pre-bc004", 0.42 - 18.0618),
        ("S3B", "sar", "bc006.2", 0),
    ],
)
def test_offsets_follow_from_the_constants(satellite, mode, source, expected):
    sets = (CALIBRATIONS.require(name, satellite) for name in (source, "bc006.2"))
    assert budget.offset_db(mode, *sets) == approx(expected, abs=1e-6)


def test_equation_16():
    assert arrays.decibels(budget.PLRM_GAIN) == approx(19.7315, abs=5e-5)


@pytest.mark.parametrize(("amplitude", "fft_bin"), [(1, 0), (7.3, 11), (100, 64), (0.2, 127)])
def test_a_pure_tone_has_its_amplitude_plus_equation_16(amplitude, fft_bin):
    echo = np.tile(amplitude * np.exp(2j * np.pi * fft_bin * np.arange(128) / 128), (1, 64, 1))
    assert cross_section.burst_power_db(echo.real, echo.imag) == approx([20 * np.log10(amplitude) + 19.7315], abs=5e-5)


def test_peaks_are_taken_echo_by_echo_and_averaged_as_powers():
    # Half the echoes have amplitude 1 on one bin, half amplitude 3 on another: the mean power is 5.
    echo = np.concatenate([np.tile(1j ** np.arange(128), (32, 1)), np.full((32, 128), 3 + 0j)])
    assert cross_section.burst_power_db(echo.real, echo.imag) == approx(10 * np.log10(5) + 19.7315, abs=5e-5)


def test_equations_24_to_28_agree_on_132_dbsqm():
    plate = arrays.decibels(cross_section.flat_plate_rcs_m2(cross_section.fresnel_area_m2(808e3)))
    assert [plate, cross_section.max_rcs_dbsqm(808e3)] == approx([132.026, 132.026], abs=5e-4)
    assert cross_section.specular_rcs_dbsqm(808e3, 1e18, 0) == approx(132.026, abs=5e-4)


def test_reflection_and_roughness_weaken_the_mirror():
    assert cross_section.fresnel_coefficient(9) == approx(-0.5)
    # The root of 3 - 4j is 2 - j.
    assert cross_section.fresnel_coefficient(3 - 4j) == approx(-0.4 + 0.2j)
    one_radian = 299792458 / 13.575e9 / (4 * np.pi)
    assert cross_section.specular_rcs_dbsqm(808e3, 9, one_radian) == approx(132.026 - 6.0206 - 4.3429, abs=1e-3)
