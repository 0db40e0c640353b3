"""Give a name to a product that has lost its own, as RADS and subsetters leave it, from the rest of its header."""

import re
from collections.abc import Sequence
from datetime import UTC, datetime, timedelta

from sral_batch.archive.names import LEVELS, LINES, UNKNOWN_LEVEL2, ProductName, name_from_fields
from sral_batch.reading.header import Header
from sral_batch.reading.netcdf import NetcdfFile
from sral_batch.reading.sigma0_variables import sigma0_variable

_LEVEL1_VARIABLE = re.compile(r"\w+_(l1a|l1b|l1bs)_echo_(sar_ku|plrm|lrm)")
_LEVEL1_TYPES = {"l1bs": "SR_1_SRA_BS", "l1a": "SR_1_SRA_A_", "l1b": "SR_1_SRA___"}
"""By the tag in the names of their variables."""
_LEVEL2_SCALE_FACTOR = re.compile(r"scale_factor_20_(plrm_)?ku")
_END_OF_NAME = re.compile(
    r"(?P<centre>[A-Z0-9]{3})_(?P<platform>[ORFD])_(?P<timeliness>NR|ST|NT)_(?P<collection>[A-Z0-9]\d\d)", re.ASCII
)
_BASELINE = re.compile(r"(?P<processor>\w+)\.(?P<collection>\d{3})\.\d\d", re.ASCII)


def type_by_variables(variables: Sequence[str]) -> str | None:
    """The product type whose variables these are. Those of Level 2 do not tell which. None if they are not SRAL's."""
    tags = {match[1] for match in map(_LEVEL1_VARIABLE.fullmatch, variables) if match}
    if tags:
        return next(kind for tag, kind in _LEVEL1_TYPES.items() if tag in tags)
    is_level2 = any(sigma0_variable(name) or _LEVEL2_SCALE_FACTOR.fullmatch(name) for name in variables)
    return UNKNOWN_LEVEL2 if is_level2 else None


def name_from_header(file: NetcdfFile, header: Header, product_type: str) -> ProductName | None:
    """Name a file of this `type_by_variables`. None unless its header gives the satellite and the period.

    Any other field that the header does not give is left as padding.
    """
    start, stop = (header_time(file, key) for key in ("first_meas_time", "last_meas_time"))
    if not header.satellite or start is None or stop is None or stop < start:
        return None
    texts = file.attributes(("product_name", "institution", "cycle_number"))
    remains, cycle = texts.get("product_name", ""), texts.get("cycle_number", "")
    fields = {"satellite": header.satellite, "product_type": product_type}
    if texts.get("institution") in LINES:
        fields["centre"] = texts["institution"]
    if baseline := _BASELINE.match(header.processing_baseline or ""):
        fields["collection"] = baseline["collection"]
    if product_type == UNKNOWN_LEVEL2:
        by_baseline = f"SR_2_{baseline['processor'].removeprefix('SM').strip('_')}___" if baseline else ""
        stated = (kind for kind, level in LEVELS.items() if level == "L2" and (kind in remains or kind == by_baseline))
        fields["product_type"] = next(stated, UNKNOWN_LEVEL2)
    if end := _END_OF_NAME.search(remains):
        fields |= end.groupdict()
    if re.fullmatch(r"\d{1,3}", cycle, re.ASCII):
        fields["cycle"] = cycle.zfill(3)
    for field, time in (("start", start), ("stop", stop), ("created", header_time(file, "creation_time"))):
        if time:  # Names give the nearest second.
            fields[field] = f"{time + timedelta(seconds=0.5):%Y%m%dT%H%M%S}"
    return name_from_fields(fields)


def header_time(file: NetcdfFile, key: str) -> datetime | None:
    """Read a global attribute that holds a time. None if it is absent, or is no time."""
    try:
        time = datetime.fromisoformat(file.attributes([key])[key].removeprefix("UTC="))
        return time.replace(tzinfo=time.tzinfo or UTC).astimezone(UTC)
    except (KeyError, ValueError, OverflowError):
        return None
