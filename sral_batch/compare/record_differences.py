"""Find the intervals in which a candidate departs from its reference, record by record and term by term.

1. `_departures_db` gives each term's difference at each twin, without what a sound reprocessing may have.
2. `_intervals` joins the twins that are past the limit, and keeps what amounts to LEAST_S.
3. `difference_rows` describes the largest intervals, with those in which `power` finds that the waveforms differ,
   or else that sigma0 does, by the sum of terms that are each within the limit.
"""

from collections import Counter
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from sral_batch.compare.power import PowerTwins, differing_twins
from sral_batch.compare.surfaces import surface_name, surface_numbers
from sral_batch.compare.twins import LONGEST_SPACING_S, SAME_INSTANT_S, Twins
from sral_batch.extracts.ordered import NOMINAL_SPACING_S, OrderedTrack
from sral_batch.physics import budget
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.reading.cf import to_datetime, to_datetime64
from sral_batch.tables.rows.compare import COMPARISON, POWER, SIGMA0, PairRow
from sral_batch.tables.schemas import TableRow

LEAST_S = 2.0
"""A term must be off for this long."""
LEAST_SHARE = 0.75
"""The share of LEAST_S that the records which are off must fill. Over ice, a wrong SAR AGC may equal a neighbour's."""
BRIDGE_S = 10.0
"""Records that are off are in one interval if they are no further apart. A late AGC is off only where it changes."""
SCATTERED = (0.01, 10)
"""Moments that are too short to count do so together, from this share of the twins and this many moments."""
MAX_ROWS = 20
"""The most rows for one pair and mode."""
STEP_DB = 0.01
"""Products store each term in these steps."""
EPSILON = 1e-9
"""A difference of exactly the limit must not pass it by floating-point error."""
STEADY_RECORDS, MEDIAN_RECORDS = 5, 20
"""In a thinned track: the twins in a row that must have the same AGC difference, and the fewest for a median."""
TRACE_POINTS = 1000
TRACE_KEYS = (*COMPARISON, "term")
"""difference_traces keeps one interval for each value of these columns."""


class _Interval(NamedTuple):
    """The twins at which one term is past the limit, within one interval."""

    term: str
    twins: Twins
    departure_db: Floats
    """The term's difference at each of the twins, as it is judged."""
    off: Indices
    """Positions among the twins, in order of time."""

    @property
    def weight_db(self) -> float:
        """The sum of the absolute differences, by which intervals are ranked."""
        return float(np.abs(self.departure_db[self.off]).sum())

    @property
    def size_db(self) -> float:
        """The median size with the sign of most. The power scatters too much for that, and takes the mean."""
        values = self.departure_db[self.off]
        sign = 1 if 2 * np.count_nonzero(values > 0) >= len(values) else -1
        return float(values.mean() if self.term in (POWER, SIGMA0) else sign * np.median(np.abs(values)))


def difference_rows(
    pair: PairRow, twins: Twins, power: PowerTwins | None, reference: OrderedTrack, limit_db: float
) -> Iterator[TableRow]:
    """One mode's rows of the table differences, and the columns of difference_traces for the largest of each term."""
    if not len(twins):
        return
    found = [
        _Interval(term, twins, values, off)
        for term, values in _departures_db(twins, reference, limit_db, pair["seam"]).items()
        for off in _intervals(values, twins.time_s, _surfaces(twins), reference.spacing_s, limit_db, pair["seam"])
    ]
    if power:
        found += _sampled_intervals(POWER, power, limit_db)
    if power and not found:
        found += _sampled_intervals(SIGMA0, power.remaining(), limit_db + STEP_DB)
    found.sort(key=lambda each: -each.weight_db)
    counts = Counter(each.term for each in found)
    largest = {each.term: each for each in reversed(found)}
    others = [each for each in found if each is not largest[each.term]]
    about: dict[str, Any] = {**pair, "mode": twins.mode}
    for interval in sorted(
        [*largest.values(), *others][:MAX_ROWS], key=lambda each: (each.twins.time_s[each.off[0]], each.term)
    ):
        row = about | _described(interval)
        yield "differences", row | {"n_intervals": counts[interval.term]}
        if interval is largest[interval.term] and not pair["seam"]:
            yield "difference_traces", row | _trace(interval)


def _sampled_intervals(term: str, power: PowerTwins, limit_db: float) -> list[_Interval]:
    """The groups of sampled twins whose mean difference is past the limit."""
    differing = differing_twins(power, _surfaces(power.twins), limit_db)
    return [_Interval(term, power.twins, power.power_db, off) for off in differing]


def trace_rank(trace: Mapping[str, Any]) -> tuple[Any, ...]:
    """Sort key that puts the largest difference first. Ties go by name, so that the jobs' order is of no account."""
    return -trace["weight_db"], trace["candidate"], trace["reference"], trace["mode"]


# ---- 1. Each term's departure


def _departures_db(twins: Twins, reference: OrderedTrack, limit_db: float, is_seam: bool) -> dict[str, Floats]:
    """By term, its difference at each twin. A term that is nowhere past the limit is left out.

    Where terms pass the limit only together, their sum stands under the largest of them.
    """
    terms = {"agc": _agc_departure_db(twins, reference, limit_db), "geometry": twins.geometry_db}
    terms["sig0_cal"] = _seam_sig0_cal_db(twins) if is_seam else twins.sig0_cal_db
    if (misfits := twins.candidate.misfits) is not None:
        # Where the candidate fits its constants, what is unexplained is the reference's fault, and has been mended.
        terms["unexplained"] = np.where(misfits[twins.new], twins.unexplained_db, 0)
    if sum(max(each.max(), -each.min()) for each in terms.values()) <= limit_db + EPSILON:
        return {}
    values = np.array([np.broadcast_to(each, len(twins)) for each in terms.values()])
    sizes, total = np.abs(values), values.sum(axis=0)
    together = np.flatnonzero(
        (np.abs(total) > limit_db + STEP_DB + EPSILON) & (sizes.max(axis=0) <= limit_db + EPSILON)
    )
    values[sizes[:, together].argmax(axis=0), together] = total[together]
    return {term: each for term, each in zip(terms, values, strict=True) if np.abs(each).max() > limit_db + EPSILON}


def _seam_sig0_cal_db(twins: Twins) -> Floats:
    """The difference in sig0_cal from the neighbouring pass or from the candidate's own median, whichever is less.

    sig0_cal is set once a product, so the neighbour may have another. A sound seam agrees with one of the two.
    """
    if np.abs(twins.sig0_cal_db).max() <= STEP_DB + EPSILON:
        return twins.sig0_cal_db
    from_own = twins.both("sig0_cal_db")[1] - np.nanmedian(twins.candidate.records.sig0_cal_db)
    return np.where(np.abs(from_own) < np.abs(twins.sig0_cal_db), from_own, twins.sig0_cal_db)


def _agc_departure_db(twins: Twins, reference: OrderedTrack, limit_db: float) -> Floats:
    """The difference in AGC from whichever of the reference's two records around a twin is closer in value.

    A SAR record has the AGC of the on-board cycle that it falls in, and another processing may place it anywhere in
    that cycle. One of the two records around it shares the cycle. Where either is lacking, the difference is 0.
    """
    doubtful = np.flatnonzero(np.abs(twins.agc_db) > min(limit_db, STEP_DB) + EPSILON)
    old_s, new_s = twins.both("time_s")
    doubtful = doubtful[np.abs(new_s[doubtful] - old_s[doubtful]) > SAME_INSTANT_S]
    if not len(doubtful):
        return twins.agc_db
    if reference.spacing_s > LONGEST_SPACING_S:
        return _steady_db(twins.agc_db)
    times, agc_db = reference.time_s, reference.of_records(twins.reference.records.agc_db)
    after = np.searchsorted(times, new_s[doubtful])
    around = np.clip([after - 1, after], 0, len(times) - 1)
    own_db = twins.both("agc_db")[1][doubtful]
    from_before, from_after = own_db - agc_db[around]
    apart_s = times[around[1]] - times[around[0]]
    closer = np.where(np.abs(from_before) <= np.abs(from_after), from_before, from_after)
    departure = twins.agc_db.copy()
    departure[doubtful] = np.where((apart_s > 0) & (apart_s < 1.5 * reference.spacing_s), closer, 0)
    return departure


def _steady_db(difference_db: Floats) -> Floats:
    """The AGC difference of thinned tracks that were sampled at other times, where single twins differ by chance.

    It is the twin's own where STEADY_RECORDS in a row have the same, and else the median of all.
    """
    median = np.median(difference_db) if len(difference_db) >= MEDIAN_RECORDS else 0.0
    if len(difference_db) < STEADY_RECORDS:
        return np.zeros(len(difference_db))
    begins_run = np.ptp(sliding_window_view(difference_db, STEADY_RECORDS), axis=1) <= STEP_DB + EPSILON
    return np.where(np.convolve(begins_run, np.ones(STEADY_RECORDS)) > 0, difference_db, median)


def _surfaces(twins: Twins) -> Indices:
    """Each twin's number of its surface: the candidate's surface type, or else the reference's."""
    old, new = twins.both("surface")
    return surface_numbers(np.where(np.isnan(new), old, new))


# ---- 2. The intervals


def _intervals(
    departure_db: Floats, time_s: Floats, surface: Indices, spacing_s: float, limit_db: float, is_seam: bool
) -> Iterator[Indices]:
    """The twins that are past the limit, for each interval that counts."""
    is_off = np.abs(departure_db) > limit_db + EPSILON
    off = np.flatnonzero(is_off)
    least_s = LEAST_S - 2 * min(spacing_s, LONGEST_SPACING_S)  # Its first and last record lie within it.

    def lasts(records: Indices) -> bool:
        span_s = time_s[records[-1]] - time_s[records[0]]
        return bool(span_s >= least_s and len(records) * spacing_s >= LEAST_SHARE * LEAST_S)

    def is_past_rounding(records: Indices) -> bool:
        """A term that is just under the limit is rounded to above it now and then."""
        mean_db = departure_db[records[0] : records[-1] + 1].mean()
        return bool(max(np.abs(departure_db[records]).mean() - STEP_DB, abs(mean_db)) > limit_db + EPSILON)

    runs = np.split(off, np.flatnonzero(np.diff(time_s[off]) > max(BRIDGE_S, 2.5 * spacing_s)) + 1)
    runs = [each for each in runs if is_past_rounding(each)]
    is_short_pair = not is_seam and time_s[-1] - time_s[0] < 2 * LEAST_S
    counts = [lasts(each) or (is_short_pair and 2 * len(each) > len(time_s)) for each in runs]
    yield from (each for each, counted in zip(runs, counts, strict=True) if counted)
    if brief := [each for each, counted in zip(runs, counts, strict=True) if not counted]:
        yield from _recurring(brief, is_off, surface, max(LEAST_S / spacing_s, 2))


def _recurring(brief: list[Indices], is_off: Mask, surface: Indices, n_least: float) -> Iterator[Indices]:
    """Moments that count together: those over a surface that is off throughout, such as lakes, or very many."""
    off = np.concatenate(brief)
    for kind in np.unique(surface[off]):
        own = surface[off] == kind
        if np.count_nonzero(own) >= n_least and is_off[surface == kind].mean() > 0.5:
            yield off[own]
            off = off[~own]
    if len(off) >= max(n_least, SCATTERED[0] * len(is_off)) and len(brief) >= SCATTERED[1]:
        yield off


# ---- 3. The rows


def _described(interval: _Interval) -> dict[str, Any]:
    """The columns of the table differences that describe an interval."""
    off, time_s = interval.off, interval.twins.time_s
    values = interval.departure_db[off]
    return {
        "start": to_datetime(time_s[off[0]]),
        "stop": to_datetime(time_s[off[-1]] + NOMINAL_SPACING_S),
        "surface": surface_name(_surfaces(interval.twins[off])),
        "term": interval.term,
        "size_db": interval.size_db,
        "n_records": len(off),
        "mean_db": float(values.mean()),
        "largest_db": float(values[np.abs(values).argmax()]),
    }


def _trace(interval: _Interval) -> dict[str, Any]:
    """The term on both sides, along the interval and a quarter as far before and after it."""
    twins, departure_db = interval.twins, interval.departure_db
    first, last = interval.off[[0, -1]].tolist()
    margin = max((last - first) // 4, 40)
    around = np.arange(max(first - margin, 0), min(last + margin + 1, len(twins)))
    shown = around[:: -(-len(around) // TRACE_POINTS)]
    old, new = _term_db(interval.term, twins)
    return {
        "weight_db": interval.weight_db,
        "time": to_datetime64(twins.time_s[shown]),
        "lat": twins.both("lat")[1][shown],
        "reference_db": old[shown],
        "candidate_db": new[shown],
        "departure_db": departure_db[shown],
    }


def _term_db(term: str, twins: Twins) -> tuple[Floats, Floats]:
    """A term at each twin, in the reference and in the candidate. For `unexplained` it is each one's residual."""
    if field := {"agc": "agc_db", "sig0_cal": "sig0_cal_db", POWER: "pu_db"}.get(term):
        return twins.both(field)
    if term == SIGMA0:
        old, new = np.add(twins.both("pu_db"), twins.both("scale_factor_db"))
        return old, new - twins.constants_db
    old, new = (np.asarray(budget.geometry_db(twins.mode, *orbit)) for orbit in twins.orbits)
    if term == "geometry":
        return old, new
    old_scale, old_agc, old_cal = (twins.both(each)[0] for each in ("scale_factor_db", "agc_db", "sig0_cal_db"))
    constants_db = np.broadcast_to(twins.reference.constants_db, len(twins.reference.records.time_s))[twins.old]
    residual_db = old_scale - old - old_agc - old_cal - constants_db
    return residual_db, residual_db + twins.unexplained_db
