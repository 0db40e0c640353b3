"""Say what a run did not check. There, the lack of a finding means nothing."""

from collections.abc import Iterator

from sral_batch.findings.detectors.products import lacking_constants, without_valid_record
from sral_batch.findings.model import UNSELECTED, FindingHistory
from sral_batch.findings.scope import Scope
from sral_batch.tables.codes import Verdict
from sral_batch.tables.frames import is_in, records_of
from sral_batch.trends.tables import large_outliers
from sral_batch.wording import counted, sentence, stream_label

SHOWN = 5
"""The most series that one sentence names."""


def not_checked(scope: Scope, history: FindingHistory) -> list[str]:
    """The sentences of the summary's `not_checked`."""
    parts = (
        _selection(scope, history),
        _products(scope),
        _level2(scope),
        _comparisons(scope),
        _steps(scope),
        _options(scope),
    )
    return [each for part in parts for each in part]


def _selection(scope: Scope, history: FindingHistory) -> Iterator[str]:
    """Products and earlier findings that the run did not look at."""
    listed = scope.results.frame("inventory", ["product", "status", "level"]).drop_duplicates()
    inventory = listed["status"].value_counts()
    if count := inventory.get("filtered"):
        yield f"{counted(count)} outside the selection."
    if count := inventory.get("unsupported"):
        has_level2 = (listed["level"][listed["status"] == "unsupported"] == "L2").any()
        yield f"{counted(count)} of other types.{' Level 2 is audited only with --level L2.' if has_level2 else ''}"
    if count := sum(finding.state == UNSELECTED for finding in history.findings):
        yield f"{counted(count, 'finding')} of earlier runs, which this run could neither confirm nor resolve."
    if count := len(scope.results.frame("problems", ["path"]).drop_duplicates()):
        yield f"What was passed over: {count:,} in all, in the table problems."


def _products(scope: Scope) -> Iterator[str]:
    """Products, modes and records that could not be audited."""
    products = scope.products
    for verdict, words in ((Verdict.UNREADABLE, "cannot be read"), (Verdict.UNFETCHED, "could not be fetched")):
        if count := int((products["verdict"] == verdict).sum()):
            yield f"{counted(count)} that {words}."
    empty = without_valid_record(products)
    if len(empty):
        yield f"{counted(len(empty))} with no valid record."
    if len(lacking := lacking_constants(products)):
        satellites = ", ".join(sorted(lacking["header_satellite"].fillna(lacking["satellite"]).unique()))
        yield f"{counted(len(lacking))} of {satellites}, for lack of constants."
    rest = products[products["mode"].notna() & ~is_in(products["product"], empty["product"])]
    no_valid = rest["n_records"] == rest["n_fill"].fillna(0)
    unaudited = rest[no_valid & is_in(rest["product"], rest["product"][~no_valid])]
    for mode, count in unaudited["mode"].value_counts().items():
        yield f"{str(mode).upper()} in {counted(count)}, where that mode has no valid record."
    audited = rest[rest["n_compared"] > 0]
    for column, words in (("n_fill", "with a fill value"), ("n_no_constants", "of a side that has no constants")):
        if count := int(audited[column].sum()):
            yield f"{counted(count, 'record')} {words}."


def _level2(scope: Scope) -> Iterator[str]:
    """Level-2 products with no scale factor to audit."""
    rows = scope.products[(scope.products["level"] == "L2") & scope.products["mode"].notna()]
    if count := int((rows.groupby("product")["n_records"].sum() == 0).sum()):
        yield f"The scale factor of {counted(count, 'Level-2 product')} with no enhanced file."


def _comparisons(scope: Scope) -> Iterator[str]:
    """Comparisons that were not made, or not judged in full."""
    acceptance = records_of(scope.results.frame("acceptance"))
    if not acceptance:
        why = "no two cover the same track" if scope.config.compare else "comparing is turned off"
        yield f"One processing against another: {why}."
    for row in acceptance:
        unjudged = "" if row["judged"] else row["reasons"]
        if words := "; ".join(filter(None, (unjudged, row["message"]))):
            yield (
                f"Of {stream_label(row['satellite'], row['product_type'])} {row['candidate_processing']} against"
                f" {row['reference_processing']}: {sentence(words)}"
            )


def _steps(scope: Scope) -> Iterator[str]:
    """Steps too small to detect, and products that the fit of sig0_cal left out."""
    drift = scope.results.frame("drift", ["satellite", "product_type", "series", "smallest_step_db"])
    worst = drift.groupby(["satellite", "product_type", "series"])["smallest_step_db"].max(skipna=False)
    too_short = [f"{stream_label(satellite, kind)} {series}" for satellite, kind, series in worst.index[worst.isna()]]
    if too_short:
        more = f", and {len(too_short) - SHOWN:,} more" if len(too_short) > SHOWN else ""
        yield f"Steps of sig0_cal in series with too few products: {'; '.join(too_short[:SHOWN])}{more}."
    if len(sizes := worst.dropna()):
        least, most = (f"{max(size, scope.config.min_step_db):.2f}" for size in (sizes.min(), sizes.max()))
        size = f"{most} dB" if least == most else f"{least} to {most} dB, by series"
        yield f"Steps of sig0_cal under {size}: the table drift gives each limit."
    if len(off := large_outliers(scope.results)):
        furthest = off.iloc[int(off["off_db"].abs().argmax())]
        yield (
            f"Why sig0_cal lies far off its series in {counted(off['product'].nunique())}, left out of the fit:"
            f" by {furthest['off_db']:+.3f} dB in {furthest['product']}. See left_out in the table trend_points."
        )


def _options(scope: Scope) -> Iterator[str]:
    """Checks that need an option, and what no run checks."""
    if not scope.config.verify_md5:
        yield "The files against their manifests' MD5 (--verify-md5)."
    elif count := _n_unverified(scope):
        yield f"The MD5 of {counted(count)}, where there is none to check."
    if not scope.config.catalogue:
        yield "Whether the archives hold every product that exists (--catalogue)."
    yield "The waveforms, and whether AGC, sig0_cal and the constants are themselves right."


def _n_unverified(scope: Scope) -> int:
    """Count the products that were read without a check of their MD5."""
    products = scope.results.frame("products", ["product", "mode", "md5_verified"])
    return int(products["product"][products["mode"].notna() & ~products["md5_verified"]].nunique())
