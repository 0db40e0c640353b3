"""A product that holds more than one calibration. From bc004 to bc006.2, S3A rises by 0.46 dB."""

import zipfile
from dataclasses import replace
from datetime import timedelta

import hypothesis
import hypothesis.strategies as st
import numpy as np
import pytest
from pytest import approx

from sral_batch.audit.rows import record_blocks
from sral_batch.audit.verdict import judge
from sral_batch.config.calibrations import load_calibrations

import making
from making_extracts import ALTITUDE_M, AT, SETTINGS, N, extract, within
from running import audit

OLD, NEW = ("bc004", 0.46), ("bc006.2", 0)


def segments_of(judgement):
    return [(*segment, judgement.offsets_db[segment.calibration]) for segment in judgement.segments]


def offsets(judgement):
    return judgement.record_offsets_db(SETTINGS)


@pytest.mark.parametrize("collection", ["005", "G62", "006"])
@pytest.mark.parametrize(
    ("new", "segments"),
    [
        ([(190, 199)], [(0, 189, *OLD), (190, 199, *NEW)]),
        ([(0, 99)], [(0, 99, *NEW), (100, 199, *OLD)]),
        ([(15, 199)], [(0, 14, *OLD), (15, 199, *NEW)]),
        ([(20, 59), (150, 199)], [(0, 19, *OLD), (20, 59, *NEW), (60, 149, *OLD), (150, 199, *NEW)]),
        ([(4, 49)], [(0, 3, *OLD), (4, 49, *NEW), (50, 199, *OLD)]),
    ],
)
def test_ten_records_in_a_row_make_a_segment(collection, new, segments):
    for judgement in judge(extract(0.46 * within(*new), collection=collection), SETTINGS):
        assert (segments_of(judgement), judgement.offset_db, judgement.has_offsets) == (segments, None, True)
        assert offsets(judgement) == approx(0.46 * (1 - within(*new)))
        assert judgement.verdict != "consistent"
        assert f"switches calibration, so each segment has its own offset: {segments[0][2]} in" in judgement.message


def test_nine_in_a_row_are_isolated_records_with_their_own_offset():
    new = within((3, 3), (100, 108))
    sar, _ = judge(extract(0.46 * new), SETTINGS)
    assert (sar.verdict, sar.offset_db, segments_of(sar)) == ("outliers", 0.46, [])
    assert offsets(sar) == approx(0.46 * (1 - new))
    assert "10 records on bc006.2" in sar.message


def test_records_that_alternate_have_no_common_offset():
    sar, _ = judge(extract(0.46 * (AT % 2)), SETTINGS)
    assert (sar.verdict, sar.offset_db, segments_of(sar), sar.has_offsets) == ("unexplained", None, [], True)
    assert offsets(sar) == approx(0.46 * (1 - AT % 2))


def test_fill_and_outliers_break_no_segment_and_take_their_neighbours_offset():
    new = within((150, 169))
    added = 0.46 * new + 3 * within((20, 20), (155, 155), (164, 165))
    sar, _ = judge(extract(added, altitude_m=np.where(within((30, 40), (158, 161)), np.nan, ALTITUDE_M)), SETTINGS)
    assert segments_of(sar) == [(0, 149, *OLD), (150, 169, *NEW), (170, 199, *OLD)]
    assert offsets(sar) == approx(0.46 * (1 - new))


def test_an_outlier_among_isolated_records_goes_with_them_and_one_beside_them_does_not():
    new = within((50, 54), (120, 120))
    sar, _ = judge(extract(0.46 * new + within((52, 52), (121, 121))), SETTINGS)
    assert offsets(sar) == approx(0.46 * (1 - new))


def test_an_isolated_record_does_not_cut_a_segment():
    new = within((100, 139), (141, 199))
    sar, _ = judge(extract(0.46 * new), SETTINGS)
    assert segments_of(sar) == [(0, 99, *OLD), (100, 199, *NEW)]
    assert offsets(sar) == approx(0.46 * (1 - new))


@pytest.mark.parametrize(
    ("plrm", "outcome"),
    [(0, ("consistent", *OLD)), (0.46, ("other_calibration", *NEW)), (0.2, ("unexplained", None, None))],
)
def test_one_mode_can_switch_alone(plrm, outcome):
    switching, other = judge(extract(0.46 * within((100, 199)), plrm=plrm), SETTINGS)
    assert segments_of(switching) == [(0, 99, *OLD), (100, 199, *NEW)]
    assert (other.verdict, other.fitted, other.offset_db, segments_of(other)) == (*outcome, [])


def test_calibrations_with_equal_constants_are_one():
    sar, plrm = judge(extract(18.0618 * within((0, 79)), plrm=0), SETTINGS)
    assert segments_of(sar) == [(0, 79, "pre-bc004", approx(-17.6018, abs=1e-4)), (80, 199, *OLD)]
    assert (plrm.verdict, plrm.offset_db, segments_of(plrm)) == ("consistent", 0.46, [])


@pytest.mark.parametrize(
    ("added", "plrm"), [(0.46 * within((0, 99)) + 0.2 * within((179, 199)), None), (0.46 * within((3, 199)), 0)]
)
def test_no_record_has_an_offset_where_too_few_fit_or_the_modes_disagree(added, plrm):
    sar, _ = judge(extract(added, plrm=plrm), SETTINGS)
    assert (sar.verdict, segments_of(sar), sar.has_offsets) == ("unexplained", [], False)
    assert np.isnan(offsets(sar)).all()


def test_rounding_between_two_close_calibrations_is_no_switch(tmp_path):
    (tmp_path / "near.yaml").write_text(
        "calibrations: {near: {citation: a test, based_on: bc004, satellites: {S3A: {A: {l_ext_db: -98.632}}}}}"
    )
    settings = replace(SETTINGS, calibrations=load_calibrations(tmp_path / "near.yaml"))
    sar, _ = judge(extract(0.011), settings)
    assert all(0 < sar.fits[name].n_matching < 0.9 * N for name in ("bc004", "near"))
    assert not sar.has_offsets


def test_a_side_with_no_constants_takes_no_neighbours_offset():
    sar, _ = judge(extract(0.46 * within((100, 199)), side=within((20, 29))), SETTINGS)
    assert np.flatnonzero(np.isnan(offsets(sar))).tolist() == list(range(20, 30))


@hypothesis.given(st.lists(st.integers(1, N - 1), min_size=1, max_size=12), st.sampled_from(["005", "G62", "006"]))
def test_however_a_product_switches_no_record_gets_a_wrong_offset(switches, collection):
    new = np.searchsorted(sorted(switches), AT, side="right") % 2
    mixed = extract(0.46 * new, collection=collection)
    for judgement, block in zip(judge(mixed, SETTINGS), record_blocks(mixed, False, SETTINGS), strict=True):
        wanted = extract(0.46).modes[block["mode"]].scale_factor_db
        assert block["corrected_db"] == approx(wanted, abs=1e-9)
        assert np.all(block["fitted_calibration"] == np.where(new, "bc006.2", "bc004"))
        constants = judgement.record_constants_db(SETTINGS)
        assert constants - constants[0] == approx(0.46 * new)
        covered = [at for first, last, *_ in segments_of(judgement) for at in range(first, last + 1)]
        assert covered in ([], AT.tolist())


def test_the_tables_give_segments_and_no_common_offset(archive):
    folder = making.product(archive, bias=0.46 * within((160, 199)))
    making.edit(folder, "time_l1b_echo_sar_ku", 160, to=np.nan)
    making.product(archive, 100)
    run = audit(archive)
    row = run.row(folder)
    assert (row["offset_db"], row["offsets_by_record"], row["n_segments"]) == (None, True, 2)
    assert row["product"] not in set(run["offsets"]["product"])
    rows = run["segments"].query("mode == 'sar'")
    columns = ["first_record", "last_record", "fitted_calibration", "offset_db"]
    assert rows[columns].values.tolist() == [[0, 159, *OLD], [160, 199, *NEW]]
    seconds = (rows[["start", "stop"]] - making.T0) / timedelta(seconds=1)
    assert seconds.values.ravel() == approx([0, 7.95, 8.05, 9.95])
    assert len(run["segments"]) == 4


def test_a_real_product_whose_end_was_corrected(real, archive):
    with zipfile.ZipFile(next(real.glob("products/S3B_SR_1_SRA____20210720*.zip"))) as packed:
        packed.extractall(archive)
    for tag in ("sar_ku", "plrm"):
        making.edit(next(archive.iterdir()), f"scale_factor_ku_l1b_echo_{tag}", slice(-40, None), add=42)
    rows = audit(archive)["segments"][["last_record", "offset_db"]]
    assert rows.values.tolist() == [[481, 0.42], [521, 0], [469, 0.42], [509, 0]]
