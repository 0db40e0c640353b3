"""Arrow arrays from buffers, against pyarrow's own conversion."""

import sys
from datetime import UTC, timedelta, timezone

import numpy as np
import pyarrow as pa
import pytest
from hypothesis import given
from hypothesis import strategies as st

from sral_batch.tables.arrays import to_array, to_rows
from sral_batch.tables.storage import TYPES

from running import call

ZONES = st.sampled_from([None, UTC, timezone(timedelta(hours=-5, minutes=-30))])
YEARS = (np.datetime64("1900", "us").item(), np.datetime64("2200", "us").item())
VALUES = {
    "text": st.text(),
    "integer": st.integers(-(2**63), 2**63 - 1),
    "real": st.floats(allow_nan=False),
    "flag": st.booleans(),
    "time": st.datetimes(*YEARS, timezones=ZONES),
}


@given(st.data(), st.sampled_from(list(TYPES)))
def test_a_list_gives_what_pyarrow_makes_of_it(data, kind):
    values = data.draw(st.lists(st.none() | VALUES[kind], max_size=20))
    array = to_array(values, TYPES[kind])
    array.validate(full=True)
    assert array.equals(pa.array(values, TYPES[kind]))
    table = pa.table({"a": pa.chunked_array([array, array[1:]])})
    assert to_rows(table) == table.to_pylist()


@pytest.mark.parametrize(
    ("kind", "values"),
    [
        ("text", np.array(["é", ""])),
        ("text", np.array(["a", None], object)),
        ("integer", np.arange(9, dtype="u2")[::2]),
        ("real", np.array([1.5, np.nan], "f4")),
        ("flag", np.arange(11) % 3 == 0),
        ("time", np.array(["2023-03-04T12:00:00.000001", "NaT"], "datetime64[us]")),
    ],
)
def test_an_array_does_too(kind, values):
    assert to_array(values, TYPES[kind]).equals(pa.array(values, from_pandas=True).cast(TYPES[kind]))


@pytest.mark.parametrize(("kind", "value"), [("integer", 1.5), ("integer", 2**63), ("flag", 2), ("text", 1)])
def test_a_value_of_another_kind_is_refused(kind, value):
    with pytest.raises(TypeError):
        to_array([value, None], TYPES[kind])


def test_writing_a_table_and_reading_its_rows_need_no_pandas(tmp_path):
    script = """
import datetime, pathlib, sys
import sral_batch.pipeline.stages.audit
from sral_batch.tables.arrays import to_rows
from sral_batch.tables.storage import read_table, writing
with writing(pathlib.Path(), "products") as table:
    table.add_row({"product": "x", "start": datetime.datetime.now(datetime.UTC), "n_records": 1, "present": True})
assert to_rows(read_table(pathlib.Path(), "products"))[0]["start"].year > 2000
with writing(pathlib.Path(), "pairs"):
    pass
assert to_rows(read_table(pathlib.Path(), "pairs")) == []
print("pandas" in sys.modules)
"""
    assert call([sys.executable, "-c", script], cwd=tmp_path).strip() == "False"
