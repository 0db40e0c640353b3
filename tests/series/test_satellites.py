"""One satellite against another, Ku minus C, and the steps in both."""

import shutil
from datetime import timedelta

import netCDF4
import numpy as np
import pytest
import xarray as xr

from benchmarks.satellites import Flight, errors_off, false_steps_in_short_series, run

import making
import making_level2
from making import T0
from making_waveforms import with_waveforms
from running import audit

DAY = 86400


def flown(archive, satellite, start, *, late=0, east=0.0, added=0.0, seconds=300, **naming):
    """A pass that reaches each place `late` seconds after `start` would, and sees the weather of that place."""
    along = np.arange(20 * seconds) / 20
    place = {"lat": -10 + 0.058 * along, "lon": 30 + east + 0.01 * along}
    folder = making.product(archive, start + late, seconds, satellite=satellite, fields=place, **naming)
    weather = 1.5 * np.sin(along / 90) + added
    return with_waveforms(folder, sar=weather, plrm=weather)


@pytest.mark.parametrize("late", [-31, 0, 47, 290])
def test_a_tandem_is_found_from_the_positions_and_cancels_the_weather(archive, late):
    flown(archive, "S3A", 1000)
    flown(archive, "S3B", 1000, late=late, added=0.11, cycle=61)
    rows = audit(archive)["satellite_differences"]
    keys = ["satellite", "reference_satellite", "cycle", "method"]
    assert rows[keys].values.tolist() == [["S3B", "S3A", 61, "tandem"]] * 2
    expected = {"delta_sigma0_db": 0.11, "delta_corrected_db": 0.07, "lag_s": late}
    assert rows[list(expected)].iloc[0].to_dict() == pytest.approx(expected, abs=0.01)


@pytest.mark.parametrize("apart", [{"late": 2357}, {"late": 30, "east": 0.5}])
def test_other_satellites_are_held_to_their_means_of_the_same_days(archive, apart):
    flown(archive, "S3A", 1000)
    flown(archive, "S3B", 1000, added=0.2, **apart)
    flown(archive, "S3A", 3 * DAY, added=5)
    flown(archive, "S3B", 5 * DAY, added=-5)
    row = audit(archive)["satellite_differences"].iloc[0]
    assert (row["method"], row["n_days"]) == ("ocean_mean", 1) and np.isnan(row["lag_s"])
    assert row["delta_sigma0_db"] == pytest.approx(0.2, abs=0.05) and row["error_db"] > 0.5


def test_a_satellite_with_no_constants_lacks_only_the_corrected_difference(archive):
    for satellite, late, added in (("S3A", 2357, 0), ("S3B", 0, 0), ("S3C", -32, 0.3)):
        flown(archive, satellite, 1000, late=late, added=added)
    tables = audit(archive)
    rows = tables["satellite_differences"].query("mode == 'plrm'").set_index(["satellite", "reference_satellite"])
    assert rows["method"].to_dict() == {
        ("S3B", "S3A"): "ocean_mean", ("S3C", "S3A"): "ocean_mean", ("S3C", "S3B"): "tandem",
    }  # fmt: skip
    assert rows["delta_corrected_db"].isna().tolist() == [False, True, True]
    assert rows["delta_sigma0_db"]["S3C", "S3B"] == pytest.approx(0.3, abs=0.01)
    assert tables["sigma0_series"].query("satellite == 'S3C'")["corrected_db"].isna().tolist() == [True, True]


@pytest.mark.parametrize(("n_days", "passes"), [(1, 1), (1, 6)])
def test_on_seeded_tandems_the_truth_lies_within_two_errors_which_are_not_far_too_wide(n_days, passes):
    off = errors_off(True, n_days, passes, n_cycles=40, seed=0)
    assert np.count_nonzero(np.abs(off) > 2) <= 4 and off.std() > 0.5


@pytest.mark.parametrize("in_tandem", [True, False])
def test_a_seeded_sound_year_has_no_step_and_one_that_is_put_in_is_found(in_tandem):
    assert run(Flight(365, 1, in_tandem), seed=1)["changes"].empty
    steps = run(Flight(80, 3, in_tandem, step_day=50, step_db=1.0), seed=2)["changes"]
    assert sorted(steps["quantity"]) == ["ku_minus_c", "satellite_difference"] and set(steps["satellite"]) == {"S3B"}
    assert steps["step_db"].tolist() == pytest.approx([1, 1], abs=0.03 if in_tandem else 0.3)


def test_a_few_days_of_weather_make_no_step():
    assert false_steps_in_short_series(6, 40) == 0


def test_ku_minus_c_is_that_of_the_real_files(real, archive):
    for file in real.glob("level2_*.nc"):
        shutil.copy(file, archive)
    tables = audit(archive, level="L2")
    rows = tables["dual_frequency"]
    assert rows[["baselines", "n_records"]].values.tolist() == [["005.01", 150], ["005.02", 104], ["006.01", 26]]
    assert rows["ku_minus_c_db"].tolist() == pytest.approx([0.002, 0.036, -0.127], abs=0.0005)
    assert rows["error_db"].tolist() == pytest.approx([0.107 / 150**0.5, 0.093 / 104**0.5, 0.087 / 26**0.5], rel=0.2)
    data = xr.load_dataset(real / "level2_marine_005.02.nc", decode_timedelta=False)
    values = data.sig0_ocean_01_ku.where((data.surf_type_01 == 0) & (abs(data.lat_01) < 50))
    expected_db = float(values.where((values >= 6) & (values <= 27)).mean())
    row = tables["sigma0_series"].query("mode == 'sar' and baselines == '005.02'").iloc[0]
    assert row[["sigma0_db", "corrected_db"]].tolist() == pytest.approx([expected_db, expected_db + 0.885], abs=1e-6)


def with_c_sigma0(folder, values):
    with netCDF4.Dataset(next(folder.glob("*.nc")), "r+") as dataset:
        variable = dataset.createVariable("sig0_ocean_01_c", "i2", "time_01", fill_value=32767)
        variable.setncatts({"scale_factor": 0.01, "units": "dB"})
        variable[:] = values
    return folder


def test_ku_minus_c_counts_each_track_once_for_each_processing(archive):
    c_band = np.r_[10.99, 11.0, 11.6, 11.61, [11.3] * 6]
    for naming in ({}, {"tail": "MAR_O_ST_005", "rest": 2.0}, making_level2.G62):
        with_c_sigma0(making_level2.product(archive, files=("reduced",), **naming), c_band)
    rows = audit(archive, level="L2")["dual_frequency"]
    assert rows[["processing", "n_records"]].values.tolist() == [["marine 005 O", 8], ["marine G62 R", 8]]
    assert rows["ku_minus_c_db"].tolist() == pytest.approx([11 - 1.58 - 11.3, 11.46 - 2.062 - 11.3], abs=0.006)


def test_a_step_of_ku_minus_c_is_one_finding_but_not_at_a_change_of_baseline(archive):
    def add(days, **naming):
        for day in days:
            with_c_sigma0(making_level2.product(archive, day * DAY, files=("reduced",), **naming), 11.3)

    add(range(8), baseline="005.01")
    add(range(8, 16), rest=0.3)
    assert audit(archive, level="L2", publish=True)["findings"].empty
    add(range(16, 22), rest=0.5)
    (found,) = audit(archive, level="L2", publish=True)["findings"].to_dict("records")
    assert (found["kind"], found["size_db"]) == ("step", pytest.approx(0.2, abs=0.01))
    assert (
        "Ku minus C steps by +0.200" in found["message"] and found["start"] < T0 + timedelta(days=16) <= found["stop"]
    )
    add(range(22, 25), rest=0.5)
    assert audit(archive, level="L2", publish=True)["findings"]["id"].tolist() == [found["id"]]


def test_a_step_between_satellites_is_not_resolved_by_a_run_on_one_of_them(archive):
    for day in range(10):
        flown(archive, "S3A", day * DAY, seconds=120)
        flown(archive, "S3B", day * DAY, seconds=120, late=20, added=0.25 * (day >= 5))
    (found,) = audit(archive, publish=True)["findings"].to_dict("records")
    assert "S3B L1B minus S3A" in found["message"] and "+0.250 dB in SAR and PLRM" in found["message"]
    assert "resolved" not in audit(archive, publish=True, satellite="S3B")["findings"]["status"].tolist()
