"""The tables level2_pairs and level2_pair_cycles.

Once every product's calibration is known, each measured difference of sigma0 is split into constants, system bias and
the rest, and pooled by cycle.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import pandas as pd

from sral_batch.physics.channels import KU_MODES
from sral_batch.results import Results
from sral_batch.tables import storage
from sral_batch.tables.rows.level2 import LEVEL2_CYCLE_KEYS, LEVEL2_PARTS

ROLES = ("reference", "candidate")
POOLED_BY = [*LEVEL2_CYCLE_KEYS, "has_constants", "has_bias"]
"""Pairs whose split is not known are pooled apart, so that the parts of every row add up."""
MEANS = ["delta_mean_db", *LEVEL2_PARTS]


class OffsetLookup:
    """The calibration, constants and system bias of every product and variable.

    Names are kept as numbers, to save memory. Add all blocks before the first look-up.
    """

    def __init__(self, products: "pd.Index[str]") -> None:
        self._products = products
        self._codes: dict[str, int] = {}
        self._blocks: list[pd.DataFrame] = []

    def add(self, offsets: pd.DataFrame) -> None:
        """Add a block of level2_offsets."""
        block = offsets[["constants_db", "system_bias_db"]].assign(
            **self._keys(offsets["product"], offsets["variable"]),
            calibration=self._encode(offsets["calibration"]),
            mode=pd.Categorical(offsets["mode"], KU_MODES),
            # In LRM a SAR variable has the other mode's bias.
            is_stated=(offsets["has_system_bias"].fillna(False) & (offsets["n_lrm"] == 0)).astype(bool),
        )
        self._blocks.append(block)

    def of(self, products: "pd.Series[str]", variables: "pd.Series[str]") -> pd.DataFrame:
        """Look up each product and variable. The result has the index of `products`."""
        found = pd.DataFrame(self._keys(products, variables), products.index).join(self._table, on=["at", "variable"])
        return found.assign(calibration=found["calibration"].map(dict(enumerate(self._codes))))

    def biases(self) -> pd.DataFrame:
        """The system bias that each product states for each mode."""
        if not self._blocks:
            return pd.DataFrame({"product": self._products[:0], "mode": self._products[:0], "system_bias_db": []})
        stated = self._table[self._table["is_stated"]].dropna(subset="system_bias_db")
        stated = stated.reset_index().drop_duplicates(["at", "mode"])
        modes = stated["mode"].astype(str)
        return stated[["system_bias_db"]].assign(product=self._products.take(stated["at"].to_numpy()), mode=modes)

    @cached_property
    def _table(self) -> pd.DataFrame:
        return pd.concat(self._blocks).set_index(["at", "variable"]).sort_index()

    def _keys(self, products: "pd.Series[str]", variables: "pd.Series[str]") -> dict[str, Any]:
        return {"at": self._products.get_indexer(pd.Index(products)), "variable": self._encode(variables)}

    def _encode(self, words: "pd.Series[str]") -> "pd.Series[int]":
        """Replace each name by its number, and null by -1."""
        for word in words.dropna().unique():
            self._codes.setdefault(word, len(self._codes))
        return words.map(self._codes).fillna(-1).astype("int32")


def add_pair_tables(results: Results, lookup: OffsetLookup) -> None:
    """Write level2_pairs and level2_pair_cycles, from level2_differences."""
    sums = []
    with storage.writing(results.folder, "level2_pairs") as table:
        for differences in read_blocks(results, "level2_differences"):
            pairs = _split_difference(differences, lookup)
            table.add_table(storage.table_of("level2_pairs", pairs))
            sums.append(_summed(_weighted(pairs[pairs["n_matched"] > 0])))
    if sums:
        results.add("level2_pair_cycles", _pooled(_summed(pd.concat(sums))))


def read_blocks(results: Results, name: str) -> Iterator[pd.DataFrame]:
    """Read a table one row group at a time."""
    return map(storage.to_frame, results.row_groups(name))


def join_remarks(first: "pd.Series[str]", second: "pd.Series[str] | str") -> "pd.Series[str]":
    """Join remarks row by row, with a semicolon where neither is empty."""
    return (first + second).mask((first != "") & (second != ""), first + "; " + second)


def _split_difference(pairs: pd.DataFrame, lookup: OffsetLookup) -> pd.DataFrame:
    """Split each measured difference into the change of constants, the change of system bias, and the rest."""
    old, new = (lookup.of(pairs[role], pairs["variable"]) for role in ROLES)
    measured = pairs["delta_mean_db"].notna()
    # constants_db is the target minus each calibration, hence the order.
    constants = (old["constants_db"] - new["constants_db"]).round(10).where(measured) + 0.0
    bias = (new["system_bias_db"] - old["system_bias_db"]).round(10).where(measured) + 0.0
    message = pairs["message"]
    for role, known in zip(ROLES, (old, new), strict=True):
        for column, what in (("constants_db", "constants are"), ("system_bias_db", "system bias is")):
            remark = f"the {role}'s {what} not known"
            message = message.mask(measured & known[column].isna(), join_remarks(message, remark))
    return pairs.assign(
        reference_calibration=old["calibration"],
        candidate_calibration=new["calibration"],
        delta_constants_db=constants,
        delta_system_bias_db=bias,
        delta_unexplained_db=pairs["delta_mean_db"] - constants - bias,
        message=message,
    )


def _weighted(pairs: pd.DataFrame) -> pd.DataFrame:
    """Each pair's means and mean square, times its number of twins, so that they can be summed."""
    weights = pairs["n_matched"].astype(float)
    return pairs[[*LEVEL2_CYCLE_KEYS, "start", "stop", "n_matched"]].assign(
        has_constants=pairs["delta_constants_db"].notna(),
        has_bias=pairs["delta_system_bias_db"].notna(),
        n_pairs=1,
        squares=weights * (pairs["delta_std_db"] ** 2 + pairs["delta_mean_db"] ** 2),
        **{key: weights * pairs[key] for key in MEANS},
    )


def _summed(weighted: pd.DataFrame) -> pd.DataFrame:
    """Sum weighted rows by POOLED_BY. The result can be summed again."""
    groups = weighted.groupby(POOLED_BY, dropna=False)
    sums = groups[["n_pairs", "n_matched", "squares", *MEANS]].sum(min_count=1)
    return sums.assign(start=groups["start"].min(), stop=groups["stop"].max()).reset_index()


def _pooled(sums: pd.DataFrame) -> pd.DataFrame:
    """Turn weighted sums back into means and a standard deviation."""
    weights = sums["n_matched"].astype(float)
    means = {key: sums[key] / weights for key in MEANS}
    variance = sums["squares"] / weights - means["delta_mean_db"] ** 2
    return sums.assign(**means, delta_std_db=variance.clip(lower=0) ** 0.5)
