"""Sets of intervals against Python's sets of the ticks that they hold, for whole seconds and for quarters of one."""

import doctest

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sral_batch import intervals
from sral_batch.intervals import IntervalSet, as_rows, is_seam, overlapping_rows, share_more_than_seam, share_track

START = 1_700_000_000
TICKS = range(-8, 48)
ROW = st.builds(lambda start, length: (start, start + length), st.integers(0, 30), st.integers(-2, 9))
ROWS = st.lists(ROW, max_size=7)
"""In ticks. Some are empty or run backwards, and many touch, repeat or lie within another."""
TICK_S = st.sampled_from([1, 0.25])


def ticks(*rows):
    return {tick for row in rows for tick in range(*row)}


def in_seconds(rows, tick_s):
    return [(START + start * tick_s, START + stop * tick_s) for start, stop in rows]


def parts(held, tick_s):
    starts = sorted(tick for tick in held if tick - 1 not in held)
    stops = sorted(tick + 1 for tick in held if tick + 1 not in held)
    return in_seconds(zip(starts, stops, strict=True), tick_s)


@given(ROWS, ROWS, TICK_S)
def test_the_operators_are_those_of_sets(one, other, tick_s):
    left, right = IntervalSet(in_seconds(one, tick_s)), IntervalSet(in_seconds(other, tick_s))
    assert list(left) == parts(ticks(*one), tick_s)
    assert list(left | right) == parts(ticks(*one) | ticks(*other), tick_s)
    assert list(left & right) == parts(ticks(*one) & ticks(*other), tick_s)
    assert list(left - right) == parts(ticks(*one) - ticks(*other), tick_s)
    assert (left == right) == (ticks(*one) == ticks(*other))


@given(ROWS, TICK_S, st.integers(0, 3))
def test_length_holes_and_margins_are_those_of_the_ticks(rows, tick_s, margin):
    found, held = IntervalSet(in_seconds(rows, tick_s)), ticks(*rows)
    assert found.length_s == len(held) * tick_s and bool(found) == bool(held)
    assert list(found.holes()) == parts(ticks((min(held, default=0), max(held, default=0))) - held, tick_s)
    near = {tick: ticks((tick - margin, tick + margin + 1)) for tick in TICKS}
    assert list(found.widened(margin * tick_s)) == parts({tick for tick in TICKS if near[tick] & held}, tick_s)
    assert list(found.widened(-margin * tick_s)) == parts({tick for tick in TICKS if near[tick] <= held}, tick_s)


@given(ROWS, ROWS, TICK_S)
def test_times_and_intervals_are_tested_as_their_ticks_are(rows, asked, tick_s):
    found, held, asked_s = IntervalSet(in_seconds(rows, tick_s)), ticks(*rows), in_seconds(asked, tick_s)
    assert found.contains([START + tick * tick_s for tick in TICKS]).tolist() == [tick in held for tick in TICKS]
    assert found.overlap_s(asked_s).tolist() == [len(ticks(row) & held) * tick_s for row in asked]
    assert found.covers(asked_s).tolist() == [ticks(row) <= held for row in asked]
    meeting = [
        (i, j)
        for i, row in enumerate(asked)
        for j, part in enumerate(parts(held, 1))
        if ticks(*in_seconds([row], 1)) & ticks(part)
    ]
    assert list(zip(*found.parts_meeting(as_rows(asked_s)), strict=True)) == meeting
    is_most = [2 * len(ticks(row) & held) > len(ticks(row)) for row in asked]
    assert found.covers_most_of(asked_s).tolist() == is_most
    assert all(found.covers_most_of(row) is expected for row, expected in zip(asked_s, is_most, strict=True))


@given(ROWS, ROWS, TICK_S)
def test_overlapping_rows_are_those_that_trying_all_pairs_finds(one, other, tick_s):
    found = overlapping_rows(*(as_rows(in_seconds(rows, tick_s)) for rows in (one, other)))
    expected = [(i, j) for i, left in enumerate(one) for j, right in enumerate(other) if ticks(left) & ticks(right)]
    assert list(zip(*found, strict=True)) == expected


def test_one_long_interval_among_a_mission_costs_only_its_own_pairs():
    passes = np.arange(200_000)[:, None] + np.array([0, 1])
    own, _ = overlapping_rows(passes, np.vstack([[0, 200_000], passes]))
    assert len(own) == 400_000


def test_whole_seconds_stay_whole_since_they_are_stored():
    found = (IntervalSet([(0, 9)]) | IntervalSet()) - IntervalSet([(3, 5)]).widened(1)
    assert repr(found) == "IntervalSet([(0, 2), (6, 9)])" and repr(found.holes()) == "IntervalSet([(2, 6)])"


def test_a_missing_time_is_in_no_set_and_an_endless_interval_can_only_be_asked_about():
    found = IntervalSet([(0, 5), (np.nan, 7), (8, np.nan)])
    assert list(found) == [(0, 5)] and not found.contains(np.nan)
    for test in (found.covers, found.covers_most_of):
        assert not test([(np.nan, 3), (1, np.nan), (np.nan, np.nan)]).any()
    assert found.overlap_s([(-np.inf, 2), (1, np.inf)]).tolist() == [2, 4]
    with pytest.raises(ValueError, match="endless"):
        IntervalSet([(0, np.inf)])


def test_neighbours_share_no_track_and_a_seam_is_no_twin():
    one, others = (0, 3000), [(2998, 6000), (2997, 6000), (2988, 6000), (2987, 6000), (2999, 3000), (3005, 3006)]
    assert share_track(one, others).tolist() == [False, True, True, True, True, False]
    assert is_seam(one, others).tolist() == [True, True, True, False, False, True]
    assert share_more_than_seam(one, others).tolist() == [False, False, False, True, True, False]


def test_the_example_of_the_docstring_holds():
    assert doctest.testmod(intervals) == (0, 1)
