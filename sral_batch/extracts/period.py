"""Find the records that lie outside a product's period, as in a file that was joined from several passes."""

import numpy as np

from sral_batch.archive.names import ProductName
from sral_batch.extracts.model import Extract, Track
from sral_batch.intervals import NAME_PRECISION_S
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.physics.ground_track import is_one_pass
from sral_batch.reading.cf import EPOCH_UNIX_S

BREAK_S = 1.5
"""A step in time that is longer than this separates two passes. Records come at least once a second."""
FAR_S = 300
"""No rounding puts a time this far outside its period."""


def sensing_s(name: ProductName) -> tuple[float, float]:
    """A product's start and stop from its name, in seconds since 2000, as records count their time."""
    start, stop = name.interval_s
    return start - EPOCH_UNIX_S, stop - EPOCH_UNIX_S


def outside_period(time_s: Floats, name: ProductName, measured_s: tuple[float, float] | None = None) -> Mask:
    """Mask of the records that are not of the product with this name. Times are seconds since 2000.

    Where another pass follows with no break, the leeway would take in its first records. The boundary is then that of
    `measured_s`, the header's exact first and last time, or else that of the name. A record with no time counts as
    outside if any other record is.
    """
    start, stop = sensing_s(name)
    earliest, latest = np.fmin.reduce(time_s, initial=np.inf), np.fmax.reduce(time_s, initial=-np.inf)
    if earliest >= start - NAME_PRECISION_S and latest <= stop + NAME_PRECISION_S:
        return np.zeros(len(time_s), bool)
    if latest < start - FAR_S or earliest > stop + FAR_S:
        return np.ones(len(time_s), bool)
    # Times that were stored as float32 are rounded to about a minute.
    is_coarse = np.array_equal(time_s, time_s.astype(np.float32), equal_nan=True)
    leeway_s = NAME_PRECISION_S + is_coarse * float(np.spacing(np.float32(stop)))
    first, last = measured_s or (start, stop)
    first = first if abs(first - start) <= NAME_PRECISION_S else start
    last = last if measured_s and abs(last - stop) <= NAME_PRECISION_S else stop - 1e-3
    outside: Mask = _after(time_s, stop + leeway_s, last) | _after(-time_s, leeway_s - start, -first)
    return outside | (np.isnan(time_s) & outside.any())


def outside_header(extract: Extract, track: Track) -> Mask:
    """Mask of the records that the header does not speak for, as they are not shown to be of the pass that it names.

    A time shows that. For a record with none, so do times before and after it, or else the positions of the track.
    """
    outside = outside_period(track.time_s, extract.header.name or extract.name, extract.measured_s)
    if not track.n_no_time or outside.any():
        return outside
    has_time, has_position = np.isfinite(track.time_s), track.has_position
    is_shown = _between(has_time)
    if not is_shown.all() and is_one_pass(track.lat[has_position], track.lon[has_position], extract.measured_ends):
        is_shown |= _between(has_time | has_position)
    return ~is_shown


def is_undated(extract: Extract) -> bool:
    """Whether some track has times of which none is in the header's period, or at Level 2 has records with none."""
    name = extract.header.name or extract.name
    for track in extract.all_tracks:
        known_s = track.time_s[np.isfinite(track.time_s)] if track.n_no_time else track.time_s
        if (extract.sigma0 and track.n_no_time) or (len(known_s) and outside_period(known_s, name).all()):
            return True
    return False


def header_period(extract: Extract) -> str:
    """The period that the header speaks for, in words."""
    name = extract.header.name or extract.name
    return f"{name.start:%Y-%m-%d %H:%M:%S} to {name.stop:%Y-%m-%d %H:%M:%S}"


def _between(marked: Mask) -> Mask:
    """Mask of the records from the first marked one to the last."""
    between: Mask = np.logical_or.accumulate(marked) & np.logical_or.accumulate(marked[::-1])[::-1]
    return between


def _after(time_s: Floats, limit_s: float, boundary_s: float) -> Mask:
    """Mask of the times past `limit_s`, and of those past `boundary_s` if they run on into them with no break."""
    past: Mask = time_s > limit_s
    doubtful = (time_s > boundary_s + 1e-5) & ~past
    if past.any() and doubtful.any() and time_s[past].min() - time_s[doubtful].max() <= BREAK_S:
        return past | doubtful
    return past
