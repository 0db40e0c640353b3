"""The commands that next steps suggest, filled in with a run's own paths and settings."""

from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import pandas as pd

from sral_batch import shell
from sral_batch.archive.sources import path_from_text
from sral_batch.config.model import SELECTED_FIELDS, Config, is_selectable
from sral_batch.config.s3_endpoint import is_named_by_environment
from sral_batch.config.spelling import is_remote

FILE_COLUMNS = ["product", "path", "present"]
"""The columns of the products table that `openable_paths` needs."""
EXPLAIN_KEYS = ("tolerance_db", "target_calibration", "calibrations")


def openable_paths(products: pd.DataFrame, inventory: pd.DataFrame, config: Config) -> "pd.Series[str]":
    """By product, the path or address that `explain` can open with no config file.

    A removed product has none, and nor has one that shares its zip or tar with others.
    """
    files = inventory.drop_duplicates(["product", "path"])["path"]
    usable = products[products["present"].fillna(True) & ~products["path"].isin(files[files.duplicated()])]
    own_endpoint = config.s3_endpoint and not is_named_by_environment(config.s3_endpoint)
    if config.s3_anonymous or config.eumetsat_url or config.ca_bundle or own_endpoint:
        usable = usable[~usable["path"].map(is_remote).astype(bool)]
    return usable.drop_duplicates("product").set_index("product")["path"]


def explain_command(products: Iterable[str], paths: "pd.Series[str]", config: Config) -> str | None:
    """The command that explains, as the run judged it, the first of these products that is in `paths`, if any is."""
    path = next((paths[product] for product in products if product in paths.index), None)
    changed = {
        key: value for key in EXPLAIN_KEYS if (value := getattr(config, key)) != Config.model_fields[key].default
    }
    return None if path is None else shell.command("explain", path_from_text(path), **changed)


def fit_command(product: Mapping[Any, Any], config: Config) -> str:
    """The command that learns constants from the products of this one's satellite, level and processing."""
    values = {key: product[column] for key, column in SELECTED_FIELDS.items() if key != "timeliness"}
    values = {key: value for key, value in values.items() if is_selectable(key, value)}
    name = "-".join(values.values()).lower()
    return shell.command("fit", config.out, **values, name=name, to=Path(config.out, "learnt.yaml"))
