"""Faults in the terms that change from record to record. Every size comes from the record's own inputs."""

from collections.abc import Iterable, Iterator

import numpy as np

from sral_batch.audit.causes.evidence import Evidence, Proposal, in_every_mode, in_this_mode_alone
from sral_batch.physics import budget

LAGS = (1, -1, 2, -2)
"""In records. Positive if the AGC is that of an earlier one."""


def ground_speed(own: Evidence, rest: tuple[Evidence, ...]) -> Iterator[Proposal]:
    """The point below moves slower by Re / (Re + R), and the SAR cell of equation 12 grows by as much."""
    if own.mode == "sar":
        with np.errstate(all="ignore"):
            shift_db = budget.decibels(budget.EARTH_RADIUS_M / (budget.EARTH_RADIUS_M + own.records.altitude_m))
        yield in_this_mode_alone(own, rest, shift_db)


def sig0_cal_taken(times: int, own: Evidence, rest: tuple[Evidence, ...]) -> Iterable[Proposal]:
    """So many times, where equation 10 takes it once."""
    return in_every_mode(own, rest, lambda evidence: (times - 1) * evidence.records.sig0_cal_db)


def agc_lag(own: Evidence, rest: tuple[Evidence, ...]) -> Iterator[Proposal]:
    """Each mode has its own records, so one can lag alone. The records at the ends have no neighbour to test."""
    agc_db = own.records.agc_db
    for lag in LAGS:
        if len(agc_db) > 2 * abs(lag):
            used_db = np.roll(agc_db, lag)
            used_db[slice(lag) if lag > 0 else slice(lag, None)] = np.nan
            detail = f"{abs(lag)} {'earlier' if lag > 0 else 'later'}"
            yield Proposal(own.match(used_db - agc_db), detail)
