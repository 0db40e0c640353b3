"""The calibration that a Level-2 product's baseline stands for."""

import re

from sral_batch.archive.names import ProductName, collection_baselines
from sral_batch.physics.calibration import FIRST_DECIDED_BY_BASELINE, Calibrations, version
from sral_batch.reading.header import Header

MARINE_BASELINE = re.compile(r"SM_*WAT\.([0-9]{3}\.[0-9]{2})")


def stated_baseline(header: Header) -> tuple[int, ...] | None:
    marine = MARINE_BASELINE.match(header.processing_baseline or "")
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
