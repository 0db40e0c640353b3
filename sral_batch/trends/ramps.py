"""The ramp that a jump of the instrument leaves in sig0_cal, which is CAL1 averaged over ten days."""

from collections.abc import Iterator, Sequence

import numpy as np

from sral_batch.physics.arrays import Floats
from sral_batch.trends.screening import CLOSE, DAY, RAMP, Bins, Ramp, Step

LEAD_DAYS = {"NR": 0, "ST": 1, "NT": 5}
"""By timeliness, how far the ten days reach past the pass, and so how long before its jump a ramp begins. Assumed."""
LEAST_SHARE = 0.04
"""A series must hold this much of a ramp for it to be fitted."""
LONGEST_STAIR = 1.1 * DAY
"""The mean moves only when a calibration enters it, so a large ramp is a flight of small steps this far apart."""
HIGHEST_STAIR = 0.15
"""The largest share of a ramp that one such step can be."""


def risen(time: Floats, start: float) -> Floats:
    """The share of a ramp that has passed at these times."""
    return np.asarray(np.clip((time - start) / RAMP, 0, 1))


def as_steps(bins: Bins, starts: Floats) -> tuple[Floats, Floats]:
    """Express the ramps that begin at these times as steps before the bins.

    Returns a column for each ramp, with the part of its rise that comes before each bin, and the share of each ramp
    that lies between the first bin and the last. A column sums to 1, or to 0 if that share is too small.
    """
    first, end = bins.first[:, None], (bins.first + bins.count)[:, None]

    def time_since(moments: Floats) -> Floats:
        """Summed over each bin's later products."""
        later = np.clip(np.searchsorted(bins.product_time, moments), first, end)
        return np.asarray(bins.summed_time[end] - bins.summed_time[later] - (end - later) * moments)

    mean = np.round((time_since(starts) - time_since(starts + RAMP)) / (RAMP * bins.count[:, None]), 6)
    share = np.maximum(mean[-1] - mean[0], 1e-9)
    return np.diff(mean, axis=0, prepend=mean[:1]) * ((share >= LEAST_SHARE) / share), share


def step_of(time: Floats, start: float, doubt: float, size_db: float, error_db: float) -> Step:
    """Place a ramp among the products at these times. At an end of the series, the end product stands for its side."""
    before = max(int(np.searchsorted(time, start, "right")) - 1, 0)
    after = min(int(np.searchsorted(time, start + RAMP)), len(time) - 1)
    return Step(before, after, size_db, error_db, Ramp(start, doubt, float(np.ptp(risen(time[[0, -1]], start)))))


def with_stairs_joined(steps: list[Step], time: Floats, switches: Sequence[int]) -> Iterator[Step]:
    """Join the small steps by which a large ramp rises into that ramp. A step at a change of processor is no stair."""
    runs: list[list[Step]] = []
    reached = -np.inf
    for step in sorted(steps, key=lambda step: _interval(step, time)):
        first, last = _interval(step, time)
        if not step.ramp and (last - first > CLOSE or any(step.before < at <= step.after for at in switches)):
            yield step
            continue
        if first > reached + LONGEST_STAIR:
            runs.append([])
        runs[-1].append(step)
        reached = max(reached, last)
    for run in runs:
        highest_db = HIGHEST_STAIR * abs(_as_one_ramp(run, time).size_db)
        stairs = [step for step in run if step.ramp or abs(step.size_db) <= highest_db]
        if _is_one_ramp(stairs, time):
            yield _as_one_ramp(stairs, time)
            yield from (step for step in run if step not in stairs)
        else:
            yield from run


def _interval(step: Step, time: Floats) -> tuple[float, float]:
    """The part of the series in which a step or ramp lies."""
    first, last = (step.ramp.start, step.ramp.start + RAMP) if step.ramp else (time[step.before], time[step.after])
    return float(max(first, time[0])), float(min(last, time[-1]))


def _extent(steps: list[Step], time: Floats) -> tuple[float, float]:
    """The part of the series in which all these lie."""
    firsts, lasts = zip(*(_interval(step, time) for step in steps), strict=True)
    return min(firsts), max(lasts)


def _is_one_ramp(steps: list[Step], time: Floats) -> bool:
    """Whether several steps and ramps go one way, and take no longer than a ramp does."""
    ramps = [step for step in steps if step.ramp]
    if len(steps) < (2 if ramps else 3):
        return False
    first, last = _extent(steps, time)
    return LEAST_SHARE * RAMP <= last - first <= 1.3 * RAMP and len({step.size_db > 0 for step in ramps or steps}) == 1


def _as_one_ramp(steps: list[Step], time: Floats) -> Step:
    """The ramp that rises as much as these do. Where they reach an end of the series, it goes on beyond that."""
    first, last = _extent(steps, time)
    begun, ended = first > time[0] + LONGEST_STAIR, last < time[-1] - LONGEST_STAIR
    start = (first + last - RAMP) / 2 if begun == ended else first if begun else last - RAMP
    doubt = DAY + (0 if begun or ended else abs(RAMP - last + first) / 2)
    share = max(float(np.ptp(risen(time[[0, -1]], start))), LEAST_SHARE)
    error_db = float(np.linalg.norm([step.error_db for step in steps]))
    return step_of(time, start, doubt, sum(step.seen_db for step in steps) / share, error_db)
