"""Warn of a selection whose products must not be joined as they are."""

from collections.abc import Iterator
from types import SimpleNamespace

import pandas as pd

from sral_batch.config.model import Config
from sral_batch.physics.calibration import Calibrations
from sral_batch.tables.frames import PROCESSING, processing_name, records_of

SOURCE = "section 4.4 of EUM/RSP/TEN/23/1376566"
KIND = ["satellite", "product_type", "level", *PROCESSING, "timeliness", "fitted_calibration", "offset_db"]


def mixture_warnings(
    products: pd.DataFrame, acceptance: pd.DataFrame, config: Config, known: Calibrations
) -> Iterator[str]:
    """Warn of the satellites whose selected products mix calibrations, or else collections.

    A reprocessing and its reference are no mix: one replaces the other. Nor are products that all need no offset.
    """
    counting = products["mode"].notna() & ~products["superseded"].fillna(False)
    kinds = products.loc[counting, KIND].drop_duplicates()
    mixed, several = [], []
    for (satellite, level2), rows in kinds.groupby([kinds["satellite"], kinds["level"] == "L2"]):
        if (offsets_db := rows["offset_db"].dropna()).any() or offsets_db.empty:
            series = [rows[~_has_role(rows, acceptance, role, config)] for role in ("reference", "candidate")]
            whose = f"{satellite}{' at Level 2' if level2 else ''}"
            if any(len(_calibrations(each)) > 1 for each in series):
                mixed.append(f"for {whose}: {', '.join(map(known.label, _calibrations(rows)))}")
            elif any(len(_collections(each)) > 1 for each in series):
                several.append(f"for {whose}: {', '.join(_collections(rows))}")
    if mixed:
        yield f"The selection mixes calibrations {'; '.join(mixed)}. Apply the offsets before you join them ({SOURCE})."
    if several:
        yield f"The selection holds several collections {'; '.join(several)}. Do not mix baselines ({SOURCE})."


def _has_role(kinds: pd.DataFrame, acceptance: pd.DataFrame, role: str, config: Config) -> "pd.Series[bool]":
    """Which kinds of product are the reference, or the candidate, of a reprocessing."""
    own = acceptance[["satellite", "product_type", f"{role}_processing"]]
    labels, named = set(own.itertuples(index=False, name=None)), getattr(config, role)

    def has_role(kind: dict[str, str]) -> bool:
        if named:
            return bool(named.admits(SimpleNamespace(**kind)))
        return (kind["satellite"], kind["product_type"], processing_name(kind)) in labels

    return pd.Series(list(map(has_role, records_of(kinds))), kinds.index, bool)


def _calibrations(kinds: pd.DataFrame) -> list[str]:
    return sorted(set(kinds["fitted_calibration"].dropna()))


def _collections(kinds: pd.DataFrame) -> list[str]:
    return sorted(set((kinds["line"] + " " + kinds["collection"]).dropna()))
