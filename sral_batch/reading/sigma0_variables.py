"""Recognise a Level-2 sigma0 variable by its name, its unit, and the corrections that its comment lists."""

import re
from typing import NamedTuple

from sral_batch.physics.channels import KU_CHANNELS, Mode

_BY_SUFFIX = {channel.level2_suffix: channel for channel in KU_CHANNELS}
# Retrackers differ between marine and land products and between baselines, so the variables are found by name.
_SIGMA0 = re.compile(rf"sig0_(?P<retracker>[a-z0-9_]+?)_(?P<rate>01|20)_(?P<suffix>{'|'.join(_BY_SUFFIX)})")
_NOT_SIGMA0 = {"cal", "cor", "qual", "rms", "numval", "std", "flag", "used"}
_DECIBEL = re.compile(r"db|decibels?|0\.1 ?lg\(re 1\)", re.IGNORECASE)
"""The last spelling is that of UDUNITS."""
TARGET_ATTRIBUTE = "target_calibration"
"""The attribute by which a result of `corrected_sigma0` is known again, once it is in a file."""
OCEAN_SIGMA0: dict[Mode, str] = {channel.mode: f"sig0_ocean_01_{channel.level2_suffix}" for channel in KU_CHANNELS}
"""The ocean sigma0 of each mode at 1 Hz, which all three files of a product have."""
C_BAND_SIGMA0 = "sig0_ocean_01_c"
"""It takes no offset, and is only read to be held against the Ku band."""


class Sigma0Variable(NamedTuple):
    """A Ku-band sigma0 variable of a Level-2 file, and the time axis that it lies along."""

    name: str
    retracker: str
    mode: Mode
    axis: str

    @property
    def is_ocean(self) -> bool:
        """Whether it comes from an ocean retracker."""
        return self.retracker.split("_")[0] == "ocean"


def sigma0_variable(name: str) -> Sigma0Variable | None:
    """Parse a variable's name. None for any but a Ku-band sigma0: its flags, counts and scatter take no offset."""
    match = _SIGMA0.fullmatch(name)
    if match is None or _NOT_SIGMA0 & set(match["retracker"].split("_")):
        return None
    channel = _BY_SUFFIX[match["suffix"]]
    return Sigma0Variable(
        name, match["retracker"], channel.mode, "01" if match["rate"] == "01" else channel.level2_axis
    )


def other_unit(units: str | None) -> str | None:
    """The unit that a variable's `units` attribute states. None if that is dB, or if it states none."""
    return units[:50] if units and not _DECIBEL.fullmatch(units) else None


def includes(comment: str | None, correction: str) -> bool | None:
    """Whether a variable's comment says that it includes a correction. None if the comment lists no corrections."""
    text = " ".join((comment or "").lower().replace("_", " ").split())
    if correction not in text:
        return False if "corrections included" in text else None
    denial = rf"\b(no|not|without|excluding)\b[^.,;:]*{correction}|{correction}[^.,;:]*\b(not|excluded|removed)\b"
    return not re.search(denial, text)
