"""Say in sentences what a run did not check: the table unchecked, and the checks that it could not make."""

from collections.abc import Iterator

import pandas as pd

from sral_batch.errors import Reason
from sral_batch.findings.model import UNSELECTED, FindingHistory
from sral_batch.findings.scope import Scope
from sral_batch.physics.channels import KU, KU_MODES, MODES
from sral_batch.tables.codes import Status
from sral_batch.tables.frames import is_in, records_of
from sral_batch.wording import capitalised, counted, listed, period, sentence, stream_label

WHY: dict[object, str] = {
    Reason.FILTERED: "outside the selection",
    Reason.UNSUPPORTED: "of other types",
    Reason.MISSING: "that only the catalogue lists",
    Reason.UNMOUNTED: "on a volume that is not mounted",
    Reason.UNACCOUNTED: "that the run lost track of",
    Reason.UNFETCHED: "that could not be fetched",
    Reason.REMOVED: "that left the archive before they could be read",
    Reason.NO_VALID_RECORD: "with no valid record",
    Reason.FILL: "with fill values",
    Reason.NO_CONSTANTS: "for lack of constants",
    Reason.NO_ENHANCED_FILE: "of Level 2 with no enhanced file, and so no scale factor",
    Reason.NO_BAND: "that the files do not hold",
    Reason.OLD_EXTRACT: "whose extracts are too old to hold it",
    Reason.LRM: "in LRM, which the note does not cover",
}
"""How each reason of the table unchecked reads after a number of products. Any other is a failure to read."""
SHOWN = 5
"""The most series that one sentence names."""


def not_checked(scope: Scope, history: FindingHistory) -> list[str]:
    """The sentences of the summary's `not_checked`."""
    parts = (
        _unchecked(scope.results.frame("unchecked")),
        _earlier_findings(history),
        _comparisons(scope),
        _waveforms(scope),
        _steps(scope),
        _options(scope),
    )
    return [each for part in parts for each in part]


def _unchecked(table: pd.DataFrame) -> Iterator[str]:
    """The rows of the table unchecked, by reason."""
    if table.empty:
        return
    has_products = table["satellite"].notna()
    for reason, rows in table[has_products].groupby("reason"):
        why = WHY.get(reason, f"that cannot be read ({reason})")
        whole, partial = rows[rows["n_products"] + rows["n_unlisted"] > 0], rows[rows["n_partial"] > 0]
        n_whole, n_partial = int((whole["n_products"] + whole["n_unlisted"]).sum()), int(partial["n_partial"].sum())
        modes = [mode.upper() for mode in MODES if any(mode in each.split(", ") for each in partial["modes"])]
        which = f" of {' or '.join(modes)}" if modes and not n_whole else ""
        amounts = [counted(n_whole)] * bool(n_whole) + [f"part of {counted(n_partial)}"] * bool(n_partial)
        records = [counted(count, "record") + which] if (count := int(rows["n_records"].sum())) else []
        where = ", ".join([f"{listed(sorted(set(rows['satellite'])))} {period(rows)}", *records])
        words = f"{' and '.join(amounts)}{'' if records else which} {why} ({where})."
        has_level2 = reason == Reason.UNSUPPORTED and rows["processing"].str.startswith("L2 ").any()
        yield capitalised(words) + " Level 2 is audited only with --level L2." * bool(has_level2)
    if count := int(table["n_unlisted"][~has_products].sum()):
        yield f"What was passed over: {count:,} in all, in the table problems."


def _earlier_findings(history: FindingHistory) -> Iterator[str]:
    """Earlier findings that the run did not look at."""
    if count := sum(finding.state == UNSELECTED for finding in history.findings):
        yield f"{counted(count, 'finding')} of earlier runs, which this run could neither confirm nor resolve."


def _comparisons(scope: Scope) -> Iterator[str]:
    """Comparisons that were not made, or not judged in full."""
    acceptance = records_of(scope.results.frame("acceptance"))
    if not acceptance:
        why = "none is a reprocessing of another" if scope.config.compare else "comparing is turned off"
        yield f"One processing against another: {why}."
    for row in acceptance:
        unjudged = row["reasons"] if row["status"] == Status.UNJUDGED else ""
        if words := "; ".join(filter(None, (unjudged, row["not_judged"]))):
            yield (
                f"Of {stream_label(row['satellite'], row['product_type'])} {row['candidate_processing']} against"
                f" {row['reference_processing']}: {sentence(words)}"
            )


def _waveforms(scope: Scope) -> Iterator[str]:
    """The products of Level 1 that gave no sample of Pu, and so no sigma0."""
    rows = scope.results.frame("products", ["product", "mode", "level", "n_records", "n_sampled"])
    has_records = is_in(rows["mode"], KU_MODES) & (rows["level"] != "L2") & (rows["n_records"] > 0)
    if count := rows["product"][has_records & (rows["n_sampled"].fillna(0) == 0)].nunique():
        yield f"The power of the waveforms, and so sigma0 itself, in {counted(count)} with no sample of them."


def _steps(scope: Scope) -> Iterator[str]:
    """Steps too small to detect."""
    keys, limit = ["satellite", "product_type", "series"], "smallest_step_db"
    limits = scope.results.table("drift", [*keys, limit]).group_by(keys, use_threads=False).aggregate([(limit, "list")])
    series = limits.rename_columns([*keys, "limits_db"]).sort_by([(key, "ascending") for key in keys]).to_pylist()
    short = [row for row in series if None in row["limits_db"]]  # In some mode they have no limit.
    too_short = [f"{stream_label(row['satellite'], row['product_type'])} {row['series']}" for row in short]
    if too_short:
        more = f", and {len(too_short) - SHOWN:,} more" if len(too_short) > SHOWN else ""
        yield f"Steps of sig0_cal in series with too few products: {'; '.join(too_short[:SHOWN])}{more}."
    if sizes := [max(row["limits_db"]) for row in series if None not in row["limits_db"]]:
        least, most = (f"{max(size, scope.config.min_step_db):.2f}" for size in (min(sizes), max(sizes)))
        size = f"{most} dB" if least == most else f"{least} to {most} dB, by series"
        yield f"Steps of sig0_cal under {size}: the table drift gives each limit."


def _options(scope: Scope) -> Iterator[str]:
    """Checks that need an option, and what no run checks."""
    if not scope.config.verify_md5:
        yield "The files against their manifests' MD5 (--verify-md5)."
    elif count := _n_unverified(scope):
        yield f"The MD5 of {counted(count)}, where there is none to check."
    if not scope.config.watch:
        yield "Whether each stream keeps its schedule, and agrees with the others (--watch)."
    if not scope.config.catalogue:
        yield "Whether the archives hold every product that exists (--catalogue)."
    if scope.config.band == [KU]:
        yield "The C band (--band ku,c)."
    yield "Whether AGC, sig0_cal, the constants and so sigma0 are right in absolute terms."


def _n_unverified(scope: Scope) -> int:
    """Count the products that were read without a check of their MD5."""
    products = scope.results.frame("products", ["product", "mode", "md5_verified"])
    return int(products["product"][products["mode"].notna() & ~products["md5_verified"]].nunique())
