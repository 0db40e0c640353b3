"""Write one product's copy with the offset added to its Ku scale factors."""

import json
import shutil
from collections.abc import Iterable
from dataclasses import dataclass
from datetime import UTC, datetime
from pathlib import Path
from typing import Any, cast

import netCDF4
import numpy as np
from numpy.typing import NDArray

from sral_batch import __version__, atomic
from sral_batch.archive import manifest
from sral_batch.archive.containers import MEASUREMENT_FILES, companions, file_blocks
from sral_batch.archive.sources import Source
from sral_batch.audit.judgement import Judgement, judge
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import RunError, UnreadableProduct
from sral_batch.extracts.columns import rounded
from sral_batch.extracts.level1 import extract_of
from sral_batch.reading import decoding
from sral_batch.reading.audited import CHANGED, Audited
from sral_batch.reading.header import MARK, MARK_ORIGIN
from sral_batch.reading.product import Product, open_netcdf
from sral_batch.tables.rows.products import CorrectionRow

FORMAT_VERSION = 1
LRM_SCALE_FACTOR = "scale_factor_ku_l1b_echo_lrm"


@dataclass(frozen=True)
class Edit:
    variable: str
    stored: NDArray[Any]
    added_db: float
    n_passed_over: int


def correct_product(audited: Audited, settings: AuditSettings, dest: Path, drafts: Path) -> CorrectionRow:
    """Its row of the corrections list. The copy appears in `dest` by one rename, whole or not at all."""
    name = audited.name
    final, draft = dest / f"{name.product}.SEN3", drafts / f"{name.product}.SEN3"
    file = MEASUREMENT_FILES[name.level or ""]
    if audited.source.has_changed():
        raise UnreadableProduct(CHANGED)
    if Path(audited.source.file).resolve().is_relative_to(final.resolve()):
        raise UnreadableProduct(f"its copy {final} would overwrite it")
    origin = {
        "format_version": FORMAT_VERSION,
        "source": [audited.source.size, audited.source.mtime_ns],
        "calibration": settings.target_calibration,
        "offsets_db": {mode: row["offset_db"] for mode, row in audited.rows.items()},
    }
    if final.exists() or final.is_symlink():
        earlier = _origin_of(final, file, settings)
        if earlier is None:
            raise UnreadableProduct(f"{final} exists and is no whole copy made by sral-batch: move it away")
        if earlier.get("origin") == origin and (final / manifest.NAME).is_file():
            return cast(CorrectionRow, earlier["row"])

    shutil.rmtree(draft, ignore_errors=True)  # What an earlier try of this job left.
    draft.mkdir()
    try:
        row = _fill(draft, file, audited, settings, origin)
        if final.exists():
            final.rename(drafts / f"{name.product}.old")
        draft.rename(final)
    finally:
        for leftover in (draft, drafts / f"{name.product}.old"):
            shutil.rmtree(leftover, ignore_errors=True)
    return cast(CorrectionRow, row)


def _origin_of(folder: Path, file: str, settings: AuditSettings) -> dict[str, Any] | None:
    try:
        with open_netcdf(Source.of(str(folder / file)), None, settings.limits) as (_, netcdf):
            return dict(json.loads(netcdf.attributes([MARK_ORIGIN])[MARK_ORIGIN]))
    except UnreadableProduct:
        return None


def _fill(draft: Path, file: str, audited: Audited, settings: AuditSettings, origin: dict[str, Any]) -> dict[str, Any]:
    with audited.open(settings.limits, with_manifest=True) as product:
        edits = {}
        for judgement in judge(rounded(extract_of(product)), settings):
            _require_unchanged(judgement, audited)
            if judgement.offset_db is not None:
                edits[judgement.comparison.mode] = _edit(product, judgement, settings)
        remarks = [
            f"{edit.n_passed_over} {mode.upper()} records from a side with no constants are unchanged"
            for mode, edit in edits.items()
            if edit.n_passed_over
        ]
        if any(product.file.shape_if_present(LRM_SCALE_FACTOR) or ()):
            remarks.append("its LRM scale factors, which the note does not cover, are unchanged")
        done = product.header.mark == settings.target_calibration and not any(edit.added_db for edit in edits.values())
        measurement = product.measurement
        _copy(measurement.content.blocks(), draft / file)
        for member in companions(audited.on_disk, audited.name.product, measurement.file, settings.limits):
            if member.path.name != file:
                _copy(member.blocks(), draft / member.path.name)
    if audited.source.has_changed():
        raise UnreadableProduct(CHANGED)

    row = {"product": audited.name.product, "status": "corrected", "message": "; ".join(remarks)}
    added = {f"{mode}_offset_db": edit.added_db for mode, edit in edits.items()}
    amounts = ", ".join(f"{mode.upper()} {edit.added_db:+.4f} dB" for mode, edit in edits.items())
    history = (
        f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ} sral-batch {__version__}: Ku scale factors brought to"
        f" {settings.target_calibration} ({'; '.join([amounts, *remarks])})"
    )
    marks = {MARK: settings.target_calibration, MARK_ORIGIN: json.dumps({"origin": origin, "row": row | added})}
    _apply(draft / file, [edit for edit in edits.values() if edit.added_db], marks, None if done else history)
    files = {path.name: (path.stat().st_size, manifest.md5(file_blocks(path))) for path in sorted(draft.iterdir())}
    (draft / manifest.NAME).write_bytes(manifest.restated(measurement.manifest, files))
    for path in draft.iterdir():
        atomic.flush(path)
    return row | added


def _require_unchanged(judgement: Judgement, audited: Audited) -> None:
    """Size and time can be kept through an edit. The numbers cannot, so no offset is ever added twice."""
    row = audited.rows[judgement.comparison.mode]
    residual = judgement.residual_db[np.isfinite(judgement.residual_db)]
    same = (judgement.fitted, judgement.offset_db, len(residual)) == (
        row["fitted_calibration"],
        row["offset_db"],
        row["n_compared"],
    )
    if not same or (len(residual) and abs(residual.mean() - row["residual_mean_db"]) > 1e-6):
        raise UnreadableProduct(CHANGED)
    if judgement.offset_db is None and np.isfinite(judgement.comparison.records.scale_factor_db).any():
        raise UnreadableProduct(f"{judgement.comparison.mode.upper()} has scale factors, but no offset")


def _edit(product: Product, judgement: Judgement, settings: AuditSettings) -> Edit:
    mode = judgement.comparison.mode
    variable = product.variable("scale_factor_ku", mode)
    stored, attributes = product.stored("scale_factor_ku", mode), product.file.variable(variable).attributes
    present = ~decoding.is_fill(stored, attributes)
    changing = present & judgement.comparison.takes_offset(settings.calibrations.get(judgement.fitted or ""))
    step_db = float(attributes.get("scale_factor", 1))
    steps = (judgement.offset_db or 0.0) / step_db
    if stored.dtype.kind != "f":
        steps = round(steps)
    values = stored[changing].astype(np.float64) + steps
    edited = stored.copy()
    edited[changing] = values
    if (
        not np.allclose(edited[changing], values, rtol=0, atol=1e-3)
        or decoding.is_fill(edited, attributes)[changing].any()
    ):
        raise UnreadableProduct(f"the corrected values do not fit the type of {variable}")
    return Edit(variable, edited, round(steps * step_db, 6) + 0.0, int(np.count_nonzero(present & ~changing)))


def _copy(blocks: Iterable[bytes], path: Path) -> None:
    with path.open("wb") as file:
        file.writelines(blocks)


def _apply(path: Path, edits: list[Edit], marks: dict[str, str], history: str | None) -> None:
    try:
        with netCDF4.Dataset(path, "r+") as dataset:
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
