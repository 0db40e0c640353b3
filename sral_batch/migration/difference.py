"""The difference in scale factor between two products of one stretch of track, split by cause."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from sral_batch.audit.audited import Audited
from sral_batch.audit.comparison import Comparison
from sral_batch.config.settings import AuditSettings
from sral_batch.errors import UnreadableProduct
from sral_batch.physics.budget import Floats

NOMINAL_SPACING_S = 0.05


@dataclass(frozen=True)
class Track:
    """The records of one mode that can be compared, in order of time."""

    calibration: str
    spacing_s: float
    time_s: Floats
    scale_factor_db: Floats
    parts_db: dict[str, Floats]


def read_tracks(audited: Audited, settings: AuditSettings) -> dict[str, Track]:
    tracks: dict[str, Track] = {}
    with audited.open(settings.limits) as product:
        for mode in product.modes:
            row = audited.rows[mode]
            if not row["n_compared"]:
                continue
            # What the numbers carry counts, not what the name says.
            calibration = row["fitted_calibration"] or row["calibration"]
            comparison = Comparison(mode, product.satellite, product.records(mode))
            constants = comparison.constants_db(settings.calibrations.get(calibration))
            time = product.field("time", mode)
            steps = np.diff(np.unique(time[np.isfinite(time)]))
            usable = np.flatnonzero(np.isfinite(constants) & np.isfinite(time))
            usable = usable[np.argsort(time[usable], kind="stable")]
            records = comparison.records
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


def differences(
    anchor: Audited, settings: AuditSettings, partners: list[tuple[Audited, bool]]
) -> list[dict[str, dict[str, Any]]]:
    """For each partner, a row by mode. The flag says that the partner is the candidate."""
    own = read_tracks(anchor, settings)
    results = []
    for partner, is_candidate in partners:
        try:
            theirs = read_tracks(partner, settings)
        except UnreadableProduct as error:
            raise UnreadableProduct(f"its counterpart {partner.name.product}: {error}") from None
        reference, candidate = (own, theirs) if is_candidate else (theirs, own)
        results.append({mode: difference(reference.get(mode), candidate.get(mode)) for mode in anchor.rows})
    return results
