"""Learning a calibration: the sums against the tests' own budget, and what the audit then makes of products."""

import math
import shutil

import numpy as np
import pytest
import yaml
from typer.testing import CliRunner

import sral_batch
from sral_batch.archive.names import known_name
from sral_batch.audit.estimate_constants import SeveralSums, estimate_constants, implied_sums
from sral_batch.audit.separate_sums import RefusedFit
from sral_batch.audit.verdict import judge
from sral_batch.cli import app
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.model import Config
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UsageError
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics.calibration import Calibration, Calibrations
from sral_batch.pipeline.one_product import read_one_product
from sral_batch.reading.header import Header

import making
import making_level2
from running import here

DAY = 86400
SHIPPED = load_calibrations()
NEW = {"tail": "MAR_O_NT_G62"}


def note_sum_db(mode):
    """Of S3A's bc004, which the tests also give to S3C."""
    loss, gain, attenuation, *references = making.NOTE["S3A"]
    fixed = 10 * math.log10((4 * math.pi) ** 3 / (299792458 / 13.575e9) ** 2 / (64 if mode == "sar" else 1))
    return fixed + loss - gain - attenuation - references[mode == "plrm"]


def extract(day=0, bias=0.0, *, side=0, sig0_cal=2.0, agc=30.0, count=200, **naming):
    """Rounded as a product stores it. `bias` is added to bc004: a number, one a record, or either by mode."""
    name = known_name(making.name(day * DAY, **naming))
    at, modes = np.arange(count), {}
    altitude, agc = 810e3 + 50.0 * at, agc + 1.0137 * (at // 50)
    time = (name.start - making.T0.replace(year=2000, month=1, day=1, hour=0)).total_seconds() + at / 20
    for mode in ("sar", "plrm")[: 1 if name.level == "L1A" else 2]:
        scale = making.bc004_db(name.satellite, mode, altitude, 7500.0, agc, sig0_cal)
        scale += bias[mode] if isinstance(bias, dict) else bias
        zeros = np.zeros(count)
        inputs = scale.round(2), altitude, agc.round(2), zeros + round(sig0_cal, 2), zeros + side, zeros + 7500
        modes[mode] = Records(time, zeros, zeros, zeros, *inputs)
    return Extract(name, Header(name, None, name.satellite, None, None, None, None, False), modes)


def estimated(extracts):
    return estimate_constants([each for one in extracts for each in implied_sums(one, SHIPPED, 0.016)], SHIPPED, 0.016)


def learnt_from(extracts, name="mine", calibrations=SHIPPED):
    learnt = {}
    for lesson in estimated(extracts):
        learnt.setdefault(lesson.satellite, {})[lesson.side] = lesson.learnt
    both = Calibrations(calibrations.by_name | {name: Calibration.from_learnt(name, "a test", learnt)})
    return Calibrations.from_json(both.to_json())


def outcome(one, calibrations, **settings):
    (result,) = {
        (each.verdict.value, each.fitted, None if each.offset_db is None else round(each.offset_db, 2))
        for each in judge(one, AuditSettings(calibrations, **settings))
    }
    return result


@pytest.mark.parametrize(
    ("kind", "offset_db"),
    [({"satellite": "S3C", **NEW}, None), ({"side": 1}, None), (NEW, 0.46 - 0.76)],
    ids=["S3C", "side B", "006.02 departs from the note"],
)
def test_those_products_and_later_ones_are_consistent_and_one_that_is_off_is_not(kind, offset_db):
    known = learnt_from([extract(day, 0.76, sig0_cal=2 + 0.0043 * day, **kind) for day in range(5)])
    for day in (-9, 0, 400):
        assert outcome(extract(day, 0.76, sig0_cal=2.3149, **kind), known) == ("consistent", "mine", offset_db)
    for off in (-0.05, 0.05):
        assert outcome(extract(400, 0.76 + off, **kind), known) == ("unexplained", None, None)
    (judgement, _) = judge(extract(400, 0.81, **kind), AuditSettings(known))
    assert np.median(judgement.residual_db) == pytest.approx(0.05, abs=0.005)
    assert "mine is a learnt calibration" in judgement.message
    assert outcome(extract(), known) == ("consistent", "bc004", 0.46)
    assert outcome(extract(400, 0.46, **NEW), known) == ("consistent", "bc006.2", 0.0)


def test_a_learnt_calibration_is_no_excuse_for_another_baseline_and_can_be_the_target():
    known = learnt_from([extract(day, 0.76, **NEW) for day in range(3)])
    assert outcome(extract(9, 0.76), known)[:2] == ("other_calibration", "mine")
    assert outcome(extract(9), known, target_calibration="mine") == ("consistent", "bc004", 0.76)
    assert outcome(extract(9, satellite="S3B"), known, target_calibration="mine") == ("consistent", "bc004", None)


def test_published_constants_keep_the_products_that_they_explain():
    known = learnt_from([extract(0), extract(1, 1.3, side=1)])
    assert [(each.fitted, each.message) for each in judge(extract(5), AuditSettings(known))] == [("bc004", "")] * 2
    on_b = np.arange(200) >= 120
    assert outcome(extract(5, 1.3 * on_b, side=on_b), known) == ("consistent", "mine", None)


def test_what_is_learnt_from_l1a_says_nothing_of_plrm():
    known = learnt_from([extract(0, 0.3, satellite="S3C", level="l1a")])
    verdicts = [each.verdict.value for each in judge(extract(1, 0.3, satellite="S3C"), AuditSettings(known))]
    assert verdicts == ["consistent", "not_auditable"]
    with pytest.raises(UsageError, match="PLRM"):
        known.require("mine", "S3C", "A", "plrm")


def test_the_uncertainty_covers_the_error_and_rounding_alone_makes_no_outlier():
    noise, ratios = np.random.default_rng(1), []
    for count in [1, 2, 8] * 20:
        bias = {"sar": noise.uniform(-2, 2), "plrm": noise.uniform(-2, 2)}
        *used, later = (
            extract(day, bias, sig0_cal=noise.uniform(1, 2), agc=noise.uniform(20, 40), satellite="S3C")
            for day in range(count + 1)
        )
        known = learnt_from(used)
        assert outcome(later, known)[0] == "consistent"
        for mode, each in known.get("mine").learnt["S3C"]["A"].sums.items():
            ratios.append((each.sum_db - note_sum_db(mode) - bias[mode]) / each.uncertainty_db)
    assert 0.5 < np.std(ratios) < 1.2 and np.abs(ratios).max() < 3


@pytest.mark.parametrize(
    ("biases", "dates"),
    [
        ([0.3] * 3 + [0.35] * 2, ["from bc004): 2023-03-04T12:00:00 to 2023-03-06", "2023-03-07T12:00:00 to"]),
        ([0.3] * 30 + [0.32] * 2, ["2023-04-03T12:00:00 to 2023-04-04"]),
        ([0.3, 0.5] * 3, ["to 2023-03-08", "to 2023-03-09"]),
        ([0.3 + 0.1 * (np.arange(200) >= 100)], ["to 2023-03-04T12:00:04", "2023-03-04T12:00:06 to"]),
        ([{"sar": 0.3, "plrm": 0.3}, {"sar": 0.3, "plrm": 0.4}], ["PLRM"]),
    ],
    ids=["a step", "a small late step", "interleaved", "within a product", "in one mode"],
)
def test_two_sums_are_refused_with_their_dates(biases, dates):
    assert all(date in refusal_of([extract(day, bias) for day, bias in enumerate(biases)]) for date in dates)


def refusal_of(extracts, untried=()):
    sums = [each for one in extracts for each in implied_sums(one, SHIPPED, 0.016)]
    with pytest.raises(SeveralSums, match="two levels") as refusal:
        estimate_constants(sums, SHIPPED, 0.016)
    return RefusedFit(sums, list(untried), Config(), None, SHIPPED, 0.016).message(refusal.value, lambda _: "")


def test_bounds_keep_clear_of_abutting_products_that_were_not_tried():
    untried = [known_name(making.name(start)) for start in (10, DAY - 10)]
    message = refusal_of([extract(0, 0.3), extract(1, 0.5)], untried)
    assert "to 2023-03-04T12:00:09" in message and "2023-03-05T12:00:01 to" in message


def test_a_sum_that_no_selection_gives_has_no_bounds():
    assert "no selection parts" in refusal_of([extract(0, 0.3), extract(0, 0.5, made=2)])


@pytest.mark.parametrize("lrm_from_s", [8, 2, 0])
def test_records_in_lrm_teach_nothing(archive, tmp_path, lrm_from_s):
    making_level2.product(archive, lrm=lambda since: since >= lrm_from_s)
    here("run", archive, "--level", "L2", "--out", tmp_path / "out")
    output = fit(tmp_path / "out", "--name", "x", "--to", file := tmp_path / "x.yaml")
    if lrm_from_s:
        stated = yaml.safe_load(file.read_text())["calibrations"]["x"]["learnt"]["S3A"]["A"]["sar"]
        assert stated["sum_db"] == pytest.approx(note_sum_db("sar"), abs=0.005)
        assert stated["n_records"] == 20 * lrm_from_s
    else:
        assert "no valid record" in output and not file.exists()


def test_a_drift_is_refused():
    with pytest.raises(UsageError, match="levels"):
        estimated([extract(day, 0.002 * day) for day in range(30)])
    with pytest.raises(UsageError, match="no constant describes"):
        estimated([extract(0, np.linspace(0, 0.2, 200))])


def test_faulty_records_and_an_outlying_product_do_not_move_the_sum():
    biases = [0.3 + 9 * (np.arange(200) % 40 == 0)] * 12
    biases[4], biases[7] = 1.3, np.linspace(0, 1, 200)
    extracts = [extract(day, bias) for day, bias in enumerate(biases)]
    (lesson,) = estimated(extracts)
    assert lesson.learnt.sums["sar"].sum_db == pytest.approx(note_sum_db("sar") + 0.3, abs=0.002)
    assert set(lesson.left_out) == {extracts[at].name.product for at in (4, 7)}
    assert len(lesson.products) == 10


def test_the_sums_of_one_real_product_hold_for_the_others(real):
    paths = sorted((real / "products").glob("S3B_SR_1_SRA____*"))
    extracts = [read_one_product(path, AuditSettings(SHIPPED), as_in_a_run=False).judged()[0] for path in paths]
    for one in extracts:
        known = Calibrations({"mine": learnt_from([one]).get("mine"), "bc006.2": SHIPPED.get("bc006.2")})
        (lesson,) = estimated([one])
        assert abs(lesson.departure_db["bc004"]["sar"]) < 0.008
        known.by_name["bc004"] = Calibration("bc004", "", "000.00", None, {})
        assert {outcome(other, known)[:2] for other in extracts} == {("consistent", "mine")}


def fit(*words):
    result = CliRunner().invoke(app, ["fit", *map(str, words)])
    return str(result.exception) if isinstance(result.exception, UsageError) else result.output


def test_from_a_run_to_a_file_and_back(archive, tmp_path):
    out, file = tmp_path / "results", tmp_path / "learnt.yaml"
    s3c = [making.product(archive, day * DAY, 2, bias=0.9, satellite="S3C", **NEW) for day in range(2)]
    departing = [making.product(archive, day * DAY, 2, bias=0.76, **NEW) for day in (5, 6)]
    old = making.product(archive, 0, 2)
    here("run", archive, "--out", out)
    shutil.move(archive, away := tmp_path / "away")

    assert "two levels" in fit(out, "--name", "x", "--to", file)
    assert "published" in fit(out, "--name", "BC005", "--to", file)
    assert "matches the selection" in fit(out, "--name", "x", "--to", file, "--satellite", "S3B")
    assert "no valid record from side B" in fit(out, "--name", "x", "--to", file, "--side", "b")
    assert "never written to" in fit(out, "--name", "x", "--to", archive / "x.yaml")
    assert "not written by" in fit(out, "--name", "x", "--to", out / "summary.json")
    assert not file.exists()
    assert "s3c (learnt)" in fit(out, "--name", "S3C", "--to", file, "--satellite", "S3C")
    assert "from bc006.2" in fit(out, "--name", "real", "--to", file, "--satellite", "S3A", "--baseline", "G62")
    stated = yaml.safe_load(file.read_text())["calibrations"]["s3c"]["learnt"]["S3C"]["A"]
    assert stated["products"] == [folder.stem for folder in s3c]
    assert stated["plrm"]["sum_db"] == pytest.approx(note_sum_db("plrm") + 0.9, abs=0.005)

    shutil.move(away, archive)
    output = here("run", archive, "--out", out, "--calibrations", file, "--strict", draw=True)
    rows = sral_batch.load_tables(out)["products"].query("mode == 'sar'").set_index("product")
    rows = rows.loc[[folder.stem for folder in (*s3c, *departing, old)]]
    assert rows["fitted_calibration"].tolist() == ["s3c", "s3c", "real", "real", "bc004"]
    assert rows["learnt"].tolist() == [True, True, True, True, False]
    np.testing.assert_allclose(rows["offset_db"].astype(float), [np.nan, np.nan, -0.3, -0.3, 0.46], atol=0.005)
    assert "real (learnt)" in output and "real (learnt)" in (out / "report.html").read_text()


def test_several_processes_learn_the_same_and_name_a_lost_extract(archive, tmp_path, monkeypatch):
    out, one, several = tmp_path / "results", tmp_path / "one.yaml", tmp_path / "several.yaml"
    lost = making.product(archive, 0, 2)
    here("run", archive, "--out", out)
    (pack,) = (out / "extracts").glob("*.parquet")
    kept = [making.product(archive, day * DAY, 2) for day in (1, 2, 3)]
    here("run", archive, "--out", out)
    pack.unlink()
    fit(out, "--name", "x", "--to", one)
    monkeypatch.setattr("sral_batch.pipeline.fit.PRODUCTS_A_PROCESS", 1)
    monkeypatch.setattr("sral_batch.pipeline.fit.available_cores", lambda: 2)
    assert f"no sound extract of 1 product, such as {lost.stem}" in fit(out, "--name", "x", "--to", several)
    assert several.read_text() == one.read_text()
    stated = yaml.safe_load(several.read_text())["calibrations"]["x"]["learnt"]["S3A"]["A"]
    assert stated["products"] == [folder.stem for folder in kept]


def test_a_learnt_calibration_cannot_pass_for_a_published_one(tmp_path):
    entry = {"sar": {"sum_db": 1, "uncertainty_db": 0}, "declared": [], "start": "2024-01-01", "stop": "2024-01-01"}
    learnt = {"citation": "x", "learnt": {"S3C": {"A": entry}}}
    child = {"citation": "y", "based_on": "mine", "satellites": {"S3C": {"A": {}}}}
    for content, cause in (({"bc006.2": learnt}, "a name of its own"), ({"mine": learnt, "child": child}, "is learnt")):
        (tmp_path / "more.yaml").write_text(yaml.safe_dump({"calibrations": content}))
        with pytest.raises(UsageError, match=cause):
            load_calibrations(tmp_path / "more.yaml")
