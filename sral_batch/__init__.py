"""Audit the power calibration of Sentinel-3 SRAL archives.

The names in ``__all__`` are the public API. Everything in the subpackages is internal.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sral_batch.errors import NeedsAttention, RunError, SralBatchError, Unfetched, UnreadableProduct, UsageError

if TYPE_CHECKING:
    from sral_batch.api import (
        audit_product,
        corrected_sigma0,
        load_tables,
        max_rcs_dbsqm,
        offset_db,
        open_product,
        open_records,
        rcs_dbsqm,
        run,
        scale_factor_db,
        sigma0_db,
        specular_rcs_dbsqm,
    )
    from sral_batch.lookup.at import offsets_at

__version__ = "0.1.0"

__all__ = [
    "NeedsAttention",
    "RunError",
    "SralBatchError",
    "Unfetched",
    "UnreadableProduct",
    "UsageError",
    "audit_product",
    "corrected_sigma0",
    "load_tables",
    "max_rcs_dbsqm",
    "offset_db",
    "offsets_at",
    "open_product",
    "open_records",
    "rcs_dbsqm",
    "run",
    "scale_factor_db",
    "sigma0_db",
    "specular_rcs_dbsqm",
]


def __getattr__(name: str) -> Any:
    # The API needs xarray and pandas, which every job and reader process would otherwise pay for.
    if name in __all__:
        return getattr(import_module("sral_batch.lookup.at" if name == "offsets_at" else "sral_batch.api"), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
