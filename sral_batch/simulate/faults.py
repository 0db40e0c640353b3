"""Simulated processor faults, named as the audit's causes are. Each starts from a sound product of 006.02."""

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
        """A processor for which bc006.2 is right and bc004 is old."""
        other = next(each for each in calibrations.get("bc006.2").satellites if each != satellite)
        right, old = (calibrations.require(name, satellite) for name in ("bc006.2", "bc004"))
        return cls(mode, inputs, right, old, calibrations.require("bc006.2", other))

    def scale_db(self, constants: Constants | None = None, speed_factor: Values = 1, **changed: Values) -> Floats:
        """The scale factors of equation 10, with other constants, a scaled speed or `changed` inputs if given."""
        inputs = {**self.inputs, **changed}
        speed = speed_factor * budget.satellite_speed_m_s(*(inputs[stem] for stem in VELOCITY_STEMS))
        rest = inputs["alt"], speed, inputs["agc_ku"], inputs["sig0_cal_ku"]
        return np.asarray(budget.scale_factor_db(self.mode, constants or self.right, *rest))

    @property
    def record(self) -> Floats:
        """The index of each record."""
        return np.arange(len(self.inputs["time"]), dtype=np.float64)

    def normalised(self, stem: str) -> Floats:
        """An input scaled to run from 0 to 1."""
        return np.asarray((self.inputs[stem] - self.inputs[stem].min()) / (np.ptp(self.inputs[stem]) or 1))


def _other_mode(processor: Processor) -> Floats:
    return processor.scale_db(
        replace(
            processor.right,
            ptr_ref_sar_db=processor.right.ptr_ref_plrm_db,
            ptr_ref_plrm_db=processor.right.ptr_ref_sar_db,
        )
    )


FAULTS: dict[str, Callable[[Processor], Floats]] = {
    "other_calibration": lambda processor: processor.scale_db(processor.old),
    "calibration_switch": lambda processor: np.where(
        processor.record < len(processor.record) // 2, processor.scale_db(processor.old), processor.scale_db()
    ),
    "l_ext_only": lambda processor: processor.scale_db(replace(processor.old, l_ext_db=processor.right.l_ext_db)),
    "antenna_gain_only": lambda processor: processor.scale_db(
        replace(processor.old, antenna_gain_db=processor.right.antenna_gain_db)
    ),
    "offset_twice": lambda processor: (
        processor.scale_db() + budget.offset_db(processor.mode, processor.old, processor.right)
    ),
    "offset_reversed": lambda processor: (
        processor.scale_db(processor.old) - budget.offset_db(processor.mode, processor.old, processor.right)
    ),
    "other_satellite": lambda processor: processor.scale_db(processor.other_satellite),
    "other_mode": _other_mode,
    "azimuth_gain": lambda processor: processor.scale_db(replace(processor.right, sar_azimuth_gain=1)),
    "ground_speed": lambda processor: processor.scale_db(
        speed_factor=EARTH_RADIUS_M / (EARTH_RADIUS_M + processor.inputs["alt"])
    ),
    "sig0_cal_omitted": lambda processor: processor.scale_db(sig0_cal_ku=0.0),
    "sig0_cal_reversed": lambda processor: processor.scale_db(sig0_cal_ku=-processor.inputs["sig0_cal_ku"]),
    "agc_lag": lambda processor: processor.scale_db(
        agc_ku=np.r_[processor.inputs["agc_ku"][:1], processor.inputs["agc_ku"][:-1]]
    ),
    "isolated_records": lambda processor: (
        processor.scale_db() + np.sin(processor.record) * (processor.record % 211 == 11)
    ),
    "constant_bias": lambda processor: processor.scale_db() + 0.13,
    "follows_agc": lambda processor: processor.scale_db() + 0.02 * processor.inputs["agc_ku"],
    "follows_altitude": lambda processor: processor.scale_db() + 0.3 * processor.normalised("alt"),
    "follows_time": lambda processor: processor.scale_db() + 0.3 * processor.normalised("time"),
    "unknown": lambda processor: processor.scale_db() + 0.2 * np.sin(40 * processor.normalised("time")),
}
"""The scale factors that each fault gives, by its cause."""
