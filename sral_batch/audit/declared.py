"""The calibration that a product says it carries."""

import re
from typing import NamedTuple

from sral_batch.archive.names import ProductName, collection_baselines
from sral_batch.physics.calibration import FIRST_DECIDED_BY_BASELINE, Calibrations, version
from sral_batch.reading.header import Header

MARINE_BASELINE = re.compile(r"(?:SR_*L1M|SM_*WAT)\.([0-9]{3}\.[0-9]{2})")
LAST_LAND_COLLECTION = 5
"""The note covers marine baselines. What a later land collection carries is not known."""


class Declaration(NamedTuple):
    calibration: str | None
    evidence: str


def declare(name: ProductName, header: Header, calibrations: Calibrations) -> Declaration:
    if header.mark:
        return Declaration(header.mark, "the mark left by sral-batch correct")
    if why := undecided(name, header):
        return Declaration(None, why)
    if marine := MARINE_BASELINE.match(header.processing_baseline or ""):
        evidence = f"processing_baseline {header.processing_baseline}"
        return Declaration(calibrations.for_baseline(version(marine[1])), evidence)
    if header.ipf_version and (early := calibrations.for_ipf(version(header.ipf_version))):
        return Declaration(early, f"IPF version {header.ipf_version}")
    baselines = collection_baselines(name.collection)
    if baselines is None:
        return Declaration(None, "neither header nor name gives a baseline")
    first, last = map(calibrations.for_baseline, baselines)
    if first != last:
        return Declaration(None, f"collection {name.collection} holds both {first} and {last}")
    if name.line == "land" and name.collection and name.collection.isdigit() and baselines[0][0] > LAST_LAND_COLLECTION:
        return Declaration(None, f"land collection {name.collection} is not covered by the note")
    ipf = f", with IPF version {header.ipf_version}" if header.ipf_version else ""
    return Declaration(first, f"collection {name.collection} in the name{ipf}")


def disagreement(name: ProductName, header: Header) -> str | None:
    """Where the name and the header tell different stories."""
    if header.satellite not in (None, name.satellite):
        return f"the name says {name.satellite} but the header {header.satellite}, whose constants are used"
    marine = MARINE_BASELINE.match(header.processing_baseline or "")
    baselines = collection_baselines(name.collection)
    if marine and baselines and not baselines[0] <= version(marine[1]) <= baselines[1]:
        return f"the name says collection {name.collection} but the header baseline {marine[1]}, which rules"
    if header.name and header.name != name:
        return f"the name disagrees with the header, which says {header.name.product}"
    return None


LEVEL2_BASELINE = re.compile(r"SM_*WAT\.([0-9]{3}\.[0-9]{2})")


def stated_baseline(header: Header) -> tuple[int, ...] | None:
    marine = LEVEL2_BASELINE.match(header.processing_baseline or "")
    return version(marine[1]) if marine else None


def undecided(name: ProductName, header: Header) -> str | None:
    """Why the baseline cannot tell: before collection 004 the version of IPF-SR-1 decides, and Level 2 gives none."""
    baselines = collection_baselines(name.collection)
    baseline = stated_baseline(header) or (baselines[0] if baselines else None)
    if name.level == "L2" and baseline and baseline[0] < FIRST_DECIDED_BY_BASELINE:
        return f"collection {baseline[0]:03} was made with two SAR gains, and Level 2 does not say which"
    return None


def carried_by(collection: str | None, calibrations: Calibrations) -> set[str | None]:
    """What the baselines of a collection can carry. Empty if it is no known collection."""
    if not (baselines := collection_baselines(collection)):
        return set()
    (number, first), (_, last) = baselines
    return {calibrations.for_baseline((number, issue)) for issue in {first, last}}
