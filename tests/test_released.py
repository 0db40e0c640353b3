"""What the released commits made must keep working. Run by `make test-released`, which needs the git history."""

import csv
import functools
import json
import os
import re
import shutil
import sys
from dataclasses import dataclass
from pathlib import Path

import netCDF4
import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest
from pytest import approx

import sral_batch
from sral_batch.config.files import load_config
from sral_batch.config.model import Config

import making
import making_level2
from making import product, snapshot
from making_waveforms import NEW, with_c_band, with_waveforms
from running import ROOT, SRAL, assert_same_tables, audit, call, here, sral, summary, unwrapped

pytestmark = pytest.mark.released

FIRST_RESULTS = "3cef1f6a142188bb3ac8647487c813d1fd4094a7"
FIRST_EXTRACTS = "878c5c0a372bdc7b0e2b107c5380279702cf8471"
FIRST_HISTORY = "04cb3b8148173ae576ee2458984f27fda0545244"
FIRST_WAVEFORMS = "77056141eb448db9f5529e760899a21b31af7b7a"
RELEASES = (FIRST_RESULTS, FIRST_HISTORY, FIRST_WAVEFORMS)
REMOVED_COLUMNS = ["n_no_speed", "judged"]
OPTIONS = ("--site", "uyuni", "--records")
HISTORY_OPTIONS = ("--level", "L1B,L2", "--verify-md5")
SCALE_FACTOR = "scale_factor_ku_l1b_echo_sar_ku"


@dataclass(frozen=True)
class Release:
    folder: Path

    def python(self, *words):
        environment = os.environ | {"PYTHONPATH": str(self.folder / "site")}
        return call([sys.executable, "-P"], *words, env=environment, cwd=self.folder)

    def sral(self, *words):
        return self.python(*SRAL[1:], *words)

    def tables(self, out):
        """The tables as the release's own load_tables gives them, without the columns that today's lack."""
        script = "import sys, pandas, sral_batch; pandas.to_pickle(sral_batch.load_tables(sys.argv[1]), 'tables')"
        self.python("-c", script, out)
        tables = pd.read_pickle(self.folder / "tables")
        return {name: table.drop(columns=REMOVED_COLUMNS, errors="ignore") for name, table in tables.items()}


@pytest.fixture(scope="module")
def installed(tmp_path_factory):
    """Gives a commit's release alone, in front of today's dependencies. Each is installed once."""

    @functools.cache
    def install(commit):
        release = Release(tmp_path_factory.mktemp(commit[:7]))
        site = release.folder / "site"
        call([sys.executable, "-m", "pip", "install", "--no-deps", "--target", site, f"git+{ROOT.as_uri()}@{commit}"])
        assert release.python("-c", "import sral_batch; print(sral_batch.__file__)").startswith(str(site))
        return release

    return install


@pytest.fixture(scope="module")
def release(installed):
    return installed(FIRST_RESULTS)


@dataclass(frozen=True)
class Stored:
    archive: Path
    out: Path
    tables: dict[str, pd.DataFrame]
    summary: dict


@pytest.fixture(scope="module")
def made(release):
    """A run of the release that fills every table and has each kind of finding."""
    archive, out = release.folder / "archive", release.folder / "results"
    for at in range(24):
        product(archive, 100 * at, sig0_cal=2.0 if at < 12 else 2.3)
    product(archive, 3000, bias=0.2)
    product(archive, 3100, bias=0.46)
    making.edit(spiked := product(archive, 3200), SCALE_FACTOR, 7, add=90)
    (spiked / "xfdumanifest.xml").unlink()  # Its MD5 no longer holds, which only the release overlooked.
    product(archive, 3300, fields={"oper_instr": 1})
    making.packed(product(archive, 3400, satellite="S3B", cycle=61), archive / "packed" / "one.zip")
    for start in (0, 200):
        product(archive, start, tail="MR1_R_NT_G62", bias=0.46)
    product(archive, 0, 1, level="l1a", iq=making.tone(9), fields={"lat": -20.2, "lon": 292.4})
    (archive / f"{making.name(4000)}.zip").touch()
    (archive / "moved.zip").symlink_to("nowhere")
    release.sral("run", archive, "--out", out, *OPTIONS)
    for folder in (archive, out):
        shutil.copytree(folder, f"{folder}-pristine", symlinks=True)
    made = Stored(archive, out, release.tables(out), summary(out))
    assert [name for name, table in made.tables.items() if table.empty] == []
    assert all(made.summary["verdicts"].values())
    return made


@pytest.fixture
def stored(made):
    return restored(made)


def restored(made):
    """The archive and the results as the release left them, in the same place."""
    for folder in (made.archive, made.out):
        shutil.rmtree(folder)
        shutil.copytree(f"{folder}-pristine", folder, symlinks=True)
    return made


def statuses(dest):
    with (dest / "corrections.csv").open(encoding="utf-8") as listing:
        return {row["product"]: row["status"] for row in csv.DictReader(listing)}


def assert_close(today, then, name):
    for column in then:
        # Extracts hold the speed in steps of 0.1 mm/s.
        tolerance = 5.1e-5 if column == "speed_m_s" else 1e-6
        pd.testing.assert_series_equal(today[column], then[column], rtol=0, atol=tolerance, obj=f"{name}.{column}")


def assert_whole(today, then):
    for name, table in then.items():
        pd.testing.assert_frame_equal(today[name][table.columns], table, check_exact=True, obj=name)
    assert all(today[name].empty for name in today.keys() - then.keys())


def test_its_results_open_whole(stored):
    before = snapshot(stored.out)
    assert_whole(sral_batch.load_tables(stored.out), stored.tables)
    assert snapshot(stored.out) == before


def test_its_results_give_their_offsets_by_period_and_say_what_they_lack(stored):
    printed = unwrapped(here("offsets", stored.out))
    assert "S3B L1B marine 005 O 005 2023-03-04 2023-03-04 61 +0.420 1 0 SAR, PLRM" in printed
    assert f"{making.name(3000)} none SAR, PLRM (unexplained)" in unwrapped(here("offsets", stored.out, "--exceptions"))
    times = [making.T0 + pd.Timedelta(seconds=start + 5) for start in (100, 3000, 3100, 3300, 3500)]
    offsets_db = sral_batch.offsets_at(stored.out, times, satellite="S3A", mode="sar")
    assert offsets_db.tolist() == approx([0.46, float("nan"), 0, float("nan"), float("nan")], nan_ok=True)
    assert set(sral_batch.load_tables(stored.out, "offsets")["offsets"]["baseline"]) == {"005", "006.02"}
    assert "no table of findings" in here("findings", stored.out, status=2)
    with pytest.raises(sral_batch.UsageError, match="no extract"):
        sral_batch.open_records(stored.out, satellite="S3B", mode="sar")


def test_its_results_can_be_corrected_as_it_would_have(release, stored, tmp_path):
    sral("correct", stored.out, "--to", tmp_path / "today")
    source = stored.archive / f"{making.name(100)}.SEN3"
    added = making.stored(tmp_path / "today" / source.name)[SCALE_FACTOR] - making.stored(source)[SCALE_FACTOR]
    assert set(added) == {46}

    release.sral("correct", stored.out, "--to", tmp_path / "then")
    assert statuses(tmp_path / "today") == statuses(tmp_path / "then")
    then, today = (audit(tmp_path / name, verify_md5=True)["products"] for name in ("then", "today"))
    assert set(then["calibration"]) == {"bc006.2"}
    assert then["verdict"].tolist() == today["verdict"].tolist()
    assert then["residual_mean_db"].tolist() == approx(today["residual_mean_db"].tolist(), abs=1e-6)

    # Its copies are neither refused nor given the offset again.
    here("correct", stored.out, "--to", tmp_path / "then")
    added = making.stored(tmp_path / "then" / source.name)[SCALE_FACTOR] - making.stored(source)[SCALE_FACTOR]
    assert set(added) == {46}


def test_a_run_into_its_results_finds_nothing_new_and_the_same_numbers(stored, tmp_path):
    its_jobs = {*stored.out.glob(".sral-batch/*/*/done.json")}
    sral("run", stored.archive, "--out", stored.out, *OPTIONS)
    now, tables = summary(stored.out), sral_batch.load_tables(stored.out)
    identities = [
        {(it["product"], it["mode"], it["verdict"]) for it in each["findings"]} for each in (stored.summary, now)
    ]
    assert identities[0] <= identities[1]
    assert [finding for finding in now["findings"] if finding["new"]] == [] and now["n_new_findings"] == 0
    assert stored.summary.keys() <= now.keys() and stored.summary["verdicts"] | {"unfetched": 0} == now["verdicts"]

    for name, table in stored.tables.items():
        assert table.dtypes.to_dict().items() <= tables[name].dtypes.to_dict().items(), name
    for name in ("products", "cycles", "offsets", "outliers", "pairs", "coverage", "rcs"):
        then = stored.tables[name].drop(columns=["message"], errors="ignore")
        assert_close(tables[name], then, name)
    then, records = (pd.read_parquet(Path(f"{stored.out}{end}", "records")) for end in ("-pristine", ""))
    then, records = (each.sort_values(["product", "mode", "record"], ignore_index=True) for each in (then, records))
    assert_close(records, then, "records")

    assert its_jobs and not any(done.exists() for done in its_jobs)
    fresh = audit(stored.archive, tmp_path / "fresh", sites="uyuni")
    assert_same_tables({name: pd.read_parquet(stored.out / f"tables/{name}.parquet") for name in fresh}, fresh)


def test_a_fault_that_came_with_the_upgrade_is_the_only_new_finding(stored):
    faulty = product(stored.archive, 5000, bias={"plrm": -1.3})
    here("run", stored.archive, "--out", stored.out, *OPTIONS)
    new = [(it["product"], it["mode"]) for it in summary(stored.out)["findings"] if it["new"]]
    assert new == [(faulty.stem, "plrm")]


def test_its_config_flags_and_api_are_still_known(release, stored):
    release.sral("init")
    assert load_config([release.folder / "sral-batch.yaml"]) == Config(out=str(stored.out))
    Config.model_validate(stored.summary["config"])
    for command in ("run", "correct", "explain", "rcs", "demo", "simulate", "init"):
        then, today = ({*re.findall(r"--[a-z][\w-]+", run(command, "--help"))} for run in (release.sral, here))
        assert then <= today, command
    names = json.loads(release.python("-c", "import json, sral_batch; print(json.dumps(sral_batch.__all__))"))
    assert set(names) <= set(sral_batch.__all__)


VERDICT_TABLES = ("acceptance", "coverage")
"""The releases judged a reprocessing by its pairs' means, and only over the period that it spanned."""
FITTED_TABLES = ("changes", "drift", "trend", "trend_points")


def test_a_released_extract_with_no_record_is_read_once_more_to_tell_lrm_from_an_empty_product(
    installed, archive, tmp_path
):
    out = tmp_path / "results"
    product(archive), product(archive, 100, 0), making.add_lrm(product(archive, 200, 0), 30)
    installed(FIRST_EXTRACTS).sral("run", archive, "--out", out)
    for n_read in (2, 0):
        here("run", archive, "--out", out)
        tables = sral_batch.load_tables(out)
        assert summary(out)["n_products_read"] == n_read
        assert dict(tables["unchecked"][["reason", "n_products"]].values) == {"lrm": 1, "no_valid_record": 1}
        assert tables["findings"][["kind", "n_products"]].values.tolist() == [["no_data", 1]]


def test_released_extracts_serve_in_place_of_their_products(installed, archive, tmp_path):
    out, options = tmp_path / "results", ("--level", "L1B,L2")
    folders = [product(archive, bias=0.2), product(archive, 100), product(archive, 100, tail="MR1_R_NT_G62", bias=0.46)]
    making.edit(folders[1], "alt_l1b_echo_plrm", slice(3, 9), to=making.FILL)
    folders += [making_level2.product(archive), product(archive, tail="MR1_R_NT_G62", bias=0.46)]
    installed(FIRST_EXTRACTS).sral("run", archive, "--out", out, *options)
    files = (file for file in (out / "tables").glob("*.parquet") if file.stem not in VERDICT_TABLES)
    columns = {file.stem: pd.Index(pq.read_schema(file).names).difference(REMOVED_COLUMNS) for file in files}

    def tables():
        """Those that the release wrote, without the columns that were added since."""
        return {name: table[columns[name]] for name, table in sral_batch.load_tables(out, *columns).items()}

    then, packs = tables(), snapshot(out / "extracts")
    then["findings"] = then["findings"].query("kind != 'difference'")  # It failed a twin for mending its reference.
    assert len(then["pairs"]) and len(then["level2_offsets"]) and len(then["findings"])

    for file in archive.glob("*SR_1*/*.nc"):  # Level 2 is read again, to see whether it has been corrected already.
        making.spoil(file)
    sral("run", archive, "--out", out, *options, "--fail-on", "new", "--", "--set-resources", "report:mem_mb=9")
    assert summary(out)["n_products_read"] == 1 and packs.items() <= snapshot(out / "extracts").items()
    assert_same_tables(tables(), then)

    product(archive, 200)
    here("run", archive, "--out", out, *options)
    assert pd.read_parquet(out / "extracts")["product"].nunique() == len(folders) + 1


@pytest.fixture(scope="module")
def release_with_history(installed):
    return installed(FIRST_HISTORY)


def test_its_extracts_serve_without_pu_and_the_c_band_until_they_are_renewed_on_request(
    release_with_history, archive, tmp_path
):
    out = tmp_path / "results"
    old, removed = (with_c_band(with_waveforms(product(archive, start))) for start in (0, 100))
    with_waveforms(product(archive, **NEW), sar=1.2, less=0.46), making_level2.product(archive, files=("standard",))
    run = ("run", archive, "--out", out, "--keep-removed", "--level", "L1B,L2")
    release_with_history.sral(*run)
    shutil.rmtree(removed)
    run += ("--band", "ku,c")
    assert "Old extracts, which lack Pu and the C band: 2." in here(*run, "--dry-run")
    assert (
        "3 extracts are old" in (printed := unwrapped(here(*run)))
        and "renews the 2 whose products are there" in printed
    )
    tables = sral_batch.load_tables(out)
    assert (summary(out)["n_products_read"], summary(out)["n_old_extracts"]) == (1, 3)  # Level 2 is read again.
    assert tables["products"].query("mode == 'c' and level == 'L1B'")["reason"].tolist() == ["old_extract"] * 3
    assert tables["pairs"]["delta_power_db"].isna().all() and tables["differences"].empty

    shutil.copytree(old, archive / "again" / old.name, copy_function=shutil.copy)  # Read anew, and no other product.
    assert "differ" not in here(*run).replace("differs by", "")
    for n_read in (2, 0):
        here(*run, "--upgrade-extracts")
        assert (summary(out)["n_products_read"], summary(out)["n_old_extracts"]) == (n_read, 1)
    tables = sral_batch.load_tables(out)
    assert tables["differences"][["mode", "term"]].values.tolist() == [["sar", "power"]]
    assert tables["products"].set_index("product")["offset_db"][removed.stem].tolist()[:2] == [0.46, 0.46]

    here("prune", out)  # It rewrites the old pack, which still holds the last trace of a product.
    assert "so none can be renewed" in unwrapped(here(*run)) and summary(out)["n_products_read"] == 0
    assert sral_batch.load_tables(out)["products"]["verdict"].isin(["consistent", "not_auditable"]).all()


def test_its_extracts_give_no_answer_that_needs_what_they_lack(release_with_history, archive, tmp_path):
    out = tmp_path / "results"
    there, removed = (making_level2.product(archive, start, files=("standard",)) for start in (0, 100))
    for file in (*there.glob("*.nc"), *removed.glob("*.nc")):
        sigma0 = sral_batch.corrected_sigma0(file, "sig0_ocean_20_ku")
        with netCDF4.Dataset(file, "a") as written_back:
            written_back["sig0_ocean_20_ku"][:] = np.ma.masked_invalid(sigma0.values)
            written_back["sig0_ocean_20_ku"].setncatts(sigma0.attrs)
        (file.parent / "xfdumanifest.xml").unlink(missing_ok=True)
    with_waveforms(product(archive)), with_waveforms(product(archive, **NEW), sar=1.2, less=0.46)
    run = ("run", archive, "--out", out, "--keep-removed", "--level", "L1B,L2")
    release_with_history.sral(*run)
    shutil.rmtree(removed)
    here(*run)
    tables = sral_batch.load_tables(out)
    offsets = tables["level2_offsets"].query("variable == 'sig0_ocean_20_ku'").set_index("product")["offset_db"]
    assert offsets[there.stem] == 0 and pd.isna(offsets[removed.stem])
    (verdict,) = tables["acceptance"].itertuples()
    assert verdict.status == "unjudged" and "--upgrade-extracts" in verdict.reasons and not summary(out)["all_clear"]


def run_twice_and_accept(release, options):
    """Make results with findings of every kind and status."""
    archive, out = release.folder / "archive", release.folder / "results"
    for at in range(24):
        product(archive, 100 * at, sig0_cal=2.0 if at < 12 else 2.3)
    for at, bias in enumerate((0.2, 0.46, 0.9, {"plrm": -1.3})):
        product(archive, 3000 + 100 * at, bias=bias)
    product(archive, 3400, fields={"oper_instr": 1})
    making.edit(product(archive, 3500), "alt_l1b_echo_sar_ku", slice(None), to=making.FILL)
    making.edit(product(archive, 3600), "x_vel_l1b_echo_plrm", 0, add=1)  # Only its MD5 is wrong.
    os.truncate(making.netcdf_of(product(archive, 3700)), 3000)
    (archive / f"{making.name(3800)}.zip").touch()
    (archive / f"{making.name(3900)}.zip").write_text("<html>Not found</html>")
    (archive / "moved.zip").symlink_to("nowhere")
    (archive / "cut.nc").write_bytes(making.netcdf_of(archive / f"{making.name(0)}.SEN3").read_bytes()[:3000])
    making.netcdf_of(product(release.folder / "staging", 4000)).rename(archive / "renamed.nc")
    for start in (0, 200):
        product(archive, start, tail="MR1_R_NT_G62", bias=0.46)
    making_level2.product(archive)
    release.sral("run", archive, "--out", out, *options)
    shutil.rmtree(archive / f"{making.name(3200)}.SEN3")
    release.sral("run", archive, "--out", out, *options)
    findings = pd.read_parquet(out / "tables/findings.parquet")
    release.sral("accept", out, *findings.query("status == 'open'")["id"][::2], "--why", "known")
    for folder in (archive, out):
        shutil.copytree(folder, f"{folder}-pristine", symlinks=True)
    made = Stored(archive, out, release.tables(out), summary(out))
    assert set(made.tables["findings"]["status"]) == {"open", "accepted", "resolved"}
    assert {"verdict", "step", "gap"} <= set(made.tables["findings"]["kind"])
    return made


@pytest.fixture(scope="module")
def made_with_history(release_with_history):
    made = run_twice_and_accept(release_with_history, HISTORY_OPTIONS)
    assert "difference" in set(made.tables["findings"]["kind"])
    return made


@pytest.fixture
def stored_with_history(made_with_history):
    return restored(made_with_history)


def test_results_with_a_history_open_whole_and_gain_their_reasons(stored_with_history):
    stored = stored_with_history
    today = sral_batch.load_tables(stored.out)
    assert_whole(today, stored.tables)
    reasons = today["products"].dropna(subset="reason").set_index("product")["reason"].to_dict()
    expected = {3400: "no_constants", 3700: "truncated", 3800: "empty_file", 3900: "unknown_format"}
    expected |= {3500: "md5_mismatch", 3600: "md5_mismatch"}
    assert reasons == {making.name(start): reason for start, reason in expected.items()}
    assert sorted(today["problems"]["reason"]) == ["dangling_link", "truncated"]


def test_results_with_a_history_answer_the_commands_and_give_their_records(stored_with_history):
    out, then = stored_with_history.out, stored_with_history.tables
    listed = here("findings", out)
    assert all(each in listed for each in then["findings"]["id"])
    biased = then["findings"].query("cause == 'constant_bias' and status != 'resolved'").iloc[0]
    assert f"  {biased['example']}\n" in here("findings", out, biased["id"])
    assert re.search(r"S3A L2 WAT .* \+0\.885 .* sig0_ocean_01_ku", here("offsets", out))
    rows = then["products"].query("satellite == 'S3A' and level == 'L1B' and platform == 'O' and mode == 'sar'")
    records = sral_batch.open_records(out, satellite="S3A", mode="sar", platform="O", superseded=True)
    assert int(records.residual_db.count()) == rows["n_compared"].sum() > 0


def packs_of(out):
    return {name: stamp for name, stamp in snapshot(out / "extracts").items() if name.endswith(".parquet")}


def test_its_extracts_history_and_decisions_bring_no_news(stored_with_history, tmp_path):
    stored = stored_with_history
    fresh = audit(stored.archive, tmp_path / "fresh", level="L1B,L2", verify_md5=True)
    packs, decisions = packs_of(stored.out), (stored.out / "accepted.txt").read_bytes()
    for file in stored.archive.rglob("*.nc"):
        making.spoil(file)
    sral("run", stored.archive, "--out", stored.out, *HISTORY_OPTIONS, "--fail-on", "new")
    now, tables = summary(stored.out), sral_batch.load_tables(stored.out)
    assert (now["n_products_read"], now["n_new_findings"]) == (0, 0)
    assert packs_of(stored.out) == packs and (stored.out / "accepted.txt").read_bytes() == decisions
    for name in stored.tables.keys() - {*VERDICT_TABLES, "findings", *FITTED_TABLES}:
        then = stored.tables[name]
        pd.testing.assert_frame_equal(tables[name][then.columns], then, check_exact=True, obj=name)
    for name in FITTED_TABLES:  # The fit allows for ramps too, which moves its last digits.
        then = stored.tables[name].select_dtypes(exclude="floating")
        pd.testing.assert_frame_equal(tables[name][then.columns], then, obj=name)
    assert tables["changes"]["step_db"].tolist() == pytest.approx(
        stored.tables["changes"]["step_db"].tolist(), abs=1e-3
    )
    before, after = (each["findings"].set_index("id").sort_index() for each in (stored.tables, tables))
    assert after["first_seen"].equals(before["first_seen"])
    # The reprocessing only lacks twins, which is no failure now. A decision on one mode holds for the other.
    assert after["status"][after["kind"] == "difference"].tolist() == ["resolved"]
    changed = after[(after["status"] != before["status"]) & (after["kind"] != "difference")]
    assert set(changed["status"]) <= {"accepted"} and changed["mode"].notna().all()
    (incomplete,) = after.index[after["message"].str.contains("is incomplete")]
    for name in ("products", "problems"):  # The codes of its sentences are those that a new reading gives.
        assert tables[name]["reason"].fillna("").tolist() == fresh[name]["reason"].fillna("").tolist()
    # Another folder arrives at its ids, so that its decisions can be copied there.
    assert set(after.query("status != 'resolved'").index) - set(fresh["findings"]["id"]) == {incomplete}


def test_its_copies_are_checked_against_their_sources_and_edits_are_kept(release_with_history, archive, tmp_path):
    sound, switching, rounded, edited = (
        product(archive, 100 * at, bias=0.46 * (np.arange(200) < 90) * (at == 1)) for at in range(4)
    )
    (rounded / "xfdumanifest.xml").unlink()
    with netCDF4.Dataset(making.netcdf_of(rounded), "a") as dataset:
        dataset.renameVariable(SCALE_FACTOR, "packed")
        axes, values = dataset["packed"].dimensions, dataset["packed"][:]
        dataset.createVariable(SCALE_FACTOR, "f8", axes, least_significant_digit=2)[:] = values
        dataset.setncattr_string("history", ["made", "cut"])
    out, dest = tmp_path / "results", tmp_path / "copies"
    release_with_history.sral("run", archive, "--out", out)
    release_with_history.sral("correct", out, "--to", dest)
    making.edit(dest / edited.name, SCALE_FACTOR, slice(None), add=46)
    theirs = snapshot(dest / edited.name)
    here("correct", out, "--to", dest, status=1)
    assert list(statuses(dest).values()) == ["corrected"] * 3 + ["refused"]
    assert snapshot(dest / edited.name) == theirs
    for folder, added in ((sound, {46}), (switching, {0, 46}), (rounded, {0.46})):
        difference = making.stored(dest / folder.name)[SCALE_FACTOR] - making.stored(folder)[SCALE_FACTOR]
        assert set(difference.round(9)) == added


def test_a_finding_that_spreads_after_the_upgrade_keeps_its_id_and_is_new_again(stored_with_history):
    stored = stored_with_history
    then = stored.tables["findings"].query("cause == 'constant_bias' and status != 'resolved' and 0.1 < size_db < 0.3")
    here("accept", stored.out, *then["id"], "--why", "known too")
    product(stored.archive, 5000, bias=0.2)
    here("run", stored.archive, "--out", stored.out, *HISTORY_OPTIONS)
    new = sral_batch.load_tables(stored.out)["findings"].query("status == 'new' and kind == 'verdict'")
    assert len(then) == 2 and set(new["id"]) == set(then["id"]) and set(new["n_new_products"]) == {1}


@pytest.fixture(scope="module")
def made_with_waveforms(installed):
    """Without the check of MD5s, which would rightly be repeated for an archive that `restored` has copied."""
    return run_twice_and_accept(installed(FIRST_WAVEFORMS), ("--level", "L1B,L2"))


def test_results_of_7705614_open_whole_and_a_run_into_them_brings_no_news(made_with_waveforms):
    stored = restored(made_with_waveforms)
    assert_whole(sral_batch.load_tables(stored.out), stored.tables)
    packs, decisions = packs_of(stored.out), (stored.out / "accepted.txt").read_bytes()
    for file in stored.archive.rglob("*.nc"):
        making.spoil(file)
    sral("run", stored.archive, "--out", stored.out, "--level", "L1B,L2", "--fail-on", "new")
    now, tables = summary(stored.out), sral_batch.load_tables(stored.out)
    assert (now["n_products_read"], now["n_new_findings"], now["n_products_left"]) == (0, 0, 0)
    assert packs_of(stored.out) == packs and (stored.out / "accepted.txt").read_bytes() == decisions
    assert stored.summary.keys() <= now.keys() and stored.summary["finding_counts"] == now["finding_counts"]
    then = stored.tables | {"findings": stored.tables["findings"].drop(columns=["last_seen", "next_step"])}
    is_level2 = then["products"]["product"].str.contains("_SR_2_")  # Their extracts lack the C band's sigma0.
    then["products"] = then["products"].assign(old_extract=then["products"]["old_extract"] | is_level2)
    assert_whole({name: tables[name] for name in then}, then)


def test_what_7705614_took_for_times_or_could_not_identify_is_read_again_once(installed, archive, tmp_path):
    out, _, dated = tmp_path / "results", product(archive), product(archive, 100)
    with netCDF4.Dataset(making.netcdf_of(dated), "a") as dataset:
        for time in (dataset[f"time_l1b_echo_{tag}"] for tag in ("sar_ku", "plrm")):
            time[:] = time[:] / 86400 + 730486
            time.delncattr("units")
    period = {"first_meas_time": "2023-03-04T12:03:20Z", "last_meas_time": "2023-03-04T12:03:30Z"}
    cut = product(tmp_path / "staging", 200, header={"product_name": "a subset"} | period)
    making.netcdf_of(cut).rename(archive / "subset.nc")
    installed(FIRST_WAVEFORMS).sral("run", archive, "--out", out)
    for n_read, tolerance in ((2, 0.016), (0, 0.02)):
        here("run", archive, "--out", out, "--tolerance-db", tolerance)
        assert (summary(out)["n_products_read"], summary(out)["n_products"]) == (n_read, 3)
    assert "has no units" in sral_batch.load_tables(out)["products"].set_index("product")["message"][dated.stem].iloc[0]


def test_extracts_md5_checks_and_copies_of_7705614_are_kept_and_mix_with_todays(installed, archive, tmp_path):
    out, dest, release = tmp_path / "results", tmp_path / "copies", installed(FIRST_WAVEFORMS)
    first, full = product(archive), with_c_band(with_waveforms(product(archive, 200)))
    (full / "xfdumanifest.xml").unlink()  # It does not know of the waveforms.
    run = ("run", archive, "--out", out, "--verify-md5", "--level", "L1B,L2")
    level2 = making_level2.product(archive)
    release.sral(*run)
    release.sral("correct", out, "--to", dest)
    copy, rows = snapshot(dest / first.name), pd.read_parquet(out / "extracts")

    here(*run)
    assert (summary(out)["n_products_read"], summary(out)["n_old_extracts"]) == (0, 1)
    here(*run, "--upgrade-extracts")  # That of Level 2 lacks the C band's sigma0.
    assert (summary(out)["n_products_read"], summary(out)["n_old_extracts"]) == (1, 0)
    upgraded = set(pd.read_parquet(out / "extracts")["extract"])
    here("correct", out, "--to", dest)
    assert statuses(dest)[first.stem] == "corrected" and snapshot(dest / first.name) == copy

    for file in archive.glob("*/*.nc"):  # Read again, they give the extracts that are stored already.
        os.utime(file)
    later = product(archive, 100)
    here(*run)
    assert summary(out)["n_products_read"] == 4
    mixed = pd.read_parquet(out / "extracts")
    assert set(mixed["product"]) == {first.stem, full.stem, level2.stem, later.stem}
    assert set(mixed["extract"][mixed["product"] != later.stem]) == upgraded
    kept = mixed[mixed["extract"].isin(rows["extract"])].reset_index(drop=True)
    labels = dict.fromkeys(("product", "extract", "mode"), "str")
    pd.testing.assert_frame_equal(kept.astype(labels), rows.astype(labels))

    release.sral("run", archive, "--out", tmp_path / "theirs", "--extracts", out / "extracts")
    assert summary(tmp_path / "theirs")["n_products_read"] == 0
    here(*run, "--extracts", tmp_path / "renewed")
    outdated = set(rows["extract"][rows["product"] == level2.stem])
    assert set(pd.read_parquet(tmp_path / "renewed")["extract"]) == set(mixed["extract"]) - outdated


def test_what_7705614_remembered_of_volumes_streams_files_and_pruning_is_in_the_catalogue(installed, tmp_path):
    """Its own next run, into a copy of the results, says what today's must find."""
    release, archive, out = installed(FIRST_WAVEFORMS), tmp_path / "archive", tmp_path / "results"
    folders = [product(archive, start, 10) for start in (0, 10, 20_000, 20_010)]
    product(tmp_path / "disk", 20_020, 10, satellite="S3B")
    (point := archive / "disk").mkdir()
    unnamed = making.netcdf_of(product(tmp_path / "staging", 20_020, 10)).rename(archive / "pass.nc")
    as_of = making.T0 + pd.Timedelta(days=33, seconds=20_100)
    options = ("--keep-removed", "--watch", "--as-of", f"{as_of:%Y-%m-%dT%H:%M:%S}")
    mounted = ["unshare", "--map-root-user", "--mount", "sh", "-c", 'mount --bind "$0" "$1" && shift && exec "$@"']
    then = ["env", f"PYTHONPATH={release.folder / 'site'}", sys.executable, "-P", *SRAL[1:]]
    call([*mounted, tmp_path / "disk", point, *then], "run", archive, "--out", out, *options)
    for folder in folders[:2]:  # They age out, so that only the watch's memory shows the gap after them.
        shutil.rmtree(folder)
    release.sral("prune", out, "--include-removed")
    making.spoil(unnamed)

    shutil.copytree(out, expected := tmp_path / "expected")
    release.sral("run", archive, "--out", expected, *options)
    here("run", archive, "--out", out, *options)
    tables, expected_tables = sral_batch.load_tables(out), release.tables(expected)
    found = tables["findings"][["id", "kind", "status"]]
    assert found.equals(expected_tables["findings"][["id", "kind", "status"]])
    assert sorted(found[["kind", "status"]].values.tolist()) == [["gap", "open"], ["unmounted", "new"]]
    # It told the gap as a stream that has stopped, though the track after the last product is within its grace.
    assert tables["overdue"][["start", "stop"]].values.tolist() == [
        [making.T0 + pd.Timedelta(seconds=each) for each in (20, 20_000)]
    ]
    for name in ("products", "unchecked", "inventory"):
        assert_close(tables[name], expected_tables[name], name)
    assert summary(out)["n_products_left"] == summary(expected)["n_products_left"] == 3
    assert not (out / ".history" / "listing.parquet").exists()


def with_read_only(folder):
    """The start of a command that sees this folder on a read-only mount, which binds root too."""
    mount = 'mount --bind "$0" "$0" && mount -o remount,bind,ro "$0" && exec "$@"'
    start = ["unshare", "--map-root-user", "--mount", "sh", "-c", mount, folder]
    assert "Read-only" in call(start, "touch", folder / "probe", status=1, env=os.environ | {"LC_ALL": "C"})
    return start


@pytest.mark.parametrize("commit", RELEASES, ids=lambda commit: commit[:7])
def test_what_a_release_stored_opens_from_a_read_only_folder(installed, commit, tmp_path):
    release, kept = installed(commit), tmp_path / "kept"
    archive, out, copies = kept / "archive", kept / "results", kept / "copies"
    folders = [product(archive, 100 * at, bias=bias) for at, bias in enumerate((0, 0.2, 0.9))]
    release.sral("run", archive, "--out", out)
    release.sral("correct", out, "--to", copies)
    has_history = commit != FIRST_RESULTS
    if has_history:
        accepted = release.tables(out)["findings"].query(f"example == '{folders[1].stem}'")["id"].tolist()
        release.sral("accept", out, *accepted, "--why", "known")
    python = [*with_read_only(kept), sys.executable]
    today = [*python, *SRAL[1:]]

    script = "import sys, pandas, sral_batch; pandas.to_pickle(sral_batch.load_tables(sys.argv[1]), sys.argv[2])"
    call(python, "-c", script, out, tmp_path / "tables")
    assert_whole(pd.read_pickle(tmp_path / "tables"), release.tables(out))
    assert "+0.460" in call(today, "offsets", out)
    assert "bc006.2" in call(today, "explain", copies / folders[0].name)
    if has_history:
        shown = call(today, "findings", out, accepted[0])
        assert "accepted" in shown and folders[1].stem in shown
        records = f"sral_batch.open_records({str(out)!r}, satellite='S3A', mode='sar')"
        assert call(python, "-c", f"import sral_batch; print(int({records}.residual_db.count()))").split()[-1] == str(
            3 * 200
        )

    # A run has to write its results. Its archive and its extracts stay where they are.
    shutil.copytree(out, again := tmp_path / "again", ignore=shutil.ignore_patterns("extracts"), symlinks=True)
    extracts = ("--extracts", out / "extracts") if has_history else ()
    call(today, "run", archive, "--out", again, *extracts, "--fail-on", "new")
    assert summary(again)["n_products_read"] == (0 if has_history else 3)
    counts = summary(again)["finding_counts"]
    assert counts["new"] == 0 < counts["open"] and counts["accepted"] == (len(accepted) if has_history else 0)
