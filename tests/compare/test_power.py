"""Differences in the power of the waveforms: on tracks made in memory, and then through a run."""

import numpy as np
import pytest
from pytest import approx

from sral_batch.compare.collocate import match
from sral_batch.compare.power import PowerTwins, power_columns
from sral_batch.compare.record_differences import difference_rows
from sral_batch.compare.twins import CalibratedRecords, Twins
from sral_batch.extracts.model import Records
from sral_batch.extracts.ordered import OrderedTrack

import making
from making import product
from making_waveforms import NEW, with_waveforms
from running import audit, here

CLOCK_S, SAR_S, SECONDS = 0.0509, 0.0497, 3000
ROUGH_AGC = 30 + np.repeat(np.random.default_rng(1).integers(-5, 6, 30_000), 2)
TERRAIN = np.random.default_rng(2).standard_t(2, 40_000) * 2


def track(seed, phase=0.0, step=SAR_S, added=lambda time: 0.0, agc_added=0.0):
    """Ocean until 2,000 s, then ice with a rough AGC, glints and steep slopes. Each track has speckle of its own."""
    time = (np.arange(SECONDS / step) + phase) * step + 1
    on_ice, cycle = time >= 2000, np.round(time / CLOCK_S).astype(int)
    agc = np.where(on_ice, ROUGH_AGC[cycle], 30 + cycle // 70 % 2)
    rough = np.interp(time / 0.08, np.arange(len(TERRAIN)), TERRAIN) + 25 * np.sin(time * 1.3)
    pu = 57 - agc + on_ice * rough + np.random.default_rng(seed).normal(0, 0.3, len(time)) + added(time)
    zero = 0 * time
    records = Records(
        time, time / 50, zero, 2.0 * on_ice, agc - 30.0 + agc_added, 8e5 + zero, agc + agc_added + zero, zero, zero,
        7500 + zero, pu_db=np.where(time % 20 < 1, pu, np.nan),
    )  # fmt: skip
    return CalibratedRecords(records, "bc004", 0.0, ())


def compared(old, new):
    tracks = [OrderedTrack(each.records, np.ones(len(each.records.lat), bool)) for each in (old, new)]
    twins = Twins.of("sar", old, new, match(*tracks))
    power = PowerTwins.of(twins, tracks[0])
    rows = [
        row for name, row in difference_rows({"seam": False}, twins, power, tracks[0], 0.1) if name == "differences"
    ]
    return power_columns(power), rows


@pytest.mark.parametrize("step", [SAR_S, 100 * SAR_S])
def test_speckle_and_the_phase_over_rough_ice_make_no_difference_and_the_error_is_their_scatter(step):
    old = [track(seed, step=step) for seed in range(100, 130)]
    found = [compared(each, track(at, (at % 10) / 10 * SAR_S / step, step)) for at, each in enumerate(old)]
    assert not any(rows for _, rows in found)
    ratios = [row["delta_power_db"] / row["delta_power_error_db"] for row, _ in found]
    assert 0.7 < np.sqrt(np.mean(np.square(ratios))) < 1.4


def during(start, stop, size):
    return lambda time: size * ((time >= start) & (time < stop))


@pytest.mark.parametrize(
    ("start", "stop", "size", "surface"),
    [(0, 3001, 1.2, "mixed"), (0, 2000, -0.2, "ocean"), (490, 610, 2.0, "ocean"), (2000, 3001, 3.0, "continental_ice")],
)
def test_a_difference_is_one_row_with_its_size_and_extent(start, stop, size, surface):
    (row,) = compared(track(0), track(1, 0.4, added=during(start, stop, size)))[1]
    assert (row["term"], row["surface"], row["size_db"]) == ("power", surface, approx(size, rel=0.12))
    assert (row["stop"] - row["start"]).total_seconds() == approx(stop - start, abs=45)


def test_a_difference_under_the_limit_is_measured_and_is_no_row():
    columns, rows = compared(track(0), track(1, 0.4, added=lambda _: 0.08))
    assert not rows and columns["delta_power_db"] == approx(0.08, abs=0.03)


def test_a_wrong_agc_moves_sigma0_and_is_not_taken_for_power():
    columns, rows = compared(track(0), track(1, 0.4, agc_added=3.0))
    assert {row["term"] for row in rows} == {"agc"}
    assert (columns["delta_power_db"], columns["delta_sigma0_db"]) == approx((0, 3), abs=0.03)


def campaign(archive, count=2, seconds=100, speckle=0.2, **added):
    tropics = {"lat": 10 + np.arange(20 * seconds) / 400}
    for start in range(0, 200 * count, 200):
        with_waveforms(product(archive, start, seconds, fields=tropics), speckle=speckle)
        twin = product(archive, start, seconds, fields=tropics, **NEW)
        with_waveforms(twin, less=0.46, speckle=speckle, gates=256, factor=True, **added)
    return archive


def test_louder_waveforms_fail_a_reprocessing_which_is_told_the_offset_that_joins_it(archive, tmp_path):
    run = audit(campaign(archive, speckle=0.01, sar=1.2))
    for table in ("pairs", "pair_cycles"):
        means = run[table].groupby("mode")[["delta_power_db", "delta_sigma0_db"]].mean().loc[["sar", "plrm"]]
        assert means.to_numpy().ravel() == approx([1.2, 1.66, 0, 0.46], abs=0.01)
    (row,) = run["acceptance"].to_dict("records")
    assert (row["status"], row["power_mode"], row["delta_sigma0_db"]) == ("failed", "sar", approx(1.66, abs=0.01))
    assert run["differences"][["mode", "term"]].values.tolist() == [["sar", "power"]] * 2
    offsets = "adding +1.66 +/- 0.01 dB in SAR and +0.46 +/- 0.01 dB in PLRM"
    assert row["message"].endswith(offsets) and offsets in run["findings"]["message"].item()
    steps = run["sigma0_steps"].set_index("mode").loc[["sar", "plrm"]]
    assert set(steps["measured_on"]) == {"twins"} and steps["remaining_db"].tolist() == approx([1.2, 0], abs=0.01)
    here("run", archive, "--out", tmp_path / "drawn", draw=True)
    assert list(tmp_path.glob("drawn/figures/trace-*-power.svg"))


def test_sound_twins_pass_with_their_measured_offset(archive):
    run = audit(campaign(archive))
    (row,) = run["acceptance"].to_dict("records")
    assert row["passed"] and run["findings"].empty
    assert row["delta_sigma0_db"] == approx(0.46, abs=3 * row["delta_sigma0_error_db"])


def test_a_difference_that_no_one_pair_can_show_is_found_in_all_together(archive):
    run = audit(campaign(archive, 12, 10, plrm=0.2))  # A pair's 20 sampled twins give an error of 0.06 dB.
    assert run["acceptance"]["status"].tolist() == ["failed"]
    assert run["differences"][["mode", "term"]].values.tolist() == [["plrm", "power"]] * 12
    assert run["differences"]["size_db"].tolist() == approx([0.2] * 12, abs=0.05)


def test_twins_whose_waveforms_are_empty_fail(archive):
    making.edit(max(campaign(archive).glob("*_R_*")), "i2q2_meas_ku_l1b_echo_plrm", slice(None), to=0)
    (row,) = audit(archive)["acceptance"].to_dict("records")
    assert row["status"] == "failed" and "1 twin with waveforms that are absent, fill or empty" in row["reasons"]


def test_a_reference_without_waveforms_asks_for_none(archive):
    product(archive), with_waveforms(product(archive, **NEW))
    run = audit(archive)
    assert run["acceptance"]["passed"].all() and run["pairs"]["delta_power_db"].isna().all()
