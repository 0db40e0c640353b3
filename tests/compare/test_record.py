"""The record of a reprocessing: what to deliver again, what joins the two sides, and what was meant."""

from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from pytest import approx

import sral_batch

import making
from making import T0, product
from making_waveforms import NEW, with_waveforms
from running import audit, here, summary, unwrapped

TROPICS = {"lat": np.linspace(0, 2, 800), "agc_ku": 30.0}


def campaign(archive, twins, reference=None):
    """For each entry a pass of 40 s and its twin, with these arguments of `product` and `with_waveforms`."""
    made = []
    for at, twin in enumerate(twins):
        with_waveforms(product(archive, 100 * at, 40, fields=TROPICS, **(reference or {})))
        louder = {mode: twin[mode] for mode in ("sar", "plrm") if mode in twin}
        options = NEW | {key: value for key, value in twin.items() if key not in louder}
        options["fields"] = TROPICS | twin.get("fields", {})
        made.append(with_waveforms(product(archive, 100 * at, 40, **options), less=0.46, **louder).stem)
    return made


def joining(run):
    return run["joining_offsets"].set_index("mode").loc[["sar", "plrm"]]


def test_every_faulty_twin_is_to_be_delivered_again_and_none_moves_the_offset(archive, tmp_path):
    names = campaign(archive, [{}, {"bias": 0.96}, {}, {"fields": {"agc_ku": 31.0}}, {"sar": 0.6}, {}, {}])
    absent = product(archive, 650, 40)
    out = tmp_path / "out"
    assert "To deliver again: 3 products" in here("run", archive, "--out", out)
    listed = pd.read_csv(out / "redeliver.csv")
    assert listed["product"].tolist() == [names[at] for at in (1, 3, 4)] and set(listed["cycle"]) == {80}
    assert listed["size_db"].tolist() == approx([0.5, 1.0, 0.6], abs=0.01)
    assert listed["reason"].tolist() == ["unexplained", "agc", "power"]
    assert "by +1.00 dB, in SAR and PLRM, in 1,600 records, over ocean, from 12:05:00 to 12:05:40" in listed["what"][1]
    assert pd.read_csv(out / "undelivered.csv")["product"].tolist() == [absent.stem]
    tables = sral_batch.load_tables(out)
    assert joining(tables)[["offset_db", "constants_db", "remaining_db"]].values == approx(
        np.array([[0.46, 0.46, 0]] * 2), abs=0.005
    )
    assert tables["sigma0_steps"]["step_db"].tolist() == approx([0.46, 0.46], abs=0.005)


def test_a_few_records_that_are_far_off_are_listed_with_their_size_and_time(archive):
    product(archive), product(archive, 100)
    making.edit(twin := product(archive, **NEW), "scale_factor_ku_l1b_echo_sar_ku", [40, 100], add=2100)
    (twin / "xfdumanifest.xml").unlink()
    (alone := archive / f"{making.name(9000, tail=NEW['tail'])}.zip").touch()
    spiked, unreadable = audit(archive)["redeliver"].to_dict("records")
    assert (spiked["size_db"], spiked["n_records"]) == (approx(21, abs=0.02), 2)
    assert (spiked["fault_start"], spiked["fault_stop"]) == (T0 + timedelta(seconds=2), T0 + timedelta(seconds=5))
    assert (unreadable["product"], unreadable["what"]) == (alone.stem, "it cannot be read: the file is empty")


def test_the_modes_are_never_pooled_where_they_differ(archive, tmp_path):
    old = {"tail": "MAR_O_NT_003", "header": {"source": "IPF-SR-1 06.14"}, "bias": {"sar": 18.062}}
    product(archive, **old), product(archive, **NEW)
    out = tmp_path / "out"
    assert "deliver again" not in here("run", archive, "--out", out)
    tables = sral_batch.load_tables(out)
    assert joining(tables)["offset_db"].tolist() == approx([-17.60, 0.46], abs=0.01)
    assert set(joining(tables)["measured_on"]) == {"scale_factor"}
    (verdict,) = tables["acceptance"].to_dict("records")
    assert verdict["passed"] and pd.isna([verdict[f"delta_{key}_db"] for key in ("mean", "std", "constants")]).all()
    assert (out / "redeliver.csv").read_text().startswith("product,cycle,") and pd.read_csv(out / "redeliver.csv").empty


def test_a_change_of_the_whole_campaign_is_said_once_and_can_be_declared(archive, tmp_path):
    names = campaign(archive, [{"sar": 1.2 + 0.6 * (at == 2)} for at in range(4)])
    run = audit(archive)
    reasons = run["acceptance_reasons"]["reason"].tolist()
    assert sum("+1.2" in each for each in reasons) == 1 and reasons[0].endswith("--expect-power-db sar=1.2")
    assert len(run["redeliver"]) == 4 and joining(run)["offset_db"].tolist() == approx([1.66, 0.46], abs=0.01)

    printed = here("run", archive, "--out", out := tmp_path / "out", "--expect-power-db", "SAR=1.2")
    tables = sral_batch.load_tables(out)
    assert tables["redeliver"][["product", "size_db"]].values.tolist() == [[names[2], approx(0.6, abs=0.01)]]
    assert "+1.20 +/- 0.01 dB remains beyond the constants in SAR" in unwrapped(printed)
    assert "SAR waveforms that differ by +1.2 dB" in tables["acceptance"]["declared"].item()
    assert summary(out)["config"]["expect_power_db"] == {"sar": 1.2}
    assert audit(archive, expect_power_db={"sar": 1.2}, end=T0 + timedelta(seconds=150))["acceptance"]["passed"].item()


def test_a_declared_change_that_was_not_made_fails(archive):
    campaign(archive, [{}, {}])
    assert audit(archive)["acceptance"]["passed"].item()
    assert "where +1.2 dB was declared" in audit(archive, expect_power_db="sar=1.2")["acceptance"]["reasons"].item()


@pytest.mark.parametrize("words", ["1.2", "c=1", "sar=1,2", "sar=nan"])
def test_a_declaration_that_cannot_be_understood_is_refused(archive, tmp_path, words):
    assert "expect_power_db" in here("run", archive, "--out", tmp_path / "out", "--expect-power-db", words, status=2)


def test_a_campaign_on_another_calibration_than_expected_fails(archive, tmp_path):
    product(archive), product(archive, tail="MR1_R_NT_006", header={"processing_baseline": "SR__L1M.006.01.00"})
    assert audit(archive)["acceptance"]["passed"].item()
    assert audit(archive, expect_calibration="BC004")["acceptance"]["passed"].item()
    run = audit(archive, expect_calibration="bc006.2")
    assert run["acceptance"]["status"].item() == "failed"
    assert run["redeliver"][["reason", "size_db"]].values.tolist() == [["unexpected_calibration", approx(-0.46)]]
    assert "expect_calibration" in here("run", archive, "--out", tmp_path / "o", "--expect-calibration", "x", status=2)


def test_the_verdict_on_an_earlier_delivery_can_be_had_again(archive, tmp_path):
    product(archive), product(archive, **NEW | {"bias": 0.96}, made=10), product(archive, **NEW, made=20)
    for days, status in ((15, "failed"), (20, "passed"), (None, "passed")):
        run = audit(archive, tmp_path / f"{days}", **({"as_of": T0 + timedelta(days=days)} if days else {}))
        assert run["acceptance"]["status"].item() == status
    assert abs(pd.Timestamp(run.summary["time"]) - pd.Timestamp.now("UTC")) < timedelta(hours=1)
    assert "no product had been created" in here(
        "run", archive, "--out", tmp_path / "o", "--as-of", "2020-01-01", status=2
    )


def test_a_watch_replays_a_night_without_the_products_that_came_later(archive):
    for start, made in ((0, 1), (20_000, 40)):
        product(archive, start, made=made)
    for days, last_s in ((34, 10), (41, 20_010)):
        gaps = audit(archive, archive.with_name(f"{days}"), watch=True, as_of=T0 + timedelta(days=days))["overdue"]
        assert gaps["stopped_after"].max() == T0 + timedelta(seconds=last_s)
