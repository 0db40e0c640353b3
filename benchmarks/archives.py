"""The cases' inputs, each built when it is first asked for and then kept."""

import hashlib
import shutil
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from benchmarks import inputs, level2, releases
from benchmarks.variants import Variant, rewrite
from sral_batch.simulate.level2 import Kind


def _short_hash(path: Path) -> str:
    return hashlib.sha256(bytes(path.absolute())).hexdigest()[:8]


@dataclass(frozen=True)
class Archives:
    folder: Path
    records: int
    product: Path | None
    """A measurement file to use in place of the simulated one."""
    standard: Path | None
    """The same for Level 2's standard file."""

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
        origin = f"given-{_short_hash(self.product)}" if self.product else f"simulated-{self.records}"
        return self._kept(f"{origin}/{name}", build)

    def l1b(self) -> Path:
        if product := self.product:
            return self._from_l1b("l1b", lambda folder: shutil.copyfile(product, folder / "l1b.nc")) / "l1b.nc"
        return self._simulated(self.records)

    def _simulated(self, records: int) -> Path:
        folder = self._kept(f"l1b-{records}", lambda folder: inputs.full_l1b(folder, records))
        return next(folder.glob("*.nc"))

    def _derived(self, name: str, write: Callable[[Path, Path], object]) -> Path:
        """The file that `write` makes of the half orbit. It is given both paths."""
        return self._from_l1b(f"l1b-{name}", lambda folder: write(self.l1b(), folder / "l1b.nc")) / "l1b.nc"

    def folders(self, count: int, passes_a_cycle: int = 770) -> Path:
        return self._from_l1b(
            f"folders-{count}-{passes_a_cycle}",
            lambda folder: inputs.linked_archive(self.l1b(), folder, count, passes_a_cycle),
        )

    def copies(self, count: int) -> Path:
        return self._from_l1b(f"copies-{count}", lambda folder: inputs.copied_archive(self.l1b(), folder, count))

    def variants(self, count: int, name: str, variant: Variant) -> Path:
        file = self._derived(name, partial(rewrite, variant=variant))
        return self._from_l1b(f"{name}-{count}", lambda folder: inputs.linked_archive(file, folder, count))

    def zips(self, count: int) -> Path:
        return self._from_l1b(f"zips-{count}", lambda folder: inputs.zipped_archive(self.l1b(), folder, count))

    def linked_zips(self, count: int) -> Path:
        return self._from_l1b(f"linked-zips-{count}", lambda folder: inputs.linked_zips(self.l1b(), folder, count))

    def twins(self, count: int) -> Path:
        twin = self._derived("reprocessed", inputs.reprocessed)
        return self._from_l1b(f"twins-{count}", lambda folder: inputs.twin_archive(self.l1b(), twin, folder, count))

    def faulty(self, count: int, *faults: str) -> Path:
        files = [self._derived(fault, partial(inputs.shifted, shift_db=inputs.FAULTS[fault])) for fault in faults]
        return self._from_l1b(f"{'-'.join(faults)}-{count}", lambda folder: inputs.mixed_archive(files, folder, count))

    def of_length(self, count: int, n_records: int) -> Path:
        """Simulated products of so many records, whatever the half orbit is."""
        file = self._simulated(n_records)
        return self._kept(f"{file.stem}-{count}", lambda folder: inputs.linked_archive(file, folder, count))

    def l1a(self, n_bursts: int) -> Path:
        return next(self._kept(f"l1a-{n_bursts}", partial(inputs.full_l1a, n_bursts=n_bursts)).glob("*/*.nc"))

    def level2(self, count: int, kind: Kind) -> Path:
        if kind == "standard" and self.standard:
            name, build = f"l2-given-{_short_hash(self.standard)}", partial(shutil.copy, self.standard)
        else:
            name, build = f"l2-{kind}", partial(level2.half_orbit, kind=kind)
        (file,) = self._kept(name, build).rglob("*.nc")
        return self._kept(f"{name}-{count}", lambda folder: level2.linked_archive(file, folder, count, kind))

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
