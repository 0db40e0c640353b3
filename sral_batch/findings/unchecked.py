"""The table unchecked: all that a run was asked about and did not check, by reason.

A product is checked if any of its records was compared with the radar budget. Every other product of the inventory
counts in `n_products` of exactly one row, so that the two add up.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from numpy.typing import NDArray

from sral_batch.archive.names import known_name
from sral_batch.errors import Reason
from sral_batch.physics.channels import MODES
from sral_batch.results import Results
from sral_batch.tables.frames import PROCESSING, index_in, is_in, is_level2, processing_label
from sral_batch.tables.storage import frame_of_rows

NAME_COLUMNS = ["product", "satellite", "product_type", *PROCESSING, "start", "stop"]
COUNT_COLUMNS = ["n_fill", "n_no_constants", "n_lrm", "n_lrm_axis"]
REASON_OF_STATUS = {"filtered": Reason.FILTERED, "unsupported": Reason.UNSUPPORTED, "selected": Reason.UNACCOUNTED}
"""For a product of the inventory that has no row in the table states."""


def add_unchecked(results: Results) -> None:
    """Add the table unchecked, from the tables states, inventory, products, missing and problems."""
    products = results.frame("products", [*NAME_COLUMNS, "mode", "reason", *COUNT_COLUMNS])
    counts = {key: products[key].to_numpy(np.int64, na_value=0) for key in COUNT_COLUMNS}
    inventory = results.frame("inventory", [*NAME_COLUMNS, "status"])
    parts = [
        *_whole_products(products, results.frame("states", ["product", "reason"]), inventory),
        *_records(products, counts),
        _part(results.frame("missing", NAME_COLUMNS), Reason.MISSING, unlisted=True),
        _part(_out_of_reach(results, products), Reason.UNMOUNTED, unlisted=True),
    ]
    if found := [part for part in parts if part is not None]:
        results.add("unchecked", _grouped(pd.concat(found, ignore_index=True)))
    results.add("unchecked", _paths(results.frame("problems", ["path", "reason"])))


def _out_of_reach(results: Results, products: pd.DataFrame) -> pd.DataFrame:
    """The products that the run would have selected, could it reach them, and has no copy or extract of."""
    lacking = pd.Series(sorted(set(results.catalogue.out_of_reach()["product"].to_pylist())), dtype="str")
    names = filter(results.config.selects, map(known_name, lacking[~is_in(lacking, products["product"])]))
    return frame_of_rows("missing", [name.columns() for name in names])


def _part(rows: pd.DataFrame, reason: Any, **columns: Any) -> pd.DataFrame | None:
    """Rows for `_grouped`: products with a reason. None if there is no product.

    `whole` says that the product counts under this reason, and `unlisted` that the inventory lacks it.
    """
    if rows.empty:
        return None
    defaults: dict[str, Any] = {"whole": False, "unlisted": False, "mode": "", "n_records": np.nan}
    return rows[NAME_COLUMNS].assign(reason=reason, **(defaults | columns)).astype({"reason": "str", "mode": "str"})


def _whole_products(
    products: pd.DataFrame, states: pd.DataFrame, inventory: pd.DataFrame
) -> Iterator[pd.DataFrame | None]:
    """The products of which no record was compared, each once."""
    if len(idle := states[states["reason"].notna()]):
        rows = products.take(index_in(idle["product"], products["product"]))
        n_records = np.where(rows["mode"].notna(), 0, np.nan)  # `_records` adds those of a product that was read.
        yield _part(rows, idle["reason"].array, whole=True, n_records=n_records)
    if (has_no_row := ~is_in(inventory["product"], states["product"])).any():
        rest = inventory[has_no_row].drop_duplicates("product")
        yield _part(rest, rest["status"].map(REASON_OF_STATUS).fillna(Reason.UNACCOUNTED), whole=True)


def _records(products: pd.DataFrame, counts: dict[str, NDArray[np.int64]]) -> Iterator[pd.DataFrame | None]:
    """The records and modes that were not compared in the products that were read. `counts` are the COUNT_COLUMNS."""
    was_read, reasons = products["mode"].notna().to_numpy(), products["reason"].to_numpy(object, na_value="")
    for reason, count, is_listed in (
        (Reason.NO_VALID_RECORD, "n_fill", reasons == Reason.NO_VALID_RECORD),
        (Reason.NO_ENHANCED_FILE, "n_fill", reasons == Reason.NO_ENHANCED_FILE),
        (Reason.NO_BAND, "n_fill", reasons == Reason.NO_BAND),
        (Reason.OLD_EXTRACT, "n_fill", reasons == Reason.OLD_EXTRACT),
        (Reason.FILL, "n_fill", (reasons != Reason.NO_VALID_RECORD) & (counts["n_fill"] > 0)),
        (Reason.NO_CONSTANTS, "n_no_constants", counts["n_no_constants"] > 0),
        (Reason.LRM, "n_lrm", counts["n_lrm"] > 0),
    ):
        if (chosen := was_read & is_listed).any():
            rows = products[chosen]
            yield _part(rows, reason, mode=rows["mode"], n_records=counts[count][chosen].astype(float))
    if (has_lrm := was_read & (counts["n_lrm_axis"] > 0)).any():
        with_lrm = products[has_lrm].drop_duplicates("product")
        yield _part(with_lrm, Reason.LRM, n_records=with_lrm["n_lrm_axis"].astype(float))


def _grouped(parts: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The table's row for each satellite, processing and reason."""
    keys = ["satellite", "level2", *PROCESSING, "reason"]
    table = pa.Table.from_pandas(parts.assign(level2=is_level2(parts)), nthreads=1)
    totals = table.group_by(keys, use_threads=False).aggregate([
        ("whole", "sum"), ("unlisted", "sum"), ("n_records", "sum"), ("start", "min"), ("stop", "max"),
        ("mode", "distinct"), ("product", "count_distinct"),
    ])  # fmt: skip
    for row in totals.sort_by([(key, "ascending") for key in keys]).to_pylist():
        yield {key: row[key] for key in keys} | {
            "processing": processing_label(row),
            "start": row["start_min"],
            "stop": row["stop_max"],
            "n_products": row["whole_sum"],
            "n_unlisted": row["unlisted_sum"],
            "n_partial": row["product_count_distinct"] - row["whole_sum"] - row["unlisted_sum"],
            "n_records": None if row["n_records_sum"] is None else int(row["n_records_sum"]),
            "modes": ", ".join(mode for mode in MODES if mode in row["mode_distinct"]),
        }


def _paths(problems: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The table's row for each reason for which files or folders were passed over."""
    for reason, count in problems.drop_duplicates("path")["reason"].value_counts().sort_index().items():
        if reason != Reason.UNMOUNTED:
            yield {"reason": reason, "n_unlisted": count, "n_products": 0, "n_partial": 0, "modes": ""}
