"""The table checks, what is derived from it, and the checks of a product by itself."""

import shutil
import tarfile
import zipfile
from datetime import timedelta

import h5py
import netCDF4
import numpy as np
import pytest
import xarray as xr
from pytest import approx

import sral_batch
from sral_batch.checks import CHECKS
from sral_batch.checks.facts import outcomes

import making
import making_level2
from making import FILL, T0, edit, netcdf_of, product
from making_waveforms import NEW, with_c_band, with_waveforms
from running import audit, here

SCALE_FACTORS = ("scale_factor_ku_l1b_echo_sar_ku", "scale_factor_ku_l1b_echo_plrm")


def failed(run, *columns):
    rows = run["checks"].query("outcome == 'failed'")
    return rows[["product", "check", "reason", *columns]].drop_duplicates().values.tolist()


def unsettled(run):
    return run["findings"].query("status != 'resolved'")["kind"].tolist()


def test_every_product_has_a_row_for_each_check_that_applies_and_only_a_pass_has_no_reason(demo):
    tables = sral_batch.load_tables(demo)
    checks, states = tables["checks"], tables["states"].set_index("product")["state"]
    for check in ("readable", "budget", "valid_records", "repeats", "intact", "copies", "sig0_cal"):
        assert set(checks["product"][checks["check"] == check]) == set(tables["products"]["product"])
    assert (checks["reason"].isna() == (checks["outcome"] == "passed")).all()
    assert set(checks.query("outcome == 'failed'")["product"]) == set(states.index[states == "faulty"])
    unreadable = checks[checks["product"].isin(tables["products"].query("verdict == 'unreadable'")["product"])]
    assert len(unreadable) and not unreadable.query("outcome == 'passed' and check != 'has_twin'").size


def test_a_new_check_reaches_the_state_the_findings_and_the_verdict_with_no_other_change(archive, monkeypatch):
    def long_enough(facts):
        return outcomes(facts.modes, facts.modes["n_records"] < 190, "short", n_records=facts.modes["n_records"])

    product(archive, 0, 9)
    twin = product(archive, 0, 9, **NEW)
    assert audit(archive, archive.with_name("before")).summary["all_clear"]
    monkeypatch.setattr("sral_batch.checks.table.CHECKS", [*CHECKS, long_enough])
    run = audit(archive)
    assert run["states"][["state", "failed_checks"]].values.tolist() == [["faulty", "long_enough"]] * 2
    assert run["acceptance"]["status"].item() == "failed"
    assert run["acceptance_faults"][["product", "fault"]].values.tolist() == [[twin.stem, "short"]]
    assert unsettled(run) == ["difference", "check", "check"] and not run.summary["all_clear"]


def test_a_new_check_that_lacks_its_evidence_leaves_a_reprocessing_unjudged(archive, monkeypatch):
    def hopeful(facts):
        return outcomes(facts.products, False, None, "no_oracle")

    product(archive), product(archive, **NEW)
    monkeypatch.setattr("sral_batch.checks.table.CHECKS", [*CHECKS, hopeful])
    run = audit(archive)
    assert run["acceptance"]["status"].item() == "unjudged" and not run.summary["all_clear"]


@pytest.mark.parametrize(("with_reference", "wrong"), [(True, [2, 3]), (False, [0]), (True, [0, 1, 2]), (True, [])])
def test_a_reprocessing_is_on_one_calibration(archive, with_reference, wrong):
    earlier = NEW | {"bias": 0.0, "header": {"processing_baseline": "SR__L1M.006.01.00"}}
    twins = [product(archive, 10 * at, **(earlier if at in wrong else NEW)) for at in range(6)]
    for at in range(6 * with_reference):
        product(archive, 10 * at)
    run = audit(archive)
    assert failed(run) == [[twins[at].stem, "calibration", "mixed_calibration"] for at in wrong]
    assert run["checks"]["size_db"].dropna().tolist() == approx([-0.46] * 2 * len(wrong), abs=0.002)
    assert run["acceptance"]["status"].tolist() == ["failed" if wrong else "passed"] * with_reference
    assert unsettled(run) == (["difference"] * with_reference + ["check"]) * bool(wrong)


def cut(folder):
    data = xr.load_dataset(netcdf_of(folder), decode_timedelta=False)
    data.isel({axis: slice(30, 120) for axis in data.dims}).to_netcdf(netcdf_of(folder))


def corrected(folder):
    for variable in SCALE_FACTORS:
        edit(folder, variable, slice(None), add=-46)
    with netCDF4.Dataset(netcdf_of(folder), "r+") as dataset:
        dataset.sral_batch_calibration = "bc004"


def in_single_precision(folder):
    data = xr.load_dataset(netcdf_of(folder), decode_cf=True, decode_times=False)
    data.drop_encoding().astype("f4").to_netcdf(netcdf_of(folder))


def cut_and_off(folder):
    edit(folder, "agc_ku_l1b_echo_plrm", slice(50, 60), add=100)
    cut(folder)


SOUND_COPIES = [cut, corrected, in_single_precision, lambda folder: netcdf_of(folder).write_bytes(b"CDF\x01")]
WRONG_COPIES = [
    lambda folder: edit(folder, SCALE_FACTORS[0], slice(None), add=100),
    lambda folder: edit(folder, "lon_l1b_echo_plrm", slice(7, 9), add=10**6),
    lambda folder: edit(folder, "time_l1b_echo_plrm", slice(None), add=0.37),
    cut_and_off,
]


@pytest.mark.parametrize("container", ["", "order.zip", "order.tar.gz"])
def test_copies_that_disagree_fail_and_a_cut_or_corrected_one_does_not(archive, tmp_path, container):
    made, twins = tmp_path / "made" if container else archive, []
    for at, change in enumerate([*SOUND_COPIES, *WRONG_COPIES]):
        product(archive, 10 * at)
        change(product(made / "a", 10 * at, **NEW))  # The copy that must not count is the first.
        twins.append(product(made / "b", 10 * at, **NEW).stem)
    if container:
        shutil.make_archive(str(archive / "order"), "zip" if container.endswith("zip") else "gztar", made)
    run = audit(archive)
    wrong = twins[len(SOUND_COPIES) :]
    assert [each[0] for each in failed(run) if each[1] == "copies"] == wrong
    assert set(run["acceptance_faults"]["product"]) == set(wrong) and run["acceptance"]["status"].item() == "failed"
    assert run["problems"].empty and "check" in unsettled(run)
    assert [(run.row(each)["n_compared"], run.row(each)["offset_db"]) for each in twins[:4]] == [(200, 0)] * 4


def chunk_of(folder, variable, number):
    with h5py.File(netcdf_of(folder)) as file:
        return file[variable].id.get_chunk_info(number)


def with_damaged_chunk(variable):
    def spoil(folder):
        chunk, content = chunk_of(folder, variable, 0), bytearray(netcdf_of(folder).read_bytes())
        content[chunk.byte_offset + 2 : chunk.byte_offset + chunk.size] = bytes(chunk.size - 2)
        netcdf_of(folder).write_bytes(content)

    return spoil


def written_at(*parts, **storage):
    def rewrite(folder):
        with netCDF4.Dataset(netcdf_of(folder), "r+") as file:
            name = "lat_l1b_echo_plrm"
            values, axes = file[name][:], file[name].dimensions
            file.renameVariable(name, "unused")
            variable = file.createVariable(name, "f8", axes, chunksizes=(20,), **storage)
            for part in parts:
                variable[part] = values[part]

    return rewrite


def test_damage_in_any_variable_fails_and_what_was_never_written_at_an_end_does_not(archive):
    broken = [with_damaged_chunk(f"{stem}_l1b_echo_plrm") for stem in ("time", "i2q2_meas_ku", "agc_c")]
    broken += [written_at(slice(0, 60), slice(80, 200), zlib=is_deflated) for is_deflated in (True, False)]
    sound = [written_at(slice(40, 160), zlib=is_deflated) for is_deflated in (True, False)]
    folders = [with_c_band(with_waveforms(product(archive, 20 * at))) for at in range(len(broken) + len(sound))]
    for folder, change in zip(folders, [*broken, *sound], strict=True):
        change(folder)
    run = audit(archive)
    assert failed(run) == [[folder.stem, "intact", "damaged"] for folder in folders[: len(broken)]]
    assert set(run["products"]["verdict"]) == {"consistent"} and run.summary["states"]["consistent"] == len(sound)
    assert unsettled(run) == ["check"] and run["findings"]["n_products"].item() == len(broken)


def test_a_wrong_checksum_of_a_container_fails_though_all_that_is_read_is_sound(archive, tmp_path):
    folders = [product(tmp_path / "made", 10 * at) for at in range(2)]
    padded = netcdf_of(folders[0]).read_bytes() + b"never read" + bytes(5 << 20) + b"unspoilt"
    with zipfile.ZipFile(zipped := archive / f"{folders[0].stem}.zip", "w") as file:
        file.writestr(f"{folders[0].name}/measurement.nc", padded)
    zipped.write_bytes(zipped.read_bytes().replace(b"unspoilt", b"  spoilt"))
    with tarfile.open(tarred := archive / f"{folders[1].stem}.tar.gz", "w:gz") as file:
        file.add(netcdf_of(folders[1]), f"{folders[1].name}/measurement.nc")
        (tmp_path / "notes.txt").write_bytes(bytes(5 << 20))
        file.add(tmp_path / "notes.txt", "notes.txt")
    tarred.write_bytes(tarred.read_bytes()[:-8] + bytes(8))
    assert failed(audit(archive)) == [[folders[0].stem, "readable", "damaged"], [folders[1].stem, "intact", "damaged"]]


@pytest.mark.parametrize("level", ["L1B", "L2"])
def test_a_file_with_srals_variables_and_no_header_is_a_finding_and_any_other_is_none(archive, tmp_path, level):
    make = product if level == "L1B" else making_level2.product
    make(archive)
    file = sorted(make(tmp_path / "made", 100).glob("*.nc"))[0]
    data = xr.load_dataset(file, decode_cf=False).drop_attrs(deep=False)
    xr.Dataset({"sig0_ku": ("time", np.ones(3)), "sst": ("time", np.ones(3))}).to_netcdf(archive / "other.nc")
    assert audit(archive, level=level).summary["all_clear"]
    data.to_netcdf(archive / "pass3.nc")
    run = audit(archive, level=level)
    assert run["problems"][["path", "reason"]].values.tolist() == [[str(archive / "pass3.nc"), "unidentified"]]
    assert unsettled(run) == ["gap"] and not run.summary["all_clear"]


def test_a_sound_new_issue_resolves_the_finding_on_the_old_one_and_a_faulty_one_does_not(archive, tmp_path):
    def night(status=0):
        here("run", archive, "--out", tmp_path / "out", "--strict", status=status)
        return audit(archive, tmp_path / "out")

    product(archive, 0, bias=0.2), netcdf_of(product(archive, 100)).write_bytes(b"")
    edit(product(archive, 200), SCALE_FACTORS[0], slice(None), to=FILL)
    edit(archive / f"{making.name(200)}.SEN3", SCALE_FACTORS[1], slice(20, None), to=FILL)
    assert len(unsettled(night(3))) == 4
    product(archive, 0, bias=0.2, made=2), product(archive, 100, made=2), product(archive, 200, made=2)
    run = night(3)
    assert run["findings"].query("status != 'resolved'")["n_products"].tolist() == [2, 2]
    product(archive, 0, made=3)
    run = night()
    assert not unsettled(run) and run.summary["all_clear"] and not run.summary["findings"]
    assert run.summary["states"] == {"consistent": 3, "not_audited": 0, "faulty": 0, "replaced": 4}


def test_a_file_with_one_sound_mode_and_no_other_is_consistent(archive):
    alone, other = product(archive), product(archive, 10)
    xr.load_dataset(netcdf_of(alone), decode_cf=False).drop_dims("time_l1b_echo_plrm").to_netcdf(netcdf_of(alone))
    edit(other, SCALE_FACTORS[1], slice(None), to=FILL)
    run = audit(archive)
    assert run["states"]["state"].tolist() == ["consistent", "not_audited"]
    assert (run.summary["verdicts"]["consistent"], run.summary["verdicts"]["not_auditable"]) == (1, 1)


def test_calibrations_are_mixed_only_where_they_would_be_joined(archive):
    def warnings(**options):
        return [each[:31] for each in audit(archive, **options).summary["warnings"]]

    product(archive, 0), product(archive, 0, **NEW)
    assert warnings() == warnings(reference={"platform": "O"}, candidate={"platform": "R"}) == []
    product(archive, 10, **NEW | {"tail": "MAR_O_NT_G62"})
    assert warnings() == ["The selection mixes calibration"]
    assert warnings(baseline="006,G62") == []


PASS_S = 3000


def pass_with_records(archive, number, kept, **naming):
    """A pass that has a record every 5 s, in those of its seconds that `kept` selects."""
    since_s = np.arange(0, PASS_S, 5.0)
    since_s = since_s[kept(since_s)]
    time_s = (T0 - T0.replace(2000, 1, 1, 0)).total_seconds() + number * PASS_S + since_s
    folder = product(archive, number * PASS_S, len(since_s) // 20, fields={"time": time_s}, **naming)
    title = making.name(number * PASS_S, PASS_S, **{key: naming[key] for key in naming.keys() & {"tail"}})
    with netCDF4.Dataset(netcdf_of(folder), "r+") as file:
        file.product_name = f"{title}.SEN3"
    return folder.rename(archive / f"{title}.SEN3")


@pytest.mark.parametrize(
    ("kept", "naming", "lacking_s"),
    [
        (lambda since_s: since_s < 600, {}, (595, 3000)),
        (lambda since_s: since_s >= 600, NEW | {"tail": "MAR_O_NT_006"}, (0, 600)),
        (lambda since_s: abs(since_s - 1502) > 400, {}, (1100, 1905)),
        (lambda since_s: abs(since_s - 1502) > 400, NEW | {"tail": "MAR_O_NT_006"}, None),  # The marine mask.
        (lambda since_s: since_s >= 0, {}, None),
    ],
)
def test_the_watch_goes_by_the_records_that_have_come(archive, tmp_path, kept, naming, lacking_s):
    for number in range(4):
        hollow = pass_with_records(archive, number, kept if number == 1 else lambda since_s: since_s >= 0, **naming)
    assert audit(archive).summary["all_clear"]
    watching = {"watch": True, "as_of": T0 + timedelta(days=33, hours=3), "out": tmp_path / "watched", "publish": True}

    def gaps(**options):
        rows = audit(archive, **watching, **options)["overdue"]
        return [(rows[end] - T0).dt.total_seconds().sub(PASS_S).tolist() for end in ("start", "stop")]

    expected = [[approx(each, abs=1)] for each in lacking_s] if lacking_s else [[], []]
    assert gaps() == expected
    hollow = archive / f"{making.name(PASS_S, PASS_S, tail=hollow.stem[82:])}.SEN3"
    shutil.rmtree(hollow)
    assert gaps() == expected
    pass_with_records(archive, 1, lambda since_s: since_s >= 0, **naming)
    assert gaps() == [[], []]
