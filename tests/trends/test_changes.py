"""Steps and slopes, in simulated series and through a run."""

import numpy as np
import pytest
from pytest import approx

from benchmarks.trends import red_noise, ten_day_mean
from sral_batch.simulate.archive import ArchiveSpecification, simulate
from sral_batch.trends.changepoints import fit_series

from making import product
from running import audit

DAY, YEAR = 86400, 365.25 * 86400
SAMPLINGS = {
    "every pass": np.arange(0, 2 * YEAR, 3029.0),
    "one a cycle": np.arange(0, 6 * YEAR, 27.0 * DAY),
    "five a cycle, together": (np.arange(0, 6 * YEAR, 27.0 * DAY)[:, None] + np.arange(5) * 3029).ravel(),
    "a year missing": np.concatenate([np.arange(0, YEAR, DAY / 4), np.arange(2 * YEAR, 3 * YEAR, DAY / 4)]),
}


def ageing(time_s, seed):
    """1 dB a year at first and slower later, with noise and in stored steps."""
    noise = np.random.default_rng(seed).normal(0, 0.002, len(time_s))
    return np.round(1.5 * (1 - np.exp(-time_s / YEAR / 1.5)) + noise, 2)


def steps(time_s, values, min_step_db=0.03, ages=True):
    found = fit_series(np.asarray(time_s, float), np.asarray(values, float), min_step_db, ages=ages).steps
    return [(step.before, step.after, step.size_db) for step in found]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_drift_rounding_and_single_bad_products_are_no_steps(sampling, seed):
    time = SAMPLINGS[sampling]
    values = ageing(time, seed)
    values[[0, 20, 40, 41, -1]] += [0.5, 18, 0.2, 0.46, -1]
    assert steps(time, values) == []


@pytest.mark.parametrize("size", [0.08, -0.08, 0.46, -18.06])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_a_step_is_found_in_its_place_and_at_its_size(sampling, size):
    time = SAMPLINGS[sampling]
    at = len(time) * 2 // 3
    values = ageing(time, 0) + size * (np.arange(len(time)) >= at)
    assert steps(time, values) == [(at - 1, at, approx(size, abs=0.015))]


def test_a_bad_product_at_the_switch_is_named_neither_before_nor_after_it():
    assert steps(np.arange(5) * 3029.0, np.array([0, 0, 0.2, 0.46, 0.46])) == [(1, 3, approx(0.46))]


def test_noisy_products_raise_the_threshold():
    time = np.arange(5000) * 3029.0
    assert steps(time, np.random.default_rng(1).normal(0, 0.03, len(time))) == []


def test_the_drift_leaves_steps_out():
    time = SAMPLINGS["one a cycle"]
    values = np.round(0.25 * time / YEAR + 0.3 * (time > 3 * YEAR), 2)
    assert fit_series(time, values, 0.03).mean_slope()[0] == approx(0.25, abs=0.002)


@pytest.mark.parametrize("days", [1 / 24, 1, 13])
def test_small_steps_and_the_slope_of_an_ageing_instrument(days):
    time = np.arange(0, 8 * YEAR, days * DAY)
    years = time / YEAR
    put = {0.1: -0.04, 0.6: 0.05, 1.5: -0.04, 4.2: 0.04, 6.5: -0.05}
    values = 1.6 * (1 - np.exp(-years / 2.7)) + 0.01 * np.sin(2 * np.pi * years)
    values += sum(size * (years > at) for at, size in put.items()) + np.random.default_rng(1).normal(
        0, 0.002, len(time)
    )
    fit = fit_series(time, np.round(values, 2), 0.03)
    assert [(step.after, step.size_db) for step in fit.steps] == [
        (np.searchsorted(years, at, "right"), approx(size, abs=0.015)) for at, size in put.items()
    ]
    slope, error = fit.slopes(time[::7])
    assert (np.abs(slope - 1.6 / 2.7 * np.exp(-years[::7] / 2.7)) < 3 * error).all()
    assert np.median(error) < 0.01
    assert np.abs(fit.values_db() - values).max() < 0.015
    assert fit.detection_limit.typical_db < 0.04


@pytest.mark.parametrize("days", [1 / 8, 10])
def test_noise_that_lasts_for_weeks_widens_the_errors_and_is_no_step(days):
    time = np.arange(0, 3 * YEAR, days * DAY)
    within = []
    for seed in range(4):
        values = 0.2 * time / YEAR + red_noise(np.random.default_rng(seed), time, 0.015)
        fit = fit_series(time, np.round(values, 2), 0.03)
        assert fit.steps == []
        slope, error = fit.slopes(np.linspace(0, time[-1], 40))
        within += list(np.abs(slope - 0.2) < 3 * error)
    assert np.mean(within) >= 0.95


def test_the_slope_allows_for_a_step_that_cannot_be_seen_where_the_processor_changes():
    time = np.array([0, 9, 68, 71]) * float(DAY)
    slope, error = fit_series(time, np.array([2.11, 2.11, 2.25, 2.25]), 0.03, switches=[2]).mean_slope()
    assert abs(slope - 0.2) < 3 * error


def test_a_change_of_slope_is_no_step():
    time = np.arange(0, 6 * YEAR, 5 * DAY)
    fit = fit_series(time, np.round(np.interp(time / YEAR, [0, 3, 6], [1, 1.9, 1.6]), 2), 0.03)
    assert fit.steps == []
    assert fit.slopes(np.array([1.5, 4.5]) * YEAR)[0] == approx([0.3, -0.1], abs=0.03)


def test_a_long_gap_limits_what_is_claimed():
    time = SAMPLINGS["a year missing"]
    fit = fit_series(time, ageing(time, 0), 0.03)
    assert fit.detection_limit.typical_db < 0.04 < 0.06 < fit.detection_limit.anywhere_db
    at = len(time) // 2
    values = ageing(time, 0) + fit.detection_limit.anywhere_db * (np.arange(len(time)) >= at)
    assert [step[:2] for step in steps(time, values)] == [(at - 1, at)]


@pytest.mark.parametrize("ages", [True, False])
@pytest.mark.parametrize("sampling", SAMPLINGS)
def test_an_excursion_of_two_products_is_two_steps(sampling, ages):
    time = SAMPLINGS[sampling]
    values = ageing(time, 0) * ages
    values[51:53] += 0.06
    values[-2:] += 1
    n = len(time)
    assert [step[:2] for step in steps(time, values, ages=ages)] == [(50, 51), (52, 53), (n - 3, n - 2)]


def test_a_thousand_steps_are_all_found():
    time = np.arange(20_000) * 3029.0
    found = steps(time, 0.46 * (np.arange(len(time)) // 20 % 2), ages=False)
    assert [(after, abs(size)) for _, after, size in found] == [(at, approx(0.46)) for at in range(20, 20_000, 20)]


@pytest.mark.parametrize("days", [0, 1 / 24, 1, 27])
def test_four_products_show_a_step_and_fewer_claim_nothing(days):
    time = np.arange(4) * days * DAY
    values = np.array([1.23, 1.23, 2.23, 2.23])
    assert steps(time, values) == [(1, 2, approx(1, abs=0.005))]
    for n in (1, 2, 3):
        fit = fit_series(time[:n], values[:n], 0.03)
        assert (fit.steps, fit.detection_limit) == ([], None)


def test_the_least_step_to_report_is_kept_to():
    time = np.arange(200) * DAY
    values = 0.02 * (time >= 50 * DAY) + 0.08 * (time >= 120 * DAY)
    assert [[step[1] for step in steps(time, values, least)] for least in (0.015, 0.03, 0.1)] == [[50, 120], [120], []]


@pytest.mark.parametrize("ages", [True, False])
def test_series_of_nonsense_are_fitted_without_an_error(ages):
    random = np.random.default_rng(0)
    for n in (4, 5, 7, 12, 45, 130):
        time = np.cumsum(random.choice([0, 600, DAY, 100 * DAY], n)).astype(float)
        for values in (random.normal(0, 20, n), 18.06 * (np.arange(n) % 2), random.choice([0, 0.46, 2e7], n)):
            fit = fit_series(time, values, 0.03, ages=ages)
            assert np.isfinite(fit.values_db()).all()


def test_a_switch_in_mid_cycle_names_its_products_and_headers(archive):
    def header(baseline, ipf, file):
        return {"processing_baseline": baseline, "source": f"IPF-SR-1 {ipf}", "xref_altimeter_characterisation": file}

    old, new = header("SR__L1M.006.01.00", "06.25", "six"), header("SR__L1M.006.02.00", "07.01", "seven")
    folders = [
        product(archive, 3029 * at, tail="MAR_O_NT_006", header=new if at > 2 else old, bias=0.46 * (at > 2))
        for at in range(6)
    ]
    # A reprocessing with another sig0_cal, and with one product missing, must not seem to step.
    for at in (0, 1, 2, 4, 5):
        product(archive, 3029 * at, tail="MR1_R_NT_006", header=new, bias=0.46, sig0_cal=2.07)
    changes = audit(archive)["changes"]
    assert changes[["mode", "quantity"]].values.tolist() == [["plrm", "residual"], ["sar", "residual"]]
    row = changes.iloc[0]
    assert (row["product_before"], row["product_after"]) == (folders[2].stem, folders[3].stem)
    assert row["step_db"] == approx(0.46, abs=0.01)  # Ten-second products are only as good as a stored step.
    for change in ("SR__L1M.006.01.00 -> SR__L1M.006.02.00", "06.25 -> 07.01", "six -> seven"):
        assert change in row["header_changes"]


def test_a_reprocessing_that_the_operational_series_continues_is_one_series(archive):
    for at in range(6):
        product(archive, 3029 * at, tail="MR1_R_NT_005" if at < 3 else "MAR_O_NT_005", sig0_cal=2 + 0.07 * (at < 3))
    changes = audit(archive)["changes"]
    assert changes[["quantity", "step_db"]].values.tolist() == [["sig0_cal", approx(-0.07)]] * 2


def test_a_simulated_mission_yields_exactly_the_steps_put_into_it(tmp_path):
    truth = simulate(tmp_path / "archive", ArchiveSpecification(cycles=24, passes=2, records=60))
    run = audit(tmp_path / "archive", level="L1B", compare=False)
    keys = ["satellite", "quantity", "product_after"]
    for mode in ("sar", "plrm"):
        found = run["changes"][run["changes"]["mode"] == mode]
        assert found[keys].to_dict("records") == truth["steps"]
        assert found["step_db"].tolist() == approx([0.10, 0.46, 0.10, 0.42], abs=0.008)
    assert run["drift"]["drift_db_per_year"].tolist() == approx([0.20] * 4 + [0.12] * 4, abs=0.005)
    trend = run["trend"]
    assert not trend.duplicated(["satellite", "series", "mode", "cycle"]).any()
    true = trend["satellite"].map(truth["drift_db_per_year"])
    assert ((trend["drift_db_per_year"] - true).abs() < 3 * trend["drift_error_db_per_year"]).all()


def test_a_bad_product_is_left_out_of_its_cycle_and_a_short_series_claims_nothing(archive):
    for at, level in enumerate([2.0, 2.0, 2.5, 2.0, 2.0]):
        product(archive, at * DAY, sig0_cal=level)
    product(archive, satellite="S3B")
    run = audit(archive)
    points, trend, drift = (run[name].query("mode == 'sar'") for name in ("trend_points", "trend", "drift"))
    assert points["left_out"].tolist() == [False, False, True, False, False, False]
    assert points["fit_db"][:5].tolist() == approx([2.0] * 5)
    assert (trend.iloc[0]["n_products"], trend.iloc[0]["sig0_cal_db"]) == (4, approx(2.0))
    assert drift["n_left_out"].tolist() == [1, 0]
    assert 0.03 < drift.iloc[0]["smallest_step_db"] < 0.06
    assert drift.iloc[1][["smallest_step_db", "drift_db_per_year"]].isna().all()


def jumped(days, jumps):
    """The trailing mean of ten days of a CAL1 that is measured four times a day, and jumps on these days."""
    cal1_s = np.arange(days[0] - 11, days[-1] + 1, 0.25) * DAY
    cal1 = 0.2 * cal1_s / YEAR + np.random.default_rng(0).normal(0, 0.01, len(cal1_s))
    cal1 += sum(size * (cal1_s > day * DAY) for day, size in jumps.items())
    return np.round(ten_day_mean(days * DAY, cal1_s, cal1, 0), 2)


@pytest.mark.parametrize("size", [0.06, -0.3, 3])
@pytest.mark.parametrize(
    ("first", "last", "every"), [(-20, 20, 0.14), (-60, 60, 1), (-199, 200, 7), (-1500, 700, 0.07)]
)
def test_a_jump_of_the_instrument_is_one_ramp_of_its_whole_size(first, last, every, size):
    days = np.arange(first, last, every)
    fit = fit_series(days * DAY, values := jumped(days, {0: size}), 0.03)
    (step,) = fit.steps
    assert step.size_db == approx(size, abs=0.015, rel=0.01) and step.ramp.share == 1
    assert first + step.ramp.start * 365.25 == approx(0, abs=1.5)
    assert np.abs(fit.values_db() - values)[fit.kept].max() < 0.02 + abs(size) / 80


@pytest.mark.parametrize(("first", "last", "share"), [(-1, 4, 0.4), (2, 7, 0.5), (-24, 2.5, 0.25), (6, 30, 0.4)])
def test_a_part_of_a_ramp_gives_its_whole_size(first, last, share):
    days = np.arange(first, last, 1 / 144)
    (step,) = fit_series(days * DAY, jumped(days, {0: 0.3}), 0.03).steps
    assert (step.size_db, step.ramp.share) == approx((0.3, share), abs=0.05)


def test_ramps_that_overlap_and_a_sharp_step_on_a_ramp_are_told_apart():
    days = np.arange(-30, 40, 0.035)
    found = fit_series(days * DAY, jumped(days, {0: 0.3, 4: -0.2}), 0.03).steps
    assert [step.size_db for step in found] == approx([0.3, -0.2], abs=0.02)
    ramp, sharp = fit_series(days * DAY, jumped(days, {0: 0.3}) + 0.1 * (days > 4), 0.03).steps
    assert (ramp.size_db, sharp.size_db) == approx((0.3, 0.1), abs=0.015) and sharp.ramp is None
