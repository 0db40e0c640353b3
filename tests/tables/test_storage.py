"""Tables as they are written and read back."""

import io
from datetime import UTC, datetime, timedelta, timezone

import duckdb
import fastparquet
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sral_batch.tables import storage
from sral_batch.tables.storage import read_table, table_path, writing

NOON = datetime(2023, 3, 4, 12, tzinfo=UTC)


def test_what_a_row_lacks_and_nan_are_null_and_times_are_in_utc(tmp_path):
    with writing(tmp_path, "products") as table:
        table.add_row({"product": "é", "start": NOON.astimezone(timezone(timedelta(hours=-5))), "offset_db": np.nan})
        table.add_row({"n_records": np.uint16(7), "start": NOON.replace(tzinfo=None), "offset_db": np.float32(0.5)})
    assert read_table(tmp_path, "products", ["product", "start", "offset_db", "n_records"]).to_pydict() == {
        "product": ["é", None],
        "start": [NOON, NOON],
        "offset_db": [None, 0.5],
        "n_records": [None, 7],
    }


@pytest.mark.parametrize("row", [{"n_records": 1.5}, {"n_records": 2**63}, {"present": 2}, {"product": 1}])
def test_a_value_of_another_kind_is_refused_and_no_file_is_left(tmp_path, row):
    with pytest.raises((pa.ArrowException, OverflowError)), writing(tmp_path, "products") as table:
        table.add_row(row)
    assert list(tmp_path.iterdir()) == []


@pytest.mark.parametrize("counts", [1.5, np.array([1.5])])
def test_a_fraction_in_a_column_of_integers_is_refused(tmp_path, counts):
    columns = dict.fromkeys(storage.schema("products").names) | {"product": ["a"], "n_records": counts}
    with pytest.raises(pa.ArrowInvalid), writing(tmp_path, "products") as table:
        table.add_columns(columns)


def test_rows_are_gathered_into_row_groups_in_their_order(tmp_path, monkeypatch):
    monkeypatch.setattr(storage, "ROW_BATCH", 2)
    monkeypatch.setattr(storage, "ROW_GROUP", 4)
    with writing(tmp_path, "products") as table:
        for count in range(9):
            table.add_row({"n_records": count})
    groups = [group["n_records"].to_pylist() for group in storage.row_groups(tmp_path, "products", ["n_records"])]
    assert groups == [[0, 1, 2, 3], [4, 5, 6, 7], [8]]


def test_a_table_with_no_rows_has_its_columns(tmp_path):
    with writing(tmp_path, "pairs"):
        pass
    stored = pq.read_table(table_path(tmp_path, "pairs"))
    assert len(stored) == 0 and stored.schema.equals(storage.schema("pairs"))


READERS = {
    "pyarrow": pd.read_parquet,
    "duckdb": lambda path: duckdb.execute("select * from read_parquet(?)", [str(path)]).df(),
    "polars": lambda path: pl.read_parquet(path).to_pandas(),
    "fastparquet": lambda path: fastparquet.ParquetFile(io.BytesIO(path.read_bytes())).to_pandas(),
}


def block_of_records(length, mode, fitted):
    """Columns of the records table, with fill among the numbers."""
    random = np.random.default_rng(length)
    columns = dict.fromkeys(storage.schema("records").names)
    for key in ("lat", "residual_db", "scale_factor_db"):
        columns[key] = np.where(random.random(length) < 0.1, np.nan, random.normal(size=length).round(2))
    times = np.datetime64("2023-03-04", "us") + np.cumsum(2 ** (np.arange(length) % 33))
    about = {"product": "é", "mode": mode, "fitted_calibration": fitted, "superseded": False}
    return columns | about | {"record": np.arange(length), "time": times}


@pytest.mark.parametrize("lengths", [(30_000, 500, 40), (0, 7, 0), (0, 0, 0)])
@pytest.mark.parametrize("reader", READERS)
def test_long_blocks_read_back_as_any_table_does(tmp_path, reader, lengths):
    by_record = np.resize(np.array(["bc004", None, "bc006.2"], object), lengths[1])
    blocks = list(map(block_of_records, lengths, ("sar", "plrm", "c"), ("bc005", by_record, None)))
    storage.write_long_blocks(long := tmp_path / "long.parquet", "records", blocks, ["scale_factor_db"])
    with writing(tmp_path, "records") as table:
        for block in blocks:
            table.add_columns(block)
    usual = table_path(tmp_path, "records")
    pd.testing.assert_frame_equal(READERS[reader](long), READERS[reader](usual), check_exact=True)
    assert len(READERS[reader](long)) == sum(lengths)
    assert pq.read_schema(long).equals(pq.read_schema(usual), check_metadata=True)
    assert pl.read_parquet_schema(long) == pl.read_parquet_schema(usual)
