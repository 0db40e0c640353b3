"""The tables sigma0_cycles and sigma0_steps: mean ocean sigma0 over the mission, and what a change of baseline leaves.

The mean of the ocean is no absolute calibration. It shows whether two baselines agree, not whether either is right.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from sral_batch.compare.pooled_power import pooled_power
from sral_batch.compare.streams import of_streams
from sral_batch.results import Results
from sral_batch.tables.frames import (
    PROCESSING,
    index_in,
    is_in,
    is_level2,
    processing_label,
    processing_name,
    records_of,
    unix_seconds,
)
from sral_batch.trends.errors import ORBIT_S, error_from_scatter

SERIES = ["satellite", "product_type", "line", "mode"]
COLUMNS = [
    "product", *SERIES, "collection", "platform", "cycle", "start", "stop", "superseded", "header_satellite",
    "baseline", "declared_calibration", "offset_db", "n_ocean_sampled", "ocean_sigma0_db",
    "ocean_corrected_db", "ocean_error_db",
]  # fmt: skip
PAIR_COLUMNS = [
    "reference", "candidate", "mode", "candidate_processing", "n_power", "power_over_ocean", "delta_sigma0_db",
    "delta_sigma0_error_db",
]  # fmt: skip
WINDOW = pd.Timedelta(days=365)
"""A step is taken between this much before it and after it, so that the seasons cancel."""
MOST_OVERLAP = pd.Timedelta(days=60)
"""NT takes a new baseline a month earlier on the track than NR. Baselines that share more do not follow one another."""


def add_sigma0_cycles(results: Results) -> None:
    """Add sigma0_cycles, if any product has waveforms."""
    if (products := _sampled(results)) is not None:
        ocean = products[products["n_ocean_sampled"] > 0]
        cycles = ocean.groupby([*SERIES[:2], *PROCESSING, "mode", "cycle"], dropna=False)
        results.add("sigma0_cycles", [_cycle_row(rows) for _, rows in cycles])


def add_sigma0_steps(results: Results, unsound: "pd.Series[str]") -> None:
    """Add sigma0_steps, if any product has waveforms. No step is measured on the `unsound` products."""
    if (products := _sampled(results)) is None:
        return
    products = products[~is_in(products["product"], unsound)]
    products = products.assign(baseline=_baselines(products))
    pairs = results.frame("pairs", PAIR_COLUMNS)
    pairs = pairs[(pairs["n_power"].fillna(0) > 0) & ~of_streams(pairs)]
    steps = [row for _, rows in products.groupby([*SERIES[:2], "mode"]) for row in _steps(rows, pairs)]
    results.add("sigma0_steps", sorted(steps, key=lambda row: (row["satellite"], row["product_type"], row["time"])))


def _sampled(results: Results) -> pd.DataFrame | None:
    """The current products that have a sample of waveforms. None if no product has one."""
    if not results.frame("products", ["n_sampled"])["n_sampled"].any():
        return None
    products = results.frame("products", COLUMNS)
    is_own = products["header_satellite"].isna() | (products["header_satellite"] == products["satellite"])
    return products[is_own & ~products["superseded"].astype(bool) & products["n_ocean_sampled"].notna()]


def _baselines(products: pd.DataFrame) -> "pd.Series[str]":
    """Each product's baseline, as 005.01. Older headers state none, and the declared calibration stands in."""
    stated = products["baseline"].where(products["baseline"].str.contains(".", regex=False))
    return stated.fillna(products["declared_calibration"]).fillna("")


class _Mean(NamedTuple):
    """The mean over the sampled ocean records of some products."""

    n_records: int
    sigma0_db: float
    corrected_db: float
    error_db: float

    @classmethod
    def of(cls, products: pd.DataFrame) -> "_Mean":
        """Pool products of which all have an offset, or none."""
        counts = products["n_ocean_sampled"].to_numpy(float)
        share = counts / counts.sum()
        delivered_db, corrected_db = (products[f"ocean_{key}_db"].to_numpy(float) for key in ("sigma0", "corrected"))
        values_db = delivered_db if np.isnan(corrected_db).any() else corrected_db
        time_s = unix_seconds(products["start"])
        if measured := error_from_scatter(share, values_db, time_s):
            error_db = measured.error_db
        else:  # The timelinesses of one track share its weather, so their errors add up within an orbit.
            orbits = np.unique(time_s // ORBIT_S, return_inverse=True)[1]
            error_db = float(np.linalg.norm(np.bincount(orbits, share * products["ocean_error_db"].to_numpy(float))))
        return cls(int(counts.sum()), float(share @ delivered_db), float(share @ corrected_db), error_db)


def _cycle_row(products: pd.DataFrame) -> dict[str, Any]:
    """A row of sigma0_cycles. If some products have an offset, the others are left out of both means."""
    has_offset = products["ocean_corrected_db"].notna()
    used = products[has_offset] if has_offset.any() else products
    first = {key: None if pd.isna(value) else value for key, value in used.iloc[0].items()}
    return {
        **{key: first[key] for key in (*SERIES, *PROCESSING, "cycle")},
        **_Mean.of(used)._asdict(),
        "processing": processing_name(first),
        "start": used["start"].min(),
        "stop": used["stop"].max(),
        "n_products": len(used),
        "n_left_out": len(products) - len(used),
    }


def _steps(products: pd.DataFrame, pairs: pd.DataFrame) -> Iterator[dict[str, Any]]:
    """The rows of sigma0_steps for one satellite, product type and mode: on twins where there are any."""
    groups = products.groupby([*PROCESSING, "baseline"], dropna=False)
    baselines = [rows for _, rows in groups]
    on_twins = _on_twins(products.assign(number=groups.ngroup()), pairs)
    for (old, new), figures in on_twins.items():
        yield _step_row(baselines[old], baselines[new]) | figures
    corrected = {at: rows[rows["ocean_corrected_db"].notna()] for at, rows in enumerate(baselines)}
    corrected = {at: rows for at, rows in corrected.items() if len(rows)}
    for new, after in corrected.items():
        earlier = {at: rows["stop"].max() for at, rows in corrected.items() if _precedes(rows, after)}
        last = max(earlier, key=earlier.__getitem__, default=None)
        has_twins = (last, new) in on_twins or (new, last) in on_twins
        if last is not None and not has_twins and not _is_same_baseline(corrected[last], after):
            yield _step_row(corrected[last], after) | _on_series(corrected[last], after)


def _precedes(before: pd.DataFrame, after: pd.DataFrame) -> bool:
    """Whether one baseline's products end where, or before, another's of the same line begin."""
    begins, ends = after["start"].min(), before["stop"].max()
    same_line = before["line"].iloc[:1].equals(after["line"].iloc[:1].set_axis(before.index[:1]))
    middle = begins + (after["stop"].max() - begins) / 2
    return bool(same_line and before["start"].min() < begins and ends < min(middle, begins + MOST_OVERLAP))


def _is_same_baseline(one: pd.DataFrame, other: pd.DataFrame) -> bool:
    """Whether two processings differ in platform alone, as a reprocessing and the stream that continues it do."""
    own, others = (each[["collection", "baseline"]].iloc[0].tolist() for each in (one, other))
    return own == others or (own[1] == others[1] and own[1][:1].isdigit())


def _step_row(before: pd.DataFrame, after: pd.DataFrame) -> dict[str, Any]:
    """The columns of sigma0_steps that say which change a row is of."""
    row = {key: after[key].iloc[0] for key in ("satellite", "product_type", "mode")} | {"time": after["start"].min()}
    for side, rows in (("before", before.head(1)), ("after", after.head(1))):
        (first,) = records_of(rows.assign(level2=is_level2(rows)))
        row |= {f"processing_{side}": processing_label(first), f"baseline_{side}": first["baseline"]}
    return row


def _on_series(before: pd.DataFrame, after: pd.DataFrame) -> dict[str, Any]:
    """The step between the last year of one baseline and the first of the next."""
    old = _Mean.of(before[before["stop"] > before["stop"].max() - WINDOW])
    new = _Mean.of(after[after["start"] < after["start"].min() + WINDOW])
    return {
        "measured_on": "series",
        "n_records": old.n_records + new.n_records,
        "step_db": new.sigma0_db - old.sigma0_db,
        "remaining_db": new.corrected_db - old.corrected_db,
        "error_db": float(np.hypot(old.error_db, new.error_db)),
    }


def _on_twins(products: pd.DataFrame, pairs: pd.DataFrame) -> dict[tuple[int, int], dict[str, Any]]:
    """The step between each two baselines that have twins with an offset, by the `number` of their products."""
    products = products[products["offset_db"].notna()]
    if products.empty:
        return {}
    pairs = pairs[pairs["mode"] == products["mode"].iloc[0]]
    old, new = (index_in(pairs[role], products["product"]) for role in ("reference", "candidate"))
    numbers, offsets_db = products["number"].to_numpy(), products["offset_db"].to_numpy(float)
    pairs = pairs.assign(
        old=numbers[old], new=numbers[new], remaining_db=pairs["delta_sigma0_db"] + offsets_db[new] - offsets_db[old],
        error_db=pairs["delta_sigma0_error_db"],
    )[(old >= 0) & (new >= 0)]  # fmt: skip
    pooled = pooled_power(
        pairs, ["old", "new"], {"delta_sigma0_db": "delta_sigma0_error_db", "remaining_db": "error_db"}
    )
    return {
        (row["old"], row["new"]): {
            "measured_on": "twins",
            "n_records": row["n_power"],
            "step_db": row["delta_sigma0_db"],
        }
        | {key: row[key] for key in ("remaining_db", "error_db")}
        for row in pooled.to_dict("records")
    }
