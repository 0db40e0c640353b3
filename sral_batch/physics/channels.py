"""The altimeter of section 3 of EUM/RSP/TEN/23/1376566, and all that differs between its modes."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sral_batch.errors import UsageError
from sral_batch.physics.arrays import Values, float64

Mode: TypeAlias = Literal["sar", "plrm"]

# Section 3.
SPEED_OF_LIGHT_M_S = 299_792_458.0
WAVELENGTH_M = SPEED_OF_LIGHT_M_S / 13.575e9
BANDWIDTH_HZ = 320e6
PRF_HZ = 80e6 / 4488
EARTH_RADIUS_M = 6_371_000.0
N_PULSES = 64
N_BINS = 128


def pulse_limited_radius2_m2(altitude_m: Values) -> Values:
    """The squared radius of the pulse-limited footprint, which equations 11 and 12 share."""
    altitude_m = float64(altitude_m)
    return EARTH_RADIUS_M / (EARTH_RADIUS_M + altitude_m) * altitude_m * (SPEED_OF_LIGHT_M_S / BANDWIDTH_HZ)


def plrm_cell_area_m2(altitude_m: Values) -> Values:
    """Equation 11: A_s in PLRM."""
    return np.pi * pulse_limited_radius2_m2(altitude_m)


def sar_cell_area_m2(altitude_m: Values, speed_m_s: Values) -> Values:
    """Equation 12: A_s in SAR. The root covers the first factor alone."""
    along_track_m = WAVELENGTH_M * PRF_HZ / (2 * N_PULSES) * float64(altitude_m) / float64(speed_m_s)
    return 2 * np.sqrt(pulse_limited_radius2_m2(altitude_m)) * along_track_m


@dataclass(frozen=True, kw_only=True)
class Channel:
    """A stream of measurements with its own scale factor. Code asks this record, and never tests a mode's name."""

    mode: Mode
    """Its name in tables, options and stored files. Sentences spell it in capitals."""
    wavelength_m: float
    cell_area_m2: Callable[[Values, Values], Values]
    """A_s, from the altitude in m and the satellite's speed in m/s."""
    needs_speed: bool
    """Whether A_s depends on the speed."""
    reference_power: str
    """The field of `budget.Constants` that holds its PTR_Ref_Power."""
    azimuth_gain: str | None
    """The field that holds its G_proc_Rx. None where that gain is 1."""
    level1_levels: tuple[str, ...]
    """The kinds of Level-1 product that hold it."""
    level1_suffix: str
    """How its Level-1 variables end, as in agc_ku_l1b_echo_sar_ku."""
    level2_suffix: str
    """How its Level-2 variables end after the rate, as in agc_20_plrm_ku."""
    level2_axis: str
    """The Level-2 time axis of its 20 Hz variables, as in time_20_ku."""
    system_bias_attribute: str
    """The Level-2 global attribute that states the system bias of its ocean sigma0."""
    lrm_system_bias: Mode
    """The channel whose system bias its Level-2 variables hold while the instrument is in LRM."""


SAR = Channel(
    mode="sar",
    wavelength_m=WAVELENGTH_M,
    cell_area_m2=sar_cell_area_m2,
    needs_speed=True,
    reference_power="ptr_ref_sar_db",
    azimuth_gain="sar_azimuth_gain",
    level1_levels=("L1B", "L1A", "L1B-S"),
    level1_suffix="sar_ku",
    level2_suffix="ku",
    level2_axis="20_ku",
    system_bias_attribute="system_bias_sig0_sar_added",
    lrm_system_bias="plrm",
)
PLRM = Channel(
    mode="plrm",
    wavelength_m=WAVELENGTH_M,
    cell_area_m2=lambda altitude_m, _: plrm_cell_area_m2(altitude_m),
    needs_speed=False,
    reference_power="ptr_ref_plrm_db",
    azimuth_gain=None,
    level1_levels=("L1B", "L1B-S"),
    level1_suffix="plrm",
    level2_suffix="plrm_ku",
    level2_axis="20_c",  # PLRM shares its times and positions with the C band.
    system_bias_attribute="system_bias_sig0_lrm_plrm_ku_added",
    lrm_system_bias="plrm",
)
CHANNELS = (SAR, PLRM)
"""In the order in which tables and reports give them."""
MODES = tuple(channel.mode for channel in CHANNELS)


def channel_of(mode: str) -> Channel:
    """The channel with this name. Raises UsageError for an unknown one."""
    for channel in CHANNELS:
        if channel.mode == mode:
            return channel
    raise UsageError(f"mode must be {' or '.join(map(repr, MODES))}, not {mode!r}")
