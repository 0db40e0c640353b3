"""The packs as other programs read them: each gives the numbers that were stored, or an error."""

from contextlib import closing

import duckdb
import fastparquet
import numpy as np
import pandas as pd
import polars as pl
import pyarrow.parquet as pq
import pytest

from sral_batch.extracts import packs
from sral_batch.extracts.model import Entry

import making_extracts
from making_extracts import N
from running import audit

RANDOM = np.random.default_rng(1)
UNIX_S_OF_2000 = 946_684_800


def by_fastparquet(path, column):
    with path.open("rb") as stream:
        return fastparquet.ParquetFile(stream).to_pandas([column])[column]


READERS = {
    "pyarrow": lambda path, column: pd.read_parquet(path, columns=[column])[column],
    "duckdb": lambda path, column: duckdb.execute(f"select {column} from read_parquet(?)", [str(path)]).df()[column],
    "polars": lambda path, column: pl.read_parquet(path, columns=[column]).to_pandas()[column],
    "fastparquet": by_fastparquet,
}
REFUSED = {"fastparquet": {"time", "lat_microdeg", "lon_microdeg", "altitude_100um", "speed_100um_s"}}


def with_fill(numbers):
    return np.where(RANDOM.random(N) < 0.1, np.nan, numbers)


# In the columns' units. Gaps in time of every width up to 42 bits, and a track that wraps around in longitude.
STORED = {
    "time": with_fill(1_677_931_200_000_000 + np.cumsum(2 ** (np.arange(N) % 43))),
    "lat_microdeg": with_fill(RANDOM.integers(-90_000_000, 90_000_000, N)),
    "lon_microdeg": with_fill((359_000_000 + 20_000 * np.arange(N)) % 360_000_000),
    "altitude_100um": with_fill(RANDOM.integers(7_900_000_000, 8_400_000_000, N)),
    "speed_100um_s": with_fill(RANDOM.integers(0, 76_000_000, N)),
    "agc_db": with_fill(RANDOM.integers(0, 6000, N) * 0.01),
    "surface": with_fill(RANDOM.integers(0, 4, N)),
    "pu_100udb": with_fill(RANDOM.integers(-900_000, 900_000, N)),
    "sigma0_db": np.full(N, np.nan),
}


@pytest.fixture(scope="module")
def pack(tmp_path_factory):
    """Two extracts, each with the STORED numbers in both modes."""
    extract = making_extracts.extract(
        time_s=(STORED["time"] - UNIX_S_OF_2000 * 10**6) / 1e6,
        lat=STORED["lat_microdeg"] / 1e6,
        lon=STORED["lon_microdeg"] / 1e6,
        altitude_m=STORED["altitude_100um"] / 1e4,
        speed_m_s=STORED["speed_100um_s"] / 1e4,
        agc_db=STORED["agc_db"].copy(),
        surface=STORED["surface"].copy(),
        pu_db=STORED["pu_100udb"] / 1e4,
    )
    packs.quantise(extract)
    folder = tmp_path_factory.mktemp("pack")
    with closing(packs.PackWriter(folder / "draft")) as writer:
        for checksum in ("one", "other"):
            location = writer.add_extract(extract, packs.header_of(extract), checksum)
            writer.add_entry(Entry(extract.name.product, "file", 0, 0, 1, 0, None, None, (), 0, N, location))
        writer.commit()
    return folder / writer.name


@pytest.mark.parametrize("column", STORED)
@pytest.mark.parametrize("reader", READERS)
def test_a_reader_gives_the_stored_numbers_or_an_error(pack, reader, column):
    try:
        values = READERS[reader](pack, column)
    except NotImplementedError:
        assert column in REFUSED[reader]
        return
    if column == "time":
        values = (values - pd.Timestamp(0, tz="UTC")) // pd.Timedelta(microseconds=1)
    np.testing.assert_array_equal(values.astype(float), np.tile(STORED[column], 4))


@pytest.mark.parametrize("reader", READERS)
def test_a_reader_gives_each_row_its_labels(pack, reader):
    assert READERS[reader](pack, "mode").tolist() == (["sar"] * N + ["plrm"] * N) * 2
    assert READERS[reader](pack, "extract").tolist() == ["one"] * 2 * N + ["other"] * 2 * N


def test_a_row_group_states_its_product(pack):
    bounds = pq.read_metadata(pack).row_group(1).column(0).statistics
    assert bounds.min == bounds.max == making_extracts.extract().name.product


def test_the_real_products_extracts_are_small_and_read_alike(real, tmp_path):
    audit(real / "products", tmp_path, level="L1A,L1B,L1B-S")
    stored = sorted((tmp_path / "extracts").glob("*.parquet"))
    zips = sorted((real / "products").glob("*.zip"))
    assert pd.read_parquet(tmp_path / "extracts")["product"].nunique() == len(zips)
    assert sum(each.stat().st_size for each in stored) <= 0.025 * sum(each.stat().st_size for each in zips)
    for path in stored:
        expected = pl.from_arrow(pq.read_table(path))
        assert pl.read_parquet(path).equals(expected)
