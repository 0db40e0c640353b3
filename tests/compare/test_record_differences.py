"""Differences record by record, on tracks made in memory. The AGC belongs to a clock, as the instrument's does."""

from datetime import timedelta

import numpy as np
import pytest
from pytest import approx

from sral_batch.compare.collocate import match
from sral_batch.compare.record_differences import difference_rows
from sral_batch.compare.twins import CalibratedRecords, Twins
from sral_batch.extracts.model import Records
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.reading.cf import EPOCH

from making import bc004_db

CLOCK_S, SAR_S = 0.0509, 0.0497
ROUGH = 30 + np.repeat(np.random.default_rng(1).integers(-5, 6, 20_000), 2)
CALM = 30 + np.arange(40_000) // 70 % 2


def track(phase=0.0, seconds=200, step=SAR_S, ice=(120, 200), late=0, keep=None, rest=None, **added):
    """Ocean with a calm AGC and ice with a rough one. `added` and `rest` are functions of time, in the field's unit."""
    time = (np.arange(seconds / step) + phase) * step + 1
    time = time[keep(time)] if keep else time
    on_ice, cycle = (time >= ice[0]) & (time < ice[1]), np.round(time / CLOCK_S).astype(int) - late
    fields = {"agc_db": np.where(cycle * CLOCK_S >= ice[0], ROUGH[cycle], CALM[cycle]), "surface": 2.0 * on_ice}
    fields |= {"sig0_cal_db": 1.5 + 0 * time, "altitude_m": 8e5 + 10 * time, "speed_m_s": 7500 + 0 * time}
    fields = {key: values + added.get(key, lambda _: 0.0)(time) for key, values in fields.items()}
    inputs = (fields[key] for key in ("altitude_m", "speed_m_s", "agc_db", "sig0_cal_db"))
    residual = rest(time) if rest else 0 * time
    scale = bc004_db("S3A", "sar", *inputs) + residual
    records = Records(time_s=time, lat=time / 20, lon=0 * time, side=0 * time, scale_factor_db=scale, **fields)
    return CalibratedRecords(records, "bc004", 0.0, (), np.abs(residual) > 0.015 if rest else None)


def differences(old, new, limit_db=0.1, seam=False, table="differences"):
    tracks = [OrderedTrack(each.records, np.ones(len(each.records.lat), bool)) for each in (old, new)]
    rows = difference_rows({"seam": seam}, Twins.of("sar", old, new, match(*tracks)), None, tracks[0], limit_db)
    return [row for name, row in rows if name == table]


def brief(rows):
    return [(row["term"], row["surface"], round(row["size_db"], 2)) for row in rows]


def during(start, stop, size):
    return lambda time: size * ((time >= start) & (time < stop))


@pytest.mark.parametrize("phase", [0, 1e-3, 0.1, 0.3, 0.5, 0.77, 0.99])
def test_a_sound_twin_at_any_phase_has_no_difference_even_over_ice_with_holes(phase):
    holed = track(keep=lambda time: time % 1 < 0.8)
    assert not differences(track(), track(phase)) and not differences(holed, track(phase), limit_db=0.005)


@pytest.mark.parametrize(
    ("field", "size", "term", "size_db"),
    [
        ("agc_db", -0.5, "agc", -0.5),
        ("sig0_cal_db", 0.11, "sig0_cal", 0.11),
        # 10 log10 of R^4 over the SAR cell, which grows as R^1.5 / sqrt(1 + R / Re).
        ("altitude_m", 16_000, "geometry", 0.22),
        ("speed_m_s", 750, "geometry", 0.41),
        ("rest", 0.3, "unexplained", 0.3),
    ],
)
@pytest.mark.parametrize(("start", "surface"), [(50, "ocean"), (150, "continental_ice"), (119, "mixed")])
def test_each_term_is_found_when_it_is_off_for_two_seconds_but_not_for_one(field, size, term, size_db, start, surface):
    (row,) = differences(track(), track(0.4, **{field: during(start, start + 2.1, size)}))
    assert brief([row]) == [(term, surface, size_db)]
    assert abs(row["start"] - EPOCH - timedelta(seconds=start)) < timedelta(seconds=0.1)
    assert (row["stop"] - row["start"]).total_seconds() == approx(2.1, abs=0.1) and row["n_records"] == approx(
        42, abs=1
    )
    assert not differences(track(), track(0.4, **{field: during(start, start + 1.2, size)}))


def test_a_term_at_the_limit_or_rounded_across_it_is_no_difference():
    assert not differences(track(), track(sig0_cal_db=lambda time: 0.1))
    assert not differences(track(), track(sig0_cal_db=lambda time: 0.02 + 0.01 * (time % 1 < 0.2)), limit_db=0.025)
    assert differences(track(), track(sig0_cal_db=lambda time: 0.02 + 0.01 * (time % 1 < 0.8)), limit_db=0.025)


def test_terms_that_pass_the_limit_only_together_are_found():
    both = track(0.3, agc_db=lambda time: 0.07, sig0_cal_db=lambda time: 0.09)
    assert brief(differences(track(), both)) == [("sig0_cal", "mixed", 0.16)]


def test_terms_that_cancel_are_both_found():
    both = track(0.3, agc_db=during(10, 20, 0.5), sig0_cal_db=during(10, 20, -0.5))
    assert brief(differences(track(), both)) == [("agc", "ocean", 0.5), ("sig0_cal", "ocean", -0.5)]


@pytest.mark.parametrize("late", [2, 20, -3])
def test_a_late_agc_is_found_over_a_calm_ocean_though_its_mean_is_zero(late):
    ocean = {"ice": (999, 999), "seconds": 400}
    (row,) = differences(track(**ocean), track(0.3, late=late, **ocean))
    assert (row["term"], abs(row["size_db"]), row["mean_db"]) == ("agc", 1, approx(0, abs=0.2))


def test_a_surface_that_is_crossed_only_for_moments_is_found_if_it_is_off_throughout():
    def lakes(time):
        return 1.0 * ((time % 25 < 0.8) & (time < 110))

    found = differences(track(surface=lakes), track(0.3, surface=lakes, agc_db=lambda time: 0.4 * lakes(time)))
    assert brief(found) == [("agc", "enclosed_sea_or_lake", 0.4)]
    assert not differences(track(), track(0.3, agc_db=lambda time: 0.4 * lakes(time)))


def test_rows_are_capped_with_the_largest_of_each_term_and_the_full_count():
    often = {"sig0_cal_db": lambda time: (time % 20 < 5) * (time > 10) * (1 + time // 20), "agc_db": during(7, 10, 0.2)}
    rows = differences(track(seconds=990), track(seconds=990, **often))
    assert len(rows) == 20 and {(row["term"], row["n_intervals"]) for row in rows} == {("agc", 1), ("sig0_cal", 49)}
    assert sorted(row["size_db"] for row in rows)[1:] == approx(range(32, 51))


def test_a_fault_of_the_reference_is_no_difference_where_the_twin_fits():
    faulty = track(rest=lambda time: 0.476 + 0 * time)
    assert not differences(faulty, track(0.3))
    assert brief(differences(faulty, track(0.3, agc_db=during(5, 9, 2)))) == [("agc", "ocean", 2)]


def test_in_a_seam_the_neighbours_sig0_cal_may_differ_but_not_its_agc():
    old = track(seconds=8)
    assert not differences(old, track(0.3, 8, sig0_cal_db=lambda time: 0.3), seam=True)
    assert brief(differences(old, track(0.3, 8, agc_db=lambda time: 0.3), seam=True)) == [("agc", "ocean", 0.3)]


def test_a_pair_shorter_than_two_seconds_differs_if_most_of_it_does():
    assert brief(differences(track(seconds=1), track(seconds=1, sig0_cal_db=lambda time: 1))) == [
        ("sig0_cal", "ocean", 1)
    ]


def test_thinned_tracks_at_other_times_differ_only_where_that_is_no_chance():
    thinned = {"step": 5.0, "seconds": 1500, "ice": (1000, 1500)}
    old = track(**thinned)
    assert not differences(old, track(0.01, **thinned))
    assert brief(differences(old, track(0.01, agc_db=lambda time: 0.5, **thinned))) == [("agc", "mixed", 0.5)]


def test_the_trace_has_both_sides_of_the_term_around_the_interval():
    (trace,) = differences(track(), track(0.3, rest=during(50, 60, 0.3)), table="difference_traces")
    seconds = (trace["time"] - np.datetime64("2000-01-01")) / np.timedelta64(1, "s")
    assert seconds[0] < 49 and seconds[-1] > 61
    assert trace["candidate_db"] - trace["reference_db"] == approx(during(50, 60, 0.3)(seconds), abs=1e-4)
