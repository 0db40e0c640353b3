"""A run does no work for the jobs that a change leaves alone, and still notices all that it would have."""

import os

import pytest

from sral_batch import layout
from sral_batch.config.files import load_config
from sral_batch.extracts import store
from sral_batch.pipeline import grouping, launch
from sral_batch.pipeline.session import audit_session

import making
from making import product
from running import assert_same_tables, audit, here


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
def decoded(monkeypatch):
    """The products whose entries are decoded from now on."""
    products, decode = [], store.decode_entries

    def noted(path, text):
        products.extend(entry.product for entry in decode(path, text))
        return decode(path, text)

    monkeypatch.setattr(store, "decode_entries", noted)
    return products


def session(archive, out, **how):
    return audit_session(load_config(options={"archives": archive, "out": out}), 1, dry_run=False, **how)


def manifests(out):
    return {path: path.stat().st_ino for path in out.glob(f"{layout.WORK}/*/*/manifest.json")}


def test_a_run_with_no_change_decodes_no_entry_writes_no_manifest_and_starts_no_snakemake(
    archive, out, decoded, monkeypatch
):
    before = manifests(out)
    with session(archive, out) as plan:
        monkeypatch.setattr(launch.subprocess, "Popen", None)
        launch.run_snakemake(plan, launch.Launch(1, "local", False, None, None, ()), lambda: None)
    assert before and (decoded, manifests(out)) == ([], before)


def test_a_new_product_takes_the_entries_of_its_own_job_alone(archive, folders, out, decoded):
    product(archive, 200, cycle=81)
    again = audit(archive, out)
    assert (decoded, again.n_read) == ([folders[1].stem], 1)
    assert_same_tables(again, audit(archive, out.with_name("fresh")))


def test_jobs_that_may_be_forced_get_their_entries(archive, folders, out, decoded):
    with session(archive, out, may_force=True) as plan:
        assert not plan.is_done
    assert decoded == [folder.stem for folder in folders]


@pytest.mark.parametrize(
    ("profile", "extra", "may_force"),
    [("local", (), False), ("slurm", (), False), ("local", ("-R", "audit_shard"), True), ("mine", (), True)],
)
def test_any_option_or_profile_of_the_user_may_force_a_job(profile, extra, may_force):
    assert launch.Launch(1, profile, False, None, None, extra).may_force == may_force


@pytest.mark.parametrize(
    "pattern",
    ["tables/products.parquet", "summary.json", "extracts/*.parquet"]
    + [f"{layout.WORK}/{stage}/*/done.json" for stage in ("audit", "tables", "report", "publish")],
)
def test_a_run_is_not_done_while_a_file_is_missing(archive, out, pattern):
    next(out.glob(pattern)).unlink()
    with session(archive, out) as plan:
        assert not plan.is_done


def test_a_run_is_not_done_after_a_file_within_a_product_has_changed(archive, folders, out):
    making.edit(folders[0], "agc_ku_l1b_echo_plrm", 3, add=50)
    with session(archive, out) as plan:
        assert (plan.is_done, plan.n_to_read) == (False, 1)


def test_damaged_entries_of_a_finished_job_are_noticed_though_size_and_time_are_the_same(archive, out):
    pack = next(out.glob("extracts/*.parquet"))
    status = pack.stat()
    pack.write_bytes(pack.read_bytes().replace(b'"reader_version": 1', b'"reader_version": 7'))
    os.utime(pack, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert f"{pack} is damaged" in here("run", archive, "--out", out)
    assert audit(archive, out).n_read == 1
