"""The rows of several modes become one where they say the same."""

from operator import itemgetter

from sral_batch.tables.modes import in_mode_order, merge_modes, side_by_side


def merged(*rows):
    """The positions of each group's rows, which are given as mode, key, size and perhaps a variable."""
    named = [
        dict(zip(("at", "mode", "key", "size", "variable"), (at, *row), strict=False)) for at, row in enumerate(rows)
    ]
    groups = merge_modes(named, itemgetter("key"), lambda one, other: abs(one["size"] - other["size"]) <= 1)
    return [[row["at"] for row in group] for group in groups]


def test_modes_merge_if_they_share_the_key_and_every_two_agree():
    assert merged(("plrm", "a", 0), ("sar", "b", 0), ("sar", "a", 1), ("c", "a", 2)) == [[0, 2], [1], [3]]


def test_each_row_finds_its_own_counterpart_among_several():
    assert merged(("sar", "a", 0), ("sar", "a", 9), ("plrm", "a", 0), ("plrm", "a", 9)) == [[0, 2], [1, 3]]


def test_rows_of_one_mode_or_of_none_stay_apart_unless_they_are_of_two_variables():
    assert merged(("sar", "a", 0), ("sar", "a", 0), (None, "a", 0), (None, "a", 0)) == [[0], [1], [2], [3]]
    assert merged(("sar", "a", 0, "ocean"), ("sar", "a", 0, "ocog")) == [[0, 1]]


def test_figures_stand_in_the_order_of_the_modes_and_equal_ones_once():
    rows = [{"mode": "c", "size": "2"}, {"mode": "plrm", "size": "2"}, {"mode": "sar", "size": "1"}]
    assert side_by_side(row["size"] for row in in_mode_order(rows)) == "1 / 2"
