"""A run's tables, and what it looked at. A finding is resolved only by a run that would have detected it."""

import os
from collections.abc import Collection, Mapping
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.names import known_name
from sral_batch.archive.paths import lies_in, lies_in_any
from sral_batch.archive.sources import path_from_text, printable
from sral_batch.config.model import SELECTION_LISTS, Config
from sral_batch.findings.model import FindingHistory
from sral_batch.intervals import IntervalSet
from sral_batch.physics.arrays import Mask
from sral_batch.results import Results
from sral_batch.tables.codes import CheckOutcome
from sral_batch.tables.frames import PROCESSING, in_ku_band, index_in, is_in, unix_seconds
from sral_batch.tables.storage import empty_table, to_frame

SELECTION_KEYS = (
    *SELECTION_LISTS, "start", "end", "archives", "keep_removed", "reference", "candidate", "catalogue", "band",
)  # fmt: skip
"""The config keys that decide what a run looks at."""
COLUMNS = (
    "product", "mode", "verdict", "satellite", "product_type", "level", "line", "collection", "platform", "timeliness",
    "start", "stop", "n_records", "n_fill", "n_compared", "fitted_calibration", "header_satellite", "superseded",
    "reason",
)  # fmt: skip
"""The columns of the products table that are loaded once for all detectors."""
NAME_COLUMNS = ["satellite", "product_type", *PROCESSING, "timeliness", "start", "stop"]
REMOVED = "removed"
"""The folder of a product that only keep_removed shows."""


def selection_of(config: Mapping[str, Any]) -> dict[str, Any]:
    """The part of a config that decides what a run looks at, as the history stores it."""
    return {key: config[key] for key in SELECTION_KEYS if key in config}


class Scope:
    """What a detector is given: the run's results and config, and tests of whether the run looked at something."""

    def __init__(self, results: Results, earlier: FindingHistory | None, left: Collection[str] = ()) -> None:
        self.results, self.config = results, results.config
        self.selection = selection_of(self.config.for_results())
        self.archives = [printable(archive) for archive in self.config.archives]
        self.earlier = earlier
        """The history before this run, with what has been reported marked so. None before the first run."""
        self.earlier_selections = earlier.selections if earlier else {}
        """Those of the history, by the key that its members give."""
        self.left = left
        """The products that have gone from the archives since the last run."""

    def reported(self, detector: str, columns: list[str] | None = None) -> pd.DataFrame:
        """The members of a detector that earlier runs have reported."""
        if self.earlier is None:
            return pd.DataFrame()
        members = self.earlier.members
        own = members.filter(pc.and_(pc.equal(members["detector"], detector), members["reported"]))
        frame: pd.DataFrame = own.select(columns or own.column_names).to_pandas()
        return frame

    @cached_property
    def products(self) -> pd.DataFrame:
        """The COLUMNS of the products table."""
        return self.results.frame("products", COLUMNS)

    def failed(self, *checks: str) -> pd.DataFrame:
        """The rows of these checks that have failed, or of all checks. See `_with_names` for their columns."""
        rows = self._failed
        return rows[rows["check"].isin(checks)] if checks and len(rows) else rows

    def not_run(self, check: str, *reasons: str) -> pd.DataFrame:
        """The rows of a check that were not run for one of these reasons. See `_with_names` for their columns."""
        is_own = (pc.field("check") == check) & (pc.field("outcome") == CheckOutcome.NOT_RUN.value)
        return self._with_names(self._unpassed.filter(is_own & pc.field("reason").isin(list(map(str, reasons)))))

    @cached_property
    def _unpassed(self) -> pa.Table:
        return self.results.table("unpassed_checks")

    @cached_property
    def _failed(self) -> pd.DataFrame:
        return self._with_names(self._unpassed.filter(pc.field("outcome") == CheckOutcome.FAILED.value))

    def _with_names(self, checks: pa.Table) -> pd.DataFrame:
        """Rows of the table checks with their products' NAME_COLUMNS.

        Where a fault lies within its product is then `fault_start` and `fault_stop`.
        """
        if not len(checks):  # Most runs have none, and pandas takes as long for no row as for a thousand.
            return _no_checks().copy(deep=False)
        rows = to_frame(checks).rename(columns={"start": "fault_start", "stop": "fault_stop"})
        products = index_in(rows["product"], self.products["product"])
        return pd.concat([rows, self.products[NAME_COLUMNS].take(products).reset_index(drop=True)], axis=1)

    def selected(self, names: "pd.Series[str]") -> Mask:
        """Which of these products the run selected."""
        return is_in(names, self.products["product"])

    def read(self, names: "pd.Series[str]") -> Mask:
        """Which of these products the run selected and could read."""
        return is_in(names, self.products["product"][self.products["mode"].notna()])

    def audited(self, names: "pd.Series[str]") -> Mask:
        """Which of these products had records compared in every Ku mode."""
        idle = self.products["product"][(self.products["n_compared"].fillna(0) == 0) & in_ku_band(self.products)]
        return self.read(names) & ~is_in(names, idle)

    def folders(self, names: "pd.Series[str]") -> Any:
        """The folder of each of these products, as categories. Null for a name that the run did not select."""
        return self._folders["folder"].array.take(index_in(names, self._folders["product"]), allow_fill=True)

    @cached_property
    def _folders(self) -> pd.DataFrame:
        rows = self.results.frame("products", ["product", "path", "present"]).drop_duplicates("product")
        folder = rows["path"].str.replace(r"/[^/]*$", "", regex=True).where(rows["present"].astype(bool), REMOVED)
        return pd.DataFrame({"product": rows["product"], "folder": folder.astype("category")})

    def gone(self, members: pd.DataFrame) -> Mask:
        """Which members' products have left the archive, as opposed to lying where this run did not look."""
        gone = ~self.selected(members["product"]) & (members["product"] != "").to_numpy(bool)
        looked_in, listing = cache(self._looked_in), cache(_listing)

        def has_left(product: str, folder: object) -> bool:
            if not self.config.selects(known_name(product)):
                return False
            if not isinstance(folder, str):
                return not self.passed_over
            if folder == REMOVED:
                return self.config.keep_removed
            listed = None if looked_in(folder) else listing(folder)
            return looked_in(folder) or (listed is not None and product not in listed)

        absent = members.loc[gone, ["product", "folder"]]
        gone[gone] = [has_left(product, folder) for product, folder in absent.itertuples(index=False)]
        return gone

    def other_gone(self, members: pd.DataFrame) -> Mask:
        """Which members' second products have left the archive. Their folders are not remembered."""
        earlier = {key: Config.model_validate(selection) for key, selection in self.earlier_selections.items()}
        same_archives = [key for key, config in earlier.items() if self._holds_archives(config)]
        gone = self.gone(members.assign(product=members["other"], folder=None))
        return gone & members["selection"].isin(same_archives).to_numpy(bool)

    @cached_property
    def passed_over(self) -> set[str]:
        """The folders and files that discovery passed over, which may hide products."""
        problems = self.results.frame("problems", ["stage", "path"])
        return {*problems["path"][problems["stage"] == "discovery"], *self.results.catalogue.notes.hidden}

    @cached_property
    def out_of_reach(self) -> pd.DataFrame:
        """The files that the archives hold and the run cannot reach, with the catalogue's columns on why."""
        return to_frame(self.results.catalogue.out_of_reach())

    @cached_property
    def awaited_products(self) -> "pd.Series[str]":
        """The products that are out of reach, but for those whose absence the user has accepted."""
        return self.out_of_reach["product"][self.out_of_reach["awaited"]].drop_duplicates()

    @cached_property
    def awaited(self) -> dict[str | None, list[tuple[float, float]]]:
        """By satellite, the sorted intervals of the awaited products that the run would select, and has no copy of."""
        products = self.awaited_products
        intervals: dict[str | None, list[tuple[float, float]]] = {}
        for name in filter(self.config.selects, map(known_name, products[~self.selected(products)])):
            intervals.setdefault(name.satellite, []).append((name.start.timestamp(), name.stop.timestamp()))
        return {satellite: sorted(each) for satellite, each in intervals.items()}

    def meets_awaited(self, satellite: str | None, members: pd.DataFrame) -> bool:
        """Whether a member lies where a product of this satellite is awaited.

        The middle of one must lie within the other, since neighbouring passes share some seconds.
        """
        if satellite not in self.awaited:
            return False
        first, last = np.array(self.awaited[satellite]).T
        starts, stops = unix_seconds(members["start"]), unix_seconds(members["stop"])
        middles, own = np.sort(first + last) / 2, (starts + stops) / 2
        holds_one = np.searchsorted(middles, starts) < np.searchsorted(middles, stops)
        lies_in_one = IntervalSet(self.awaited[satellite]).contains(own)
        return bool(((holds_one | lies_in_one) & ~np.isnan(own)).any())

    def _looked_in(self, folder: str) -> bool:
        return any(lies_in(folder, archive) for archive in self.archives) and not self.hides(folder)

    def hides(self, path: str) -> bool:
        """Whether this path, or a folder above it, was passed over."""
        return bool(self.passed_over) and lies_in_any(path, self.passed_over)

    def selects_as_much(
        self, members: pd.DataFrame, satellite: str | None = None, same_comparison: bool = False
    ) -> Mask:
        """For which members this run selects all that the run did which last detected them.

        With `satellite`, only that satellite counts. With `same_comparison`, reference and candidate must also be the
        same.
        """
        keys = members["selection"].unique()
        included = [key for key in keys if self._includes(self.earlier_selections[key], satellite, same_comparison)]
        return members["selection"].isin(included).to_numpy(bool)

    def lacks_a_band_of(self, members: pd.DataFrame) -> Mask:
        """For which members the run that last detected them audited a band that this one does not."""
        keys, bands = members["selection"].unique(), set(self.config.band)
        wider = [key for key in keys if set(self.earlier_selections[key].get("band", ())) - bands]
        return members["selection"].isin(wider).to_numpy(bool)

    def _includes(self, selection: dict[str, Any], satellite: str | None, same_comparison: bool) -> bool:
        """Whether this run's selection includes an earlier one."""
        now, then = self.config, Config.model_validate(selection | ({"satellite": [satellite]} if satellite else {}))
        earlier, later = (_admitted(config) for config in (then, now))
        return (
            all(not later[key] or (earlier[key] and earlier[key] <= later[key]) for key in SELECTION_LISTS)
            and (now.start is None or (then.start is not None and now.start <= then.start))
            and (now.end is None or (then.end is not None and then.end <= now.end))
            and now.keep_removed >= then.keep_removed
            and (not same_comparison or (now.reference, now.candidate) == (then.reference, then.candidate))
            and self._holds_archives(then)
        )

    def _holds_archives(self, then: Config) -> bool:
        """Whether this run's archives include an earlier run's.

        An archive that is missing has moved if another has come. If none has, it may only be unmounted.
        """
        now = self.config.archives
        others = bool({*now} - {*then.archives})
        return all(
            any(lies_in(old, new) for new in now) or (others and os.path.isabs(old) and not os.path.exists(old))
            for old in then.archives
        )


@cache
def _no_checks() -> pd.DataFrame:
    """The columns of `Scope._with_names`, with no row."""
    checks = empty_table("checks").rename_columns({"start": "fault_start", "stop": "fault_stop"})
    return pd.concat([to_frame(checks), to_frame(empty_table("products").select(NAME_COLUMNS))], axis=1)


def _admitted(config: Config) -> dict[str, set[object]]:
    """The values that a config selects, by key. An empty set admits all."""
    admitted: dict[str, set[object]] = {key: set(getattr(config, key)) for key in SELECTION_LISTS}
    admitted["cycles"] = set(config.cycle_numbers)
    admitted["level"] = admitted["level"] or {"L1B", "L1A", "L1B-S"}
    return admitted


def _listing(folder: str) -> set[str] | None:
    """The products that the names in a folder stand for. None if it is unreadable, or empty: it may be unmounted."""
    try:
        return {name[:94] for name in os.listdir(path_from_text(folder))} or None
    except OSError:
        return None
