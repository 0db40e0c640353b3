"""Which calibration one mode of a Level-2 product carries, by its scale factors or else by its baseline."""

from typing import NamedTuple

from sral_batch.archive.names import known_name
from sral_batch.audit.declared import declare
from sral_batch.audit.judgement import Judgement
from sral_batch.audit.learnt import learnt_remarks
from sral_batch.audit.level2_baseline import carried_by
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.physics import budget
from sral_batch.physics.budget import Constants, Mode
from sral_batch.physics.calibration import SIDES
from sral_batch.tables.verdicts import Verdict


class Evidence(NamedTuple):
    calibration: str | None = None
    by: str | None = None
    constants_db: float | None = None
    remark: str = ""
    is_open: bool = False
    """No record speaks of it, so Level 1 may."""


def evidence_of(
    extract: Extract, judgement: Judgement, all_modes: list[Judgement], settings: AuditSettings
) -> Evidence:
    mode, records = judgement.comparison.mode, judgement.comparison.records
    if judgement.fits:
        return _fitted(extract, judgement, settings)
    if (records.side[~records.in_lrm] == SIDES.index("B")).any():
        return Evidence(remark="it has records of side B, and none that can be audited")
    declared = declare(extract.name, extract.header, settings.calibrations).calibration
    for other in all_modes:
        if other.fits and (other.offset_db is None or declared not in (other.fitted, None)):
            conflict = f"its {mode.upper()} records cannot be audited, and those of the other mode belie its baseline"
            return Evidence(remark=f"the evidence conflicts: {conflict}", is_open=other.offset_db is not None)
    return _declared(extract, mode, settings)._replace(is_open=True)


def _fitted(extract: Extract, judgement: Judgement, settings: AuditSettings) -> Evidence:
    mode, records = judgement.comparison.mode, judgement.comparison.records
    if judgement.fitted is None or judgement.offset_db is None:
        return Evidence(remark=f"its {mode.upper()} scale factor has no single offset: {judgement.message}")
    fitted, flags = settings.calibrations.get(judgement.fitted), records.side[~records.in_lrm]
    for flag, side in enumerate(SIDES):
        if not fitted.constants(extract.satellite, side, mode) and (flags == flag).any():
            return Evidence(fitted.name, "fitted", remark=f"it has records of side {side}, which has no constants")
    remarks = learnt_remarks([fitted.name], settings)
    if judgement.verdict != Verdict.CONSISTENT:
        remarks = [f"in {mode.upper()}, {judgement.message}"]
    return Evidence(fitted.name, "fitted", judgement.offset_db, "; ".join(remarks))


def _declared(extract: Extract, mode: Mode, settings: AuditSettings) -> Evidence:
    calibrations, collection = settings.calibrations, extract.name.collection
    declared, evidence = declare(extract.name, extract.header, calibrations)
    if declared is None or declared not in calibrations.by_name:
        return Evidence(remark=f"the calibration is not known: {evidence}")
    if declared not in (carried_by(collection, calibrations) or {declared}):
        return Evidence(remark=f"the evidence conflicts: {evidence} means {declared}, but the name says {collection}")
    # Only the enhanced file gives the side, and side A is the nominal one.
    old, new = (
        calibrations.get(name).constants(extract.satellite, "A", mode)
        for name in (declared, settings.target_calibration)
    )
    if old is None or new is None:
        lacking = settings.target_calibration if old else declared
        return Evidence(declared, "declared", remark=f"{lacking} has no constants for {extract.satellite}")
    if rival := _learnt_instead(extract, mode, declared, old, settings):
        return Evidence(remark=f"the evidence conflicts: products that declare {declared} have shown {rival} (learnt)")
    sources = {known_name(source).collection or "" for source in extract.header.sources}
    odd = sorted(each for each in sources if declared not in (carried_by(each, calibrations) or {declared}))
    remark = f"its header names Level 1 of collection {odd[0]}, which does not carry {declared}" if odd else ""
    return Evidence(declared, "declared", budget.offset_db(mode, old, new), remark)


def _learnt_instead(
    extract: Extract, mode: Mode, declared: str, constants: Constants, settings: AuditSettings
) -> str | None:
    """Other constants that were learnt from products of this declaration, no later than this one."""
    for calibration in settings.calibrations.by_name.values():
        learnt = calibration.learnt.get(extract.satellite, {}).get("A")
        if learnt and declared in learnt.declared and learnt.start <= extract.name.stop:
            # NaN, for a mode that was not learnt, clears nothing.
            agrees = abs(budget.offset_db(mode, constants, learnt.constants)) <= settings.tolerance_db
            if not agrees:
                return calibration.name
    return None
