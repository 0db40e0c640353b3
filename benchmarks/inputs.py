"""Simulated products of the real size and layout, and archives of links to them."""

import os
import shutil
import zipfile
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from datetime import timedelta
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from sral_batch.config.calibrations import load_calibrations
from sral_batch.simulate import orbit
from sral_batch.simulate.product import CHUNK, Specification, write_product

HALF_ORBIT_RECORDS = 61_000
HALF_ORBIT_BURSTS = 235_000
KU_SCALE_FACTORS, WAVEFORMS = (
    [f"{stem}_ku_l1b_echo_{tag}" for tag in ("sar_ku", "plrm")] for stem in ("scale_factor", "i2q2_meas")
)
REAL_VARIABLES = 185
FIRST_CYCLE = 10
TWIN_OFFSET_DB = 0.42
"""From bc004 to bc006.2, for S3B."""
CONSTANTS = {satellite: load_calibrations().require("bc004", satellite) for satellite in ("S3A", "S3B")}
RANDOM = np.random.default_rng(0)


def specification(index: int, records: int, satellite: str = "S3B", passes_a_cycle: int = 770) -> Specification:
    cycle, number = FIRST_CYCLE + index // passes_a_cycle, 1 + index % passes_a_cycle
    start, duration = orbit.pass_start(satellite, cycle, number), orbit.PASS.total_seconds()
    return Specification(satellite, cycle, number, start, duration, records, CONSTANTS[satellite], 1.0)


def _add(dataset: netCDF4.Dataset, name: str, kind: Any, axes: tuple[str, ...], fill: Any = None) -> Any:
    chunks = (CHUNK, *(len(dataset.dimensions[axis]) for axis in axes[1:]))
    variable = dataset.createVariable(name, kind, axes, zlib=True, complevel=4, chunksizes=chunks, fill_value=fill)
    variable.set_auto_maskandscale(False)
    return variable


def full_l1b(folder: Path, records: int = HALF_ORBIT_RECORDS) -> Path:
    """As many variables as a real L1B, and noise for waveforms. Each mode's waveforms follow its other fields."""
    path = folder / f"l1b-{records}.nc"
    c_band = load_calibrations().require("bc004", "S3B", mode="c")
    bare = write_product(replace(specification(0, records), c_band=c_band), folder / f"bare-{records}")
    with netCDF4.Dataset(bare) as source, netCDF4.Dataset(path, "w") as target:
        source.set_auto_maskandscale(False)
        target.setncatts(source.__dict__)
        target.createDimension("echo_sample_ind", 128)
        target.createDimension("time_l1b_echo_lrm", None)
        for axis, dimension in source.dimensions.items():
            target.createDimension(axis, len(dimension))
            for name, old in source.variables.items():
                if old.dimensions == (axis,):
                    attributes = dict(old.__dict__)
                    new = _add(target, name, old.dtype, (axis,), attributes.pop("_FillValue", None))
                    new.setncatts(attributes)
                    new[:] = old[:]
            for number in range(48):
                _add(target, f"other_{number}_{axis[5:]}", "i4", (axis,))[:] = RANDOM.integers(
                    1, 2 + number, len(dimension)
                )
            waveforms = _add(target, f"i2q2_meas_ku_{axis[5:]}", "i4", (axis, "echo_sample_ind"))
            waveforms.scale_factor = 1e-3
            waveforms[:] = RANDOM.integers(0, 1 << 24, waveforms.shape, np.int32)
        for number in range(REAL_VARIABLES - len(target.variables)):
            _add(target, f"other_{number}_l1b_echo_lrm", "i4", ("time_l1b_echo_lrm",))
    return path


def full_l1a(folder: Path, n_bursts: int) -> Path:
    """Gaussian noise for I/Q, at the strength that makes a half orbit 2.5 GB."""
    spec = specification(0, n_bursts)
    spec = replace(spec, level="L1A", duration_s=spec.duration_s * n_bursts / HALF_ORBIT_BURSTS)
    path = write_product(spec, folder, with_echoes=False)
    noise = np.rint(RANDOM.normal(0, 7.5, (2003, 64, 128))).astype(np.int8)
    with netCDF4.Dataset(path, "r+") as dataset:
        axes = (
            "time_l1a_echo_sar_ku",
            dataset.createDimension("pulse", 64).name,
            dataset.createDimension("sample", 128).name,
        )
        for part, samples in (("i", noise), ("q", noise[::-1])):
            variable = _add(dataset, f"{part}_meas_ku_l1a_echo_sar_ku", "i1", axes, 127)
            for first in range(0, n_bursts, 2000):
                count = min(2000, n_bursts - first)
                variable[first : first + count] = np.roll(samples, first, axis=0)[:count]
    return path


def add_factors(dataset: netCDF4.Dataset, factors: Callable[[int], Any]) -> None:
    """Give the Ku waveforms a factor for each record, as 006.02 has. `factors` takes the number of records."""
    for name in WAVEFORMS:
        _add(dataset, f"scale_{name}", "f4", dataset[name].dimensions[:1])[:] = factors(len(dataset[name]))


def shifted(file: Path, path: Path, shift_db: Callable[[int], Any]) -> None:
    """Write a copy with `shift_db(number of records)` added to both scale factors."""
    shutil.copyfile(file, path)
    with netCDF4.Dataset(path, "r+") as dataset:
        for name in KU_SCALE_FACTORS:
            dataset[name][:] = dataset[name][:] + shift_db(len(dataset[name]))


def reprocessed(file: Path, path: Path) -> None:
    """Write a product's twin of 006.02."""
    shifted(file, path, lambda _: TWIN_OFFSET_DB)
    with netCDF4.Dataset(path, "r+") as dataset:
        dataset.processing_baseline = "SR__L1M.006.02.00"
        add_factors(dataset, np.ones)


FAULTS: dict[str, Callable[[int], Any]] = {
    "bias": lambda count: 0.2,
    "drift": lambda count: np.linspace(0, 0.5, count),
    "spikes": lambda count: 0.9 * (np.arange(count) % 997 == 5),
    # No hypothesis fits it, so each is tried.
    "noise": lambda count: RANDOM.normal(0, 0.2, count),
}


def link(file: Path, folder: Path, name: str) -> None:
    (folder / f"{name}.SEN3").mkdir(parents=True)
    os.link(file, folder / f"{name}.SEN3" / "measurement.nc")


def linked_archive(file: Path, folder: Path, count: int, passes_a_cycle: int = 770) -> Path:
    for index in range(count):
        link(file, folder, specification(index, 1, passes_a_cycle=passes_a_cycle).name)
    return folder


def linked_zips(file: Path, folder: Path, count: int) -> Path:
    """One zip under many names. Its member lies in no product's folder, so it passes for any of them."""
    folder.mkdir(parents=True, exist_ok=True)
    first, *others = (folder / f"{specification(index, 1).name}.zip" for index in range(count))
    with zipfile.ZipFile(first, "w", zipfile.ZIP_DEFLATED) as packed:
        packed.write(file, "measurement.nc")
    for path in others:
        os.link(first, path)
    return folder


def mixed_archive(files: Sequence[Path], folder: Path, count: int) -> Path:
    for index in range(count):
        link(files[index % len(files)], folder, specification(index, 1).name)
    return folder


def twin_archive(file: Path, twin: Path, folder: Path, count: int) -> Path:
    for index in range(count):
        link(file, folder, (spec := specification(index, 1)).name)
        link(twin, folder, replace(spec, platform="R", baseline="006.02", made_after=timedelta(days=900)).name)
    return folder


def copied_archive(file: Path, folder: Path, count: int) -> None:
    """Products that share no file, so that none is cached for being another's link."""
    for index in range(count):
        (product := folder / f"{specification(index, 1).name}.SEN3").mkdir()
        shutil.copyfile(file, product / "measurement.nc")


def zipped_archive(file: Path, folder: Path, count: int) -> None:
    """A zip for each product, with its folder inside. All names are as long, so one is deflated and then renamed."""
    first, *others = (specification(index, 1).name for index in range(count))
    with zipfile.ZipFile(folder / f"{first}.zip", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as packed:
        packed.write(file, f"{first}.SEN3/measurement.nc")
    content = (folder / f"{first}.zip").read_bytes()
    for name in others:
        (folder / f"{name}.zip").write_bytes(content.replace(f"{first}.SEN3/".encode(), f"{name}.SEN3/".encode()))


def mission(folder: Path, count: int, all_faulty: bool = False) -> Path:
    """Both satellites, with a tenth of the products reprocessed twins. One pass in 77 has a fault, or every pass.

    The products are links to one cycle of half orbits, thinned to 600 records.
    """
    for satellite in CONSTANTS:
        tracks = [
            write_product(_track(at, satellite, all_faulty), folder / "tracks")
            for at in range(min(orbit.PASSES, count // 2))
        ]
        for spec in _mission_products(satellite, count // 2):
            link(tracks[spec.pass_number - 1], folder / "archive" / satellite / f"{spec.cycle:03}", spec.name)
    return folder / "archive"


def continue_mission(archive: Path, count: int, n_new: int, folder: Path) -> None:
    """Put the next products of a `mission` of `count` in a folder, half of them of each satellite."""
    for satellite in CONSTANTS:
        first = count // 2 - count // 2 // 10
        for index in range(first, first + n_new // 2):
            model = specification(index % orbit.PASSES, 1, satellite)
            file = archive / satellite / f"{model.cycle:03}" / f"{model.name}.SEN3" / "measurement.nc"
            link(file, folder, specification(index, 1, satellite).name)


def _track(index: int, satellite: str, all_faulty: bool) -> Specification:
    """In turn: one bias, biases that differ from pass to pass, a few spikes, and noise on every SAR record."""
    spec = specification(index, 600, satellite)
    if not all_faulty:
        return replace(spec, bias_db=0.2 * (index % 77 == 5))
    return (
        replace(spec, bias_db=0.2),
        replace(spec, bias_db=RANDOM.uniform(0.6, 3)),
        replace(spec, spikes_db={"sar": {7: 0.9, 311: -2.0}}),
        replace(spec, spikes_db={"sar": dict(enumerate(RANDOM.normal(0, 0.2, spec.n_records)))}),
    )[index % 4]


def _mission_products(satellite: str, count: int) -> Iterator[Specification]:
    for index in range(count - count // 10):
        yield (spec := specification(index, 1, satellite))
        if index < count // 10:
            yield replace(spec, platform="R", made_after=timedelta(days=900))
