"""What a product's global attributes say of it."""

import re
from dataclasses import dataclass

from sral_batch.archive.names import LENGTH, ProductName, parse_name
from sral_batch.reading.netcdf import NetcdfFile

MARK = "sral_batch_calibration"
"""The attribute in which a corrected copy states its calibration."""
MARK_ORIGIN = "sral_batch_correction"
"""The attribute in which it states, as JSON, what it was made from."""
SIMULATED = "sral_batch_simulated"
LONGEST_TEXT = 300


@dataclass(frozen=True)
class Header:
    name: ProductName | None
    title: str | None
    satellite: str | None
    ipf_version: str | None
    processing_baseline: str | None
    characterisation: str | None
    mark: str | None
    simulated: bool


def read_header(file: NetcdfFile) -> Header:
    characterisation = "xref_altimeter_characterisation"
    keys = ("product_name", "title", "mission_name", "source", "processing_baseline", characterisation)
    texts = {key: text[:LONGEST_TEXT] for key, text in file.attributes((*keys, MARK, SIMULATED)).items() if text}
    name = parse_name(texts.get("product_name", "")[:LENGTH])
    mission = re.fullmatch(r"Sentinel[ -]?3([A-Z])", texts.get("mission_name", ""), re.IGNORECASE)
    ipf = re.search(r"IPF-SR-1\s+([0-9]+\.[0-9]+)", texts.get("source", ""))
    return Header(
        name=name,
        title=texts.get("title"),
        satellite=f"S3{mission[1].upper()}" if mission else name.satellite if name else None,
        ipf_version=ipf[1] if ipf else None,
        processing_baseline=texts.get("processing_baseline"),
        characterisation=texts.get(characterisation),
        mark=texts.get(MARK),
        simulated=SIMULATED in texts,
    )
