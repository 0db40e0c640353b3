"""How often steps and ramps are found or invented, and how honest the slopes' errors are, on seeded simulated series.

python -m benchmarks.trends [RUNS]
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.trends.changepoints import YEAR_S, fit_series
from sral_batch.trends.screening import Step

DAY_S = 86400.0
MIN_STEP_DB = 0.03


def every(days: float, years: float) -> Callable[[np.random.Generator], Floats]:
    """A sampling: a product every so many days, for so many years."""
    return lambda random: np.arange(0, years * YEAR_S, days * DAY_S)


def with_gaps(random: np.random.Generator) -> Floats:
    """A product every three days for six years, with three gaps of one to three months."""
    time_s = every(3, 6)(random)
    for start in random.uniform(0.3, 5.5, 3) * YEAR_S:
        time_s = time_s[(time_s < start) | (time_s > start + random.uniform(30, 90) * DAY_S)]
    return time_s


SAMPLINGS = {
    "hourly, 28 days": every(1 / 24, 28 / 365.25),
    "hourly, 3 years": every(1 / 24, 3),
    "daily, 5 years": every(1, 5),
    "3 days, 6 years, gaps": with_gaps,
    "2 weeks, 8 years": every(14, 8),
}
NOISES_DB = (0.003, 0.01)
"""The noise of CAL1 that is correlated over three weeks. Each calibration also has 0.01 dB of its own."""


@dataclass(frozen=True)
class Simulated:
    """A simulated series, with the steps and the ageing that were put into it."""

    time_s: Floats
    value_db: Floats
    steps: dict[int, float]
    """Sizes, by the first product after each."""
    jumps: dict[float, float]
    """The sizes of the jumps of CAL1, by their time."""
    ageing_db: Callable[[Floats], Floats]


def red_noise(
    random: np.random.Generator, time_s: Floats, size_db: float, correlation_time_s: float = 21 * DAY_S
) -> Floats:
    """An Ornstein-Uhlenbeck process at these times, with a standard deviation of `size_db`."""
    kept = np.exp(-np.diff(time_s, prepend=-np.inf) / correlation_time_s)
    values, last = [], 0.0
    for share, fresh in zip(kept.tolist(), random.normal(0, size_db * np.sqrt(1 - kept**2)).tolist(), strict=True):
        last = share * last + fresh
        values.append(last)
    return np.array(values)


def ten_day_mean(time_s: Floats, cal1_time_s: Floats, cal1_db: Floats, lead_days: float) -> Floats:
    """At each time, the mean of the calibrations of the ten days that end `lead_days` later."""
    first, end = (np.searchsorted(cal1_time_s, time_s + (lead_days - back) * DAY_S) for back in (10, 0))
    total = np.r_[0, np.cumsum(cal1_db)]
    return np.asarray((total[end] - total[first]) / (end - first))


def simulated(random: np.random.Generator, time_s: Floats, red_noise_db: float, changes: bool) -> Simulated:
    """The centred mean of a CAL1 that ages and jumps, with sharp steps and three bad products, stored to 0.01 dB."""
    height, lasting = random.uniform(0.8, 2), random.uniform(1.5, 4)

    def ageing_db(time_s: Floats) -> Floats:
        return np.asarray(height * (1 - np.exp(-time_s / YEAR_S / lasting)))

    n, cal1_s = len(time_s), np.arange(-6 * DAY_S, time_s[-1] + 6 * DAY_S, DAY_S / 4)
    cal1 = ageing_db(cal1_s) + random.uniform(0, 0.02) * np.sin(2 * np.pi * (cal1_s / YEAR_S + random.random()))
    cal1 += random.random() + random.normal(0, 0.01, len(cal1_s)) + red_noise(random, cal1_s, red_noise_db)
    parts = np.array_split(np.arange(n), 4 if time_s[-1] > YEAR_S else 1) if changes else []
    places = [int(random.choice(part[len(part) // 5 : -len(part) // 5])) for part in parts]
    if changes and np.diff(time_s).max() > 20 * DAY_S:
        after_gap = int(np.diff(time_s).argmax()) + 1
        places[int(np.abs(np.array(places) - after_gap).argmin())] = after_gap
    steps, jumps, ramp_first = {}, {}, random.integers(2)
    for number, at in enumerate(places):
        sign = random.choice([-1, 1])
        if (number + ramp_first) % 2:
            jumps[random.uniform(time_s[at - 1], time_s[at])] = sign * random.choice([0.06, 0.1, 0.3])
        else:
            steps[at] = sign * random.choice([0.04, 0.05, 0.06])
    cal1 += sum(size * (cal1_s > moment) for moment, size in jumps.items())
    values = ten_day_mean(time_s, cal1_s, cal1, 5) + sum(size * (np.arange(n) >= at) for at, size in steps.items())
    free = np.setdiff1d(np.arange(0, n, 3), [at + shift for at in places for shift in range(-2, 2)])
    values[random.choice(free, 3, replace=False)] += random.choice([-1, 1], 3) * 10 ** random.uniform(-1, 1, 3)
    return Simulated(time_s, np.round(values, 2), steps, jumps, ageing_db)


@dataclass
class Tally:
    """What became of the changes of one shape: whether each was found, and whether it was sized to 0.015 dB."""

    found: list[bool] = field(default_factory=list)
    sized: list[bool] = field(default_factory=list)
    claimed: list[bool] = field(default_factory=list)
    """Whether each was found, of those at or above the fit's own detection limit."""
    limits_db: list[float] = field(default_factory=list)

    def add(self, unmatched: list[Step], match: Step | None, size_db: float, limit_db: float) -> None:
        """Count a change, and take its match from those that are not yet accounted for."""
        self.found.append(match is not None)
        self.claimed += [match is not None] * bool(abs(size_db) >= limit_db)
        if match:
            unmatched.remove(match)
            self.sized.append(abs(match.size_db - size_db) <= 0.015)

    def cells(self) -> str:
        """Its columns of the table."""
        return f"{sum(self.found)} ({sum(self.sized)}) of {len(self.found)} | {np.median(self.limits_db):.3f}"


@dataclass
class Score:
    """How the fits of many series compare with the truth."""

    steps: Tally = field(default_factory=Tally)
    ramps: Tally = field(default_factory=Tally)
    false: int = 0
    covered: list[bool] = field(default_factory=list)
    mean_covered: list[bool] = field(default_factory=list)

    def add(self, series: Simulated) -> None:
        """Fit a series, and score its steps, ramps and slopes."""
        time_s, fit = series.time_s, fit_series(series.time_s, series.value_db, MIN_STEP_DB)
        slopes, mean = fit.slopes(cycles := np.arange(13 * DAY_S, time_s[-1], 27 * DAY_S)), fit.mean_slope()
        limit = fit.detection_limit
        assert limit and limit.typical_ramp_db and slopes and mean
        unmatched = list(fit.steps)
        for at, size in series.steps.items():
            match = next((step for step in unmatched if step.before - 1 <= at <= step.after + 1), None)
            self.steps.add(unmatched, match, size, limit.anywhere_db)
        for moment, size in series.jumps.items():
            match = next((step for step in unmatched if time_s[step.before] <= moment <= time_s[step.after]), None)
            self.ramps.add(unmatched, match, size, limit.typical_ramp_db)
        self.false += len(unmatched)
        true = (series.ageing_db(cycles + 1) - series.ageing_db(cycles)) * YEAR_S
        self.covered += (np.abs(slopes[0] - true) <= 3 * slopes[1]).tolist()
        true_mean = np.ptp(series.ageing_db(time_s)) / time_s[-1] * YEAR_S
        self.mean_covered.append(abs(mean[0] - true_mean) <= 3 * mean[1])
        self.steps.limits_db.append(limit.typical_db)
        self.ramps.limits_db.append(limit.typical_ramp_db)


def main(runs: int) -> None:
    """Print the table of docs/trends.md, from `runs` series a row."""
    print("| products | noise, dB | steps found (sized) | `typical_step_db` | ramps found (sized) | `typical_ramp_db`"
          " | false | slopes within 3 errors |\n" + "|---" * 8 + "|")  # fmt: skip
    steps, ramps, means = [], [], []
    for row, (sampling, times) in enumerate(SAMPLINGS.items()):
        for column, noise_db in enumerate(NOISES_DB):
            score = Score()
            for run in range(runs):
                random = np.random.default_rng([row, column, run])
                score.add(simulated(random, times(random), noise_db, changes=run % 4 > 0))
            steps += score.steps.claimed
            ramps += score.ramps.claimed
            means += score.mean_covered
            print(
                f"| {sampling} | {noise_db} | {score.steps.cells()} | {score.ramps.cells()} | {score.false}"
                f" | {np.mean(score.covered):.1%} |",
                flush=True,
            )
    print(f"\nOf the steps no smaller than `smallest_step_db`, {sum(steps)} of {len(steps)} were found.")
    print(f"Of the ramps no smaller than `typical_ramp_db`, {sum(ramps)} of {len(ramps)} were found.")
    print(f"Of the mean slopes, {sum(means)} of {len(means)} lie within three errors.")
    series = simulated(np.random.default_rng(0), np.arange(100_000) * 3029.0, NOISES_DB[0], changes=True)
    began = time.process_time()
    fit_series(series.time_s, series.value_db, MIN_STEP_DB).values_db()
    print(f"A series of 100,000 products takes {time.process_time() - began:.2f} s of CPU.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
