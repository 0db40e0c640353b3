"""Archives and stores as people keep them over time: moved, replaced, emptied, packed together and write-protected."""

import os
import shutil

import pandas as pd
import pytest

from sral_batch.migrate import failure_reason

import making
from making import product
from running import audit, here


def test_a_removed_product_is_the_version_that_was_last_audited(archive, tmp_path):
    out = tmp_path / "out"
    name = product(archive).name
    here("run", archive, "--out", out)
    moved = archive.rename(tmp_path / "moved")
    shutil.rmtree(moved / name)
    product(moved, bias=0.3)
    before = audit(moved, out)["products"]
    here("run", moved, "--out", out)
    shutil.rmtree(moved / name)

    # Another results folder cannot know which version was the last, and says so.
    other = audit(moved, tmp_path / "other", extracts=out / "extracts", keep_removed=True)
    (warning,) = (each for each in other.summary["warnings"] if each.startswith("Copies"))
    assert str(archive / name) in warning and str(moved / name) in warning

    here("run", moved, "--out", out, "--keep-removed")
    assert "1 unused extract" in here("prune", out)
    after = audit(moved, out, keep_removed=True, tolerance_db=0.03)["products"]
    assert after["residual_mean_db"].tolist() == pytest.approx([0.3, 0.3], abs=0.005)
    assert after["file"].tolist() == before["file"].tolist() and not after["present"].any()


def test_a_deleted_archive_is_not_taken_for_an_empty_one(tmp_path):
    assert "make it an empty folder" in here(
        "run", tmp_path / "gone", "--out", tmp_path / "o", "--keep-removed", status=2
    )


@pytest.mark.parametrize("suffix", ["zip", "tar.gz"])
def test_a_container_with_one_product_s_name_does_not_hide_another(archive, tmp_path, suffix):
    own, other = product(tmp_path / "made"), product(tmp_path / "made", 100)
    making.packed(product(archive, 200), archive / f"{making.name(200)}.{suffix}")
    shutil.make_archive(str(archive / own.stem), {"zip": "zip", "tar.gz": "gztar"}[suffix], tmp_path / "made")
    for tolerance_db, n_read in ((0.02, 2), (0.03, 0)):
        run = audit(archive, tolerance_db=tolerance_db)
        (problem,) = run["problems"].itertuples()
        assert problem.path == str(archive / f"{own.stem}.{suffix}") and other.stem in problem.message
        assert problem.reason == failure_reason(problem.message) == "hides_products"
        assert (run.n_read, run.row(own)["verdict"]) == (n_read, "consistent")


def test_paths_that_are_not_utf8(archive, tmp_path):
    odd = os.fsdecode(b"caf\xe9")
    name = product(archive / "plain").name
    (archive / "plain").rename(archive / odd)
    assert "is not UTF-8" in here("run", archive / odd, "--out", tmp_path / "out", status=2)
    here("run", archive, "--out", tmp_path / "out")
    here("correct", tmp_path / "out", "--to", tmp_path / odd)
    copy, source = ((folder / odd).rename(folder / "plain") / name for folder in (tmp_path, archive))
    variable = "scale_factor_ku_l1b_echo_sar_ku"
    assert set(making.stored(copy)[variable] - making.stored(source)[variable]) == {46}
    assert pd.read_csv(tmp_path / "plain/corrections.csv")["status"].tolist() == ["corrected"]


def test_a_store_that_cannot_be_written_serves_until_there_is_something_to_add(archive, tmp_path, monkeypatch):
    store = tmp_path / "store"
    product(archive)
    audit(archive, extracts=store)
    access = os.access  # Permissions do not bind root.
    monkeypatch.setattr(os, "access", lambda path, mode, **more: path != store and access(path, mode, **more))
    assert audit(archive, tmp_path / "other", extracts=store).n_read == 0
    product(archive, 100)
    assert "read-only" in here("run", archive, "--out", tmp_path / "other", "--extracts", store, status=1)


def test_other_files_in_the_store_are_left_alone(archive, tmp_path):
    store = tmp_path / "store"
    (store / "dataset.parquet").mkdir(parents=True)
    (store / "unfinished.parquet").write_text("PAR1")
    pd.DataFrame({"a": [1]}).to_parquet(store / "mine.parquet")
    theirs = set(store.iterdir())
    product(archive)
    here("run", archive, "--out", tmp_path / "out", "--extracts", store)
    assert "Nothing to free" in here("prune", tmp_path / "out")
    assert theirs < set(store.iterdir())
