"""The offset as a step function of time, from one satellite's pieces of track."""

from collections.abc import Iterator
from itertools import combinations

import numpy as np
import pandas as pd

from sral_batch.errors import UsageError
from sral_batch.intervals import NAME_PRECISION_S, expand_ranges, overlapping_rows, share_track
from sral_batch.lookup.selection import is_selected
from sral_batch.offset_periods import NO_OFFSET
from sral_batch.physics.arrays import Floats, Indices, Mask
from sral_batch.tables.frames import PROCESSING, records_of, unix_seconds

STREAM = ["product_type", *PROCESSING, "timeliness"]
"""Products that agree in these columns follow one another, or are issues of one another."""
CHOICES = ["baseline", "platform", "timeliness", "line", "level", "product_type"]
"""The keywords by which a caller can choose among products, the most usual first."""
NAME_DOUBT_S = 1
"""A product may have records this far outside the interval in its name."""


class Timeline:
    """Time, cut into steps at every end of a piece, with the pieces that count in each step and their offset."""

    def __init__(self, pieces: pd.DataFrame) -> None:
        """`pieces` are as `evidence.read_pieces` gives them."""
        self._pieces = pieces
        streams = _numbers(pieces, STREAM)
        reaches, cores = _reaches(pieces, streams), _cores(pieces)
        self._edges_s = np.unique(np.concatenate([reaches.ravel(), cores.ravel()]))
        # Step n lies between the edges n - 1 and n, so the first and the last hold nothing.
        owners, steps = expand_ranges(*np.searchsorted(self._edges_s, reaches, "right").T)
        begins_s = self._edges_s[steps - 1]
        in_core = (cores[owners, 0] <= begins_s) & (begins_s < cores[owners, 1])
        ranks = _ranks(pieces, owners, in_core)
        counts = ranks == pd.Series(ranks).groupby(steps * len(pieces) + streams[owners]).transform("max").to_numpy()
        self._owners, self._steps = owners[counts], steps[counts]

        least_db, most_db = self._range_by_step(pieces["offset_db"].to_numpy())
        first_choice, last_choice = self._range_by_step(_numbers(pieces, CHOICES).astype(float))
        self._offsets_db = np.where((least_db == most_db) & (least_db != NO_OFFSET), least_db, np.nan)
        # Products that no keyword tells apart leave the caller no choice. If they disagree, there is no offset.
        self._is_disputed = (least_db < most_db) & (first_choice < last_choice)

    def offsets_db(self, times_s: Floats) -> Floats:
        """The offset at each time, or NaN. Raises UsageError if processings that cover one of them disagree."""
        steps = np.searchsorted(self._edges_s, times_s, "right")
        if (is_disputed := self._is_disputed[steps]).any():
            raise UsageError(self._refusal(times_s[is_disputed], steps[is_disputed]))
        return self._offsets_db[steps]

    def _range_by_step(self, values: Floats) -> tuple[Floats, Floats]:
        """For each step, the least and the greatest value among the pieces that count. Infinite if there is none."""
        least, most = (np.full(len(self._edges_s) + 1, bound) for bound in (np.inf, -np.inf))
        np.minimum.at(least, self._steps, values[self._owners])
        np.maximum.at(most, self._steps, values[self._owners])
        return least, most

    def _refusal(self, times_s: Floats, steps: Indices) -> str:
        """Say that processings disagree at these times, and which keywords choose among those of the earliest."""
        earliest = np.argmin(times_s)
        covering = self._pieces.iloc[self._owners[self._steps == steps[earliest]]]
        more = f", and at {len(times_s) - 1:,} more of the times" if len(times_s) > 1 else ""
        return (
            f"the processings of {covering['satellite'].iloc[0]} disagree on the offset at"
            f" {pd.Timestamp(times_s[earliest], unit='s'):%Y-%m-%dT%H:%M:%S}{more}."
            f" Say which one your data are of: {'; '.join(dict.fromkeys(_choices(covering)))}"
        )


def _choices(covering: pd.DataFrame) -> Iterator[str]:
    """For each piece, its offset and the fewest keywords that leave no other, as "baseline='004' (+0.460 dB)"."""
    for piece in records_of(covering.sort_values(CHOICES)):
        known = [key for key in CHOICES if piece[key]]
        for keys in (keys for count in range(len(known)) for keys in combinations(known, count + 1)):
            left = covering[is_selected(covering, {key: [piece[key]] for key in keys})]
            if left["offset_db"].nunique() == 1 or len(left.drop_duplicates(CHOICES)) == 1:
                has_offset = left["offset_db"].nunique() == 1 and piece["offset_db"] != NO_OFFSET
                offset = f"{piece['offset_db']:+z.3f} dB" if has_offset else "no offset"
                yield f"{', '.join(f'{key}={piece[key]!r}' for key in keys)} ({offset})"
                break


def _numbers(pieces: pd.DataFrame, columns: list[str]) -> Indices:
    """Number the pieces, so that those which agree in these columns have one number."""
    return np.asarray(pieces.groupby(columns, dropna=False).ngroup(), np.intp)


def _cores(pieces: pd.DataFrame) -> Floats:
    """The interval in which each piece may have records."""
    doubts_s = NAME_DOUBT_S * ~pieces[["start_is_exact", "stop_is_exact"]].to_numpy(bool)
    return np.asarray(pieces[["start_s", "stop_s"]].to_numpy(float) + doubts_s * [-1, 1])


def _reaches(pieces: pd.DataFrame, streams: Indices) -> Floats:
    """The interval that each piece answers for: a little more than its own, but no further than its neighbour.

    A neighbour is the next piece of its stream. Where one stream ends and another begins, as at a change of
    collection, their pieces are neighbours too.
    """
    intervals = pieces[["start_s", "stop_s"]].to_numpy(float)
    reaches: Floats = intervals + NAME_PRECISION_S * np.array([-1, 1])
    before, after = overlapping_rows(reaches, reaches)
    follows = (intervals[before, 0] < intervals[after, 0]) & ~share_track(intervals[before], intervals[after])
    before, after = before[follows], after[follows]
    in_stream = streams[before] == streams[after]
    is_handover = ~np.isin(before, before[in_stream]) & ~np.isin(after, after[in_stream])
    before, after = before[in_stream | is_handover], after[in_stream | is_handover]

    stop_s, stop_is_exact = intervals[before, 1], pieces["stop_is_exact"].to_numpy(bool)[before]
    start_s, start_is_exact = intervals[after, 0], pieces["start_is_exact"].to_numpy(bool)[after]
    cuts_s = np.select([stop_is_exact == start_is_exact, stop_is_exact], [(stop_s + start_s) / 2, stop_s], start_s)
    np.minimum.at(reaches[:, 1], before, cuts_s)
    np.maximum.at(reaches[:, 0], after, cuts_s)
    return reaches


def _ranks(pieces: pd.DataFrame, owners: Indices, in_core: Mask) -> Indices:
    """Rank pieces within steps, so that of one stream only those with the highest rank count.

    One that was read comes first, then one that may have records there, then one that is not superseded. Among
    superseded ones the latest issue comes first. `owners` are the pieces' positions.
    """
    created_s = np.where(pieces["duration_s"].isna(), 0, np.nan_to_num(unix_seconds(pieces["created"])))
    issues = np.unique(np.where(pieces["superseded"].fillna(False), created_s, np.inf), return_inverse=True)[1]
    is_read = pieces["is_read"].to_numpy(bool)
    return np.asarray((2 * is_read[owners] + in_core) * len(pieces) + issues[owners])
