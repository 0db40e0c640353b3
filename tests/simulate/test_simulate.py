"""The simulated archive holds what it says, and its faults are those that the audit names."""

import netCDF4
import numpy as np
import pytest

from sral_batch.errors import UsageError
from sral_batch.simulate.archive import ArchiveSpecification, simulate
from sral_batch.simulate.faults import FAULTS

from running import audit


def test_each_fault_gets_its_cause_and_its_verdict(archive):
    truth = simulate(
        archive, ArchiveSpecification(("S3B",), cycles=1, passes=1, records=100, faults=False, causes=tuple(FAULTS))
    )
    rows = audit(archive)["products"].query("mode == 'sar' and verdict != 'consistent'")
    assert dict(rows[["product", "cause"]].values) == truth["causes"]
    assert dict(rows[["product", "verdict"]].values) == truth["faults"]
    assert len(set(truth["causes"].values())) == 19


def test_an_unknown_fault_is_refused_before_anything_is_written(archive):
    with pytest.raises(UsageError, match=r"cannot simulate agc_lead; .* agc_lag"):
        simulate(archive, ArchiveSpecification(causes=("agc_lead",)))
    assert not list(archive.iterdir())


def variables(folder, *names):
    with netCDF4.Dataset(next(folder.glob("*.nc"))) as dataset:
        return [np.asarray(dataset[name][:], float) for name in names]


def test_a_tandem_flies_the_same_track_through_the_same_weather_with_the_difference_that_is_noted(archive):
    size = ArchiveSpecification(("S3B",), cycles=1, passes=1, records=20, faults=False, waveforms=True, tandem=True)
    (noted,) = simulate(archive, size)["tandems"]
    stems = ("time", "lat", "lon", "surf_type", "scale_factor_ku", "i2q2_meas_ku")
    sides = []
    for pattern in ("S3C/*/001/*", "S3B/*/113/*"):
        *track, surface, scale_db, echoes = variables(
            min(archive.glob(pattern)), *(f"{s}_l1b_echo_plrm" for s in stems)
        )
        sides.append([*track, np.where(surface == 0, scale_db + 10 * np.log10(echoes.max(axis=1)), np.nan)])
    lag_s, lat, lon, delta_db = np.subtract(*sides)
    assert (noted["satellite"], noted["reference_satellite"], noted["lag_s"]) == ("S3C", "S3B", -30)
    assert np.abs(lag_s + 30).max() < 0.06 and np.abs(lat).max() < 0.005 and np.median(np.abs(lon)) < 0.005
    assert np.nanmean(delta_db) == pytest.approx(noted["delta_sigma0_db"], abs=0.01)
    assert np.nanstd(delta_db) < 0.2 < 0.8 < np.nanstd(sides[0][-1])


def test_level_2_has_a_c_band_that_follows_ku_over_the_open_ocean(archive):
    simulate(archive, ArchiveSpecification(("S3A",), cycles=1, passes=2, records=20, faults=False, level2=True))
    names = ("sig0_ocean_01_plrm_ku", "sig0_ocean_01_c", "lat_01", "surf_type_01")
    ku_db, c_db, lat, surface = np.hstack([variables(each, *names) for each in archive.glob("level2/**/*.SEN3")])
    assert np.abs(lat).max() < 50 and not surface.any()
    assert np.std(ku_db - c_db) < 0.15 < 0.5 < np.std(ku_db) and np.mean((c_db >= 11) & (c_db <= 11.6)) > 0.15
