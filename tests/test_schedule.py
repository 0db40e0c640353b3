"""Streams held to their schedules, on names alone."""

from datetime import timedelta

import numpy as np
import pytest

from sral_batch.archive.names import known_name
from sral_batch.config.files import load_config
from sral_batch.config.model import Config
from sral_batch.errors import UsageError
from sral_batch.schedule import Delivered, find_overdue

from making import T0, name

DAY, PASS = 86_400, 3000
DELAY_DAYS = {"NR": 0.1, "ST": 1.6, "NT": 26}
KEPT_DAYS = {"NR": 5, "ST": 28, "NT": 40}


def delivered(timeliness, start, seconds=PASS, made=None, arrived=0):
    made = DELAY_DAYS[timeliness] if made is None else made
    return Delivered(known_name(name(start, seconds, tail=f"MAR_O_{timeliness}_005", made=made)), arrived)


def rolling(day, lacks=lambda timeliness, sensed, made: False, streams=DELAY_DAYS):
    """The archive on a day. `lacks` gets the day of sensing and the day of making."""
    return [
        delivered(timeliness, number * PASS)
        for timeliness in streams
        for number in range(int((day - KEPT_DAYS[timeliness]) * DAY / PASS), int(day * DAY / PASS))
        if (made := (number + 1) * PASS / DAY + DELAY_DAYS[timeliness]) <= day
        and not lacks(timeliness, number * PASS / DAY, made)
    ]


class Watch:
    def __init__(self, **options):
        self.memory, self.options = [], options

    def on(self, day, products, ocean=False):
        """The timeliness, day of start, whether it has stopped, and the stream first missed in, of what is overdue."""
        config = Config.model_validate({"watch": True, "as_of": T0 + timedelta(days=day)} | self.options)
        holes, self.memory = find_overdue(products, self.memory, config, lambda _, holes: np.full(len(holes), ocean))
        return [
            (
                each.stream.timeliness,
                round((each.start_s - T0.timestamp()) / DAY),
                each.has_stopped,
                each.first_missed_in,
            )
            for each in holes
        ]


@pytest.mark.parametrize(("timeliness", "overdue_after"), [("NR", 3.125), ("ST", 5), ("NT", 33)])
def test_track_is_overdue_after_its_due_time_and_the_grace_until_it_comes(timeliness, overdue_after):
    def archive(day):
        return rolling(day, lambda _, sensed, made: sensed == 0, [timeliness])

    watch = Watch()
    assert not watch.on(overdue_after - 0.01, archive(overdue_after - 0.01))
    for day in (overdue_after + 0.01, overdue_after + 50):
        assert watch.on(day, archive(day)) == [(timeliness, 0, False, "")]
    assert not watch.on(day, [*archive(day), delivered(timeliness, 0)])


def test_one_missing_pass_is_that_gap_while_the_track_after_the_last_product_is_within_its_grace():
    products = [delivered("NT", number * PASS) for number in range(30) if number != 5]
    config = Config.model_validate({"watch": True, "as_of": T0 + timedelta(days=33, seconds=10 * PASS)})
    ((hole,), _) = find_overdue(products, [], config, lambda _, holes: np.zeros(len(holes), bool))
    assert not hole.has_stopped
    assert (hole.start_s - T0.timestamp(), hole.stop_s - T0.timestamp()) == pytest.approx((5 * PASS, 6 * PASS), abs=2)


def test_due_times_and_grace_come_from_the_config():
    archive = rolling(2, lambda _, sensed, made: sensed == 0, ["NR"])
    assert Watch(grace_days=1).on(2, archive) and not Watch(grace_days=1, due_hours={"nr": 25}).on(2, archive)
    assert not Watch(grace_days=1, timeliness="ST").on(2, archive)
    with pytest.raises(UsageError, match="select with start"):
        load_config(options={"watch": True, "cycles": "80"})


def test_products_that_are_late_deleted_or_age_out_between_runs_are_not_overdue():
    watch = Watch()
    for day in (0, 1, 2, 12, 13, 60):
        late = rolling(day, lambda _, sensed, made, day=day: round(sensed * DAY / PASS) % 7 == 0 and day < made + 2)
        assert not watch.on(day, late)
    assert not watch.on(60.5, rolling(60.5, lambda _, sensed, made: 40 < sensed < 50))


@pytest.mark.parametrize("survivor", [{"made": 3.6}, {"arrived": DAY}])
def test_a_late_or_repeated_product_that_outlives_its_neighbours_leaves_no_gap(survivor):
    archive = rolling(28, streams=["ST"])
    assert not Watch().on(28, [delivered("ST", -DAY, **survivor), *archive])
    assert Watch().on(28, [delivered("ST", -DAY), *archive]) == [("ST", -1, False, "")]


@pytest.mark.parametrize("clock", ["made", "arrived"])
def test_a_late_product_that_came_just_before_the_oldest_punctual_one_leaves_no_gap(clock):
    def came(start, day):
        times = {"made": day - start / DAY} if clock == "made" else {"arrived": T0.timestamp() + day * DAY}
        return delivered("ST", start, **times)

    punctual = [came(number * PASS, number * PASS / DAY + 1.6) for number in range(600)]
    assert not Watch().on(22, [came(-DAY, 1.6 - PASS / 2 / DAY), *punctual])
    assert Watch().on(22, [came(-DAY, 0.6), *punctual]) == [("ST", -1, False, "")]


def test_a_feed_that_stops_is_one_outage_in_all_streams_with_the_late_products_before_it():
    def lacks(_, sensed, made):
        return made > 10 or (made > 8.5 and round(sensed * DAY / PASS) % 9 == 0)

    watch = Watch()
    for day in range(8, 22):
        firsts = [each for each in watch.on(day, rolling(day, lacks)) if not each[3]]
        assert firsts == [("NR", 8, True, "")] * (day >= 12), day
    assert sorted(each[0] for each in watch.on(22, rolling(22, lacks))) == ["NR", "NT", "ST"]


def test_track_that_all_streams_lack_is_one_outage_and_a_later_hole_is_another():
    watch, lost = Watch(), lambda timeliness, sensed, _: 1 < sensed < 1.2 or (timeliness == "ST" and 9 < sensed < 9.2)
    for day in (4.5, 15, 35):
        found = watch.on(day, rolling(day, lost))
    assert found == [("NR", 1, False, ""), ("ST", 1, False, "NR"), ("ST", 9, False, ""), ("NT", 1, False, "NR")]


def test_holes_of_the_marine_mask_are_no_gap_unless_they_are_long_or_hold_ocean():
    masked = [delivered("ST", number * PASS, PASS - 900 * (number % 2)) for number in range(200)]
    assert not Watch().on(7, masked)
    assert Watch().on(7, masked[:30] + masked[31:]) == [("ST", 1, False, "")]
    assert Watch().on(7, masked, ocean=True)


@pytest.mark.parametrize(("made", "gaps"), [(4.1, []), (2, [("ST", 1, False, "")])])
def test_a_late_product_may_be_cut_to_a_mask_that_began_after_its_sensing(made, gaps):
    archive = [delivered("ST", number * PASS, PASS - 900 * (number % 2) * (number > 90)) for number in range(200)]
    archive[30] = delivered("ST", 30 * PASS, PASS - 900, made=made - 0.2)
    assert Watch().on(7, archive) == gaps


def test_one_granule_is_a_gap_in_a_stream_that_is_not_masked():
    granules = [delivered("NR", number * 600, 600) for number in range(600) if number != 30]
    assert Watch().on(4.2, granules) == [("NR", 0, False, "")]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("days", [2, 9])
def test_a_feed_that_resumes_without_its_backlog_is_one_outage_although_late_products_come(seed, days):
    draw, products = np.random.default_rng(seed), []
    for timeliness, usual in DELAY_DAYS.items():
        for number in range(int((7 - usual) * DAY / PASS), int((18 + days - usual) * DAY / PASS)):
            made = usual + draw.uniform(0.3, 3) * (draw.random() < 0.06)
            if not 12 < (arrives := (number + 1) * PASS / DAY + made) < 12 + days:
                products.append((arrives, delivered(timeliness, number * PASS, made=made)))
    watch = Watch()
    for day in range(11, 18 + days):
        found = watch.on(day, [product for arrives, product in products if arrives <= day])
        assert len([each for each in found if not each[3]]) <= 1, (day, found)
    assert {"NR", "ST"} <= {each[0] for each in found if not each[2]}


@pytest.mark.parametrize(
    ("between", "starts"),
    [({}, [1, 2]), ({"made": 2}, [1]), ({"made": 1.09}, [1]), ({"arrived": DAY}, [1]), ({"arrived": 60}, [1, 2])],
)
def test_a_product_between_two_holes_parts_them_unless_it_came_late_even_once_it_has_aged_out(between, starts):
    watch, others = Watch(grace_days=1), rolling(5, lambda _, sensed, __: 1 < sensed < 3, ["NR"])
    for products in ([*others, delivered("NR", 2 * DAY, **between)], others[-20:]):
        assert watch.on(5, products) == [("NR", start, False, "") for start in starts]


def test_the_end_of_an_outage_is_not_taken_to_have_aged_out_since_last_night():
    watch, late = Watch(), delivered("NR", 7 * DAY, made=2.5)
    for day in range(1, 13):
        products = rolling(day, lambda _, sensed, __: 2 < sensed < 9, ["NR"]) + [late] * (day >= 10)
        found = watch.on(day, products)
    (memory,) = watch.memory
    assert found == [("NR", 2, False, "")] and round((memory.settled[-1][0] - T0.timestamp()) / DAY) == 9


@pytest.mark.parametrize(("masked_from", "every", "gaps"), [(60, 1, 0), (60, 5, 1), (140, 1, 1)])
def test_a_granule_over_land_may_never_come_if_the_mask_began_within_its_grace(masked_from, every, gaps):
    def seconds(number):
        return 2900 if number == 10 or (number >= masked_from and number % every == 0) else PASS

    products = [delivered("NR", number * PASS, seconds(number)) for number in range(180)]
    assert len([each for each in Watch().on(6, products) if each[1] == 0]) == gaps
    assert len([each for each in Watch().on(6, products, ocean=True) if each[1] == 0]) == 1


def test_the_mask_s_holes_in_a_backlog_that_comes_at_once_are_no_gap():
    def archive(day):
        numbers = range(int((day - 5) * DAY / PASS), int(day * DAY / PASS) - 4)
        came = {number: (number + 4) * PASS / DAY for number in numbers}
        came = {number: 10.5 if 3 < time < 10.5 else time for number, time in came.items()}
        return [
            delivered("NR", number * PASS, PASS - 900 * (number % 2), arrived=T0.timestamp() + time * DAY)
            for number, time in came.items()
            if time <= day
        ]

    watch = Watch()
    for day in range(1, 17):
        assert len(watch.on(day, archive(day))) == (day > 6), day
