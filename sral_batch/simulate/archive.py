"""A simulated archive with a baseline switch, a reprocessing and known faults."""

import shutil
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from datetime import UTC, datetime, timedelta
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from sral_batch import atomic
from sral_batch.audit.segments import FIT_PERCENT
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.settings import DEFAULT_TOLERANCE_DB
from sral_batch.config.sites import SALAR_DE_UYUNI
from sral_batch.errors import UsageError
from sral_batch.execution.workers import parallel_map
from sral_batch.physics.arrays import Floats
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import C_BAND, KU_MODES, SAR, Mode
from sral_batch.simulate import orbit
from sral_batch.simulate.faults import FAULTS, Processor
from sral_batch.simulate.level2 import Kind, write_level2
from sral_batch.simulate.product import Specification, field_values, record_times_s, write_product
from sral_batch.simulate.term_errors import TermError
from sral_batch.tables.codes import Verdict

TRUTH = "simulated.json"
FORMAT_VERSION = 1
BEGINNING = datetime(2025, 10, 1, tzinfo=UTC)
YEAR = timedelta(days=365.25)
SIG0_CAL_DB = {"S3A": 2.1, "S3B": 0.9}
DRIFT_DB_PER_YEAR = {"S3A": 0.20, "S3B": 0.12}
SIG0_CAL_STEP_DB = 0.10
REPROCESSED_SIG0_CAL_DB = 0.07
WRONG_AGC_DB, WRONG_AGC_LASTS = 1.0, timedelta(seconds=90)
TANDEM_DB, TANDEM_PASSES, TANDEM_RECORDS = 0.2, 4, 3030
"""The leader's sigma0 is higher by this much. With a record a second, no sampled second of either is empty."""
FEWEST_FOR_STEPS = 12
"""A satellite with fewer passes gets no step in sig0_cal and no change of baseline."""
PRODUCTS_A_PROCESS = 8
"""Fewer are written sooner than a process starts."""


@dataclass(frozen=True)
class ArchiveSpecification:
    """What a simulated archive holds. `passes` is per cycle, and `records` per pass."""

    satellites: tuple[str, ...] = ("S3A", "S3B")
    cycles: int = 4
    passes: int = 10
    records: int = 600
    faults: bool = True
    """Whether to put in a product with each bad verdict, and to leave one out of the reprocessing."""
    zipped: bool = False
    causes: tuple[str, ...] = ()
    """Names of FAULTS. Each adds a product with that fault."""
    level2: bool = False
    waveforms: bool = False
    """Whether the products have waveforms and the C band."""
    wrong_twin: bool = False
    """Whether one reprocessed product of the last satellite has a wrong AGC for a while, as has its scale factor."""
    tandem: bool = False
    """Whether a satellite with no constants flies a few passes in tandem, in a further cycle. It needs waveforms."""


DEMO = ArchiveSpecification(
    causes=("l_ext_only", "calibration_switch", "agc_lag"), level2=True, waveforms=True, wrong_twin=True, tandem=True
)


def simulate(dest: Path, size: ArchiveSpecification, n_processes: int = 1) -> dict[str, Any]:
    """Write an archive into the empty folder `dest`, and return what was put in, as `simulated.json` lists it."""
    _check_request(dest, size)
    truth: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "simulated": True,
        "size": asdict(size),
        "complete": False,
    }
    atomic.write_json(dest / TRUTH, truth)
    truth |= {"drift_db_per_year": DRIFT_DB_PER_YEAR, "steps": [], "faults": {}, "causes": {}}
    truth |= {"missing_from_reprocessing": [], "differences": [], "tandems": []}
    level1, level2 = _specifications(size, truth)

    cut_off = [truth["faults"].get(spec.name) == Verdict.UNREADABLE for spec in level1]
    with parallel_map(min(n_processes, len(level1) // PRODUCTS_A_PROCESS)) as map_:
        list(map_(partial(_write_level1, dest, size), level1, cut_off))
    for spec, kind in level2:
        path = write_level2(spec, _folder(dest / "level2", spec), (kind,))
        if kind != "enhanced":
            truth["faults"][path.parent.stem] = Verdict.NOT_AUDITABLE.value
        _zip_if_asked(path.parent, size)
    truth |= {"n_products": len(level1) + len(level2), "complete": True}
    atomic.write_json(dest / TRUTH, truth, 2)
    return truth


def simulate_second_delivery(dest: Path, size: ArchiveSpecification) -> None:
    """Write what the last satellite's reprocessing still owes: its wrong twin again, and its missing pass."""
    calibrations, satellite = load_calibrations(), size.satellites[-1]
    truth: dict[str, Any] = {
        "steps": [],
        "faults": {},
        "causes": {},
        "missing_from_reprocessing": [],
        "differences": [],
        "tandems": [],
    }
    _specifications(size, truth)
    owed = {*truth["missing_from_reprocessing"], *(each["candidate"] for each in truth["differences"])}
    for spec in (_reprocessed(each, calibrations) for each in _operational(satellite, size, calibrations, truth)):
        if spec.name in owed:
            write_product(replace(spec, made_after=timedelta(days=300)), dest)


def _check_request(dest: Path, size: ArchiveSpecification) -> None:
    """Raise UsageError if a satellite or a fault cannot be simulated, or `dest` is not empty."""
    if unknown := set(size.satellites) - set(orbit.KNOWN_CYCLES):
        raise UsageError(f"cannot simulate {', '.join(sorted(unknown))}: only {' and '.join(orbit.KNOWN_CYCLES)}")
    if unknown := set(size.causes) - set(FAULTS):
        raise UsageError(f"fault: cannot simulate {', '.join(sorted(unknown))}; choose from all, {', '.join(FAULTS)}")
    if dest.exists() and (not dest.is_dir() or any(dest.iterdir())):
        raise UsageError(f"{dest} is not empty; simulated products must not mix with others")


def _specifications(
    size: ArchiveSpecification, truth: dict[str, Any]
) -> tuple[list[Specification], list[tuple[Specification, Kind]]]:
    """Specify an archive's products of Level 1 and of Level 2, and note in `truth` what was put into them."""
    calibrations = load_calibrations()
    level1: list[Specification] = []
    level2: list[tuple[Specification, Kind]] = []
    for satellite in size.satellites:
        is_first, is_last = satellite == size.satellites[0], satellite == size.satellites[-1]
        operational = _operational(satellite, size, calibrations, truth)
        reprocessed = [_reprocessed(spec, calibrations) for spec in operational if spec.baseline < "006.02"]
        if size.faults and len(reprocessed) > 2:
            truth["missing_from_reprocessing"].append(reprocessed.pop(-2).name)
        mirrors = list(_mirror_passes(operational)) if satellite == "S3A" else []
        if is_last:
            level1 += _passes_with_causes(operational[-1], size.causes, calibrations, truth)
        if size.tandem:
            level1 += _tandem_passes(operational[-1], truth)
        if is_last and size.wrong_twin and reprocessed:
            _add_wrong_twin(reprocessed, truth)
        if is_first and size.faults:
            _add_verdict_faults(operational, calibrations, truth)
        level1 += [*operational, *reprocessed, *mirrors]
        if is_first and size.level2:
            level2 = _level2_sources(operational, reprocessed, truth)
    return level1, level2


def _write_level1(dest: Path, size: ArchiveSpecification, spec: Specification, cut_off: bool) -> None:
    """Write one product into the archive `dest`. If it is `cut_off`, its netCDF file loses its second half."""
    path = write_product(spec, _folder(dest, spec))
    if cut_off:
        path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    _zip_if_asked(path.parent, size)


def _folder(dest: Path, spec: Specification) -> Path:
    return dest / spec.satellite / f"{spec.baseline[:3]}_{spec.platform}" / f"{spec.cycle:03}"


def _zip_if_asked(product: Path, size: ArchiveSpecification) -> None:
    if size.zipped:
        shutil.make_archive(str(product), "zip", product.parent, product.name)
        shutil.rmtree(product)


def _operational(
    satellite: str, size: ArchiveSpecification, calibrations: Calibrations, truth: dict[str, Any]
) -> list[Specification]:
    """Specify the operational products: half orbits spread over each cycle.

    sig0_cal steps after a third of them, and baseline 006.02 begins at five eighths.
    """
    first = orbit.cycle_at(satellite, BEGINNING) + 1
    passes = [
        (first + cycle, 1 + at * orbit.PASSES // size.passes)
        for cycle in range(size.cycles)
        for at in range(size.passes)
    ]
    stepping = len(passes) >= FEWEST_FOR_STEPS
    step, switch = (len(passes) // 3, len(passes) * 5 // 8) if stepping else (len(passes), len(passes))
    specs = []
    for at, (cycle, number) in enumerate(passes):
        # Sparse passes shift a little, so that their tracks do not all coincide.
        number += at * 7 % (orbit.PASSES // size.passes)
        start = orbit.pass_start(satellite, cycle, number)
        sig0_cal = SIG0_CAL_DB[satellite] + DRIFT_DB_PER_YEAR[satellite] * ((start - BEGINNING) / YEAR)
        spec = Specification(
            satellite,
            cycle,
            number,
            start,
            orbit.PASS.total_seconds(),
            size.records,
            calibrations.require("bc004", satellite),
            sig0_cal,
        )
        if size.waveforms:
            spec = replace(spec, echo_source=spec, c_band=calibrations.require("bc004", satellite, mode=C_BAND.mode))
        if at >= step:
            spec = replace(spec, sig0_cal_db=sig0_cal + SIG0_CAL_STEP_DB, characterisation=7)
        specs.append(_on_006_02(spec, calibrations) if at >= switch else spec)
    if stepping:
        truth["steps"] += [
            {"satellite": satellite, "quantity": "sig0_cal", "product_after": specs[step].name},
            {"satellite": satellite, "quantity": "residual", "product_after": specs[switch].name},
        ]
    return specs


def _on_006_02(spec: Specification, calibrations: Calibrations) -> Specification:
    return replace(
        spec, baseline="006.02", ipf_version="07.01", constants=calibrations.require("bc006.2", spec.satellite)
    )


def _reprocessed(spec: Specification, calibrations: Calibrations) -> Specification:
    """Specify a product's reprocessing on 006.02, with one characterisation file throughout and later SAR records."""
    sig0_cal = spec.sig0_cal_db - (SIG0_CAL_STEP_DB if spec.characterisation == 7 else 0) + REPROCESSED_SIG0_CAL_DB
    return replace(
        _on_006_02(spec, calibrations),
        platform="R",
        sar_phase_s=0.01,
        made_after=timedelta(days=200),
        sig0_cal_db=sig0_cal,
        characterisation=8,
    )


def _add_wrong_twin(specs: list[Specification], truth: dict[str, Any]) -> None:
    """Give the middle one of `specs` a wrong AGC from its own middle on."""
    spec = specs[len(specs) // 2]
    start = spec.start + timedelta(seconds=spec.duration_s / 2)
    error = TermError("agc", start, start + WRONG_AGC_LASTS, WRONG_AGC_DB)
    specs[len(specs) // 2] = replace(spec, errors=(error,))
    times = {"start": error.start.isoformat(), "stop": error.stop.isoformat()}
    truth["differences"].append({"candidate": spec.name, "term": error.term, "size_db": error.size_db, **times})


def _add_verdict_faults(specs: list[Specification], calibrations: Calibrations, truth: dict[str, Any]) -> None:
    """Give one of `specs` each bad verdict, as far as there are products not next to a step or another fault."""
    count, satellite = len(record_times_s(specs[0], SAR.mode)), specs[0].satellite
    faults: dict[Verdict, dict[str, Any]] = {
        Verdict.OTHER_CALIBRATION: {"constants": calibrations.require("pre-bc004", satellite)},
        Verdict.UNEXPLAINED: {"bias_db": 0.2},
        Verdict.OUTLIERS: {"spikes_db": {SAR.mode: {count // 3: 0.35, count // 2: -0.8}}},
        Verdict.NOT_AUDITABLE: {"side": 1},
        Verdict.UNREADABLE: {},
    }
    stepped = {step["product_after"] for step in truth["steps"]}
    beside = {at + shift for at, spec in enumerate(specs) if spec.name in stepped for shift in (-2, -1, 0, 1)}
    free = [at for at in range(len(specs)) if at not in beside]
    spaced = free[2 :: max(3, len(free) // len(faults))]
    for at, (verdict, change) in zip(spaced if len(spaced) >= len(faults) else free, faults.items(), strict=False):
        specs[at] = replace(specs[at], **change)
        truth["faults"][specs[at].name] = verdict.value


def _passes_with_causes(
    last: Specification, causes: tuple[str, ...], calibrations: Calibrations, truth: dict[str, Any]
) -> Iterator[Specification]:
    """Specify further passes: one with each fault and then a sound one, so that the faults make no step."""

    def after(passes: int) -> Specification:
        cycles, number = divmod(last.pass_number - 1 + passes, orbit.PASSES)
        moved = replace(last, cycle=last.cycle + cycles, pass_number=number + 1, start=last.start + passes * orbit.PASS)
        return _on_006_02(moved, calibrations)

    for at, cause in enumerate(causes):
        sound = after(2 * at + 1)
        spec = replace(sound, processor=partial(_faulty_scale_factors, cause, last.satellite, calibrations))
        right, wrong = (field_values(each, SAR.mode)["scale_factor_ku"] for each in (sound, spec))
        if cause == "other_calibration":
            verdict = Verdict.OTHER_CALIBRATION
        else:  # How many records an AGC lag touches depends on their spacing.
            few = 100 * np.mean(np.abs(wrong - right) <= DEFAULT_TOLERANCE_DB) >= FIT_PERCENT
            verdict = Verdict.OUTLIERS if few else Verdict.UNEXPLAINED
        truth["causes"][spec.name], truth["faults"][spec.name] = cause, verdict.value
        yield from (spec, after(2 * at + 2))


def _tandem_passes(last: Specification, truth: dict[str, Any]) -> Iterator[Specification]:
    """Specify passes of the cycle after `last`, each with that of the satellite that flies ahead, if one does.

    The leader's products are made with the follower's constants, which the audit does not know to be its own.
    """
    for leader, (satellite, lead_s) in orbit.TANDEMS.items():
        if satellite != last.satellite:
            continue
        truth["tandems"].append(
            {"satellite": leader, "reference_satellite": satellite, "lag_s": -lead_s, "delta_sigma0_db": TANDEM_DB}
        )
        for number in range(1, orbit.PASSES, -(-orbit.PASSES // TANDEM_PASSES)):
            start = orbit.pass_start(satellite, last.cycle + 1, number)
            ageing_db = DRIFT_DB_PER_YEAR[satellite] * ((start - last.start) / YEAR)
            spec = replace(last, cycle=last.cycle + 1, pass_number=number, start=start, n_records=TANDEM_RECORDS)
            spec = replace(spec, sig0_cal_db=last.sig0_cal_db + ageing_db, chunked=False)
            ahead = replace(spec, satellite=leader, cycle=1, start=start - timedelta(seconds=lead_s))
            truth["faults"][ahead.name] = Verdict.NOT_AUDITABLE.value
            yield from (spec, replace(ahead, power_db=dict.fromkeys(KU_MODES, TANDEM_DB)))


def _faulty_scale_factors(
    cause: str, satellite: str, calibrations: Calibrations, mode: Mode, inputs: Mapping[str, Any]
) -> Floats:
    """The scale factors that a processor with the fault `cause` makes of one mode's inputs."""
    return FAULTS[cause](Processor.of(mode, inputs, satellite, calibrations))


def _level2_sources(
    operational: list[Specification], reprocessed: list[Specification], truth: dict[str, Any]
) -> list[tuple[Specification, Kind]]:
    """Choose the L1B products that get a Level 2: three sound ones, their reprocessings, and two of 006.02.

    One has only the standard file.
    """
    by_pass = {(spec.cycle, spec.pass_number): spec for spec in reprocessed}
    sound = [spec for spec in operational if spec.name not in truth["faults"]]
    old = [spec for spec in sound if (spec.cycle, spec.pass_number) in by_pass][:3]
    new = [by_pass[spec.cycle, spec.pass_number] for spec in old] + [s for s in sound if s.baseline >= "006.02"][:2]
    return [(spec, "standard" if spec in old[1:2] else "enhanced") for spec in old + new]


def _mirror_passes(operational: list[Specification]) -> Iterator[Specification]:
    """Specify an L1A of 1.5 s over the Salar de Uyuni in each cycle, off the orbit of the other products."""
    site, count = SALAR_DE_UYUNI, 118
    place = {
        "lat": site.lat + np.linspace(-0.045, 0.045, count),
        "lon": site.lon % 360,
        "alt": 808_000.0,
        "surf_type": 3,
    }
    place |= {"agc_ku": 51.8}
    first_of_cycle = {spec.cycle: spec for spec in reversed(operational)}
    for cycle, spec in sorted(first_of_cycle.items()):
        yield replace(
            spec, level="L1A", duration_s=1.5, n_records=count, fixed=place, tone_amplitude=7 + np.sin(cycle) / 2
        )
