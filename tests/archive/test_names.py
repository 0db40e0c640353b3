from datetime import UTC, datetime

import pytest
from hypothesis import given
from hypothesis import strategies as st

from sral_batch.archive.names import parse_name

MARINE = "S3B_SR_1_SRA____20260108T104952_20260108T113705_20260203T014902_2832_115_208__416_MAR_O_NT_006"
AUXILIARY = "S3B_SR_1_CA1LAX_20000101T000000_20260202T212748_20260202T215331___________________MAR_O_AL____"


def test_a_marine_name_gives_every_field():
    name = parse_name(MARINE)
    assert (name.satellite, name.level, name.line, name.centre) == ("S3B", "L1B", "marine", "MAR")
    assert (name.duration_s, name.cycle, name.relative_orbit, name.frame) == (2832, 115, 208, 416)
    assert (name.platform, name.timeliness, name.collection) == ("O", "NT", "006")
    assert name.stop == datetime(2026, 1, 8, 11, 37, 5, tzinfo=UTC)


def test_padding_is_no_value():
    name = parse_name(AUXILIARY)
    assert (name.level, name.cycle, name.frame, name.collection) == (None, None, None, None)


@pytest.mark.parametrize("text", ["", MARINE[:-1], MARINE + "\n", MARINE.replace("0108T1049", "1308T1049")])
def test_near_misses_are_no_names(text):
    assert parse_name(text) is None


TIMES = st.datetimes(datetime(2000, 1, 1), datetime(9999, 1, 1)).map(lambda t: t.replace(microsecond=0, tzinfo=UTC))  # noqa: DTZ001


@given(
    st.sampled_from(["S3A", "S3D", "S3_"]),
    st.text("SR_1AB", min_size=11, max_size=11),
    st.tuples(TIMES, TIMES, TIMES),
    st.tuples(*[st.none() | st.integers(0, 999)] * 4),
    st.sampled_from([("MAR", "O", "NT", "005"), ("LR1", "R", "NR", "G62"), (None, "D", "AL", None)]),
)
def test_a_name_gives_back_what_it_was_made_of(satellite, kind, times, numbers, words):
    duration, cycle, orbit, frame = ("___" if number is None else f"{number:03}" for number in numbers)
    padded = [duration.rjust(4, "_" if numbers[0] is None else "0"), cycle, orbit, f"_{frame}"]
    stamps = [f"{time:%Y%m%dT%H%M%S}" for time in times]
    text = "_".join([satellite, kind, *stamps, *padded, *(word or "___" for word in words)])
    assert parse_name(text) == (text, satellite, kind, *times, *numbers, *words)


@given(st.integers(0, 93), st.characters())
def test_any_character_anywhere_parses_in_place_or_not_at_all(at, character):
    text = MARINE[:at] + character + MARINE[at + 1 :]
    name = parse_name(text)
    assert name is None or (name.product_type == text[4:15] and text.isascii())
