"""Sum the differences of twins by place, in a compare job. `profiles` turns the sums of all jobs into means.

A place is a band of latitude, a surface type or a cell of the map. Places are numbered in that order.
"""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from sral_batch.audit.statistics import SURFACES
from sral_batch.compare.processings import STREAM_SUFFIX
from sral_batch.compare.surfaces import surface_numbers
from sral_batch.extracts.model import Track
from sral_batch.physics.arrays import Floats, Indices
from sral_batch.physics.waveforms import SAMPLE_EVERY_S
from sral_batch.tables.rows.compare import PairRow
from sral_batch.tables.rows.profiles import BY_CELL, BY_LATITUDE, BY_SURFACE, PLACE_DEG, PROFILE_KEYS, SUMS
from sral_batch.tables.schemas import TableRow

TWIN_SUMS = "twin_sums"
KEYS = (*PROFILE_KEYS, "cycle")
N_BANDS, N_COLUMNS = 180 // PLACE_DEG, 360 // PLACE_DEG
FIRST_SURFACE, FIRST_CELL = N_BANDS, N_BANDS + len(SURFACES)
N_PLACES = FIRST_CELL + N_BANDS * N_COLUMNS


def pair_sums(
    columns: PairRow, mode: str, track: Track, twins: Indices | slice, delta_db: Floats
) -> Iterator[TableRow]:
    """One pair's block of twin_sums, as an array for each sum. A seam has none, nor have two streams.

    `twins` selects the records of the candidate's `track`, and `delta_db` is what each differs by.
    """
    if columns["seam"] or columns["candidate_processing"].endswith(STREAM_SUFFIX):
        return
    places = _places(track.lat[twins], track.lon[twins], track.surface[twins])
    counts = (places >= 0) & np.isfinite(delta_db)
    if not counts.any():
        return
    blocks = np.unique(track.time_s[twins] // SAMPLE_EVERY_S, return_inverse=True)[1]
    records = np.nonzero(counts)[1]
    values_db, blocks = delta_db[records], blocks[records]
    occupied, place = np.unique(places[counts], return_inverse=True)
    n_records, sum_db = np.bincount(place), np.bincount(place, values_db)
    place_of_block, block = np.unique(blocks * N_PLACES + place, return_inverse=True)
    by_block = _cluster_sums(place_of_block % N_PLACES, np.bincount(block), np.bincount(block, values_db))
    by_pair = _cluster_sums(np.arange(len(occupied)), n_records, sum_db)
    sums = n_records, sum_db, np.bincount(place, values_db**2), *by_block, *by_pair
    yield TWIN_SUMS, {**columns, "mode": mode, "place": occupied, **dict(zip(SUMS, sums, strict=True))}


def _cluster_sums(place: Indices, counts: Indices, sums_db: Any) -> list[Any]:
    """From each cluster's place, count and sum: the number, squares, products and weights of each place's clusters."""
    return [np.bincount(place, each) for each in (None, sums_db**2, sums_db * counts, counts**2)]


def _places(lat: Floats, lon: Floats, surface: Floats) -> Indices:
    """Three rows, with each record's band, surface type and cell. -1 where its position is not known."""
    band = np.where(np.abs(lat) <= 90, np.minimum((lat + 90) // PLACE_DEG, N_BANDS - 1), np.nan)
    cell = FIRST_CELL + band * N_COLUMNS + (lon + 180) // PLACE_DEG % N_COLUMNS
    return np.nan_to_num([band, FIRST_SURFACE + surface_numbers(surface), cell], nan=-1).astype(np.intp)


def place_columns(place: Indices) -> dict[str, Any]:
    """The columns by, lat, lon and surface of twin_profiles, for places with these numbers."""
    is_band, is_cell = place < FIRST_SURFACE, place >= FIRST_CELL
    band, column = np.divmod(place - FIRST_CELL, N_COLUMNS)
    surfaces = np.array(SURFACES, object).take(place - FIRST_SURFACE, mode="clip")
    surfaces[is_band | is_cell] = None
    return {
        "by": np.select([is_band, is_cell], [BY_LATITUDE, BY_CELL], BY_SURFACE),
        "lat": (np.select([is_band, is_cell], [place, band], np.nan) + 0.5) * PLACE_DEG - 90,
        "lon": np.where(is_cell, (column + 0.5) * PLACE_DEG - 180, np.nan),
        "surface": surfaces,
    }


class JobSums:
    """The sums of all the pairs of a job. Its size does not grow with their number."""

    def __init__(self) -> None:
        self._sums: dict[tuple[object, ...], Floats] = defaultdict(lambda: np.zeros((len(SUMS), N_PLACES)))

    def add(self, block: Mapping[str, Any]) -> None:
        """Add a block that `pair_sums` gave."""
        self._sums[tuple(block[key] for key in KEYS)][:, block["place"]] += [block[name] for name in SUMS]

    def blocks(self) -> Iterator[dict[str, Any]]:
        """The job's part of twin_sums, as blocks of columns."""
        for key, sums in self._sums.items():
            occupied = np.flatnonzero(sums[0])
            yield dict(zip((*KEYS, "place", *SUMS), (*key, occupied, *sums[:, occupied]), strict=True))
