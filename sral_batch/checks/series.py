"""The checks of a product against the others of its series, and against the other streams of its track."""

import pandas as pd
import pyarrow as pa

from sral_batch.checks.facts import Facts, extent_of, outcomes
from sral_batch.compare.streams import stream_differences, stream_pairs
from sral_batch.errors import Reason
from sral_batch.tables.codes import Fault
from sral_batch.tables.frames import is_in
from sral_batch.tables.storage import empty_table
from sral_batch.trends.strays import strays


def sig0_cal(facts: Facts) -> pa.Table:
    """Its sig0_cal lies near that of the products around it."""
    rows, found = facts.products, strays(facts.results).drop_duplicates("product")
    off_db = pd.Series(found["off_db"].to_numpy(float), facts.numbers(found["product"])).reindex(rows.index)
    is_fitted = is_in(rows["product"], facts.results.table("trend_points", ["product"])["product"].unique())
    not_run = rows["unread"].fillna(Reason.NO_SERIES.value).mask(is_fitted)
    return outcomes(rows, off_db.notna(), Fault.STRAY, not_run, size_db=off_db)


def streams(facts: Facts) -> pa.Table:
    """With `--watch`: it agrees with the NR, ST or NT products of its track, or a third shows the other wrong."""
    if not facts.results.config.watch:
        return empty_table("checks")
    pairs = stream_pairs(facts.results)
    rows = pd.DataFrame({"product": pd.concat([pairs["reference"], pairs["candidate"]]).drop_duplicates()})
    differences = stream_differences(facts.results, strays(facts.results)["product"])
    largest = differences.sort_values("n_records", ascending=False, kind="stable").drop_duplicates("candidate")
    largest = largest.rename(columns={"candidate": "product", "reference": "other"})
    rows = facts.about(rows.merge(largest.drop(columns=["reference_processing", "candidate_processing"]), how="left"))
    return outcomes(rows, rows["term"].notna(), rows["term"], **extent_of(rows))
