"""A run does no work for the jobs that a change leaves alone, and still notices all that it would have."""

import os

import pytest

from sral_batch import layout
from sral_batch.config.files import load_config
from sral_batch.extracts import store
from sral_batch.pipeline import audit_run, grouping, launch
from sral_batch.pipeline.session import audit_session

import making
from making import product
from running import assert_same_tables, audit, here, summary


@pytest.fixture
def folders(archive, monkeypatch):
    """Two products, each with a job of its own."""
    monkeypatch.setattr(grouping, "MAX_PRODUCTS", 1)
    return [product(archive), product(archive, 100, cycle=81)]


@pytest.fixture
def out(archive, folders, tmp_path):
    here("run", archive, "--out", tmp_path / "results")
    return tmp_path / "results"


@pytest.fixture
def opened(monkeypatch):
    """The products whose packs' entries are read from now on."""
    products, read_entries = set(), store.read_entries

    def noted(path):
        products.update(entry.product for entry in read_entries(path))
        return read_entries(path)

    monkeypatch.setattr(store, "read_entries", noted)
    return products


def session(archive, out):
    return audit_session(load_config(options={"archives": archive, "out": out}), 1, dry_run=False)


def planned_files(out):
    return {
        path: path.stat().st_mtime_ns for path in (*out.glob(f"{layout.WORK}/**/manifest.json"), out / layout.LISTING)
    }


def test_a_run_with_no_change_opens_no_pack_writes_no_manifest_and_starts_no_snakemake(
    archive, out, opened, monkeypatch
):
    before = planned_files(out)
    with session(archive, out) as plan:
        monkeypatch.setattr(launch.subprocess, "Popen", None)
        assert audit_run.carry_out(plan, launch.Launch(1, "local", False, None, None, ()))["n_products"] == 2
    assert len(before) == 4 and (opened, planned_files(out)) == (set(), before)


def test_a_new_product_opens_the_packs_of_its_own_job_alone(archive, folders, out, opened):
    new = product(archive, 200, cycle=81)
    again = audit(archive, out)
    assert (opened, again.n_read) == ({folders[1].stem, new.stem}, 1)
    assert_same_tables(again, audit(archive, out.with_name("fresh")))


@pytest.mark.parametrize(
    ("profile", "extra", "may_force"),
    [("local", (), False), ("slurm", (), False), ("local", ("-R", "audit"), True), ("mine", (), True)],
)
def test_any_option_or_profile_of_the_user_may_force_a_job(profile, extra, may_force):
    assert launch.Launch(1, profile, False, None, None, extra).may_force == may_force


@pytest.mark.parametrize(
    "pattern",
    [
        "tables/products.parquet",
        "summary.json",
        "extracts/*.parquet",
        *map(str, (layout.CATALOGUE, layout.HISTORY, layout.LISTING, layout.PUBLISHED)),
        f"{layout.WORK}/audit/*/outcome.json",
        f"{layout.WORK}/audit/*/outliers.parquet",
    ],
)
def test_a_run_is_not_done_while_a_file_is_missing(archive, out, pattern):
    next(out.glob(pattern)).unlink()
    with session(archive, out) as plan:
        assert not plan.index.is_done


def test_a_published_file_that_was_edited_is_made_again_though_its_size_and_time_are_the_same(archive, out):
    path = out / "offsets.csv"
    content, status = path.read_bytes(), path.stat()
    path.write_bytes(content.replace(b"0.46", b"0.64"))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert path.read_bytes() != content
    here("run", archive, "--out", out)
    assert path.read_bytes() == content


def test_a_run_is_not_done_after_a_file_within_a_product_has_changed(archive, folders, out):
    making.edit(folders[0], "agc_ku_l1b_echo_plrm", 3, add=50)
    with session(archive, out) as plan:
        assert (plan.index.is_done, plan.n_to_read) == (False, 1)


def test_a_run_is_not_done_after_another_selection_has_been_begun(archive, out):
    """The listing in the work folder is then the other selection's, and a forced job would take it for its own."""
    audit(archive, out, cycles=81)
    with session(archive, out) as plan:
        assert not plan.index.is_done


def test_a_pack_whose_records_were_written_over_is_noticed_though_its_entries_are_whole(archive, out):
    pack = next(out.glob("extracts/*.parquet"))
    with pack.open("r+b") as stream:
        stream.seek(4)
        stream.write(bytes(2000))
    here("run", archive, "--out", out)
    assert summary(out)["n_products_read"] == 1


def test_damaged_entries_of_a_finished_job_are_noticed_though_size_and_time_are_the_same(archive, out):
    pack = next(out.glob("extracts/*.parquet"))
    status = pack.stat()
    pack.write_bytes(pack.read_bytes().replace(b'"reader_version": 1', b'"reader_version": 7'))
    os.utime(pack, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert f"{pack} is damaged" in here("run", archive, "--out", out)
    assert summary(out)["n_products_read"] == 1
