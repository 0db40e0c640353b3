"""How honest the errors of satellite_differences are, and how often its steps and those of Ku minus C are right.

python -m benchmarks.satellites [RUNS]

The sampled seconds are simulated, and go through all that a run does after its audit jobs. No product is written.
"""

import sys
import tempfile
from collections import defaultdict
from contextlib import ExitStack
from dataclasses import dataclass, replace
from datetime import UTC, datetime, timedelta
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.trends import DAY_S, MIN_STEP_DB, red_noise
from sral_batch.archive.names import known_name
from sral_batch.config.files import load_config
from sral_batch.physics.arrays import Floats
from sral_batch.physics.waveforms import over_open_ocean
from sral_batch.reading.cf import EPOCH
from sral_batch.results import Results
from sral_batch.series.ocean import OceanSample, tables_of_samples
from sral_batch.series.steps import step_rows
from sral_batch.series.tables import add_series
from sral_batch.simulate import orbit
from sral_batch.tables.frames import PROCESSING, is_in
from sral_batch.tables.rows.series import KU_MINUS_C
from sral_batch.tables.rows.trends import SeriesKeys
from sral_batch.tables.schemas import TableRow
from sral_batch.tables.storage import read_table, writing

BEGIN = datetime(2024, 1, 1, tzinfo=UTC)
BEGIN_S, PASS_S = (BEGIN - EPOCH).total_seconds(), orbit.PASS.total_seconds()
APART_S = 2357
"""Outside a tandem the second satellite follows by 140 degrees."""
TABLES = ("products", "record_intervals", "ocean_blocks", "ocean_seconds")


@dataclass(frozen=True)
class Flight:
    """Two satellites, of which S3B is higher by `delta_db`. From `step_day` on, its Ku band is higher by `step_db`."""

    n_days: int
    passes_a_day: int
    """The most. Each day has a random number of them."""
    in_tandem: bool
    delta_db: float = 0.11
    step_day: float = 0.0
    step_db: float = 0.0
    cycle_days: int = 27
    wanders: bool = True
    """Whether each instrument drifts, has seasons, and wanders by 0.003 dB."""


def run(flight: Flight, seed: int) -> dict[str, pd.DataFrame]:
    """The tables satellite_differences, dual_frequency and changes of one seeded flight."""
    with tempfile.TemporaryDirectory() as scratch:
        folder, config = Path(scratch), load_config()
        with ExitStack() as stack:
            tables = {name: stack.enter_context(writing(folder, name)) for name in TABLES}
            for name, rows in _rows(flight, np.random.default_rng(seed)):
                (tables[name].add_columns if name.startswith("ocean") else tables[name].add_row)(rows)
        results = Results(folder, config, config.audit_settings())
        seconds = read_table(folder, "ocean_seconds")
        add_series(results, lambda products: [seconds.filter(is_in(seconds["product"], products))])
        return {name: results.frame(name) for name in ("satellite_differences", "dual_frequency", "changes")}


def _rows(flight: Flight, random: np.random.Generator) -> list[TableRow]:
    """The audit's rows of both satellites."""
    days = np.arange(flight.n_days)
    lag_s = random.uniform(-60, 60) if flight.in_tandem else APART_S
    wander_db, rows = {}, []
    for satellite in ("S3A", "S3B"):
        slow_db = random.uniform(-0.03, 0.03) * days / 365 + 0.01 * np.sin(days / 58.1 + random.uniform(0, 7))
        wander_db[satellite] = (slow_db + red_noise(random, days * DAY_S, 0.003)) * flight.wanders
    shared_db = 0.1 * np.sin(days / 58.1) + red_noise(random, days * DAY_S, 0.1, 3 * DAY_S)
    for day in days:
        for number in 1 + random.choice(26, random.integers(1, flight.passes_a_day + 1), replace=False):
            start_s = BEGIN_S + day * DAY_S + number * PASS_S
            weather_db = _weather_db(random)
            for satellite, late_s in (("S3A", 0.0), ("S3B", lag_s)):
                own_db = wander_db[satellite][day]
                if satellite == "S3B":
                    own_db += flight.delta_db + flight.step_db * (day >= flight.step_day)
                    weather_db = weather_db if flight.in_tandem else _weather_db(random)
                sea_db = 11 + shared_db[day] + weather_db
                rows += _pass(satellite, day // flight.cycle_days, start_s, late_s, sea_db, own_db, random)
    return rows


def _weather_db(random: np.random.Generator) -> Floats:
    """Sigma0 along a pass at 1 Hz: 1.4 dB that lasts for about 700 km, and 0.3 dB that lasts for 30 km."""

    def smooth(size_db: float, length_s: int) -> Floats:
        white = random.normal(0, size_db / length_s**0.5, int(PASS_S) + length_s)
        return np.convolve(white, np.ones(length_s), "valid")

    return smooth(1.4, 100) + smooth(0.3, 5)


def _pass(
    satellite: str,
    cycle: int,
    start_s: float,
    late_s: float,
    weather_db: Floats,
    own_db: float,
    random: np.random.Generator,
) -> list[TableRow]:
    """The rows of a satellite that passes each place so much later than S3A does."""
    time_s = 20 * np.arange(np.ceil((start_s + late_s) / 20), (start_s + late_s + PASS_S) // 20) + 0.5
    scene = orbit.scene("S3A", time_s - late_s)
    lon = scene["lon"] + (late_s == APART_S) * 10
    at = over_open_ocean(scene["surf_type"], scene["lat"])
    sigma0_db = np.interp(time_s - late_s - start_s, np.arange(len(weather_db)), weather_db) + own_db
    place = time_s[at], scene["lat"][at], lon[at]
    noise_db = random.standard_t(5, (2, int(at.sum()))) * 0.08
    samples = [
        OceanSample("plrm", *place, sigma0_db[at] + noise_db[0], np.full(at.sum(), 0.46)),
        OceanSample(KU_MINUS_C, *place, own_db + noise_db[1], np.full(at.sum(), np.nan)),
    ]
    start = EPOCH + timedelta(seconds=start_s + late_s)
    times = "_".join(f"{start + each * orbit.PASS:%Y%m%dT%H%M%S}" for each in (0, 1, 700))
    name = known_name(f"{satellite}_SR_1_SRA____{times}_3029_{cycle:03}_001______MAR_O_NT_005")
    about = {"product": name.product, "mode": "plrm"}
    return [
        ("products", {**name.columns(), **about, "baseline": "005.02", "superseded": False, "verdict": "consistent"}),
        ("record_intervals", about | {"start_s": time_s[0], "stop_s": time_s[-1], "is_valid": True}),
        *tables_of_samples(name.product, samples),
    ]


def errors_off(in_tandem: bool, n_days: int, passes_a_day: int, n_cycles: int, seed: int) -> Floats:
    """By how many of its errors the difference is off, in each of so many cycles that have data on `n_days`."""
    flight = Flight(n_days * n_cycles, passes_a_day, in_tandem, cycle_days=n_days, wanders=False)
    rows = run(flight, seed)["satellite_differences"]
    assert len(rows) == n_cycles and (rows["method"] == ("tandem" if in_tandem else "ocean_mean")).all()
    return np.asarray((rows["delta_sigma0_db"] - flight.delta_db) / rows["error_db"])


def _steps(flight: Flight, runs: int, step_db: float) -> str:
    """Count the false steps in sound years, and the steps that are found within ten days in years with one."""
    counts: dict[str, list[int]] = defaultdict(lambda: [0, 0])
    for seed in range(runs):
        for quantity in run(flight, seed)["changes"]["quantity"]:
            counts[quantity][0] += 1
        day = 30 + seed * 300 // runs
        changes = run(replace(flight, step_day=day, step_db=step_db), 1000 + seed)["changes"]
        is_near = (changes["time"] - BEGIN - timedelta(days=day)).abs() <= timedelta(days=10)
        for quantity, near in zip(changes["quantity"], is_near & (changes["step_db"] > 0), strict=True):
            counts[quantity][int(near)] += 1
    return "; ".join(f"{key}: {false} false, {found} of {runs} found" for key, (false, found) in sorted(counts.items()))


def false_steps_in_short_series(n_days: int, count: int) -> int:
    """Count the steps that are found in so many series of white noise, each of so many days."""
    random, start_s = np.random.default_rng(n_days), np.arange(n_days) * DAY_S
    days = pd.DataFrame({"start_s": start_s, "stop_s": start_s, "weight": 1, "rank": 0, "last_rank": 0})
    products = pd.DataFrame([dict.fromkeys(["product", *PROCESSING], "")])
    keys = SeriesKeys(satellite="S3B", product_type="", series="", mode="plrm")
    series = (days.assign(value_db=random.normal(0, 0.3, n_days)) for _ in range(count))
    return sum(len(list(step_rows(keys, KU_MINUS_C, each, products, MIN_STEP_DB))) for each in series)


def main() -> None:
    runs = int(sys.argv[1]) if len(sys.argv) > 1 else 20
    for n_days in (4, 7, 14, 40):
        print(f"{false_steps_in_short_series(n_days, 25 * runs)} false steps in {25 * runs} series of {n_days} days")
    for in_tandem in (True, False):
        method = "tandem" if in_tandem else "ocean_mean"
        for n_days, passes in ((1, 1), (1, 12), (4, 6), (20, 3)):
            off = np.concatenate([errors_off(in_tandem, n_days, passes, 20, seed) for seed in range(runs)])
            within = f"{np.mean(np.abs(off) <= 2):.1%} of {len(off)} within two errors"
            print(f"{method}, {n_days} days of up to {passes} passes: {within}, {off.std():.2f} errors rms", flush=True)
        for passes, step_db in ((2, 0.2), (6, 0.1)) if in_tandem else ((2, 1.0), (6, 0.5)):
            found = _steps(Flight(365, passes, in_tandem), runs, step_db)
            print(f"{method}, years of up to {passes} passes a day, steps of {step_db} dB: {found}", flush=True)


if __name__ == "__main__":
    main()
