"""A few of the benchmark's seeded campaigns."""

from dataclasses import replace
from datetime import UTC, datetime, timedelta

import pytest

from benchmarks.campaigns import outcome
from sral_batch.simulate.cal1 import Cal1
from sral_batch.simulate.mission import Mission, Processing
from sral_batch.simulate.product import write_product
from sral_batch.simulate.term_errors import TermError

from running import audit


@pytest.mark.parametrize("seed", [1001, 1002, 3002])
def test_a_sound_campaign_passes(seed):
    _, result, description = outcome(seed, is_faulty=False)
    assert result.startswith("passed"), description


@pytest.mark.parametrize(("seed", "term"), [(1000, "agc"), (1001, "unexplained")])
def test_a_fault_above_the_limits_is_found_with_its_term(seed, term):
    assert outcome(seed, is_faulty=True)[:2] == (f"above: {term}", "found")


@pytest.mark.parametrize(("error_db", "expected_db"), [(0.0, []), (0.5, [0.5, 0.5])])
def test_sig0_cal_may_step_between_passes_but_not_within_a_seam(archive, error_db, expected_db):
    mission, begin = Mission(Cal1("S3A")), datetime(2023, 6, 1, tzinfo=UTC)
    times = {each: begin + timedelta(seconds=each) for each in (0, 54, 55, 59, 60, 120)}
    error = TermError("sig0_cal", times[55], times[59], error_db)
    for processing, cut, errors in ((Processing(), 60, ()), (Processing("006.02", "R"), 54, (error,))):
        for start, stop, sig0_cal_db in ((0, cut, 2.0), (cut, 120, 2.3)):
            spec = mission.product(times[start], times[stop], processing)
            write_product(replace(spec, sig0_cal_db=sig0_cal_db, errors=errors), archive)
    found = audit(archive)["differences"]
    assert found["size_db"].round(2).tolist() == expected_db and found["seam"].all()
