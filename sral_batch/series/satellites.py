"""The table satellite_differences: ocean sigma0 of one satellite minus that of an earlier one.

Either method gives *points*, a frame in order of time. Its columns are the later satellite's `cycle`, `start_s`,
`stop_s`, `time_s` and `n_records`; a `weight`; `delta_sigma0_db` and `delta_corrected_db`, with the `usual_variance` of
either; and of both satellites the `rank` of a product and its `version`, which is MIXED where there are several.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sral_batch.audit.sampled_sigma0 import OCEAN_SCATTER_DB
from sral_batch.series import tandem
from sral_batch.series.means import best_of, extent, made_of, shares
from sral_batch.series.steps import MIXED, daily_means
from sral_batch.series.track import OceanTrack
from sral_batch.tables.rows.series import OCEAN_MEAN, TANDEM
from sral_batch.trends.errors import BLOCKS_S, DAY_S, error_from_scatter

TANDEM_BLOCKS_S = (*BLOCKS_S, 600, 100)
"""The weather cancels in a tandem, so that even parts of a pass show the error."""
TANDEM_SCATTER_DB = 0.5
"""Assumed of one place, where a tandem has too few to show their scatter: the sea differs between two samples."""
FEWEST_CROSSINGS = 3
"""Two tracks that only cross share no more places than this."""


class Comparison(NamedTuple):
    """The points of one cycle, and how they were found."""

    method: str
    points: pd.DataFrame


def comparisons(track: OceanTrack, reference: OceanTrack, products: pd.DataFrame) -> Iterator[Comparison]:
    """Compare each cycle of a track with an earlier satellite's, in tandem if they fly so on any of its days."""
    if track.blocks.empty or reference.blocks.empty:
        return
    days = _same_days(track.blocks, reference.blocks, products)
    near = track.blocks[tandem.may_be_in_tandem(track.blocks, reference.blocks)]
    for cycle in np.union1d(days["cycle"], near["cycle"]):
        in_tandem = None
        if len(near_in_cycle := near[near["cycle"] == cycle]):
            in_tandem = _same_places(*_seconds_around(near_in_cycle, track, reference), products)
        if in_tandem is not None and len(in_tandem) > FEWEST_CROSSINGS:
            yield Comparison(TANDEM, in_tandem)
        elif len(own := days[days["cycle"] == cycle]):
            yield Comparison(OCEAN_MEAN, own)


def difference_row(comparison: Comparison, products: pd.DataFrame) -> dict[str, Any]:
    """A row of satellite_differences, without the columns that say which satellites, type and mode it is of."""
    method, points = comparison
    share, time_s = shares(points["weight"]), points["time_s"].to_numpy()
    delivered_db, corrected_db = points["delta_sigma0_db"].to_numpy(), points["delta_corrected_db"].to_numpy()
    blocks_s = TANDEM_BLOCKS_S if method == TANDEM else (DAY_S,)
    measured = error_from_scatter(share, best_of(corrected_db, delivered_db), time_s, blocks_s)
    return {
        **extent(points),
        "method": method,
        "delta_sigma0_db": share @ delivered_db,
        "delta_corrected_db": share @ corrected_db,
        "error_db": measured.widened_db if measured else np.sqrt(share**2 @ points["usual_variance"].to_numpy()),
        "lag_s": points["lag_s"].median() if method == TANDEM else None,
        "n_days": len(np.unique(time_s // DAY_S)),
        "baselines": made_of(products["baseline"], points["rank"], share),
        "reference_baselines": made_of(products["baseline"], points["reference_rank"], share),
    }


def _same_days(blocks: pd.DataFrame, others: pd.DataFrame, products: pd.DataFrame) -> pd.DataFrame:
    """A point for each day, and cycle of the later satellite, on which both have values."""
    own = daily_means(_with_means_to_take(blocks, products), by_cycle=True)
    theirs = daily_means(_with_means_to_take(others, products))
    days = own.join(theirs.set_index("day").add_prefix("reference_"), on="day", how="inner")
    variance = OCEAN_SCATTER_DB**2 * (1 / days["n_independent"] + 1 / days["reference_n_independent"])
    days = days.assign(
        time_s=days["day"] * float(DAY_S),
        weight=1 / (1 / days["n_records"] + 1 / days["reference_n_records"]),
        delta_sigma0_db=days["sigma0_db"] - days["reference_sigma0_db"],
        delta_corrected_db=days["corrected_db"] - days["reference_corrected_db"],
        usual_variance=variance,
    )
    return days.drop(columns=[f"{side}{key}_db" for side in ("", "reference_") for key in ("sigma0", "corrected")])


def _with_means_to_take(blocks: pd.DataFrame, products: pd.DataFrame) -> pd.DataFrame:
    """Blocks as `daily_means` takes them, with sigma0 as delivered and corrected."""
    return blocks.drop(columns="offset_db").assign(
        corrected_db=blocks["sigma0_db"] + blocks["offset_db"],
        weight=blocks["n_records"],
        version=products["version"].to_numpy()[blocks["rank"]],
    )


def _seconds_around(near: pd.DataFrame, track: OceanTrack, reference: OceanTrack) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Both satellites' seconds on the days of some blocks of one cycle: the later one's of that cycle alone."""
    days, cycle = np.unique(near["time_s"] // DAY_S), near["cycle"].iloc[0]
    own = track.blocks[(track.blocks["time_s"] // DAY_S).isin(days) & (track.blocks["cycle"] == cycle)]
    reach_s = 2 * tandem.LONGEST_LAG_S
    theirs = reference.blocks["time_s"].between(own["time_s"].min() - reach_s, own["time_s"].max() + reach_s)
    return track.seconds(np.unique(own["rank"])), reference.seconds(np.unique(reference.blocks["rank"][theirs]))


def _same_places(seconds: pd.DataFrame, others: pd.DataFrame, products: pd.DataFrame) -> pd.DataFrame:
    """A point for each second of the later satellite that lies between two of the earlier one's."""
    found = tandem.crossings(seconds, others)
    own, versions = seconds.take(found.rows), products["version"].to_numpy()
    delta_db = own["sigma0_db"] - found.interpolated(others["sigma0_db"])
    before, after = others["rank"].to_numpy()[[found.before, found.before + 1]]
    return own[["cycle", "start_s", "stop_s", "time_s", "n_records", "rank"]].assign(
        weight=1.0,
        delta_sigma0_db=delta_db,
        delta_corrected_db=delta_db + own["offset_db"] - found.interpolated(others["offset_db"]),
        usual_variance=TANDEM_SCATTER_DB**2,
        lag_s=own["time_s"] - found.interpolated(others["time_s"]),
        version=versions[own["rank"]],
        reference_rank=before,
        reference_version=np.where(versions[before] == versions[after], versions[before], MIXED),
    )
