"""Read a product's header: what its global attributes say of it."""

import re
from dataclasses import dataclass
from typing import TYPE_CHECKING

from sral_batch.archive.names import LENGTH, ProductName, parse_name
from sral_batch.physics.channels import CHANNELS, Mode

if TYPE_CHECKING:  # Whoever only handles a Header need not wait for h5py.
    from sral_batch.reading.netcdf import NetcdfFile

MARK = "sral_batch_calibration"
"""The attribute in which a corrected copy states its calibration."""
MARK_ORIGIN = "sral_batch_correction"
"""The attribute in which a corrected copy states, as JSON, what it was made from."""
SIMULATED = "sral_batch_simulated"
LONGEST_TEXT = 300
SOURCES = "xref_altimeter_level1"
MOST_SOURCES = 100
LARGEST_BIAS_DB = 50
"""Real system biases are below 3 dB. A number past this is a fill value."""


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
    level2 = file.attributes((SOURCES, *(channel.system_bias_attribute for channel in CHANNELS)))
    biases_db = {f"{each.mode}_bias_db": _bias_db(level2.get(each.system_bias_attribute, "")) for each in CHANNELS}
    return Header(
        name=name,
        title=texts.get("title"),
        satellite=f"S3{mission[1].upper()}" if mission else name.satellite if name else None,
        ipf_version=ipf[1] if ipf else None,
        processing_baseline=texts.get("processing_baseline"),
        characterisation=texts.get(characterisation),
        mark=texts.get(MARK),
        simulated=SIMULATED in texts,
        sources=_sources(level2.get(SOURCES, "")),
        **biases_db,
    )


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
