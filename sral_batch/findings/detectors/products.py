"""Findings of single products: what does not fit, what could not be audited, and what holds no data."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from sral_batch.audit.causes import grouping
from sral_batch.errors import Reason
from sral_batch.findings.detection import SAME_SIZE_DB, Detection, by_processing, members_of
from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Mask
from sral_batch.tables.codes import NEXT_STEP, Verdict
from sral_batch.tables.frames import is_in, records_of
from sral_batch.wording import counted, period, sentence

BIAS = "constant_bias"
SWITCH_STEP = "Take each stretch's offset from the segments table, or let --records or sral-batch correct apply them."
UNREAD = {Verdict.UNREADABLE: "cannot be read", Verdict.UNFETCHED: "could not be fetched"}


def identities(products: pd.DataFrame) -> "pd.Series[str]":
    """Beside the name, what has always made a product's finding the same as an earlier one."""
    return products["mode"].fillna("None") + " " + products["verdict"]


def sight_causes(scope: Scope) -> Iterator[Detection]:
    table = records_of(scope.results.frame("causes"))
    if not table:
        return
    products = scope.results.frame("products", list(dict.fromkeys([*grouping.COLUMNS, "verdict", "cause_size_db"])))
    numbers = grouping.group_numbers(products)
    members = members_of(products, detail=identities(products), size_db=products["cause_size_db"])
    positions = numbers.groupby(numbers).indices
    for number, row in enumerate(table):
        rows, cause = members.iloc[positions[number]], row["cause"]
        superseded = f" ({row['n_superseded']:,} superseded)" if row["n_superseded"] else ""
        began = f" Where it began: {row['header_change']}." if row["header_change"] else ""
        account = Description(
            topic=f"{row['satellite']} {row['processing']} {row['mode']} {cause}",
            message=f"{row['satellite']} {row['processing']}, {row['mode'].upper()}: {cause} in"
            f" {counted(row['n_products'])}{superseded} {period(rows)}. {sentence(row['explanation'])}{began}",
            next_step=SWITCH_STEP if cause == "calibration_switch" else NEXT_STEP.get(row["verdict"], ""),
            **{key: row[key] for key in ("satellite", "processing", "mode", "verdict", "cause", "size_db")},
        )
        yield Detection(account, rows, mark=f"{row['size_db']:.2f}" if cause == BIAS else "")


def size_distance(finding: Finding, sighting: Detection) -> float | None:
    """Biases of different sizes are different findings, unless they share products."""
    distance = abs((finding.account.size_db or 0) - (sighting.account.size_db or 0))
    return None if sighting.account.cause == BIAS and distance > SAME_SIZE_DB else distance


def judged_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """A mode that can no longer be read or compared has not been shown to be sound."""
    products, judged = scope.products, np.zeros(len(members), bool)
    for mode, rows in products.loc[products["n_compared"] > 0, ["product", "mode"]].groupby("mode"):
        judged |= members["detail"].str.startswith(f"{mode} ").to_numpy(bool) & is_in(
            members["product"], rows["product"]
        )
    return judged | scope.gone(members)


def sight_unread(scope: Scope) -> Iterator[Detection]:
    unread = scope.products["verdict"].isin(list(UNREAD))
    if not unread.any():
        return
    rows = scope.products[unread].join(scope.results.frame("products", ["message", "reason"]))
    rows["md5"] = rows["reason"] == Reason.MD5_MISMATCH
    for satellite, processing, group in by_processing(rows, "verdict", "md5"):
        verdict, md5, cause = group.iloc[0][["verdict", "md5", "message"]]
        which = "" if len(group) == 1 else " The first"
        account = Description(
            topic=f"{satellite} {processing} {verdict}{' md5' * bool(md5)}",
            message=f"{satellite} {processing}: {counted(len(group))} {period(group)} {UNREAD[verdict]}"
            f"{'.' * bool(which)}{which}: {sentence(cause)}",
            next_step=NEXT_STEP[verdict],
            satellite=satellite,
            processing=processing,
            verdict=verdict,
        )
        yield Detection(account, members_of(group, detail=identities(group), other="md5" * bool(md5)))


def read_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """A wrong MD5 shows only to a run that checks it."""
    products = scope.products
    fetched = is_in(members["product"], products["product"][products["verdict"] != Verdict.UNFETCHED])
    return (fetched & ((members["other"] == "").to_numpy(bool) | scope.config.verify_md5)) | scope.gone(members)


def lacking_constants(products: pd.DataFrame) -> pd.DataFrame:
    """A row for each product that has valid records, and no constants for any of them."""
    lacking = (products["verdict"] == Verdict.NOT_AUDITABLE) & (products["n_no_constants"].fillna(0) > 0)
    return products[lacking].drop_duplicates("product")


def sight_no_constants(scope: Scope) -> Iterator[Detection]:
    for satellite, processing, rows in by_processing(lacking_constants(scope.products)):
        account = Description(
            topic=f"{satellite} {processing}",
            message=f"{satellite} {processing}: {counted(len(rows))} {period(rows)} could not be audited, as there"
            " are no constants for the satellite, side or mode.",
            next_step="Add the constants with --calibrations, or learn them with sral-batch fit.",
            satellite=satellite,
            processing=processing,
            verdict=Verdict.NOT_AUDITABLE.value,
        )
        yield Detection(account, members_of(rows))


def hollow(products: pd.DataFrame) -> pd.DataFrame:
    """A row for each product with no valid record. A Level-2 product without its enhanced file is none."""
    read = products[products["mode"].notna()]
    sound = (read["n_records"] > read["n_fill"].fillna(0)) | ((read["level"] == "L2") & (read["n_records"] == 0))
    return read[~is_in(read["product"], read["product"][sound])].drop_duplicates("product")


def sight_no_data(scope: Scope) -> Iterator[Detection]:
    for satellite, processing, rows in by_processing(hollow(scope.products)):
        account = Description(
            topic=f"{satellite} {processing}",
            message=f"{satellite} {processing}: no valid record in {counted(len(rows))} {period(rows)}.",
            next_step="Leave it out of your analysis, and ask the provider for another issue.",
            satellite=satellite,
            processing=processing,
            verdict=Verdict.NOT_AUDITABLE.value,
        )
        yield Detection(account, members_of(rows))


def opened_again(scope: Scope, members: pd.DataFrame) -> Mask:
    return scope.read(members["product"]) | scope.gone(members)
