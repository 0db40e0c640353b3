"""The table unchecked: all that a run was asked about and did not check, by reason.

A product is checked if any of its records was compared with the radar budget. Every other product of the inventory
counts in `n_products` of exactly one row, so that the two add up.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import known_name
from sral_batch.errors import Reason
from sral_batch.physics.channels import MODES
from sral_batch.results import Results
from sral_batch.tables.frames import PROCESSING, is_in, processing_labels
from sral_batch.tables.storage import frame_of_rows

NAME_COLUMNS = ["product", "satellite", "product_type", *PROCESSING, "start", "stop"]
COUNT_COLUMNS = ["n_compared", "n_fill", "n_no_constants", "n_lrm", "n_lrm_axis"]
PRECEDENCE = (Reason.NO_CONSTANTS, Reason.LRM, Reason.NO_VALID_RECORD)
"""Where the modes of an unchecked product have different reasons, the first of these is the product's."""
REASON_OF_STATUS = {"filtered": Reason.FILTERED, "unsupported": Reason.UNSUPPORTED, "selected": Reason.UNACCOUNTED}
"""For a product of the inventory that has no row in the products table."""


def add_unchecked(results: Results) -> None:
    """Add the table unchecked, from the tables inventory, products, missing and problems."""
    products = results.frame("products", [*NAME_COLUMNS, "mode", "reason", *COUNT_COLUMNS])
    products[COUNT_COLUMNS] = products[COUNT_COLUMNS].fillna(0)
    inventory = results.frame("inventory", [*NAME_COLUMNS, "status"])
    parts = [
        *_whole_products(products, inventory),
        *_records(products[products["mode"].notna()]),
        _part(results.frame("missing", NAME_COLUMNS), Reason.MISSING, unlisted=True),
    ]
    if results.volumes.unmounted:
        parts.append(_part(_on_unmounted_volumes(results, products), Reason.UNMOUNTED, unlisted=True))
    if found := [part for part in parts if part is not None]:
        results.add("unchecked", _grouped(pd.concat(found, ignore_index=True)))
    paths = results.frame("problems", ["path", "reason"]).drop_duplicates("path")
    paths = paths[paths["reason"] != Reason.UNMOUNTED]
    counts = {"n_products": 0, "n_partial": 0, "modes": ""}
    results.add(
        "unchecked", [{"reason": key, "n_unlisted": len(each)} | counts for key, each in paths.groupby("reason")]
    )


def n_checked(products: pd.DataFrame) -> int:
    """Count the checked products in the products table."""
    return int(products["product"][products["n_compared"] > 0].nunique())


def _on_unmounted_volumes(results: Results, products: pd.DataFrame) -> pd.DataFrame:
    """The products that the run would have selected, were their volumes mounted, and has no copy or extract of."""
    lacking = pd.Series(
        sorted({each.product for volume in results.volumes.unmounted for each in volume.files}), dtype="str"
    )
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


def _whole_products(products: pd.DataFrame, inventory: pd.DataFrame) -> Iterator[pd.DataFrame | None]:
    """The products of which no record was compared, each once."""
    idle = products[~is_in(products["product"], products["product"][products["n_compared"] > 0])]
    rank = idle["reason"].map({reason.value: at for at, reason in enumerate(PRECEDENCE)})
    idle = idle.loc[rank.sort_values(kind="stable").index].drop_duplicates("product")
    n_records = np.where(idle["mode"].notna(), 0, np.nan)  # Those of a product that was read are added by `_records`.
    yield _part(idle, idle["reason"].fillna(Reason.UNACCOUNTED), whole=True, n_records=n_records)
    rest = inventory[~is_in(inventory["product"], products["product"])].drop_duplicates("product")
    yield _part(rest, rest["status"].map(REASON_OF_STATUS).fillna(Reason.UNACCOUNTED), whole=True)


def _records(modes: pd.DataFrame) -> Iterator[pd.DataFrame | None]:
    """The records and modes that were not compared, from the rows of the products that were read."""
    is_void = modes["reason"] == Reason.NO_VALID_RECORD
    for reason, counts, is_listed in (
        (Reason.NO_VALID_RECORD, modes["n_fill"], is_void),
        (Reason.NO_ENHANCED_FILE, modes["n_fill"], modes["reason"] == Reason.NO_ENHANCED_FILE),
        (Reason.NO_BAND, modes["n_fill"], modes["reason"] == Reason.NO_BAND),
        (Reason.OLD_EXTRACT, modes["n_fill"], modes["reason"] == Reason.OLD_EXTRACT),
        (Reason.FILL, modes["n_fill"], ~is_void & (modes["n_fill"] > 0)),
        (Reason.NO_CONSTANTS, modes["n_no_constants"], modes["n_no_constants"] > 0),
        (Reason.LRM, modes["n_lrm"], modes["n_lrm"] > 0),
    ):
        if is_listed.any():
            rows = modes[is_listed]
            yield _part(rows, reason, mode=rows["mode"], n_records=counts[is_listed].astype(float))
    with_lrm = modes[modes["n_lrm_axis"] > 0].drop_duplicates("product")
    yield _part(with_lrm, Reason.LRM, n_records=with_lrm["n_lrm_axis"].astype(float))


def _grouped(parts: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The table's row for each satellite, processing and reason."""
    parts["level2"] = parts["product_type"].str.startswith("SR_2")
    for _, rows in parts.groupby(["satellite", "level2", *PROCESSING, "reason"], dropna=False):
        n_whole, n_unlisted, modes = int(rows["whole"].sum()), int(rows["unlisted"].sum()), set(rows["mode"].unique())
        yield {
            "satellite": rows["satellite"].iloc[0],
            "processing": processing_labels(rows.head(1))[0],
            "reason": rows["reason"].iloc[0],
            "n_products": n_whole,
            "n_records": int(rows["n_records"].sum()) if rows["n_records"].notna().any() else None,
            "start": rows["start"].min(),
            "stop": rows["stop"].max(),
            "n_partial": rows["product"].nunique() - n_whole - n_unlisted,
            "modes": ", ".join(mode for mode in MODES if mode in modes),
            "n_unlisted": n_unlisted,
        }
