"""Mean ocean sigma0 by cycle, and what remains at a change of baseline."""

import numpy as np
from pytest import approx

import sral_batch

from making import product
from making_waveforms import NEW, with_waveforms
from running import audit, here, summary, unwrapped

CYCLE_S = 27 * 86_400
TROPICS = {"lat": 10.0}


def mission(archive, louder_db):
    """Eight cycles of 005 and eight of 006.02, under weather of 0.05 dB either way."""
    for at in range(16):
        weather, is_new = 0.05 * (-1) ** at, at >= 8
        how = NEW | {"tail": "MAR_O_NT_006"} if is_new else {"header": {"processing_baseline": "SR__L1M.005.02.00"}}
        folder = product(archive, at * CYCLE_S, 1, cycle=80 + at, fields=TROPICS, **how)
        with_waveforms(folder, weather + louder_db * is_new, weather, less=0.46 * is_new)
    return archive


def test_the_offset_closes_the_step_in_one_mode_and_leaves_what_the_waveforms_add_in_the_other(archive, tmp_path):
    printed = here("run", mission(archive, 1.2), "--out", tmp_path / "out", draw=True)
    tables = sral_batch.load_tables(tmp_path / "out")
    plrm = tables["sigma0_cycles"].query("mode == 'plrm'").sort_values("cycle")
    weather = 0.05 * (-1) ** np.arange(16)
    assert plrm["sigma0_db"].tolist() == approx(11 + weather + 0.46 * (np.arange(16) >= 8), abs=1e-3)
    assert plrm["corrected_db"].tolist() == approx(11.46 + weather, abs=1e-3)
    assert set(plrm["n_records"]) == {20} and set(plrm["error_db"]) == {1.5}  # One place tells little of the ocean.
    steps = tables["sigma0_steps"].set_index("mode").loc[["sar", "plrm"]]
    assert steps[["step_db", "remaining_db"]].to_numpy().ravel() == approx([1.66, 1.2, 0.46, 0], abs=1e-3)
    assert steps["error_db"].tolist() == approx([0.05 * (2 / 7) ** 0.5] * 2, rel=0.01)
    assert set(steps["baseline_before"] + steps["baseline_after"] + steps["measured_on"]) == {"005.02006.02series"}
    (warning,) = (each for each in summary(tmp_path / "out")["warnings"] if "do not join" in each)
    assert "SAR still steps by +1.20 +/- 0.03 dB" in warning and warning in unwrapped(printed)
    assert len(list(tmp_path.glob("out/figures/sigma0-*.svg"))) == 2


def test_land_sea_ice_and_products_with_no_offset_are_left_out(archive):
    with_waveforms(product(archive, 0, 1, fields=TROPICS))
    with_waveforms(product(archive, 100, 1, fields={"lat": -62.0}), sar=9)
    with_waveforms(product(archive, 200, 1, fields=TROPICS | {"surf_type": 3}), sar=9)
    with_waveforms(product(archive, 300, 1, fields=TROPICS, bias=3), sar=3)
    (row,) = audit(archive)["sigma0_cycles"].query("mode == 'sar'").to_dict("records")
    assert (row["n_records"], row["n_products"], row["n_left_out"], row["processing"]) == (20, 1, 1, "marine 005 O")
    assert (row["sigma0_db"], row["corrected_db"]) == approx((27, 27.46), abs=1e-3)


def test_a_satellite_with_no_constants_has_sigma0_as_delivered_alone(archive):
    with_waveforms(product(archive, 0, 1, fields=TROPICS, satellite="S3C"))
    rows = audit(archive)["sigma0_cycles"].set_index("mode")
    assert rows["sigma0_db"]["sar"] == approx(27, abs=1e-3) and rows["corrected_db"].isna().all()


def test_three_timelinesses_of_one_track_do_not_shrink_the_error(archive):
    for timeliness in ("NR", "ST", "NT"):
        with_waveforms(product(archive, 0, 1, fields=TROPICS, tail=f"MAR_O_{timeliness}_005"))
    assert audit(archive)["sigma0_cycles"]["error_db"].tolist() == approx([1.5, 1.5])
