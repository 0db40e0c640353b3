import os

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pytest import approx

from sral_batch.config.sites import SALAR_DE_UYUNI, Box

import making
from making import product, tone
from running import audit, here, sral

# 20 bursts from 0.95 degrees south of the salar's centre to 0.95 north: 30 km holds the middle six.
OVER_UYUNI = {"lat": -20.17346 + np.linspace(-0.95, 0.95, 20), "lon": 292.429838}


def l1a(folder, iq, start=0, **options):
    return product(folder, start, 1, level="l1a", iq=iq, **options)


def rcs(folder, out, *words):
    output = here("rcs", folder, "--out", out / "rcs.parquet", *words)
    return pd.read_parquet(out / "rcs.parquet"), output


def test_a_simulated_mirror_pass_gives_the_notes_figures(archive, tmp_path):
    # Pu = 36.85 dB takes a mean squared amplitude of 51.51: 53 echoes of 7 counts and 11 of 8 give 51.58.
    amplitudes = np.array([7] * 53 + [8] * 11)[:, None]
    folder = l1a(archive, tone(amplitudes), sig0_cal=3.98, fields={"agc_ku": 50.0, "alt": 808e3})
    bursts, output = rcs(folder, tmp_path, "--atmosphere-db", 0.14, "--plot", tmp_path / "figures.svg")
    expected = {"pu_db": 36.85, "scale_rcs_dbsqm": 82.66, "rcs_dbsqm": 119.65, "max_rcs_dbsqm": 132.026}
    assert bursts[list(expected)].mean().to_dict() == approx(expected, abs=0.01)
    assert "119.6" in output and "132.026" in output and "0.14 dB two-way" in output
    assert "scale_RCS (dBsqm)" in (tmp_path / "figures.svg").read_text()
    older, output = rcs(folder, tmp_path, "--calibration", "bc004")
    assert (bursts["rcs_dbsqm"] - older["rcs_dbsqm"]).tolist() == approx([0.46 + 0.14] * 20)
    assert "atmosphere 0 dB (not corrected)" in output


@pytest.mark.parametrize("form", ["folder", "zip", "decoded by xarray"])
def test_samples_of_127_are_data_and_only_an_unwritten_burst_is_a_gap(archive, tmp_path, form):
    samples = tone(127).copy()
    samples[3] = 127 + 127j
    path = l1a(archive, samples)
    if form == "zip":
        path = making.packed(path, path.with_suffix(".zip"))
    elif form != "folder":
        xr.load_dataset(making.netcdf_of(path)).drop_encoding().to_netcdf(path := tmp_path / "renamed.nc")
    bursts, output = rcs(path, tmp_path)
    assert bursts["pu_db"].drop(3).tolist() == approx([20 * np.log10(127) + 19.7315] * 19, abs=1e-4)
    assert pd.isna(bursts["rcs_dbsqm"][3]) and "1 have no cross section" in output


@pytest.mark.parametrize(
    ("words", "records"),
    [
        (["--site", "Salar de Uyuni"], range(7, 13)),
        (["--box=-68,-20.3,-67,-20"], range(9, 12)),
        (["--box", "292,-20.3,293,-20"], range(9, 12)),
        (["--start", "2023-03-04T12:00:00.49", "--end", "2023-03-04T12:00:00.61"], range(10, 13)),
    ],
)
def test_only_the_chosen_bursts_are_read(archive, tmp_path, words, records):
    folder = l1a(archive, tone(np.arange(1, 21)[:, None, None]), fields=OVER_UYUNI)
    with h5py.File(making.netcdf_of(folder), "r+") as file:
        for first in (0, 14):
            file["i_meas_ku_l1a_echo_sar_ku"].id.write_direct_chunk((first, 0, 0), b"damaged")
    bursts, _ = rcs(folder, tmp_path, *words)
    assert bursts["record"].tolist() == list(records)
    assert bursts["pu_db"].tolist() == approx(20 * np.log10(np.array(records) + 1) + 19.7315, abs=1e-4)


def test_places_take_longitudes_in_either_convention():
    lat, lon = np.zeros(5), np.array([355.0, -5, 5, 180, -179])
    assert Box(-10, -1, 10, 1).contains(lat, lon).tolist() == [True, True, True, False, False]
    assert Box(350, -1, 10, 1).contains(lat, lon).tolist() == [True, True, True, False, False]
    assert Box(170, -1, -170, 1).contains(lat, lon).tolist() == [False, False, False, True, True]
    assert Box(-180, -1, 180, 1).contains(lat, lon).all()
    assert SALAR_DE_UYUNI.contains(np.full(3, -20.2), np.array([-67.6, 292.4, 67.6])).tolist() == [True, True, False]


def test_wrong_input_names_its_cause_and_writes_nothing(archive, tmp_path):
    folder, out = l1a(archive, tone(5)), tmp_path / "rcs.parquet"
    assert "only L1A" in here("rcs", product(archive), "--out", out, status=2)
    assert "no burst" in here("rcs", folder, "--out", out, "--site", "uyuni", status=2)
    assert "four numbers" in here("rcs", folder, "--out", out, "--box", "1,2", status=2)
    assert "never changed" in here("rcs", folder, "--out", folder / "rcs.parquet", status=2)
    assert "i_meas_ku_l1a_echo_sar_ku is missing" in here("rcs", l1a(archive, None, 9), "--out", out, status=1)
    assert not out.exists()


def test_the_workflow_tabulates_every_pass_over_the_sites(archive):
    over = [l1a(archive, tone(amplitude), 100 * amplitude, fields=OVER_UYUNI) for amplitude in (1, 10)]
    l1a(archive, tone(5))
    broken = l1a(archive, None, 5000, fields=OVER_UYUNI)
    run = audit(archive, sites=["uyuni", {"name": "equator", "lat": 0, "lon": 10, "radius_km": 50}])
    passes = run["rcs_passes"]
    assert passes[["site", "n_bursts"]].values.tolist() == [["equator", 20], *[["salar-de-uyuni", 6]] * 2]
    assert passes["product"].tolist()[1:] == [folder.stem for folder in over]
    assert passes["pu_db"].tolist()[1:] == approx([19.7315, 39.7315], abs=1e-4)
    assert len(run["rcs"]) == 32
    assert run["problems"][["stage", "path"]].values.tolist() == [["rcs", str(broken)]]


def test_the_users_matplotlib_settings_change_no_plot(archive, tmp_path):
    folder = product(archive, 0, 1, level="l1a", iq=making.tone(9))
    (tmp_path / "matplotlibrc").write_text("text.usetex: True\nfigure.facecolor: red\nsavefig.bbox: tight\nnonsense: 1")
    theirs = {"MPLBACKEND": "module://matplotlib_inline.backend_inline", "MATPLOTLIBRC": str(tmp_path)}
    for plot, settings in (("ours.svg", {}), ("theirs.svg", theirs | {"MPLCONFIGDIR": str(tmp_path)})):
        words = ("rcs", folder, "--out", tmp_path / "rcs.parquet", "--plot", tmp_path / plot)
        assert "nonsense" not in sral(*words, env=os.environ | settings)
    assert (tmp_path / "ours.svg").read_bytes() == (tmp_path / "theirs.svg").read_bytes()
