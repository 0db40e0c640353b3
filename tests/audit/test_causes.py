"""The sizes of the faults are worked out by hand from sections 3 and 4.3 of the note."""

import re
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

from sral_batch.audit.causes.diagnosis import diagnose
from sral_batch.audit.causes.grouping import COLUMNS, cause_rows, group_numbers
from sral_batch.audit.causes.hypotheses import HYPOTHESES
from sral_batch.audit.verdict import judge
from sral_batch.config.calibrations import load_calibrations
from sral_batch.tables.storage import frame_of_rows

import making
from making_extracts import AGC_DB, ALTITUDE_M, AT, SETTINGS, TIME_S, extract, within
from running import ROOT, audit

GROUND_DB = 10 * np.log10(6371e3 / (6371e3 + ALTITUDE_M))
SPIKES = 2 * within((7, 7), (90, 91)) - within((150, 150))
# Over bc004, for S3A: SAR, and PLRM if that differs.
FAULTS = {
    "l_ext_only": (0.96, None),
    "antenna_gain_only": (-0.50, None),
    "offset_twice": (0.92, None),
    "offset_reversed": (-0.46, None),
    "calibration_switch": (0.46 * within((0, 99)), None),
}
# Over the sound product.
ADDED = {
    "other_mode": (-19.732, 19.732),
    "ground_speed": (GROUND_DB, 0),
    "sig0_cal_omitted": (-1.234, None),
    "sig0_cal_reversed": (-2.468, None),
    "agc_lag": (np.r_[AGC_DB[1:], AGC_DB[-1]] - AGC_DB, None),
    "constant_bias": (0.13, None),
    "follows_agc": (0.02 * AGC_DB, None),
    "follows_altitude": (1e-5 * (ALTITUDE_M - 8e5), None),
    "follows_time": (1e-4 * (TIME_S - TIME_S[0]), None),
    "unknown": (0.2 * np.sin(AT / 5), None),
}


def diagnoses(made, settings=SETTINGS):
    return diagnose(judge(made, settings), settings)


def named(made, settings=SETTINGS):
    return [each and [each.cause, *each.other_causes] for each in diagnoses(made, settings)]


@pytest.mark.parametrize("spikes", [0, SPIKES], ids=["plain", "with outliers"])
@pytest.mark.parametrize(("collection", "sound"), [("005", 0), ("G62", 0.46)])
@pytest.mark.parametrize("cause", [*FAULTS, *ADDED])
def test_each_fault_is_named(cause, collection, sound, spikes):
    base, (sar, plrm) = (0, FAULTS[cause]) if cause in FAULTS else (sound, ADDED[cause])
    made = extract(base + sar + spikes, plrm=None if plrm is None else base + plrm, collection=collection)
    assert named(made) == [[cause], None if cause == "ground_speed" else [cause]]


@pytest.mark.parametrize(
    ("how", "sar", "plrm"),
    [
        ({}, None, None),
        ({"added": 0.46}, ["other_calibration"], ["other_calibration"]),
        ({"added": -0.25}, ["other_satellite"], ["other_satellite"]),
        ({"added": 0.71, "satellite": "S3B", "collection": "G62"}, ["other_satellite"], ["other_satellite"]),
        ({"added": 18.5218, "plrm": 0.46, "collection": "G62"}, ["azimuth_gain"], None),
        ({"added": 0, "plrm": 19.732}, None, ["other_mode"]),
        ({"added": SPIKES, "plrm": 0}, ["isolated_records"], None),
        ({"added": 0.46 * within((9, 11)), "plrm": 0}, ["isolated_records"], None),
        ({"added": 0.3 * within((9, 20)), "plrm": 0}, ["unknown"], None),
        ({"added": 0.2, "satellite": "S3C"}, None, None),
        # Several fit.
        ({"added": 18.0618, "plrm": 0}, ["other_calibration", "azimuth_gain"], None),
        ({"collection": "G62", "sig0_cal": 0.46}, *[["other_calibration", "sig0_cal_omitted"]] * 2),
        # A fault of both modes must show in both, and one of SAR in SAR alone.
        ({"added": 0.96, "plrm": 0}, ["constant_bias"], None),
        ({"added": -1.234, "plrm": 0.2}, ["constant_bias"], ["constant_bias"]),
        ({"added": 18.0618}, ["constant_bias"], ["constant_bias"]),
        ({"added": GROUND_DB, "plrm": 0.2}, ["ground_speed"], ["constant_bias"]),
        # A product that declares nothing may have been meant for any calibration.
        ({"added": 0.46 - 1.234, "collection": "006"}, ["sig0_cal_omitted"], ["sig0_cal_omitted"]),
        ({"added": 18.5218, "plrm": 0.46, "collection": "006"}, ["azimuth_gain"], ["azimuth_gain"]),
        ({"added": 0, "plrm": 0.46, "collection": "006"}, ["constant_bias"], ["constant_bias"]),
    ],
)
def test_what_is_named_in_each_mode(how, sar, plrm):
    assert named(extract(**how)) == [sar, plrm]


@pytest.mark.parametrize(("bias", "verdict"), [(0.015, "unexplained"), (0.005, "outliers")])
def test_a_small_bias_is_no_set_of_outliers(bias, verdict):
    assert judge(extract(bias), SETTINGS)[0].verdict == verdict
    assert named(extract(bias))[0] == ["constant_bias"]


def test_a_lag_is_named_where_the_agc_seldom_changes():
    agc = 30 + within((50, 119))
    made = extract(within((51, 120)) - within((50, 119)), agc=agc)
    assert (judge(made, SETTINGS)[0].verdict, named(made)[0]) == ("outliers", ["agc_lag"])


def test_a_record_that_a_hypothesis_cannot_test_is_not_explained_by_it():
    assert named(extract(within((0, 0)), agc=30.0))[0] == ["isolated_records"]
    untimed = np.where(within((0, 149)), np.nan, TIME_S)
    assert named(extract(np.where(AT < 150, np.sin(AT), AT / 100), time_s=untimed))[0] == ["unknown"]


@pytest.mark.parametrize(
    ("cause", "slope", "unit"),
    [("follows_agc", 0.02, "dB"), ("follows_altitude", 0.01, "km"), ("follows_time", 1e-4, "second")],
)
def test_the_message_gives_the_slope(cause, slope, unit):
    message = diagnoses(extract(ADDED[cause][0] + SPIKES))[0].message
    assert float(re.search(rf"^consistent with .* slope of (\S+) dB per {unit}", message)[1]) == approx(slope, rel=0.03)


def test_the_sizes_follow_the_calibrations_and_the_side(tmp_path):
    (tmp_path / "more.yaml").write_text("""
calibrations:
  bc004:
    citation: a test
    satellites:
      S3A:
        B: {l_ext_db: -97.66, antenna_gain_db: 83.80, att_cal1_db: 33.242, ptr_ref_sar_db: 38.739,
            ptr_ref_plrm_db: 58.471, sar_azimuth_gain: 64}
  next:
    citation: a test
    based_on: bc004
    satellites: {S3A: {A: {l_ext_db: -96.66, antenna_gain_db: 84.1}, B: {l_ext_db: -94.66, antenna_gain_db: 84.1}}}
""")
    settings, side = replace(SETTINGS, calibrations=load_calibrations(tmp_path / "more.yaml")), within((120, 199))
    assert named(extract(2.0))[0] == ["constant_bias"]
    assert named(extract(2.0), settings)[0] == ["l_ext_only"]
    assert named(extract(2.0 + 2 * side, side=side), settings)[0] == ["l_ext_only"]


def test_the_manual_lists_every_cause():
    sections = (ROOT / "docs/causes.md").read_text().split("\n## ")
    rows = re.findall(r"^\| `(\w+)` \|", sections[0], re.MULTILINE)
    assert rows == [*(each.name for each in HYPOTHESES), "unknown"]


def test_the_real_product_of_2018_has_a_constant_bias_and_the_others_no_cause(real, tmp_path):
    products = audit(real / "products", tmp_path / "results")["products"]
    faulty = products[products["cause"].notna()]
    assert faulty[["level", "cause", "other_causes"]].values.tolist() == [["L1B-S", "constant_bias", ""]] * 2
    assert faulty["cause_size_db"].tolist() == approx([0.476] * 2, abs=5e-4)


def test_products_with_one_fault_are_one_row(archive):
    clean = making.product(archive)
    faulty = [making.product(archive, at, bias=0.96, header={"source": "IPF-SR-1 06.25"}) for at in (100, 200)]
    run = audit(archive)
    assert [run.row(clean)[key] for key in ("cause", "other_causes", "cause_size_db")] == [None] * 3
    row = run.row(faulty[0])
    assert (row["verdict"], row["offset_db"], row["cause"]) == ("unexplained", None, "l_ext_only")
    assert row["cause_size_db"] == row["residual_median_db"] and "consistent with" in row["message"]
    assert run["causes"]["mode"].tolist() == ["plrm", "sar"]
    assert run["causes"].iloc[1].drop(["explanation", "slope"]).to_dict() == {
        "cause": "l_ext_only", "satellite": "S3A", "processing": "marine 005 O", "mode": "sar", "n_products": 2,
        "n_superseded": 0, "start": making.T0 + timedelta(seconds=100), "stop": making.T0 + timedelta(seconds=210),
        "size_db": approx(0.96, abs=0.005), "verdict": "unexplained", "other_causes": "", "example": faulty[0].stem,
        "header_change": "ipf_version: 06.24 -> 06.25",
    }  # fmt: skip


def table(*changes):
    """The causes of products a day apart, each a constant bias of 0.1 dB but for its changes."""
    rows = []
    for day, change in enumerate(changes):
        start = making.T0 + timedelta(days=day)
        row = {"product": f"p{day}", "satellite": "S3A", "line": "marine", "collection": "005", "platform": "O"}
        row |= {"mode": "sar", "start": start, "stop": start, "superseded": False, "verdict": "unexplained"}
        rows.append(row | {"cause": "constant_bias", "other_causes": "", "cause_size_db": 0.1} | change)
    products = frame_of_rows("products", rows)[COLUMNS]
    numbers = group_numbers(products)
    causes = frame_of_rows("causes", cause_rows(products, numbers))
    assert numbers[numbers >= 0].value_counts().sort_index().tolist() == causes["n_products"].tolist()
    return causes


def test_biases_of_different_sizes_are_apart_but_an_ageing_term_is_one_fault():
    sizes = [0.093, 0.1, 0.108, 0.15, 0.152, -0.1]
    biases = table(*({"cause_size_db": size} for size in sizes))
    assert biases[["n_products", "size_db"]].values == approx(np.array([[3, 0.1], [2, 0.151], [1, -0.1]]))
    assert len(table(*({"cause": "sig0_cal_omitted", "cause_size_db": size} for size in sizes))) == 1


def test_a_creeping_bias_does_not_chain_into_one_size():
    rows = table(*({"cause_size_db": size} for size in np.linspace(0.1, 0.4, 150)))
    assert rows["n_products"].sum() == 150 and rows["n_products"].between(5, 17).all()


@pytest.mark.parametrize(
    "other", [{"satellite": "S3B"}, {"collection": None}, {"platform": "R"}, {"line": "land"}, {"mode": "plrm"}]
)
def test_satellites_processings_and_modes_are_apart(other):
    assert table(other, {}, {"timeliness": "NR"})["n_products"].tolist() == [2, 1]


def test_a_row_says_only_what_holds_for_all_its_products():
    first = {"cause": "follows_time", "other_causes": "follows_altitude,follows_agc", "cause_slope": 0.002}
    (row,) = table(
        first | {"superseded": True}, first | {"other_causes": "follows_agc", "verdict": "outliers"}
    ).itertuples()
    assert (row.other_causes, row.verdict, row.n_superseded, row.example) == ("follows_agc", "unexplained", 1, "p1")
    assert "+0.002 dB per second, or with a term linear in the AGC" in row.explanation


def test_the_header_is_held_against_the_last_product_of_the_same_stream():
    clean = {"cause": None, "verdict": "consistent", "ipf_version": "06.24"}
    others = clean | {"timeliness": "NR", "ipf_version": "09.99"}, clean | {"satellite": "S3B", "ipf_version": "01.00"}
    rows = table(clean, *others, {"collection": "006", "ipf_version": "07.01"})
    assert rows["header_change"].tolist() == ["collection: 005 -> 006; ipf_version: 06.24 -> 07.01"]
    assert table({})["header_change"].tolist() == [""]
    pd.testing.assert_index_equal(table(clean).columns, rows.columns)


def test_a_median_of_nothing_is_not_offered_as_the_size_of_a_switch():
    rows = table({"cause": "calibration_switch", "cause_size_db": 0.0}, {})
    assert ["median" in sentence for sentence in rows["explanation"]] == [False, True]
