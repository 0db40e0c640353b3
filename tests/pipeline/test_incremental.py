"""A product is opened once, only the jobs that a change touches run again, and a re-run equals a fresh run."""

import json
import os
import shutil
from dataclasses import asdict, dataclass

import pytest

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts import store
from sral_batch.extracts.model import Copy
from sral_batch.pipeline import grouping, plan
from sral_batch.pipeline.index import Index, Job
from sral_batch.pipeline.items import Item
from sral_batch.pipeline.json_files import json_text
from sral_batch.pipeline.manifests import AuditManifest

import making
from making import product, spoil
from running import assert_same_tables, audit

A80, A81, B80, R80 = "S3A-005-O-080", "S3A-005-O-081", "S3B-005-O-080", "S3A-005-R-080"
EVERY_JOB = {"audit": [A80, A81, R80, B80], "compare": [R80]}
S3B_GAIN = "calibrations: {bc004: {citation: a test, satellites: {S3B: {A: {antenna_gain_db: 83.7}}}}}"


@pytest.fixture
def folders(archive):
    return [
        product(archive),
        product(archive, 100, cycle=81),
        product(archive, satellite="S3B"),
        product(archive, tail="MR1_R_NT_005"),
    ]


@pytest.fixture
def a_job_a_shard(archive, folders, monkeypatch):
    monkeypatch.setattr(grouping, "MAX_PRODUCTS", 1)
    assert audit(archive).ran == EVERY_JOB


def rerun(archive, **options):
    again = audit(archive, **options)
    assert_same_tables(again, audit(archive, archive.with_name("fresh"), **options))
    shutil.rmtree(archive.with_name("fresh"))
    return again.ran, again.n_read


def test_an_added_replaced_or_removed_product_reruns_its_job_and_opens_itself_alone(archive, folders, a_job_a_shard):
    assert audit(archive).ran == {}
    added = product(archive, 200, cycle=81)
    assert rerun(archive) == ({"audit": [A81]}, 1)
    making.edit(folders[0], "agc_ku_l1b_echo_plrm", 3, add=50)
    shutil.rmtree(folders[1])
    assert rerun(archive) == ({"audit": [A80, A81], "compare": [R80]}, 1)
    shutil.rmtree(added)
    assert audit(archive).ran == {}


def test_settings_rerun_what_they_affect(archive, a_job_a_shard, tmp_path):
    (tmp_path / "more.yaml").write_text(S3B_GAIN)
    assert audit(archive, calibrations=tmp_path / "more.yaml").ran == EVERY_JOB
    assert audit(archive, min_gap_s=1, strict=True, scratch=tmp_path, max_connections=9, satellite="S3A").ran == {}
    assert audit(archive, records=True).ran == {"records": [A80, A81, R80, B80]}


def test_no_setting_move_or_upgrade_opens_a_product(archive, folders, tmp_path, monkeypatch):
    """The products are blanked behind the tool's back, so one that is opened again turns unreadable."""
    (tmp_path / "more.yaml").write_text(S3B_GAIN)
    options = {"tolerance_db": 0.004, "calibrations": tmp_path / "more.yaml", "target_calibration": "bc004"}
    options |= {"records": True, "reference": {"platform": "R"}, "candidate": {"platform": "O"}}
    renamed = making.netcdf_of(product(tmp_path / "staging", 300)).rename(archive / "pass.nc")
    out, moved = tmp_path / "results", tmp_path / "moved"
    assert audit(archive, out).n_read == 5
    assert audit(archive, out, satellite="S3B").n_read == 0
    archive.rename(moved)
    fresh = audit(moved, tmp_path / "fresh", **options)
    for file in moved.rglob("*.nc"):
        spoil(file)
    monkeypatch.setattr(plan, "code_digest", lambda: "another version")
    again = audit(moved, out, **options)
    assert_same_tables(again, fresh)
    assert (again.n_read, len(again["pairs"])) == (0, 2)
    assert str(moved / renamed.name) in set(again["products"]["file"])


def test_constants_that_a_header_calls_for_invalidate_too(archive, tmp_path):
    product(archive, header={"mission_name": "Sentinel 3B"})
    audit(archive)
    (tmp_path / "more.yaml").write_text(S3B_GAIN)
    assert rerun(archive, calibrations=tmp_path / "more.yaml") == ({"audit": [A80]}, 0)


def test_constants_of_another_satellite_change_a_rerun_as_they_do_a_fresh_run(archive, tmp_path):
    """S3C's antenna gain is 1.3 dB below S3A's, so its constants explain a residual of +1.3 dB."""
    folder = product(archive, bias=1.3)
    assert audit(archive).row(folder)["cause"] == "constant_bias"
    constants = asdict(load_calibrations().require("bc004", "S3A"))
    constants["antenna_gain_db"] -= 1.3
    more = {"calibrations": {"bc004": {"citation": "a test", "satellites": {"S3C": {"A": constants}}}}}
    (tmp_path / "more.yaml").write_text(json.dumps(more))
    assert rerun(archive, calibrations=tmp_path / "more.yaml") == ({"audit": [A80]}, 0)
    assert audit(archive, calibrations=tmp_path / "more.yaml").row(folder)["cause"] == "other_satellite"


def test_a_field_that_is_added_to_a_manifest_changes_the_name_of_its_job():
    @dataclass(frozen=True)
    class Later(AuditManifest):
        band: str

    settings = AuditSettings(load_calibrations())
    assert len({plan.inputs_hash(json_text(Later(settings, [], band)), []) for band in ("ku", "c", "ku")}) == 2


def test_changed_code_reruns_every_job_and_only_a_new_reader_reads_again(archive, a_job_a_shard, monkeypatch):
    monkeypatch.setattr(plan, "code_digest", lambda: "another version")
    again = audit(archive)
    assert (again.ran, again.n_read) == (EVERY_JOB, 0)
    monkeypatch.setattr(plan, "code_digest", lambda: "a version with a new reader")
    monkeypatch.setattr(store, "READER_VERSION", 1000)
    assert audit(archive).n_read == 4


def test_a_damaged_job_is_made_again_from_the_extracts(archive, a_job_a_shard):
    (table,) = archive.with_name("archive-results").glob(f".sral-batch/audit/{B80}*/cycles.parquet")
    os.truncate(table, 10)
    assert rerun(archive) == ({"audit": [B80]}, 0)


def test_an_unreadable_product_is_opened_again_only_on_request(archive):
    product(archive)
    file = making.netcdf_of(folder := product(archive, 100))
    content = spoil(file)
    audit(archive)
    spoil(file, content)
    again = audit(archive, tolerance_db=0.02)
    assert (again.n_read, again.row(folder)["verdict"]) == (0, "unreadable")
    again = audit(archive, retry_unreadable=True)
    assert (again.n_read, again.row(folder)["verdict"]) == (1, "consistent")
    assert audit(archive).ran == {}


def test_md5_is_checked_once_and_counts_only_where_it_is_asked_for(archive):
    product(archive)
    making.edit(folder := product(archive, 100), "x_vel_l1b_echo_plrm", 0, add=1)
    audit(archive)
    checked = audit(archive, verify_md5=True)
    assert checked.n_read == 2 and "MD5" in checked.row(folder)["message"]
    again = audit(archive, verify_md5=True, tolerance_db=0.02)
    assert (again.n_read, again.row(folder)["verdict"]) == (0, "unreadable")
    unchecked = audit(archive, tolerance_db=0.03)
    assert (unchecked.n_read, unchecked.row(folder)["verdict"]) == (0, "consistent")


def test_limits_hold_for_extracts_as_for_products(archive):
    folder = product(archive)
    audit(archive)
    assert "max_records" in audit(archive, max_records=100).row(folder)["message"]
    again = audit(archive, max_records=300)
    assert (again.n_read, again.row(folder)["verdict"]) == (0, "consistent")


@pytest.mark.parametrize("is_whole_archive", [False, True])
def test_a_product_that_ages_out_during_the_run_is_no_finding_but_a_whole_archive_is(
    archive, monkeypatch, is_whole_archive
):
    folder, list_archives, _ = product(archive), plan.list_archives, product(archive, 10)
    moved = archive if is_whole_archive else folder

    def then_remove(*arguments, **options):
        found = list_archives(*arguments, **options)
        moved.rename(archive.with_name("away"))
        return found

    with monkeypatch.context() as patch:
        patch.setattr(plan, "list_archives", then_remove)
        run = audit(archive)
    assert run["unchecked"]["reason"].tolist() == ["no_access" if is_whole_archive else "removed"]
    assert (len(run["findings"]), run.summary["all_clear"]) == ((1, False) if is_whole_archive else (0, True))
    archive.with_name("away").rename(moved)
    assert audit(archive).row(folder)["verdict"] == "consistent"


def items(cycles, each, size=80_000_000):
    names = (making.name(3000 * (cycle * each + at), cycle=cycle) for cycle in cycles for at in range(each))
    return [Item(known_name(name), [Copy(Source(name, size))]) for name in names]


def test_jobs_are_sized_by_work_and_a_new_cycle_leaves_the_others_alone():
    assert [len(job) for job in grouping.into_jobs(items(range(100), 2))] == [200]
    assert [len(job) for job in grouping.into_jobs(items(range(3), 700))] == [700] * 3
    before, after = (grouping.into_jobs(items(range(cycles), 100)) for cycles in (21, 22))
    assert [len(job) for job in before] == [400] * 4 + [500]
    assert after[:-1] == before[:-1]


@pytest.mark.parametrize(
    ("sizes", "cores", "threads"),
    [([770], 2, [2]), ([770], 64, [64]), ([3], 64, [2]), ([770, 2], 2, [2, 1]), ([10] * 300, 8, [1] * 300)],
)
def test_threads_fill_the_cores_and_never_exceed_them(sizes, cores, threads):
    jobs = {str(at): Job(size, 80 * size) for at, size in enumerate(sizes)}
    Index("key", sum(sizes), {"audit": jobs}).share_cores(cores)
    assert [job.threads for job in jobs.values()] == threads
