"""The array functions that the analysis shares, against the standard library."""

import itertools
import statistics

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from sral_batch.physics.arrays import middle_values, run_starts


@given(st.lists(st.floats(-100, 100), min_size=1))
def test_the_middle_values_are_the_low_and_the_high_median(values):
    given_values = np.array(values)
    assert middle_values(given_values) == (statistics.median_low(values), statistics.median_high(values))
    assert given_values.tolist() == values


@given(st.lists(st.tuples(st.integers(0, 2), st.booleans())))
def test_a_run_starts_wherever_any_column_changes(rows):
    lengths = [len(list(run)) for _, run in itertools.groupby(rows)]
    assert run_starts(*np.array(rows).reshape(-1, 2).T).tolist() == [0, *itertools.accumulate(lengths)][:-1]
