"""The tables sigma0_series and dual_frequency: the mean of each cycle over the open ocean."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from sral_batch.audit.sampled_sigma0 import OCEAN_SCATTER_DB
from sral_batch.physics.arrays import Floats
from sral_batch.reading import cf
from sral_batch.series.choice import FAULTY
from sral_batch.series.track import NO_CYCLE, OceanTrack
from sral_batch.tables.frames import processing_name
from sral_batch.trends.errors import error_from_scatter

KU_MINUS_C_SCATTER_DB = 0.1
"""That of one second's value. Three real files have 0.09 to 0.11 dB."""


def with_offsets_only(track: OceanTrack) -> OceanTrack:
    """Leave out the values that have no offset, in each cycle in which some have one.

    The delivered and the corrected mean are then of the same records, and differ by the offsets alone.
    """

    def kept(rows: pd.DataFrame) -> pd.DataFrame:
        is_kept = rows["offset_db"].notna() | ~rows["cycle"].isin(corrected_cycles)
        return rows if is_kept.all() else rows[is_kept]

    corrected_cycles = track.blocks["cycle"][track.blocks["offset_db"].notna()].unique()
    return replace(track, blocks=kept(track.blocks), seconds=lambda ranks: kept(track.seconds(ranks)))


def sigma0_rows(track: OceanTrack, products: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """One track's rows of sigma0_series. `products` are those of `OceanValues`."""
    n_chosen = track.blocks.groupby("cycle")["rank"].nunique()
    cycles = with_offsets_only(track).blocks.groupby("cycle")
    for n_all, (_, rows) in zip(n_chosen, cycles, strict=True):
        share, delivered_db = shares(rows["n_records"]), rows["sigma0_db"].to_numpy()
        corrected_db = delivered_db + rows["offset_db"].to_numpy()
        ranks = np.unique(rows["rank"])
        yield {
            **track.keys,
            **extent(rows),
            "sigma0_db": share @ delivered_db,
            "corrected_db": share @ corrected_db,
            "error_db": _error_db(rows, best_of(corrected_db, delivered_db), OCEAN_SCATTER_DB),
            "processings": made_of(products["processing"], rows["rank"], share),
            "baselines": made_of(products["baseline"], rows["rank"], share),
            "n_products": len(ranks),
            "n_faulty": int((products["standing"].to_numpy()[ranks] >= FAULTY).sum()),
            "n_left_out": n_all - len(ranks),
        }


def dual_frequency_rows(track: OceanTrack, products: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The rows of dual_frequency for the track of one processing."""
    for _, rows in track.blocks.groupby("cycle"):
        share, values_db = shares(rows["n_records"]), rows["sigma0_db"].to_numpy()
        yield {
            **track.keys,
            **extent(rows),
            "processing": processing_name(track.keys),
            "ku_minus_c_db": share @ values_db,
            "error_db": _error_db(rows, values_db, KU_MINUS_C_SCATTER_DB),
            "n_products": rows["rank"].nunique(),
            "baselines": made_of(products["baseline"], rows["rank"], share),
        }


def shares(weights: "pd.Series[Any]") -> Floats:
    """Weights that add up to 1."""
    values = weights.to_numpy(float)
    return np.asarray(values / values.sum())


def best_of(corrected_db: Floats, delivered_db: Floats) -> Floats:
    """The values that an error is taken from. A change of baseline would swell the scatter of the delivered ones."""
    return delivered_db if np.isnan(corrected_db).any() else corrected_db


def extent(rows: pd.DataFrame) -> dict[str, Any]:
    """The columns cycle, start, stop and n_records, for the blocks of one cycle."""
    cycle = rows["cycle"].iloc[0]
    return {
        "cycle": None if cycle == NO_CYCLE else int(cycle),
        "start": cf.to_datetime(rows["start_s"].min()),
        "stop": cf.to_datetime(rows["stop_s"].max()),
        "n_records": int(rows["n_records"].sum()),
    }


def made_of(by_rank: "pd.Series[str]", ranks: "pd.Series[int]", share: Floats) -> str:
    """List the values that a categorical column has for the products of these ranks, the commonest first."""
    values, codes = by_rank.cat.categories, by_rank.cat.codes.to_numpy()[ranks.to_numpy()]
    totals = np.bincount(codes + 1, share, len(values) + 1)[1:]
    return ", ".join(values[at] for at in np.argsort(-totals, kind="stable") if totals[at])


def _error_db(rows: pd.DataFrame, values_db: Floats, usual_scatter_db: float) -> float:
    """The standard error of the mean of some blocks: from their own scatter, or with too few from the usual one."""
    share = shares(rows["n_records"])
    if measured := error_from_scatter(share, values_db, rows["time_s"].to_numpy()):
        return measured.error_db
    return float(usual_scatter_db * np.sqrt(share**2 @ (1 / rows["n_independent"].to_numpy())))
