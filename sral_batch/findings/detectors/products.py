"""Detect faults of single products: records that do not fit, and products that could not be read or audited."""

from collections.abc import Iterator
from string import Template
from typing import Any

import numpy as np
import pandas as pd

from sral_batch import shell
from sral_batch.audit.causes import grouping
from sral_batch.audit.causes.hypotheses import CONSTANT_BIAS, explain_cause
from sral_batch.config.model import Config
from sral_batch.errors import Reason
from sral_batch.findings import commands
from sral_batch.findings.detection import (
    SAME_FAULT_DB,
    DetailFormat,
    Detection,
    by_processing,
    members_of,
)
from sral_batch.findings.model import Description, Finding
from sral_batch.findings.scope import Scope
from sral_batch.physics.arrays import Mask
from sral_batch.tables.codes import NEXT_STEP, Verdict
from sral_batch.tables.frames import in_ku_band, is_in, records_of
from sral_batch.tables.storage import frame_of_rows
from sral_batch.wording import cause_figures, counted, period, sentence

DETAIL = DetailFormat(("mode", "verdict"))
NO_MODE = "None"
"""The mode in the detail of a product that was not read."""
NEEDS_MD5 = "md5"
"""The `other` of a member whose fault is a wrong MD5."""
UNREAD = {Verdict.UNREADABLE: "cannot be read", Verdict.UNFETCHED: "could not be fetched"}


def verdict_details(products: pd.DataFrame) -> "pd.Series[str]":
    """The member's detail for each row of the products table, as 'sar outliers'."""
    details: pd.Series[str] = DETAIL.build(products, mode=products["mode"].fillna(NO_MODE))
    return details


def detect_causes(scope: Scope) -> Iterator[Detection]:
    """Detect the modes of products that fail the check budget, grouped as in the causes table."""
    if (failed := scope.failed("budget")).empty:
        return
    products = scope.results.frame("products", grouping.COLUMNS)
    products["cause"] = products["cause"].where(is_in(products["product"], failed["product"]))
    groups = grouping.group_numbers(products)
    table, numbers = records_of(frame_of_rows("causes", grouping.cause_rows(products, groups))), groups.to_numpy()
    products = products[numbers >= 0]
    members = members_of(products, detail=verdict_details(products), size_db=products["cause_size_db"])
    positions = members.groupby(numbers[numbers >= 0]).indices
    paths = commands.openable_paths(
        scope.results.frame("products", commands.FILE_COLUMNS)[scope.products["verdict"] == Verdict.UNEXPLAINED],
        scope.results.frame("inventory", ["product", "path"]),
        scope.config,
    )
    for number, row in enumerate(table):
        rows, cause = members.iloc[positions[number]], row["cause"]
        description = Description(
            topic=f"{row['satellite']} {row['processing']} {row['mode']} {cause}",
            **_cause_wording(row, period(rows)),
            next_step=_cause_step(row, rows["product"], paths, scope.config),
            **{key: row[key] for key in ("satellite", "processing", "mode", "verdict", "cause", "size_db", "slope")},
        )
        yield Detection(description, rows, id_seed=f"{row['size_db']:.2f}" if cause == CONSTANT_BIAS else "")


def _cause_step(row: dict[str, Any], products: "pd.Series[str]", paths: "pd.Series[str]", config: Config) -> str:
    """The next step for a row of the causes table. A command stands last, so that no full stop is pasted with it."""
    if row["cause"] == "calibration_switch":
        return (
            "Take each segment's offset from the segments table, run with --records to have them applied, or write"
            f" corrected copies of Level 1: {shell.command('correct', config.out, to='corrected')}"
        )
    if row["verdict"] == Verdict.UNEXPLAINED and (explain := commands.explain_command(products, paths, config)):
        return f"Apply no offset. Leave it out, or look at it: {explain}"
    return NEXT_STEP.get(row["verdict"], "")


def _cause_wording(row: dict[str, Any], dates: str) -> dict[str, Any]:
    """The `message` and `title` of a row of the causes table, and a `template` with its mode and figures open."""
    superseded = f" ({row['n_superseded']:,} superseded)" if row["n_superseded"] else ""
    whose = f"{row['satellite']} {row['processing']}"
    began = f" Where it began: {row['header_change']}." if row["header_change"] else ""
    figures = cause_figures(row["size_db"], row["slope"])
    explanation = explain_cause(row["cause"], row["other_causes"], **{name: f"${name}" for name in figures})
    template = (
        f"{whose.replace('$', '$$')}, $mode: {row['cause']} in {counted(row['n_products'])}{superseded} {dates}."
        f" {explanation}{began.replace('$', '$$')}"
    )
    size = f" of {row['size_db']:+z.2f} dB" if "size" in Template(explanation).get_identifiers() else ""
    message = Template(template).substitute(figures, mode=row["mode"].upper())
    return {"message": message, "template": template, "title": row["cause"] + size}


def size_distance(finding: Finding, detection: Detection) -> float | None:
    """The difference in size, in dB. None for constant biases of different sizes, which are different findings."""
    distance = abs((finding.description.size_db or 0) - (detection.description.size_db or 0))
    return None if detection.description.cause == CONSTANT_BIAS and distance > SAME_FAULT_DB else distance


def judged_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which members had their mode compared again, or are gone. A mode that was not has not been shown to be sound."""
    products, judged = scope.products, np.zeros(len(members), bool)
    for mode, rows in products.loc[products["n_compared"] > 0, ["product", "mode"]].groupby("mode"):
        judged |= DETAIL.matches(members, mode=str(mode)) & is_in(members["product"], rows["product"])
    return judged | scope.gone(members)


def detect_unread(scope: Scope) -> Iterator[Detection]:
    """Detect the products that cannot be read, have a wrong MD5 or could not be fetched, by processing."""
    unread = pd.concat([scope.failed("readable"), scope.not_run("readable", Reason.UNFETCHED)])["product"]
    if unread.empty:
        return  # The messages of a mission take long to load.
    rows = scope.products[is_in(scope.products["product"], unread)].join(scope.results.frame("products", ["message"]))
    rows["md5"] = rows["reason"] == Reason.MD5_MISMATCH
    for satellite, processing, group in by_processing(rows, "verdict", "md5"):
        verdict, md5, cause = group.iloc[0][["verdict", "md5", "message"]]
        which = "" if len(group) == 1 else ". The first"
        description = Description(
            topic=f"{satellite} {processing} {verdict}{' md5' if md5 else ''}",
            message=f"{satellite} {processing}: {counted(len(group))} {period(group)} {UNREAD[verdict]}"
            f"{which}: {sentence(cause)}",
            title=f"{UNREAD[verdict]}: {group['reason'].iloc[0]}",
            next_step=NEXT_STEP[verdict],
            satellite=satellite,
            processing=processing,
            verdict=verdict,
        )
        yield Detection(description, members_of(group, detail=verdict_details(group), other=NEEDS_MD5 if md5 else ""))


def read_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which products the run tried to read again, or are gone. A wrong MD5 shows only to a run that checks it."""
    products = scope.products
    fetched = is_in(members["product"], products["product"][products["verdict"] != Verdict.UNFETCHED])
    return (fetched & ((members["other"] != NEEDS_MD5).to_numpy(bool) | scope.config.verify_md5)) | scope.gone(members)


def detect_no_constants(scope: Scope) -> Iterator[Detection]:
    """Detect the products that lack constants, by satellite and processing."""
    lacking = scope.not_run("budget", Reason.NO_CONSTANTS).drop_duplicates("product")
    for satellite, processing, mode, rows in _by_processing_and_band(lacking):
        what = f"its {mode.upper()} band, on this baseline" if mode else "the satellite, side or mode"
        description = Description(
            topic=" ".join(filter(None, (satellite, processing, mode))),
            mode=mode,
            message=f"{satellite} {processing}: {counted(len(rows))} {period(rows)} could not be audited, as there"
            f" are no constants for {what}.",
            title="no constants to audit with",
            next_step="Add the constants with the config key calibrations, or learn them:"
            f" {commands.fit_command(_row_of(scope, rows.iloc[0]), scope.config)}",
            satellite=satellite,
            processing=processing,
            verdict=Verdict.NOT_AUDITABLE.value,
        )
        yield Detection(description, members_of(rows, detail=mode or ""))


def _row_of(scope: Scope, check: "pd.Series[Any]") -> dict[str, Any]:
    """The row of the products table that a row of the table checks is of."""
    products = scope.products
    return records_of(products[(products["product"] == check["product"]) & (products["mode"] == check["mode"])])[0]


def _by_processing_and_band(products: pd.DataFrame) -> Iterator[tuple[str, str, str | None, pd.DataFrame]]:
    """Group rows as `by_processing` does, and by band. The third value is the mode of a band other than Ku, or None."""
    if products.empty:
        return
    for satellite, processing, rows in by_processing(products.assign(in_ku=in_ku_band(products)), "in_ku"):
        yield satellite, processing, None if rows["in_ku"].iloc[0] else rows["mode"].iloc[0], rows


def detect_no_data(scope: Scope) -> Iterator[Detection]:
    """Detect the products with under half of their records valid, by satellite and processing."""
    for satellite, processing, mode, rows in _by_processing_and_band(
        scope.failed("valid_records").drop_duplicates("product")
    ):
        own = scope.products[is_in(scope.products["product"], rows["product"])]
        own = own[own["mode"] == mode if mode else in_ku_band(own)]
        has_valid = (own["n_records"] > own["n_fill"]).any()
        amount = "under half of the records are valid" if has_valid else "no valid record"
        band = f", {mode.upper()} band" if mode else ""
        description = Description(
            topic=" ".join(filter(None, (satellite, processing, mode))),
            mode=mode,
            message=f"{satellite} {processing}{band}: {amount} in {counted(len(rows))} {period(rows)}.",
            title=amount,
            next_step="Leave it out of your analysis, and ask the provider for another issue.",
            satellite=satellite,
            processing=processing,
            verdict=Verdict.NOT_AUDITABLE.value,
        )
        yield Detection(description, members_of(rows, detail=mode or ""))


def detect_repeats(scope: Scope) -> Iterator[Detection]:
    """Detect the products that hold more than a few records twice, by satellite and processing."""
    for satellite, processing, rows in by_processing(scope.failed("repeats")):
        description = Description(
            topic=f"{satellite} {processing}",
            message=f"{satellite} {processing}: {counted(int(rows['n_records'].sum()), 'record')} are repeated in"
            f" {counted(len(rows))} {period(rows)}.",
            title="repeated records",
            next_step="Drop records whose time occurs before, or they weigh twice in a mean. Tell the provider.",
            satellite=satellite,
            processing=processing,
        )
        yield Detection(description, members_of(rows))


def opened_again(scope: Scope, members: pd.DataFrame) -> Mask:
    """Which members' products the run could read, or are gone."""
    return scope.read(members["product"]) | scope.gone(members)
