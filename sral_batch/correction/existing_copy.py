"""Inspect a folder in the destination: whether sral-batch wrote it, and whether it still is what was written."""

import os
from dataclasses import dataclass, field
from pathlib import Path

from sral_batch.archive import manifest
from sral_batch.archive.containers import file_blocks
from sral_batch.archive.names import MEASUREMENT_FILES, ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import AuditSettings, Limits
from sral_batch.correction.checksums import is_sealed
from sral_batch.correction.origin import Mark, parse_mark
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.header import MARK_ORIGIN, MarkConstants, read_header
from sral_batch.reading.measurement import open_netcdf


@dataclass
class ExistingCopy:
    """What lies at the place of a product's copy."""

    folder: Path
    measurement: str
    """The name of the measurement file."""
    present: set[str] = field(default_factory=set)
    """The names of all that the folder holds."""
    manifest: bytes | None = None
    listed: dict[str, tuple[int, str]] = field(default_factory=dict)
    """The size and MD5 that the manifest gives for each file."""
    change: str | None = None
    """How a file contradicts the manifest. None if none does."""
    mark: Mark | None = None
    constants: MarkConstants | None = None

    @property
    def is_sealed(self) -> bool:
        """Whether the manifest is as sral-batch wrote it, so that a file that matches it is too."""
        return self.manifest is not None and is_sealed(self.manifest)

    @property
    def is_foreign(self) -> bool:
        """Whether it is no folder, or holds a measurement file that is not marked as this product's copy."""
        return not self.folder.is_dir() or (self.measurement in self.present and self.mark is None)

    @property
    def missing(self) -> list[str]:
        """The files that were written, and are gone."""
        return sorted({*self.listed, self.measurement, manifest.NAME} - self.present)

    def other_constants(self, settings: AuditSettings) -> str | None:
        """Say how the copy's target or constants differ from the run's. None if its marks show no difference."""
        if self.mark and (target := self.mark["origin"]["calibration"]) != settings.target_calibration:
            return f"it was brought to {target}, not {settings.target_calibration}"
        sums = self.constants.sums if self.constants else ()
        if names := sorted({each.calibration for each in sums if not each.holds_in(settings.calibrations)}):
            return f"it was made with other constants for {' and '.join(names)} than the run has"
        return None


def copy_folder(dest: Path, product: str) -> Path:
    """The place of a product's copy."""
    return dest / f"{product}.SEN3"


def inspect_copy(dest: Path, name: ProductName, limits: Limits) -> ExistingCopy | None:
    """Hash a copy's files against its manifest, and read its marks. None if nothing lies at its place."""
    copy = ExistingCopy(copy_folder(dest, name.product), MEASUREMENT_FILES[name.level or ""])
    if not copy.folder.is_dir():
        return copy if os.path.lexists(copy.folder) else None
    try:
        copy.present = set(os.listdir(copy.folder))
        if manifest.NAME in copy.present:
            _read_manifest(copy)
        copy.change = next(filter(None, (_change_in(copy, file) for file in copy.listed if file in copy.present)), None)
    except UnreadableProduct as error:
        copy.change = str(error)
    except OSError as error:
        copy.change = f"{Path(error.filename or copy.folder).name} cannot be read ({error.strerror})"
    if copy.change is None and copy.measurement in copy.present:
        try:
            with open_netcdf(Source.of(str(copy.folder / copy.measurement)), None, limits) as (_, netcdf):
                copy.mark = parse_mark(netcdf.attributes([MARK_ORIGIN]).get(MARK_ORIGIN, ""), name.product)
                copy.constants = read_header(netcdf).mark_constants
        except UnreadableProduct as error:
            copy.change = f"{copy.measurement} cannot be read: {error}"
    return copy


def _read_manifest(copy: ExistingCopy) -> None:
    path = copy.folder / manifest.NAME
    if not path.is_file():
        raise UnreadableProduct(f"{manifest.NAME} is not a file")
    manifest.check_size(path.stat().st_size)
    copy.manifest = path.read_bytes()
    stated = list(manifest.stated_files(copy.manifest))
    sizes = {each.file: each.size for each in stated if each.size is not None}
    copy.listed = {
        each.file: (sizes[each.file], each.digest)
        for each in stated
        if each.file in sizes and each.digest and each.algorithm == "md5"
    }


def _change_in(copy: ExistingCopy, file: str) -> str | None:
    path, (size, digest) = copy.folder / file, copy.listed[file]
    if not path.is_file():
        return f"{file} is not a file"
    if (actual := manifest.md5(file_blocks(path))) != digest:
        resized = f", and it has {path.stat().st_size} bytes, not {size}" if path.stat().st_size != size else ""
        return f"the MD5 of {file} is {actual}, but its manifest says {digest[:32]}{resized}"
    return None
