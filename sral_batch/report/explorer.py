"""Every product, packed for the timeline that templates/explorer.js draws.

Names and numbers go as planes of bytes: first bytes, then second bytes, and so on. Neighbours in time differ in
few of those, so that a product deflates to under 20 bytes.
"""

import base64
import json
import zlib
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sral_batch.report.states import SHOWN_STATES
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import is_level2, modes_in, severities

NAME_LENGTH = 94
MAX_PRODUCTS = 250_000
"""Beyond this many products, the consistent ones are thinned."""
MAX_MESSAGE_BYTES = 300_000
NO_NUMBER = -(2**31)
QUANTITIES = {
    "median": "residual_median_db",
    "worst": "worst_db",
    "sig0_cal": "sig0_cal_mean_db",
    "offset": "offset_db",
}


@dataclass(frozen=True)
class Explorer:
    """The data of the timeline, as the page embeds it."""

    legend: str
    """What the numbers in `packed` stand for, as JSON."""
    packed: str
    """The deflated planes of bytes, in base 64."""
    n_products: int
    n_thinned: int


def worst_residual(products: pd.DataFrame) -> "pd.Series[float]":
    """For each row of the products table, the residual that is furthest from zero, with its sign."""
    low, high = products["residual_min_db"], products["residual_max_db"]
    return high.where(high >= -low, low)


def explorer(products: pd.DataFrame, tolerance_db: float, most: int = MAX_PRODUCTS) -> Explorer:
    """Pack the products table for the timeline, with consistent products thinned if there are more than `most`."""
    rows = products.assign(worst_db=worst_residual(products), rank=severities(products))
    rows, n_thinned = _thinned(rows, most)
    keys = ["satellite", "level", "line", "collection", "platform", "timeliness"]
    rows = rows.assign(group=rows.groupby(keys, dropna=False).ngroup())
    each = rows.drop_duplicates("product").sort_values(["group", "start", "product"])
    place = pd.Index(each["product"]).get_indexer(rows["product"])
    examples = each.drop_duplicates("group")
    groups = [
        {"satellite": satellite, "processing": " ".join(words), "level": "Level 2" if level2 else "Level 1"}
        for (satellite, *words), level2 in zip(examples[keys].fillna("?").to_numpy(), is_level2(examples), strict=True)
    ]
    cause, causes = pd.factorize(rows["cause"])
    message, messages = _messages(rows)
    by_row = {"verdict": rows["rank"].to_numpy(np.int64) + 1, "cause": cause + 1, "message": message + 1}
    by_row["by record"] = rows["offsets_by_record"].to_numpy(np.int64, na_value=0)
    failed, failed_checks = pd.factorize(each["failed_checks"])
    columns: dict[str, NDArray[Any]] = {
        "state": each["state_rank"].to_numpy(),
        "failed": failed,
        "group": pd.factorize(each["group"])[0],
        "superseded": each["superseded"].fillna(False).to_numpy(bool),
        "absent": ~each["present"].fillna(True).to_numpy(bool),
    }
    modes = modes_in(products)
    for mode in modes:
        # An unreadable product has no mode, and shows under each.
        chosen = (rows["mode"].fillna(mode) == mode).to_numpy()
        for name, values in by_row.items():
            columns[f"{mode} {name}"] = _by_product(values[chosen], place[chosen], len(each), 0)
        for name, column in QUANTITIES.items():
            thousandths = np.clip(np.round(rows[column].to_numpy(np.float64)[chosen] * 1000), -2e9, 2e9)
            values = np.nan_to_num(thousandths, nan=NO_NUMBER)
            columns[f"{mode} {name}"] = _by_product(values, place[chosen], len(each), NO_NUMBER)
    # The differences wrap around in 32 bits, as the sums do in the browser.
    relative_to = _relative_to(modes)
    columns |= {name: columns[name] - columns[base] for name, base in relative_to.items()}
    names = np.frombuffer("".join(each["product"].tolist()).encode("ascii", "replace"), np.uint8)
    planes = [names.reshape(len(each), NAME_LENGTH).T]
    planes += [values.astype("<i4").view(np.uint8).reshape(-1, 4).T for values in columns.values()]
    legend = {
        "n": len(each),
        "columns": list(columns),
        "relative": relative_to,
        "modes": modes,
        "groups": groups,
        "verdicts": [verdict.value for verdict in Verdict],
        "states": SHOWN_STATES,
        "failed": list(failed_checks),
        "causes": list(causes),
        "messages": messages,
        "tolerance": tolerance_db,
    }
    return Explorer(
        json.dumps(legend, ensure_ascii=False), base64.b64encode(_deflated(planes)).decode(), len(each), n_thinned
    )


def _relative_to(modes: list[str]) -> dict[str, str]:
    """The columns that are packed as their small difference from another, in the order in which they are restored."""
    to_first_mode = {f"{mode} {name}": f"{modes[0]} {name}" for mode in modes[1:] for name in ("median", "sig0_cal")}
    return to_first_mode | {f"{mode} worst": f"{mode} median" for mode in modes}


def _deflated(planes: list[NDArray[np.uint8]]) -> bytes:
    # Runs and Huffman codes are all that helps here, and take a tenth of the time of a search for matches.
    packer = zlib.compressobj(strategy=zlib.Z_RLE)
    return b"".join(packer.compress(plane.tobytes()) for plane in planes) + packer.flush()


def _by_product(values: NDArray[Any], place: NDArray[np.intp], length: int, empty: int) -> NDArray[np.int32]:
    """A column with a value for each product: `values` at the positions `place`, and `empty` elsewhere."""
    column = np.full(length, empty, np.int32)
    column[place] = values
    return column


def _thinned(rows: pd.DataFrame, most: int) -> tuple[pd.DataFrame, int]:
    """Drop consistent products, evenly in time, to leave about `most`. Returns the rows and the number dropped."""
    if len(rows) <= most or (total := rows["product"].nunique()) <= most:
        return rows, 0
    ordered = rows.drop_duplicates("product")
    consistent = ordered[ordered["shown_state"] == Verdict.CONSISTENT].sort_values("start")["product"]
    room = min(max(most - (total - len(consistent)), most // 25), len(consistent))
    dropped = np.delete(consistent.to_numpy(), np.linspace(0, len(consistent) - 1, room).astype(int))
    return rows[~rows["product"].isin(dropped)], len(dropped)


def _messages(rows: pd.DataFrame) -> tuple[NDArray[np.intp], list[str]]:
    """Each row's position in a list of as many messages as fit, or -1; and that list. Verdicts take turns in it."""
    distinct = rows.loc[rows["message"].fillna("") != "", ["message", "verdict"]].drop_duplicates("message")
    texts = distinct["message"].iloc[np.argsort(distinct.groupby("verdict").cumcount().to_numpy(), kind="stable")]
    texts = texts[texts.str.len().clip(upper=600).cumsum() <= MAX_MESSAGE_BYTES]
    return pd.Index(texts).get_indexer(rows["message"]), [text[:600] for text in texts]
