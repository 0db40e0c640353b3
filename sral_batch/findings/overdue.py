"""The table overdue: the track that has not come by its due time, from the run's tables and what earlier runs saw."""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pyarrow.compute as pc

from sral_batch.archive.names import known_name
from sral_batch.compare.coverage import utc_second
from sral_batch.intervals import Interval, IntervalSet
from sral_batch.physics.arrays import Mask
from sral_batch.physics.channels import MODES
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.results import Results
from sral_batch.schedule import HOUR_S, Delivered, Stream, StreamMemory, find_overdue
from sral_batch.tables.rows.findings import OverdueRow

LEAST_OCEAN_S = 60
"""A hole is not the marine mask's if other products have this much of the ocean in it."""


def add_overdue(results: Results, remembered: list[StreamMemory]) -> list[StreamMemory]:
    """Add the table overdue, if the run watches the archives. Returns what to remember of the streams."""
    config = results.config
    if not config.watch:
        return remembered
    listed = results.frame("inventory", ["product", "file_mtime_ns"])
    mtimes_s = dict(zip(listed["product"].tolist(), (listed["file_mtime_ns"].fillna(0) / 1e9).tolist(), strict=True))
    unmounted = (known_name(each.product) for volume in results.volumes.unmounted for each in volume.files)
    names = {name.product: name for name in (*results.archived, *results.selected, *unmounted)}
    products = [Delivered(name, mtimes_s.get(product, 0.0)) for product, name in names.items()]
    holes, memories = find_overdue(products, remembered, config, partial(_holds_ocean, results))
    rows = [
        OverdueRow(
            satellite=hole.stream.satellite,
            product_type=hole.stream.product_type,
            line=hole.stream.line,
            timeliness=hole.stream.timeliness,
            start=utc_second(hole.start_s),
            stop=utc_second(hole.stop_s),
            due=utc_second(hole.start_s + config.due_hours[hole.stream.timeliness] * HOUR_S),
            stopped_after=utc_second(hole.last_s) if hole.has_stopped else None,
            first_missed_in=hole.first_missed_in or None,
        )
        for hole in holes
    ]
    results.add("overdue", rows)
    return memories


def _holds_ocean(results: Results, stream: Stream, holes: Sequence[Interval]) -> Mask:
    """For each hole of a stream, in order of time, whether other products have valid records of the ocean in it."""
    if not holes:
        return np.zeros(0, bool)
    edges_s, in_holes = np.array(holes, float).ravel() - EPOCH_UNIX_S, list[Interval]()
    for part in results.row_groups("valid_intervals"):
        is_ocean = pc.and_(pc.equal(part["n_ocean"], part["n_valid"]), pc.equal(part["mode"], MODES[0]))
        is_own = pc.starts_with(part["product"], f"{stream.satellite}_{stream.product_type}")
        part = part.filter(pc.and_(is_ocean, is_own))
        ends_s = np.column_stack([part["start_s"].to_numpy(), part["stop_s"].to_numpy()])
        first, last = np.searchsorted(edges_s, ends_s).T  # Odd within a hole.
        meeting_s = ends_s[(first < last) | (first % 2 == 1)] + EPOCH_UNIX_S
        in_holes += map(tuple, np.rint(meeting_s).astype(int).tolist())
    ocean = IntervalSet(in_holes)  # Track that several streams or issues hold counts once.
    without_s = np.array([sum(stop - start for start, stop in ocean.gaps(hole)) for hole in holes])
    return np.asarray(np.diff(holes).ravel() - without_s >= LEAST_OCEAN_S)
