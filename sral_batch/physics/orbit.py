"""The satellite's Earth-fixed speed from its positions, for products that hold no velocity."""

import numpy as np
from numpy.typing import NDArray

from sral_batch.physics.arrays import Floats

# WGS 84, which the products' headers name.
SEMI_MAJOR_AXIS_M = 6_378_137.0
FLATTENING = 1 / 298.257223563

GAP_SPACINGS, LONGEST_STEP_S = 2.5, 1.5
"""A step that is longer than either, in usual spacings or in seconds, is a gap."""
HALF_WINDOW = 10
"""Steps on either side of a record. Positions are rounded to 0.1 m, so one step alone is off by up to 5 m/s."""
JUMP_M_S = 20
"""A step whose speed is so far from both of its neighbours' has a wrong position or time at one end."""
SPEED_SPREAD = 0.01
"""Round the orbit, the speed keeps within 0.3% of its median."""
MOST_JUMPS = 0.1
"""Past this share of the steps, times or positions are too coarse, and the steps that remain are a biased sample."""
FEW_JUMPS = 10

SLOWEST_M_S, FASTEST_M_S = 7518.0, 7548.0
"""The range of the speed over five real passes."""
NOMINAL_SPEED_M_S = (SLOWEST_M_S + FASTEST_M_S) / 2
NOMINAL_SPEED_ERROR_DB = round(10 * float(np.log10(NOMINAL_SPEED_M_S / SLOWEST_M_S)), 3)
"""The most that the nominal speed puts into a SAR scale factor, whose cell area is inversely proportional to it."""


def earth_fixed_m(lat_deg: Floats, lon_deg: Floats, altitude_m: Floats) -> tuple[Floats, Floats, Floats]:
    """x, y and z of a geodetic position."""
    lat, lon = np.radians(lat_deg), np.radians(lon_deg)
    eccentricity2, sine = FLATTENING * (2 - FLATTENING), np.sin(lat)
    normal = SEMI_MAJOR_AXIS_M / np.sqrt(1 - eccentricity2 * sine**2)
    from_axis = (normal + altitude_m) * np.cos(lat)
    return from_axis * np.cos(lon), from_axis * np.sin(lon), (normal * (1 - eccentricity2) + altitude_m) * sine


def speed_from_positions_m_s(time_s: Floats, lat_deg: Floats, lon_deg: Floats, altitude_m: Floats) -> Floats:
    """V of equation 17: the distance flown over the time taken, in about a second round each record.

    No step crosses a gap. NaN for a record with no time or position, or with no neighbour that has them.
    """
    speed = np.full(len(time_s), np.nan)
    placed = np.flatnonzero(np.isfinite(time_s + lon_deg + altitude_m) & (np.abs(lat_deg) <= 90))
    if (np.diff(time_s[placed]) < 0).any():
        placed = placed[np.argsort(time_s[placed], kind="stable")]
    step_s = np.diff(time_s[placed])
    if not (step_s > 0).any():
        return speed
    x, y, z = map(np.diff, earth_fixed_m(lat_deg[placed], lon_deg[placed], altitude_m[placed]))
    step_m = np.sqrt(x * x + y * y + z * z)
    joined = (step_s > 0) & (step_s <= min(GAP_SPACINGS * float(np.median(step_s[step_s > 0])), LONGEST_STEP_S))
    if not joined.any():
        return speed
    sound = _without_jumps(step_m, step_s, joined)

    # A record's window ends where its interval without gaps does. A repeated time is no break, and no step.
    at, breaks = np.arange(len(placed)), np.flatnonzero(~joined & (step_s > 0))
    interval = np.searchsorted(breaks, at)
    first = np.maximum(at - HALF_WINDOW, np.concatenate([[0], breaks + 1])[interval])
    last = np.minimum(at + HALF_WINDOW, np.concatenate([breaks, at[-1:]])[interval])
    flown_m, taken_s = (np.concatenate([[0.0], np.cumsum(each * sound)]) for each in (step_m, step_s))
    with np.errstate(invalid="ignore"):
        speed[placed] = (flown_m[last] - flown_m[first]) / (taken_s[last] - taken_s[first])
    return speed


def _without_jumps(step_m: Floats, step_s: Floats, joined: NDArray[np.bool_]) -> NDArray[np.bool_]:
    """Mask of the `joined` steps whose speed is plausible. All False if too many are not."""
    speed = np.divide(step_m, step_s, out=np.full(len(step_m), np.nan), where=joined)
    change = np.abs(np.diff(speed, prepend=np.nan, append=np.nan))
    # fmin passes over a side that has no neighbour. A step with none at all is held to the median alone.
    jumps = np.fmin(change[:-1], change[1:]) > JUMP_M_S
    usual = float(np.median(speed[joined]))
    jumps |= np.abs(speed - usual) > SPEED_SPREAD * usual
    if not usual or np.count_nonzero(jumps) > max(MOST_JUMPS * np.count_nonzero(joined), FEW_JUMPS):
        return np.zeros_like(joined)
    return np.asarray(joined & ~jumps)
