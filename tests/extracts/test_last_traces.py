"""An extract may be all that is left of a product: what prune spares, and what a dangling link is served by."""

import os
import shutil

import pytest

from sral_batch.extracts import store as store_module
from sral_batch.extracts.store import Store
from sral_batch.pipeline import prune
from sral_batch.tables.storage import read_frame

import making
import making_level2
from making import product
from running import audit, here


def extracted(store):
    scanned = Store.scan(store)
    return {name for name in scanned.entries if scanned.locations(name)}


def dangle(path):
    shutil.rmtree(path) if path.is_dir() else path.unlink()
    path.symlink_to("nowhere")


@pytest.mark.parametrize("narrower", [(), ("--keep-removed",)])
def test_prune_after_a_narrower_run_spares_what_a_run_with_keep_removed_relies_on(archive, tmp_path, narrower):
    out, store = tmp_path / "out", tmp_path / "store"
    _, other, level2 = product(archive), product(archive, satellite="S3B"), making_level2.product(archive)
    audit(archive, tmp_path / "level2", extracts=store, level="L2")
    audit(archive, tmp_path / "nightly", extracts=store, keep_removed=True)
    here("run", archive, "--out", out, "--extracts", store, "--satellite", "S3A", *narrower)
    everything = extracted(store)
    assert "Spared: the extracts of 1 product that a run with --keep-removed" in here("prune", out)
    assert everything - extracted(store) == {level2.stem}
    assert "Warning: this also frees" in here("prune", out, "--include-removed", "--dry-run")
    shutil.rmtree(other)
    assert audit(archive, tmp_path / "nightly", extracts=store, keep_removed=True).row(other)["offset_db"] == 0.42


def test_prune_spares_every_last_trace_whatever_the_last_run_selected(archive, tmp_path):
    out, store, other = tmp_path / "out", tmp_path / "store", tmp_path / "other"
    used, unselected = product(archive), product(archive, satellite="S3B")
    deleted, linked, emptied, cut = (product(archive, 100 * at) for at in range(1, 5))
    deleted_later, unmounted = product(archive, 500, satellite="S3B"), product(archive / "volume", 600)
    level2 = making_level2.product(archive)
    theirs, theirs_deleted = product(other, 700), product(other, 800)
    audit([archive, other], tmp_path / "first", extracts=store, level="L1B,L2")
    for path in (deleted, unmounted, level2, theirs_deleted):
        shutil.rmtree(path)
    dangle(linked)
    making.netcdf_of(emptied).unlink()
    os.truncate(making.netcdf_of(cut), 3000)
    here("run", archive, "--out", out, "--extracts", store, "--satellite", "S3A")
    shutil.rmtree(deleted_later)

    everything = extracted(store)
    assert "8 removed products" in here("prune", out)
    assert everything - extracted(store) == {unselected.stem, theirs.stem}
    assert "Nothing to free" in here("prune", out)
    kept = audit(archive, tmp_path / "later", extracts=store, keep_removed=True, level="L1B,L2")
    for path in (deleted, linked, deleted_later, unmounted, level2, theirs_deleted):
        assert (kept.row(path)["verdict"], kept.row(path)["present"]) == ("consistent", False)
    assert "cannot be made again" in here("prune", out, "--include-removed")
    assert extracted(store) == {used.stem}


def test_prune_spares_an_older_reader_s_extract_and_an_enhanced_file_s(archive, tmp_path, monkeypatch):
    out, gone = tmp_path / "out", product(archive)
    level2 = making_level2.product(archive, files=("enhanced", "standard"))
    here("run", archive, "--out", out, "--level", "L1B,L2")
    shutil.rmtree(gone)
    (level2 / "enhanced_measurement.nc").unlink()
    here("run", archive, "--out", out, "--level", "L1B,L2")
    assert "Nothing to free" in here("prune", out)
    monkeypatch.setattr(store_module, "READER_VERSION", 2)
    here("prune", out)
    files = {entry.file for entries in Store.scan(out / "extracts").entries.values() for entry in entries}
    assert files == {str(gone / "measurement.nc"), str(level2 / "enhanced_measurement.nc")}


def test_prune_spares_the_extract_of_a_file_that_has_decayed_in_place(archive, tmp_path):
    out, folder = tmp_path / "out", product(archive)
    audit(archive, out)
    making.spoil(making.netcdf_of(folder))
    here("run", archive, "--out", out, "--verify-md5")
    here("prune", out)
    assert extracted(out / "extracts") == {folder.stem}


def test_prune_leaves_a_pack_that_appears_while_it_looks(archive, tmp_path, monkeypatch):
    out, surplus = tmp_path / "out", prune.surplus
    product(archive)
    here("run", archive, "--out", out)
    theirs = product(tmp_path / "other", 100)

    def after_another_run(*arguments):
        audit(theirs.parent, extracts=out / "extracts")
        return surplus(*arguments)

    monkeypatch.setattr(prune, "surplus", after_another_run)
    here("prune", out)
    assert theirs.stem in extracted(out / "extracts")


def test_products_that_were_freed_on_request_are_not_reported_as_lost(archive, tmp_path):
    out, stays, gone = tmp_path / "out", product(archive), product(archive, 100)
    audit(archive, out)
    shutil.rmtree(gone)
    here("run", archive, "--out", out, "--keep-removed")
    here("prune", out, "--include-removed")
    here("run", archive, "--out", out, "--keep-removed", "--strict")
    assert set(read_frame(out / "tables", "products")["product"]) == extracted(out / "extracts") == {stays.stem}


def test_a_dangling_link_is_served_by_its_extract_on_request(archive):
    folder, inner = product(archive, bias=0.46), product(archive, 100, bias=0.46)
    zipped = making.packed(product(archive, 200, bias=0.46), archive / f"{making.name(200)}.zip")
    level2 = making_level2.product(archive, files=("enhanced", "standard"), shift=0.46)
    audit(archive, level="L1B,L2")
    for path in (folder, making.netcdf_of(inner), zipped, level2 / "enhanced_measurement.nc"):
        dangle(path)
    (never_read := archive / f"{making.name(300)}.zip").symlink_to("nowhere")

    kept = audit(archive, keep_removed=True, level="L1B,L2", records=True)
    for path in (folder, inner, zipped, level2):
        row = kept.row(path)
        assert (row["residual_mean_db"], row["present"]) == (pytest.approx(0.46, abs=0.01), False)
    assert kept.row(never_read)["reason"] == "dangling_link" and kept.n_read == 0 and kept["problems"].empty
    assert set(audit(archive)["products"]["reason"]) == {"dangling_link"}
