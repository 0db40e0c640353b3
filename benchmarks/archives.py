"""The cases' inputs, each built when it is first asked for and then kept."""

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from benchmarks import inputs, releases


@dataclass(frozen=True)
class Archives:
    folder: Path
    records: int
    product: Path | None
    """A measurement file to use in place of the simulated one."""

    def _kept(self, name: str, build: Callable[[Path], object]) -> Path:
        folder = self.folder / name
        if not folder.exists():
            draft = folder.with_name(f"{folder.name}.draft")
            shutil.rmtree(draft, ignore_errors=True)
            draft.mkdir(parents=True)
            build(draft)
            draft.rename(folder)
        return folder

    def _from_l1b(self, name: str, build: Callable[[Path], object]) -> Path:
        origin = hashlib.sha256(bytes(self.product.absolute())).hexdigest()[:8] if self.product else self.records
        return self._kept(f"{'given' if self.product else 'simulated'}-{origin}/{name}", build)

    def l1b(self) -> Path:
        if product := self.product:
            return self._from_l1b("l1b", lambda folder: shutil.copyfile(product, folder / "l1b.nc")) / "l1b.nc"
        return self._simulated(self.records)

    def _simulated(self, records: int) -> Path:
        folder = self._kept(f"l1b-{records}", lambda folder: inputs.full_l1b(folder, records))
        return next(folder.glob("*.nc"))

    def _shifted(self, name: str, shift_db: Callable[[int], object], **header: str) -> Path:
        def build(folder: Path) -> None:
            inputs.shifted(self.l1b(), folder / "l1b.nc", shift_db, **header)

        return self._from_l1b(f"l1b-{name}", build) / "l1b.nc"

    def folders(self, count: int, passes_a_cycle: int = 770) -> Path:
        return self._from_l1b(
            f"folders-{count}-{passes_a_cycle}",
            lambda folder: inputs.linked_archive(self.l1b(), folder, count, passes_a_cycle),
        )

    def zips(self, count: int) -> Path:
        return self._from_l1b(f"zips-{count}", lambda folder: inputs.zipped_archive(self.l1b(), folder, count))

    def linked_zips(self, count: int) -> Path:
        return self._from_l1b(f"linked-zips-{count}", lambda folder: inputs.linked_zips(self.l1b(), folder, count))

    def twins(self, count: int) -> Path:
        twin = self._shifted("twin", lambda _: inputs.TWIN_OFFSET_DB, processing_baseline="SR__L1M.006.02.00")
        return self._from_l1b(f"twins-{count}", lambda folder: inputs.twin_archive(self.l1b(), twin, folder, count))

    def faulty(self, count: int, *faults: str) -> Path:
        files = [self._shifted(fault, inputs.FAULTS[fault]) for fault in faults]
        return self._from_l1b(f"{'-'.join(faults)}-{count}", lambda folder: inputs.mixed_archive(files, folder, count))

    def long(self, count: int, times: int) -> Path:
        file = self._simulated(times * self.records)
        return self._kept(f"{file.stem}-{count}", lambda folder: inputs.linked_archive(file, folder, count))

    def l1a(self) -> tuple[Path, Path]:
        """Unpacked, and zipped."""
        file = next(self._kept("l1a", inputs.full_l1a).glob("*/*.nc"))
        name = f"{file.parent.stem}.zip"
        return file, self._kept("l1a-zip", lambda folder: inputs.zipped(file, folder / name)) / name

    def release(self, commit: str) -> Path:
        return self._kept(f"release-{commit}", lambda folder: releases.install(commit, folder))

    def results(self, name: str, out: Path, make: Callable[[], None]) -> Path:
        """The results that `make` leaves in `out`. They hold that path, so they must be copied back there."""

        def build(folder: Path) -> None:
            make()
            out.replace(folder)

        return self._kept(f"results-{name}", build)

    def mission(self, count: int, all_faulty: bool) -> Path:
        name = f"mission-{count}{'-faulty' * all_faulty}"
        return self._kept(name, lambda folder: inputs.mission(folder, count, all_faulty)) / "archive"
