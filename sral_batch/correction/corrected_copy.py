"""Write the corrected copy of a Level-1 product, in which each Ku scale factor has its own offset added."""

import json
import shutil
from contextlib import chdir
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, TypedDict, cast

import netCDF4
import numpy as np
from numpy.typing import NDArray

from sral_batch import __version__, atomic
from sral_batch.archive import manifest
from sral_batch.archive.containers import companions
from sral_batch.archive.names import MEASUREMENT_FILES
from sral_batch.archive.sources import Source
from sral_batch.audit.verdict import Judgement, judge
from sral_batch.config.settings import AuditSettings
from sral_batch.correction.checksums import DraftCopy
from sral_batch.correction.listing import no_offset
from sral_batch.errors import RunError, UnreadableProduct
from sral_batch.extracts.make import level1_extract
from sral_batch.extracts.packs import quantise
from sral_batch.physics.arrays import Floats
from sral_batch.physics.channels import MODES, Mode
from sral_batch.reading import cf
from sral_batch.reading.header import MARK, MARK_ORIGIN
from sral_batch.reading.level1 import CHANGED, AuditedProduct, Level1File
from sral_batch.reading.measurement import open_netcdf
from sral_batch.tables.codes import Verdict
from sral_batch.tables.rows.products import CorrectionRow, ProductRow

FORMAT_VERSION = 2
"""A copy of version 1 is made again: its source was not verified, and all its records got one offset."""
LRM_SCALE_FACTOR = "scale_factor_ku_l1b_echo_lrm"


class Origin(TypedDict):
    """All that a copy depends on. While it stays the same, the copy is left alone. Copies store these keys."""

    format_version: int
    source: list[int]
    """The source's size, and its modification time in ns."""
    calibration: str
    offsets_db: dict[str, float | None]
    rules: str | None
    """A digest of the constants, and the tolerance, where they decide record by record."""


class Mark(TypedDict):
    """The JSON in a copy's MARK_ORIGIN attribute: what it was made from, and its row of the corrections list."""

    origin: Origin
    row: CorrectionRow


@dataclass(frozen=True)
class Edit:
    """The corrected scale factors of one mode, packed as the product stores them."""

    mode: Mode
    variable: str
    stored: NDArray[Any]
    added: dict[float, int]
    """How many records got each amount, in dB as the product's steps allow it. The commonest comes first."""
    n_without_offset: int
    """The records that have a scale factor but no offset, and stay as they are."""

    @property
    def changes_any(self) -> bool:
        """Whether any record gets an amount other than 0."""
        return any(self.added)

    @property
    def amounts(self) -> str:
        """The amounts added, in words."""
        each = [
            f"{added_db:+.4f} dB" + (f" on {count} record{'s' if count != 1 else ''}" if len(self.added) > 1 else "")
            for added_db, count in self.added.items()
        ]
        return f"{self.mode.upper()} {' and '.join(each)}"


def correct_product(audited: AuditedProduct, settings: AuditSettings, dest: Path, drafts: Path) -> CorrectionRow:
    """Write a product's corrected copy, unless it is up to date, and return its row of the corrections list.

    The copy is made in `drafts` and appears in `dest` by one rename, whole or not at all. Raises UnreadableProduct if
    the product is refused.
    """
    name = audited.name
    final, draft = dest / f"{name.product}.SEN3", drafts / f"{name.product}.SEN3"
    file, origin = MEASUREMENT_FILES[name.level or ""], _origin(audited, settings)
    if audited.source.has_changed():
        raise UnreadableProduct.of(CHANGED)
    if Path(audited.source.file).resolve().is_relative_to(final.resolve()):
        raise UnreadableProduct(f"its copy {final} would overwrite it")
    if final.exists() or final.is_symlink():
        earlier = _mark_of(final, file, settings)
        if earlier is None:
            raise UnreadableProduct(f"{final} exists and is no whole copy made by sral-batch: move it away")
        if earlier.get("origin") == origin and (final / manifest.NAME).is_file():
            return earlier["row"]

    shutil.rmtree(draft, ignore_errors=True)  # What an earlier try of this job left.
    draft.mkdir()
    try:
        row = _write_draft(DraftCopy(draft), file, audited, settings, origin)
        if row["status"] == "corrected":
            if final.exists():
                final.rename(drafts / f"{name.product}.old")
            draft.rename(final)
    except UnreadableProduct as error:
        if final.exists():
            raise UnreadableProduct(f"{error}; do not rely on the earlier copy, {final}") from None
        raise
    finally:
        for leftover in (draft, drafts / f"{name.product}.old"):
            shutil.rmtree(leftover, ignore_errors=True)
    return row


def _origin(audited: AuditedProduct, settings: AuditSettings) -> Origin:
    rows = audited.rows.values()
    plain = all(row["verdict"] in (Verdict.CONSISTENT, Verdict.NOT_AUDITABLE) for row in rows)
    satellite = next(iter(rows))["header_satellite"] or audited.name.satellite
    return Origin(
        format_version=FORMAT_VERSION,
        source=[audited.source.size, audited.source.mtime_ns],
        calibration=settings.target_calibration,
        offsets_db={mode: row["offset_db"] for mode, row in audited.rows.items()},
        rules=None if plain else f"{settings.calibrations.digest(satellite)[:16]} {settings.tolerance_db}",
    )


def _mark_of(folder: Path, file: str, settings: AuditSettings) -> Mark | None:
    """Read the mark of an existing copy. None if its measurement file cannot be read or has none."""
    try:
        with open_netcdf(Source.of(str(folder / file)), None, settings.limits) as (_, netcdf):
            return cast(Mark, dict(json.loads(netcdf.attributes([MARK_ORIGIN])[MARK_ORIGIN])))
    except UnreadableProduct:
        return None


def _write_draft(
    draft: DraftCopy, file: str, audited: AuditedProduct, settings: AuditSettings, origin: Origin
) -> CorrectionRow:
    """Audit the source again, copy and verify its files, and edit the copy. Return the product's row."""
    row = CorrectionRow(product=audited.name.product, status="corrected")
    with audited.open(settings.limits, with_manifest=True) as product:
        # The offsets come from the numbers that are about to be changed, so none is ever added twice.
        extract = level1_extract(product)
        quantise(extract)
        judgements = judge(extract, settings)
        for judgement in judgements:
            _require_unchanged(judgement, audited.rows[judgement.residuals.mode], settings)
        if lacking := next((each for each in judgements if each.residuals.n_valid and not each.has_offsets), None):
            return row | {
                "status": "skipped",
                "message": no_offset(lacking.residuals.mode, lacking.verdict, lacking.message),
            }
        edits = _edits(product, judgements, settings)
        remarks = _learnt_remarks(judgements, settings) + _unchanged_remarks(product, edits)
        done = product.header.mark == settings.target_calibration and not any(edit.changes_any for edit in edits)
        measurement = product.measurement
        draft.write_file(file, measurement.content.blocks())
        for member in companions(audited.on_disk, audited.name.product, measurement.file, settings.limits):
            if member.path.name != file:
                draft.write_file(member.path.name, member.blocks())
    if audited.source.has_changed():
        raise UnreadableProduct.of(CHANGED)
    notes = draft.verify(measurement.manifest, file, measurement.file) + draft.drop_outdated(file)

    amounts = ", ".join(edit.amounts for edit in edits)
    by_record = [f"each record got its own offset: {amounts}"] if any(len(edit.added) > 1 for edit in edits) else []
    row["message"] = "; ".join(by_record + remarks)
    single = {judgement.residuals.mode for judgement in judgements if judgement.offset_db is not None}
    added = {edit.mode: next(iter(edit.added)) for edit in edits if edit.mode in single}
    row |= cast(CorrectionRow, {f"{mode}_offset_db": added.get(mode) for mode in MODES})
    history = (
        f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} sral-batch {__version__}: Ku scale factors brought to"
        f" {settings.calibrations.label(settings.target_calibration)}"
        f" ({'; '.join([amounts, *remarks, *notes])})"
    )
    marks = {MARK: settings.target_calibration, MARK_ORIGIN: json.dumps(Mark(origin=origin, row=row))}
    _apply(draft.folder / file, [edit for edit in edits if edit.changes_any], marks, None if done else history)
    draft.write_manifest(measurement.manifest, file)
    for path in draft.folder.iterdir():
        atomic.flush(path)
    return row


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
        mode = judgement.residuals.mode
        if judgement.has_offsets:
            edits.append(_edit(product, mode, judgement.record_offsets_db(settings)))
        elif np.isfinite(judgement.residuals.records.scale_factor_db).any():
            raise UnreadableProduct(f"{mode.upper()} has scale factors, but no offset")
    return edits


def _edit(product: Level1File, mode: Mode, offsets_db: Floats) -> Edit:
    """Add each record's offset to its stored scale factor. Fill, and a record whose offset is NaN, stay as they are."""
    variable = product.variable("scale_factor_ku", mode)
    edited, attributes = product.stored("scale_factor_ku", mode).copy(), product.file.variable(variable).attributes
    values = cf.as_declared(edited, attributes)
    present = ~cf.is_fill(edited, attributes)
    changing = present & np.isfinite(offsets_db)
    step_db = float(attributes.get("scale_factor", 1))
    steps = offsets_db[changing] / step_db
    if values.dtype.kind != "f":
        steps = np.rint(steps)
    wanted = values[changing].astype(np.float64) + steps
    with np.errstate(invalid="ignore"):
        values[changing] = wanted
    if (np.abs(values[changing] - wanted) * abs(step_db) > 1e-4).any():
        raise UnreadableProduct(f"the corrected values do not fit the type of {variable}")
    if cf.is_fill(edited, attributes)[changing].any():
        raise UnreadableProduct(f"corrected values of {variable} would be its fill value, or leave its valid range")
    amounts, counts = np.unique(np.round(steps * step_db, 6) + 0.0, return_counts=True)
    added = {float(amounts[at]): int(counts[at]) for at in np.argsort(-counts, kind="stable")}
    return Edit(mode, variable, edited, added, int(np.count_nonzero(present & ~changing)))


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


def _apply(path: Path, edits: list[Edit], marks: dict[str, str], history: str | None) -> None:
    """Write the edits, the marks and a line of history into a netCDF file."""
    try:
        # By its name alone, since netCDF4 refuses a path that is not UTF-8.
        with chdir(path.parent), netCDF4.Dataset(path.name, "r+") as dataset:
            dataset.set_auto_maskandscale(False)
            for edit in edits:
                dataset[edit.variable][:] = edit.stored
            dataset.setncatts(marks)
            if history:
                dataset.history = f"{str(getattr(dataset, 'history', '')).strip()}\n{history}".strip()
    except (OSError, RuntimeError) as error:
        if shutil.disk_usage(path).free < 1e6:  # HDF5 does not pass the cause on.
            raise RunError(f"the disk is full: cannot write {path}") from None
        raise UnreadableProduct(f"netCDF cannot edit its copy ({error})") from None
