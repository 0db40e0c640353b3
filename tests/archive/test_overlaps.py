"""An archive against a service's list, by names alone."""

from random import Random

import pytest

from sral_batch.archive.names import known_name
from sral_batch.archive.overlaps import later_issues, missing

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


@pytest.mark.parametrize("seed", range(20))
def test_later_issues_are_those_that_counting_seconds_finds(seed):
    random = Random(seed)
    texts = {
        name(random.randrange(300), random.choice([0, 1, 5, 30, 90]), made=random.randrange(1, 4)) for _ in range(25)
    }
    seconds = {each: set(range(*each.interval_s)) for each in map(known_name, sorted(texts))}
    expected = {}
    for old, own in seconds.items():
        later = [new for new in seconds if new.created > old.created and own & seconds[new]]
        if 2 * len(own & set().union(*map(seconds.get, later))) > len(own):
            expected[old.product] = tuple(sorted((new.product, new.interval_s) for new in later))
    assert later_issues(seconds) == expected
