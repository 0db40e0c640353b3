"""The array functions that the analysis shares, against the standard library."""

import itertools
import math
import statistics

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sral_batch.physics.arrays import decibels, middle_values, run_starts


@given(st.lists(st.floats(-100, 100), min_size=1))
def test_the_middle_values_are_the_low_and_the_high_median(values):
    given_values = np.array(values)
    assert middle_values(given_values) == (statistics.median_low(values), statistics.median_high(values))
    assert given_values.tolist() == values


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans())))
def test_a_run_starts_wherever_any_column_changes(rows):
    lengths = [len(list(run)) for _, run in itertools.groupby(rows)]
    assert run_starts(*np.array(rows).reshape(-1, 2).T).tolist() == [0, *itertools.accumulate(lengths)][:-1]


@given(st.floats(1e-30, 1e30))
def test_decibels_are_ten_times_the_common_logarithm(ratio):
    assert decibels(ratio) == pytest.approx(10 * math.log10(ratio), abs=1e-12)
