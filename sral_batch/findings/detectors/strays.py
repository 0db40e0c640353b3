"""Detect strays: single products whose sig0_cal lies far off their series."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.archive.names import ProductName, known_name
from sral_batch.findings.detection import Detection, audited_again, members_of
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.frames import index_in, is_in, records_of
from sral_batch.trends.strays import strays
from sral_batch.wording import counted, period, stream_label


def stream_of(name: ProductName) -> str:
    """The satellite, product type, line and timeliness of a product."""
    return f"{name.satellite} {name.product_type} {name.line} {name.timeliness}"


def detect_strays(scope: Scope) -> Iterator[Detection]:
    """Detect the strays, by stream."""
    if (failed := scope.failed("sig0_cal")).empty:
        return
    rows = strays(scope.results)
    rows = rows[is_in(rows["product"], failed["product"])]
    names = [known_name(product) for product in rows["product"]]
    rows = rows.assign(start=rows["time"], stop=[name.stop for name in names], stream=list(map(stream_of, names)))
    steps = scope.reported("step")
    for stream, own in rows.groupby("stream"):
        furthest = records_of(own.iloc[[int(own["off_db"].abs().argmax())]])[0]
        name, once = known_name(furthest["product"]), own.drop_duplicates("product")
        processing = " ".join(filter(None, (name.line, name.collection, name.platform, name.timeliness)))
        message = (
            f"{stream_label(name.satellite, name.product_type)} {processing}: sig0_cal lies far off its series in"
            f" {counted(len(once))} {period(once)}. It is {furthest['sig0_cal_db']:.2f} dB where"
            f" {furthest['fit_db']:.2f} dB is expected{' in the furthest' * (len(once) > 1)}."
        )
        if own["is_newest"].any():
            message += " The newest product is off, so this may be the start of a step."
        description = Description(
            topic=str(stream),
            message=message,
            title=f"sig0_cal is off by {furthest['off_db']:+.2f} dB",
            next_step="Leave it out of your analysis: sigma0 is off by as much. Ask the provider for another issue.",
            satellite=name.satellite,
            processing=processing,
            mode=furthest["mode"] if own["mode"].nunique() == 1 else None,
            size_db=furthest["off_db"],
        )
        told = [_told_as_step(row, steps) for row in records_of(once)]
        yield Detection(description, members_of(once, size_db=once["off_db"], reported=told))


def _told_as_step(stray: dict[str, Any], steps: pd.DataFrame) -> bool:
    """Whether a stray is all that is left of one side of a step that has been reported."""
    if steps.empty:
        return False
    # What is left from before a rise is too low, and is the first of its series. What is left from after is too high.
    same_way = steps["size_db"] * stray["off_db"] * (-1 if stray["is_first"] else 1) > 0
    no_larger = 1.5 * steps["size_db"].abs() >= abs(stray["off_db"])
    within = (steps["start"] <= stray["start"]) & (stray["start"] <= steps["stop"])
    there = within if stray["is_first"] else steps["product"] == stray["product"]
    told = steps["product"][there & same_way & no_larger]
    return any(stream_of(known_name(product)) == stray["stream"] for product in told)


def match_by_product(members: pd.DataFrame, earlier: pd.DataFrame) -> Indices:
    """For each member, the position of the earlier one with the same product, or -1. Its size moves with the fit."""
    return np.asarray(index_in(members["product"], earlier["product"]))


def fitted_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which strays are gone, or fit their series now. One that is still left out may lie just under the limit."""
    points = scope.results.frame("trend_points", ["product", "left_out"])
    return audited_again(scope, members) & ~is_in(
        members["product"], points["product"][points["left_out"].astype(bool)]
    )
