"""Where a product's records lie in time: what the choice of one version for each piece of track is made from."""

from collections.abc import Iterator, Mapping

import numpy as np

from sral_batch.compare.valid_records import after_holes, with_times_filled
from sral_batch.extracts.model import Extract, Track
from sral_batch.extracts.ordered import OrderedTrack
from sral_batch.extracts.period import outside_period, sensing_s
from sral_batch.physics.channels import channel_of
from sral_batch.reading.sigma0_variables import sigma0_variable
from sral_batch.tables.rows.series import RecordIntervalRow


def placed(extract: Extract, ordered: OrderedTrack) -> OrderedTrack:
    """Give every record of a track a time, so that it can be told from the records of other products.

    One with no time lies between its neighbours. Where the times are of another pass than the name says, nothing shows
    which is right, and the records are spread over the period of the name.
    """
    track, name = ordered.track, extract.name
    outside = outside_period(track.time_s, name)
    is_renamed = (extract.header.name or name).interval_s != name.interval_s
    if outside.any() and (is_renamed or outside.all()):
        time_s = np.linspace(*sensing_s(name), len(outside), endpoint=False)
        return OrderedTrack(Track(time_s, track.lat, track.lon, track.surface), ordered.usable)
    return with_times_filled(ordered, name) if len(outside) else ordered


def placed_modes(extract: Extract, valid: Mapping[str, OrderedTrack]) -> dict[str, OrderedTrack]:
    """Place the `valid_tracks` of a product's modes."""
    return {mode: placed(extract, ordered) for mode, ordered in valid.items()}


def record_interval_rows(extract: Extract, in_time: Mapping[str, OrderedTrack]) -> Iterator[RecordIntervalRow]:
    """A product's rows of the table record_intervals, from its `placed_modes`."""
    for mode, own in in_time.items():
        intervals_s = []
        if len(own.time_s):
            holes = np.sort(after_holes(own.steps_s, own.spacing_s))
            intervals_s = np.column_stack([own.time_s[np.r_[0, holes]], own.time_s[np.r_[holes - 1, -1]]]).tolist()
        others = (track for track in _tracks_of(extract, mode) if track is not own.track)
        tracks = [own, *(placed(extract, OrderedTrack(it, np.ones(len(it.lat), bool))) for it in others)]
        if not (times_s := [each.track.time_s for each in tracks if len(each.usable)]):
            continue
        whole_s = [float(min(map(np.min, times_s))), float(max(map(np.max, times_s)))]
        for start_s, stop_s in intervals_s:
            yield RecordIntervalRow(
                product=extract.name.product, mode=mode, start_s=start_s, stop_s=stop_s, is_valid=True
            )
        if intervals_s != [whole_s]:
            start_s, stop_s = whole_s
            yield RecordIntervalRow(
                product=extract.name.product, mode=mode, start_s=start_s, stop_s=stop_s, is_valid=False
            )


def _tracks_of(extract: Extract, mode: str) -> list[Track]:
    """The tracks of a Level-2 product that a mode's scale factor and sigma0 lie along. Level 1 has no further one."""
    if not extract.sigma0:
        return []
    variables = [each for each in map(sigma0_variable, extract.sigma0) if each and each.mode == mode]
    labels = {channel_of(mode).track_mode("L2"), *(extract.sigma0[each.name].track for each in variables)}
    return [extract.track(label) for label in sorted(labels)]
