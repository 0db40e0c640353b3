"""Records match in time and place, or not at all."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sral_batch.compare.collocate import match, nearest_in_time
from sral_batch.compare.valid_records import RankedRecords, n_in_union
from sral_batch.extracts.model import Records, Track
from sral_batch.extracts.ordered import OrderedTrack

STEP = 0.0497
ALL = np.arange(500)


def track(records=ALL, *, late=0.0, placed=True, step=STEP):
    """These records of one pass, which crosses the meridian and climbs 20 m a second. `late` moves only the clock."""
    elapsed = step * np.asarray(records, float)
    nowhere = np.where(placed, 0, np.nan)
    lat, lon, zero = 60 + 0.055 * elapsed + nowhere, (359.8 + 0.04 * elapsed) % 360 + nowhere, 0 * elapsed
    return Records(7e8 + elapsed + late, lat, lon, zero, zero, 8e5 + 20 * elapsed, zero, zero, zero)


def matched(reference, candidate, usable=None, **options):
    everything = np.ones(len(candidate.time_s), bool)
    tracks = (
        OrderedTrack(reference, np.ones(len(reference.time_s), bool)),
        OrderedTrack(candidate, everything if usable is None else usable),
    )
    found = match(*tracks, **options)
    return found.reference.tolist(), found.candidate.tolist(), found.message


@pytest.mark.parametrize("step", [0.0127, STEP, 1.0])
@pytest.mark.parametrize(("shift", "first"), [(0, 0), (0.49, 0), (0.5, 0), (0.51, 1), (-0.3, 0)])
def test_records_match_the_nearest_within_half_a_spacing(shift, first, step):
    found = matched(track(step=step), track(ALL[:400] + shift, step=step))
    assert found == (list(range(first, first + 400)), list(range(400)), "")


def test_no_record_matches_across_a_gap_or_twice():
    old, new = nearest_in_time(np.array([0.0, 1, 5]), np.array([0.9, 1.2, 3, 5.6]), 1)
    assert (old.tolist(), new.tolist()) == ([1], [0])


@pytest.mark.parametrize("placed", [True, False])
@pytest.mark.parametrize("late", [1, -1, 0.03, STEP, 18])
def test_a_wrong_clock_matches_nothing_and_says_so(late, placed):
    old, _, message = matched(track(), track(late=late, placed=placed))
    assert not old and "a clock or the positions are wrong" in message


@pytest.mark.parametrize("placed", [True, ALL < 300])
def test_a_clock_that_steps_keeps_the_records_before_the_step(placed):
    old, new, message = matched(track(), track(late=1.0 * (ALL >= 300), placed=placed))
    assert old == new == list(range(300))
    assert message.startswith("only 300 of 500 records match")


def test_records_without_a_position_match_by_time_with_a_remark():
    assert matched(track(), track(placed=ALL % 10 > 0)) == (list(ALL), list(ALL), "50 matched without a position")
    bare = track(placed=False)
    assert matched(track(), Track(bare.time_s, bare.lat, bare.lon, bare.surface))[2] == "500 matched without a position"


def test_repeated_and_shuffled_records_match_once():
    twice = track(np.repeat(ALL, 2), late=np.tile([2e-5, 2.1e-5], 500))
    assert matched(track(), twice) == (list(ALL), list(2 * ALL), "")
    assert matched(twice, track()) == (list(2 * ALL), list(ALL), "")
    assert matched(track(), twice, usable=np.arange(1000) % 2 == 1) == (list(ALL), list(2 * ALL + 1), "")
    order = np.random.default_rng(0).permutation(500)
    assert matched(track(), track(order + 0.3)) == (list(ALL), list(np.argsort(order)), "")


@pytest.mark.parametrize("records", [ALL, np.arange(5000)])
def test_float32_times_match_only_their_like(records):
    exact = track(records)
    coarse = replace(exact, time_s=exact.time_s.astype(np.float32).astype(float))
    assert matched(exact, coarse) == ([], [], "the candidate's times are too coarse to tell its records apart")
    assert matched(coarse, coarse) == (list(records), list(records), "")


def test_lost_times_cost_their_records():
    assert matched(track(), track(late=np.nan)) == ([], [], "the candidate's records have no time")
    some = matched(track(), track(late=np.where(ALL < 200, 0, np.nan)), within_s=(7e8, 7e8 + 25))
    assert some == (list(range(200)), list(range(200)), "only 200 of 500 records match")


def test_few_matches_are_always_remarked_on():
    assert matched(track(), track(), usable=ALL % 2 == 0)[2] == "only 250 of 500 records match"
    assert matched(track(), track(ALL[:9]))[2] == "only 9 records match"
    assert matched(track(), track(ALL[:10]))[2] == ""


@given(st.lists(st.sets(st.integers(0, 29), min_size=1), min_size=1, max_size=4), st.sets(st.integers(0, 29)))
def test_a_record_with_several_twins_counts_once(twins, land):
    reference = replace(track(range(30)), surface=3.0 * np.isin(range(30), list(land)))
    ranks = RankedRecords("", "sar", OrderedTrack(reference, np.ones(30, bool)))
    rows = [row for each in twins for row in ranks.twin_ranges(np.array(sorted(each)), "")]
    for columns, left_out in (
        (("first", "end", "n_twins"), set()),
        (("ocean_first", "ocean_end", "n_ocean_twins"), land),
    ):
        counted = n_in_union(np.ones(len(rows), int), *(np.array([row[key] for row in rows]) for key in columns), 2)
        assert counted.tolist() == [0, len(set().union(*twins) - left_out)]
