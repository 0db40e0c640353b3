"""The offset of each Level-2 sigma0 variable, from its own product alone: the change of constants less the system bias.

The calibration comes from the product's scale factors, or else from its baseline. Baseline and system bias are the
header's, so they hold only within the header's period. The audit job imports this module, so it must not import pandas.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from sral_batch.archive.names import ProductName, known_name
from sral_batch.audit.declared import calibrations_of_collection, declare
from sral_batch.audit.identify import learnt_remarks
from sral_batch.audit.verdict import Judgement, judge
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Lack, Sigma0, Track
from sral_batch.extracts.period import header_period, outside_header
from sral_batch.intervals import NAME_PRECISION_S, IntervalSet
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import SIDES, Calibrations
from sral_batch.physics.channels import Mode, channel_of
from sral_batch.reading.sigma0_variables import Sigma0Variable, sigma0_variable
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.level2 import OwnOffsetRow, Sigma0Offset, SourceRow
from sral_batch.tables.schemas import TableRow

UNBIASED_RETRACKERS = frozenset({"ocog", "ice_sheet", "ice", "leading_edge_ice", "sea_ice_sheet"})
"""The retrackers whose sigma0 has no system bias, by the comments of real files. For a file with no comments."""
LARGEST_DB = 100
"""No sigma0 comes near this in dB. A variable whose median is past it is linear, or holds its packed integers."""
ADVICE = "no one offset serves all the values, so use corrected_sigma0"


class CalibrationEvidence(NamedTuple):
    """The calibration that one mode carries, if it is known, and how it is known."""

    calibration: str | None = None
    by: str | None = None
    """`fitted`, `declared` or `corrected`."""
    constants_db: float | None = None
    """The target's constants minus that calibration's."""
    remark: str = ""
    is_open: bool = False
    """Whether the mode's own records show nothing, so that its Level-1 sources may decide."""


class SystemBias(NamedTuple):
    """Whether a sigma0 variable includes a system bias, and its size. None where that is not known."""

    included: bool | None
    value_db: float | None
    remark: str = ""


class VariableOffsets(NamedTuple):
    """What to add to one sigma0 variable."""

    row: OwnOffsetRow
    message: str
    """That of the row, without its advice to use corrected_sigma0."""
    own_db: float | None
    """The offset of the values within the header's period."""
    outside: Mask
    """The records outside that period."""
    outside_db: Floats | None
    """For each record, the offset that its own scale factor shows, or NaN. None where that can give none."""

    def by_record_db(self) -> Floats:
        """The offset of each record. NaN where it has none."""
        own_db = np.nan if self.own_db is None else self.own_db
        return np.where(self.outside, np.nan if self.outside_db is None else self.outside_db, own_db)


def offset_rows(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[TableRow]:
    """A product's rows of level2_own_offsets and level2_sources. There are none for Level 1."""
    if not extract.sigma0:
        return
    for each in sigma0_offsets(extract, judgements, settings):
        yield "level2_own_offsets", each.row
    for source in extract.header.sources:
        share = _percent_covered(extract.name, known_name(source))
        yield "level2_sources", SourceRow(product=extract.name.product, source=source, share=share)


def explain_offsets(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> list[dict[str, Any]]:
    """The offset of each sigma0 variable, as `sral-batch explain` gives it."""
    keys = [key for key in Sigma0Offset.__annotations__ if key != "product"]
    return [{key: dict(each.row)[key] for key in keys} for each in sigma0_offsets(extract, judgements, settings)]


def sigma0_offsets(extract: Extract, judgements: list[Judgement], settings: AuditSettings) -> Iterator[VariableOffsets]:
    """The offsets of each Ku-band sigma0 variable of a product."""
    own = _own_pass(extract)
    own_judgements = judgements if own is extract else judge(own, settings)
    evidence = {
        each.residuals.mode: _calibration_evidence(own, each, own_judgements, settings) for each in own_judgements
    }
    whole = {each.residuals.mode: each for each in judgements}
    for variable in filter(None, map(sigma0_variable, extract.sigma0)):
        yield _variable_offsets(extract, variable, evidence[variable.mode], whole[variable.mode], settings)


def why_not_db(sigma0: Sigma0) -> str:
    """Why a variable is not in dB, or "" if it is. One that states no unit is taken to be, if its values could be."""
    if sigma0.other_unit:
        return f"it is not in dB: its unit is {sigma0.other_unit!r}"
    n_large = np.count_nonzero(np.abs(sigma0.sigma0_db) > LARGEST_DB)
    if n_large and 2 * n_large > np.count_nonzero(np.isfinite(sigma0.sigma0_db)):
        return f"it is not in dB: most of its values are past {LARGEST_DB}"
    return ""


def _why_no_offset(extract: Extract, sigma0: Sigma0) -> str:
    """Why nothing may be added to a variable, whatever its calibration. Empty if something may."""
    if Lack.SIGMA0_ATTRIBUTES in extract.lacks:
        return (
            "its extract is too old to show whether it has been corrected already: put the product back, or for a"
            " remote one run with --upgrade-extracts"
        )
    return why_not_db(sigma0)


def _own_pass(extract: Extract) -> Extract:
    """The extract without the scale factors outside the header's period. The same object if there are none."""
    outside = {mode: outside_header(extract, records) for mode, records in extract.modes.items()}
    if not any(mask.any() for mask in outside.values()):
        return extract
    # A record with no side is not valid, and is no evidence of side B.
    modes = {mode: replace(it, side=np.where(outside[mode], np.nan, it.side)) for mode, it in extract.modes.items()}
    return replace(extract, modes=modes)


class _Values(NamedTuple):
    """The valid values of a sigma0 variable, counted by where they lie."""

    n_own: int
    """Those within the header's period."""
    n_outside: int
    n_lrm: int
    """Those within the header's period that are in LRM."""

    @property
    def n_valid(self) -> int:
        return self.n_own + self.n_outside

    @property
    def are_all_lrm(self) -> bool:
        """Whether the header's period has values, and all of them are in LRM."""
        return 0 < self.n_lrm == self.n_own


def _variable_offsets(
    extract: Extract, variable: Sigma0Variable, evidence: CalibrationEvidence, whole: Judgement, settings: AuditSettings
) -> VariableOffsets:
    """Work out one variable's offsets. `evidence` is that of the header's pass, and `whole` judges all the records."""
    sigma0, track = extract.sigma0[variable.name], extract.track_of(variable.name)
    valid, outside = np.isfinite(sigma0.sigma0_db), outside_header(extract, track)
    if sigma0.corrected_to and not extract.header.name:  # A saved result has no header, and speaks for itself.
        outside &= np.isfinite(track.time_s)
    own = valid & ~outside
    values = _Values(*(int(np.count_nonzero(mask)) for mask in (own, valid & outside, own & track.in_lrm)))
    bias, obstacle = _bias_of_values(extract, variable, values), _why_no_offset(extract, sigma0)
    if sigma0.corrected_to:
        evidence = _corrected_evidence(extract, variable.mode, sigma0.corrected_to, settings)
    if values.are_all_lrm:
        evidence = evidence._replace(constants_db=None)
    takes_offset = not values.n_lrm and not obstacle
    own_db = _offset_db(evidence.constants_db, bias.value_db) if takes_offset else None
    remarks = [obstacle, bias.remark, *_origin_remarks(sigma0, track, values)]

    outside_db, is_uniform, advice = None, True, ""
    if values.n_outside:
        outside_db = None if obstacle else _offsets_by_scale_factor_db(sigma0, variable, bias, whole, settings)
        shown_db = np.full(values.n_outside, np.nan) if outside_db is None else outside_db[valid & outside]
        if not values.n_own and whole.fitted and (shown_db == shown_db[0]).all():
            own_db = float(shown_db[0])
            evidence = CalibrationEvidence(whole.fitted, "fitted", own_db)
        is_uniform = bool((shown_db == own_db).all())
        has_times = bool(np.isfinite(track.time_s[outside]).any())
        remarks.append(_outside_remark(extract, values.n_valid, shown_db, is_uniform, has_times))
        has_any = (values.n_own and own_db is not None) or np.isfinite(shown_db).any()
        advice = ADVICE if has_any and not is_uniform else ""
    remarks += learnt_remarks([settings.target_calibration], settings)
    message = "; ".join(filter(None, (evidence.remark, *remarks)))
    row = OwnOffsetRow(
        product=extract.name.product,
        variable=variable.name,
        calibration=evidence.calibration,
        calibration_by=evidence.by,
        constants_db=evidence.constants_db,
        system_bias_db=bias.value_db,
        offset_db=own_db if is_uniform else None,
        message="; ".join(filter(None, (message, advice))),
        target_calibration=settings.target_calibration,
        mode=variable.mode,
        has_system_bias=bias.included,
        n_valid=values.n_valid,
        n_outside=values.n_outside,
        n_lrm=values.n_lrm,
        is_open=evidence.is_open,
        # Level 1 is evidence of the header's pass alone, and of values that have not been changed since.
        follows_level1=not sigma0.corrected_to and bool(values.n_own or not values.n_outside),
        takes_one_offset=is_uniform and takes_offset,
        on_calibration=evidence.remark,
        on_variable="; ".join(filter(None, (*remarks, advice))),
    )
    return VariableOffsets(row, message, own_db, outside, outside_db)


def _offset_db(constants_db: float | None, system_bias_db: float | None) -> float | None:
    """The change of constants less the system bias, never as a negative zero. None if either is not known."""
    if constants_db is None or system_bias_db is None:
        return None
    return round(constants_db - system_bias_db, 10) + 0.0


def _bias_of_values(extract: Extract, variable: Sigma0Variable, values: _Values) -> SystemBias:
    """The system bias that a variable's values carry now. A correction has taken it out, and LRM may have another."""
    if extract.sigma0[variable.name].corrected_to:
        return SystemBias(False, 0.0)
    bias, lrm_mode = _system_bias(extract, variable), channel_of(variable.mode).lrm_system_bias
    if not values.n_lrm or not bias.included or lrm_mode == variable.mode:
        return bias
    return bias._replace(value_db=extract.header.system_bias_db(lrm_mode) if values.are_all_lrm else None)


def _origin_remarks(sigma0: Sigma0, track: Track, values: _Values) -> Iterator[str]:
    """Remarks on the file that a variable's values came from, and on the operating mode that they were measured in."""
    if sigma0.taken_from:
        yield f"it is taken from {sigma0.taken_from}, as the preferred file has few or none of its values"
    if values.n_lrm:
        yield f"{values.n_lrm:,} of its {values.n_valid:,} values are in LRM, which the note does not cover"
    elif track.op_mode is None:
        yield "the file does not give the operating mode, so SAR is assumed"


def _offsets_by_scale_factor_db(
    sigma0: Sigma0, variable: Sigma0Variable, bias: SystemBias, whole: Judgement, settings: AuditSettings
) -> Floats | None:
    """For each record of a variable, the offset that its own scale factor shows, or NaN.

    That is all that is known of another pass than the header's. So it is None for a variable that has a system bias,
    lies on other records than the scale factor, or has been corrected.
    """
    if bias.included is not False or sigma0.track != variable.mode or sigma0.corrected_to:
        return None
    return whole.matching_offsets_db(settings).round(10) + 0.0


def _outside_remark(extract: Extract, n_valid: int, offsets_db: Floats, is_uniform: bool, has_times: bool) -> str:
    """Say what becomes of the values outside the header's period, whose own numbers show these offsets."""
    n_none = int(np.count_nonzero(np.isnan(offsets_db)))
    how = "lie outside" if has_times else "have no time, nor positions that show them to be of the pass in"
    where = f"{len(offsets_db):,} of its {n_valid:,} values {how} the header's period, {header_period(extract)}"
    if is_uniform:
        return f"{where}, and their own scale factors show the same offset"
    if n_none == len(offsets_db):
        fate = "get no offset, as a header speaks only for its own pass"
    else:
        fate = "take the offsets that their own scale factors show" + f", or none for {n_none:,}" * bool(n_none)
    return f"{where}, and {fate}"


def _corrected_evidence(extract: Extract, mode: Mode, name: str, settings: AuditSettings) -> CalibrationEvidence:
    """The calibration of a variable that `corrected_sigma0` has already put on the calibration with this name."""
    remark = f"it has been corrected already, to {name} with no system bias"
    if name == settings.target_calibration:
        return CalibrationEvidence(name, "corrected", 0.0, remark)
    old, new = (
        known.constants(extract.satellite, "A", mode) if (known := settings.calibrations.by_name.get(each)) else None
        for each in (name, settings.target_calibration)
    )
    if old is None or new is None:
        lacking = settings.target_calibration if old else name
        return CalibrationEvidence(name, "corrected", remark=f"{remark}, but {lacking} has no constants here")
    return CalibrationEvidence(name, "corrected", budget.offset_db(mode, old, new), remark)


def _calibration_evidence(
    extract: Extract, judgement: Judgement, all_modes: list[Judgement], settings: AuditSettings
) -> CalibrationEvidence:
    """Find one mode's calibration: the fitted one, else the declared one unless the records speak against it."""
    mode, records = judgement.residuals.mode, judgement.residuals.records
    if judgement.fits:
        return _fitted_evidence(extract, judgement, settings)
    if (records.side[~records.in_lrm] == SIDES.index("B")).any():
        return CalibrationEvidence(remark="it has records of side B, and none that can be audited")
    declared = declare(extract.name, extract.header, settings.calibrations).calibration
    for other in all_modes:
        if other.fits and (other.offset_db is None or declared not in (other.fitted, None)):
            conflict = f"its {mode.upper()} records cannot be audited, and those of the other mode belie its baseline"
            return CalibrationEvidence(
                remark=f"the evidence conflicts: {conflict}", is_open=other.offset_db is not None
            )
    return _declared_evidence(extract, mode, settings)._replace(is_open=True)


def _fitted_evidence(extract: Extract, judgement: Judgement, settings: AuditSettings) -> CalibrationEvidence:
    """The calibration of a mode whose scale factors were audited."""
    mode, records = judgement.residuals.mode, judgement.residuals.records
    if judgement.fitted is None or judgement.offset_db is None:
        return CalibrationEvidence(remark=f"its {mode.upper()} scale factor has no single offset: {judgement.message}")
    fitted, flags = settings.calibrations.get(judgement.fitted), records.side[~records.in_lrm]
    for flag, side in enumerate(SIDES):
        if not fitted.constants(extract.satellite, side, mode) and (flags == flag).any():
            return CalibrationEvidence(
                fitted.name, "fitted", remark=f"it has records of side {side}, which has no constants"
            )
    remarks = learnt_remarks([fitted.name], settings)
    if judgement.verdict != Verdict.CONSISTENT:
        remarks = [f"in {mode.upper()}, {judgement.message}"]
    return CalibrationEvidence(fitted.name, "fitted", judgement.offset_db, "; ".join(remarks))


def _declared_evidence(extract: Extract, mode: Mode, settings: AuditSettings) -> CalibrationEvidence:
    """The calibration that the baseline declares, unless the name or a learnt calibration contradicts it."""
    calibrations, collection = settings.calibrations, extract.name.collection
    declared, evidence = declare(extract.name, extract.header, calibrations)
    if declared is None or declared not in calibrations.by_name:
        return CalibrationEvidence(remark=f"the calibration is not known: {evidence}")
    if not _may_carry(collection, declared, calibrations):
        return CalibrationEvidence(
            remark=f"the evidence conflicts: {evidence} means {declared}, but the name says {collection}"
        )
    # Only the enhanced file gives the side, and side A is the nominal one.
    old, new = (
        calibrations.get(name).constants(extract.satellite, "A", mode)
        for name in (declared, settings.target_calibration)
    )
    if old is None or new is None:
        lacking = settings.target_calibration if old else declared
        return CalibrationEvidence(declared, "declared", remark=f"{lacking} has no constants for {extract.satellite}")
    if learnt_name := _learnt_instead(extract, mode, declared, old, settings):
        return CalibrationEvidence(
            remark=f"the evidence conflicts: products that declare {declared} have shown {learnt_name} (learnt)"
        )
    remark = _remark_on_sources(extract, declared, calibrations)
    return CalibrationEvidence(declared, "declared", budget.offset_db(mode, old, new), remark)


def _may_carry(collection: str | None, calibration: str, calibrations: Calibrations) -> bool:
    """Whether products of a collection can be on a calibration. Those of an unknown collection can be on any."""
    carried = calibrations_of_collection(collection, calibrations)
    return not carried or calibration in carried


def _remark_on_sources(extract: Extract, declared: str, calibrations: Calibrations) -> str:
    """A remark if the header names Level 1 of a collection that cannot carry the declared calibration. Else empty."""
    for collection in sorted({known_name(source).collection or "" for source in extract.header.sources}):
        if not _may_carry(collection, declared, calibrations):
            return f"its header names Level 1 of collection {collection}, which does not carry {declared}"
    return ""


def _learnt_instead(
    extract: Extract, mode: Mode, declared: str, constants: Constants, settings: AuditSettings
) -> str | None:
    """The name of a calibration with other constants, learnt from products of this declaration and no later."""
    for calibration in settings.calibrations.by_name.values():
        learnt = calibration.learnt.get(extract.satellite, {}).get("A")
        if learnt and declared in learnt.declared and learnt.start <= extract.name.stop:
            # NaN, for a mode that was not learnt, clears nothing.
            agrees = abs(budget.offset_db(mode, constants, learnt.constants)) <= settings.tolerance_db
            if not agrees:
                return calibration.name
    return None


def _system_bias(extract: Extract, variable: Sigma0Variable) -> SystemBias:
    """Find a variable's system bias from its retracker, its comment and the header."""
    says = extract.sigma0[variable.name].comment_has_bias
    if variable.is_ocean:
        if says is False:
            return SystemBias(
                None, None, "the evidence conflicts: ocean sigma0 has a system bias, but its comment says no"
            )
    elif says is None and variable.retracker not in UNBIASED_RETRACKERS:
        return SystemBias(None, None, "its comment does not say whether it includes a system bias")
    elif not says:
        return SystemBias(False, 0.0)
    stated = extract.header.system_bias_db(variable.mode)
    if stated is None:
        attribute = channel_of(variable.mode).system_bias_attribute
        return SystemBias(True, None, f"it includes a system bias, but the header states no {attribute}")
    return SystemBias(True, stated)


def _percent_covered(name: ProductName, source: ProductName) -> int:
    """The percentage of a product's interval that a source covers, by their names."""
    covered, (start, stop) = IntervalSet([source.interval_s]), name.interval_s
    if covered.widened(NAME_PRECISION_S).covers((start, stop)):
        return 100
    return 100 * int(covered.overlap_s((start, stop))) // (stop - start)
