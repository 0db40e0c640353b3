"""Ramps, strays and changes of baseline in rolling streams, fitted from products tables that are made up in memory."""

import numpy as np
import pytest
from findings.test_history import Nights, row
from pytest import approx

from benchmarks.trends import ten_day_mean
from sral_batch.archive.names import known_name

from making import name

DAY = 86400.0
CAL1_S = np.arange(-200 * DAY, 4000 * DAY, DAY / 4)
CAL1_DB = 1 + 0.85 * np.log1p((CAL1_S / DAY + 500) / 440) + np.random.default_rng(0).normal(0, 0.01, len(CAL1_S))
# In days: how far the mean reaches past the pass, when a product comes, and for how long it is kept.
STREAMS = {"NR": (0, 0.1, 5), "ST": (1, 1.6, 28), "NT": (5, 25.6, 40)}


@pytest.fixture
def nights(tmp_path):
    return Nights(tmp_path)


def product(day, sig0_cal, tail="MAR_O_NT_005", delay=1.0, **columns):
    naming = {"start": day * DAY, "seconds": 3000, "tail": tail, "made": delay}
    fields = {"sig0_cal_mean_db": round(sig0_cal, 2), "fixed_residual_db": 0.0, "fixed_calibration": "bc004"}
    return row(0, columns=known_name(name(**naming)).columns() | fields | columns)


def mean(days, timeliness="NT", jumps=()):
    cal1 = CAL1_DB + sum(size * (day * DAY < CAL1_S) for day, size in jumps)
    return ten_day_mean(np.asarray(days) * DAY, CAL1_S, cal1, STREAMS[timeliness][0])


def archive(night, streams=STREAMS, jumps=(), every=0.125, until=np.inf, switch=np.inf, after=None):
    """What rolling streams hold. One product in 16 is made late, and those made from `switch` on are as `after`."""
    rows = []
    for timeliness in streams:
        _, usual, kept = STREAMS[timeliness]
        numbers = np.arange(np.ceil((night - kept) / every), night / every)
        for number, value in zip(numbers, mean(numbers * every, timeliness, jumps), strict=True):
            delay = usual + 1.3 * (number % 16 in (3, 4, 9))
            if (made := number * every + delay) <= min(night, until):
                more = dict(after) if made >= switch else {}
                tail = f"MAR_O_{timeliness}_{more.pop('collection', '005')}"
                rows.append(product(number * every, value + more.pop("add", 0), tail, delay, **more))
    return rows


def news(nights, rows):
    nights.run(rows, fitted=True)
    return [each["kind"] for each in nights.rows.values() if each["status"] == "new"]


def only(nights):
    (finding,) = nights.rows.values()
    return finding


@pytest.mark.parametrize("streams", [("NR", "ST", "NT"), ("NR", "NT")])
def test_a_ramp_is_told_once_through_all_streams(nights, streams):
    def night(number):
        return news(nights, archive(number, streams, [(17, 0.3)]))

    assert night(17) == [] and night(21) == ["step"]
    assert "not final" in only(nights)["message"] and only(nights)["size_db"] == approx(0.3, abs=0.06)
    nights.accept()
    for number in (23, 29, 34, 41, 49, 53):
        assert night(number) == [], number
        assert only(nights)["status"] in ("accepted", *["resolved"] * ("ST" not in streams))
        if number == 49:  # Two weeks of NT are little more than the ramp, so they hardly show the ageing.
            assert "not final" not in only(nights)["message"] and only(nights)["size_db"] == approx(0.3, abs=0.03)


def test_a_ramp_is_no_news_when_the_feed_stops_but_a_second_jump_is(nights):
    assert news(nights, archive(21, jumps=[(17, -0.3)])) == ["step"]
    assert news(nights, archive(28, jumps=[(17, -0.3)], until=23)) == []
    assert only(nights)["status"] == "open" and "not final" in only(nights)["message"]
    assert news(nights, archive(34, jumps=[(17, -0.3), (30, -0.3)])) == ["step"] and len(nights.rows) == 2


@pytest.mark.parametrize("every", [1, 7])
def test_a_steep_ramp_in_few_products_is_one_alarm(nights, every):
    days = np.arange(-20 * every, 40, every)
    rows = [product(*each) for each in zip(days, mean(days, jumps=[(9.2, 1.0)]), strict=True)]
    growing = [rows[:end] for end in range(20 + 4 // every, 22 + 12 // every, 1 + (every == 1))]
    ageing = [rows[first:] for first in range(20 + 10 // every, 22 + 14 // every, 1 + (every == 1))]
    assert len([kind for held in [*growing, rows, *ageing] for kind in news(nights, held)]) == 1


def test_a_step_between_products_a_month_apart_is_dated_by_both(nights):
    rows = [product(30 * at, 1 + 0.2 * (at > 5)) for at in range(12)]
    assert news(nights, rows) == ["step"]
    assert (
        "between {:%Y-%m-%d} and {:%Y-%m-%d}.".format(*(rows[at]["start"] for at in (5, 6))) in only(nights)["message"]
    )


def test_each_timeliness_is_a_series_of_its_own(nights):
    rows = [product(at / 8, 1 + 0.1 * (at > 9), "MAR_O_ST_005" if at > 9 else "MAR_O_NT_005") for at in range(20)]
    assert news(nights, rows) == []


def test_pieces_of_a_reprocessing_in_any_order_are_no_finding(nights):
    rows = []
    for first, count in ((2000, 40), (30, 3), (3500, 1), (900, 100), (400, 20), (0, 1), (1000, 2)):
        days = first + np.arange(count) / 8
        rows += [product(*each, "MR1_R_NT_005") for each in zip(days, mean(days), strict=True)]
        assert news(nights, rows) == [], first


@pytest.mark.parametrize(
    ("count", "bad", "every"),
    [(3, 0, 30), (3, 1, 0.04), (4, 1, 30), (5, 4, 0.04), (20, 0, 0.04), (20, 7, 30), (20, 19, 30)],
)
def test_a_stray_is_told_once_wherever_it_lies(nights, count, bad, every):
    days = np.arange(count + 3) * every
    rows = [product(day, value * (at != bad)) for at, (day, value) in enumerate(zip(days, mean(days), strict=True))]
    assert news(nights, rows[:count]) == ["stray"] and only(nights)["example"] == rows[bad]["product"]
    assert news(nights, rows) == [] and only(nights)["status"] == "open"
    assert news(nights, rows[:bad] + rows[bad + 1 :]) == [] and only(nights)["status"] == "resolved"


def test_a_stray_on_a_ramp_does_not_hide_it(nights):
    def night(number):
        return news(nights, [*archive(number, jumps=[(17, 0.3)]), product(17.06, 3.0, "MAR_O_NR_005")])

    assert night(17.5) == ["stray"] and night(21) == ["step"]


def test_the_last_product_before_a_step_is_no_news_when_the_others_age_out(nights):
    rows = [product(at / 8, 1 + 0.5 * (at > 9)) for at in range(30)]
    assert [news(nights, rows[first:]) for first in (0, 9, 10)] == [["step"], [], []]


def test_the_end_of_a_fault_of_the_scale_factor_that_was_told_is_no_news(nights):
    wrong = {"verdict": "unexplained", "cause": "constant_bias", "other_causes": "", "fitted_calibration": None}
    wrong |= {"cause_size_db": 0.3, "fixed_residual_db": 0.3}
    rows = [product(at / 8, 1.0, **(wrong if 10 <= at < 14 else {})) for at in range(20)]
    assert news(nights, rows[:14]) == ["verdict", "step"]
    assert news(nights, rows) == [] and [each["status"] for each in nights.rows.values()] == ["open"] * 3


def test_a_change_of_baseline_is_told_once_and_then_needs_no_decision(nights):
    after = {"collection": "006", "fitted_calibration": "bc006.2", "fixed_residual_db": 0.46}
    assert news(nights, archive(11, ["NR"], switch=10, after=after)) == ["step"]
    assert news(nights, archive(18, ["NR"], switch=10, after=after)) == []
    for number in (12, 14.3, 20, 23.5, 35.9):
        assert news(nights, archive(number, switch=10, after=after)) == []
        assert only(nights)["status"] == "accepted" and "needs no decision" in only(nights)["why"]


def test_a_baseline_with_the_same_constants_is_no_finding_and_its_step_of_sig0_cal_is_one(nights):
    assert news(nights, archive(13, switch=10, after={"collection": "006"})) == []
    assert news(nights, archive(13, switch=10, after={"collection": "006", "add": -0.15})) == ["step"]


@pytest.mark.parametrize(("characterisation", "told"), [("new", []), ("old", ["stray"])])
def test_a_late_product_with_the_new_file_is_no_stray_if_its_baseline_is_newer_too(nights, characterisation, told):
    rows = [product(at / 8, 1 - 0.3 * (at > 20), characterisation="new" if at > 20 else "old") for at in range(40)]
    late = product(12 / 8, 0.7, delay=5, characterisation=characterisation, processing_baseline="005.03")
    assert news(nights, rows[:12] + rows[13:]) == ["step"]
    assert news(nights, [*rows[:12], late, *rows[13:]]) == told


@pytest.mark.parametrize(
    ("streams", "day", "size_db", "told"),
    [(["ST"], 12, 0.05, []), ([], 21, 0.05, []), ([], 12, -0.05, ["step"]), ([], 7, 0.05, ["step"])],
)
def test_a_small_step_where_a_told_ramp_begins_or_ends_in_nt_is_that_ramp(nights, streams, day, size_db, told):
    assert news(nights, archive(24, ["ST"], [(17, 0.4)], every=0.5)) == ["step"]
    late = [product(day + at / 8, 1 + size_db * (at > 4), delay=25) for at in range(-20, 10)]
    assert news(nights, archive(37, streams, [(17, 0.4)], every=0.5) + late) == told
