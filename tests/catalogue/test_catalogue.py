"""What the file catalogue records of the files that runs have seen, and how it is rebuilt."""

import os
import shutil

import pandas as pd
import pytest

import sral_batch
from sral_batch import layout

import making
from making import product, spoil
from running import assert_same_tables, audit, here, summary


@pytest.fixture
def out(tmp_path):
    return tmp_path / "results"


def rows_of(out):
    """The listed files by product, and the readings by product."""
    rows = pd.read_parquet(out / layout.CATALOGUE).set_index("product")
    return rows[rows["pack"].isna()], rows[rows["pack"].notna()]


def test_it_tells_when_each_file_was_seen_and_where_its_extract_is_or_why_there_is_none(archive, out, tmp_path):
    stays, leaves, elsewhere = product(archive), product(archive, 100), product(tmp_path / "other", 200)
    (empty := archive / f"{making.name(300)}.zip").touch()
    audit([archive, tmp_path / "other"], out, publish=True)
    shutil.rmtree(leaves)
    comes = product(archive, 400)
    audit(archive, out, publish=True)

    files, readings = rows_of(out)
    expected = {stays: "listed", empty: "listed", comes: "listed", leaves: "gone", elsewhere: "unseen"}
    assert files["state"].to_dict() == {path.stem: state for path, state in expected.items()}
    assert files["role"].dropna().to_dict() == {stays.stem: "counted", comes.stem: "counted", empty.stem: "unreadable"}
    first, second = sorted(set(files["last_seen"]))
    seen = {path: tuple(files.loc[path.stem, ["first_seen", "last_seen"]]) for path in (stays, leaves, comes)}
    assert seen == {stays: (first, second), leaves: (first, first), comes: (second, second)}
    assert readings["reason"].dropna().to_dict() == {empty.stem: "empty_file"}
    for name, reading in readings[readings["extract"].notna()].iterrows():
        stored = pd.read_parquet(out / "extracts" / reading["pack"], columns=["product", "extract"])
        assert set(stored.loc[stored["product"] == name, "extract"]) == {reading["extract"]}
    assert len(readings) == 5


@pytest.mark.parametrize("lost", [[layout.CATALOGUE], [layout.CATALOGUE, layout.TABLES, layout.WORK]], ids=str)
def test_a_lost_catalogue_is_rebuilt_and_no_product_is_opened(archive, out, lost):
    folders = [product(archive, bias={"sar": 0.2}), product(archive, 100), product(archive, 200)]
    command = ("run", archive, "--out", out, "--keep-removed")
    here(*command)
    shutil.rmtree(folders.pop())
    here(*command)
    before = sral_batch.load_tables(out)
    for path in lost:
        (os.remove if path.suffix == ".parquet" else shutil.rmtree)(out / path)
    for folder in folders:
        spoil(making.netcdf_of(folder))
    here(*command, "--fail-on", "new")
    assert_same_tables(out, before)
    assert [summary(out)[key] for key in ("n_products", "n_products_read", "n_products_left")] == [3, 0, 0]
    assert len(rows_of(out)[1]) == 3


def test_an_unnamed_file_is_not_opened_again_after_a_run_that_was_not_finished(archive, out, tmp_path):
    odd = archive / os.fsdecode(b"caf\xe9")
    odd.mkdir()
    file = making.netcdf_of(folder := product(tmp_path / "staging")).rename(odd / "pass.nc")
    (odd / "notes.nc").write_text("<html>")
    first = audit(archive, out)
    spoil(file)
    for publish in (False, True, True):
        again = audit(archive, out, publish=publish)
        assert again.row(folder)["verdict"] == "consistent"
        assert_same_tables(again, first)


def test_what_another_results_folder_has_added_to_the_store_or_repacked_is_taken_in(archive, out, tmp_path):
    store, other = tmp_path / "store", tmp_path / "other"
    product(archive)
    unused = product(archive, satellite="S3B")
    audit(archive, out, publish=True, extracts=store)
    product(archive, 100)
    assert audit(archive, other, publish=True, extracts=store, satellite="S3A").n_read == 1
    here("prune", other)
    again = audit(archive, out, publish=True, extracts=store)
    assert again.n_read == 1 and again.row(unused)["verdict"] == "consistent"
    assert set(rows_of(out)[1]["pack"]) == {path.name for path in store.glob("*.parquet")}
