"""The simulator has the irregularities of the real mission, at their real or documented sizes."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta
from itertools import pairwise

import netCDF4
import numpy as np
import pytest

from sral_batch.archive.names import known_name
from sral_batch.simulate import orbit
from sral_batch.simulate.cal1 import Cal1
from sral_batch.simulate.mission import Mission, Processing
from sral_batch.simulate.product import field_values, record_times_s, write_product
from sral_batch.simulate.term_errors import TermError

from running import audit

MISSION = Mission(Cal1("S3A"))
OLD, NEW = Processing(), Processing("006.02", "R", "G62")
START, SECOND, DAY = orbit.pass_start("S3A", 100, 1), timedelta(seconds=1), timedelta(days=1)


def whole_pass(processing, number=1):
    return next(MISSION.products(100, number, processing))


def test_the_agc_changes_as_often_and_as_much_as_in_real_products():
    values = field_values(whole_pass(OLD), "plrm")
    steps, surface = np.abs(np.diff(values["agc_ku"])), values["surf_type"]
    ocean, ice, land = (steps[(surface[1:] == each) & (surface[:-1] == each)] for each in (0, 2, 3))
    assert 0.02 < np.mean(ocean > 0) <= 0.06 and np.quantile(ocean[ocean > 0], 0.99) == pytest.approx(1, abs=0.01)
    for rough in (ice, land):
        assert 0.37 < np.mean(rough > 0) < 0.49 and 7 < rough.max() <= 10


def test_twins_share_plrm_times_and_each_sar_record_has_the_agc_of_the_nearest_plrm_record():
    old, new = (MISSION.product(START, START + 60 * SECOND, each) for each in (OLD, NEW))
    plrm = field_values(old, "plrm")
    assert np.array_equal(plrm["time"], record_times_s(new, "plrm"))
    assert np.diff(plrm["time"]) == pytest.approx(0.0509, abs=1e-6)
    assert not set(record_times_s(old, "sar")) & set(record_times_s(new, "sar"))
    for sar in (field_values(each, "sar") for each in (old, new)):
        assert np.diff(sar["time"]) == pytest.approx(0.0497, abs=1e-6)
        nearest = np.abs(sar["time"][1:-1, None] - plrm["time"]).argmin(axis=1)
        assert np.array_equal(sar["agc_ku"][1:-1], plrm["agc_ku"][nearest])
    assert 0 < np.abs(field_values(new, "plrm")["alt"] - plrm["alt"]).max() < 0.05


def test_reprocessed_passes_join_and_are_cut_up_to_8_s_from_the_operational_ones_over_ice():
    old, new = ([whole_pass(each, number) for number in range(1, 41)] for each in (OLD, NEW))
    assert all(abs(one.stop - other.start) < SECOND / 1000 for one, other in pairwise(new))
    assert 6 * SECOND < max(abs(one.start - other.start) for one, other in zip(old, new, strict=True)) <= 8 * SECOND
    assert (field_values(replace(new[0], duration_s=8), "sar")["surf_type"] == 2).all()


def test_the_marine_mask_keeps_the_ocean_and_25_km_of_land():
    whole, masked = (whole_pass(each) for each in (NEW, replace(NEW, marine_mask=True)))
    values, kept_s = field_values(whole, "plrm"), record_times_s(masked, "plrm")
    ocean_s = values["time"][values["surf_type"] == 0]
    assert np.isin(ocean_s, kept_s).all() and masked.start > whole.start + 60 * SECOND
    assert 6.7 * (ocean_s[0] - kept_s[0]) == pytest.approx(25, abs=1)


def test_a_track_arrives_three_times_and_some_products_late_or_again():
    granules = {spec.start: spec for spec in MISSION.products(100, 1, OLD, "NR")}.values()
    assert [round(spec.duration_s) for spec in granules] == [600] * 5 + [30]
    for timeliness, usual in {"NR": DAY / 12, "ST": 1.6 * DAY, "NT": 26 * DAY}.items():
        name = known_name(MISSION.product(START, START + 600 * SECOND, OLD, timeliness).name)
        assert (name.timeliness, name.created - name.stop) == (timeliness, usual)
    issues = [list(MISSION.products(100, number, OLD)) for number in range(1, 771)]
    assert np.mean([each[0].made_after >= 27 * DAY for each in issues]) == pytest.approx(0.06, abs=0.025)
    assert np.mean([len(each) == 2 for each in issues]) == pytest.approx(0.02, abs=0.012)


@pytest.mark.parametrize(
    ("satellite", "date", "real_db"),
    [("S3A", (2019, 1), 1.04), ("S3A", (2020, 12), 1.37), ("S3A", (2021, 7), 1.45), ("S3B", (2021, 7), 0.5)],
)
def test_sig0_cal_ages_as_the_real_one(satellite, date, real_db):
    assert Cal1(satellite).sig0_cal_db(datetime(*date, 10, tzinfo=UTC)) == pytest.approx(real_db, abs=0.03)


def test_a_jump_of_the_instrument_is_a_ramp_of_ten_days_that_nt_has_five_days_earlier():
    jumped = Cal1("S3A", jumps_db={START: 1.0})
    for timeliness, ramp in {"NT": [0, 0.5, 1, 1], "ST": [0, 0, 0.5, 1], "NR": [0, 0, 0.5, 1]}.items():
        times = [START + days * DAY for days in (-5, 0, 5, 10)]
        rise = [jumped.sig0_cal_db(time, timeliness) - Cal1("S3A").sig0_cal_db(time, timeliness) for time in times]
        assert rise == pytest.approx(ramp, abs=0.03)
    assert jumped.sig0_cal_db(START, "NT", created=START) == jumped.sig0_cal_db(START, "NR")


def test_fill_and_lrm_reach_the_files_and_a_wrong_input_leaves_a_product_consistent(archive):
    mission = replace(MISSION, fill_share=0.02, lrm=((START, START + 60 * SECOND),))
    lrm, sar = (mission.product(START + at * SECOND, START + (at + 60) * SECOND, OLD) for at in (0, 60))
    sar = replace(sar, errors=tuple(TermError(term, sar.start, sar.stop, 0.5) for term in ("agc", "geometry")))
    with netCDF4.Dataset(write_product(lrm, archive)) as dataset:
        sizes = {name.removeprefix("time_l1b_echo_"): len(axis) for name, axis in dataset.dimensions.items()}
    assert sizes == {"sar_ku": 0, "plrm": 0, "lrm": pytest.approx(60 / 0.0509, abs=1)}
    write_product(sar, archive)
    row = audit(archive).row(sar.name)
    assert row["verdict"] == "consistent" and row["n_compared"] / row["n_records"] == pytest.approx(0.98, abs=0.012)
    wrong, right = (field_values(each, "sar")["scale_factor_ku"] for each in (sar, replace(sar, errors=())))
    assert np.nanmean(wrong - right) == pytest.approx(1.0, abs=0.002)
