"""The packs' Parquet writer, held to two readers that share no code with it or with each other."""

import duckdb
import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from sral_batch.extracts.parquet import encodings
from sral_batch.extracts.parquet.writer import LABEL, Column, ParquetWriter

ENCODINGS = {
    "deltas": (pa.int64(), encodings.deltas),
    "plain": (pa.int32(), encodings.plain),
    "floats": (pa.float64(), encodings.numbers_in_dictionary),
    "flags": (pa.int32(), encodings.numbers_in_dictionary),
}
SCHEMA = pa.schema([pa.field("label", LABEL, nullable=False), *((name, kind) for name, (kind, _) in ENCODINGS.items())])


def written(path, groups, metadata=None):
    """Write groups of a label, the numbers of each column and their mask. Returns what pyarrow would have made."""
    tables = []
    with path.open("wb") as stream:
        writer = ParquetWriter(stream, SCHEMA)
        for label, numbers, present in groups:
            columns = [Column(encodings.repeated_texts([label], [len(present)]))]
            for name, (_, encode) in ENCODINGS.items():
                known = numbers[name][present]
                levels = encodings.definition_levels(*encodings.runs(present))
                columns.append(Column(encode(known) if len(known) else encodings.NO_VALUES, levels))
            writer.add_row_group(len(present), columns)
            arrays = {name: pa.array(numbers[name], kind, mask=~present) for name, (kind, _) in ENCODINGS.items()}
            tables.append(pa.table({"label": [label] * len(present), **arrays}))
        writer.finish(metadata or {})
    return pa.concat_tables(tables)


def read_by_both(path):
    by_pyarrow = pq.read_table(path)
    assert by_pyarrow.schema.equals(SCHEMA)
    by_duckdb = pa.table(duckdb.sql("select * from read_parquet(?)", params=[str(path)]).arrow())
    assert by_pyarrow.cast(by_duckdb.schema).equals(by_duckdb)
    return by_duckdb


def numbers_of(random, length, bits):
    return {
        "deltas": random.integers(-(2**bits), 2**bits, length, endpoint=True),
        "plain": random.integers(-(2**31), 2**31, length).astype(np.int32),
        "floats": random.integers(0, 2**bits, length, endpoint=True) * 0.01,
        "flags": np.sort(random.integers(0, 4, length)).astype(np.int32),
    }


@pytest.mark.parametrize("share_present", [1, 0.6, 0.01, 0])
def test_every_length_and_width_is_read_back(tmp_path, share_present):
    """The lengths lie around a group of 8 and a block of 128. The longest needs a dictionary of over 65,536."""
    random = np.random.default_rng(1)
    shapes = [(length, bits) for length in (1, 2, 7, 8, 9, 128, 129, 130, 257, 600) for bits in (0, 6, 7, 14, 30, 53)]
    groups = [
        (f"é {length} {bits}", numbers_of(random, length, bits), random.random(length) < share_present)
        for length, bits in [*shapes, (70_001, 40)]
    ]
    expected = written(tmp_path / "file.parquet", groups)
    assert read_by_both(tmp_path / "file.parquet").equals(expected)


def test_a_step_at_the_edge_of_each_width_is_kept(tmp_path):
    steps = np.zeros((14, 128), np.int64)
    steps[:, 5] = [sign * (2**bits - less) for sign in (1, -1) for bits in (8, 16, 32) for less in (0, 1)] + [0, 2**53]
    numbers = numbers_of(np.random.default_rng(1), steps.size + 1, 3) | {"deltas": np.r_[0, steps.ravel()].cumsum()}
    numbers["floats"][:2] = np.inf, -np.inf
    expected = written(tmp_path / "file.parquet", [("a", numbers, np.ones(steps.size + 1, bool))])
    assert read_by_both(tmp_path / "file.parquet").equals(expected)


def test_a_label_finds_its_row_group_and_the_metadata_is_kept(tmp_path):
    random, path = np.random.default_rng(1), tmp_path / "file.parquet"
    written(path, [(label, numbers_of(random, 10, 3), np.ones(10, bool)) for label in "abc"], {"key": "ü" * 200})
    footer = pq.read_metadata(path)
    bounds = [footer.row_group(at).column(0).statistics for at in range(3)]
    assert [(each.min, each.max) for each in bounds] == [("a", "a"), ("b", "b"), ("c", "c")]
    assert duckdb.sql(f"select count(*) from '{path}' where label = 'b'").fetchall() == [(10,)]
    assert footer.metadata[b"key"].decode() == "ü" * 200


def test_a_file_without_rows_has_its_columns(tmp_path):
    with (tmp_path / "file.parquet").open("wb") as stream:
        ParquetWriter(stream, SCHEMA).finish({})
    assert read_by_both(tmp_path / "file.parquet").shape == (0, 5)
