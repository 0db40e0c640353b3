"""Only what changed is read again, and a re-run equals a fresh run."""

import os
import shutil

import pytest

from sral_batch.pipeline import plan
from sral_batch.pipeline.index import Index, Job

import making
from making import product
from running import assert_same_tables, audit

A80, A81, B80, R80 = "S3A-005-O-080", "S3A-005-O-081", "S3B-005-O-080", "S3A-005-R-080"
S3B_GAIN = "calibrations: {bc004: {citation: a test, satellites: {S3B: {A: {antenna_gain_db: 83.7}}}}}"


@pytest.fixture
def folders(archive):
    made = [
        product(archive),
        product(archive, 100, cycle=81),
        product(archive, satellite="S3B"),
        product(archive, tail="MR1_R_NT_005"),
    ]
    assert audit(archive).ran == {"audit": [A80, A81, R80, B80], "compare": [R80]}
    return made


def rerun(archive, **options):
    again = audit(archive, **options)
    assert_same_tables(again, audit(archive, archive.with_name("fresh"), **options))
    shutil.rmtree(archive.with_name("fresh"))
    return again.ran


def test_with_no_change_nothing_runs(archive, folders):
    assert rerun(archive) == {}


def test_an_added_replaced_or_removed_product_reruns_its_shard(archive, folders):
    added = product(archive, 200, cycle=81)
    assert rerun(archive) == {"audit": [A81]}
    making.edit(folders[0], "agc_ku_l1b_echo_plrm", 3, add=50)
    assert rerun(archive) == {"audit": [A80], "compare": [R80]}
    shutil.rmtree(folders[1])
    assert rerun(archive) == {"audit": [A81]}
    shutil.rmtree(added)
    assert rerun(archive) == {}


def test_settings_invalidate_what_they_affect(archive, folders, tmp_path):
    (tmp_path / "more.yaml").write_text(S3B_GAIN)
    assert rerun(archive, calibrations=tmp_path / "more.yaml") == {"audit": [B80]}
    assert rerun(archive, tolerance_db=0.002)["audit"] == [A80, A81, R80, B80]
    assert rerun(archive, min_gap_s=1, min_step_db=0.1, strict=True, scratch=tmp_path, satellite="S3A") == {}
    assert rerun(archive, records=True) == {"records": [A80, A81, R80, B80]}


def test_constants_that_a_header_calls_for_invalidate_too(archive, tmp_path):
    product(archive, header={"mission_name": "Sentinel 3B"})
    audit(archive)
    (tmp_path / "more.yaml").write_text(S3B_GAIN)
    assert rerun(archive, calibrations=tmp_path / "more.yaml") == {"audit": [A80]}


def test_changed_code_invalidates_its_stage_and_those_after_it(archive, folders, monkeypatch):
    digest = plan.code_digest
    monkeypatch.setattr(plan, "code_digest", lambda *parts: digest(*parts) + "!" * ("migration/pairs.py" in parts))
    assert audit(archive).ran == {"compare": [R80]}
    monkeypatch.setattr(plan, "code_digest", lambda *parts: digest(*parts) + "!" * ("physics" in parts))
    assert audit(archive).ran == {"audit": [A80, A81, R80, B80], "compare": [R80]}


def test_a_damaged_shard_is_made_again(archive, folders):
    (table,) = archive.with_name("archive-results").glob(f".sral-batch/audit/{B80}*/cycles.parquet")
    os.truncate(table, 10)
    assert rerun(archive) == {"audit": [B80]}


def test_retry_reads_only_the_shards_with_failures(archive, folders):
    (archive / f"{making.name(300, cycle=81)}.zip").touch()
    audit(archive)
    assert audit(archive, retry_unreadable=True).ran == {"audit": [A81]}
    assert audit(archive).ran == {}


def test_a_product_that_vanishes_during_the_run_is_not_remembered_as_unreadable(archive, monkeypatch):
    folder, discover = product(archive), plan._discover

    def then_unmount(*arguments):
        found = discover(*arguments)
        folder.rename(archive.with_name("away"))
        return found

    with monkeypatch.context() as patch:
        patch.setattr(plan, "_discover", then_unmount)
        assert audit(archive).row(folder)["verdict"] == "unreadable"
    archive.with_name("away").rename(folder)
    assert audit(archive).row(folder)["verdict"] == "consistent"


def test_a_renamed_file_is_opened_once(archive, tmp_path):
    path = making.netcdf_of(product(tmp_path / "staging")).rename(archive / "pass.nc")
    first, status = audit(archive), path.stat()
    path.write_bytes(bytes(status.st_size))
    os.utime(path, ns=(status.st_atime_ns, status.st_mtime_ns))
    assert_same_tables(audit(archive), first)


@pytest.mark.parametrize(
    ("sizes", "cores", "threads"),
    [([770], 2, [2]), ([770], 64, [64]), ([3], 64, [2]), ([770, 2], 2, [2, 1]), ([10] * 300, 8, [1] * 300)],
)
def test_threads_fill_the_cores_and_never_exceed_them(sizes, cores, threads):
    jobs = {str(at): Job(size, 80 * size) for at, size in enumerate(sizes)}
    Index("key", sum(sizes), {"audit": jobs}).share_cores(cores)
    assert [job.threads for job in jobs.values()] == threads
