"""The store of extracts: what it holds, and what damage, removal, sharing and pruning do to it."""

import hashlib
import os
import re
import shutil
from collections import namedtuple
from contextlib import closing
from dataclasses import replace
from pathlib import Path

import duckdb
import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from hypothesis import given
from hypothesis import strategies as st
from typer.testing import CliRunner

import sral_batch
from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source
from sral_batch.cli import app
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason
from sral_batch.extracts import columns, packs
from sral_batch.extracts.make import read_product
from sral_batch.extracts.model import READER_VERSION, Copy, Entry, Sigma0
from sral_batch.extracts.packs import DamagedExtract
from sral_batch.extracts.store import Store
from sral_batch.migrate import failure_reason
from sral_batch.pipeline import path_checks
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.stages.audit import pack_batches

import making
import making_level2
from making import product
from running import assert_same_tables, audit, sral, start, summary, trapped, wait_for

REPROCESSED = "MR1_R_NT_006"


def packs_in(folder):
    return sorted(folder.glob("[!._]*.parquet"))


def published(archive, out, **options):
    return audit(archive, out, publish=True, **options)


def flip(path, at):
    content = bytearray(path.read_bytes())
    content[at] ^= 0x10
    path.write_bytes(content)


def extract_of(folder):
    file = next(folder.glob("*.nc"))
    extract = read_product(known_name(folder.name[:94]), Source.of(str(file)), Limits()).extract
    packs.quantise(extract)
    return extract


def test_extraction_is_what_its_reader_version_stands_for(archive):
    """If this fails, stored extracts are outdated: raise READER_VERSION, and add its digest here."""
    digests = {1: "d355976c5c92bb5e"}
    ramp = np.arange(200.0)
    fields = {"lat": ramp / 8, "lon": 350 + ramp / 32, "alt": 8e5 + ramp, "x_vel": 3000 + ramp, "surf_type": ramp % 4}
    header = {"processing_baseline": "SR__L1M.005.02.00", "xref_altimeter_characterisation": "a file"}
    folders = [product(archive, level=level, fields=fields, header=header) for level in making.TYPES]
    folders.append(product(archive, 100, fields=fields | {"time": None, "lon": None, "oper_instr": ramp // 100}))
    folders.append(odd := product(archive, 200, fields=fields, header={"sral_batch_calibration": "bc006.2"}))
    making.edit(odd, "alt_l1b_echo_sar_ku", slice(3, 9), to=making.FILL)
    with netCDF4.Dataset(making.netcdf_of(odd), "r+") as dataset:
        dataset["time_l1b_echo_plrm"].units = "milliseconds since 2023-3-4 12:00:00 +01:00"
        dataset["time_l1b_echo_sar_ku"].units = "fortnights"
        dataset["lat_l1b_echo_plrm"].valid_max = np.int32(20_000_000)
    extracts = [extract_of(folder) for folder in folders]
    checksums = " ".join(packs.checksum(each, packs.header_of(each)) for each in extracts)
    assert hashlib.sha256(checksums.encode()).hexdigest()[:16] == digests[READER_VERSION]


def test_pandas_and_duckdb_read_the_products_values(archive):
    making.edit(folder := product(archive), "alt_l1b_echo_sar_ku", 5, to=making.FILL)
    making.netcdf_of(product(archive.with_name("staging"), 100)).rename(archive / "renamed.nc")
    audit(archive)
    store, stored = archive.with_name("archive-results") / "extracts", making.stored(folder)
    rows = pd.read_parquet(store).query(f"product == '{making.name()}' and mode == 'sar'")
    assert rows["time"].tolist() == list(pd.date_range(making.T0, periods=200, freq="50ms"))
    assert rows["lat_microdeg"].tolist() == stored["lat_l1b_echo_sar_ku"].tolist()
    assert rows["agc_db"].tolist() == (stored["agc_ku_l1b_echo_sar_ku"] * 0.01).tolist()
    altitude = rows["altitude_100um"].to_numpy() - 7_000_000_000
    assert np.isnan(altitude[5]) and (np.delete(altitude, 5) == np.delete(stored["alt_l1b_echo_sar_ku"], 5)).all()
    query = f"select mode, count(*), count(speed_100um_s) from '{store}/*.parquet' group by mode order by mode"
    assert duckdb.sql(query).fetchall() == [("plrm", 400, 0), ("sar", 400, 400)]
    (pack,) = packs_in(store)
    assert pq.read_metadata(pack).metadata[b"sral_batch_extracts_version"] == b"2"


@pytest.fixture(scope="module")
def one_pack(tmp_path_factory):
    folder = product(archive := tmp_path_factory.mktemp("pack") / "archive", seconds=3)
    audit(archive)
    (pack,) = packs_in(archive.with_name("archive-results") / "extracts")
    return pack, extract_of(folder)


@given(st.floats(0, 1, exclude_max=True))
def test_a_flipped_bit_gives_the_right_numbers_or_none(one_pack, share):
    pack, expected = one_pack
    whole = pack.read_bytes()
    flip(pack, int(share * len(whole)))
    try:
        store = Store.scan(pack.parent)
        assert store.damaged or store.entries
        for location in store.locations(making.name(seconds=3)):
            loaded = packs.load(pack.parent, making.name(seconds=3), location)
            assert loaded.header == expected.header
            for mode, records in loaded.modes.items():
                np.testing.assert_equal(vars(records), vars(expected.modes[mode]))
    except DamagedExtract as error:
        assert pack.name in str(error)
    finally:
        pack.write_bytes(whole)


def test_a_flipped_bit_gives_the_right_numbers_or_none_also_where_few_columns_are_read(one_pack, tmp_path):
    pack, expected = one_pack
    (entry,), whole = packs.read_entries(pack), pack.read_bytes()
    column = pq.read_metadata(pack).row_group(0).column(columns.SCHEMA.get_field_index("altitude_100um"))
    in_its_page = range(column.data_page_offset, column.data_page_offset + 60)
    in_its_names = [found.start() for found in re.finditer(b"altitude_100um", whole)]
    in_row_counts = [found.start() + 1 for found in re.finditer(b"\x16\xf0\x01", whole)]  # 120 in Thrift.
    assert in_its_names and in_row_counts
    n_refused = 0
    for at in (*in_its_page, *in_its_names, *in_row_counts):
        (folder := tmp_path / str(at)).mkdir()
        flip(Path(shutil.copy(pack, folder)), at)
        try:
            loaded = packs.load(folder, entry.product, entry.location, packs.fields_of(["sar"], ["altitude_m"]))
        except DamagedExtract:
            n_refused += 1
        else:
            np.testing.assert_equal(loaded.modes["sar"].altitude_m, expected.modes["sar"].altitude_m)
    assert n_refused > 30


def damage_records(pack):
    column = pq.read_metadata(pack).row_group(0).column(columns.SCHEMA.get_field_index("altitude_100um"))
    flip(pack, column.data_page_offset + column.total_compressed_size - 20)


DAMAGE = {"records": damage_records, "cut": lambda pack: os.truncate(pack, 500), "deleted": os.unlink}


@pytest.mark.parametrize("damage", DAMAGE)
def test_a_damaged_extract_is_made_again_or_reported_if_its_product_is_gone(archive, damage):
    out, folder = archive.with_name("results"), product(archive)
    first = audit(archive, out)
    (pack,) = packs_in(out / "extracts")
    DAMAGE[damage](pack)
    again = audit(archive, out)
    assert again.n_read == 1
    assert_same_tables(again, first)

    assert published(archive, out, tolerance_db=0.02).n_read == 0
    DAMAGE[damage](*set(packs_in(out / "extracts")) - {pack})
    shutil.rmtree(folder)
    row = audit(archive, out, keep_removed=True).row(folder)
    assert (row["verdict"], row["present"], row["offset_db"]) == ("unreadable", False, None)
    assert "extract is missing or damaged" in row["message"]
    assert row["reason"] == failure_reason(row["message"]) == "extract_lost"


def test_an_extract_of_either_level_has_the_same_checksum_once_it_is_loaded(archive, tmp_path):
    """Entries in other packs find it by that, also after it has been repacked."""
    product(archive), making_level2.product(archive)
    audit(archive, tmp_path / "results", level="L1B,L2")
    store = tmp_path / "results/extracts"
    entries = [entry for pack in packs_in(store) for entry in packs.read_entries(pack)]
    assert {known_name(entry.product).level for entry in entries} == {"L1B", "L2"}
    for entry in entries:
        loaded = packs.load(store, entry.product, entry.location)
        assert packs.checksum(loaded, packs.header_of(loaded)) == entry.location.checksum


def test_an_undecodable_name_survives_in_an_extract_and_its_entry(archive, tmp_path):
    odd = os.fsdecode(b"caf\xe9.nc")
    extract, failure = extract_of(product(archive)), Failure(Reason.DAMAGED, f"{odd} is damaged")
    records = replace(extract.modes["sar"], waveform_problem=failure)
    variable = Sigma0(np.arange(200.0), f"01 of {odd}", taken_from=odd)
    extract = replace(extract, modes={"sar": records}, sigma0={"sig0": variable}, bands={})
    with closing(packs.PackWriter(tmp_path / "draft")) as pack:
        header = packs.header_of(extract)
        location = pack.add_extract(extract, header, packs.checksum(extract, header))
        entry = Entry(making.name(), odd, 1, 2, 1, 3, None, None, (1,), 1, 200, location, passed_over=(failure,))
        pack.add_entry(entry)
        pack.commit()
    assert packs.read_entries(tmp_path / pack.name) == [entry]
    loaded = packs.load(tmp_path, making.name(), location)
    assert loaded.modes["sar"].waveform_problem == failure and loaded.sigma0["sig0"].taken_from == odd


def test_a_later_format_is_refused_by_name(archive, monkeypatch):
    product(archive)
    audit(archive)
    monkeypatch.setattr(packs, "FORMAT_VERSION", 1)
    with pytest.raises(sral_batch.UsageError, match="has format version 2; this sral-batch reads up to 1"):
        audit(archive)


def test_removed_products_stay_on_request_and_pair_like_any_other(archive):
    old, other = product(archive), product(archive, satellite="S3B")
    unreadable = archive / f"{making.name(100)}.zip"
    unreadable.touch()
    audit(archive)
    for path in (old, other):
        shutil.rmtree(path)
    unreadable.unlink()
    new = product(archive, tail=REPROCESSED, bias=0.46)
    assert set(audit(archive)["products"]["product"]) == {new.stem}
    kept = audit(archive, keep_removed=True, satellite="S3A", records=True)
    assert kept.n_read == 0
    assert dict(kept["products"][["product", "present"]].values) == {old.stem: False, new.stem: True}
    assert kept["pairs"]["n_matched"].tolist() == [200, 200]
    assert kept["pairs"]["delta_mean_db"].tolist() == pytest.approx([0.46, 0.46], abs=1e-3)
    shutil.rmtree(new)
    assert audit(archive, keep_removed=True)["products"]["product"].nunique() == 3


def prune(out, *options):
    result = CliRunner().invoke(app, ["prune", str(out), *options], catch_exceptions=False)
    return result.output


def test_prune_frees_what_the_last_run_did_not_use_and_nothing_else(archive):
    out, store = archive.with_name("results"), archive.with_name("results") / "extracts"
    kept, touched, edited, gone = (product(archive, start) for start in (0, 100, 200, 300))
    product(archive, satellite="S3B")
    audit(archive, out)
    os.utime(making.netcdf_of(touched))
    making.edit(edited, "agc_ku_l1b_echo_plrm", 3, add=50)
    shutil.rmtree(gone)
    last = published(archive, out, satellite="S3A")
    assert len(pd.read_parquet(store)) == 6 * 400

    before = making.snapshot(store)
    said = prune(out, "--dry-run")
    assert "2 unused extracts" in said and "1 removed product" in said and making.snapshot(store) == before
    assert "3 unused extracts" in prune(out, "--include-removed")
    counts = pd.read_parquet(store)["product"].astype(str).value_counts()
    assert counts.to_dict() == {folder.stem: 400 for folder in (kept, touched, edited)}
    assert "Nothing to free" in prune(out)
    again = audit(archive, out, satellite="S3A")
    assert again.n_read == 0
    assert_same_tables(again, last)
    with pytest.raises(sral_batch.UsageError, match="holds no results"):
        prune(archive)


def test_a_run_refuses_at_the_start_where_space_is_lacking(archive, monkeypatch):
    product(archive)
    monkeypatch.setattr(path_checks.shutil, "disk_usage", lambda _: namedtuple("Usage", "free")(1000))
    with pytest.raises(sral_batch.RunError, match=r"not enough free space .* need about 8\.8 kB, and 1\.0 kB"):
        audit(archive)
    assert not archive.with_name("archive-results").exists()


def test_extracts_are_never_written_into_an_archive(archive):
    product(archive)
    with pytest.raises(sral_batch.UsageError, match="never written to"):
        audit(archive, extracts=archive / "extracts")


def test_two_runs_share_a_store_at_once_and_a_kill_costs_neither_an_extract(archive, tmp_path):
    folders = [product(archive, 100 * at) for at in range(3)]
    store, environment = tmp_path / "store", trapped(tmp_path, draw=False)
    audit(archive, tmp_path / "early", extracts=store, end=f"{making.T0:%Y-%m-%dT%H:%M:%S}")
    (hang := folders[2] / "hang.txt").touch()
    killed = start("run", archive, "--out", tmp_path / "one", "--extracts", store, "--cores", 1, env=environment)
    try:
        wait_for(hang.read_text)
        (draft,) = store.glob(".*.partial")
        other = audit(archive, tmp_path / "other", extracts=store)
        assert draft.exists()
    finally:
        os.killpg(killed.pid, 9)
        killed.communicate()
    assert other.n_read == 2 and set(other["products"]["verdict"]) == {"consistent"}
    said = sral("run", archive, "--out", tmp_path / "one", "--extracts", store, env=environment)
    assert "To read: 0 products" in said and summary(tmp_path / "one")["n_products_read"] == 0
    assert not draft.exists() and not (tmp_path / "one/extracts").exists()
    pd.testing.assert_frame_equal(
        sral_batch.load_tables(tmp_path / "one")["products"], other["products"], check_dtype=False
    )


@given(st.integers(1, 128), st.sampled_from([(770,), (29,) * 27, (385, 385), (1,) * 27]))
def test_a_cycle_takes_under_a_hundred_packs(threads, runs):
    item = Item(known_name(making.name()), [Copy(Source("file", 83_000_000))])
    sizes = [len(batch) for count in runs for batch in pack_batches([item] * count, threads)]
    assert sum(sizes) == sum(runs) and len(sizes) < 100 and max(sizes) <= 32
