"""The table joining_offsets, and the change of power that a whole reprocessing has in common."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from sral_batch.compare.pooled_power import pooled_power
from sral_batch.compare.processings import NEARLY_ALL
from sral_batch.tables.frames import is_in
from sral_batch.tables.rows.compare import COMPARISON, POWER

PAIR = ["reference", "candidate", "mode"]
KEYS = [*COMPARISON, "reference_calibration", "candidate_calibration", "mode"]
COMMON_SHARE = 2 / 3
"""A change is the campaign's if so many of its pairs have it, and at least two."""
SIGMAS = 3


class CommonChange(NamedTuple):
    """A difference in the power of one mode that is past the limit, and the same throughout a reprocessing."""

    mode: str
    size_db: float
    pairs: pd.DataFrame
    """The rows of the table pairs that have it."""
    n_compared: int


def common_changes(pairs: pd.DataFrame, differences: pd.DataFrame, limit_db: float) -> Iterator[CommonChange]:
    """Find the common changes in one reprocessing's pairs and differences."""
    if (differences := differences[differences["term"] == POWER]).empty:
        return
    n_off = differences.groupby(PAIR, as_index=False)["n_records"].sum()
    for mode, rows in pairs[pairs["n_power"].fillna(0) > 0].merge(n_off, how="left", on=PAIR).groupby("mode"):
        power_db, error_db = rows["delta_power_db"], rows["delta_power_error_db"].fillna(0)
        is_whole = rows["n_records"].fillna(0) >= NEARLY_ALL * rows["n_power"]
        alike = rows[is_whole & ((power_db - power_db.median()).abs() <= limit_db + SIGMAS * error_db)]
        if len(alike) >= max(2, COMMON_SHARE * len(rows)):
            yield CommonChange(str(mode), float(alike["delta_power_db"].median()), alike, len(rows))


def own_differences(differences: pd.DataFrame, common: list[CommonChange]) -> pd.DataFrame:
    """The rows of differences that are not of a common change."""
    for change in common:
        is_common = pd.MultiIndex.from_frame(differences[PAIR]).isin(pd.MultiIndex.from_frame(change.pairs[PAIR]))
        differences = differences[~(is_common & (differences["term"] == POWER))]
    return differences


def joining_offsets(pairs: pd.DataFrame, unsound: "pd.Series[str]") -> pd.DataFrame:
    """One reprocessing's rows of joining_offsets, from its Ku-band pairs in which neither product is `unsound`."""
    is_sound = ~is_in(pairs["candidate"], unsound) & ~is_in(pairs["reference"], unsound)
    pairs = pairs[is_sound & (pairs["n_matched"] > 0) & ~pairs["seam"].astype(bool)]
    pairs = pairs.assign(constants_db=pairs["delta_constants_db"], no_error_db=0.0)
    has_power = (pairs["n_power"].fillna(0) > 0).groupby([pairs[key] for key in KEYS]).transform("any").astype(bool)
    sampled, others = pairs[has_power & (pairs["n_power"].fillna(0) > 0)], pairs[~has_power]
    by_source = {
        "sigma0": sampled.assign(offset_db=sampled["delta_sigma0_db"], error_db=sampled["delta_sigma0_error_db"]),
        "scale_factor": others.assign(
            offset_db=others["delta_mean_db"],
            error_db=others["delta_std_db"] / np.sqrt(others["n_matched"].astype(float)),
            n_power=others["n_matched"],
            power_over_ocean=False,
        ),
    }
    parts = [
        pooled_power(rows, KEYS, {"offset_db": "error_db", "constants_db": "no_error_db"}).assign(measured_on=source)
        for source, rows in by_source.items()
    ]
    rows = pd.concat(parts, ignore_index=True).sort_values(KEYS, ascending=[key != "mode" for key in KEYS])
    rows = rows.rename(columns={"n_power": "n_records", "power_over_ocean": "over_ocean"})
    return rows.drop(columns="no_error_db").assign(remaining_db=rows["offset_db"] - rows["constants_db"])
