"""The table redeliver: each product of a reprocessing that has failed a check, and what is wrong with it in words."""

from collections.abc import Mapping
from itertools import groupby
from operator import itemgetter
from typing import Any

import pandas as pd
import pyarrow.compute as pc

from sral_batch.audit.causes.hypotheses import BY_NAME, describe_cause
from sral_batch.checks.facts import Facts
from sral_batch.errors import Reason
from sral_batch.tables.codes import DIFFERENCE_CHECKS, CheckOutcome, Fault
from sral_batch.tables.frames import PROCESSING, is_in, processing_name, records_of
from sral_batch.tables.modes import in_mode_order
from sral_batch.tables.rows.checks import RedeliverRow
from sral_batch.tables.rows.compare import MIXED_SURFACES, POWER
from sral_batch.wording import counted, mode_names

COLUMNS = (
    "product", "mode", "satellite", "product_type", *PROCESSING, "cycle", "start", "stop", "cause", "message",
    "n_outliers", "residual_min_db", "residual_max_db",
)  # fmt: skip
MEANINGS = {code.value: code.meaning for code in (*Reason, *Fault)}
Row = Mapping[str, Any]


def add_redeliver(facts: Facts) -> None:
    """Add the table. The checks must have been run. A product that a later issue supersedes is not asked for again."""
    results = facts.results
    failed = results.frame("unpassed_checks", where=pc.field("outcome") == CheckOutcome.FAILED.value)
    if (failed := failed[facts.is_reprocessed(failed["product"]) & ~failed["superseded"].astype(bool)]).empty:
        return
    own = results.frame("products", COLUMNS)
    own = own[is_in(own["product"], failed["product"])]
    modes = {(row["product"], row["mode"]): row for row in records_of(own)}
    firsts = {row["product"]: row for row in records_of(own.drop_duplicates("product"))}
    failed = _with_outliers(failed.drop_duplicates(["product", "check", "mode"]), facts)
    checks = (_with_budget(row, modes.get((row["product"], row["mode"]))) for row in records_of(failed))
    by_product = groupby(sorted(checks, key=itemgetter("product")), itemgetter("product"))
    results.add("redeliver", [_row(firsts[product], list(rows)) for product, rows in by_product])


def _with_outliers(failed: pd.DataFrame, facts: Facts) -> pd.DataFrame:
    """Give each failure of the budget that lies in outlying records the times of the first and last that are listed."""
    if not (is_scattered := (failed["check"] == "budget") & (failed["reason"] == "outliers")).any():
        return failed
    outliers = facts.results.frame("outliers", ["product", "mode", "time"])
    extents = outliers.groupby(["product", "mode"])["time"].agg(start="min", stop="max")
    own = extents.reindex(pd.MultiIndex.from_frame(failed[["product", "mode"]])).set_axis(failed.index)
    return failed.assign(**{end: failed[end].mask(is_scattered, own[end]) for end in ("start", "stop")})


def _with_budget(check: Row, mode: Row | None) -> Row:
    """Add to a failure of the budget its cause and records. A fault in a part of them has the size of the worst."""
    if check["check"] != "budget" or mode is None:
        return check
    is_uneven = mode["cause"] not in BY_NAME or BY_NAME[mode["cause"]].is_uneven
    worst_db = max(mode["residual_min_db"] or 0.0, mode["residual_max_db"] or 0.0, key=abs)
    size = {"size_db": worst_db if is_uneven else check["size_db"], "is_worst": is_uneven}
    return {**check, **size, "n_records": mode["n_outliers"], "cause": mode["cause"]}


def _row(product: Row, checks: list[Row]) -> RedeliverRow:
    """The row of a product, from its failed checks in their order."""
    by_check = [in_mode_order(list(rows)) for _, rows in groupby(checks, itemgetter("check"))]
    first = max(by_check[0], key=lambda row: abs(row["size_db"] or 0))
    starts, stops = ([row[end] for row in checks if row[end]] for end in ("start", "stop"))
    return RedeliverRow(
        product=product["product"],
        cycle=product["cycle"],
        start=product["start"],
        stop=product["stop"],
        what="; ".join(_in_words(rows, product) for rows in by_check),
        checks=", ".join(rows[0]["check"] for rows in by_check),
        reason=first["reason"],
        modes=", ".join(row["mode"] for row in by_check[0] if row["mode"]),
        size_db=first["size_db"],
        n_records=first["n_records"],
        fault_start=min(starts, default=None),
        fault_stop=max(stops, default=None),
        surface=next((row["surface"] for row in checks if row["surface"]), None),
        reference=next((row["other"] for row in checks if row["other"]), None),
        satellite=product["satellite"],
        product_type=product["product_type"],
        processing=processing_name(product),
    )


def _in_words(rows: list[Row], product: Row) -> str:
    """What is wrong, by how much and where, from the rows of one check."""
    row = max(rows, key=lambda each: abs(each["size_db"] or 0))
    reason = row["reason"]
    if row["check"] == "readable":
        return f"it cannot be read: {product['message']}"
    if row["check"] == "budget":
        what = "its scale factor is off the radar budget"
    elif row["check"] in DIFFERENCE_CHECKS:
        what = f"its {'waveforms differ' if reason == POWER else f'term {reason} differs'} from the reference's"
    else:
        meaning = MEANINGS.get(reason, f"It fails the check {row['check']} ({reason})")
        what = meaning[0].lower() + meaning[1:]
    sizes = " / ".join(dict.fromkeys(f"{each['size_db']:+.2f}" for each in rows if each["size_db"] is not None))
    n_records = sum(each["n_records"] or 0 for each in rows)
    times = [each[end] for each in rows for end in ("start", "stop") if each[end]]
    parts = [
        f"{what} by {'up to ' * row.get('is_worst', False)}{sizes} dB" if sizes else what,
        row["mode"] and f"in {mode_names(each['mode'] for each in rows)}",
        n_records and f"in {counted(n_records, 'sampled record' if reason == POWER else 'record')}",
        row["surface"] not in (None, MIXED_SURFACES, "unknown") and f"over {row['surface'].replace('_', ' ')}",
        times and f"from {min(times):%H:%M:%S} to {max(times):%H:%M:%S} UTC",
        row.get("cause") in BY_NAME and describe_cause(row["cause"]),
    ]
    return ", ".join(str(part) for part in parts if part)
