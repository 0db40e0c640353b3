"""Add the tables sigma0_series, satellite_differences and dual_frequency to a run, and their steps to changes."""

from collections import defaultdict
from collections.abc import Iterator
from itertools import combinations

import pandas as pd

from sral_batch.physics.channels import KU_MODES, PLRM
from sral_batch.results import Results
from sral_batch.series import means, satellites
from sral_batch.series.steps import MIXED, daily_means, step_rows
from sral_batch.series.track import OceanTrack, OceanValues, ReadSeconds
from sral_batch.tables.frames import PROCESSING, processing_name
from sral_batch.tables.rows.series import KU_MINUS_C, SATELLITE_DIFFERENCE
from sral_batch.tables.rows.trends import ChangeRow, SeriesKeys


def add_series(results: Results, read_seconds: ReadSeconds) -> None:
    """Add the three tables, if any product has values over the open ocean. The results must have their states."""
    if not len(results.table("ocean_blocks", ["n_records"])):
        return
    values, steps = OceanValues(results, read_seconds), list[ChangeRow]()
    for mode in KU_MODES:
        alike = defaultdict(list)
        for track in values.tracks(["satellite", "product_type"], mode):
            results.add("sigma0_series", means.sigma0_rows(track, values.products))
            alike[track.keys["product_type"]].append(means.with_offsets_only(track))
        for reference, track in (pair for tracks in alike.values() for pair in combinations(tracks, 2)):
            steps += _add_differences(values, track, reference)
    for track in values.tracks(["satellite", "product_type", *PROCESSING], KU_MINUS_C):
        results.add("dual_frequency", means.dual_frequency_rows(track, values.products))
    for track in values.tracks(["satellite", "product_type", "line", "baseline"], KU_MINUS_C):
        steps += _steps_of_ku_minus_c(values, track)
    if steps:
        results.add("changes", [*results.table("changes").to_pylist(), *steps])


def _add_differences(values: OceanValues, track: OceanTrack, reference: OceanTrack) -> Iterator[ChangeRow]:
    """Add the rows of satellite_differences for two tracks, and yield their steps."""
    keys, rows, days = track.keys | {"reference_satellite": reference.keys["satellite"]}, [], []
    for comparison in satellites.comparisons(track, reference, values.products):
        rows.append(keys | satellites.difference_row(comparison, values.products))
        days.append(daily_means(comparison.points).assign(method=comparison.method))
    if not days:
        return
    values.results.add("satellite_differences", rows)
    every = pd.concat(days).sort_values("start_s")
    every = every[(every["version"] != MIXED) & (every["reference_version"] != MIXED)]
    corrected_db = every["delta_corrected_db"]
    every = every.assign(value_db=corrected_db.fillna(every["delta_sigma0_db"]), is_corrected=corrected_db.notna())
    series = _series_keys(track, f"minus {reference.keys['satellite']}", track.keys["mode"])
    for _, own in every.groupby(["method", "version", "reference_version", "is_corrected"]):
        yield from step_rows(series, SATELLITE_DIFFERENCE, own, values.products, values.results.config.min_step_db)


def _steps_of_ku_minus_c(values: OceanValues, track: OceanTrack) -> Iterator[ChangeRow]:
    """The steps in the track of one baseline, which a reprocessing shares with the stream that continues it."""
    blocks = track.blocks
    days = daily_means(blocks.assign(value_db=blocks["sigma0_db"], weight=blocks["n_records"]))
    label = processing_name({"line": track.keys["line"], "collection": track.keys["baseline"]})
    series = _series_keys(track, label, PLRM.mode)
    return step_rows(series, KU_MINUS_C, days, values.products, values.results.config.min_step_db)


def _series_keys(track: OceanTrack, series: str, mode: str) -> SeriesKeys:
    return SeriesKeys(
        satellite=track.keys["satellite"], product_type=track.keys["product_type"], series=series, mode=mode
    )
