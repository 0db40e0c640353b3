"""The offsets of Level-2 sigma0, once Level 1 has had its say, and the changes of the system bias."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from sral_batch.conclusions import level2_pairs, level2_sources
from sral_batch.conclusions.results import Results
from sral_batch.conclusions.series import chains
from sral_batch.tables import storage
from sral_batch.tables.rows.level2 import Level2OffsetRow, Sigma0Offset
from sral_batch.tables.rows.series import ChangeRow

FROM_PRODUCTS = [key for key in Level2OffsetRow.__annotations__ if key not in Sigma0Offset.__annotations__]
SAME_BIAS_DB = 1e-6
"""A bias is stated, not measured, so any change counts but that of a number's type."""


def conclude(results: Results) -> None:
    if not any(name.level == "L2" for name in results.selected):
        return
    witnesses = level2_sources.witnesses(
        results.frame("level2_sources"), _products(results, level2_sources.COLUMNS, level2=False)
    )
    about = _products(results, ("product", *FROM_PRODUCTS)).drop_duplicates("product").set_index("product")

    # A mission has millions of rows, so they pass through in blocks, and little of each is kept.
    terms = level2_pairs.Terms(about.index)
    with storage.writing(results.folder, "level2_offsets") as table:
        for own in level2_pairs.blocks(results, "level2_own_offsets"):
            rows = level2_sources.settled(own, witnesses, results.settings.calibrations).join(about, on="product")
            table.add_table(storage.table_of("level2_offsets", rows))
            terms.add(rows)
    level2_pairs.conclude(results, terms)
    stated = _products(results, chains.COLUMNS).merge(terms.biases(), on=["product", "mode"])
    results.add("changes", list(_bias_changes(stated)))


def _products(results: Results, columns: Sequence[str], level2: bool = True) -> pd.DataFrame:
    products = results.frame("products", list(dict.fromkeys(("level", *columns))))
    return products[(products.pop("level") == "L2") == level2]


def _bias_changes(products: pd.DataFrame) -> Iterator[ChangeRow]:
    """Between products that state one. A header gives it, so a product needs no audited record to be in a series."""
    for keys, rows in chains.time_series(products.assign(fixed_calibration="")):
        steps = np.diff(rows["system_bias_db"].to_numpy(np.float64))
        for at in np.flatnonzero(np.abs(steps) > SAME_BIAS_DB):
            old, new = rows.iloc[at : at + 2].to_dict("records")
            yield ChangeRow(
                **keys,
                quantity="system_bias",
                time=new["start"],
                step_db=round(float(steps[at]), 10),
                drift_doubt_db=0.0,
                product_before=old["product"],
                product_after=new["product"],
                header_changes=chains.header_changes(old, new),
            )
