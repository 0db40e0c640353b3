"""The speed from positions, which Level 2 needs for want of a velocity."""

import numpy as np
import pytest
from pytest import approx

import sral_batch
from sral_batch.physics.orbit import speed_from_positions_m_s

from making_level2 import SPEED, positions

STEP_S = 0.0497


def rounded_track(elapsed):
    lat, lon, altitude = positions(elapsed)
    return [7e8 + elapsed, lat.round(6), lon.round(6), altitude.round(4)]


def test_rounding_and_the_wrap_of_longitude_cost_a_fraction_of_a_metre_a_second():
    track = rounded_track(np.arange(2000) * STEP_S)
    assert np.ptp(track[2]) > 350
    assert speed_from_positions_m_s(*track) == approx(SPEED, abs=0.3)


def test_no_step_crosses_a_gap():
    """The chord over 760 s would be 2.6% short."""
    elapsed = np.r_[np.arange(50) * STEP_S, 760, 1500 + np.arange(2) * STEP_S, 1501, 2300 + np.arange(50) * STEP_S]
    speed = speed_from_positions_m_s(*rounded_track(elapsed))
    assert np.flatnonzero(np.isnan(speed)).tolist() == [50, 53]
    assert speed[np.isfinite(speed)] == approx(SPEED, abs=3)


@pytest.mark.parametrize(
    ("field", "where", "error"),
    [(1, 40, 0.001), (1, 40, 5.0), (0, slice(40, None), 0.02), (0, slice(40, None), 0.0003), (0, 40, np.nan)],
)
def test_a_wrong_position_or_clock_does_not_spread_to_its_neighbours(field, where, error):
    track = rounded_track(np.arange(100) * STEP_S)
    track[field][where] += error
    assert np.delete(speed_from_positions_m_s(*track), 40) == approx(SPEED, abs=0.5)


def test_records_may_be_repeated_or_out_of_order():
    order = np.random.default_rng(0).permutation(np.r_[0:100, 0:100])
    assert speed_from_positions_m_s(*rounded_track(order * STEP_S)) == approx(SPEED, abs=0.7)


@pytest.mark.parametrize("coarse", [lambda time: time.astype(np.float32).astype(float), lambda time: time.round(3)])
def test_times_that_are_too_coarse_give_no_speed(coarse):
    time, *place = rounded_track(np.arange(2000) * STEP_S)
    assert np.isnan(speed_from_positions_m_s(coarse(time), *place)).all()


@pytest.mark.parametrize("count", [0, 1])
def test_no_neighbour_gives_no_speed(count):
    assert np.isnan(speed_from_positions_m_s(*rounded_track(np.zeros(count)))).sum() == count


def test_real_l1b_velocities_bear_it_out(real):
    paths = sorted((real / "products").glob("*SRA____*"))
    assert len(paths) == 4
    for path in paths:
        data = sral_batch.open_product(path)
        time_s = (data["time"].values - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")
        speed = speed_from_positions_m_s(time_s, *(data[key].values for key in ("lat", "lon", "altitude_m")))
        assert np.abs(10 * np.log10(speed / data["speed_m_s"].values)).max() < 0.0002
