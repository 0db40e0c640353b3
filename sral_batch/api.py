"""The public Python API, on the same code as the workflow. Import its names from `sral_batch`."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import replace
from datetime import date
from pathlib import Path
from typing import TYPE_CHECKING, TypeAlias

import pandas as pd

from sral_batch import layout, shell
from sral_batch.config import spelling
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.files import load_config
from sral_batch.config.settings import DEFAULT_TOLERANCE_DB, AuditSettings, Limits
from sral_batch.errors import UnreadableProduct, UsageError
from sral_batch.physics import budget, cross_section
from sral_batch.physics.arrays import Values
from sral_batch.physics.budget import Constants, FittedBandConstants, LearntConstants
from sral_batch.physics.calibration import DEFAULT_TARGET
from sral_batch.physics.channels import KU, PLRM, Mode, channel_of
from sral_batch.pipeline.one_product import read_one_product
from sral_batch.tables.schemas import TABLES
from sral_batch.tables.storage import frame_of_rows, read_frame, table_path

if TYPE_CHECKING:  # It takes a third of a second to import, which not every function needs.
    import xarray as xr

PathLike: TypeAlias = str | os.PathLike[str]
Selected: TypeAlias = str | int | Sequence[str | int] | None
"""The values of a key that selects products. None selects all."""


def open_product(
    path: PathLike,
    mode: str = "sar",
    *,
    waveforms: bool = False,
    chunks: int | None = None,
    config: PathLike | None = None,
) -> "xr.Dataset":
    """One mode of a product (folder, zip, tar or netCDF file) as a CF Dataset along `time`.

    It holds `scale_factor_db`, `altitude_m`, `speed_m_s` (SAR only), `agc_db`, `sig0_cal_db`, `side` and
    `surface`, in float64 with NaN for fill. `waveforms` adds `pu_db`, each record's OCOG amplitude, and
    `sigma0_db`, equation 9 with no atmosphere. These few megabytes are read at once and the file is closed;
    `chunks` wraps them in dask arrays of that many records. Raises UnreadableProduct for a broken file.
    Here and wherever a path is taken, it may be an address, and `config` a config file, of which only the
    keys on limits and remote archives count.
    """
    from sral_batch import datasets

    mode = _mode(mode)
    settings = AuditSettings(load_calibrations(), limits=_limits(config))
    product = read_one_product(path, settings, as_in_a_run=False, needed=[], every_pu_of=mode if waveforms else None)
    extract, _ = product.judged()
    name, level = extract.name.product, extract.name.level or ""
    if channel_of(mode).axis(level) is None:
        raise UsageError(f"an {level} product has no {mode} scale factor")
    if why := extract.modes[channel_of(mode).track_mode(level)].why_not_in_file:
        if broken := product.reading.passed_over:
            raise UnreadableProduct(f"{name}: {broken[0].message}", reason=broken[0].reason)
        raise UsageError(f"{name} has {why}")
    if (records := extract.records(mode)) is None:
        raise UsageError(f"{name} has no {mode} scale factor")
    band = extract.bands.get(mode)
    if problem := (band and band.problem) or (waveforms and records.waveform_problem):
        raise UnreadableProduct(f"{name}: {problem.message}", reason=problem.reason)
    if waveforms and records.pu_db is None and len(records.time_s):
        raise UsageError(f"{name} has no {mode.upper()} waveforms")
    dataset = datasets.budget_inputs(extract, mode, records, waveforms)
    return dataset if chunks is None else dataset.chunk(time=chunks)


def open_records(
    results: PathLike,
    *,
    satellite: str,
    mode: str,
    baseline: Selected = None,
    platform: Selected = None,
    timeliness: Selected = None,
    level: Selected = None,
    line: Selected = None,
    cycles: Selected = None,
    start: str | date | None = None,
    end: str | date | None = None,
    versions: str = "best",
    superseded: bool = False,
) -> "xr.Dataset":
    """One satellite's and mode's records in a run, as one lazy Dataset along `time`. No product is opened.

    It holds the variables of `open_product`, and `residual_db`, `offset_db`, `pu_db`, `sigma0_db` and `corrected_db`,
    as dask arrays. It gives each piece of track once. `versions="all"`, or `superseded=True`, gives every record of
    every selected product. The other keywords select whole products, as the options of a run do.
    """
    from sral_batch.records import lazy_records  # It needs dask.array, which takes a second to import.

    if versions not in ("best", "all"):
        raise UsageError(f"versions: {versions!r} is neither 'best' nor 'all'")
    keys = {
        "satellite": satellite, "baseline": baseline, "platform": platform, "timeliness": timeliness, "level": level,
        "line": line, "cycles": cycles, "start": start, "end": end,
    }  # fmt: skip
    selection = load_config(options={key: value for key, value in keys.items() if value is not None})
    if len(selection.satellite) != 1:
        raise UsageError("satellite: name one, since the records of two do not lie along one time axis")
    return lazy_records(Path(results).expanduser().absolute(), selection, _mode(mode), versions == "all" or superseded)


def corrected_sigma0(
    path: PathLike,
    variable: str,
    *,
    target: str = DEFAULT_TARGET,
    calibrations: PathLike | None = None,
    config: PathLike | None = None,
) -> "xr.DataArray":
    """A Level-2 product's Ku-band sigma0 on the target's constants, with no system bias, in dB along `time`.

    The attributes say what was added and on what evidence: `offset_db`, `constants_db`, `system_bias_db`,
    `calibration` and `calibration_by`. Raises UsageError, with the reason, where there is no offset. Values
    that have none, as those of other passes in a joined file, become NaN with a warning.
    """
    from sral_batch import datasets

    settings = _settings(config, calibrations, target_calibration=target)
    product = read_one_product(path, settings, as_in_a_run=False, needed=[variable])
    extract, judgements = product.judged()
    for failure in product.reading.passed_over:
        warnings.warn(f"{product.name.product}: {failure.message}", stacklevel=2)
    return datasets.corrected_sigma0(extract, judgements, settings, variable)


def scale_factor_db(
    altitude_m: Values,
    agc_db: Values,
    sig0_cal_db: Values,
    speed_m_s: Values = None,
    *,
    satellite: str,
    mode: str,
    calibration: str,
    side: str = "A",
    calibrations: PathLike | None = None,
) -> Values:
    """The sigma0 scale factor of equation 10, in dB. SAR needs the satellite's speed.

    Like all array functions here it takes numbers and numpy, xarray or dask arrays, computes in float64,
    and leaves a lazy array lazy. `calibrations` names a file of further constants.
    """
    mode = _mode(mode)
    if channel_of(mode).needs_speed and speed_m_s is None:
        raise UsageError(f"the {mode.upper()} scale factor needs speed_m_s")
    constants = _constants(calibration, satellite, side, mode, calibrations)
    marks: dict[type, str] = {LearntConstants: " (learnt)", FittedBandConstants: " (fitted, not published)"}
    learnt = marks.get(type(constants), "")
    values = budget.scale_factor_db(mode, constants, altitude_m, speed_m_s, agc_db, sig0_cal_db)
    return _labelled(values, "scale_factor_db", "dB", f"Sigma0 scale factor under {calibration}{learnt}")


def sigma0_db(pu_db: Values, scale_factor_db: Values, atmosphere_db: Values = 0.0) -> Values:
    """Equation 9: sigma0 from 10 log10 Pu, the scale factor and the two-way attenuation (positive)."""
    return _labelled(
        budget.sigma0_db(pu_db, scale_factor_db, atmosphere_db), "sigma0_db", "dB", "Backscatter coefficient"
    )


def offset_db(
    *,
    satellite: str,
    mode: str,
    source: str,
    target: str = DEFAULT_TARGET,
    side: str = "A",
    calibrations: PathLike | None = None,
) -> float:
    """What to add to a scale factor or Level-1 sigma0 made under calibration `source` to have it under `target`.

    Not for Level-2 ocean sigma0, which has a system bias as well: use `corrected_sigma0`.
    """
    mode = _mode(mode)
    if not channel_of(mode).is_published:
        raise UsageError(f"there is no offset for the {mode.upper()} band: its constants are fitted, not published")
    return budget.offset_db(mode, *(_constants(name, satellite, side, mode, calibrations) for name in (source, target)))


def rcs_dbsqm(
    pu_db: Values,
    altitude_m: Values,
    agc_db: Values,
    sig0_cal_db: Values,
    atmosphere_db: Values = 0.0,
    *,
    satellite: str,
    calibration: str = DEFAULT_TARGET,
    side: str = "A",
    calibrations: PathLike | None = None,
) -> Values:
    """Equations 18 to 20: the radar cross section from the PLRM power 10 log10 Pu."""
    constants = _constants(calibration, satellite, side, PLRM.mode, calibrations)
    scale = cross_section.scale_rcs_dbsqm(constants, altitude_m, agc_db, sig0_cal_db)
    return _labelled(budget.sigma0_db(pu_db, scale, atmosphere_db), "rcs_dbsqm", "dBsqm", "Radar cross section")


def specular_rcs_dbsqm(range_m: Values, permittivity: Values, roughness_m: Values = 0.0) -> Values:
    """Equations 22 to 27: a nearly smooth surface of complex relative permittivity eps' - j eps''."""
    values = cross_section.specular_rcs_dbsqm(range_m, permittivity, roughness_m)
    return _labelled(values, "specular_rcs_dbsqm", "dBsqm", "Radar cross section of a specular surface")


def max_rcs_dbsqm(range_m: Values) -> Values:
    """Equation 28: the cross section of a perfect mirror."""
    return _labelled(
        cross_section.max_rcs_dbsqm(range_m), "max_rcs_dbsqm", "dBsqm", "Radar cross section of a perfect mirror"
    )


def audit_product(
    path: PathLike,
    *,
    band: str | Sequence[str] = KU,
    tolerance_db: float = DEFAULT_TOLERANCE_DB,
    target_calibration: str = DEFAULT_TARGET,
    calibrations: PathLike | None = None,
    config: PathLike | None = None,
) -> pd.DataFrame:
    """One product's rows of the products table. A broken product gives an `unreadable` row, as in a run."""
    settings = _settings(
        config, calibrations, band=band, tolerance_db=tolerance_db, target_calibration=target_calibration
    )
    return frame_of_rows("products", [mode.row for mode in read_one_product(path, settings).audit(settings).modes])


def run(
    archives: PathLike | Sequence[PathLike],
    *,
    out: PathLike,
    config: PathLike | None = None,
    cores: int | None = None,
    profile: PathLike = "local",
    **keys: object,
) -> dict[str, pd.DataFrame]:
    """Audit archives as `sral-batch run` does, and return the tables that it publishes in the folder `out`.

    `keys` are those of the config, and overrule the `config` file. `cores` and `profile` are the command's options.
    Raises UsageError or RunError where the command would end with status 2 or 1, and NeedsAttention for status 3.
    """
    from sral_batch.pipeline.audit_run import audit_in_silence  # The other functions need none of the workflow.

    settings = load_config([Path(config)] if config else [], keys | {"archives": archives, "out": out})
    audit_in_silence(settings, cores, os.fspath(profile))
    return load_tables(settings.out)


def load_tables(results: PathLike, *names: str) -> dict[str, pd.DataFrame]:
    """The named tables of a run, or all of them. `results` is the folder given as --out."""
    folder = Path(results).expanduser() / layout.TABLES
    if unknown := [name for name in names if name not in TABLES]:
        raise UsageError(f"unknown table {unknown[0]!r}; known are {', '.join(TABLES)}")
    if not table_path(folder, "products").is_file():
        raise UsageError(f"{results} holds no results: make them with {shell.run_command(results)}")
    if lacking := [name for name in names if not table_path(folder, name).exists()]:
        warnings.warn(f"{results} has no table {lacking[0]}, so it is empty: run the audit again", stacklevel=2)
    return {name: read_frame(folder, name) for name in names or TABLES}


def _settings(config: PathLike | None, calibrations: PathLike | None, **options: object) -> AuditSettings:
    """Audit settings from a function's arguments. Of the config file, only the limits count."""
    options["calibrations"] = calibrations and os.fspath(calibrations)
    return replace(load_config(options=options).audit_settings(), limits=_limits(config))


def _limits(config: PathLike | None) -> Limits:
    return load_config([Path(config)]).audit_settings().limits if config else Limits()


def _mode(mode: str) -> Mode:
    return channel_of(str(mode).strip().lower()).mode


def _constants(calibration: str, satellite: str, side: str, mode: Mode, file: PathLike | None) -> Constants:
    """Look up constants by names as a user may spell them. Raises UsageError if there are none."""
    try:
        satellite = spelling.satellite(satellite)
    except ValueError as error:
        raise UsageError(str(error)) from None
    return load_calibrations(os.fspath(file) if file else None).require(
        spelling.calibration(calibration), satellite, str(side).strip().upper(), mode
    )


def _labelled(values: Values, name: str, units: str, long_name: str) -> Values:
    """Give an xarray result its own name and unit, in place of its first input's. Other values pass through."""
    import xarray as xr

    if isinstance(values, xr.DataArray):
        values = values.rename(name)
        values.attrs = {"units": units, "long_name": long_name}
    return values
