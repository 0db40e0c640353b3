"""What a run looked at. A finding is resolved only by a run that would have seen it."""

import os
from collections.abc import Mapping
from functools import cache, cached_property
from pathlib import PurePosixPath
from typing import Any

import pandas as pd

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import path_from_text, printable
from sral_batch.config.model import SELECTION_LISTS, Config
from sral_batch.physics.arrays import Mask
from sral_batch.results import Results
from sral_batch.tables.frames import index_in, is_in

VIEW_KEYS = (*SELECTION_LISTS, "start", "end", "archives", "keep_removed", "reference", "candidate", "catalogue")
COLUMNS = (
    "product", "mode", "verdict", "satellite", "product_type", "level", "line", "collection", "platform", "timeliness",
    "start", "stop", "n_records", "n_fill", "n_no_constants", "n_compared", "fitted_calibration", "header_satellite",
    "superseded",
)  # fmt: skip
REMOVED = "removed"
"""The folder of a product that only keep_removed shows."""


def view_of(config: Mapping[str, Any]) -> dict[str, Any]:
    return {key: config[key] for key in VIEW_KEYS if key in config}


def lies_in(path: str, folder: str) -> bool:
    return path == folder or path.startswith(folder.rstrip("/") + "/")


class Scope:
    def __init__(self, results: Results) -> None:
        self.results, self.config = results, results.config
        self.archives = [printable(archive) for archive in self.config.archives]
        self.views: dict[str, dict[str, Any]] = {}
        """Those of earlier runs."""

    @cached_property
    def products(self) -> pd.DataFrame:
        return self.results.frame("products", COLUMNS)

    def selected(self, names: "pd.Series[str]") -> Mask:
        return is_in(names, self.products["product"])

    def read(self, names: "pd.Series[str]") -> Mask:
        return is_in(names, self.products["product"][self.products["mode"].notna()])

    def folders(self, names: "pd.Series[str]") -> Any:
        """Where these products lie, as categories; null for what is no product."""
        return self._folders["folder"].array.take(index_in(names, self._folders["product"]), allow_fill=True)

    @cached_property
    def _folders(self) -> pd.DataFrame:
        rows = self.results.frame("products", ["product", "path", "present"]).drop_duplicates("product")
        folder = rows["path"].str.replace(r"/[^/]*$", "", regex=True).where(rows["present"].astype(bool), REMOVED)
        return pd.DataFrame({"product": rows["product"], "folder": folder.astype("category")})

    def gone(self, members: pd.DataFrame) -> Mask:
        """Whose products have left the archive, as opposed to lying where this run did not look."""
        gone = ~self.selected(members["product"]) & (members["product"] != "").to_numpy(bool)
        looked_in, listing = cache(self._looked_in), cache(_listing)

        def has_left(product: str, folder: object) -> bool:
            if not self.config.selects(known_name(product)):
                return False
            if not isinstance(folder, str):
                return not self.passed_over
            if folder == REMOVED:
                return self.config.keep_removed
            held = None if looked_in(folder) else listing(folder)
            return looked_in(folder) or (held is not None and product not in held)

        absent = members.loc[gone, ["product", "folder"]]
        gone[gone] = [has_left(product, folder) for product, folder in absent.itertuples(index=False)]
        return gone

    def other_gone(self, members: pd.DataFrame) -> Mask:
        """The same for their second products, whose folders are not remembered."""
        same_archives = [key for key, view in self.views.items() if self._holds_archives(Config.model_validate(view))]
        gone = self.gone(members.assign(product=members["other"], folder=None))
        return gone & members["view"].isin(same_archives).to_numpy(bool)

    @cached_property
    def passed_over(self) -> set[str]:
        """The folders and files that may hide products."""
        problems = self.results.frame("problems", ["stage", "path"])
        return set(problems["path"][problems["stage"] == "discovery"])

    def _looked_in(self, folder: str) -> bool:
        return any(lies_in(folder, archive) for archive in self.archives) and not self.hides(folder)

    def hides(self, path: str) -> bool:
        """Whether it, or a folder above it, was passed over."""
        return not self.passed_over.isdisjoint((path, *map(str, PurePosixPath(path).parents)))

    def as_wide(self, members: pd.DataFrame, satellite: str | None = None, sides: bool = False) -> Mask:
        """For which of them this run selects all that the run did which saw them; with `sides`, on the same sides."""
        wide = [key for key in members["view"].unique() if self._takes_in(self.views[key], satellite, sides)]
        return members["view"].isin(wide).to_numpy(bool)

    def _takes_in(self, view: dict[str, Any], satellite: str | None, sides: bool) -> bool:
        now, then = self.config, Config.model_validate(view | ({"satellite": [satellite]} if satellite else {}))
        earlier, later = (_admitted(config) for config in (then, now))
        return (
            all(not later[key] or (earlier[key] and earlier[key] <= later[key]) for key in SELECTION_LISTS)
            and (now.start is None or (then.start is not None and now.start <= then.start))
            and (now.end is None or (then.end is not None and then.end <= now.end))
            and now.keep_removed >= then.keep_removed
            and (not sides or (now.reference, now.candidate) == (then.reference, then.candidate))
            and self._holds_archives(then)
        )

    def _holds_archives(self, then: Config) -> bool:
        """One that is missing has moved if another has come. If not, it may only be unmounted."""
        now = self.config.archives
        others = bool({*now} - {*then.archives})
        return all(
            any(lies_in(old, new) for new in now) or (others and os.path.isabs(old) and not os.path.exists(old))
            for old in then.archives
        )


def _admitted(config: Config) -> dict[str, set[object]]:
    """By key. An empty set admits all."""
    admitted: dict[str, set[object]] = {key: set(getattr(config, key)) for key in SELECTION_LISTS}
    bounds = (map(int, text.split("-")) for text in config.cycles)
    admitted["cycles"] = {cycle for first, last in bounds for cycle in range(first, last + 1)}
    admitted["level"] = admitted["level"] or {"L1B", "L1A", "L1B-S"}
    return admitted


def _listing(folder: str) -> set[str] | None:
    """The products that the names in a folder stand for. None if that says nothing: an empty one may be unmounted."""
    try:
        return {name[:94] for name in os.listdir(path_from_text(folder))} or None
    except OSError:
        return None
