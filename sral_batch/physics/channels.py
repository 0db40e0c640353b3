"""The altimeter of section 3 of EUM/RSP/TEN/23/1376566, and all that differs between its modes and bands."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from sral_batch.errors import UsageError
from sral_batch.physics.arrays import Values, float64

Mode: TypeAlias = Literal["sar", "plrm", "c"]
Band: TypeAlias = Literal["ku", "c"]

KU: Band = "ku"
"""The band that the note covers. It is always audited, and it alone has published constants and offsets."""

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
    band: Band
    """How the stems of its Level-1 variables end, as in agc_ku."""
    wavelength_m: float
    cell_area_m2: Callable[[Values, Values], Values]
    """A_s, from the altitude in m and the satellite's speed in m/s."""
    needs_speed: bool
    """Whether A_s depends on the speed."""
    reference_power: str | None
    """The field of `budget.Constants` that holds its PTR_Ref_Power. None if that is not published."""
    azimuth_gain: str | None
    """The field that holds its G_proc_Rx. None where that gain is 1."""
    level1_axes: Mapping[str, str]
    """For each kind of Level-1 product that holds it, how its variables end, as in agc_ku_l1b_echo_sar_ku."""
    level2_suffix: str
    """How its Level-2 variables end after the rate, as in agc_20_plrm_ku."""
    level2_axis: str
    """The Level-2 time axis of its 20 Hz variables, as in time_20_ku."""
    system_bias_attribute: str = ""
    """Ku alone: the Level-2 global attribute that states the system bias of its ocean sigma0."""
    lrm_system_bias: Mode = "plrm"
    """Ku alone: the channel whose system bias its Level-2 variables hold while the instrument is in LRM."""

    @property
    def is_published(self) -> bool:
        """Whether the note gives its constants. Otherwise they are fitted to products, and it has no offset."""
        return self.band == KU

    @property
    def label(self) -> str:
        """Its name in a title, with a mark if its constants are fitted."""
        return self.mode.upper() + " (fitted constants)" * (not self.is_published)

    @property
    def fitted_remark(self) -> str:
        """The remark that goes with every result that rests on its fitted constants."""
        return f"the {self.band.upper()}-band constants are fitted, not published, and give no offset"

    def axis(self, level: str) -> str | None:
        """The time axis that its records lie along in a product of this level. None if that does not hold it."""
        return self.level2_axis if level == "L2" else self.level1_axes.get(level)

    def track_mode(self, level: str) -> Mode:
        """The Ku mode whose times and positions its records share, in a product of this level that holds it."""
        return next(each.mode for each in KU_CHANNELS if each.axis(level) == self.axis(level))


SAR = Channel(
    mode="sar",
    band=KU,
    wavelength_m=WAVELENGTH_M,
    cell_area_m2=sar_cell_area_m2,
    needs_speed=True,
    reference_power="ptr_ref_sar_db",
    azimuth_gain="sar_azimuth_gain",
    level1_axes={"L1B": "sar_ku", "L1A": "sar_ku", "L1B-S": "sar_ku"},
    level2_suffix="ku",
    level2_axis="20_ku",
    system_bias_attribute="system_bias_sig0_sar_added",
)
PLRM = Channel(
    mode="plrm",
    band=KU,
    wavelength_m=WAVELENGTH_M,
    cell_area_m2=lambda altitude_m, _: plrm_cell_area_m2(altitude_m),
    needs_speed=False,
    reference_power="ptr_ref_plrm_db",
    azimuth_gain=None,
    level1_axes={"L1B": "plrm", "L1B-S": "plrm"},
    level2_suffix="plrm_ku",
    level2_axis="20_c",  # PLRM shares its times and positions with the C band.
    system_bias_attribute="system_bias_sig0_lrm_plrm_ku_added",
)
C_BAND = Channel(
    mode="c",
    band="c",
    wavelength_m=SPEED_OF_LIGHT_M_S / 5.41e9,
    cell_area_m2=PLRM.cell_area_m2,
    needs_speed=False,
    reference_power=None,
    azimuth_gain=None,
    level1_axes={"L1B": "plrm", "L1A": "sar_ku", "L1B-S": "plrm"},
    level2_suffix="c",
    level2_axis="20_c",
)
CHANNELS = (SAR, PLRM, C_BAND)
"""In the order in which tables and reports give them."""
MODES = tuple(channel.mode for channel in CHANNELS)
BANDS = tuple(dict.fromkeys(channel.band for channel in CHANNELS))
KU_CHANNELS = tuple(channel for channel in CHANNELS if channel.band == KU)
KU_MODES = tuple(channel.mode for channel in KU_CHANNELS)


def other_band_modes(level: str | None, bands: Collection[str] = BANDS) -> list[Mode]:
    """The modes of these bands, other than Ku, that a product of this level can hold."""
    return [each.mode for each in CHANNELS if each.band != KU and each.band in bands and each.axis(level or "")]


def channel_of(mode: str) -> Channel:
    """The channel with this name. Raises UsageError for an unknown one."""
    for channel in CHANNELS:
        if channel.mode == mode:
            return channel
    raise UsageError(f"mode must be {', '.join(map(repr, MODES[:-1]))} or {MODES[-1]!r}, not {mode!r}")
