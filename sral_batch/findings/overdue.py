"""The table overdue: the track that has not come by its due time, by the file catalogue."""

import math
from collections.abc import Sequence
from datetime import datetime
from functools import partial
from typing import Any

import numpy as np
import pyarrow.compute as pc
from pydantic import TypeAdapter

from sral_batch.archive.names import known_name
from sral_batch.catalogue.model import values
from sral_batch.compare.coverage import utc_second
from sral_batch.intervals import Interval, IntervalSet, as_rows
from sral_batch.physics.arrays import Mask
from sral_batch.physics.channels import MODES
from sral_batch.reading.cf import EPOCH_UNIX_S
from sral_batch.results import Results
from sral_batch.schedule import HOUR_S, Delivered, Hole, Stream, StreamMemory, find_overdue
from sral_batch.tables.codes import CheckOutcome
from sral_batch.tables.rows.findings import OverdueRow

LEAST_OCEAN_S = 60
"""A hole is not the marine mask's if other products have this much of the ocean in it."""
LEAST_HOLE_S = 60
"""A shorter hole within a product is no gap."""
_MEMORIES = TypeAdapter(list[StreamMemory])


def add_overdue(results: Results, time: datetime | None = None) -> list[Any]:
    """Add the table overdue, if the run watches the archives. Returns the catalogue's next notes on the streams.

    The schedule is judged at `time`, or else at the config's `as_of`.
    """
    config, catalogue = results.config, results.catalogue
    if not config.watch:
        return catalogue.notes.streams
    remembered = _MEMORIES.validate_python(catalogue.notes.streams)
    audited = _holes_by_product(results)
    delivered = catalogue.delivered(audited).items()
    products = [Delivered(known_name(product), mtime_s, audited.get(product)) for product, mtime_s in delivered]
    products = [each for each in products if config.was_made(each.name)]
    at_the_time = config.model_copy(update={"as_of": time or config.as_of})
    holes, memories = find_overdue(products, remembered, at_the_time, partial(_holds_ocean, results))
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
    return list(_MEMORIES.dump_python(memories))


def _holes_by_product(results: Results) -> dict[str, Sequence[Hole]]:
    """The holes of each product of the run. One that is mostly fill has a finding of its own, and counts as whole."""
    found: dict[str, Sequence[Hole]] = dict.fromkeys(results.table("states", ["product"])["product"].to_pylist(), ())
    is_told = (pc.field("check") == "valid_records") & (pc.field("outcome") == CheckOutcome.FAILED.value)
    told = results.table("unpassed_checks", ["product", "check", "outcome"]).filter(is_told)["product"].combine_chunks()
    is_long = pc.field("stop_s") - pc.field("start_s") >= max(LEAST_HOLE_S, results.config.min_gap_s)
    holes = results.table("holes").filter(is_long & ~pc.field("product").isin(told))
    for product, start_s, stop_s, at_an_end in values(holes, "product", "start_s", "stop_s", "at_an_end"):
        hole = Hole(math.ceil(start_s) + EPOCH_UNIX_S, math.floor(stop_s) + EPOCH_UNIX_S, at_an_end)
        found[product] = (*found[product], hole)
    return found


def _holds_ocean(results: Results, stream: Stream, holes: Sequence[Interval]) -> Mask:
    """For each hole of a stream, in order of time, whether other products have valid records of the ocean in it."""
    if not holes:
        return np.zeros(0, bool)
    hole_set, in_holes = IntervalSet(holes), [as_rows(())]
    for part in results.row_groups("valid_intervals"):
        is_ocean = pc.and_(pc.equal(part["n_ocean"], part["n_valid"]), pc.equal(part["mode"], MODES[0]))
        is_own = pc.starts_with(part["product"], f"{stream.satellite}_{stream.product_type}")
        part = part.filter(pc.and_(is_ocean, is_own))
        ends_s = np.column_stack([part["start_s"].to_numpy(), part["stop_s"].to_numpy()]) + EPOCH_UNIX_S
        in_holes.append(np.rint(ends_s[hole_set.overlap_s(ends_s) > 0]))
    ocean = IntervalSet(np.concatenate(in_holes))  # Track that several streams or issues hold counts once.
    return np.asarray(ocean.overlap_s(holes) >= LEAST_OCEAN_S)
