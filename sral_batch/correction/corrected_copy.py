"""Write the corrected copy of a Level-1 product, in which each Ku scale factor has its own offset added."""

import json
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import cast

import numpy as np

from sral_batch import __version__, atomic
from sral_batch.archive.containers import companions
from sral_batch.archive.names import MEASUREMENT_FILES
from sral_batch.archive.sources import Source, printable
from sral_batch.audit.verdict import Judgement, judge
from sral_batch.config.settings import AuditSettings, Limits
from sral_batch.correction.checksums import DraftFiles
from sral_batch.correction.editing import edit_file
from sral_batch.correction.listing import Status, no_offset
from sral_batch.correction.origin import Mark, Origin, constants_of
from sral_batch.correction.packing import Edit, plan_edit
from sral_batch.errors import Reason, SralBatchError, UnreadableProduct
from sral_batch.extracts.make import level1_extract
from sral_batch.extracts.packs import quantise
from sral_batch.physics.channels import KU_MODES
from sral_batch.reading import cf
from sral_batch.reading.header import MARK, MARK_CONSTANTS, MARK_ORIGIN, MarkConstants
from sral_batch.reading.level1 import CHANGED, AuditedProduct, Level1File, open_level1
from sral_batch.tables.rows.products import CorrectionRow, ProductRow

LRM_SCALE_FACTOR = "scale_factor_ku_l1b_echo_lrm"


class NoOffset(SralBatchError):
    """A mode that has valid records turns out to have no offset, so its product is skipped."""


@dataclass(frozen=True)
class Draft:
    """A copy in the making: the source's files, verified and not yet edited, and what is to be done to them."""

    audited: AuditedProduct
    files: DraftFiles
    source_manifest: bytes | None
    edits: list[Edit]
    constants: MarkConstants
    row: CorrectionRow
    notes: list[str]
    """What the line of history says of the correction."""
    is_marked: bool
    """Whether the source is itself a copy on the target's constants."""


def begin_draft(folder: Path, audited: AuditedProduct, settings: AuditSettings) -> Draft:
    """Audit the source again, plan its edits, and copy its files into an empty folder and verify them.

    Raises NoOffset if the product is skipped, and UnreadableProduct if it is refused.
    """
    files, file = DraftFiles(folder), MEASUREMENT_FILES[audited.name.level or ""]
    with audited.open(settings.limits, with_manifest=True) as product:
        # The offsets come from the numbers that are about to be changed, so none is ever added twice.
        extract = level1_extract(product)
        quantise(extract)
        judgements = judge(extract, settings)
        for judgement in judgements:
            _require_unchanged(judgement, audited.rows[judgement.residuals.mode], settings)
        if lacking := next((each for each in judgements if each.residuals.n_valid and not each.has_offsets), None):
            raise NoOffset(no_offset(lacking.residuals.mode, lacking.verdict, lacking.message))
        edits = _edits(product, judgements, settings)
        remarks = _learnt_remarks(judgements, settings) + _unchanged_remarks(product, edits) + _packing_remarks(edits)
        header, measurement = product.header, product.measurement
        files.write_file(file, measurement.content.blocks())
        for member in companions(audited.on_disk, audited.name.product, measurement.file, settings.limits):
            if member.path.name != file:
                files.write_file(member.path.name, member.blocks())
    if audited.source.has_changed():
        raise UnreadableProduct.of(CHANGED)
    unverified = files.verify(measurement.manifest, file, measurement.file)

    amounts = ", ".join(edit.amounts for edit in edits)
    by_record = [f"each record got its own offset: {amounts}"] if any(len(edit.added) > 1 for edit in edits) else []
    row = CorrectionRow(product=audited.name.product, status=Status.CORRECTED.value)
    row["message"] = "; ".join(by_record + remarks)
    single = {judgement.residuals.mode for judgement in judgements if judgement.offset_db is not None}
    added = {edit.mode: next(iter(edit.added)) for edit in edits if edit.mode in single}
    row |= cast(CorrectionRow, {f"{mode}_offset_db": added.get(mode) for mode in KU_MODES})
    is_marked = header.mark == settings.target_calibration and not header.marks_other_constants(settings.calibrations)
    constants, notes = constants_of(judgements, settings), [amounts, *remarks, *unverified]
    return Draft(audited, files, measurement.manifest, edits, constants, row, notes, is_marked)


def finish_draft(draft: Draft, origin: Origin, settings: AuditSettings) -> CorrectionRow:
    """Edit and mark a draft's measurement file, read it back, and write the manifest. Return the product's row."""
    path = draft.files.folder / MEASUREMENT_FILES[draft.audited.name.level or ""]
    notes = draft.notes + draft.files.drop_outdated(path.name)
    history = (
        f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} sral-batch {__version__}: Ku scale factors brought to"
        f" {settings.calibrations.label(settings.target_calibration)} ({printable('; '.join(notes))})"
    )
    marks = {
        MARK: settings.target_calibration,
        MARK_CONSTANTS: draft.constants.text(),
        MARK_ORIGIN: json.dumps(Mark(origin=origin, row=draft.row, source_file=draft.audited.source.file)),
    }
    edits = [edit for edit in draft.edits if edit.changes_any]
    edit_file(path, edits, marks, None if draft.is_marked and not edits else history)
    with ThreadPoolExecutor(1) as thread:  # The disk takes the file while it is read back and hashed.
        flushed = thread.submit(atomic.flush, path)
        _read_back(path, draft, settings.limits)
        draft.files.write_manifest(draft.source_manifest, path.name)
        flushed.result()
    for each in draft.files.folder.iterdir():
        atomic.flush(each)
    return draft.row


def _read_back(path: Path, draft: Draft, limits: Limits) -> None:
    """Raise UnreadableProduct unless the edited file gives the audit's reader its marks and the right values."""
    with open_level1(draft.audited.name, Source.of(str(path)), limits) as copy:
        if copy.header.mark_constants != draft.constants:
            raise UnreadableProduct("its copy does not give back the marks that are written to it")
        for edit in draft.edits:
            if not np.array_equal(copy.field("scale_factor_ku", edit.mode), edit.values_db, equal_nan=True):
                message = f"{edit.variable} does not give back the corrected values that are written to it"
                raise UnreadableProduct(message, reason=Reason.BAD_VARIABLE)


def _require_unchanged(judgement: Judgement, row: ProductRow, settings: AuditSettings) -> None:
    """Raise UnreadableProduct unless the source gives the residuals of its audit, whatever the verdict is now.

    An edit can keep a file's size and time, but not its residuals.
    """
    same = judgement.residuals.n_records == row["n_records"]
    if same and row["n_compared"]:
        residual = judgement.residuals.residual_db(settings.calibrations.get(row["calibration"] or ""))
        residual = residual[np.isfinite(residual)]
        same = len(residual) == row["n_compared"] and abs(residual.mean() - row["residual_mean_db"]) <= 1e-6
    if not same:
        raise UnreadableProduct.of(CHANGED)


def _edits(product: Level1File, judgements: list[Judgement], settings: AuditSettings) -> list[Edit]:
    """The edit of each mode that has offsets. Raises UnreadableProduct if another mode has scale factors."""
    edits = []
    for judgement in judgements:
        mode, records = judgement.residuals.mode, judgement.residuals.records
        if judgement.has_offsets:
            residual_db = judgement.record_residuals_db(settings)
            offsets_db = judgement.record_offsets_db(settings)
            edits.append(plan_edit(product, mode, offsets_db, residual_db, judgement.tolerance_db))
        elif np.isfinite(records.scale_factor_db).any():
            raise UnreadableProduct(f"{mode.upper()} has scale factors, but no offset", reason=Reason.NO_VALID_RECORD)
    return edits


def _learnt_remarks(judgements: list[Judgement], settings: AuditSettings) -> list[str]:
    """A remark that names the calibrations, if an offset is from or to a learnt one."""
    sources = [settings.calibrations.get(name) for each in judgements for name in each.offsets_db]
    target = settings.calibrations.get(settings.target_calibration)
    if not any(each.learnt for each in (*sources, target)):
        return []
    return [f"from {' and '.join(dict.fromkeys(each.label for each in sources))} to {target.label}"]


def _unchanged_remarks(product: Level1File, edits: list[Edit]) -> list[str]:
    """Remarks on the scale factors that the copy leaves as they are."""
    remarks = [
        f"{edit.n_without_offset} {edit.mode.upper()} records from a side with no constants are unchanged"
        for edit in edits
        if edit.n_without_offset
    ]
    if any(product.file.shape_if_present(LRM_SCALE_FACTOR) or ()):
        remarks.append("its LRM scale factors, which the note does not cover, are unchanged")
    return remarks


def _packing_remarks(edits: list[Edit]) -> list[str]:
    """Remarks on the attributes that change how the stored numbers are read."""
    changed = {edit.variable: sorted(edit.attributes.keys() & cf.ATTRIBUTES) for edit in edits if edit.changes_any}
    return [f"{variable} has a new {' and '.join(keys)}" for variable, keys in changed.items() if keys]
