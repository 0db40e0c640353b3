"""Bring a product's place in the destination up to date, and say truly what lies there.

A file is replaced or removed only where it is shown to be as sral-batch wrote it. Other files are never touched.
"""

import shutil
from pathlib import Path

from sral_batch import layout
from sral_batch.archive import manifest
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source, printable
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.against_source import difference_from_source
from sral_batch.correction.corrected_copy import Draft, NoOffset, begin_draft, finish_draft
from sral_batch.correction.existing_copy import ExistingCopy, copy_folder, inspect_copy
from sral_batch.correction.listing import Status
from sral_batch.correction.origin import Origin, origin_of
from sral_batch.errors import Reason, UnreadableProduct
from sral_batch.reading.level1 import CHANGED, AuditedProduct
from sral_batch.tables.rows.products import CorrectionRow

MOVE_AWAY = "it is left as it is: move it away to have it made again"
NOT_IN_RUN = "it is not among the run's products"


def correct_product(audited: AuditedProduct, settings: AuditSettings, dest: Path, drafts: Path) -> CorrectionRow:
    """Write a product's corrected copy, unless it is whole and up to date, and return its row of the list.

    The copy is made in `drafts`. Raises UnreadableProduct if the source is at fault: `failed_row` then gives the row.
    """
    product, origin = audited.name.product, origin_of(audited, settings)
    final, folder = copy_folder(dest, product), copy_folder(drafts, product)
    if audited.source.has_changed():
        raise UnreadableProduct.of(CHANGED)
    if Path(audited.source.file).resolve().is_relative_to(final.resolve()):
        return _row(product, Status.REFUSED, f"its copy {final} would overwrite it")
    if copy := inspect_copy(dest, audited.name, settings.limits):
        if copy.change or copy.is_foreign:
            return _row(product, Status.REFUSED, _not_as_written(copy, copy.change))
        if copy.mark and copy.is_sealed and not copy.missing and not _why_stale(copy, origin, settings):
            return copy.mark["row"]

    shutil.rmtree(folder, ignore_errors=True)  # What an earlier try of this job left.
    folder.mkdir()
    try:
        draft = begin_draft(folder, audited, settings)
        if copy:
            return _make_again(copy, draft, origin, settings)
        row = finish_draft(draft, origin, settings)
        folder.rename(final)
        return row
    except NoOffset as error:
        return _skipped_row(product, str(error), copy, settings)
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def failed_row(audited: AuditedProduct, cause: str, settings: AuditSettings, dest: Path) -> CorrectionRow:
    """The row of a product whose copy could not be made, for this cause. It also tells of any earlier copy."""
    product, copy = audited.name.product, inspect_copy(dest, audited.name, settings.limits)
    if copy is None:
        return _row(product, Status.REFUSED, cause)
    if copy.change or copy.is_foreign:
        return _row(product, Status.REFUSED, cause, _not_as_written(copy, copy.change))
    if copy.missing:
        return _row(product, Status.REFUSED, _lacks(copy), f"it cannot be made again: {cause}")
    if why := _why_stale(copy, origin_of(audited, settings), settings):
        return _row(product, Status.OUTDATED, f"do not rely on its copy: {why}", f"it cannot be made again: {cause}")
    return _row(product, Status.REFUSED, cause, f"do not rely on the earlier copy, {copy.folder}")


def unplanned_row(name: ProductName, why_skipped: str | None, settings: AuditSettings, dest: Path) -> CorrectionRow:
    """The row of a folder in the destination whose product is skipped, or with None, is not in the run at all.

    A whole copy from another selection or archive stays `corrected`, while its source and constants are the same.
    """
    copy = inspect_copy(dest, name, settings.limits)
    if why_skipped is None and copy and copy.mark and copy.is_sealed and not copy.missing:
        size, mtime_ns = copy.mark["origin"]["source"]
        if Source(copy.mark["source_file"], size, mtime_ns).has_changed():
            why_skipped = f"{NOT_IN_RUN}, and its source is gone or has changed"
        elif not copy.other_constants(settings):
            return _with_remark(copy.mark["row"], f"{NOT_IN_RUN}, but its copy is whole and has the run's constants")
    return _skipped_row(name.product, why_skipped or NOT_IN_RUN, copy, settings)


def _skipped_row(product: str, why: str, copy: ExistingCopy | None, settings: AuditSettings) -> CorrectionRow:
    """The row of a product that gets no new copy, though nothing failed."""
    if copy is None:
        return _row(product, Status.SKIPPED, why)
    if copy.change or (copy.missing and (copy.mark or copy.is_sealed)):
        change = f"its copy has changed since it was written: {copy.change}" if copy.change else _lacks(copy)
        return _row(product, Status.REFUSED, change, f"it cannot be made again: {why}")
    if copy.mark is None:
        return _row(product, Status.SKIPPED, why, f"{copy.folder} is no whole copy made by sral-batch")
    target = copy.mark["origin"]["calibration"]
    state = copy.other_constants(settings) or f"it was brought to {target}"
    return _row(product, Status.OUTDATED, f"an earlier copy stays: {state}", f"it cannot be made again: {why}")


def _make_again(copy: ExistingCopy, draft: Draft, origin: Origin, settings: AuditSettings) -> CorrectionRow:
    """Replace a copy's files by those of a draft, unless something of the user's could be lost by that."""
    product, stale = draft.audited.name.product, _why_stale(copy, origin, settings)
    written = {*(copy.listed if copy.is_sealed else draft.files.files), manifest.NAME} & copy.present
    if not copy.is_sealed and (difference := difference_from_source(copy, draft)):
        if not stale:
            return _row(product, Status.REFUSED, _not_as_written(copy, difference))
        doubt = f"it may have been edited, since {difference}"
        return _row(product, Status.OUTDATED, f"do not rely on its copy: {stale}", doubt, MOVE_AWAY)
    row = finish_draft(draft, origin, settings)
    if in_the_way := sorted(copy.present & draft.files.files.keys() - written):
        raise UnreadableProduct(f"{copy.folder / in_the_way[0]} is in the way, and was not written by sral-batch")
    if copy.folder.is_symlink():
        raise UnreadableProduct(f"{copy.folder} is a link, which is never written through")
    try:
        _replace_files(copy.folder, written, draft)
    except PermissionError as error:
        raise UnreadableProduct(f"{copy.folder} cannot be written: {error.strerror}", reason=Reason.NO_ACCESS) from None
    why = f"it lacked {', '.join(copy.missing)}" if copy.missing else stale
    return _with_remark(row, f"the earlier copy was replaced: {why}") if why else row


def _replace_files(folder: Path, written: set[str], draft: Draft) -> None:
    """Move a draft's files into a copy's folder, in place of those that were `written` there.

    The manifest goes first and comes last, so the next run compares an interrupted copy with its source.
    """
    (folder / manifest.NAME).unlink(missing_ok=True)
    (folder.parent / layout.CORRECTIONS).unlink(missing_ok=True)  # It would be untrue if this run were killed.
    for file in written - draft.files.files.keys():
        (folder / file).unlink(missing_ok=True)
    for file in (*draft.files.files, manifest.NAME):
        (draft.files.folder / file).replace(folder / file)


def _why_stale(copy: ExistingCopy, origin: Origin, settings: AuditSettings) -> str | None:
    """Why a copy is not the one that would be made now, by its marks. None if they show no reason."""
    if copy.mark is None:
        return None
    earlier = copy.mark["origin"]
    if why := copy.other_constants(settings):
        return why
    if earlier["source"] != origin["source"]:
        return "its source has changed since it was made"
    if (earlier["offsets_db"], earlier["rules"]) != (origin["offsets_db"], origin["rules"]):
        return "it was made with other constants, or another tolerance"
    return None


def _not_as_written(copy: ExistingCopy, change: str | None) -> str:
    if change is None:
        return f"{copy.folder} exists and is no whole copy made by sral-batch: move it away"
    return f"{copy.folder} has changed since it was written: {change}; {MOVE_AWAY}"


def _lacks(copy: ExistingCopy) -> str:
    return f"its copy lacks {', '.join(copy.missing)}"


def _row(product: str, status: Status, *remarks: str) -> CorrectionRow:
    return CorrectionRow(product=product, status=status.value, message=printable("; ".join(remarks)))


def _with_remark(row: CorrectionRow, remark: str) -> CorrectionRow:
    return row | {"message": "; ".join(filter(None, (row.get("message"), printable(remark))))}
