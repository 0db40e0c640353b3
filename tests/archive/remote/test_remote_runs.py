"""Whole runs on remote archives, held against runs on a local copy."""

import json
import os
import signal

import distributed
import numpy as np
import pandas as pd
import pytest

import sral_batch
from sral_batch.errors import Unfetched, UsageError
from sral_batch.extracts.store import Store, pack_names

import making
import making_level2
from running import assert_same_tables, audit, here, sral, start, summary, wait_for
from servers import COLLECTION, KEY, SECRET, eumdac_environment

pytestmark = pytest.mark.remote

EUMETSAT = f"eumetsat:{COLLECTION}"
OF_THE_COPY = ["path", "file", "file_size", "file_mtime_ns", "first_seen", "last_seen"]
REPROCESSED = {"tail": "MAR_R_NT_005", "made": 30}


def but_for_files(run):
    return {name: table.drop(columns=OF_THE_COPY, errors="ignore") for name, table in run.items()}


def downloaded(server):
    """The products whose measurement file or zip was asked for."""
    asked = [each for each in server.log if "list-type" not in each and "/browse/" not in each and "S3" in each]
    return {each[each.index("S3") :][:94] for each in asked}


def verdicts(run):
    return dict(zip(run["products"]["product"], run["products"]["verdict"], strict=True))


def config_file(folder, store, **keys):
    (folder / "config.yaml").write_text(json.dumps({"eumetsat_url": store.url} | keys))
    return folder / "config.yaml"


def test_three_archives_give_the_tables_of_one_local_copy(s3, upload, store, archive, tmp_path, scratch):
    for start_s in (0, 10, 20):
        making.product(archive / "disk", start_s)
    making.product(archive / "bucket", 30, bias=0.3)
    making.packed(making.product(archive / "bucket", 40), archive / "bucket" / f"{making.name(40)}.zip")
    making.netcdf_of(making.product(archive / "bucket", 50)).write_bytes(b"")
    for start_s in (0, 10, 30):
        store.add(making.product(archive / "store", start_s, sig0_cal=2.05, **REPROCESSED))
    archives = [str(archive / "disk"), upload(archive / "bucket"), EUMETSAT]
    options = {"eumetsat_url": store.url, "scratch": scratch, "records": True}

    mixed = audit(archives, tmp_path / "mixed", **options)
    local = audit(archive, records=True)
    assert len(local["pairs"]) == 6 and verdicts(local)[making.name(50)] == "unreadable"
    assert_same_tables(but_for_files(mixed), but_for_files(local))
    assert mixed.row(making.name(0, **REPROCESSED))["path"] == f"{EUMETSAT}/{making.name(0, **REPROCESSED)}.SEN3"
    assert mixed.n_read == 9 and not list(scratch.iterdir())
    assert len(pack_names(tmp_path / "mixed" / "extracts")) == 2

    s3.forget(), store.forget()
    assert audit(archives, tmp_path / "mixed", **options).ran == {}
    assert audit(archives, tmp_path / "mixed", **options, tolerance_db=0.02).n_read == 0
    store.add(making.product(tmp_path, 40, **REPROCESSED))
    store.add(making.product(tmp_path, 50, tail="MAR_R_NT_004"))
    assert audit(archives, tmp_path / "mixed", **options, baseline="005").n_read == 1
    assert downloaded(s3) | downloaded(store) == {making.name(40, **REPROCESSED)}


def test_of_a_level_2_product_only_the_fullest_file_is_downloaded(s3, upload, store, archive):
    files = ("enhanced", "standard", "reduced")
    making_level2.product(archive / "bucket", files=files)
    store.add(making_level2.product(archive / "store", 10, files=files))
    run = audit([upload(archive / "bucket"), EUMETSAT], archive.with_name("out"), eumetsat_url=store.url, level="L2")
    assert len(run["level2_offsets"]) > 0
    assert_same_tables(but_for_files(run), but_for_files(audit(archive, level="L2")))
    for server in (s3, store):
        asked = [request for request in server.requests("_measurement.nc") if "list-type" not in request]
        assert len(asked) == 1 and "enhanced" in asked[0]


def test_the_next_level_2_file_in_a_bucket_stands_in_for_a_stub(s3, upload, archive):
    folder = making_level2.product(archive, files=("enhanced", "standard", "reduced"))
    (folder / "enhanced_measurement.nc").write_text("<html>Gateway timeout</html>")
    bucket, out = upload(archive), archive.with_name("out")
    run = audit([bucket], out, level="L2")
    assert 0.885 in set(run["level2_offsets"]["offset_db"]) and run["problems"]["reason"].item() == "unknown_format"
    assert not [request for request in s3.requests("reduced_measurement.nc") if "list-type" not in request]
    assert audit([bucket], out, level="L2").ran == {}


def test_a_dask_cluster_audits_what_the_job_itself_has_fetched(store, archive):
    store.add(making.product(archive))
    with distributed.LocalCluster(processes=False, host="127.0.0.1", protocol="tcp", dashboard_address=None) as cluster:
        options = {"eumetsat_url": store.url, "dask_scheduler": cluster.scheduler_address}
        assert verdicts(audit([EUMETSAT], archive.with_name("out"), **options)) == {making.name(): "consistent"}


def test_a_product_on_disk_is_downloaded_only_if_that_copy_cannot_be_read(store, archive):
    folders = [making.product(archive, start_s) for start_s in (0, 10)]
    for folder in folders:
        store.add(folder)
    making.netcdf_of(folders[1]).write_bytes(b"cut")
    run = audit([archive, EUMETSAT], archive.with_name("out"), eumetsat_url=store.url)
    assert downloaded(store) == {making.name(10)}
    assert set(verdicts(run).values()) == {"consistent"}
    assert [run.row(folder)["path"] for folder in folders] == [str(folders[0]), f"{EUMETSAT}/{folders[1].name}"]
    assert sorted(run["inventory"]["status"]) == ["duplicate", "duplicate", "selected", "selected"]


def test_what_could_not_be_fetched_is_not_damaged_and_is_tried_again(store, archive, tmp_path):
    for start_s, tail in ((0, {}), (10, {}), (10, REPROCESSED)):
        store.add(making.product(archive, start_s, **tail))
    options = {"eumetsat_url": store.url, "records": True}
    store.fail(f"/download/ {making.name(10)}", 503, always=True)
    run = audit([EUMETSAT], tmp_path / "out", **options)
    assert verdicts(run)[making.name(10)] == "unfetched" and "HTTP 503" in run.row(making.name(10))["message"]
    assert run.summary["verdicts"]["unreadable"] == 0 and run.summary["verdicts"]["unfetched"] == 1

    store.faults.clear(), store.forget()
    run = audit([EUMETSAT], tmp_path / "out", **options)
    assert downloaded(store) == {making.name(10)}
    assert_same_tables(but_for_files(run), but_for_files(audit(archive, records=True)))


def test_a_damaged_extract_is_reported_and_downloaded_again(store, archive, tmp_path):
    store.add(making.product(archive))
    audit([EUMETSAT], tmp_path / "out", eumetsat_url=store.url)
    (pack,) = (tmp_path / "out" / "extracts").glob("*.parquet")
    pack.write_bytes(pack.read_bytes()[:200] + bytes(1000) + pack.read_bytes()[1200:])
    runs = [audit([EUMETSAT], tmp_path / "out", eumetsat_url=store.url) for _ in range(2)]
    assert [run.row(making.name())["verdict"] for run in runs] == ["unfetched", "consistent"]


def test_the_md5_of_the_manifest_is_verified_on_request(s3, upload, archive):
    making.product(archive)
    making.edit(making.product(archive, 10), "surf_type_l1b_echo_plrm", 0, to=3)
    run = audit([upload(archive)], archive.with_name("out"), verify_md5=True)
    assert verdicts(run) == {making.name(): "consistent", making.name(10): "unreadable"}


def test_a_narrowed_listing_that_is_empty_says_so(store, archive):
    store.add(making.product(archive))
    with pytest.raises(UsageError, match=f"no product matches the selection in {EUMETSAT}"):
        audit([EUMETSAT], archive.with_name("out"), eumetsat_url=store.url, satellite="S3B")


def test_the_catalogue_names_what_is_missing_and_downloads_nothing(store, archive):
    store.add(making.product(archive))
    making.product(archive, 10)
    making.product(archive, 20, tail="MAR_O_ST_005")
    for name in (making.name(11, 9, made=5), making.name(20), making.name(30, satellite="S3B")):
        store.add(name)
    run = audit(archive, catalogue=EUMETSAT, eumetsat_url=store.url, satellite="S3A")
    rows = run["missing"][["product", "older_issue", "held"]].replace({np.nan: None}).to_numpy().tolist()
    assert rows == [[making.name(11, 9, made=5), True, making.name(10)], [making.name(20), False, None]]
    assert not downloaded(store)
    run = audit(archive, catalogue=EUMETSAT, eumetsat_url=store.url, timeliness="ST")
    assert run["missing"].empty and "lists no selected product" in " ".join(run.summary["warnings"])


def test_a_catalogue_that_lists_one_level_at_a_time_names_what_is_missing(bucket, archive, tmp_path):
    bucket.depth, bucket.marker = 1, "/"
    making.product(archive)
    making.product(tmp_path / "all")
    making.product(tmp_path / "all" / "2023" / "03" / "04", 10)
    run = audit(archive, catalogue=bucket.add(tmp_path / "all", "top"))
    assert list(run["missing"]["product"]) == [making.name(10)]


def test_the_endpoint_and_the_authority_of_a_run_reach_the_commands_after_it(bucket, archive, tmp_path, monkeypatch):
    folder = making.product(archive)
    (tmp_path / "config.yaml").write_text(f"ca_bundle: {bucket.use_tls(tmp_path).name}")
    monkeypatch.delenv("AWS_ENDPOINT_URL")
    monkeypatch.setenv("AWS_S3_ENDPOINT", bucket.url.removeprefix("https://"))
    sral("run", bucket.add(archive, "top"), "--out", tmp_path / "out", "--config", tmp_path / "config.yaml", "--strict")
    assert summary(tmp_path / "out")["config"]["s3_endpoint"] == bucket.url
    # An empty variable names no endpoint, and would stop the command before it could turn to Amazon.
    monkeypatch.setenv("AWS_S3_ENDPOINT", "")
    sral("correct", tmp_path / "out", "--to", tmp_path / "copies")
    assert (tmp_path / "copies" / folder.name / "measurement.nc").exists()


def test_missing_products_are_a_finding_until_they_have_arrived(store, archive, tmp_path):
    store.add(making.product(archive))
    store.add(making.name(10))
    out, config = tmp_path / "out", config_file(tmp_path, store)
    run = ("run", archive, "--catalogue", EUMETSAT, "--out", out, "--config", config, "--fail-on", "open")
    here(*run, status=3)
    making.product(archive, 10)
    here(*run)
    assert list(sral_batch.load_tables(out)["findings"]["status"]) == ["resolved"]


def test_only_passes_over_a_site_are_downloaded_for_their_echoes(s3, upload, archive):
    for start_s in (0, 500):
        making.product(archive, start_s, 1, level="l1a", iq=making.tone(20))
    sites = [{"name": "Here", "lat": 0, "lon": 10, "radius_km": 50}]
    run = audit([upload(archive)], archive.with_name("out"), sites=sites)
    assert [len(s3.requests(f"{making.name(at, 1, level='l1a')}.SEN3/meas GET /eodata/")) for at in (0, 500)] == [2, 1]
    assert len(run["rcs"]) == 20
    pd.testing.assert_frame_equal(run["rcs"], audit(archive, sites=sites)["rcs"])


def test_one_product_can_be_named_by_its_address(s3, upload, store, archive, tmp_path):
    folder = making.product(archive, 0, 1, level="l1a", iq=making.tone(20))
    store.add(folder)
    making.packed(folder, archive / "renamed.zip", keep=True)
    bucket, config = upload(archive), config_file(tmp_path, store)
    expected = sral_batch.open_product(folder)
    assert sral_batch.open_product(f"{bucket}/{folder.name}").identical(expected)
    assert sral_batch.open_product(f"{bucket}/renamed.zip").identical(expected)
    rows = sral_batch.audit_product(f"{EUMETSAT}/{folder.name}", config=config)
    pd.testing.assert_frame_equal(*but_for_files({0: rows, 1: sral_batch.audit_product(folder)}).values())
    assert "consistent" in here("explain", f"{EUMETSAT}/{folder.stem}", "--config", config)
    here("rcs", f"{bucket}/{folder.name}/", "--out", tmp_path / "rcs.parquet")
    assert len(pd.read_parquet(tmp_path / "rcs.parquet")) == 20
    s3.fail("measurement", 500, always=True)
    with pytest.raises(Unfetched, match=rf"{folder.name} could not be fetched.*HTTP 500"):
        sral_batch.audit_product(f"{bucket}/{folder.name}")


def test_the_command_from_dry_run_to_corrected_copies(s3, upload, store, archive, tmp_path, scratch):
    folders = [making.product(archive / part, 10 * at) for at, part in enumerate(["bucket", "store", "store"])]
    for folder in folders:
        (folder / "acquisition.nc").write_bytes(b"a companion")
    store.add(folders[1]), store.add(folders[2])
    out, config = tmp_path / "out", config_file(tmp_path, store, scratch=str(scratch), max_retries=0)
    run = ("run", upload(archive / "bucket"), EUMETSAT, "--out", out, "--config", config)
    told = here(*run, "--dry-run")
    assert "To download: 3 products, " in told and "at a quota of 4 connections of 20 MB/s" in told
    assert not downloaded(s3) | downloaded(store) and not out.exists()

    store.fail(f"/download/ {folders[2].name}", 500)
    told += sral(*run, "--strict", status=3)
    assert "fetching: 3 of 3 products" in told and "s left" in told and "could not be fetched" in told
    assert folders[2].stem in (out / "report.html").read_text()
    told += here(*run, "--strict")
    assert summary(out)["n_products_read"] == 1

    # It goes to the run's endpoint without being told again.
    told += sral("correct", out, "--to", tmp_path / "copies")
    for folder in folders:
        before, after = making.stored(folder), making.stored(tmp_path / "copies" / folder.name)
        added = after["scale_factor_ku_l1b_echo_sar_ku"] - before["scale_factor_ku_l1b_echo_sar_ku"]
        assert set(added) == {46}
        assert (tmp_path / "copies" / folder.name / "acquisition.nc").read_bytes() == b"a companion"
    s3.forget(), store.forget()
    told += here("correct", out, "--to", tmp_path / "copies")
    assert not s3.log + store.log

    # The keys stop working after the listing.
    store.add(making.product(tmp_path, 30))
    results = {name: stamp for name, stamp in making.snapshot(out).items() if not name.startswith(".")}
    store.fail("POST /token", 401, always=True, after=1)
    told += (refusal := sral(*run, status=2))
    assert "refused the credentials" in refusal and "Traceback" not in refusal
    assert len(store.requests("POST /token")) == 2
    eumdac_environment(tmp_path / "eumdac", "wrong")
    store.faults.clear()
    told += here(*run, status=2)
    assert results.items() <= making.snapshot(out).items()

    written = b"".join(
        path.read_bytes() for top in (out, tmp_path / "copies") for path in top.rglob("*") if path.is_file()
    )
    assert not [each for each in (KEY, SECRET, *store.tokens) if each.encode() in written + told.encode()]


def test_jobs_share_the_quota_and_a_kill_loses_only_the_products_in_flight(store, archive, tmp_path, scratch):
    held = [store.add(making.product(archive, 10 * at, cycle=80 + at // 4)) for at in range(12)]
    for each in held:  # Listed as so large that every cycle makes a job.
        each.listed_kb = 10_000_000
    store.rate = len(held[0].zipped) / 0.15
    out = tmp_path / "out"
    config = config_file(tmp_path, store, scratch=str(scratch), max_connections=2)
    run = ("run", EUMETSAT, "--out", out, "--config", config, "--cores", 8)
    # Whichever job goes first has two products done, and two that never end.
    store.fail("/download/ measurement.nc", "stall", "stall", after=2)
    process = start(*run)
    try:
        wait_for(lambda: len(Store.scan(out / "extracts").entries) == 2 and len(store.requests("measurement.nc")) == 4)
    finally:
        os.killpg(process.pid, signal.SIGKILL)
        process.wait()
    extracted = set(Store.scan(out / "extracts").entries)
    assert store.most_busy == 2 and list(scratch.iterdir())

    wait_for(lambda: not store.busy)
    store.forget()
    assert "Selected 12 products in 3 jobs" in sral(*run)
    assert downloaded(store) == {each.name[:94] for each in held} - extracted
    assert store.most_busy == 2 and not list(scratch.iterdir())
    assert summary(out)["verdicts"]["consistent"] == 12
    assert not [name for name in pack_names(out / "extracts") if name.startswith("loose")]

    store.forget()
    sral(*run)
    assert not downloaded(store) and summary(out)["n_products_read"] == 0


def test_a_manifest_that_is_added_to_a_bucket_is_looked_at(s3, upload, archive, monkeypatch):
    folder, out = making.product(archive), archive.with_name("out")
    aside = (folder / "xfdumanifest.xml").rename(archive.with_name("aside.xml"))
    address = upload(archive)
    assert not audit([address], out, verify_md5=True).row(folder)["md5_verified"]
    making.netcdf_of(folder).unlink()
    aside.rename(folder / "xfdumanifest.xml")
    assert upload(archive) == address
    with monkeypatch.context() as patch:  # As when it is closed to us.
        patch.setattr("sral_batch.archive.remote.s3.S3._download_manifest", lambda *_: None)
        assert audit([address], out, verify_md5=True).row(folder)["reason"] == "no_access"
    assert audit([address], out, verify_md5=True).row(folder)["md5_verified"]
    assert audit([address], out, verify_md5=True).n_read == 0
