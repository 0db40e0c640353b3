"""A time is read in full, or refused with the forms that are taken."""

import re
from datetime import UTC, date, datetime, timedelta, timezone

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sral_batch.config.files import load_config
from sral_batch.config.times import time_span
from sral_batch.errors import UsageError
from sral_batch.findings.decisions import read_decisions

from running import here

NOON = datetime(2023, 3, 9, 12, tzinfo=UTC)
DATES = ("%Y-%m-%d", "%Y%m%d", "%Y/%m/%d", "%Y.%m.%d", "%d %b %Y", "%d-%b-%Y", "%B %d, %Y", "%a, %d %b %Y", "%G-W%V-%u")
# Each clock, with the fields that it leaves out.
CLOCKS = {
    "%H": ("minute", "second", "microsecond"),
    **dict.fromkeys(("%H:%M", "%H%M", "%I:%M %p"), ("second", "microsecond")),
    **dict.fromkeys(("%H:%M:%S", "%H%M%S"), ("microsecond",)),
    **dict.fromkeys(("%H:%M:%S.%f", "%H%M%S,%f"), ()),
}
TIMES = st.datetimes(*map(datetime.fromisoformat, ("1990-01-01", "2099-01-01")))


@st.composite
def written_times(draw):
    """A text from strftime, and the instant that it was made from."""
    day, clock = draw(st.sampled_from(DATES)), draw(st.sampled_from(list(CLOCKS)))
    zone = draw(st.sampled_from(["", "Z", " UTC", "%z", " %z"]))
    offset = timedelta(minutes=15 * draw(st.integers(-48, 56)) if "%" in zone else 0)
    instant = draw(TIMES).replace(tzinfo=timezone(offset), **dict.fromkeys(CLOCKS[clock], 0))
    separator = draw(st.sampled_from(["T", "t", " ", "_", *[""] * (day == "%Y%m%d")]))
    return instant.strftime(day + separator + clock + zone), instant


def read(text):
    try:
        return time_span(text)
    except ValueError as error:
        assert "write it as" in str(error)
        return None


@settings(max_examples=400)
@given(written_times())
def test_a_time_comes_back_as_it_was_written(written):
    text, instant = written
    assert time_span(text) == (instant, instant)


@given(TIMES, st.sampled_from(DATES))
def test_a_date_is_its_whole_day(time, form):
    midnight = datetime(time.year, time.month, time.day, tzinfo=UTC)
    assert time_span(time.strftime(form)) == (midnight, midnight + timedelta(days=1, microseconds=-1))


@settings(max_examples=300)
@given(written_times(), st.data())
def test_no_digit_of_a_damaged_text_is_passed_over(written, data):
    """Whatever is still read after a slip of the hand, each of its digits counts."""
    at = data.draw(st.integers(0, len(written[0])))
    slip = data.draw(st.text("0123456789:-+./T Z", max_size=3))
    text = written[0][:at] + slip + written[0][at + data.draw(st.integers(0, 4)) :]
    if span := read(text):
        beyond_microseconds = [found.span(1) for found in re.finditer(r"[.,]\d{6}(\d+)", text)]
        for digit in re.finditer(r"\d", text):
            if not any(first <= digit.start() < last for first, last in beyond_microseconds):
                assert read(f"{text[: digit.start()]}{(int(digit[0]) + 1) % 10}{text[digit.end() :]}") != span


@pytest.mark.parametrize(
    "value",
    [
        *(
            "2023030912",
            "202303091200",
            "20230309120000",
            "20230309T12",
            "20230309T120000000",
            "20230309T120000",
            "_20230309T120000_",
        ),
        *("20230309_120000", "20230309-120000", "2023-03-09-12:00:00", "2023-03-09/12:00", "2023-03-09T07-05"),
        *("2023-03-09T12:00:00.000000000", "2023-03-09 12:00:00 +0000 UTC", "2023-03-09T13:00:00+01:00:00"),
        *(2023030912, 20230309120000, NOON, NOON.replace(tzinfo=None), pd.Timestamp(NOON)),
        np.datetime64("2023-03-09T12"),
    ],
)
def test_noon_in_other_forms(value):
    config = load_config(options={"start": value, "end": value})
    assert config.start == config.end == NOON


@pytest.mark.parametrize(
    "text",
    [
        *("2023-03-09+01:00", "2023-03-09-05:00", "2023-03-09 +0100", "20230309+01", "20230309-0500", "2023-03-09-10"),
        *("202303091", "20230309123", "20230309ab", "20230309T1", "20230309T12345", "2023-03-09T", "2023-03", "2023"),
        *("2023-03-09T12.5", "2023-03-09T12:30.5", "2023-03-09 12.30", "2023-03-09.25", "2023-03-09/10"),
        *("2023-03-09 12-05", "2023-03-09T12:00+01:75", "2023-03-09T12:00+01:00 UTC", "2023-03-09T12:00:00:30"),
        *("1701011200", "230309120000", "20230309T120000_20230309T125029", "2023-W10T12", "2023-03-09T24:00", " "),
    ],
)
def test_what_could_be_misread_is_refused_with_forms_that_are_taken(text):
    with pytest.raises(UsageError, match=r"end: .* write it as") as refusal:
        load_config(options={"end": text})
    assert all(map(read, re.split(", | or ", str(refusal.value).partition("write it as ")[2])))


def test_a_week_ends_on_its_sunday():
    assert [each.date() for each in time_span("2023-W10")] == [date(2023, 3, 6), date(2023, 3, 12)]


def test_every_place_that_takes_a_time_reads_it_alike(tmp_path):
    (tmp_path / "a.yaml").write_text("start: 2023030912\nend: 2023-03-09 13:00:00 +01:00")
    config = load_config([tmp_path / "a.yaml"])
    assert config.start == config.end == NOON
    (tmp_path / "accepted.txt").write_text("gap-0a from=2023030912 until=20230309T12 why: x")
    assert [(each.start, each.stop) for each in read_decisions(tmp_path)] == [(NOON, NOON)]
    (tmp_path / "accepted.txt").write_text("gap-0a until=2023-03-09+01:00 why: x")
    with pytest.raises(UsageError, match=r"until: .* write it as"):
        read_decisions(tmp_path)
    for command in ("run x", "fit x --name x --to x", "rcs x --out x"):
        assert "write it as" in here(*command.split(), "--end", "2023-03-09+01:00", cwd=tmp_path, status=2)
