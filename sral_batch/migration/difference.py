"""The difference in scale factor between two products of one stretch of track, split by cause."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.comparison import Comparison
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.extract import Extract
from sral_batch.physics.budget import Floats
from sral_batch.tables.rows.products import ProductRow

NOMINAL_SPACING_S = 0.05


@dataclass(frozen=True)
class Track:
    """The records of one mode that can be compared, in order of time."""

    calibration: str
    spacing_s: float
    time_s: Floats
    scale_factor_db: Floats
    parts_db: dict[str, Floats]


def tracks_of(extract: Extract, rows: dict[str, ProductRow], settings: AuditSettings) -> dict[str, Track]:
    tracks: dict[str, Track] = {}
    for mode, records in extract.modes.items():
        row = rows[mode]
        if not row["n_compared"]:
            continue
        # What the numbers carry counts, not what the name says.
        calibration = row["fitted_calibration"] or row["calibration"] or ""
        comparison = Comparison(mode, extract.satellite, records)
        constants = comparison.constants_db(settings.calibrations.get(calibration))
        time = records.time_s
        steps = np.diff(np.unique(time[np.isfinite(time)]))
        usable = np.flatnonzero(np.isfinite(constants) & np.isfinite(time))
        usable = usable[np.argsort(time[usable], kind="stable")]
        parts = {
            "constants": constants,
            "agc": records.agc_db,
            "sig0_cal": records.sig0_cal_db,
            "geometry": comparison.geometry_db,
        }
        tracks[mode] = Track(
            calibration,
            float(np.median(steps)) if len(steps) > 1 else NOMINAL_SPACING_S,
            time[usable],
            records.scale_factor_db[usable],
            {name: values[usable] for name, values in parts.items()},
        )
    return tracks


def match_records(
    reference_s: Floats, candidate_s: Floats, spacing_s: float
) -> tuple[NDArray[np.intp], NDArray[np.intp]]:
    """Positions of the records that are nearest in time, within half a spacing. None is used twice."""
    if not len(reference_s) or not len(candidate_s):
        return np.empty(0, np.intp), np.empty(0, np.intp)
    # A microsecond's leeway settles records that lie exactly halfway, all to the same side.
    nearest = np.searchsorted((reference_s[1:] + reference_s[:-1]) / 2, candidate_s - 1e-6)
    distance = np.abs(candidate_s - reference_s[nearest])
    close = np.flatnonzero(distance <= spacing_s / 2 + 1e-6)
    close = close[np.argsort(distance[close], kind="stable")]
    reference, first = np.unique(nearest[close], return_index=True)
    return reference, close[first]


def difference(reference: Track | None, candidate: Track | None) -> dict[str, Any]:
    if reference is None or candidate is None:
        return {"n_matched": 0, "message": f"the {'candidate' if reference else 'reference'} is not auditable"}
    row: dict[str, Any] = {
        "reference_calibration": reference.calibration,
        "candidate_calibration": candidate.calibration,
    }
    old, new = match_records(reference.time_s, candidate.time_s, min(reference.spacing_s, candidate.spacing_s))
    if not len(old):
        return row | {"n_matched": 0, "message": "their names overlap, but no records match in time"}
    delta = candidate.scale_factor_db[new] - reference.scale_factor_db[old]
    parts = {
        name: float((values[new] - reference.parts_db[name][old]).mean()) for name, values in candidate.parts_db.items()
    }
    parts["unexplained"] = float(delta.mean()) - sum(parts.values())
    row |= {
        "n_matched": len(old),
        "delta_mean_db": float(delta.mean()),
        "delta_std_db": float(delta.std()),
        "message": "",
    }
    return row | {f"delta_{name}_db": value for name, value in parts.items()}
