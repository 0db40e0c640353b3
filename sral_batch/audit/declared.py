"""The declared calibration: what a product's header and name say that it carries, or a learnt one that stands in."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import NamedTuple

from sral_batch.archive.names import ProductName, collection_baselines
from sral_batch.audit.residuals import ModeResiduals
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract
from sral_batch.physics.calibration import (
    FIRST_DECIDED_BY_BASELINE,
    Calibration,
    Calibrations,
    Learnt,
    LearntSum,
    version,
)
from sral_batch.physics.channels import channel_of
from sral_batch.reading.header import Header

MARINE_BASELINE = re.compile(r"(?:SR_*L1M|SM_*WAT)\.([0-9]{3}\.[0-9]{2})")
LAST_LAND_COLLECTION = 5
"""The note covers marine baselines. What a later land collection carries is not known."""
LEVEL2_BASELINE = re.compile(r"SM_*WAT\.([0-9]{3}\.[0-9]{2})")
COVERAGE_FACTOR = 2
"""The tolerance widens by this many standard deviations of a learnt sum."""
WIDEST_ALLOWANCE_DB = 0.01
"""The most that it widens: all that the rounding of AGC and sig0_cal can put into a learnt sum."""


class Declaration(NamedTuple):
    """A product's declared calibration, or None, with the evidence in words."""

    calibration: str | None
    evidence: str


def declare(name: ProductName, header: Header, calibrations: Calibrations) -> Declaration:
    """Read the declared calibration from the first that gives one: correction mark, baseline, IPF version, name."""
    if remark := other_constants_remark(header, calibrations):
        return Declaration(None, remark)
    if header.mark:
        return Declaration(header.mark, "the mark left by sral-batch correct")
    if why := _why_level2_is_undeclared(name, header):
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


def other_constants_remark(header: Header, calibrations: Calibrations) -> str | None:
    """A remark on a corrected copy whose calibration has other constants now. None for any other product."""
    if not header.marks_other_constants(calibrations):
        return None
    return f"it was corrected to a calibration named {header.mark} that had other constants than this one"


def disagreement(name: ProductName, header: Header) -> str | None:
    """A remark on how a product's name contradicts its header. None if they agree."""
    if header.satellite not in (None, name.satellite):
        return f"the name says {name.satellite} but the header {header.satellite}, whose constants are used"
    marine = MARINE_BASELINE.match(header.processing_baseline or "")
    baselines = collection_baselines(name.collection)
    if marine and baselines and not baselines[0] <= version(marine[1]) <= baselines[1]:
        return f"the name says collection {name.collection} but the header baseline {marine[1]}, which rules"
    if header.name and header.name != name:
        return f"the name disagrees with the header, which says {header.name.product}"
    return None


def calibrations_of_collection(collection: str | None, calibrations: Calibrations) -> set[str | None]:
    """The calibrations that a collection's baselines can carry. Empty for an unknown collection."""
    if not (baselines := collection_baselines(collection)):
        return set()
    (number, first), (_, last) = baselines
    return {calibrations.for_baseline((number, issue)) for issue in {first, last}}


def apply_learnt(
    extract: Extract, all_residuals: Sequence[ModeResiduals], declaration: Declaration, settings: AuditSettings
) -> tuple[Declaration, AuditSettings]:
    """The declaration and settings for one product, once learnt calibrations are taken into account.

    A learnt calibration stands in for products of its satellite and side that declare what its own products did. Among
    those, a product that fits the published constants as well keeps them. One that fits nothing is compared with the
    latest calibration that was learnt from products no later than itself. The tolerance is a bound on rounding, so it
    widens by the uncertainty of the learnt sum.
    """
    if (marked := extract.header.mark_constants) and marked.allowance_db:  # A copy is judged as its source was.
        wider_db = min(marked.allowance_db, WIDEST_ALLOWANCE_DB)
        settings = replace(settings, tolerance_db=round(settings.tolerance_db + wider_db, 4))
    covering = settings.calibrations.covering(extract.satellite)
    if not any(each.learnt for each in covering):
        return declaration, settings
    matching = {each.name: _n_matching(each, all_residuals, settings.tolerance_db) for each in covering}
    published = [each for each in covering if not each.learnt and any(mode.sides_of(each) for mode in all_residuals)]
    declared = [each for each in published if declaration.calibration in (each.name, None)]
    similar = {
        each.name: found
        for each in covering
        if (found := _learnt_from_similar(each, extract, all_residuals, declaration))
    }

    def rank(name: str) -> tuple[int, bool, float]:
        lead_s = (extract.name.start - min(each.start for each in similar[name])).total_seconds()
        return matching[name], lead_s >= 0, -abs(lead_s)

    chosen = max(similar, key=rank, default=None)
    if chosen and declared:
        n_learnt, begun, _ = rank(chosen)
        n_declared = max(matching[each.name] for each in declared)
        if n_learnt <= n_declared and (n_declared or not begun):
            chosen = None
    # A learnt calibration that matches as many records as a published one would only compete with it, so it is dropped.
    explained = max((matching[each.name] for each in published), default=0)
    redundant = {each.name for each in covering if each.learnt and 0 < matching[each.name] == explained}
    redundant -= {chosen, declaration.calibration, settings.target_calibration}
    kept = Calibrations({name: each for name, each in settings.calibrations.by_name.items() if name not in redundant})
    if chosen is None:
        return declaration, replace(settings, calibrations=kept)
    band = all_residuals[0].channel.band
    sums = [each for it in similar[chosen] for mode, each in it.sums.items() if channel_of(mode).band == band]
    evidence = f"learnt from products like it; {declaration.evidence}"
    return Declaration(chosen, evidence), allowing_for(sums, replace(settings, calibrations=kept))


def allowance_db(sums: Iterable[LearntSum]) -> float:
    """By how much the uncertainty of sums that were fitted to products widens the tolerance."""
    return min(COVERAGE_FACTOR * max((each.uncertainty_db for each in sums), default=0), WIDEST_ALLOWANCE_DB)


def allowing_for(sums: Iterable[LearntSum], settings: AuditSettings) -> AuditSettings:
    """The settings with the tolerance widened by the `allowance_db` of these sums."""
    wider_db = allowance_db(sums)
    return replace(settings, tolerance_db=round(settings.tolerance_db + wider_db, 4)) if wider_db else settings


def _why_level2_is_undeclared(name: ProductName, header: Header) -> str | None:
    """Why a Level-2 product from before collection 004 declares nothing. None for any other product.

    The version of IPF-SR-1 decides there, and Level 2 does not give it.
    """
    baselines = collection_baselines(name.collection)
    marine = LEVEL2_BASELINE.match(header.processing_baseline or "")
    baseline = version(marine[1]) if marine else baselines[0] if baselines else None
    if name.level == "L2" and baseline and baseline[0] < FIRST_DECIDED_BY_BASELINE:
        return f"collection {baseline[0]:03} was made with two SAR gains, and Level 2 does not say which"
    return None


def _learnt_from_similar(
    calibration: Calibration, extract: Extract, all_residuals: Sequence[ModeResiduals], declaration: Declaration
) -> list[Learnt]:
    """What a calibration learnt from products with this one's satellite, sides and declaration."""
    if extract.header.mark:  # A corrected copy says exactly what it carries.
        return []
    sides = {side for residuals in all_residuals for side in residuals.sides_of(calibration)}
    learnt = calibration.learnt.get(extract.satellite, {})
    return [each for side, each in learnt.items() if side in sides and declaration.calibration in each.declared]


def _n_matching(calibration: Calibration, all_residuals: Sequence[ModeResiduals], tolerance_db: float) -> int:
    """Count the records of all modes that match a calibration."""
    return sum(each.fit(calibration, tolerance_db, each.sides_of(calibration)).n_matching for each in all_residuals)
