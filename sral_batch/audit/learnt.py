"""When a learnt calibration stands in for the published one that a product declares."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

from sral_batch.audit.comparison import Comparison
from sral_batch.audit.declared import Declaration
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.physics.calibration import Calibration, Calibrations, Learnt

COVERAGE_FACTOR = 2
WIDEST_ALLOWANCE_DB = 0.01
"""What the rounding of AGC and sig0_cal can put into a learnt sum at most."""


class InForce(NamedTuple):
    declaration: Declaration
    settings: AuditSettings
    """For this product. The tolerance is a bound on rounding, so it widens by that of a learnt sum."""


def in_force(
    extract: Extract, comparisons: Sequence[Comparison], declaration: Declaration, settings: AuditSettings
) -> InForce:
    """A learnt calibration applies to products of its satellite and side that declare what its own products did.

    Among those, a product that fits the published constants as well keeps them. One that fits nothing is held
    against the latest calibration that was learnt from products no later than itself.
    """
    covering = settings.calibrations.covering(extract.satellite)
    if not any(each.learnt for each in covering):
        return InForce(declaration, settings)
    matching = {each.name: _n_matching(each, comparisons, settings.tolerance_db) for each in covering}
    published = [each for each in covering if not each.learnt and any(mode.sides_of(each) for mode in comparisons)]
    declared = [each for each in published if declaration.calibration in (each.name, None)]
    like = {each.name: found for each in covering if (found := _like(each, extract, comparisons, declaration))}

    def claim(name: str) -> tuple[int, bool, float]:
        lead_s = (extract.name.start - min(each.start for each in like[name])).total_seconds()
        return matching[name], lead_s >= 0, -abs(lead_s)

    chosen = max(like, key=claim, default=None)
    if chosen and declared:
        n_learnt, begun, _ = claim(chosen)
        n_declared = max(matching[each.name] for each in declared)
        if n_learnt <= n_declared and (n_declared or not begun):
            chosen = None
    # One that only repeats what a published calibration explains would be a needless rival.
    explained = max((matching[each.name] for each in published), default=0)
    repeats = {each.name for each in covering if each.learnt and 0 < matching[each.name] == explained}
    repeats -= {chosen, declaration.calibration, settings.target_calibration}
    kept = Calibrations({name: each for name, each in settings.calibrations.by_name.items() if name not in repeats})
    if chosen is None:
        return InForce(declaration, replace(settings, calibrations=kept))
    uncertainty_db = max(each.uncertainty_db for learnt in like[chosen] for each in learnt.sums.values())
    tolerance_db = round(settings.tolerance_db + min(COVERAGE_FACTOR * uncertainty_db, WIDEST_ALLOWANCE_DB), 4)
    evidence = f"learnt from products like it; {declaration.evidence}"
    return InForce(Declaration(chosen, evidence), replace(settings, calibrations=kept, tolerance_db=tolerance_db))


def learnt_remarks(names: Sequence[str | None], settings: AuditSettings) -> list[str]:
    """The mark on a row that names any of these calibrations."""
    known = settings.calibrations.by_name
    learnt = [name for name in dict.fromkeys(names) if name in known and known[name or ""].learnt]
    return [f"{name} is a learnt calibration, not a published one" for name in learnt]


def _like(
    calibration: Calibration, extract: Extract, comparisons: Sequence[Comparison], declaration: Declaration
) -> list[Learnt]:
    if extract.header.mark:  # A corrected copy says exactly what it carries.
        return []
    sides = {side for comparison in comparisons for side in comparison.sides_of(calibration)}
    learnt = calibration.learnt.get(extract.satellite, {})
    return [each for side, each in learnt.items() if side in sides and declaration.calibration in each.declared]


def _n_matching(calibration: Calibration, comparisons: Sequence[Comparison], tolerance_db: float) -> int:
    return sum(each.fit(calibration, tolerance_db, each.sides_of(calibration)).n_matching for each in comparisons)
