"""Group the products into time series, and say what changed in the headers between two of them."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping
from datetime import timedelta
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.intervals import IntervalSet
from sral_batch.physics.arrays import Floats, Mask
from sral_batch.tables.frames import changed_fields, unix_seconds
from sral_batch.tables.rows.trends import SeriesKeys

KEYS = ["satellite", "product_type", "line", "mode", "fixed_calibration", "timeliness"]
"""Products that differ in any of these are never in one series. Each timeliness averages CAL1 over other days."""
HEADER_FIELDS = (
    "collection", "platform", "timeliness", "processing_baseline", "ipf_version", "characterisation",
    "fitted_calibration",
)  # fmt: skip
"""The columns of the products table whose change may explain a step."""
SERIES_COLUMNS = tuple(
    dict.fromkeys((*KEYS, *HEADER_FIELDS, "product", "start", "stop", "header_satellite", "superseded"))
)
"""The columns of the products table that this module needs."""
LEAST_HIDING_GAP = timedelta(days=3)
"""A gap between products in which a ramp may pass for a sharp step."""
ADJOINING = timedelta(hours=1)
"""A step between products that are no further apart is dated to the minute."""


def time_series(products: pd.DataFrame) -> Iterator[tuple[SeriesKeys, pd.DataFrame]]:
    """Split rows of the products table into series. Yields each one's keys, and its rows in order of time.

    A series holds each part of the track once: two processings of it would seem to step at every product. The caller
    leaves out the products that have no value.
    """
    own = products["header_satellite"].isna() | (products["header_satellite"] == products["satellite"])
    usable = products[own & ~products["superseded"]]
    usable = usable.assign(line=usable["line"].fillna("?"), fixed_calibration=usable["fixed_calibration"].fillna("?"))
    named: Counter[tuple[str, ...]] = Counter()
    for group_keys, group in usable.groupby(KEYS, dropna=False):
        satellite, product_type, line, mode = map(str, group_keys[:4])
        for joined in _in_succession(group):
            rows = joined.sort_values("product")  # After its satellite and type, a name gives its start.
            series = f"{line} {_processings_in(rows)}"
            named[key := (satellite, product_type, mode, series)] += 1
            series += f" ({named[key]})" if named[key] > 1 else ""
            yield SeriesKeys(satellite=satellite, product_type=product_type, series=series, mode=mode), rows


def _in_succession(products: pd.DataFrame) -> list[pd.DataFrame]:
    """Split products into sets within which the processings follow one another in time.

    Collections of one platform may run in parallel for a while at a switch. Those of different platforms may not.
    """
    by_platform = defaultdict(list)
    for (platform, _), rows in products.groupby(["platform", "collection"], dropna=False):
        by_platform[str(platform)].append(rows)
    streams = [joined for collections in by_platform.values() for joined in _concatenate(collections, 0.5)]
    return _concatenate(streams, 0.0)


def _processings_in(rows: pd.DataFrame) -> str:
    """Each collection, platform and timeliness that the rows have, in their order, as '004 O NT, 005 O NT'."""
    columns = (rows[key].to_numpy(object, na_value="?") for key in ("collection", "platform", "timeliness"))
    return ", ".join(map(" ".join, dict.fromkeys(zip(*columns, strict=True))))


def header_changes(before: Mapping[Any, Any], after: Mapping[Any, Any]) -> str:
    """What differs in HEADER_FIELDS between two rows of the products table, as 'field: old -> new; ...'."""
    return changed_fields(before, after, HEADER_FIELDS)


def _concatenate(parts: Iterable[pd.DataFrame], max_overlap: float) -> list[pd.DataFrame]:
    """Join the sets of products that follow one another in time. Sets that run in parallel stay apart."""
    series: list[pd.DataFrame] = []
    for part in sorted(parts, key=lambda rows: unix_seconds(rows["start"]).min()):
        for at, earlier in enumerate(series):
            replaced = _covered_by(earlier, part)
            if max(replaced.mean(), _covered_by(part, earlier).mean()) <= max_overlap:
                series[at] = pd.concat([earlier[~replaced], part])  # Where they do overlap, the later set is kept.
                break
        else:
            series.append(part)
    return series


def _covered_by(products: pd.DataFrame, others: pd.DataFrame) -> Mask:
    """For each product, whether the others cover most of its sensing time."""
    return np.asarray(IntervalSet(_sensing_s(others)).covers_most_of(_sensing_s(products)))


def _sensing_s(products: pd.DataFrame) -> Floats:
    """Each product's start and stop, at least a second apart."""
    start_s, stop_s = (np.floor(unix_seconds(products[end])) for end in ("start", "stop"))
    return np.column_stack([start_s, np.maximum(stop_s, start_s + 1)])
