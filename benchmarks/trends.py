"""How often steps are found or invented, and how honest the slopes' errors are, on seeded simulated series.

python -m benchmarks.trends [RUNS]
"""

import sys
import time
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.trends.changepoints import YEAR_S, fit_series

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
    "hourly, 3 years": every(1 / 24, 3),
    "hourly, 27 days": every(1 / 24, 27 / 365.25),
    "daily, 5 years": every(1, 5),
    "3 days, 6 years, gaps": with_gaps,
    "weekly, 1 year": every(7, 1),
    "2 weeks, 8 years": every(14, 8),
}
# White noise, and noise that is correlated over three weeks, in dB.
NOISES = {"white 0.002": (0.002, 0.0), "white 0.005": (0.005, 0.0), "weeks 0.005": (0.002, 0.005),
          "weeks 0.01": (0.002, 0.01)}  # fmt: skip


@dataclass(frozen=True)
class Simulated:
    """A simulated series, with the steps and the ageing that were put into it."""

    time_s: Floats
    value_db: Floats
    steps: dict[int, float]
    """Sizes, by the first product after each."""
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


def simulated(
    random: np.random.Generator, time_s: Floats, white_db: float, red_noise_db: float, steps: bool
) -> Simulated:
    """Saturating ageing, a yearly cycle, noise, three bad products and steps of 0.04 to 0.06 dB, stored to 0.01 dB."""
    height, lasting = random.uniform(0.8, 2), random.uniform(1.5, 4)

    def ageing_db(time_s: Floats) -> Floats:
        return np.asarray(height * (1 - np.exp(-time_s / YEAR_S / lasting)))

    n = len(time_s)
    values = ageing_db(time_s) + random.uniform(0, 0.02) * np.sin(2 * np.pi * (time_s / YEAR_S + random.random()))
    values += random.random() + random.normal(0, white_db, n) + red_noise(random, time_s, red_noise_db)
    parts = np.array_split(np.arange(n), 4 if n > 100 else 1) if steps else []
    sizes = {
        int(random.choice(part[4:-4])): random.choice([-1, 1]) * random.choice([0.04, 0.05, 0.06]) for part in parts
    }
    after_gap = int(np.diff(time_s).argmax()) + 1
    if steps and np.diff(time_s).max() > 20 * DAY_S:
        sizes[after_gap] = sizes.pop(min(sizes, key=lambda at: abs(at - after_gap)))
    for at, size in sizes.items():
        values[at:] += size
    free = np.setdiff1d(np.arange(0, n, 3), [at + shift for at in sizes for shift in range(-2, 2)])
    values[random.choice(free, 3, replace=False)] += random.choice([-1, 1], 3) * 10 ** random.uniform(-1, 1, 3)
    return Simulated(time_s, np.round(values, 2), sizes, ageing_db)


@dataclass
class Score:
    """How the fits of many series compare with the truth."""

    found: list[bool] = field(default_factory=list)
    claimed: list[bool] = field(default_factory=list)
    """Whether each step was found, of those at or above the fit's own detection limit."""
    sized: list[bool] = field(default_factory=list)
    false: int = 0
    covered: list[bool] = field(default_factory=list)
    mean_covered: list[bool] = field(default_factory=list)
    errors: list[float] = field(default_factory=list)
    detection_limits: list[float] = field(default_factory=list)

    def add(self, series: Simulated) -> None:
        """Fit a series, and score its steps and slopes."""
        time_s, fit = series.time_s, fit_series(series.time_s, series.value_db, MIN_STEP_DB)
        slopes, mean = fit.slopes(cycles := np.arange(13 * DAY_S, time_s[-1], 27 * DAY_S)), fit.mean_slope()
        assert fit.detection_limit and slopes and mean
        unmatched = list(fit.steps)
        for at, size in series.steps.items():
            match = next((step for step in unmatched if step.before - 1 <= at <= step.after + 1), None)
            self.found.append(match is not None)
            if abs(size) >= fit.detection_limit.anywhere_db:
                self.claimed.append(match is not None)
            if match:
                unmatched.remove(match)
                self.sized.append(abs(match.size_db - size) <= 0.015)
        self.false += len(unmatched)
        true = (series.ageing_db(cycles + 1) - series.ageing_db(cycles)) * YEAR_S
        self.covered += (np.abs(slopes[0] - true) <= 3 * slopes[1]).tolist()
        true_mean = np.ptp(series.ageing_db(time_s)) / time_s[-1] * YEAR_S
        self.mean_covered.append(abs(mean[0] - true_mean) <= 3 * mean[1])
        self.errors.append(float(np.median(slopes[1])))
        self.detection_limits.append(fit.detection_limit.typical_db)


def main(runs: int) -> None:
    """Print the table of docs/trends.md, from `runs` series a row."""
    print("| products | noise, dB | steps found | sized to 0.015 dB | false steps | typical step seen, dB"
          " | slopes within 3 errors | median error, dB a year |\n" + "|---" * 8 + "|")  # fmt: skip
    claimed, means = [], []
    for row, (sampling, times) in enumerate(SAMPLINGS.items()):
        for column, (noise, sizes) in enumerate(NOISES.items()):
            score = Score()
            for run in range(runs):
                random = np.random.default_rng([row, column, run])
                score.add(simulated(random, times(random), *sizes, steps=run % 4 > 0))
            claimed += score.claimed
            means += score.mean_covered
            print(
                f"| {sampling} | {noise} | {sum(score.found)} of {len(score.found)} | {sum(score.sized)}"
                f" | {score.false} | {np.median(score.detection_limits):.3f} | {np.mean(score.covered):.1%}"
                f" | {np.median(score.errors):.3f} |",
                flush=True,
            )
    print(f"\nOf the steps no smaller than smallest_step_db, {sum(claimed)} of {len(claimed)} were found.")
    print(f"Of the mean slopes, {sum(means)} of {len(means)} lie within three errors.")
    series = simulated(np.random.default_rng(0), np.arange(100_000) * 3029.0, 0.002, 0.005, steps=True)
    began = time.process_time()
    fit_series(series.time_s, series.value_db, MIN_STEP_DB).values_db()
    print(f"A series of 100,000 products takes {time.process_time() - began:.2f} s of CPU.")


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 40)
