"""The differences between the NR, ST and NT products of one track: which count, and which stream is at fault."""

from collections import defaultdict
from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.compare.processings import STREAM_SUFFIX
from sral_batch.physics.arrays import Floats
from sral_batch.results import Results
from sral_batch.tables.frames import index_in, is_in, unix_seconds
from sral_batch.tables.rows.compare import SIGMA0

WINDOW_S = 6 * 86_400
"""sig0_cal is a mean of ten days, before the pass or around it. So two streams' means lie up to five days apart."""
SERIES = ["satellite", "product_type", "line", "timeliness", "mode"]
PAIR_COLUMNS = ["reference", "candidate", "mode", "start", "stop", "n_matched", "candidate_processing"]


def of_streams(rows: pd.DataFrame) -> "pd.Series[bool]":
    """Which rows of pairs or differences are between two streams."""
    return rows["candidate_processing"].str.endswith(STREAM_SUFFIX).astype(bool)


def without_window_effects(differences: pd.DataFrame, results: Results) -> pd.DataFrame:
    """Drop the differences of sig0_cal, and so of sigma0, that the averaging windows of two streams can explain.

    That is as much as sig0_cal changes in those days, in the stream in which it changes less. A fault of one stream
    does not move the other.
    """
    doubtful = differences[of_streams(differences) & differences["term"].isin(["sig0_cal", SIGMA0])]
    if doubtful.empty:
        return differences
    products = results.frame("products", ["product", *SERIES, "platform", "start", "sig0_cal_mean_db"])
    products = products[(products["platform"] == "O") & products["sig0_cal_mean_db"].notna()].sort_values("start")
    change_db = np.minimum(
        *(_change_db(doubtful[role], doubtful["mode"], products) for role in ("reference", "candidate"))
    )
    is_explained = doubtful["size_db"].abs() <= results.config.max_delta_db + change_db
    return differences.drop(doubtful.index[is_explained])


def _change_db(names: "pd.Series[str]", modes: "pd.Series[str]", products: pd.DataFrame) -> Floats:
    """For each product and mode, the range of sig0_cal in its stream within WINDOW_S of it."""
    change_db = np.zeros(len(names))
    for (*_, mode), series in products.groupby(SERIES, dropna=False):
        positions = index_in(names, series["product"])
        time_s, value_db = unix_seconds(series["start"]), series["sig0_cal_mean_db"].to_numpy(float)
        for row in np.flatnonzero((positions >= 0) & (modes == mode).to_numpy(bool)):
            first, end = np.searchsorted(time_s, time_s[positions[row]] + np.array([-WINDOW_S, WINDOW_S]))
            change_db[row] = np.ptp(value_db[first:end])
    return change_db


def stream_pairs(results: Results) -> pd.DataFrame:
    """The rows of the pairs table in which records of two streams were compared."""
    pairs = results.frame("pairs", PAIR_COLUMNS)
    return pairs[of_streams(pairs) & (pairs["n_matched"] > 0)]


def stream_differences(results: Results, strays: "pd.Series[str]") -> pd.DataFrame:
    """The differences between streams, each with the product at fault as the candidate if that `is_known`.

    Left out is what other checks tell: what a product's constants leave unexplained, and the sig0_cal of `strays`.
    """
    rows = results.frame("differences")
    rows = rows[of_streams(rows) & (rows["term"] != "unexplained")]
    has_stray = is_in(rows["reference"], strays) | is_in(rows["candidate"], strays)
    rows = rows[~((rows["term"] == "sig0_cal") & has_stray)]
    if rows.empty:
        return rows
    rows = rows.assign(culprit=at_fault(rows, stream_pairs(results)))
    return pd.concat(_from_culprit(of_term) for _, of_term in rows.groupby("term"))


def _from_culprit(rows: pd.DataFrame) -> pd.DataFrame:
    """Turn each difference so that a product which is known to be at fault is the candidate, in all of its rows."""
    culprits = rows["culprit"].dropna()
    turned = is_in(rows["reference"], culprits) & ~is_in(rows["candidate"], culprits)
    sign = np.where(turned, -1, 1)
    rows = rows.assign(
        reference=rows["reference"].mask(turned, rows["candidate"]),
        candidate=rows["candidate"].mask(turned, rows["reference"]),
        size_db=sign * rows["size_db"],
        mean_db=sign * rows["mean_db"],
    )
    return rows.assign(is_known=is_in(rows["candidate"], culprits))


def at_fault(differences: pd.DataFrame, pairs: pd.DataFrame) -> "pd.Series[str]":
    """For each difference between two streams, the product at fault. Null unless a third stream can tell.

    A product is at fault if a third product of that moment differs from it too, and agrees with the other.
    """
    involved = pd.concat([differences["reference"], differences["candidate"]])
    pairs = pairs[
        (pairs["n_matched"] > 0) & (is_in(pairs["reference"], involved) | is_in(pairs["candidate"], involved))
    ]
    twins, differing = _by_product(pairs), _by_product(differences)
    culprits = []
    for row in differences.to_dict("records"):
        moment, ends = row["start"] + (row["stop"] - row["start"]) / 2, (row["reference"], row["candidate"])
        compared = [
            {other for other, pair in twins.get((end, row["mode"]), ()) if pair["start"] <= moment <= pair["stop"]}
            for end in ends
        ]
        differ = [
            {
                other
                for other, each in differing[end, row["mode"]]
                if each["term"] == row["term"] and each["start"] < row["stop"] and row["start"] < each["stop"]
            }
            for end in ends
        ]
        thirds = compared[0] & compared[1]
        blamed = [end for at, end in enumerate(ends) if thirds & differ[at] - differ[1 - at]]
        culprits.append(blamed[0] if len(blamed) == 1 else None)
    return pd.Series(culprits, differences.index, "str")


def _by_product(rows: pd.DataFrame) -> dict[tuple[str, str], list[tuple[str, dict[Hashable, Any]]]]:
    """Rows with a reference and a candidate, by either product and the mode, each with the other product."""
    found = defaultdict(list)
    for row in rows.to_dict("records"):
        found[row["reference"], row["mode"]].append((row["candidate"], row))
        found[row["candidate"], row["mode"]].append((row["reference"], row))
    return found
