"""Each piece of track once, in open_records and in the table sigma0_series."""

import shutil

import netCDF4
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sral_batch import RunError, UsageError, open_records
from sral_batch.series.choice import NOBODY, Choice

import making
import making_level2
from making import product
from making_waveforms import NEW, SIGMA0_DB, with_c_band, with_waveforms
from running import audit

T0 = np.datetime64("2023-03-04T12")
DAY = 86400


def series(archive, mode="sar", options=None, **selection):
    """The seconds since T0 and the product of each record, after a run."""
    audit(archive, publish=True, **options or {})
    data = open_records(archive.with_name("archive-results"), satellite="S3A", mode=mode, **selection)
    names = np.array(data.attrs["products"].split())[data.product_number.values]
    return (data.time.values - T0) / np.timedelta64(1, "s"), names.tolist()


@pytest.mark.parametrize(
    ("worse", "better"),
    [
        ({"tail": "MAR_O_NT_005", "made": 9}, {"tail": "MR1_R_NT_004"}),
        ({"tail": "MAR_O_NT_004", "made": 9}, {"tail": "MAR_O_ST_005"}),
        ({"tail": "MR1_R_NT_G61", "made": 9}, NEW),
        ({"tail": "MAR_O_ST_005", "made": 9}, {}),
        ({"tail": "MAR_O_NR_005", "made": 9}, {"tail": "MAR_O_ST_005"}),
        ({}, {"made": 2}),
        ({"made": 2, "bias": 0.2}, {}),
        (NEW | {"bias": 0.7}, {}),
        (NEW | {"sig0_cal": 3.0}, {}),
        ({"level": "l1bs", "made": 9}, {}),
    ],
)
def test_the_better_of_two_versions_is_taken(archive, worse, better):
    product(archive, **worse)
    expected = product(archive, **better).stem
    seconds, names = series(archive)
    assert names == [expected] * 200 and seconds == pytest.approx(np.arange(200) / 20, abs=1e-5)


def test_a_shorter_issue_and_a_hole_leave_the_rest_to_the_older_one(archive):
    old, new = product(archive, 0, 20), product(archive, 2, 15, made=2)
    making.edit(new, "scale_factor_ku_l1b_echo_sar_ku", slice(100, 160), to=making.FILL)
    making.edit(new, "scale_factor_ku_l1b_echo_sar_ku", 200, to=making.FILL)
    seconds, names = series(archive)
    assert seconds == pytest.approx(np.arange(400) / 20, abs=1e-5)
    assert names == [old.stem] * 40 + [new.stem] * 100 + [old.stem] * 60 + [new.stem] * 140 + [old.stem] * 60
    assert len(series(archive, versions="all")[0]) == len(series(archive, superseded=True)[0]) == 700


def test_neighbours_lose_no_record_however_close_and_repeat_none(archive):
    since_2000 = (T0 - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")
    product(archive, 0, 10)
    product(archive, 10, 10, fields={"time": since_2000 + 9.955 + np.arange(200) / 20}, made=2)
    overlapping = product(archive, 18, 10, fields={"time": since_2000 + 17.955 + np.arange(200) / 20})
    seconds, names = series(archive)
    assert len(seconds) == 560 and (np.diff(seconds) > 0).all() and names.count(overlapping.stem) == 160


def test_fill_and_records_with_no_time_stay_where_no_other_product_has_their_track(archive):
    first = product(archive, 0, 10)
    making.edit(first, "scale_factor_ku_l1b_echo_sar_ku", slice(0, 50), to=making.FILL)
    product(archive, 0, 10, tail="MAR_O_ST_005", fields={"time": None})
    product(archive, 100, 10, fields={"time": None})
    _, names = series(archive, platform="O", timeliness="NT")
    assert names == [first.stem] * 200 + [making.name(100, 10)] * 200
    assert series(archive)[1][:200] == [making.name(0, 10, tail="MAR_O_ST_005")] * 50 + [first.stem] * 150


def test_a_record_that_a_product_repeats_comes_once(archive):
    twice = np.r_[np.arange(100), np.arange(100)] / 20
    since_2000 = (T0 - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")
    product(archive, fields={"time": since_2000 + twice, "lat": twice, "lon": 10.0, "alt": 810e3})
    assert series(archive)[0] == pytest.approx(np.arange(100) / 20, abs=1e-5)


def test_an_earlier_issue_that_no_twin_has_confirmed_does_not_stand_in_for_a_failed_one(archive):
    operational = product(archive)
    for made in (300, 301):
        product(archive, **NEW, sig0_cal=3.0, made=made)
    assert set(series(archive)[1]) == {operational.stem}


def test_results_that_lack_the_intervals_give_the_same_records(archive):
    product(archive, 0, 20), product(archive, 2, 15, made=2)
    expected = series(archive)[0]
    out = archive.with_name("archive-results")
    for table in ("record_intervals", "states"):
        (out / "tables" / f"{table}.parquet").unlink()
    data = open_records(out, satellite="S3A", mode="sar")
    np.testing.assert_array_equal((data.time.values - T0) / np.timedelta64(1, "s"), expected)
    with pytest.raises(UsageError, match="versions"):
        open_records(out, satellite="S3A", mode="sar", versions="every")


def test_sigma0_is_given_within_the_sample_and_the_c_band_has_its_own_records(archive):
    with_c_band(with_waveforms(product(archive, 0, 30)))
    audit(archive, publish=True, band="ku,c")
    out = archive.with_name("archive-results")
    data = open_records(out, satellite="S3A", mode="sar").compute()
    sampled = (data.time.dt.second % 20 == 0).values
    assert sampled.sum() == 40 and all(data[key][~sampled].isnull().all() for key in ("pu_db", "corrected_db"))
    np.testing.assert_allclose(data.sigma0_db[sampled], 27, atol=0.002)
    np.testing.assert_allclose(data.corrected_db[sampled], 27.46, atol=0.002)
    np.testing.assert_allclose((data.pu_db + data.scale_factor_db)[sampled], 27, atol=0.002)
    c_band = open_records(out, satellite="S3A", mode="c").compute()
    assert c_band.agc_db[0] == pytest.approx(20.37) and c_band.sigma0_db.isnull().all()
    np.testing.assert_array_equal(c_band.altitude_m, data.altitude_m)


def test_damage_to_one_column_of_an_extract_is_an_error_and_never_other_numbers(archive, tmp_path):
    product(archive, 0, 30)
    audit(archive, publish=True)
    expected = open_records(archive.with_name("archive-results"), satellite="S3A", mode="sar").lat.values
    n_errors = 0
    for at in range(1500, 9000, 250):
        out = shutil.copytree(archive.with_name("archive-results"), tmp_path / str(at))
        data = open_records(out, satellite="S3A", mode="sar")
        (pack,) = (out / "extracts").glob("*.parquet")
        content = bytearray(pack.read_bytes())
        content[at] ^= 1
        pack.write_bytes(content)
        try:
            np.testing.assert_array_equal(data.lat.values, expected)
        except RunError:
            n_errors += 1
    assert n_errors


@given(st.lists(st.tuples(st.integers(0, 30), st.integers(1, 12), st.booleans()), min_size=1, max_size=8))
def test_any_time_goes_to_the_best_product_with_valid_records_there(claims):
    rows = pd.DataFrame(
        [(rank, start, start + length, valid) for rank, (start, length, valid) in enumerate(claims)],
        columns=["rank", "start_s", "stop_s", "is_valid"],
    )
    chosen, times = Choice.of(rows), np.arange(-1, 44) + 0.5
    expected = [
        min(
            ((not valid, rank) for rank, (start, length, valid) in enumerate(claims) if start < time < start + length),
            default=(0, NOBODY),
        )[1]
        for time in times
    ]
    assert chosen.owners[chosen.piece_at(times)].tolist() == expected


def test_the_series_is_made_of_the_same_choice_and_says_of_what(archive):
    with_waveforms(product(archive, 0, 200, tail="MAR_O_NT_004"), sar=0.02)
    with_waveforms(product(archive, 0, 200, tail="MAR_O_ST_004"), sar=-0.02)
    with_waveforms(product(archive, 50, 130, **NEW), less=0.46)
    with_waveforms(product(archive, 30 * DAY, 50, cycle=81, fields={"lat": 10.0}))
    with_waveforms(product(archive, 31 * DAY, 50, cycle=81, fields={"lat": 10.0}, bias=0.2))
    rows = audit(archive)["sigma0_series"].query("mode == 'sar'").to_dict("records")
    assert [(row["cycle"], row["processings"], row["baselines"]) for row in rows] == [
        (80, "marine 006 R, marine 004 O", "006.02, 004"),
        (81, "marine 005 O", "005"),
    ]
    # Of the ten sampled seconds of cycle 80, the reprocessing has those from 60 to 160 s.
    assert [(row["n_records"], row["n_products"], row["n_left_out"]) for row in rows] == [(200, 2, 0), (60, 1, 1)]
    assert rows[0]["sigma0_db"] == pytest.approx(0.4 * 27.02 + 0.6 * 27.46, abs=0.002)
    assert rows[0]["corrected_db"] == pytest.approx(0.4 * 27.48 + 0.6 * 27.46, abs=0.002)
    assert rows[1]["corrected_db"] == pytest.approx(SIGMA0_DB["sar_ku"] + 0.46, abs=0.002)
    assert rows[0]["error_db"] > 0


def test_level2_is_edited_cut_by_record_and_corrected_for_its_system_bias(archive):
    old = making_level2.product(archive, 0, 60, files=("standard",), land=lambda since: since >= 50)
    with netCDF4.Dataset(old / "standard_measurement.nc", "r+") as dataset:
        dataset["sig0_ocean_01_ku"][:3] = [5.99, 27.01, 27.0]
    making_level2.product(archive, 13, 30, **making_level2.G62, rest=1.2, files=("reduced",))
    row = audit(archive, level="L2")["sigma0_series"].query("mode == 'sar'").iloc[0]
    delivered = [27.0] + [11 - 0.425] * 17 + [11 + 0.46 + 1.2 - 2.082] * 30
    corrected = [27.885] + [11.46] * 17 + [12.66] * 30
    assert (row["n_records"], row["processings"]) == (48, "marine G62 R, marine 005 O")
    assert row[["sigma0_db", "corrected_db"]].tolist() == pytest.approx(
        [np.mean(delivered), np.mean(corrected)], abs=0.006
    )
