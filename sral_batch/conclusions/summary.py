"""summary.json: a run in numbers, with what it needs to be reproduced."""

import platform
from collections.abc import Iterator
from importlib.metadata import version
from typing import Any

import pandas as pd

from sral_batch import __version__
from sral_batch.audit.declared import DISAGREEMENT
from sral_batch.conclusions.results import Results
from sral_batch.fingerprint import code_digest
from sral_batch.tables.frames import records_of, worst_rows
from sral_batch.tables.schemas import FORMAT_VERSION
from sral_batch.tables.verdicts import NEEDS_ATTENTION, Verdict

LIBRARIES = ("snakemake", "dask", "numpy", "h5py", "netCDF4", "pyarrow", "pandas", "matplotlib")


def summarise(results: Results, roots: list[str], warnings: list[str]) -> dict[str, Any]:
    """All but the marks on new findings, which are set when it is published."""
    config, settings, products = results.config, results.settings, results.frame("products")
    worst = worst_rows(products)
    counts = worst["verdict"].value_counts()
    problems = results.frame("problems")
    inventory = results.frame("inventory", ["product", "status", "path", "message"])
    offset_keys = ["satellite", "mode", "fitted_calibration", "target_calibration", "offset_db"]
    # The header's satellite is the one whose constants gave the offset.
    offsets = products.assign(satellite=products["header_satellite"].fillna(products["satellite"])).groupby(offset_keys)
    findings = products[products["verdict"].isin(NEEDS_ATTENTION)]
    return {
        "format_version": FORMAT_VERSION,
        "n_products": len(worst),
        "n_compared": int(products["n_compared"].sum()),
        "n_simulated": int(worst["simulated"].sum()),
        "verdicts": {verdict.value: int(counts.get(verdict, 0)) for verdict in Verdict},
        "inventory": {str(status): int(n) for status, n in inventory["status"].value_counts().items()},
        "offsets": records_of(offsets.size().reset_index(name="n_products")),
        "warnings": [
            *warnings,
            *_mixtures(products),
            *_misnamed(products),
            *_unequal_copies(inventory),
            *_passed_over(problems),
        ],
        "findings": records_of(findings[["product", "mode", "verdict", "message"]]),
        "versions": {"sral-batch": __version__, "code": code_digest(), "python": platform.python_version()}
        | {name: version(name) for name in LIBRARIES},
        "config": config.for_results(),
        "archive_roots": roots,
        "constants_hash": settings.calibrations.digest(),
        "constants": settings.calibrations.to_json(),
    }


def _mixtures(products: pd.DataFrame) -> Iterator[str]:
    for satellite, rows in products[~products["superseded"] & products["mode"].notna()].groupby("satellite"):
        calibrations = sorted(rows["fitted_calibration"].dropna().unique())
        collections = sorted((rows["line"] + " " + rows["collection"]).dropna().unique())
        advice = "Section 4.4 of EUM/RSP/TEN/23/1376566 advises against mixing baselines"
        if len(calibrations) > 1:
            yield (
                f"The selection mixes calibrations for {satellite!s}: {', '.join(calibrations)}."
                f" {advice}: apply the offsets before you join them."
            )
        elif len(collections) > 1:
            yield f"The selection holds several collections for {satellite!s}: {', '.join(collections)}. {advice}."


def _misnamed(products: pd.DataFrame) -> Iterator[str]:
    """Such a product may be consistent, and so among no findings."""
    names = products["product"][products["message"].str.contains(DISAGREEMENT, na=False)].drop_duplicates()
    if len(names):
        yield (
            f"Name and header disagree for {len(names):,} of the products, such as {names.iloc[0]}."
            " Selection, cycles and pairs go by the name: see the message in tables/products.parquet."
        )


def _unequal_copies(inventory: pd.DataFrame, shown: int = 20) -> Iterator[str]:
    """A cut or a corrected copy has its original's name, and what holds for one is wrong for the other."""
    counting = inventory[inventory["status"] == "selected"][["product", "path"]]
    differing = inventory[inventory["message"] != ""].merge(counting, on="product", suffixes=("", "_counting"))
    for row in records_of(differing.head(shown)):
        yield (
            f"Copies of {row['product']} differ. Verdict and offset hold for {row['path_counting']},"
            f" and not for {row['path']}: {row['message']}."
        )
    if len(differing) > shown:
        yield f"{len(differing) - shown:,} more copies differ: see the message in tables/inventory.parquet."


def _passed_over(problems: pd.DataFrame, shown: int = 5) -> Iterator[str]:
    for row in records_of(problems.head(shown)):
        yield f"Passed over in {row['stage']}: {row['path']}: {row['message']}."
    if len(problems) > shown:
        yield f"{len(problems) - shown} more were passed over: see tables/problems.parquet."
