"""An archive against a service's list, by names alone."""

import pytest

from sral_batch.archive.names import known_name
from sral_batch.archive.overlaps import missing

from making import name

LISTED = name(100, 3000, made=5)


@pytest.mark.parametrize(
    ("held", "older", "named"),
    [
        (name(101, 2999, made=1), True, True),
        (name(100, 1000, made=1), True, True),
        (name(100, 3000, made=9), False, True),
        (name(3090, 3000, made=1), False, False),
        (name(100, 3000, made=1, tail="MAR_O_ST_005"), False, False),
        (name(100, 3000, made=1, satellite="S3B"), False, False),
        (name(100, 3000, made=1, level="l1a"), False, False),
    ],
)
def test_another_issue_is_of_the_same_processing_and_the_same_track(held, older, named):
    (row,) = missing([known_name(LISTED), known_name(held)], [known_name(held)])
    assert (row["product"], row["older_issue"], row["held"]) == (LISTED, older, held if named else None)
