"""Make the extract of one copy of a Level-1 or Level-2 product."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from sral_batch.archive.containers import Place
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.settings import Limits
from sral_batch.errors import Failure, Reason, UnreadableProduct
from sral_batch.extracts.agreement import disagreement
from sral_batch.extracts.model import BandInputs, Extract, Md5Check, Reading, Records, Sigma0, Track
from sral_batch.extracts.period import outside_header
from sral_batch.extracts.stand_ins import USUAL_SIGMA0, combine, is_complete
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.budget import satellite_speed_m_s
from sral_batch.physics.channels import KU_MODES, PLRM, Mode, channel_of, other_band_modes
from sral_batch.physics.orbit import speed_from_positions_m_s
from sral_batch.physics.waveforms import in_sample
from sral_batch.reading.cf import UndecodableTime
from sral_batch.reading.header import LONGEST_TEXT
from sral_batch.reading.level1 import BUDGET_STEMS, VELOCITY_STEMS, Level1File, open_level1
from sral_batch.reading.level2 import Level2File, open_level2
from sral_batch.reading.measurement import ProductFile, other_copies
from sral_batch.reading.netcdf import as_unreadable, values_by_record
from sral_batch.reading.sigma0_variables import C_BAND_SIGMA0, OCEAN_SIGMA0, TARGET_ATTRIBUTE, includes, other_unit
from sral_batch.reading.waveforms import read_pu_db

Value = TypeVar("Value")

NO_ENHANCED_FILE = "no enhanced file, so no scale factor to audit; level2_offsets has what to add to its sigma0"


def read_product(
    name: ProductName,
    source: Source,
    limits: Limits,
    verify_md5: bool = False,
    needed: Sequence[str] = USUAL_SIGMA0,
    every_pu_of: Mode | None = None,
) -> Reading:
    """Read one copy of a product into its extract. A broken product gives a failure, and does not raise.

    The files of a Level-2 product in a zip or tar are read in turn, until the `needed` sigma0 variables are found.
    `every_pu_of` is a mode of which all waveforms are read, and not only the sample.
    """
    tried = list[str]()
    reading = _read_file(name, source, limits, every_pu_of, verify_md5, tried)
    files = [(file, reading) for file in tried]
    while files and not reading.lacks_access and not (reading.extract and is_complete(reading.extract, needed)):
        following = _read_file(name, source, limits, every_pu_of, verify_md5, tried)
        if following.lacks_access:
            return following
        if len(tried) == len(files):
            break
        files.append((tried[-1], following))
        _, reading = combine(files)
    return replace(reading, complete=reading.extract is None or is_complete(reading.extract, needed))


def _read_file(
    name: ProductName, source: Source, limits: Limits, every_pu_of: Mode | None, verify_md5: bool, tried: list[str]
) -> Reading:
    """Read the best file of a copy that has not been `tried`, as `open_measurement` has it."""
    before = list(tried)
    try:
        return _read(name, source, limits, every_pu_of, verify_md5, tried)
    except UnreadableProduct as error:
        if not verify_md5 or error.failure.is_transient:
            return Reading(None, error.failure)
        # A run that does not ask for the MD5 must find what it would have found by itself.
        return replace(_read_file(name, source, limits, every_pu_of, False, before), md5=Md5Check(False, error.failure))


def level1_extract(product: Level1File) -> Extract:
    """Read the inputs of the Ku-band budget from an open Level-1 file."""
    product.prepare()
    modes = {mode: _level1_records(product, mode) for mode in product.modes}
    return Extract(product.name, product.header, modes, n_lrm=product.n_lrm or None)


def level2_extract(name: ProductName, product: Level2File) -> Extract:
    """Read the records of each mode of an open Level-2 file, and each sigma0 variable with its track."""
    modes = {
        mode: _level2_records(product, mode) if mode in product.modes else _no_records(product) for mode in KU_MODES
    }
    # A mode's records already have the times and positions of its axis.
    labels: dict[str, str] = {channel_of(mode).level2_axis: mode for mode in product.modes}
    axes = sorted({variable.axis for variable in product.sigma0} - set(labels))
    tracks = {axis: Track(**_track_fields(product, axis)[0]) for axis in axes}
    sigma0 = {each.name: _sigma0(product, each.name, each.axis, labels) for each in product.sigma0}
    damage = None
    if C_BAND_SIGMA0 in product.file and OCEAN_SIGMA0[PLRM.mode] in sigma0:
        c_band, problem = _dispensable(product, lambda: _sigma0(product, C_BAND_SIGMA0, "01", labels))
        sigma0 |= {C_BAND_SIGMA0: c_band} if c_band else {}
        damage = problem if problem and problem.reason == Reason.DAMAGED else None
    extract = Extract(name, product.header, modes, tracks, sigma0, damage=damage)
    if any(track.n_no_time for track in extract.all_tracks):
        extract = replace(extract, measured_ends=product.measured_ends())
    is_joined = any(outside_header(extract, track).any() for track in extract.all_tracks)
    return replace(extract, measured_s=product.measured_s()) if is_joined else extract


def _sigma0(product: Level2File, variable: str, axis: str, labels: dict[str, str]) -> Sigma0:
    """Read a sigma0 variable with what its attributes say. `labels` are those of the tracks that a mode has."""
    comment = product.file.text(variable, "comment")
    return Sigma0(
        product.values(variable, axis),
        labels.get(axis, axis),
        comment_has_bias=includes(comment, "system bias"),
        comment_has_atmosphere=includes(comment, "atmospheric attenuation"),
        other_unit=other_unit(product.file.text(variable, "units")),
        corrected_to=(product.file.text(variable, TARGET_ATTRIBUTE) or "")[:LONGEST_TEXT] or None,
    )


def _read(
    name: ProductName, source: Source, limits: Limits, every_pu_of: Mode | None, verify_md5: bool, tried: list[str]
) -> Reading:
    """Read a file of a product. Of several copies within one zip or tar, the fullest uncorrected one counts."""
    read_copy = partial(_read_copy, name, source, limits, every_pu_of, verify_md5)
    before, readings, errors = list(tried), list[Reading](), list[UnreadableProduct]()
    try:
        first, places = read_copy(tried, None)
        if not places:
            return first
        readings.append(first)
    except UnreadableProduct as error:
        errors.append(error)
        places = [] if error.failure.is_transient else other_copies(source, name.product, limits, before)
    for place in places:
        try:
            readings.append(read_copy([], place)[0])
        except UnreadableProduct as error:
            errors.append(error)
    if decisive := [each for each in errors if each.failure.is_transient or not readings]:
        raise decisive[0]
    extracts = [reading.extract for reading in readings if reading.extract]
    best = min(range(len(extracts)), key=lambda at: _precedence(extracts[at]))
    others = (disagreement(extracts[best], other) for other in extracts if other is not extracts[best])
    return replace(readings[best], extract=replace(extracts[best], disagreement=next(filter(None, others), None)))


def _precedence(extract: Extract) -> tuple[bool, int]:
    """Sort key that puts an uncorrected copy first, and then the one with most values."""
    values = [records.scale_factor_db for records in extract.modes.values()]
    values += [variable.sigma0_db for variable in extract.sigma0.values()]
    return extract.header.mark is not None, -sum(int(np.isfinite(each).sum()) for each in values)


def _read_copy(
    name: ProductName,
    source: Source,
    limits: Limits,
    every_pu_of: Mode | None,
    verify_md5: bool,
    tried: list[str],
    place: Place | None,
) -> tuple[Reading, list[Place]]:
    """Read the first copy of a product in a file, or the one at `place`. Also returns where the file has others."""
    opening: AbstractContextManager[Level1File | Level2File]
    if name.level == "L2":
        opening = open_level2(name, source, limits, with_manifest=verify_md5, tried=tried, place=place)
    else:
        opening = open_level1(name, source, limits, with_manifest=verify_md5, place=place)
    with opening as product:
        md5 = Md5Check(product.verify_md5()) if verify_md5 else None
        extract = level2_extract(name, product) if isinstance(product, Level2File) else level1_extract(product)
        extract = _completed(extract, product, every_pu_of)
        around = product.measurement.surroundings()
        for member in product.measurement.zip_members:
            member.read_to_end()
        damage = product.file.damage or around.damage or extract.damage
        extract = replace(extract, damage=damage, lossy=_lossy(product.file.lossy))
        size, others = product.measurement.content.size, tuple(sorted(around.other_products))
        return Reading(extract, None, size, md5, others), around.other_copies


def _lossy(stated: dict[str, str]) -> str | None:
    """Say which variables state lossy compression, by one example. None if there is none."""
    if not stated:
        return None
    name, *others = stated
    return f"{name} has {stated[name]}" + f", and {len(others)} more have the like" * bool(others)


def _level1_records(product: Level1File, mode: Mode) -> Records:
    scale_factor, altitude, agc, sig0_cal = (product.field(stem, mode) for stem in BUDGET_STEMS)
    speed = None
    if channel_of(mode).needs_speed:
        speed = satellite_speed_m_s(*(product.field(stem, mode) for stem in VELOCITY_STEMS))
    time, time_problem = _dispensable(product, lambda: product.field("time", mode))
    return Records(
        time_s=np.full(len(altitude), np.nan) if time is None else time,
        lat=product.field("lat", mode),
        lon=product.field("lon", mode),
        surface=product.field("surf_type", mode),
        scale_factor_db=scale_factor,
        altitude_m=altitude,
        agc_db=agc,
        sig0_cal_db=sig0_cal,
        side=product.side(mode),
        speed_m_s=speed,
        in_file=product.has_mode(mode),
        absent=tuple(stem for stem in ("time", "lat", "lon") if not product.has(stem, mode)),
        time_problem=time_problem.message if time_problem else "",
        time_reason=Reason.DAMAGED if time_problem and time_problem.reason == Reason.DAMAGED else None,
    )


def _dispensable(product: ProductFile, read: Callable[[], Value]) -> tuple[Value | None, Failure | None]:
    """Read what the Ku-band budget does without. Returns it, or else why not. A fault of the whole file raises."""
    try:
        with as_unreadable(product.measurement.content):
            return read(), None
    except UnreadableProduct as error:
        if product.measurement.content.failure or error.failure.is_transient:
            raise
        return None, error.failure


def _completed(extract: Extract, product: Level1File | Level2File, every_pu_of: Mode | None) -> Extract:
    """Add the other bands to the inputs of the Ku band, and Pu. Level 2 has sigma0 itself, and gets no sample of Pu."""
    level, bands = extract.name.level or "", {}
    for mode in other_band_modes(level):
        track = channel_of(mode).track_mode(level)
        if inputs := _band_inputs(product, mode, track, len(extract.modes[track].time_s)):
            power = _power(product, mode, np.ones(len(inputs.agc_db), bool)) if mode == every_pu_of else {}
            bands[mode] = replace(inputs, **power)
    modes = dict(extract.modes)
    for mode, records in extract.modes.items():
        if mode == every_pu_of or level != "L2":
            modes[mode] = replace(records, **_power(product, mode, in_sample(records.time_s) | (mode == every_pu_of)))
    return replace(extract, modes=modes, bands=bands)


def _band_inputs(product: Level1File | Level2File, mode: Mode, track: Mode, n_records: int) -> BandInputs | None:
    """Read another band, along a Ku mode of so many records. None if the file does not have it."""
    names, file = product.band_variables(mode), product.file

    def read() -> list[Floats]:
        is_there = n_records and any(name in file for name in names)
        return [values_by_record(file, name, n_records) for name in names] if is_there else []

    values, problem = _dispensable(product, read)
    if values == []:
        return None
    scale_factor, agc, sig0_cal = values or [np.full(n_records, np.nan) for _ in names]
    return BandInputs(scale_factor, agc, sig0_cal, track, problem)


def _power(product: Level1File | Level2File, mode: Mode, chosen: Mask) -> dict[str, Any]:
    """Read `pu_db` for the chosen records of a mode, or give the `waveform_problem`. Neither is set if it has none."""
    name = product.waveform_variable(mode)

    def read() -> Floats | None:
        if not len(chosen) or name not in product.file:
            return None
        pu_db = np.full(len(chosen), np.nan)
        pu_db[chosen] = read_pu_db(product, name, len(chosen), np.flatnonzero(chosen))
        return pu_db

    return dict(zip(("pu_db", "waveform_problem"), _dispensable(product, read), strict=True))


def _track_fields(product: Level2File, axis: str) -> tuple[dict[str, Any], str]:
    """Read the fields of a Track along an axis. Also returns why its times cannot be decoded, or ""."""
    try:
        time, time_problem = product.context("time", axis), ""
    except UndecodableTime as error:
        time, time_problem = np.full(product.length(axis), np.nan), str(error)
    track = {
        "time_s": time,
        "lat": product.context("lat", axis),
        "lon": product.context("lon", axis),
        "surface": product.context("surf_type", axis),
        "op_mode": product.context("instr_op_mode", axis) if product.has("instr_op_mode", axis) else None,
    }
    return track, time_problem


def _level2_records(product: Level2File, mode: Mode) -> Records:
    axis = channel_of(mode).level2_axis
    track, time_problem = _track_fields(product, axis)
    scale_factor, agc, sig0_cal = (product.values(name, axis) for name in product.band_variables(mode))
    altitude = product.values(f"alt_{axis}", axis)
    needs_speed = channel_of(mode).needs_speed
    return Records(
        **track,
        scale_factor_db=scale_factor,
        altitude_m=altitude,
        agc_db=agc,
        sig0_cal_db=sig0_cal,
        side=product.context("oper_instr", axis) if product.has("oper_instr", axis) else np.zeros_like(altitude),
        speed_m_s=speed_from_positions_m_s(track["time_s"], track["lat"], track["lon"], altitude)
        if needs_speed
        else None,
        speed_from_positions=needs_speed,
        # The speed cannot do without them, so in SAR their absence is to be remarked on.
        absent=() if needs_speed else tuple(stem for stem in ("time", "lat", "lon") if not product.has(stem, axis)),
        time_problem=time_problem,
    )


def _no_records(product: Level2File) -> Records:
    """Make the empty records of a mode that has no scale factor in the file."""
    fields = ("time_s", "lat", "lon", "surface", "scale_factor_db", "altitude_m", "agc_db", "sig0_cal_db", "side")
    empty: dict[str, Any] = dict.fromkeys((*fields, "speed_m_s"), np.empty(0))
    return Records(**empty, in_file=False, why_not_in_file="" if product.modes else NO_ENHANCED_FILE)
