"""Grouping, sorting and matching give what pandas gives, also with null keys and with no rows."""

import numpy as np
import pandas as pd
import pytest

from sral_batch.tables.frames import records_of
from sral_batch.tables.groups import Groups, aggregate, in_order, matching_rows, split

KEYS = ["text", "number"]


@pytest.fixture(params=[0, 1, 200])
def frame(request):
    random, n = np.random.default_rng(0), request.param
    columns = {
        "text": pd.array(random.choice(["b", "a", "", None], n), "str"),
        "number": pd.array(random.choice([3, -1, None], n), "Int64"),
        "value": random.choice([0.5, 2, 7, np.nan], n),
        "time": pd.to_datetime(random.integers(0, 10**15, n), unit="us", utc=True),
    }
    return pd.DataFrame(columns, index=random.permutation(n))


def test_groups_are_in_order_of_their_keys_with_null_last(frame):
    expected, groups = frame.groupby(KEYS, dropna=False), Groups(frame, KEYS)
    assert groups.numbers.tolist() == expected.ngroup().tolist()
    assert groups.sum(frame["value"].to_numpy()).tolist() == expected["value"].sum().tolist()
    assert [part.index.tolist() for part in split(frame, KEYS)] == [part.index.tolist() for _, part in expected]
    assert frame.index[groups.firsts].tolist() == [part.index[0] for _, part in expected]


def test_figures_skip_nulls(frame):
    figures = {"first": ("value", "first"), "n": ("value", "count"), "last": ("time", "max"), "least": ("value", "min")}
    expected = frame.groupby(KEYS, dropna=False, as_index=False).agg(size=("time", "size"), **figures)
    assert aggregate(frame, KEYS, **figures) == records_of(expected)


def test_sorting_keeps_the_order_of_equal_rows(frame):
    pd.testing.assert_frame_equal(in_order(frame, KEYS), frame.sort_values(KEYS, kind="stable"))


def test_every_two_rows_with_the_same_keys_are_matched(frame):
    left = frame.assign(text=frame["text"].fillna("c"), other=frame["number"].astype("str").fillna("none"))
    right = left.iloc[::7]
    keys = [list(zip(each["text"], each["other"], strict=True)) for each in (left, right)]
    expected = [
        (ours, theirs) for ours, one in enumerate(keys[0]) for theirs, other in enumerate(keys[1]) if one == other
    ]
    assert sorted(zip(*matching_rows(left, right, ["text", "other"]), strict=True)) == expected
