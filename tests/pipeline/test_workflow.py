"""The commands. What Snakemake has a part in goes through it (`sral`); the rest runs in this process (`here`)."""

import json
import os
import re
import resource
import shutil
import signal
from pathlib import Path

import dask.dataframe
import pandas as pd
import psutil
import pyarrow.dataset
import pyarrow.parquet as pq
import pytest
from pytest import approx

import sral_batch

import making
from making import product, snapshot
from running import (
    ROOT,
    SNAKEMAKE,
    assert_same_tables,
    audit,
    call,
    here,
    is_gone,
    sral,
    start,
    summary,
    trapped,
    wait_for,
)


def published(out):
    return {name: stamp for name, stamp in snapshot(out).items() if not name.startswith((".", "extracts"))}


def test_the_demo_finds_what_was_put_into_it(demo):
    truth, tables = json.loads((demo / "archive" / "simulated.json").read_text()), sral_batch.load_tables(demo)
    faulty = tables["products"].query("verdict != 'consistent'")
    assert dict(faulty[["product", "verdict"]].values) == truth["faults"]
    assert len(set(truth["faults"].values())) == 5
    assert tables["products"].query("verdict != 'unreadable'")["simulated"].all()
    assert tables["coverage"]["missing_from"].tolist() == ["candidate"] * len(truth["missing_from_reprocessing"])
    (wrong,), found = truth["differences"], tables["differences"]
    assert sorted(found["mode"]) == ["plrm", "sar"] and set(found["candidate"]) == {wrong["candidate"]}
    assert set(found["term"]) == {wrong["term"]} and set(found["size_db"].round(2)) == {wrong["size_db"]}
    assert summary(demo)["n_products"] == truth["n_products"]
    output = (demo.parent / "output.txt").read_text()
    assert "(simulated data)" in output and output.rstrip().endswith(str(demo / "report.html"))
    assert "\x1b" not in output and "\r" not in output


def test_every_column_states_its_unit_and_every_table_its_version(demo):
    for path in (demo / "tables").iterdir():
        schema = pq.read_schema(path)
        assert schema.metadata[b"sral_batch_format_version"] == b"2"
        assert all(field.metadata[b"unit"] and field.metadata[b"description"] for field in schema)
        assert all(field.metadata[b"unit"] == b"dB" for field in schema if field.name.endswith("_db"))


def test_plain_snakemake_does_what_run_does_in_awkward_places_and_without_a_home(tmp_path):
    archive = tmp_path / "données {x} 'a' \"b\" 100%s"
    out = archive / "résultats {key} {3} $x"
    product(archive, tail="MAR_O_NT_010", bias=0.2)
    product(archive, tail="MAR_O_NT_008")
    config = tmp_path / "config.yaml"
    config.write_text(
        f"archives: {json.dumps(archive.name)}\r\nout: {json.dumps(str(out))}\r\nbaseline: 010\r\nrecords: on",
        "utf-8-sig",
    )
    unwritable = os.environ | {"HOME": str(config)}
    output = call(
        SNAKEMAKE, "--cores", 2, "--configfile", config, "--config", "fail_on=new", cwd=ROOT, env=unwritable, status=3
    )
    tables, before = sral_batch.load_tables(out), published(out)
    assert set(tables["products"]["collection"]) == {"010"}
    assert len(pd.read_parquet(out / "records")) == 400

    call(SNAKEMAKE, "--configfile", config, "--report", tmp_path / "snakemake.html", cwd=ROOT)
    assert "cycles.csv" in (tmp_path / "snakemake.html").read_text()
    assert published(out) == before
    assert "Nothing to be done" in call(
        SNAKEMAKE, "-c1", "--configfile", config, "-C", "fail_on=open", cwd=ROOT, status=3
    )

    # As a container's user, whom the system does not know. Listing the fonts again would only take time.
    shutil.move(out / ".sral-batch/cache", tmp_path / "cache")
    shutil.rmtree(out)
    shutil.copytree(tmp_path / "cache", out / ".sral-batch/cache")
    (tmp_path / "sitecustomize.py").write_text("import pwd\npwd.getpwuid = {}.__getitem__")
    nobody = {"PATH": os.environ["PATH"], "PYTHONPATH": str(tmp_path)}
    output += sral("run", "--config", config, "--", "--keep-going", env=nobody, cwd=tmp_path)
    assert_same_tables(out, tables)
    assert not re.search("matplotlib|fontconfig", output, re.IGNORECASE)
    assert not list(tmp_path.rglob("~")) and not Path("/nonexistent/.cache").exists()
    config.write_text("colour: blue")
    assert "unknown key 'colour'" in call(SNAKEMAKE, "--cores", 1, "--configfile", config, cwd=ROOT, status=2)


def test_scheduled_runs_mark_new_findings_and_touch_nothing_else(archive, tmp_path):
    out, old = tmp_path / "results", product(archive, bias={"sar": 0.2})
    command = ("run", archive, "--out", out)
    assert re.search(r"^audit +1$", sral(*command, "--dry-run"), re.MULTILINE)
    assert not out.exists()

    def findings():
        return [(finding["product"], finding["new"]) for finding in summary(out)["findings"]]

    here(*command)
    assert findings() == [(old.stem, True)]
    # As if it had been killed between publishing and telling the user.
    (out / ".history" / "reported.json").unlink()
    assert "1 new" in sral(*command)
    before = published(out)
    assert "Nothing to be done" in sral(*command, "--dry-run")
    assert not (out / ".snakemake").exists(), "a run with no change started Snakemake"
    assert published(out) == before

    (old / "crash.txt").touch()
    assert "To read: 0 products" in sral(*command, "--strict", status=3, env=trapped(tmp_path))
    assert findings() == [(old.stem, False)]
    changed = {name for name, _ in published(out).items() ^ before.items()}
    assert changed <= {"summary.json", "tables/findings.parquet", "report.html"}

    (archive / f"{making.name(100, cycle=81)}.zip").touch()
    here(*command)
    assert summary(out)["n_products_read"] == 1
    assert findings() == [(making.name(100, cycle=81), True), (old.stem, False)]
    assert len(os.listdir(out / ".sral-batch" / "tables")) == 1

    (out / "tables" / "offsets.parquet").unlink()
    (old_log := out / ".snakemake/log/of-an-earlier-run").parent.mkdir(parents=True)
    old_log.touch()
    sral(*command)
    assert len(os.listdir(out / ".snakemake/log")) == 1 and not old_log.exists()
    assert not list(out.glob(".snakemake/metadata/*"))
    assert_same_tables(audit(archive, tmp_path / "fresh"), {p.stem: pd.read_parquet(p) for p in out.glob("tables/*")})


def test_errors_leave_earlier_results_alone(archive, tmp_path):
    out, folder = tmp_path / "results", product(archive)
    here("run", archive, "--out", out)
    before = published(out)
    (tmp_path / "empty").mkdir()
    for words, cause in (
        ([tmp_path / "missing"], "does not exist"),
        ([archive, tmp_path / "empty"], "holds no Sentinel-3 SRAL product"),
        ([archive, "--satellite", "S3B"], "no product matches the selection"),
        ([archive, "--baseline", "6.2"], "baseline"),
        ([], "archives"),
        ([archive, "--", "--config", "x=1"], "cannot be passed on"),
        ([archive, "--", "--no-such-option"], "unrecognized arguments"),
    ):
        output = (sral if "--no-such-option" in words else here)("run", "--out", out, *words, status=2)
        assert cause in output and "Traceback" not in output

    def small_disk():
        resource.setrlimit(resource.RLIMIT_FSIZE, (100_000, 100_000))

    making.edit(folder, "agc_ku_l1b_echo_plrm", 3, add=50)
    assert "the disk is full" in sral("run", archive, "--out", out, status=1, preexec_fn=small_disk)
    assert published(out) == before
    here("run", archive, "--out", out)
    assert summary(out)["verdicts"]["outliers"] == 1


@pytest.mark.parametrize("whom", ["the group", "the launcher"])
def test_a_live_run_is_left_alone_and_a_killed_one_is_finished(archive, tmp_path, whom):
    product(archive)
    held = product(archive, 100, cycle=81) / "hang.txt"
    held.touch()
    out = tmp_path / "results"
    command = ("run", archive, "--out", out)
    with start(*command, env=trapped(tmp_path, draw=False)) as process:
        try:
            wait_for(held.read_text)
            assert "another run" in here(*command, status=1)
            family = psutil.Process(process.pid).children(recursive=True)
        finally:
            (os.killpg if whom == "the group" else os.kill)(process.pid, signal.SIGKILL)
            held.unlink()
    wait_for(lambda: all(map(is_gone, family)))
    assert not (out / "tables").exists()
    if whom == "the group":  # Both leave Snakemake's own lock behind, so once through it is enough.
        sral(*command, env=trapped(tmp_path, draw=False))
    else:
        here(*command)
    assert_same_tables(audit(archive, tmp_path / "fresh"), {p.stem: pd.read_parquet(p) for p in out.glob("tables/*")})


def test_a_dry_run_and_a_new_product_during_a_run_leave_nothing_stale(archive, tmp_path):
    held = product(archive) / "hang.txt"
    held.touch()
    command = ("run", archive, "--out", tmp_path / "results")
    with start(*command, env=trapped(tmp_path, draw=False)) as process:
        try:
            wait_for(held.read_text)
            product(archive, 100)
            sral(*command, "--dry-run")
        finally:
            held.unlink()
        assert process.wait() == 0
    assert summary(tmp_path / "results")["n_products"] == 1
    here(*command)
    assert summary(tmp_path / "results")["n_products"] == 2


def test_records_open_as_one_data_set_and_follow_the_archive(archive, tmp_path):
    out, first = tmp_path / "results", product(archive)
    gone = product(archive, satellite="S3B", cycle=9, bias=0.2)
    making.edit(first, "scale_factor_ku_l1b_echo_sar_ku", 5, to=making.FILL)
    here("run", archive, "--out", out, "--records")
    records = pd.read_parquet(out / "records")
    assert len(records) == len(dask.dataframe.read_parquet(out / "records")) == 800
    assert pyarrow.dataset.dataset(out / "records", partitioning="hive").count_rows() == 800
    sar = records.query("satellite == 'S3A' and cycle == 80 and mode == 'sar'").set_index("record")
    expected = pd.Series(making.stored(first)["scale_factor_ku_l1b_echo_sar_ku"] / 100).drop(5)
    assert sar["corrected_db"].dropna().tolist() == approx((expected + 0.46).tolist())
    assert sar["recomputed_db"].drop(5).tolist() == approx(expected.tolist(), abs=0.0051)
    assert pd.notna(sar.loc[5, "recomputed_db"])
    assert sar.loc[20, "time"] == making.T0 + pd.Timedelta(seconds=1)
    assert records.query("satellite == 'S3B'")["corrected_db"].isna().all()

    shutil.rmtree(gone)
    here("run", archive, "--out", out, "--records")
    assert set(pd.read_parquet(out / "records")["product"]) == {first.stem}


def test_a_folder_of_the_users_is_not_taken_for_records(archive, tmp_path):
    product(archive)
    (tmp_path / "results" / "records").mkdir(parents=True)
    assert "not made by sral-batch" in here("run", archive, "--out", tmp_path / "results", "--records", status=2)


def test_simulate_writes_only_to_an_empty_folder(tmp_path):
    here("simulate", tmp_path / "a", "--cycles", 1, "--passes", 2, "--satellite", "3b", "--zip", "--no-faults")
    assert (
        audit(tmp_path / "a", verify_md5=True)["products"][["verdict", "message"]].values.tolist()
        == [["consistent", ""]] * 8
    )
    assert "not empty" in here("simulate", tmp_path / "a", status=2)
