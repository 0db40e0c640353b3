"""Write one simulated Level-1 product, with the real names, variables, packing and chunking."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from pathlib import Path
from typing import Any

import netCDF4
import numpy as np

from sral_batch.archive import manifest
from sral_batch.archive.containers import file_blocks
from sral_batch.archive.names import LEVELS, MEASUREMENT_FILES
from sral_batch.physics import budget, channels
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.budget import Constants
from sral_batch.physics.calibration import version
from sral_batch.physics.channels import C_BAND, SAR, Mode, channel_of
from sral_batch.reading.cf import EPOCH
from sral_batch.reading.header import SIMULATED
from sral_batch.reading.level1 import LEVEL_TAGS, VELOCITY_STEMS, modes_of, variable_name
from sral_batch.reading.waveforms import FIRST_WITH_FACTOR
from sral_batch.simulate import noise, orbit, waveforms
from sral_batch.simulate.term_errors import TermError

CHUNK = 20
FIRST_STATED_BASELINE = "005"
"""The headers of earlier products have no processing_baseline."""
SPACING_S = {"sar": 0.0497, "plrm": orbit.ON_BOARD_CYCLE_S}
ON_GROUND = (SAR.mode,)
"""The modes whose records are points on the ground, placed by the processor. The others follow the on-board clock."""
FILLED_STEMS = ("agc_ku", "scale_factor_ku", "sig0_cal_ku", "alt")
WAVEFORM_STEM = "i2q2_meas_ku"
C_BAND_AGC_DB = -9.2
"""The C band's AGC less that of Ku."""
_INT32: dict[str, Any] = {"datatype": "i4", "fill_value": 2147483647}
_DB = _INT32, {"scale_factor": 0.01, "add_offset": 0.0, "units": "dB"}
_BYTE: dict[str, Any] = {"datatype": "i1", "fill_value": 127}
STORAGE: dict[str, tuple[dict[str, Any], dict[str, Any]]] = {
    "time": ({"datatype": "f8"}, {"units": "seconds since 2000-01-01 00:00", "calendar": "gregorian"}),
    "lat": (_INT32, {"scale_factor": 1e-6, "add_offset": 0.0, "units": "degrees_north"}),
    "lon": (_INT32, {"scale_factor": 1e-6, "add_offset": 0.0, "units": "degrees_east"}),
    "alt": (_INT32, {"scale_factor": 1e-4, "add_offset": 700000.0, "units": "m"}),
    **dict.fromkeys(VELOCITY_STEMS, ({"datatype": "f8", "fill_value": 1.8446744073709552e19}, {"units": "m/s"})),
    **dict.fromkeys(("oper_instr", "loss_track", "surf_type"), (_BYTE, {})),
    **dict.fromkeys(("agc_ku", "scale_factor_ku", "sig0_cal_ku", "agc_c", "scale_factor_c", "sig0_cal_c"), _DB),
    WAVEFORM_STEM: ({"datatype": "u4", "fill_value": 4294967295}, {"scale_factor": 0.001, "units": "count"}),
    f"scale_{WAVEFORM_STEM}": ({"datatype": "f4"}, {}),
}
"""By variable stem: the arguments of netCDF4's createVariable, and the attributes."""


@dataclass(frozen=True)
class Specification:
    """All that defines one simulated Level-1 product, with any faults."""

    satellite: str
    cycle: int
    pass_number: int
    start: datetime
    duration_s: float
    n_records: int | None
    """The number of SAR records, spread evenly over the duration. None for the full rate of 20 Hz."""
    constants: Constants
    sig0_cal_db: float
    level: str = "L1B"
    platform: str = "O"
    baseline: str = "005.02"
    ipf_version: str = "06.24"
    characterisation: int = 6
    made_after: timedelta = timedelta(days=26)
    bias_db: float = 0.0
    spikes_db: Mapping[Mode, Mapping[int, float]] = field(default_factory=dict)
    """Errors in the scale factor, by mode and record."""
    processor: Callable[[Mode, Mapping[str, Any]], Floats] | None = None
    """A function that makes a mode's scale factors from its inputs, in place of the budget with `constants`."""
    side: int = 0
    fixed: Mapping[str, Any] = field(default_factory=dict)
    """Values, by stem, that replace those of the orbit."""
    tone_amplitude: float = 8.0
    """The amplitude of an L1A's echoes, in counts."""
    timeliness: str = "NT"
    collection: str | None = None
    """The collection in the name, if it is not the baseline's first part."""
    sar_phase_s: float = 0.0
    """How much later than usual the SAR records are placed."""
    orbit_error_m: float = 0.0
    """The amplitude of the error in altitude, which goes once round with each orbit."""
    marine_mask: bool = False
    """Whether the records far inland are left out."""
    lrm: tuple[tuple[datetime, datetime], ...] = ()
    """The periods in which the instrument is in LRM, and gives no SAR or PLRM record."""
    fill_share: float = 0.0
    """The share of the records in which one of FILLED_STEMS is fill."""
    errors: tuple[TermError, ...] = ()
    echo_source: "Specification | None" = None
    """Gives it waveforms, at the power that this product's inputs and constants turn into the simulated sigma0.

    Twins share that product, so their waveforms are alike whatever their own scale factors are.
    """
    power_db: Mapping[Mode, float] = field(default_factory=dict)
    """By how much its waveforms are stronger than that."""
    c_band: Constants | None = None
    """Gives it the C band, on these constants."""
    chunked: bool = True
    """Whether to store chunks of 20 records, as real products do. One chunk a variable is much faster to write."""
    thinning: int = 1
    """With no `n_records`, one record in so many is kept: the same ones in all products of that track."""

    @property
    def created(self) -> datetime:
        return self.stop + self.made_after

    @property
    def stop(self) -> datetime:
        return self.start + timedelta(seconds=self.duration_s)

    @property
    def name(self) -> str:
        """The product's name, without `.SEN3`."""
        (kind,) = (kind for kind, level in LEVELS.items() if level == self.level)
        times = "_".join(f"{time:%Y%m%dT%H%M%S}" for time in (self.start, self.stop, self.created))
        frame = f"_{self.pass_number:03}" if self.baseline >= "006.02" else "____"
        instance = f"{round(self.duration_s):04}_{self.cycle:03}_{(self.pass_number + 1) // 2:03}_{frame}"
        centre = "MR1" if self.platform == "R" else "MAR"
        origin = f"{centre}_{self.platform}_{self.timeliness}_{self.collection or self.baseline[:3]}"
        return f"{self.satellite}_{kind}_{times}_{instance}_{origin}"


def write_product(spec: Specification, folder: Path, with_echoes: bool = True) -> Path:
    """Write `folder/NAME.SEN3`, and return its measurement file."""
    path = folder / f"{spec.name}.SEN3" / MEASUREMENT_FILES[spec.level]
    path.parent.mkdir(parents=True)
    with netCDF4.Dataset(path, "w") as dataset:
        dataset.setncatts(global_attributes(spec))
        # All are defined first: netCDF rewrites its metadata whenever it turns from defining to writing.
        for variable, values in [each for axis in _axes(spec) for each in _defined(dataset, spec, *axis)]:
            variable[:] = values
        if spec.level == "L1A" and with_echoes:
            _write_echoes(dataset, spec)
    stated = {path.name: (path.stat().st_size, manifest.md5(file_blocks(path)))}
    (path.parent / manifest.NAME).write_bytes(manifest.updated(None, stated))
    return path


def global_attributes(spec: Specification) -> dict[str, str]:
    """The header of a product's file."""
    file = f"{spec.satellite}_SR___CHDNAX_20160216T000000_20991231T235959_20220426T120000{'_' * 19}MPC_O_AL"
    return {
        "Conventions": "CF-1.6",
        "title": "Simulated SRAL Level 1 Measurement",
        SIMULATED: "This data is simulated. It was not measured by any satellite.",
        "product_name": f"{spec.name}.SEN3",
        "mission_name": f"Sentinel {spec.satellite[1:]}",
        "source": f"IPF-SR-1 {spec.ipf_version}",
        **({"processing_baseline": f"SR__L1M.{spec.baseline}.00"} if spec.baseline >= FIRST_STATED_BASELINE else {}),
        "first_meas_time": f"{spec.start:%Y-%m-%dT%H:%M:%S.%fZ}",
        "last_meas_time": f"{spec.stop:%Y-%m-%dT%H:%M:%S.%fZ}",
        "xref_altimeter_characterisation": f"{file}_{spec.characterisation:03}.SEN3",
        "history": "simulated by sral-batch",
    }


def record_times_s(spec: Specification, mode: Mode) -> Floats:
    """The times of one mode's records, since 2000. A thinned product keeps some of the on-board cycles."""
    start_s, phase_s = (spec.start - EPOCH).total_seconds(), spec.sar_phase_s * (mode in ON_GROUND)
    if spec.n_records is None:
        spacing_s = SPACING_S[mode] * spec.thinning
        first, end = np.ceil((start_s - phase_s + np.array([0, spec.duration_s])) / spacing_s)
        time_s = np.arange(first, end) * spacing_s
    else:
        count = max(1, round(spec.n_records * SPACING_S[SAR.mode] / SPACING_S[mode]))
        time_s = start_s + np.arange(count) * spec.duration_s / count
        if spec.duration_s / count > orbit.ON_BOARD_CYCLE_S:
            time_s = np.ceil(time_s / orbit.ON_BOARD_CYCLE_S) * orbit.ON_BOARD_CYCLE_S
    time_s = time_s + phase_s
    return np.asarray(time_s[orbit.in_marine_mask(spec.satellite, time_s)] if spec.marine_mask else time_s)


def in_lrm(spec: Specification, time_s: Floats) -> Mask:
    """Whether the instrument is in LRM at these times."""
    ends_s = np.array([[(each - EPOCH).total_seconds() for each in period] for period in spec.lrm]).reshape(-1, 2)
    return np.asarray(((time_s >= ends_s[:, :1]) & (time_s < ends_s[:, 1:])).any(axis=0))


def field_values(spec: Specification, mode: Mode) -> dict[str, Any]:
    """The unrounded values of one mode's variables, by stem. Fill is NaN."""
    values = _inputs(spec, mode)
    values["scale_factor_ku"] = _scale_factors_db(spec, mode, values)
    for error in spec.errors:
        if error.term == "unexplained":
            values |= error.applied(mode, values)
    if spec.c_band and C_BAND.track_mode(spec.level) == mode:
        own = values["agc_ku"] + C_BAND_AGC_DB, values["sig0_cal_ku"] / 3
        values["agc_c"], values["sig0_cal_c"] = own
        values["scale_factor_c"] = budget.scale_factor_db(C_BAND.mode, spec.c_band, values["alt"], None, *own)
    if spec.fill_share:
        chance = noise.uniform(np.arange(len(values["alt"])), spec.name, mode)
        filled = np.floor(chance / spec.fill_share * len(FILLED_STEMS))
        values |= {stem: np.where(filled == at, np.nan, values[stem]) for at, stem in enumerate(FILLED_STEMS)}
    for stem in _absent_stems(spec, mode):
        del values[stem]
    return values


def _inputs(spec: Specification, mode: Mode) -> dict[str, Any]:
    """What the processor is given for each record of one mode, by stem, with the errors in those terms."""
    time_s = record_times_s(spec, mode)
    values = orbit.scene(spec.satellite, time_s) | {"oper_instr": spec.side, "loss_track": 0}
    values["alt"] += spec.orbit_error_m * np.sin(np.pi * time_s / orbit.PASS.total_seconds())
    values |= {"sig0_cal_ku": spec.sig0_cal_db + 0.003 * np.sin(np.radians(values["lat"]))} | dict(spec.fixed)
    values = {stem: np.broadcast_to(each, len(time_s)) for stem, each in values.items()}
    for error in spec.errors:
        if error.term != "unexplained":
            values |= error.applied(mode, values)
    return values


def _scale_factors_db(spec: Specification, mode: Mode, inputs: Mapping[str, Any]) -> Floats:
    """The scale factors that the processor makes of one mode's inputs, with the product's spikes and bias."""
    if spec.processor:
        scale = spec.processor(mode, inputs)
    else:
        speed = budget.satellite_speed_m_s(*(inputs[stem] for stem in VELOCITY_STEMS))
        # From unrounded inputs, as in the processor, so that packing leaves the residuals that real products have.
        terms = inputs["alt"], speed, inputs["agc_ku"], inputs["sig0_cal_ku"]
        scale = np.asarray(budget.scale_factor_db(mode, spec.constants, *terms))
    for record, error_db in spec.spikes_db.get(mode, {}).items():
        scale[record] += error_db
    return scale + spec.bias_db


def _absent_stems(spec: Specification, mode: Mode) -> tuple[str, ...]:
    """The variables that a product of this level lacks in one mode."""
    if spec.level != "L1B-S":
        return ()
    flags = ("oper_instr", "loss_track")
    return flags if channel_of(mode).needs_speed else (*flags, *VELOCITY_STEMS)


def _axes(spec: Specification) -> Iterator[tuple[str, dict[str, Any]]]:
    """For each time axis of the file: how the names of its variables end, and their values by stem."""
    for mode in modes_of(spec.level):
        values = field_values(spec, mode)
        if spec.echo_source and spec.level != "L1A":
            values[WAVEFORM_STEM] = _waveforms(spec, spec.echo_source, mode)
            if version(spec.baseline) >= FIRST_WITH_FACTOR:
                values[f"scale_{WAVEFORM_STEM}"] = np.ones(len(values["time"]))
        is_lrm = in_lrm(spec, values["time"])
        yield variable_name("", spec.level, mode), {stem: each[~is_lrm] for stem, each in values.items()}
        if mode not in ON_GROUND and is_lrm.any():  # LRM has no known constants, so it gets those of PLRM.
            yield f"_{LEVEL_TAGS[spec.level]}_echo_lrm", {stem: each[is_lrm] for stem, each in values.items()}


def _waveforms(spec: Specification, source: Specification, mode: Mode) -> Floats:
    """One mode's waveforms. They owe nothing to the product's own faults."""
    sound = replace(spec, constants=source.constants, sig0_cal_db=source.sig0_cal_db, bias_db=0.0, fill_share=0.0)
    values = field_values(replace(sound, errors=(), spikes_db={}, processor=None), mode)
    pu_db = waveforms.sigma0_db(mode, values, spec.satellite) - values["scale_factor_ku"]
    return waveforms.waveforms(pu_db + spec.power_db.get(mode, 0.0))


def _defined(
    dataset: netCDF4.Dataset, spec: Specification, ending: str, values: dict[str, Any]
) -> Iterator[tuple[Any, Any]]:
    """Define one axis's variables in the file, and yield each with the values to write."""
    count = len(values["time"])
    axis = dataset.createDimension(f"time{ending}", count)
    chunk = max(1, min(CHUNK, count) if spec.chunked else count)
    for stem, each in values.items():
        storage, attributes = STORAGE[stem]
        if each.ndim > 1 and "echo_sample_ind" not in dataset.dimensions:
            dataset.createDimension("echo_sample_ind", each.shape[1])
        variable = dataset.createVariable(
            stem + ending, dimensions=(axis.name, "echo_sample_ind")[: each.ndim], chunksizes=(chunk, *each.shape[1:]),
            zlib=True, complevel=4 if spec.chunked else 1,
            shuffle=True, **storage,
        )  # fmt: skip
        variable.setncatts(attributes)
        if count:
            is_fill = np.isnan(each)
            yield variable, np.ma.array(np.where(is_fill, 0, each), mask=is_fill) if is_fill.any() else each


def _write_echoes(dataset: netCDF4.Dataset, spec: Specification) -> None:
    """Write a mirror's I/Q samples: a pure tone. Each pulse has its own phase, so that rounding averages out."""
    axes = (
        dataset.dimensions[variable_name("time", "L1A", SAR.mode)],
        dataset.createDimension("sar_ku_pulse_burst_ind", channels.N_PULSES),
        dataset.createDimension("echo_sample_ind", channels.N_BINS),
    )
    pulse, sample = np.ogrid[: channels.N_PULSES, : channels.N_BINS]
    phase = 2 * np.pi * (11 * sample / channels.N_BINS + 0.618034 * pulse)
    for stem, wave in (("i_meas_ku", np.cos), ("q_meas_ku", np.sin)):
        variable = dataset.createVariable(
            variable_name(stem, "L1A", SAR.mode), dimensions=axes, zlib=True, complevel=4, shuffle=True,
            chunksizes=(min(CHUNK, len(axes[0])), channels.N_PULSES, channels.N_BINS), **_BYTE,
        )  # fmt: skip
        variable.units = "count"
        burst = np.rint(spec.tone_amplitude * wave(phase)).clip(-128, 127).astype(np.int8)
        for first in range(0, len(axes[0]), 1000):
            count = min(1000, len(axes[0]) - first)
            variable[first : first + count] = np.broadcast_to(burst, (count, *burst.shape))
