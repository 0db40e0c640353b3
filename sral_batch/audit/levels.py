"""The sum of the constants that a product's records imply: what is left of equation 10 without their own terms."""

from collections.abc import Iterator
from dataclasses import dataclass
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from sral_batch.archive.names import ProductName
from sral_batch.extracts.extract import Extract, Records
from sral_batch.physics import budget
from sral_batch.physics.budget import Floats, Mode
from sral_batch.physics.calibration import SIDES
from sral_batch.reading.decoding import EPOCH

STEADY_SHARE = 0.9
STORAGE_STEP_DB = 0.01
"""Of the scale factor, AGC and sig0_cal."""
FEWEST_IN_A_STRETCH = 10
MOST_SWITCHES = 4


class Stored(NamedTuple):
    """Records that have the same stored value may share its rounding error."""

    steps: Floats
    shares: Floats


@dataclass(frozen=True)
class Level:
    """Of one side and mode in one product, or in a stretch of it where it switches."""

    name: ProductName
    satellite: str
    side: str
    mode: Mode
    start: datetime
    stop: datetime
    n_records: int
    sum_db: float | None
    """None where the records vary, so that no constant describes them."""
    stored: tuple[Stored, ...] = ()
    """Of the scale factor, AGC and sig0_cal."""


def levels_of(extract: Extract, tolerance_db: float) -> Iterator[Level]:
    for mode, records in extract.modes.items():
        with np.errstate(all="ignore"):
            geometry_db = budget.geometry_db(mode, records.altitude_m, records.speed_m_s)
            implied_db = records.scale_factor_db - geometry_db - records.agc_db - records.sig0_cal_db
        for flag, side in enumerate(SIDES):
            valid = np.flatnonzero(np.isfinite(implied_db) & (records.side == flag))
            if not len(valid):
                continue
            key = extract.name, extract.satellite, side, mode
            stretches = _steady_stretches(implied_db[valid], tolerance_db)
            if not stretches:
                yield Level(*key, extract.name.start, extract.name.stop, len(valid), None)
            for stretch in stretches:
                kept = valid[stretch]
                span = _span(records.time_s[kept]) if len(stretches) > 1 else None
                start, stop = span or (extract.name.start, extract.name.stop)
                yield Level(*key, start, stop, len(kept), float(implied_db[kept].mean()), _stored(records, kept))


def _steady_stretches(implied_db: Floats, tolerance_db: float) -> list[NDArray[np.intp]]:
    """The records at one level, without their outliers; or those at each of two; or nothing."""
    near = _near_middle(implied_db, tolerance_db)
    rest = np.flatnonzero(~near)
    if len(rest) >= FEWEST_IN_A_STRETCH and np.count_nonzero(np.diff(near)) <= MOST_SWITCHES:
        second = _near_middle(implied_db[rest], tolerance_db)
        if second.mean() >= STEADY_SHARE:
            return [np.flatnonzero(near), rest[second]]
    return [np.flatnonzero(near)] if near.mean() >= STEADY_SHARE else []


def _near_middle(values_db: Floats, tolerance_db: float) -> NDArray[np.bool_]:
    """The median is a record's own value, which rounding may have put at the edge. The mean around it is not."""
    median = np.quantile(values_db, 0.5, method="nearest")
    middle = values_db[np.abs(values_db - median) <= tolerance_db].mean()
    return np.asarray(np.abs(values_db - middle) <= tolerance_db)


def _span(time_s: Floats) -> tuple[datetime, datetime] | None:
    known = time_s[np.isfinite(time_s)]
    if not len(known):
        return None
    return EPOCH + timedelta(seconds=known.min()), EPOCH + timedelta(seconds=known.max())


def _stored(records: Records, kept: NDArray[np.intp]) -> tuple[Stored, ...]:
    def counted(values_db: Floats) -> Stored:
        steps, counts = np.unique(np.rint(values_db[kept] / STORAGE_STEP_DB), return_counts=True)
        return Stored(steps, counts / len(kept))

    return tuple(map(counted, (records.scale_factor_db, records.agc_db, records.sig0_cal_db)))
