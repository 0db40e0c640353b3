"""Read a product's header: what its global attributes say of it."""

import json
import re
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

from sral_batch.archive.names import LENGTH, ProductName, parse_name
from sral_batch.physics.budget import constants_db
from sral_batch.physics.calibration import Calibration, Calibrations
from sral_batch.physics.channels import KU_CHANNELS, Mode, channel_of

if TYPE_CHECKING:  # Whoever only handles a Header need not wait for h5py.
    from sral_batch.reading.netcdf import NetcdfFile

MARK = "sral_batch_calibration"
"""The attribute in which a corrected copy states its calibration."""
MARK_CONSTANTS = "sral_batch_constants"
"""The attribute in which a corrected copy states, as JSON, the constants that the names of calibrations stood for."""
MARK_ORIGIN = "sral_batch_correction"
"""The attribute in which a corrected copy states, as JSON, what it was made from."""
SIMULATED = "sral_batch_simulated"
LONGEST_TEXT = 300
SOURCES = "xref_altimeter_level1"
MOST_SOURCES = 100
LARGEST_BIAS_DB = 50
"""Real system biases are below 3 dB. A number past this is a fill value."""


class ConstantSum(NamedTuple):
    """The sum of equation 10's constant terms that a calibration had for one satellite, side and mode."""

    calibration: str
    satellite: str
    side: str
    mode: Mode
    sum_db: float | None
    """None if it had no constants for them."""

    @classmethod
    def of(cls, calibration: Calibration, satellite: str, side: str, mode: Mode) -> "ConstantSum":
        constants = calibration.constants(satellite, side, mode)
        sum_db = round(constants_db(mode, constants), 6) if constants else None
        return cls(calibration.name, satellite, side, mode, sum_db)

    def holds_in(self, calibrations: Calibrations) -> bool:
        """Whether there still is a calibration of this name, with this sum."""
        calibration = calibrations.by_name.get(self.calibration)
        return calibration is not None and self == self.of(calibration, self.satellite, self.side, self.mode)


@dataclass(frozen=True)
class MarkConstants:
    """The constants that a corrected copy was made with. They tell two calibrations of one name apart."""

    sums: tuple[ConstantSum, ...]
    allowance_db: float
    """By how much a learnt calibration widened the tolerance for the source. The copy has the same residuals."""

    def text(self) -> str:
        """The JSON of the MARK_CONSTANTS attribute."""
        return json.dumps({"sums": [each._asdict() for each in self.sums], "allowance_db": self.allowance_db})

    @classmethod
    def parse(cls, text: str) -> "MarkConstants | None":
        """Parse a MARK_CONSTANTS attribute. None if it is empty or broken."""
        try:
            content = json.loads(text)
            sums = [
                ConstantSum(
                    *(str(each["calibration"]), str(each["satellite"]), str(each["side"])),
                    channel_of(each["mode"]).mode,
                    None if each["sum_db"] is None else float(each["sum_db"]),
                )
                for each in content["sums"]
            ]
            return cls(tuple(sums), max(0.0, float(content["allowance_db"])))
        except (ValueError, LookupError, TypeError, OverflowError, RecursionError):
            return None


@dataclass(frozen=True)
class Header:
    """What a product's global attributes state. A field is None where they state nothing."""

    name: ProductName | None
    title: str | None
    satellite: str | None
    ipf_version: str | None
    processing_baseline: str | None
    characterisation: str | None
    mark: str | None
    """The calibration that sral-batch corrected this copy to."""
    simulated: bool
    sources: tuple[str, ...] = ()
    """The Level-1 products that a Level-2 product was made from."""
    sar_bias_db: float | None = None
    """The system bias that Level 2 added to ocean sigma0 in SAR mode. None if it states none."""
    plrm_bias_db: float | None = None
    """The system bias that Level 2 added to ocean sigma0 in PLRM, and in LRM. None if it states none."""
    mark_constants: MarkConstants | None = None
    """What `mark` stood for when the copy was made. None if the copy does not say."""

    def marks_other_constants(self, calibrations: Calibrations) -> bool:
        """Whether this copy was corrected to other constants than a known calibration of that name has now."""
        sums = self.mark_constants.sums if self.mark_constants and self.mark in calibrations.by_name else ()
        stated = [each for each in sums if each.calibration == self.mark and each.sum_db is not None]
        return not all(each.holds_in(calibrations) for each in stated)

    def unmarked(self) -> "Header":
        """The header without the mark of a corrected copy, which speaks of the Ku band alone."""
        return replace(self, mark=None, mark_constants=None)

    def system_bias_db(self, mode: Mode) -> float | None:
        """The system bias that the header states for a channel's ocean sigma0. None if it states none."""
        bias_db: float | None = getattr(self, f"{mode}_bias_db")
        return bias_db


def read_header(file: "NetcdfFile") -> Header:
    """Read the header of a Level-1 or Level-2 file."""
    characterisation = "xref_altimeter_characterisation"
    keys = ("product_name", "title", "mission_name", "source", "processing_baseline", characterisation)
    texts = {key: text[:LONGEST_TEXT] for key, text in file.attributes((*keys, MARK, SIMULATED)).items() if text}
    name = parse_name(texts.get("product_name", "")[:LENGTH])
    mission = re.fullmatch(r"Sentinel[ -]?3([A-Z])", texts.get("mission_name", ""), re.IGNORECASE)
    ipf = re.search(r"IPF-SR-1\s+([0-9]+\.[0-9]+)", texts.get("source", ""))
    level2 = file.attributes((SOURCES, *(channel.system_bias_attribute for channel in KU_CHANNELS)))
    biases_db = {f"{each.mode}_bias_db": _bias_db(level2.get(each.system_bias_attribute, "")) for each in KU_CHANNELS}
    return Header(
        name=name,
        title=texts.get("title"),
        satellite=f"S3{mission[1].upper()}" if mission else name.satellite if name else None,
        ipf_version=ipf[1] if ipf else None,
        processing_baseline=texts.get("processing_baseline"),
        characterisation=texts.get(characterisation),
        mark=texts.get(MARK),
        mark_constants=_mark_constants(file) if MARK in texts else None,
        simulated=SIMULATED in texts,
        sources=_sources(level2.get(SOURCES, "")),
        **biases_db,
    )


def _mark_constants(file: "NetcdfFile") -> MarkConstants | None:
    return MarkConstants.parse(file.attributes([MARK_CONSTANTS]).get(MARK_CONSTANTS, ""))


def _sources(text: str) -> tuple[str, ...]:
    """Find the distinct names of Level-1 products in an attribute's text."""
    names = (parse_name(text[match.start() : match.start() + LENGTH]) for match in re.finditer("S3._SR_1_", text))
    return tuple(dict.fromkeys(name.product for name in names if name))[:MOST_SOURCES]


def _bias_db(text: str) -> float | None:
    try:
        value = float(text.removesuffix("dB"))
    except ValueError:
        return None
    return value if abs(value) <= LARGEST_BIAS_DB else None
