"""The records that define a column and a table, and the columns that several tables share."""

from typing import Literal, NamedTuple, get_args, get_type_hints

from sral_batch.tables.codes import Verdict

Kind = Literal["text", "integer", "real", "flag", "time"]


class Column(NamedTuple):
    """A column's type, unit and description, as the Parquet metadata and the manual give them."""

    kind: Kind
    unit: str
    description: str


class Table(NamedTuple):
    """A table's columns, and how it is written."""

    description: str
    """What one row stands for, as "A row per product."."""
    columns: dict[str, Column]
    stage: str | None
    """The stage whose jobs each write a part of it. None if it is derived from whole tables."""
    published: bool
    """False if it only passes between the stages of a run."""


def text(description: str) -> Column:
    """A column of strings."""
    return Column("text", "1", description)


def count(description: str, unit: str = "1") -> Column:
    """A column of integers."""
    return Column("integer", unit, description)


def db(description: str) -> Column:
    """A column of real numbers in dB."""
    return Column("real", "dB", description)


def flag(description: str) -> Column:
    """A column of booleans."""
    return Column("flag", "1", description)


def time(description: str) -> Column:
    """A column of times in UTC."""
    return Column("time", "UTC", description)


def table(row: type, stage: str | None = None, published: bool = True) -> Table:
    """Define a table from the TypedDict of its rows, whose docstring says what a row stands for.

    A key is described by the Column that it is `Annotated` with, or else by the entry of its name in COLUMNS.
    """
    columns = {
        name: next((each for each in get_args(hint) if isinstance(each, Column)), None) or COLUMNS[name]
        for name, hint in get_type_hints(row, include_extras=True).items()
    }
    about = " ".join((row.__doc__ or "").split())
    return Table(about, columns, stage, published)


# The shared columns. Each means the same in every table that takes it from here.
COLUMNS = {
    "product": text("The 94-character name, with no suffix"),
    "satellite": text("S3A, S3B, ..., from the name"),
    "product_type": text("The name's type field, as SR_1_SRA___"),
    "level": text("L1B, L1A, L1B-S or L2"),
    "start": time("Start of sensing, from the names"),
    "stop": time("End of sensing, from the names"),
    "created": time("Creation time, from the name"),
    "duration_s": count("Duration", "s"),
    "cycle": count("Repeat cycle; the numbers differ between satellites"),
    "relative_orbit": count("Orbit within the cycle"),
    "frame": count("The name's frame field: the pass, since baseline 006.02"),
    "centre": text("Processing centre"),
    "processing": text("Line, collection and platform, as 'marine 005 O'"),
    "line": text("marine or land; an unknown centre is a line of its own"),
    "platform": text("O operational, R reprocessed"),
    "timeliness": text("NR, ST or NT"),
    "collection": text("Baseline collection, from the name"),
    "path": text("The product's folder, zip, tar or netCDF file"),
    "file": text("The file that holds the measurements"),
    "file_size": count("The file's size when it was listed", "byte"),
    "file_mtime_ns": count("The file's modification time when it was listed, since 1970", "ns"),
    "unpacked_size": count("Size of the netCDF measurement file", "byte"),
    "status": text("selected, filtered, duplicate or unsupported"),
    "mode": text("sar or plrm in the Ku band, or c, whose constants are fitted; null for an unreadable product"),
    "header_satellite": text("The satellite in the header, whose constants are used"),
    "processing_baseline": text("The header's attribute of that name"),
    "baseline": text("Such as 006.02, from the header; or the collection, such as 004, if the header states none"),
    "ipf_version": text("Version of IPF-SR-1, from the header"),
    "characterisation": text("The altimeter characterisation file in the header"),
    "simulated": flag("The header says that the data is simulated"),
    "declared_calibration": text("The calibration that its name and header declare; null if they declare none"),
    "declared_by": text("What in its name or header declares that calibration"),
    "fitted_calibration": text("The calibration that at least 90% of the compared records match; null if none does"),
    "calibration": text(
        "The calibration that the residual is computed with: the declared, else the fitted, else bc004"
    ),
    "target_calibration": text("The calibration that the offset leads to"),
    "verdict": text(", ".join(Verdict)),
    "message": text("The cause or a remark, in words; empty if there is none"),
    "superseded": flag("Later issues of the same processing cover more than half of it"),
    "n_records": count("Records"),
    "n_fill": count("Records left out for a fill value or an impossible one"),
    "n_no_constants": count("Records left out because their satellite or side has no constants"),
    "n_compared": count("Records compared"),
    "n_outliers": count("Records whose residual exceeds the tolerance"),
    "n_over_note_limit": count("Records whose residual exceeds the note's 0.01 dB"),
    "n_products": count("Products"),
    "residual_db": db("Stored minus recomputed scale factor"),
    "residual_mean_db": db("Mean residual over records"),
    "residual_std_db": db("Standard deviation of the residual over records (divisor n)"),
    "residual_median_db": db("Median residual"),
    "residual_min_db": db("Least residual"),
    "residual_max_db": db("Greatest residual"),
    "fixed_calibration": text("bc004, or else the first calibration with constants for the satellite"),
    "fixed_residual_db": db(
        "Median residual under fixed_calibration, in which a change of calibration shows as a step"
    ),
    "sig0_cal_mean_db": db("Mean sig0_cal over the compared records"),
    "offset_db": db(
        "Target minus fitted calibration: add it to the scale factor or to Level-1 sigma0. Not to Level-2 ocean"
        " sigma0, which has a system bias"
    ),
    "record": count("Position in the product, from 0"),
    "time": time("Time of the record"),
    "lat": Column("real", "degrees_north", "Latitude"),
    "lon": Column("real", "degrees_east", "Longitude as the product stores it, 0 to 360"),
    "scale_factor_db": db("Stored sigma0 scale factor"),
    "recomputed_db": db("Scale factor from the radar budget"),
    "corrected_db": db("Stored scale factor plus the offset"),
    "altitude_m": Column("real", "m", "Altitude"),
    "speed_m_s": Column("real", "m s-1", "Satellite speed; null in PLRM, which does not use it"),
    "agc_db": db("Automatic gain control"),
    "sig0_cal_db": db("Internal calibration correction"),
    "reference": text("The reference product"),
    "candidate": text("The candidate product"),
    "reference_processing": text("The reference processing, as 'marine 004 O'"),
    "candidate_processing": text("The candidate processing"),
    "reference_timeliness": text("The reference's timeliness"),
    "candidate_timeliness": text("The candidate's timeliness"),
    "reference_calibration": text(
        "The reference's fitted calibration, or else the one that its residual is computed with"
    ),
    "candidate_calibration": text(
        "The candidate's fitted calibration, or else the one that its residual is computed with"
    ),
    "n_matched": count("Records matched in time and valid in both products"),
    "delta_mean_db": db("Mean scale factor, candidate minus reference; the five parts add up to it"),
    "delta_std_db": db("Standard deviation of the difference over records"),
    "delta_constants_db": db("The part of the difference that is due to the calibrations' constants"),
    "delta_agc_db": db("The part of the difference that is due to AGC"),
    "delta_sig0_cal_db": db("The part of the difference that is due to sig0_cal"),
    "delta_geometry_db": db("The part of the difference that is due to altitude and speed"),
    "delta_unexplained_db": db("The rest of the difference, rounding included"),
    "series": text("The processings that make up the time series"),
    "site": text("The site's name"),
    "pu_db": db("10 log10 Pu: the mean over the burst of each PLRM echo's peak"),
    "atmosphere_db": db("Two-way attenuation included in the cross section; 0 means none"),
    "scale_rcs_dbsqm": Column("real", "dBsqm", "Equation 20"),
    "rcs_dbsqm": Column("real", "dBsqm", "Radar cross section, equation 18"),
    "max_rcs_dbsqm": Column("real", "dBsqm", "The limit of a perfect mirror, equation 28"),
    "rcs_calibration": text("The constants used in equation 20"),
}
