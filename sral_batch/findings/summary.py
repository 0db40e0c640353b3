"""Make summary.json: a run in numbers, with its warnings and what is needed to reproduce it."""

import platform
from collections.abc import Iterator
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch import __version__
from sral_batch.errors import Reason
from sral_batch.findings.decisions import Statuses
from sral_batch.findings.detectors.products import verdict_details
from sral_batch.findings.mixtures import mixture_warnings
from sral_batch.findings.model import FindingHistory
from sral_batch.findings.not_checked import not_checked
from sral_batch.findings.scope import COLUMNS, Scope
from sral_batch.fingerprint import code_digest
from sral_batch.physics.channels import KU
from sral_batch.results import Results
from sral_batch.tables.codes import NEEDS_ATTENTION, ProductState, Status, Verdict
from sral_batch.tables.frames import is_in, records_of
from sral_batch.tables.schemas import FORMAT_VERSION
from sral_batch.wording import counted, stream_label, with_error

LIBRARIES = ("snakemake", "dask", "numpy", "h5py", "netCDF4", "pyarrow", "pandas", "matplotlib")
MAX_FINDINGS = 10_000
"""The most rows that the summary's `findings` lists."""
REMAINING_SIGMAS = 4
"""By how many errors a step of sigma0 must pass the limit, to be warned of."""
OFFSET_KEYS = ["satellite", "mode", "fitted_calibration", "target_calibration", "offset_db"]
FURTHER_COLUMNS = ["message", "misnamed", "simulated", "target_calibration", "offset_db", "old_extract", "present"]
"""The columns of the products table that the summary needs beyond `scope.COLUMNS`."""


def summarise(
    scope: Scope, history: FindingHistory, statuses: Statuses, roots: list[str], warnings: list[str]
) -> dict[str, Any]:
    """Make the content of summary.json. The archives' `roots` and the plan's `warnings` are passed through."""
    results, config, calibrations = scope.results, scope.config, scope.results.settings.calibrations
    products = results.frame("products", [*COLUMNS, *FURTHER_COLUMNS])
    states = results.frame("states")
    verdicts, by_state = (states[column].value_counts() for column in ("verdict", "state"))
    inventory = results.frame("inventory", ["product", "status", "path", "message"])
    unchecked = results.table("unchecked", ["reason", "n_products"]).to_pylist()
    faulty = products.loc[products["verdict"].isin(NEEDS_ATTENTION), ["product", "mode", "verdict", "message"]]
    faulty = faulty[~is_in(faulty["product"], states["product"][states["state"] == ProductState.REPLACED])]
    summary = {
        "format_version": FORMAT_VERSION,
        "time": f"{history.time:%Y-%m-%dT%H:%M:%SZ}",
        "n_products": len(states),
        "n_compared": int(products["n_compared"].sum()),
        "n_checked_products": int(states["reason"].isna().sum()),
        "n_unchecked_products": sum(row["n_products"] for row in unchecked),
        "n_unaccounted_products": sum(row["n_products"] for row in unchecked if row["reason"] == Reason.UNACCOUNTED),
        "n_old_extracts": int(products["product"][products["old_extract"].fillna(False)].nunique()),
        "n_simulated": int(products["product"][products["simulated"].fillna(False)].nunique()),
        "verdicts": {verdict.value: int(verdicts.get(verdict.value, 0)) for verdict in Verdict},
        "states": {state.value: int(by_state.get(state.value, 0)) for state in ProductState},
        "inventory": {str(status): int(n) for status, n in inventory["status"].value_counts().items()},
        "offsets": _offsets(products),
        "level2": _level2(results),
        "warnings": [
            *warnings,
            *mixture_warnings(products, results.frame("acceptance"), config, calibrations),
            *_remaining_steps(results),
            *_old_extracts(products),
            *_misnamed(products),
            *_unequal_copies(inventory),
            *_passed_over(results.frame("problems")),
        ],
        "not_checked": not_checked(scope, history),
        "versions": _versions(),
        "config": config.for_results(),
        "archive_roots": roots,
        "constants_hash": calibrations.digest(other_bands=config.band != [KU]),
        "constants": calibrations.to_json(),
        "n_findings": len(faulty),
        "findings": _faulty_products(faulty, history, statuses),
    }
    return statuses.applied_to(summary)


@cache
def _versions() -> dict[str, str]:
    ours = {"sral-batch": __version__, "code": code_digest(), "python": platform.python_version()}
    return ours | {name: version(name) for name in LIBRARIES}


def _faulty_products(faulty: pd.DataFrame, history: FindingHistory, statuses: Statuses) -> list[dict[str, Any]]:
    """List the products and modes that need attention, the new ones first, each with the id of its finding."""
    if faulty.empty:
        return []
    ids = [finding.id for finding in history.findings if finding.description.verdict in NEEDS_ATTENTION]
    members = history.members.select(["product", "detail", "id", "reported", "seen"])
    members = members.filter(pc.and_(members["seen"], pc.is_in(members["id"], pa.array(ids, pa.string()))))
    keys = pa.table({"product": faulty["product"], "detail": verdict_details(faulty), "row": np.arange(len(faulty))})
    # A join needs the same types on both sides, and sorting needs plain text.
    keys = keys.cast(pa.schema({"product": pa.string(), "detail": pa.string(), "row": pa.int64()}))
    new_ids = pa.array([row["id"] for row in statuses.rows if row["status"] == "new"], pa.string())
    listed = pa.table({
        "product": members["product"],
        "detail": members["detail"].cast(pa.string()),
        "id": members["id"].cast(pa.string()),
        "new": pc.and_not(pc.is_in(members["id"], new_ids), members["reported"]),
    })  # fmt: skip
    listed = listed.join(keys, ["product", "detail"], join_type="inner", use_threads=False)
    first = listed.sort_by([("new", "descending"), ("product", "ascending"), ("detail", "ascending")])[:MAX_FINDINGS]
    rows = faulty.take(first["row"].to_numpy())
    return records_of(rows.assign(id=first["id"].to_pylist(), new=first["new"].to_pylist()))


def _offsets(products: pd.DataFrame) -> list[dict[str, Any]]:
    """Count the Level-1 products that share each offset."""
    # The header's satellite is the one whose constants gave the offset.
    offsets = products[OFFSET_KEYS].assign(satellite=products["header_satellite"].fillna(products["satellite"]))
    counts = offsets[products["level"] != "L2"].groupby(OFFSET_KEYS).size()
    return records_of(counts.reset_index(name="n_products"))


def _level2(results: Results) -> dict[str, int]:
    """Count the Level-2 products. Their offsets are by variable, and are never pooled with those of Level 1."""
    rows = results.table("level2_offsets", ["product", "n_valid", "offset_db"])
    lacking = rows.filter((pc.field("n_valid") > 0) & pc.field("offset_db").is_null())
    statuses = results.table("acceptance", ["status"])["status"].to_pylist()
    return {
        "n_products": len(pc.unique(rows["product"])),
        "n_lacking_an_offset": len(pc.unique(lacking["product"])),
        "n_unjudged_reprocessings": statuses.count(Status.UNJUDGED),
    }


def _remaining_steps(results: Results) -> Iterator[str]:
    """Warn of each change of baseline at which the offsets surely leave more than max_delta_db of ocean sigma0.

    Where there are twins, the verdict on the reprocessing says so.
    """
    limit_db = results.config.max_delta_db
    for row in records_of(results.frame("sigma0_steps")):
        if row["measured_on"] == "series" and abs(row["remaining_db"]) > limit_db + REMAINING_SIGMAS * row["error_db"]:
            yield (
                f"The offsets do not join {row['baseline_before']} to {row['baseline_after']} for"
                f" {stream_label(row['satellite'], row['product_type'])} on {row['time']:%Y-%m-%d}: ocean sigma0 in"
                f" {row['mode'].upper()} still steps by {with_error(row['remaining_db'], row['error_db'])}."
            )


def _old_extracts(products: pd.DataFrame) -> Iterator[str]:
    """Warn of the extracts that lack the waveforms and the C band."""
    if products["old_extract"].any():
        old = products.loc[products["old_extract"].fillna(False), ["product", "present"]].drop_duplicates("product")
        n_present = int(old["present"].sum())
        which = "them" if n_present == len(old) else f"the {n_present:,} whose products are there"
        advice = f"--upgrade-extracts renews {which}, by reading or downloading those products again"
        yield (
            f"{counted(len(old), 'extract')} {'is' if len(old) == 1 else 'are'} old, and may lack the waveforms, the"
            " C band or the offsets of Level 2:"
            f" {advice if n_present else 'their products have left the archives, so none can be renewed'}."
        )


def _misnamed(products: pd.DataFrame) -> Iterator[str]:
    """Warn of products whose name and header disagree. They may be consistent, and so in no finding."""
    if products["misnamed"].any():
        names = products["product"][products["misnamed"].fillna(False)].drop_duplicates()
        yield (
            f"Name and header disagree for {len(names):,} of the products, such as {names.iloc[0]}."
            " Selection, cycles and pairs go by the name: see the message in tables/products.parquet."
        )


def _unequal_copies(inventory: pd.DataFrame, shown: int = 20) -> Iterator[str]:
    """Warn of copies that differ. A cut or corrected copy has its original's name, but not its verdict and offset."""
    if not (differs := inventory["message"] != "").any():
        return
    counting = inventory[inventory["status"] == "selected"][["product", "path"]]
    differing = inventory[differs].merge(counting, on="product", suffixes=("", "_counting"))
    for row in records_of(differing.head(shown)):
        yield (
            f"Copies of {row['product']} differ. Verdict and offset hold for {row['path_counting']},"
            f" and not for {row['path']}: {row['message']}."
        )
    if len(differing) > shown:
        yield f"{len(differing) - shown:,} more copies differ: see the message in tables/inventory.parquet."


def _passed_over(problems: pd.DataFrame, shown: int = 5) -> Iterator[str]:
    """Warn of the first rows of the problems table."""
    for row in records_of(problems.head(shown)):
        yield f"Passed over in {row['stage']}: {row['path']}: {row['message']}."
    if len(problems) > shown:
        yield f"{len(problems) - shown} more were passed over: see tables/problems.parquet."
