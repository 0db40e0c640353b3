"""What a processor can do wrong, named as the audit's causes are. Each starts from a sound product of 006.02."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Values
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import EARTH_RADIUS_M, Mode
from sral_batch.reading.level1 import VELOCITY_STEMS


@dataclass(frozen=True)
class Processor:
    """One mode's inputs, and the constants that a processor has at hand."""

    mode: Mode
    inputs: Mapping[str, Any]
    right: Constants
    old: Constants
    other_satellite: Constants

    @classmethod
    def of(cls, mode: Mode, inputs: Mapping[str, Any], satellite: str, calibrations: Calibrations) -> "Processor":
        other = next(each for each in calibrations.get("bc006.2").satellites if each != satellite)
        right, old = (calibrations.require(name, satellite) for name in ("bc006.2", "bc004"))
        return cls(mode, inputs, right, old, calibrations.require("bc006.2", other))

    def scale_db(self, constants: Constants | None = None, speed_factor: Values = 1, **changed: Values) -> Floats:
        inputs = {**self.inputs, **changed}
        speed = speed_factor * budget.satellite_speed_m_s(*(inputs[stem] for stem in VELOCITY_STEMS))
        rest = inputs["alt"], speed, inputs["agc_ku"], inputs["sig0_cal_ku"]
        return np.asarray(budget.scale_factor_db(self.mode, constants or self.right, *rest))

    @property
    def record(self) -> Floats:
        return np.arange(len(self.inputs["time"]), dtype=np.float64)

    def along(self, stem: str) -> Floats:
        """An input brought to a span of 1, with its least value at 0."""
        return np.asarray((self.inputs[stem] - self.inputs[stem].min()) / (np.ptp(self.inputs[stem]) or 1))


def _other_mode(p: Processor) -> Floats:
    return p.scale_db(replace(p.right, ptr_ref_sar_db=p.right.ptr_ref_plrm_db, ptr_ref_plrm_db=p.right.ptr_ref_sar_db))


FAULTS: dict[str, Callable[[Processor], Floats]] = {
    "other_calibration": lambda p: p.scale_db(p.old),
    "calibration_switch": lambda p: np.where(p.record < len(p.record) // 2, p.scale_db(p.old), p.scale_db()),
    "l_ext_only": lambda p: p.scale_db(replace(p.old, l_ext_db=p.right.l_ext_db)),
    "antenna_gain_only": lambda p: p.scale_db(replace(p.old, antenna_gain_db=p.right.antenna_gain_db)),
    "offset_twice": lambda p: p.scale_db() + budget.offset_db(p.mode, p.old, p.right),
    "offset_reversed": lambda p: p.scale_db(p.old) - budget.offset_db(p.mode, p.old, p.right),
    "other_satellite": lambda p: p.scale_db(p.other_satellite),
    "other_mode": _other_mode,
    "azimuth_gain": lambda p: p.scale_db(replace(p.right, sar_azimuth_gain=1)),
    "ground_speed": lambda p: p.scale_db(speed_factor=EARTH_RADIUS_M / (EARTH_RADIUS_M + p.inputs["alt"])),
    "sig0_cal_omitted": lambda p: p.scale_db(sig0_cal_ku=0.0),
    "sig0_cal_reversed": lambda p: p.scale_db(sig0_cal_ku=-p.inputs["sig0_cal_ku"]),
    "agc_lag": lambda p: p.scale_db(agc_ku=np.r_[p.inputs["agc_ku"][:1], p.inputs["agc_ku"][:-1]]),
    "isolated_records": lambda p: p.scale_db() + np.sin(p.record) * (p.record % 211 == 11),
    "constant_bias": lambda p: p.scale_db() + 0.13,
    "follows_agc": lambda p: p.scale_db() + 0.02 * p.inputs["agc_ku"],
    "follows_altitude": lambda p: p.scale_db() + 0.3 * p.along("alt"),
    "follows_time": lambda p: p.scale_db() + 0.3 * p.along("time"),
    "unknown": lambda p: p.scale_db() + 0.2 * np.sin(40 * p.along("time")),
}
"""The scale factors that each fault gives, by its cause."""
