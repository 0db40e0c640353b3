"""How often the cause is right, on seeded simulated faults, and what naming it costs: python -m benchmarks.causes

The sizes of the faults are typed in from the note, and owe nothing to the hypotheses. As in the real processor,
the scale factor is computed from exact inputs, and then each field is rounded to its storage step.
"""

import argparse
import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np

from sral_batch.archive.names import known_name
from sral_batch.audit.causes.diagnosis import diagnose
from sral_batch.audit.verdict import judge
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Records
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import KU_MODES, Mode
from sral_batch.reading.header import Header

SETTINGS = AuditSettings(load_calibrations())
ORBIT_S, HALF_ORBIT_RECORDS = 6059.0, 61_000
L_EXT_STEP_DB = 0.96
GAIN_STEP_DB = {"S3A": -0.50, "S3B": -0.54}
S3A_OVER_S3B_DB = {"sar": 0.250, "plrm": 0.249}
"""Under bc004."""
PLRM_OVER_SAR_REFERENCE_DB = {"S3A": 19.732, "S3B": 19.731}


@dataclass(frozen=True)
class Pass:
    """One mode's exact inputs. `draw` starts alike in both modes, so they get the same fault."""

    mode: Mode
    satellite: str
    is_new: bool
    time_s: Floats
    altitude_m: Floats
    agc_db: Floats
    sig0_cal_db: Floats
    draw: np.random.Generator

    @property
    def step_db(self) -> float:
        return L_EXT_STEP_DB + GAIN_STEP_DB[self.satellite]

    @property
    def made_db(self) -> float:
        """Over bc004, in a sound product."""
        return self.step_db * self.is_new

    def size(self, least: float, greatest: float) -> float:
        """Of either sign, and even in its logarithm."""
        return float(self.draw.choice([-1, 1]) * np.exp(self.draw.uniform(np.log(least), np.log(greatest))))

    def along(self, values: Floats) -> Floats:
        return self.size(0.05, 2) * ((values - values.min()) / (np.ptp(values) or 1) - self.draw.random())


def _switch(p: Pass) -> Floats:
    at, count = np.arange(len(p.time_s)), len(p.time_s)
    return (p.step_db - 2 * p.made_db) * ((at < p.draw.integers(10, count - 10)) ^ (p.draw.random() < 0.5))


def _other_satellite(p: Pass) -> float:
    difference = S3A_OVER_S3B_DB[p.mode] + p.is_new * (GAIN_STEP_DB["S3A"] - GAIN_STEP_DB["S3B"])
    return difference if p.satellite == "S3B" else -difference


def _lag(p: Pass) -> Floats:
    padded = np.pad(p.agc_db, 1, mode="edge")
    return (padded[:-2] if p.draw.random() < 0.5 else padded[2:]) - p.agc_db


def _scattered(p: Pass, share: float = 0.05) -> Floats:
    added = np.zeros(len(p.time_s))
    at = p.draw.choice(len(added), 1 + int(p.draw.random() * share * len(added)), replace=False)
    added[at] = p.draw.choice([-1, 1], len(at)) * p.draw.uniform(0.05, 5, len(at))
    return added


def _shapeless(p: Pass) -> Floats:
    turns = (p.time_s - p.time_s[0]) / np.ptp(p.time_s)
    shapes = [np.sin(2 * np.pi * p.draw.uniform(3, 9) * turns), p.draw.normal(size=len(turns)), turns > 0.6]
    return np.asarray(p.size(0.05, 0.35) * shapes[p.draw.integers(3)])


FAULTS: dict[str, Callable[[Pass], Floats | float]] = {
    "other_calibration": lambda p: p.step_db - 2 * p.made_db,
    "calibration_switch": _switch,
    "l_ext_only": lambda p: L_EXT_STEP_DB - p.made_db,
    "antenna_gain_only": lambda p: GAIN_STEP_DB[p.satellite] - p.made_db,
    "offset_twice": lambda p: 2 * p.step_db - p.made_db,
    "offset_reversed": lambda p: -p.step_db - p.made_db,
    "other_satellite": _other_satellite,
    "other_mode": lambda p: PLRM_OVER_SAR_REFERENCE_DB[p.satellite] * (1 if p.mode == "plrm" else -1),
    "azimuth_gain": lambda p: 18.0618 * (p.mode == "sar"),
    "ground_speed": lambda p: -10 * np.log10(1 + p.altitude_m / 6371e3) * (p.mode == "sar"),
    "sig0_cal_omitted": lambda p: -p.sig0_cal_db,
    "sig0_cal_reversed": lambda p: -2 * p.sig0_cal_db,
    "agc_lag": _lag,
    "isolated_records": _scattered,
    "constant_bias": lambda p: p.size(0.015, 5),
    "follows_agc": lambda p: p.along(p.agc_db),
    "follows_altitude": lambda p: p.along(p.altitude_m),
    "follows_time": lambda p: p.along(p.time_s),
    "unknown": _shapeless,
    "clean": lambda p: 0.0,
}


def simulated(fault: str, seed: int, count: int | None = None, with_outliers: bool = False) -> Extract:
    """S3A or S3B, of baseline 005 or 006.02, lasting from ten seconds to half an orbit."""
    draw = np.random.default_rng([seed, list(FAULTS).index(fault)])
    satellite, is_new = str(draw.choice(["S3A", "S3B"])), bool(draw.integers(2))
    count = count or int(draw.integers(200, 2000))
    start_s, lasting_s = draw.uniform(7e8, 8e8), np.exp(draw.uniform(np.log(10), np.log(ORBIT_S / 2)))
    level_db, ageing_db, restless = draw.uniform(0.3, 4.5), draw.uniform(0, 0.01), draw.uniform(0.02, 0.5)
    fault_seed = draw.integers(2**32)
    modes = {}
    for mode in KU_MODES:
        time_s = start_s + np.linspace(0, lasting_s, count)
        phase = 2 * np.pi * time_s / ORBIT_S
        altitude_m, speed_m_s = 815e3 - 12e3 * np.cos(2 * phase) - 4e3 * np.sin(phase), 7535 - 6 * np.cos(2 * phase)
        agc_db = 1.0137 * (30 + np.cumsum(draw.choice([-1, 1], count) * (draw.random(count) < restless)) % 12)
        sig0_cal_db = level_db + ageing_db * np.linspace(0, 1, count)
        p = Pass(mode, satellite, is_new, time_s, altitude_m, agc_db, sig0_cal_db, np.random.default_rng(fault_seed))
        constants = SETTINGS.calibrations.require("bc004", satellite)
        scale_db = budget.scale_factor_db(mode, constants, altitude_m, speed_m_s, agc_db, sig0_cal_db) + p.made_db
        scale_db += FAULTS[fault](p)
        if with_outliers and fault != "clean":
            scale_db += _scattered(p, 0.005)
        zeros = np.zeros(count)
        stored = scale_db.round(2), altitude_m, agc_db.round(2), sig0_cal_db.round(2)
        modes[mode] = Records(time_s, zeros, zeros, zeros, *stored, zeros, speed_m_s if mode == "sar" else None)
    times = "20240305T100000_20240305T105029_20240331T100000"
    name = known_name(f"{satellite}_SR_1_SRA____{times}_3029_100_001______MAR_O_NT_{'G62' if is_new else '005'}")
    return Extract(name, Header(name, None, satellite, None, None, None, None, True), modes)


def outcome(fault: str, extract: Extract) -> str:
    """Of the SAR mode, which every fault touches."""
    found = diagnose(judge(extract, SETTINGS), SETTINGS)
    if fault == "clean":
        return "wrong" if any(found) else "right"
    if (sar := found[0]) is None:
        return "unseen"
    if fault in (sar.cause, *sar.other_causes):
        return "ambiguous" if sar.other_causes else "right"
    return "unnamed" if sar.cause == "unknown" else "wrong"


def print_outcomes(trials: int, with_outliers: bool) -> None:
    kinds, total = ("right", "ambiguous", "wrong", "unnamed", "unseen"), Counter[str]()
    print(f"| fault | {' | '.join(kinds)} |\n|---|{'--:|' * len(kinds)}")
    for fault in FAULTS:
        counts = Counter(outcome(fault, simulated(fault, seed, None, with_outliers)) for seed in range(trials))
        total.update(counts if fault != "clean" else {})
        print(f"| `{fault}` | {' | '.join(str(counts[kind]) for kind in kinds)} |", flush=True)
    print(f"| all faults | {' | '.join(f'{total[kind] / total.total():.2%}' for kind in kinds)} |")


def _least_ms(work: Callable[[], object]) -> float:
    costs = []
    for _ in range(5):
        began = time.process_time()
        work()
        costs.append(1000 * (time.process_time() - began))
    return min(costs)


def print_costs() -> None:
    print(f"CPU time for a product of {HALF_ORBIT_RECORDS:,} records a mode, in ms: to judge, and to name the cause")
    for fault in FAULTS:
        extract = simulated(fault, 0, HALF_ORBIT_RECORDS)
        naming = partial(diagnose, judge(extract, SETTINGS), SETTINGS)
        print(f"{fault:<20}{_least_ms(partial(judge, extract, SETTINGS)):7.1f}{_least_ms(naming):7.1f}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--trials", type=int, default=500, help="products for each fault")
    parser.add_argument("--outliers", action="store_true", help="also spoil up to 0.5%% of the faulty records")
    parser.add_argument("--cost", action="store_true", help="measure the time instead")
    options = parser.parse_args()
    if options.cost:
        print_costs()
    else:
        print_outcomes(options.trials, options.outliers)
