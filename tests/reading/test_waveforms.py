"""Pu and sigma0 of single products, and the sample of them that a run keeps."""

import h5py
import netCDF4
import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sral_batch
from sral_batch.physics.waveforms import in_sample, ocog_amplitude_db

import making
from making import product
from making_waveforms import NEW, with_waveforms
from running import audit

SAR = "i2q2_meas_ku_l1b_echo_sar_ku"


def test_the_ocog_amplitude_is_the_root_of_the_fourth_moment_over_the_second():
    waveforms = np.array([[1.0, 2, 0], [5, 5, 5], [0, 0, 0], [1, np.nan, 1]])
    assert ocog_amplitude_db(waveforms) == approx(10 * np.log10([(17 / 5) ** 0.5, 5, np.nan, np.nan]), nan_ok=True)


def test_the_sample_is_the_first_second_of_every_twenty_since_2000():
    times = 731_246_400 + np.array([0, 0.999, 1, 19.999, 20, 40.5, np.nan])
    assert in_sample(times).tolist() == [True, True, False, False, True, True, False]


@pytest.mark.parametrize(
    ("start", "sar_db", "plrm_db"),
    [("S3A_SR_1_SRA____20230309", 26.944, 10.733), ("S3B_SR_1_SRA____20210702", 28.785, 12.057),
     ("S3B_SR_1_SRA____20230308", 27.145, 11.236)],
)  # fmt: skip
def test_real_products_give_their_known_mean_sigma0(real, start, sar_db, plrm_db):
    (path,) = real.glob(f"products/{start}*")
    means = [float(sral_batch.open_product(path, mode, waveforms=True).sigma0_db.mean()) for mode in ("sar", "plrm")]
    assert means == approx([sar_db, plrm_db], abs=5e-4)


@pytest.mark.parametrize("stored", [{}, {"gates": 256}, {"gates": 256, "factor": True}, {"factor": True}])
def test_every_record_gets_pu_and_sigma0_however_the_waveforms_are_stored(archive, stored):
    path = making.packed(
        with_waveforms(product(archive, **NEW if stored.get("factor") else {}), sar=1.2, **stored), archive / "one.zip"
    )
    data = sral_batch.open_product(path, waveforms=True)
    assert data.sigma0_db.values == approx(np.full(200, 28.2), abs=1e-4)
    assert (data.pu_db + data.scale_factor_db).equals(data.sigma0_db) and data.pu_db.units == "dB"
    assert "pu_db" not in sral_batch.open_product(path)


def test_a_waveform_with_fill_no_power_or_no_factor_has_no_pu(archive):
    folder = with_waveforms(product(archive, **NEW), factor=True)
    making.edit(folder, SAR, (3, 77), to=65535)
    making.edit(folder, SAR, 4, to=0)
    making.edit(folder, f"scale_{SAR}", [5, 6], to=[0, np.nan])
    assert np.flatnonzero(sral_batch.open_product(folder, waveforms=True).pu_db.isnull()).tolist() == [3, 4, 5, 6]


def test_waveforms_of_006_02_are_refused_without_their_factor(archive):
    with netCDF4.Dataset(
        making.netcdf_of(folder := with_waveforms(product(archive, **NEW), factor=True)), "r+"
    ) as file:
        file.renameVariable(f"scale_{SAR}", "cut_out")
    with pytest.raises(sral_batch.UnreadableProduct, match=f"scale_{SAR} is missing"):
        sral_batch.open_product(folder, waveforms=True)


def test_a_product_without_waveforms_says_so_and_is_audited_all_the_same(archive):
    with pytest.raises(sral_batch.UsageError, match="has no SAR waveforms"):
        sral_batch.open_product(folder := product(archive), waveforms=True)
    run = audit(archive)
    assert [run.row(folder)[key] for key in ("verdict", "message", "n_sampled")] == ["consistent", "", None]
    assert run["findings"].empty and run["sigma0_cycles"].empty
    assert any("power of the waveforms" in each for each in run.summary["not_checked"])


def spoil_chunk(folder, first_record):
    with h5py.File(making.netcdf_of(folder)) as file:
        at = file[SAR].id.get_chunk_info_by_coord((first_record, 0)).byte_offset
    with making.netcdf_of(folder).open("r+b") as file:
        file.seek(at)
        file.write(bytes(12))


def test_a_run_keeps_the_sample_and_inflates_no_other_chunk(archive):
    spoil_chunk(folder := with_waveforms(product(archive, 0, 45)), 100)
    run = audit(archive)
    rows = pd.read_parquet(archive.with_name("archive-results") / "extracts").query("mode == 'sar'")
    assert np.flatnonzero(rows["pu_100udb"].notna()).tolist() == [*range(20), *range(400, 420), *range(800, 820)]
    assert (run.row(folder)["n_sampled"], run.row(folder)["sigma0_mean_db"]) == (60, approx(27, abs=1e-3))
    assert run["findings"].empty and not any("power of the waveforms" in each for each in run.summary["not_checked"])
    with pytest.raises(sral_batch.UnreadableProduct, match="damaged chunk"):
        sral_batch.open_product(folder, waveforms=True)


def test_damaged_waveforms_are_a_finding_and_take_no_offset_away(archive):
    spoil_chunk(folder := with_waveforms(product(archive, 0, 45)), 400)
    run = audit(archive)
    assert [run.row(folder)[key] for key in ("verdict", "offset_db", "n_sampled")] == ["consistent", 0.46, None]
    assert run.row(folder, "plrm")["n_sampled"] == 60
    assert run["problems"]["reason"].tolist() == ["damaged"] and len(run["findings"]) == 1


def test_of_two_copies_the_one_with_sound_waveforms_counts(archive):
    spoil_chunk(with_waveforms(product(archive / "a", 0, 45)), 400)
    sound = with_waveforms(product(archive / "b", 0, 45))
    assert audit(archive).row(sound)["path"] == str(sound)
