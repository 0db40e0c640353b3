"""Detect the products that fail any check of which no other detector tells. A new check needs no line here."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import pandas as pd

from sral_batch.findings.detection import Detection, by_processing, members_of
from sral_batch.findings.model import Description
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Mask
from sral_batch.tables.codes import Fault
from sral_batch.tables.frames import is_in, records_of
from sral_batch.wording import counted, period, sentence

TOLD_ELSEWHERE = ("readable", "budget", "valid_records", "repeats", "sig0_cal", "streams")
"""The checks that have a detector of their own. So have those between two processings."""


class _Wording(NamedTuple):
    """What the products that fail a check have, and what to do about it."""

    title: str
    next_step: str


WORDINGS = {
    "intact": _Wording("damage", "Download it again. What could be read of it has been audited."),
    "copies": _Wording("copies that disagree", "Ask the provider which copy is right, and remove the other."),
    "calibration": _Wording(
        "another calibration than the reprocessing should have",
        "Ask the provider to make it again. Until then use its own offset.",
    ),
}


def detect_failed_checks(scope: Scope) -> Iterator[Detection]:
    """Detect the products that fail such a check, by satellite, processing and check."""
    if (failed := scope.failed()).empty:
        return
    failed = failed[~failed["check"].isin(TOLD_ELSEWHERE) & failed["reference_processing"].isna()]
    for satellite, processing, rows in by_processing(failed, "check"):
        first, products = records_of(rows.head(1))[0], rows.drop_duplicates("product")
        check = first["check"]
        wording = WORDINGS.get(check, _Wording(f"a failure of the check {check}", "The table checks lists each."))
        which = ". The first" if len(products) > 1 else ""
        description = Description(
            topic=f"{satellite} {processing} {check}",
            message=f"{satellite} {processing}: {wording.title} in {counted(len(products))} {period(rows)}{which}:"
            f" {sentence(_cause(first, scope))}",
            title=wording.title,
            next_step=wording.next_step,
            satellite=satellite,
            processing=processing,
            size_db=max(rows["size_db"].dropna(), key=abs, default=None),
        )
        yield Detection(description, members_of(products, detail=check))


def _cause(failed: dict[str, Any], scope: Scope) -> str:
    """What is wrong, from a row of the table checks."""
    product, reason = failed["product"], failed["reason"]
    defects = scope.results.frame("defects")
    if len(told := defects["message"][(defects["product"] == product) & (defects["reason"] == reason)]):
        return str(told.iloc[0])
    size = "" if failed["size_db"] is None else f", off by {failed['size_db']:+.3f} dB"
    if reason == Fault.MIXED_CALIBRATION:
        rows = scope.results.frame("products", ["product", "fitted_calibration", "declared_calibration"])
        own = records_of(rows[rows["product"] == product])[0]
        return f"{product} is on {own['fitted_calibration'] or own['declared_calibration']}{size}"
    return f"{product}, {reason}{size}"


def checked_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which members' products the run has read beside all that the earlier run had, or are gone or superseded."""
    superseded = scope.products["product"][scope.products["superseded"].astype(bool)]
    is_over = scope.gone(members) | is_in(members["product"], superseded)
    return (scope.read(members["product"]) & scope.selects_as_much(members)) | is_over
