"""The sigma0 of one product over the open ocean, reduced to the rows of the tables ocean_blocks and ocean_seconds.

A mission's series is made of blocks. Their seconds are read only where another product takes part of a block, and where
two satellites fly in tandem.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np

from sral_batch.audit.sampled_sigma0 import SAME_WEATHER_S, ocean_sample
from sral_batch.audit.verdict import Judgement
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Track
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import outside_header
from sral_batch.level2.offsets import why_not_db
from sral_batch.physics.arrays import Floats, Indices, Mask, run_starts
from sral_batch.physics.channels import PLRM
from sral_batch.physics.waveforms import over_open_ocean
from sral_batch.reading.sigma0_variables import C_BAND_SIGMA0, OCEAN_SIGMA0
from sral_batch.series.placing import placed
from sral_batch.tables.rows.series import KU_MINUS_C

BLOCK_S = 600
"""A block lies within one such interval, counted from 2000, and so within one day."""
LEAST_BREAK_S = 5
"""A block of sigma0 also ends at land. Another processing may reach further inland, and would else cut it."""
KU_RANGE_DB = (6.0, 27.0)
"""The limits within which the Radar Altimeter Database System (RADS) keeps the ocean sigma0 of Level 2."""
C_BAND_RANGE_DB = (11.0, 11.6)
"""Wind moves both bands. At one sigma0 of the C band, their difference follows the instrument."""
ROUNDING_DB = 1e-4
"""A value on a limit is within it, also if it was unpacked in single precision."""


class OceanSample(NamedTuple):
    """One mode's values over the open ocean, in order of time."""

    mode: str
    time_s: Floats
    lat: Floats
    lon: Floats
    sigma0_db: Floats
    offset_db: Floats


def ocean_tables(
    extract: Extract, judgements: list[Judgement], in_time: Mapping[str, OrderedTrack], settings: AuditSettings
) -> Iterator[tuple[str, dict[str, Any]]]:
    """The name and the columns of a product's part of each table. It has none without values over the open ocean.

    `in_time` are its `placed_modes`.
    """
    found = _of_level2(extract) if extract.name.level == "L2" else _of_level1(judgements, in_time, settings)
    return tables_of_samples(extract.name.product, found)


def tables_of_samples(product: str, samples: Iterable[OceanSample]) -> Iterator[tuple[str, dict[str, Any]]]:
    """The same as `ocean_tables`, from the product's values in each mode."""
    by_table = defaultdict(list)
    for values in samples:
        if len(values.time_s):
            seconds = run_starts(np.floor(values.time_s))
            by_table["ocean_blocks"].append(_means(values, _block_firsts(values, seconds)))
            by_table["ocean_seconds"].append(_means(values, seconds))
    for table, parts in by_table.items():
        columns = {key: np.concatenate([part[key] for part in parts]) for key in parts[0]}
        yield table, columns | {"product": product}


def _of_level1(
    judgements: list[Judgement], in_time: Mapping[str, OrderedTrack], settings: AuditSettings
) -> Iterator[OceanSample]:
    """The sampled sigma0 of each mode that has waveforms."""
    for judgement in judgements:
        if judgement.residuals.records.pu_db is not None:
            mode = judgement.residuals.mode
            yield _in_order(mode, in_time[mode].track, *ocean_sample(judgement, settings))


def _of_level2(extract: Extract) -> Iterator[OceanSample]:
    """The edited ocean sigma0 of each mode at 1 Hz, and Ku minus C. Their offsets are settled later."""
    for mode, variable in OCEAN_SIGMA0.items():
        if variable not in extract.sigma0 or why_not_db(ku := extract.sigma0[variable]):
            continue
        track = extract.track_of(variable)
        is_kept = over_open_ocean(track.surface, track.lat) & _within(ku.sigma0_db, KU_RANGE_DB)
        is_kept &= ~track.in_lrm & ~outside_header(extract, track)
        yield _kept(extract, mode, track, is_kept, ku.sigma0_db)
        c_band = extract.sigma0.get(C_BAND_SIGMA0)
        # A variable that corrected_sigma0 has changed is no longer as delivered.
        if mode == PLRM.mode and c_band and c_band.track == ku.track and not (ku.corrected_to or why_not_db(c_band)):
            is_kept &= _within(c_band.sigma0_db, C_BAND_RANGE_DB)
            yield _kept(extract, KU_MINUS_C, track, is_kept, ku.sigma0_db - c_band.sigma0_db)


def _within(values_db: Floats, limits_db: tuple[float, float]) -> Mask:
    return np.asarray((values_db >= limits_db[0] - ROUNDING_DB) & (values_db <= limits_db[1] + ROUNDING_DB))


def _kept(extract: Extract, mode: str, track: Track, is_kept: Mask, values_db: Floats) -> OceanSample:
    at = np.flatnonzero(is_kept)
    in_time = placed(extract, OrderedTrack(track, is_kept)).track
    return _in_order(mode, in_time, at, values_db[at], np.full(len(at), np.nan))


def _in_order(mode: str, track: Track, at: Indices, sigma0_db: Floats, offset_db: Floats) -> OceanSample:
    """Put the values of some records of a `placed` track in order of time, with a repeated record once."""
    chosen = Track(track.time_s[at], track.lat[at], track.lon[at], track.surface[at])
    order = OrderedTrack(chosen, np.ones(len(at), bool)).records
    columns = chosen.time_s, chosen.lat, chosen.lon, sigma0_db, offset_db
    return OceanSample(mode, *(values[order] for values in columns))


def _block_firsts(values: OceanSample, seconds: Indices) -> Indices:
    """The position of each block's first value, from that of each second's."""
    firsts = run_starts(values.time_s // BLOCK_S)
    if values.mode == KU_MINUS_C or len(seconds) < 2:
        return firsts
    steps_s = np.diff(values.time_s[seconds])
    return np.union1d(firsts, seconds[1:][steps_s > max(LEAST_BREAK_S, 1.5 * np.median(steps_s))])


def _means(values: OceanSample, firsts: Indices) -> dict[str, Any]:
    """The columns of the rows that begin at these positions."""
    ends = np.r_[firsts[1:], len(values.time_s)]
    counts, middles = ends - firsts, (firsts + ends) // 2
    # In real files Ku minus C is independent from one second to the next, and sigma0 is not.
    is_independent = values.mode == KU_MINUS_C
    weather = np.arange(len(values.time_s)) if is_independent else run_starts(values.time_s // SAME_WEATHER_S)
    n_alike = np.diff(weather, append=len(values.time_s))
    return {
        "mode": np.full(len(firsts), values.mode, object),
        "start_s": values.time_s[firsts],
        "stop_s": values.time_s[ends - 1],
        "time_s": values.time_s[middles],
        "lat": values.lat[middles],
        "lon": values.lon[middles],
        "n_records": counts,
        "sigma0_db": np.add.reduceat(values.sigma0_db, firsts) / counts,
        "offset_db": np.add.reduceat(values.offset_db, firsts) / counts,
        "n_independent": np.add.reduceat(np.repeat(1 / n_alike, n_alike), firsts),
    }
