"""The declared calibration: what a product's header and name say that it carries, or a learnt one that stands in."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from datetime import datetime
from typing import NamedTuple

from sral_batch.archive.names import ProductName
from sral_batch.audit.residuals import ModeResiduals
from sral_batch.baselines import collection_baselines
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
    return _declared_by_name(name, header, calibrations)


def _declared_by_name(name: ProductName, header: Header, calibrations: Calibrations) -> Declaration:
    """The calibration of the collection in a product's name, if the note covers it and it has only one."""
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
    if marked := extract.header.mark_constants:  # A copy is judged as its source was.
        settings = _widened(settings, marked.allowance_db)
    covering = settings.calibrations.covering(extract.satellite)
    if not any(each.learnt for each in covering):
        return declaration, settings
    matching = _count_matching(covering, all_residuals, settings.tolerance_db)
    similar = {each.name: _learnt_from_similar(each, extract, all_residuals, declaration) for each in covering}
    chosen = _stand_in(similar, matching, extract.name.start, declaration.calibration)
    needed = {chosen, declaration.calibration, settings.target_calibration}
    settings = replace(settings, calibrations=_without_rivals(settings.calibrations, matching, needed))
    if chosen is None:
        return declaration, settings
    sums = _sums_in_band(similar[chosen], all_residuals[0].channel.band)
    return Declaration(chosen, f"learnt from products like it; {declaration.evidence}"), allowing_for(sums, settings)


class _Matching(NamedTuple):
    """How many of a product's records match each calibration of its satellite, by name."""

    learnt: dict[str, int]
    published: dict[str, int]
    """Only those that have constants for one of the product's sides."""


def _count_matching(
    calibrations: Iterable[Calibration], all_residuals: Sequence[ModeResiduals], tolerance_db: float
) -> _Matching:
    """Count the records of all modes that match each of these calibrations."""
    matching = _Matching({}, {})
    for each in calibrations:
        count = sum(mode.fit(each, tolerance_db, mode.sides_of(each)).n_matching for mode in all_residuals)
        if each.learnt:
            matching.learnt[each.name] = count
        elif any(mode.sides_of(each) for mode in all_residuals):
            matching.published[each.name] = count
    return matching


def _stand_in(
    similar: dict[str, list[Learnt]], matching: _Matching, start: datetime, declared: str | None
) -> str | None:
    """Choose the learnt calibration for a product that begins at `start`. None if it keeps what it `declared`.

    `similar` holds what each calibration has learnt from products like this one.
    """

    def rank(name: str) -> tuple[int, bool, float]:
        lead_s = (start - min(each.start for each in similar[name])).total_seconds()
        return matching.learnt[name], lead_s >= 0, -abs(lead_s)

    best = max((name for name in similar if similar[name]), key=rank, default=None)
    declared_counts = [count for name, count in matching.published.items() if declared in (name, None)]
    if best is None or not declared_counts:
        return best
    n_learnt, has_begun, _ = rank(best)
    n_declared = max(declared_counts)
    fits_nothing = not n_learnt and not n_declared
    return best if n_learnt > n_declared or (fits_nothing and has_begun) else None


def _without_rivals(calibrations: Calibrations, matching: _Matching, needed: set[str | None]) -> Calibrations:
    """Drop each learnt calibration that is not `needed`, and would only compete with the best published one."""
    n_explained = max(matching.published.values(), default=0)
    rivals = {name for name, count in matching.learnt.items() if 0 < count == n_explained} - needed
    return Calibrations({name: each for name, each in calibrations.by_name.items() if name not in rivals})


def _sums_in_band(learnt: Iterable[Learnt], band: str) -> list[LearntSum]:
    """The sums that were learnt for the modes of one band."""
    return [found for each in learnt for mode, found in each.sums.items() if channel_of(mode).band == band]


def allowance_db(sums: Iterable[LearntSum]) -> float:
    """By how much the uncertainty of sums that were fitted to products widens the tolerance."""
    return min(COVERAGE_FACTOR * max((each.uncertainty_db for each in sums), default=0), WIDEST_ALLOWANCE_DB)


def allowing_for(sums: Iterable[LearntSum], settings: AuditSettings) -> AuditSettings:
    """The settings with the tolerance widened by the `allowance_db` of these sums."""
    return _widened(settings, allowance_db(sums))


def _widened(settings: AuditSettings, by_db: float) -> AuditSettings:
    """The settings with a tolerance that is wider by so much, but by no more than WIDEST_ALLOWANCE_DB."""
    if not by_db:
        return settings
    return replace(settings, tolerance_db=round(settings.tolerance_db + min(by_db, WIDEST_ALLOWANCE_DB), 4))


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
