"""How the power of the waveforms differs between the twins of a pair, and where that is more than noise.

Pu is known for the first second in every twenty. It scatters from record to record, so only means are judged.

1. `PowerTwins.of` takes the sampled twins, without what the phase of SAR records explains.
2. `power_columns` gives their mean differences with errors.
3. `differing_twins` finds the seconds or the surface over which the power is past the limit.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from sral_batch.compare.twins import LONGEST_SPACING_S, SAME_INSTANT_S, Twins
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.physics.arrays import Floats, Indices, Mask, Values
from sral_batch.physics.waveforms import SAMPLE_EVERY_S, over_open_ocean
from sral_batch.tables.rows.compare import PairPower

SAME_AGC_DB = 0.1
"""The AGC moves in steps of about 1 dB."""
LEAST_SCATTER_DB = 1e-3
"""Waveforms that are equal but for a factor still differ by their rounding."""
FEWEST_TWINS, FEWEST_SECONDS = 5, 8
"""Fewer twins are not judged, and fewer seconds give no scatter between seconds."""
SIGMAS, SEARCH_SIGMAS = 4.5, 6.0
"""By how many errors a mean must pass the limit: that of a pair or surface, and the worst of all its intervals.

A mission has a million of the first, and each has ten thousand intervals.
"""
FEWEST_ROUGH_SECONDS = 3
"""Away from the open ocean, an interval must have this many sampled seconds."""
MOST_SECONDS = 600
"""Intervals are searched between at most this many places."""
MOST_FINDS = 5
MAD_TO_SIGMA = 1.4826


@dataclass(frozen=True)
class PowerTwins:
    """The twins that have Pu on both sides, in order of time."""

    twins: Twins
    power_db: Floats
    """Their difference in Pu, candidate minus reference."""
    second: Indices
    """The number of the sampled second that each lies in, from 0."""
    is_ocean: Mask
    """Over the open ocean."""

    @classmethod
    def of(cls, twins: Twins, reference: OrderedTrack) -> "PowerTwins | None":
        """Take the sampled twins. None unless both products have waveforms."""
        if twins.reference.records.pu_db is None or twins.candidate.records.pu_db is None:
            return None
        twins = twins[np.flatnonzero(np.isfinite(twins.both("pu_db")[0]))]
        has_echo = np.isfinite(twins.both("pu_db")[1])
        twins = twins[np.flatnonzero(has_echo & _share_their_agc(twins, reference))]
        second = np.unique(twins.time_s // SAMPLE_EVERY_S, return_inverse=True)[1]
        old, new = twins.both("pu_db")
        is_ocean = over_open_ocean(twins.both("surface")[1], twins.both("lat")[1])
        return cls(twins, new - old - _along_track_change_db(twins, second), second, is_ocean)

    def remaining(self) -> "PowerTwins":
        """The same twins, with what their sigma0 differs by beyond the constants in the place of `power_db`.

        What is unexplained where the reference does not fit its constants has been mended, and is left out too.
        """
        twins = self.twins
        remaining_db = self.power_db + twins.scale_factor_db - twins.constants_db
        if (misfits := twins.reference.misfits) is not None:
            remaining_db -= np.where(misfits[twins.old], twins.unexplained_db, 0)
        return replace(self, power_db=remaining_db)

    def error_db(self, values_db: Floats, chosen: Indices) -> float:
        """The standard error of the mean of some twins' values: from their scatter, or that of their seconds."""
        if len(chosen) < 2:
            return np.nan
        values_db = values_db[chosen] - values_db[chosen].mean()
        variance = float(values_db @ values_db) / (len(chosen) - 1) / len(chosen)
        if (n_seconds := len(np.unique(self.second[chosen]))) >= FEWEST_SECONDS:
            sums = np.bincount(self.second[chosen], values_db)
            variance = max(variance, float(sums @ sums) / len(chosen) ** 2 * n_seconds / (n_seconds - 1))
        return float(np.sqrt(variance))

    @cached_property
    def _scatter_db(self) -> dict[bool, tuple[float, float]]:
        """Off and over the open ocean: the scatter of a twin, and of a second's mean. A lasting fault moves neither."""
        found = {}
        for is_ocean in (False, True):
            values_db, second = (each[self.is_ocean == is_ocean] for each in (self.power_db, self.second))
            counts = np.bincount(second)
            means_db = np.bincount(second, values_db)[counts > 0] / counts[counts > 0]
            between_db = _scatter_db(means_db) if len(means_db) >= FEWEST_SECONDS else 0.0
            found[is_ocean] = max(_scatter_db(values_db), LEAST_SCATTER_DB), between_db
        return found

    @cached_property
    def weights(self) -> Floats:
        """Each twin's inverse variance."""
        return np.where(self.is_ocean, self._scatter_db[True][0], self._scatter_db[False][0]) ** -2.0

    def sigmas_past(self, chosen: Indices, limit_db: float) -> float:
        """By how many errors the mean difference of some twins is past the limit. 0 if it is not, or of too few."""
        if len(chosen) < FEWEST_TWINS or (excess_db := abs(self.power_db[chosen].mean()) - limit_db) <= 0:
            return 0.0
        # A few seconds cannot show their own scatter, so they are held to that of the pair's others.
        between_db = self._scatter_db[bool(self.is_ocean[chosen].all())][1]
        usual_db = between_db / np.sqrt(len(np.unique(self.second[chosen])))
        own_db = max(self.error_db(self.power_db, chosen), LEAST_SCATTER_DB / np.sqrt(len(chosen)))
        return min(float(as_normal(excess_db / own_db, len(chosen) - 1)), excess_db / usual_db if usual_db else np.inf)


def as_normal(ratio: Values, degrees_of_freedom: Values) -> Values:
    """The normal deviate that is as unlikely as this value of Student's t, by Wallace's approximation (1959)."""
    return np.sqrt((degrees_of_freedom - 0.5) * np.log1p(ratio**2 / degrees_of_freedom))


def _scatter_db(values_db: Floats) -> float:
    """The standard deviation of a series' noise, from the median of its successive differences."""
    return float(MAD_TO_SIGMA * np.median(np.abs(np.diff(values_db))) / np.sqrt(2)) if len(values_db) > 1 else 0.0


# ---- 1. What the phase explains


def _share_their_agc(twins: Twins, reference: OrderedTrack) -> Mask:
    """Which twins were surely received at one attenuation. Pu falls by as much as the AGC rises.

    A twin at another phase lies between two records of the reference, and their AGC must be the same. In a thinned
    track that cannot be known, and is left to the noise.
    """
    old_s, new_s = twins.both("time_s")
    at_once: Mask = np.abs(new_s - old_s) <= SAME_INSTANT_S
    if at_once.all() or reference.spacing_s > LONGEST_SPACING_S:
        return np.ones(len(twins), bool)
    after = np.searchsorted(reference.time_s, new_s)
    around = reference.records[np.clip([after - 1, after], 0, len(reference.records) - 1)]
    before_db, after_db = twins.reference.records.agc_db[around]
    return np.asarray(at_once | ((np.abs(after_db - before_db) < SAME_AGC_DB) & (around[0] != around[1])))


def _along_track_change_db(twins: Twins, second: Indices) -> Floats:
    """The surface's change between the two records of each twin, as at a coast: the mean slope of their second."""
    old_s, new_s = twins.both("time_s")
    if not len(second):
        return np.empty(0)
    received_db = np.sum([*twins.both("pu_db"), *twins.both("agc_db")], axis=0) / 2
    first = np.flatnonzero(np.diff(second, prepend=-1))
    last = np.r_[first[1:], len(second)] - 1
    elapsed_s = new_s[last] - new_s[first]
    slope = np.divide(received_db[last] - received_db[first], elapsed_s, np.zeros(len(first)), where=elapsed_s > 0)
    return np.asarray(slope[second] * (new_s - old_s))


# ---- 2. The means


def power_columns(power: PowerTwins) -> PairPower:
    """The columns of the pairs table on the power: over the open ocean, or over all surfaces if the pair has none."""
    over_ocean = bool(power.is_ocean.any())
    chosen = np.flatnonzero(power.is_ocean | (not over_ocean))
    row = PairPower(n_power=len(chosen), n_power_all=len(power.twins))
    if not len(chosen):
        return row
    sigma0_db = power.power_db + power.twins.scale_factor_db
    remaining_db = power.remaining().power_db
    return row | PairPower(
        power_over_ocean=over_ocean,
        delta_power_db=float(power.power_db[chosen].mean()),
        delta_power_error_db=power.error_db(power.power_db, chosen),
        delta_sigma0_db=float(sigma0_db[chosen].mean()),
        delta_sigma0_error_db=power.error_db(sigma0_db, chosen),
        delta_remaining_db=float(remaining_db[chosen].mean()),
        delta_remaining_error_db=power.error_db(remaining_db, chosen),
    )


# ---- 3. Where it is past the limit


def differing_twins(power: PowerTwins, surface: Indices, limit_db: float) -> Iterator[Indices]:
    """The positions of each group of twins whose mean difference is surely past the limit, the clearest first.

    A group is the whole pair, the twins over one surface, or those of an interval.
    """
    left = np.arange(len(power.twins))
    if not len(left) or np.abs(power.power_db).max() <= limit_db:
        return
    for _ in range(MOST_FINDS):
        if not (groups := list(_groups_past_limit(power, left, surface, limit_db))):
            return
        # Rough surfaces weigh little, so the first of nearly equal groups, which is the widest, is taken.
        best = max(score for _, score in groups)
        found = next(twins for twins, score in groups if score >= best - SIGMAS**2)
        yield found
        if not len(left := np.setdiff1d(left, found)):
            return


def _groups_past_limit(
    power: PowerTwins, among: Indices, surface: Indices, limit_db: float
) -> Iterator[tuple[Indices, float]]:
    """The groups of some twins that are surely past the limit, the widest first, each with how much it explains."""

    def explained(twins: Indices) -> float:
        return float((power.weights[twins] * power.power_db[twins]).sum() ** 2 / power.weights[twins].sum())

    by_surface = (among[surface[among] == kind] for kind in np.unique(surface[among]))
    for twins in (among, among[power.is_ocean[among]], *by_surface):
        if power.sigmas_past(twins, limit_db) > SIGMAS:
            yield twins, explained(twins)
    interval = _clearest_interval(power, among)
    is_long = power.is_ocean[interval].all() or len(np.unique(power.second[interval])) >= FEWEST_ROUGH_SECONDS
    if is_long and power.sigmas_past(interval, limit_db) > SEARCH_SIGMAS:
        # Noise always lets some interval fit a little better than the whole.
        yield interval, 0.99 * explained(interval) - SEARCH_SIGMAS**2 / 2


def _clearest_interval(power: PowerTwins, among: Indices) -> Indices:
    """The twins of the whole seconds in a row over which a constant difference is likeliest."""
    starts = np.flatnonzero(np.diff(power.second[among], prepend=-1))
    edges = np.r_[starts[:: -(-len(starts) // MOST_SECONDS)], len(among)]
    weights = power.weights[among]
    sums, totals = (np.r_[0, np.cumsum(each)][edges] for each in (weights * power.power_db[among], weights))
    with np.errstate(invalid="ignore", divide="ignore"):
        scores = np.triu((sums - sums[:, None]) ** 2 / (totals - totals[:, None]), 1)
    first, end = np.unravel_index(np.nan_to_num(scores, posinf=0).argmax(), scores.shape)
    return among[edges[first] : edges[max(end, first + 1)]]
