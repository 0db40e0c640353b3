"""Every table and column, defined once. The Parquet metadata and docs/tables.md come from here."""

from typing import Literal, NamedTuple

from sral_batch.tables.verdicts import Verdict

FORMAT_VERSION = 1

Kind = Literal["text", "integer", "real", "flag", "time"]


class Column(NamedTuple):
    kind: Kind
    unit: str
    description: str


class Table(NamedTuple):
    row: str
    """What one row stands for."""
    columns: dict[str, Column]


def _text(description: str) -> Column:
    return Column("text", "1", description)


def _count(description: str, unit: str = "1") -> Column:
    return Column("integer", unit, description)


def _db(description: str) -> Column:
    return Column("real", "dB", description)


def _time(description: str) -> Column:
    return Column("time", "UTC", description)


QUANTILES = {
    "residual_p01_db": 0.01,
    "residual_p05_db": 0.05,
    "residual_p25_db": 0.25,
    "residual_median_db": 0.5,
    "residual_p75_db": 0.75,
    "residual_p95_db": 0.95,
    "residual_p99_db": 0.99,
}

# A column means the same in every table that takes it from here.
COLUMNS = {
    "product": _text("The 94-character name, with no suffix"),
    "satellite": _text("S3A, S3B, ..., from the name"),
    "product_type": _text("The name's type field, as SR_1_SRA___"),
    "level": _text("L1B, L1A or L1B-S"),
    "start": _time("Start of sensing, from the names"),
    "stop": _time("End of sensing, from the names"),
    "created": _time("Creation time, from the name"),
    "duration_s": _count("Duration", "s"),
    "cycle": _count("Repeat cycle; the numbers differ between satellites"),
    "relative_orbit": _count("Orbit within the cycle"),
    "frame": _count("The name's frame field: the pass, since baseline 006.02"),
    "centre": _text("Processing centre"),
    "line": _text("marine or land; an unknown centre is a line of its own"),
    "platform": _text("O operational, R reprocessed"),
    "timeliness": _text("NR, ST or NT"),
    "collection": _text("Baseline collection, from the name"),
    "path": _text("The product's folder, zip, tar or netCDF file"),
    "file": _text("The file that holds the measurements"),
    "file_size": _count("Its size when it was listed", "byte"),
    "file_mtime_ns": _count("Its modification time when it was listed, since 1970", "ns"),
    "unpacked_size": _count("Size of the netCDF measurement file", "byte"),
    "status": _text("selected, filtered, duplicate or unsupported"),
    "mode": _text("sar or plrm; null for an unreadable product"),
    "header_satellite": _text("The satellite in the header, whose constants are used"),
    "processing_baseline": _text("The header's attribute of that name"),
    "ipf_version": _text("Version of IPF-SR-1, from the header"),
    "characterisation": _text("The altimeter characterisation file in the header"),
    "simulated": Column("flag", "1", "The header says that the data is simulated"),
    "declared_calibration": _text("What the product says it carries; null if it does not say"),
    "declared_by": _text("The evidence for that"),
    "fitted_calibration": _text("What at least 90% of the compared records match; null if none does"),
    "calibration": _text("What the residual is taken with: declared, else fitted, else bc004"),
    "target_calibration": _text("What the offset leads to"),
    "verdict": _text(", ".join(Verdict)),
    "message": _text("The cause or a remark, in words; empty if there is none"),
    "superseded": Column("flag", "1", "Later issues of the same processing cover more than half of it"),
    "n_records": _count("Records"),
    "n_fill": _count("Records left out for a fill value or an impossible one"),
    "n_no_constants": _count("Records left out because their satellite or side has no constants"),
    "n_compared": _count("Records compared"),
    "n_outliers": _count("Records past the tolerance"),
    "n_over_note_limit": _count("Records past the note's 0.01 dB"),
    "n_products": _count("Products"),
    "residual_db": _db("Stored minus recomputed scale factor"),
    "residual_mean_db": _db("Mean residual over records"),
    "residual_std_db": _db("Standard deviation of the residual over records (divisor n)"),
    "residual_median_db": _db("Median residual"),
    "residual_min_db": _db("Least residual"),
    "residual_max_db": _db("Greatest residual"),
    "fixed_calibration": _text("bc004, or else the first calibration with constants for the satellite"),
    "fixed_residual_db": _db("Median residual under fixed_calibration"),
    "sig0_cal_mean_db": _db("Mean sig0_cal over the compared records"),
    "offset_db": _db("Target minus fitted calibration: add it to the scale factor or to sigma0"),
    "record": _count("Position in the product, from 0"),
    "time": _time("Time of the record"),
    "lat": Column("real", "degrees_north", "Latitude"),
    "lon": Column("real", "degrees_east", "Longitude as the product stores it, 0 to 360"),
    "scale_factor_db": _db("Stored sigma0 scale factor"),
    "recomputed_db": _db("Scale factor from the radar budget"),
    "corrected_db": _db("Stored scale factor plus the offset"),
    "altitude_m": Column("real", "m", "Altitude"),
    "speed_m_s": Column("real", "m s-1", "Satellite speed; null in PLRM, which does not use it"),
    "agc_db": _db("Automatic gain control"),
    "sig0_cal_db": _db("Internal calibration correction"),
    "reference": _text("The reference product"),
    "candidate": _text("The candidate product"),
    "reference_processing": _text("The reference side, as 'marine 004 O'"),
    "candidate_processing": _text("The candidate side"),
    "reference_timeliness": _text("The reference's timeliness"),
    "candidate_timeliness": _text("The candidate's timeliness"),
    "reference_calibration": _text("The reference's fitted calibration, else the one of its residual"),
    "candidate_calibration": _text("The same for the candidate"),
    "n_matched": _count("Records matched in time and valid on both sides"),
    "delta_mean_db": _db("Mean scale factor, candidate minus reference; the five parts add up to it"),
    "delta_std_db": _db("Standard deviation of that difference over records"),
    "delta_constants_db": _db("The part due to the calibrations' constants"),
    "delta_agc_db": _db("The part due to AGC"),
    "delta_sig0_cal_db": _db("The part due to sig0_cal"),
    "delta_geometry_db": _db("The part due to altitude and speed"),
    "delta_unexplained_db": _db("The rest, rounding included"),
    "series": _text("The processings that make up the time series"),
    "site": _text("The site's name"),
    "pu_db": _db("10 log10 Pu: the mean over the burst of each PLRM echo's peak"),
    "atmosphere_db": _db("Two-way attenuation included in the cross section; 0 means none"),
    "scale_rcs_dbsqm": Column("real", "dBsqm", "Equation 20"),
    "rcs_dbsqm": Column("real", "dBsqm", "Radar cross section, equation 18"),
    "max_rcs_dbsqm": Column("real", "dBsqm", "The limit of a perfect mirror, equation 28"),
    "rcs_calibration": _text("The constants used in equation 20"),
}

NAME = (
    "product satellite product_type level start stop created duration_s cycle relative_orbit frame centre line"
    " platform timeliness collection"
)
FILE = "path file file_size file_mtime_ns"
CYCLE_KEYS = (
    "satellite",
    "product_type",
    "line",
    "collection",
    "platform",
    "timeliness",
    "calibration",
    "cycle",
    "mode",
)
PAIR_CYCLE_KEYS = (
    "satellite", "product_type", "reference_processing", "candidate_processing", "reference_timeliness",
    "candidate_timeliness", "reference_calibration", "candidate_calibration", "cycle", "mode",
)  # fmt: skip
DELTA_PARTS = tuple(f"delta_{part}_db" for part in ("constants", "agc", "sig0_cal", "geometry", "unexplained"))

_CYCLE, _PAIR_CYCLE = " ".join(CYCLE_KEYS), " ".join(PAIR_CYCLE_KEYS)
_DELTAS = f"n_matched delta_mean_db delta_std_db {' '.join(DELTA_PARTS)}"
_RECORD = "product mode record time lat lon scale_factor_db recomputed_db residual_db"
_BURST = "pu_db scale_rcs_dbsqm rcs_dbsqm max_rcs_dbsqm atmosphere_db rcs_calibration"


def _table(row: str, names: str, **own: Column) -> Table:
    """The columns `names`, then those of its own. One of its own may also stand in for a name."""
    return Table(row, {name: own.get(name) or COLUMNS[name] for name in names.split()} | own)


TABLES = {
    "inventory": _table("copy of a product that was found", f"{NAME} {FILE} status"),
    "products": _table(
        "selected product and mode",
        f"product mode verdict message offset_db {NAME} superseded header_satellite processing_baseline ipf_version"
        " characterisation simulated declared_calibration declared_by fitted_calibration calibration"
        " target_calibration n_records n_fill n_no_constants n_compared n_outliers n_over_note_limit"
        " residual_mean_db residual_std_db residual_median_db residual_min_db residual_max_db fixed_calibration"
        f" fixed_residual_db sig0_cal_mean_db {FILE} unpacked_size",
    ),
    "offsets": _table(
        "product and mode that has an offset",
        "product mode satellite start stop superseded fitted_calibration target_calibration offset_db",
    ),
    "outliers": _table(
        "record past the tolerance: the worst max_outliers of each product and mode",
        f"{_RECORD} altitude_m speed_m_s agc_db sig0_cal_db",
    ),
    "cycles": _table(
        "processing, calibration, cycle and mode, pooled over records",
        f"{_CYCLE} start stop n_products n_records n_compared n_outliers n_over_note_limit residual_mean_db"
        " residual_std_db residual_min_db residual_max_db sig0_cal_mean_db",
        **{name: _db(f"Quantile {share:g} of the residual, from the histogram") for name, share in QUANTILES.items()},
        **{f"n_products_{verdict}": _count(f"Products with the verdict {verdict}") for verdict in Verdict},
    ),
    "histograms": _table(
        "row of cycles and occupied bin of the residual",
        f"{_CYCLE} residual_db n_records",
        residual_db=_db("Centre of the bin: 0.0001 dB wide up to 1 dB, 0.001 dB up to 32 dB, then 1 dB"),
    ),
    "profiles": _table(
        "row of cycles, 2-degree band of latitude and surface type",
        f"{_CYCLE} lat surface n_within residual_mean_db residual_std_db n_outliers",
        surface=_text("ocean, enclosed_sea_or_lake, continental_ice, land or unknown"),
        n_within=_count("Records within the tolerance; the mean and standard deviation are over these"),
    ),
    "cells": _table(
        "satellite and 2-degree cell of the map",
        "satellite lat lon n_products n_outliers",
        lon=Column("real", "degrees_east", "Longitude of the cell's centre, -180 to 180"),
        n_products=_count("Products that cross it, by 200 points of each track"),
    ),
    "passes": _table(
        "stretch of an example product's pass",
        "role score product mode verdict record lat residual_min_db residual_max_db",
        role=_text("typical (the longest consistent product), or worst and a verdict"),
        score=Column("real", "1", "What it was chosen by: records if typical, else the largest residual in dB"),
    ),
    "pairs": _table(
        "two products of one stretch of track, and mode",
        f"reference candidate mode {_DELTAS} start stop {_PAIR_CYCLE} message",
        cycle=_count("The candidate's cycle"),
        start=_time("Start of their overlap, from the names"),
        stop=_time("End of their overlap"),
    ),
    "pair_cycles": _table(
        "two processings, the candidate's cycle and mode, pooled over records",
        f"{_PAIR_CYCLE} start stop n_pairs {_DELTAS}",
        n_pairs=_count("Pairs with matched records"),
    ),
    "coverage": _table(
        "stretch that one processing has and the other lacks",
        "satellite product_type start stop duration_s missing_from reference_processing candidate_processing",
        missing_from=_text("reference or candidate; an unreadable product counts as missing"),
    ),
    "changes": _table(
        "step in a time series",
        "satellite product_type series mode quantity time step_db drift_doubt_db"
        " product_before product_after header_changes",
        quantity=_text("residual (under fixed_calibration) or sig0_cal"),
        time=_time("Start of the first product after the step"),
        step_db=_db("After minus before, less the drift in between"),
        drift_doubt_db=_db("How much of it unseen drift between the two products could account for"),
        product_before=_text("The last product at the old level"),
        product_after=_text("The first product at the new level"),
        header_changes=_text("What differs between the two in name and header; empty if nothing does"),
    ),
    "drift": _table(
        "time series and mode",
        "satellite product_type series mode start stop n_products drift_db_per_year drift_error_db_per_year",
        drift_db_per_year=Column("real", "dB year-1", "Slope of sig0_cal, with steps and bad products taken out"),
        drift_error_db_per_year=Column("real", "dB year-1", "Its standard error, and no less than rounding allows"),
    ),
    "problems": _table(
        "folder or file that was passed over, or product that a later stage could not read",
        "stage path message",
        stage=_text("discovery, compare, records or rcs"),
        path=_text("The folder or file"),
    ),
    "rcs": _table("burst of an L1A product", f"site product satellite record time lat lon {_BURST}"),
    "rcs_passes": _table(
        "L1A pass over a site, with means of the bursts' dB values",
        f"site product satellite time n_bursts {_BURST} rcs_std_db",
        time=_time("Time of the first burst"),
        n_bursts=_count("Bursts with a cross section"),
        rcs_std_db=_db("Standard deviation of the cross section over bursts"),
    ),
}
"""What a run writes to tables/."""

OTHER_TABLES = {
    "records": _table(
        "record of a product, in records/; the partitions add satellite and cycle",
        f"{_RECORD} offset_db corrected_db calibration collection platform timeliness superseded",
    ),
    "corrections": _table(
        "product that `correct` was given, in DEST/corrections.csv",
        "product status sar_offset_db plrm_offset_db message",
        status=_text("corrected; skipped, as it has no offset; or refused"),
        sar_offset_db=_db("Added to the SAR scale factors, in the steps that the product stores"),
        plrm_offset_db=_db("Added to the PLRM scale factors"),
    ),
}
