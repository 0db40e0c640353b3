"""The parts of a product's period for which no record has come."""

from dataclasses import replace

import numpy as np
import pytest

from sral_batch.archive.names import known_name
from sral_batch.audit.holes import hole_rows
from sral_batch.extracts.model import Records

import making
import making_extracts

START_S = making_extracts.TIME_S[0]
LENGTH_S = 3000
NAME = known_name(making.name(seconds=LENGTH_S))


def seconds(*spans, step=1):
    return np.concatenate([np.arange(first, last + 1, step, dtype=float) for first, last in spans])


def holes(sar_s, plrm_s, fill=slice(0)):
    """The holes in seconds after the start. The records at `fill` have no scale factor."""
    modes = {}
    for mode, time_s in (("sar", sar_s), ("plrm", plrm_s)):
        arrays = [np.zeros(len(time_s)) for _ in range(8)]
        modes[mode] = Records(START_S + time_s, *arrays)
        modes[mode].scale_factor_db[fill] = np.nan
    rows = [row for _, row in hole_rows(replace(making_extracts.extract(), name=NAME, modes=modes))]
    return [(round(row["start_s"] - START_S, 2), row["stop_s"] - START_S, row["at_an_end"]) for row in rows]


WHOLE = seconds((0, LENGTH_S))
CASES = {
    "whole": (WHOLE, WHOLE, []),
    "a seam": (seconds((10, 500), (511, LENGTH_S - 10)), WHOLE[:0], []),
    "one mode fills the other's hole": (seconds((0, 100), (900, LENGTH_S)), WHOLE, []),
    "what both lack": (
        seconds((0, 100), (900, LENGTH_S)),
        seconds((0, 200), (1000, LENGTH_S)),
        [(200.05, 900, False)],
    ),
    "a lone record": (
        seconds((0, 100), (500, 500), (900, LENGTH_S)),
        WHOLE[:0],
        [(100.05, 500, False), (500.05, 900, False)],
    ),
    "both ends": (seconds((60, 100)), seconds((70, 110)), [(0, 60, True), (110.05, LENGTH_S, True)]),
    "records before the start": (seconds((-90, -50), (60, LENGTH_S)), WHOLE[:0], [(0.05, 60, False)]),
    "thinned": (seconds((0, LENGTH_S), step=30), WHOLE[:0], []),
    "thinned, with a hole": (seconds((0, 300), (600, LENGTH_S), step=30), WHOLE[:0], [(300.05, 600, False)]),
    "backwards and repeated": (seconds((900, LENGTH_S), (0, 100), (0, 100))[::-1], WHOLE[:0], [(100.05, 900, False)]),
}


@pytest.mark.parametrize("case", CASES)
def test_a_hole_is_a_long_time_without_a_record_of_either_mode(case):
    sar_s, plrm_s, expected = CASES[case]
    assert holes(sar_s, plrm_s) == expected


def test_a_record_without_a_scale_factor_has_not_come():
    assert holes(WHOLE, WHOLE, fill=slice(101, 900)) == [(100.05, 900, False)]


def test_no_hole_is_claimed_where_a_record_has_no_time():
    assert holes(np.r_[seconds((0, 100)), np.nan], WHOLE[:0]) == []
