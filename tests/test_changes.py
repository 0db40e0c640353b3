import numpy as np
import pytest
from pytest import approx

from sral_batch.conclusions.steps import drift_db_per_year, find_steps
from sral_batch.simulate.archive import Size, simulate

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


def steps(time_s, values):
    return [(step.before, step.after, step.size_db) for step in find_steps(time_s, values, 0.03, 1.0).steps]


@pytest.mark.parametrize("seed", range(3))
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


def test_a_bad_product_at_the_switch_is_named_on_neither_side():
    assert steps(np.arange(5) * 3029.0, np.array([0, 0, 0.2, 0.46, 0.46])) == [(1, 3, approx(0.46))]


def test_noisy_products_raise_the_threshold():
    time = np.arange(5000) * 3029.0
    assert steps(time, np.random.default_rng(1).normal(0, 0.03, len(time))) == []


def test_the_drift_leaves_steps_out():
    time = SAMPLINGS["one a cycle"]
    values = np.round(0.25 * time / YEAR + 0.3 * (time > 3 * YEAR), 2)
    assert drift_db_per_year(time, values, find_steps(time, values, 0.03, 1.0))[0] == approx(0.25, abs=0.002)


def test_a_switch_in_mid_cycle_names_its_products_and_headers(archive):
    def header(baseline, ipf, file):
        return {"processing_baseline": baseline, "source": f"IPF-SR-1 {ipf}", "xref_altimeter_characterisation": file}

    old, new = header("SR__L1M.006.01.00", "06.25", "six"), header("SR__L1M.006.02.00", "07.01", "seven")
    folders = [
        product(archive, 3029 * at, tail="MAR_O_NT_006", header=new if at > 2 else old, bias=0.46 * (at > 2))
        for at in range(6)
    ]
    # Twins of another level, with one missing, must not seem to step.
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
    truth = simulate(tmp_path / "archive", Size(cycles=40, passes=2, records=60))
    run = audit(tmp_path / "archive", level="L1B", compare=False)
    keys = ["satellite", "quantity", "product_after"]
    for mode in ("sar", "plrm"):
        found = run["changes"][run["changes"]["mode"] == mode]
        assert found[keys].to_dict("records") == truth["steps"]
        assert found["step_db"].tolist() == approx([0.10, 0.46, 0.10, 0.42], abs=0.008)
    assert run["drift"]["drift_db_per_year"].tolist() == approx([0.20] * 4 + [0.12] * 4, abs=0.005)
