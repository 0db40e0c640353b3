"""Where twins differ in sigma0: the sums on tracks made in memory, and then the table of a run."""

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from sral_batch.compare.profile_sums import KEYS, JobSums, pair_sums
from sral_batch.compare.profiles import profile_rows
from sral_batch.extracts.model import Track

import making_level2
from making import product
from making_waveforms import NEW, with_waveforms
from running import audit

PAIR = dict.fromkeys(KEYS, "x") | {"seam": False}
TIME_S = (20 * np.arange(150)[:, None] + np.arange(20) / 20).ravel()
PASS = Track(TIME_S, TIME_S * 0.054 - 81, 200 + TIME_S / 30, 3.0 * (TIME_S > 2000))


def profiles(differences, track=PASS, **columns):
    sums = JobSums()
    for delta_db in differences:
        for _, block in pair_sums(PAIR | columns, "sar", track, slice(None), np.asarray(delta_db, float)):
            sums.add(block)
    return [profile_rows(pd.DataFrame(block)) for block in sums.blocks()]


def test_each_view_has_the_plain_means_and_counts_of_its_places():
    differences = np.random.default_rng(0).normal(PASS.lat / 100, 0.3, (3, len(TIME_S)))
    (table,) = profiles(differences)
    twins = pd.DataFrame(
        {"lat": PASS.lat // 5 * 5 + 2.5, "lon": PASS.lon // 5 * 5 + 2.5 - 360, "delta": differences.mean(axis=0)}
    ).assign(surface=np.where(PASS.surface, "land", "ocean"))
    for by, keys in {"latitude": ["lat"], "surface": ["surface"], "cell": ["lat", "lon"]}.items():
        found, plain = table[table["by"] == by].set_index(keys).sort_index(), twins.groupby(keys)["delta"]
        assert list(found["delta_sigma0_db"]) == approx(list(plain.mean()))
        assert found["n_records"].to_dict() == (3 * plain.size()).to_dict() and set(found["n_pairs"]) == {3}


@pytest.mark.parametrize("group", [np.arange(3000), TIME_S // 20, PASS.lat // 5], ids=["none", "second", "pair"])
def test_the_truth_lies_within_two_errors_whichever_twins_share_their_noise(group):
    random = np.random.default_rng(0)
    tables = [profiles(random.normal(0, 0.3, (20, 3000))[:, group.astype(int)])[0] for _ in range(30)]
    bands = pd.concat(tables).query("by == 'latitude'")
    assert 0.9 < (bands["delta_sigma0_db"].abs() < 2 * bands["error_db"]).mean() < 0.995


def test_twins_that_agree_to_the_last_digit_still_have_the_error_of_their_rounding():
    (table,) = profiles([0 * TIME_S + 0.07])
    rounding_db = np.std(np.subtract(*np.random.default_rng(0).uniform(-0.005, 0.005, (2, 100_000))))
    assert table.query("surface == 'ocean'")["error_db"].item() == approx(rounding_db / np.sqrt(101), rel=0.02)


def test_a_pole_and_the_date_line_have_a_cell_and_a_lost_position_has_only_a_surface():
    lat, lon, surface = np.array([[90, -90, np.nan, 1], [180, 360, 0, np.nan], [2, 2, np.nan, 9]])
    (table,) = profiles([[1, 2, 3, 4]], Track(np.zeros(4), lat, lon, surface))
    views = {by: rows.dropna(axis=1) for by, rows in table.set_index("delta_sigma0_db").groupby("by")}
    assert views["cell"][["lat", "lon"]].T.to_dict("list") == {1: [87.5, -177.5], 2: [-87.5, 2.5]}
    assert views["latitude"]["lat"].to_dict() == {1: 87.5, 2: -87.5, 4: 2.5}
    assert views["surface"]["surface"].to_dict() == {1.5: "continental_ice", 3.5: "unknown"}
    assert table["error_db"].isna().all(), "one second cannot show its scatter"


@pytest.mark.parametrize("columns", [{"seam": True}, {"candidate_processing": "marine NR stream"}])
def test_seams_and_streams_are_no_migration(columns):
    assert profiles([0 * TIME_S]) and not profiles([0 * TIME_S], **columns)


def test_a_run_shows_a_difference_that_follows_the_latitude_without_the_constants(archive):
    for start in (-1500, -400, 400, 1500):
        lat = 80 * np.sin((start + np.arange(20 * 30) / 20) / 1000)
        with_waveforms(product(archive, start, 30))
        with_waveforms(product(archive, start, 30, **NEW), sar=0.08 * np.sin(np.radians(lat)), less=0.46)
    bands = audit(archive)["twin_profiles"].query("by == 'latitude'")
    sar, plrm = (bands[bands["mode"] == mode] for mode in ("sar", "plrm"))
    assert (sar["lat"].min(), sar["lat"].max()) == (-77.5, 77.5)
    assert list(sar["delta_sigma0_db"]) == approx(list(0.08 * np.sin(np.radians(sar["lat"]))), abs=0.004)
    assert list(plrm["delta_sigma0_db"]) == approx([0] * len(sar), abs=0.002)


def test_level_2_shows_what_constants_and_system_bias_leave_over_the_ocean(archive):
    making_level2.product(archive, land=lambda since: since >= 6)
    making_level2.product(archive, land=lambda since: since >= 6, rest=0.25, **making_level2.G62)
    making_level2.product(archive, 3029, biases=None)
    making_level2.product(archive, 3029, rest=5, **making_level2.G62)
    rows = audit(archive, level="L2")["twin_profiles"].query("by == 'surface'")
    assert rows[["mode", "surface", "n_records"]].to_numpy().tolist() == [["plrm", "ocean", 6], ["sar", "ocean", 6]]
    assert list(rows["delta_sigma0_db"]) == approx([0.25, 0.25], abs=0.011)


@pytest.mark.parametrize("n_sound", [0, 1])
def test_a_cycle_is_left_out_where_level_1_overrules_the_offset_of_a_twin(archive, n_sound):
    for start, cycle, wrong_db in [(0, 80, 0.46), (3029, 81, 0)][: 1 + n_sound]:
        source = product(archive, start, cycle=cycle, bias=wrong_db)
        making_level2.product(archive, start, cycle=cycle, files=["standard"], shift=wrong_db, sources=[source])
        making_level2.product(archive, start, cycle=cycle, **making_level2.G62)
    rows = audit(archive, level=["L1B", "L2"])["twin_profiles"].query("by == 'surface'")
    assert list(rows["n_pairs"]) == [1, 1] * n_sound
    assert list(rows["delta_sigma0_db"]) == approx([0, 0] * n_sound, abs=0.011)
