"""The words for what is wrong with a reprocessing, and for what it has mended."""

from collections.abc import Iterator, Mapping
from datetime import datetime
from typing import Any

import numpy as np
import pandas as pd

from sral_batch import shell
from sral_batch.compare.joining import CommonChange
from sral_batch.config.model import Config
from sral_batch.errors import Reason
from sral_batch.tables.codes import Fault
from sral_batch.tables.frames import records_of
from sral_batch.tables.modes import in_mode_order
from sral_batch.tables.rows.compare import MIXED_SURFACES
from sral_batch.wording import counted, listed, mode_names, with_error

MOST_GROUPS = 4
SAME_SIZE_DB, SAME_SIZE_SHARE = 0.025, 0.1
"""Differences are of one size if they are this close, or closer than this share of it."""
LOSSES: dict[object, str] = {
    Fault.MISNAMED: "another satellite's header",
    Fault.LOST_RECORDS: "records lacking",
    Fault.INVALID_RECORDS: "fill values",
    Fault.MISPLACED: "records at the wrong place",
    Fault.LOST_TIMES: "times lost or wrong",
    Fault.LOST_POSITIONS: "positions lost",
    Fault.LOST_SURFACES: "surface types lost or changed",
    Fault.OTHER_SIDE: "records of the other side",
    Fault.LOST_WAVEFORMS: "waveforms that are absent, fill or empty",
}
NOT_RUN: dict[str, str] = {
    Reason.UNFETCHED: "{products} could not be fetched",
    Reason.OLD_EXTRACT: "the waveforms or C band of {products} were not compared, since its extracts or its reference's"
    " are too old to hold them: run with --upgrade-extracts, with the products in the archives",
    Reason.NO_ENHANCED_FILE: "the scale factor of {products} could not be compared, for that takes both enhanced files:"
    " see level2_pairs for sigma0",
    Reason.NO_CONSTANTS: "{products} could not be compared for lack of constants: add or learn them",
}


def n_pairs(rows: pd.DataFrame) -> int:
    """Count the pairs of products in a table that has several rows for each."""
    return int((~rows.duplicated(["reference", "candidate"])).sum())


def difference_groups(differences: pd.DataFrame) -> str:
    """The `difference_phrases` as one."""
    return "; ".join(difference_phrases(differences))


def difference_phrases(differences: pd.DataFrame) -> list[str]:
    """Rows of the table differences in words, grouped by term, size and surface, the most records first."""
    # A difference whose sign changes, as that of a late AGC does, has no one size.
    varies = differences["mean_db"].abs() < differences["size_db"].abs() / 2
    rows = differences.assign(varies=varies, size_db=differences["size_db"].mask(varies, differences["size_db"].abs()))
    groups = [
        group
        for (_, varying), alike in rows.groupby(["term", "varies"])
        for of_size in ([alike] if varying else _by_size(alike))
        for group in _by_surface(of_size)
    ]
    groups.sort(key=lambda group: -group["n_records"].sum())
    rest = groups[MOST_GROUPS:]
    more = [f"{counted(len(rest), 'other difference')} in {counted(n_pairs(pd.concat(rest)), 'pair')}"] if rest else []
    return [*map(_group_phrase, groups[:MOST_GROUPS]), *more]


def _by_size(rows: pd.DataFrame) -> Iterator[pd.DataFrame]:
    """Split rows where their sizes lie apart."""
    rows = rows.sort_values("size_db", kind="stable")
    sizes = rows["size_db"].to_numpy(float)
    apart = np.diff(sizes) > np.maximum(SAME_SIZE_DB, SAME_SIZE_SHARE * np.abs(sizes[1:]))
    return (group for _, group in rows.groupby(np.r_[0, np.cumsum(apart)]))


def _by_surface(rows: pd.DataFrame) -> list[pd.DataFrame]:
    """Split rows by surface, unless any crosses a coast: then the fault is not one of a surface."""
    if (rows["surface"] == MIXED_SURFACES).any():
        return [rows.assign(surface=MIXED_SURFACES)]
    return [group for _, group in rows.groupby("surface")]


def _group_phrase(rows: pd.DataFrame) -> str:
    """Put into words the differences of one term, size and surface.

    An example is 'agc by +0.500 dB over continental ice in SAR and PLRM of 4 pairs (52,000 records)'.
    """
    first, sizes = rows.iloc[0], rows["size_db"]
    if first["varies"]:
        size = f"about {sizes.median():.2f} dB either way"
    elif sizes.max() - sizes.min() > 2 * SAME_SIZE_DB:
        size = f"{sizes.min():+.2f} to {sizes.max():+.2f} dB"
    else:
        size = f"{sizes.median():+.3f} dB"
    surface = _over(first["surface"])
    return (
        f"{first['term']} by {size}{surface} in {mode_names(rows['mode'])} of {counted(n_pairs(rows), 'pair')}"
        f" ({counted(int(rows['n_records'].sum()), 'record')})"
    )


def _over(surface: str) -> str:
    """A surface as ' over continental ice'. Empty for several, or one that is not known."""
    return "" if surface in (MIXED_SURFACES, "unknown") else f" over {surface.replace('_', ' ')}"


def fault_counts(faults: "pd.Series[str]") -> str:
    """How often each code occurs, as '2 no_data, 1 outliers'."""
    return ", ".join(f"{count:,} {fault}" for fault, count in sorted(faults.value_counts().items()))


def loss_groups(failed: pd.DataFrame) -> str:
    """Failed checks of what twins have lost, in words, grouped by reason."""
    phrases = []
    for reason, rows in failed.groupby("reason"):
        surface = _over(rows["surface"].iloc[0]) if rows["surface"].nunique() == 1 else ""
        n_records = int(rows["n_records"].sum())
        amount = f" ({counted(n_records, 'record')}{surface} in {mode_names(rows['mode'])})" if n_records else ""
        phrases.append(f"{counted(rows['product'].nunique(), 'twin')} with {LOSSES.get(reason, str(reason))}{amount}")
    return f"the reference's records are not accounted for by {listed(phrases)}"


def not_run_phrase(reason: str, n_products: int) -> str:
    """Why the checks of so many products could not be run, and how to get the evidence."""
    return NOT_RUN.get(reason, "a check of {products} could not be run ({reason})").format(
        products=counted(n_products), reason=reason
    )


def joining_phrase(joining: pd.DataFrame) -> str:
    """The rows of joining_offsets that are measured on sigma0 in words, the commonest first. Empty if none is."""
    joining = joining[joining["measured_on"] == "sigma0"]
    groups = list(joining.groupby(["reference_calibration", "candidate_calibration"]))
    groups.sort(key=lambda group: -group[1]["n_records"].sum())
    phrases = []
    for (old, new), rows in groups[:MOST_GROUPS]:
        sizes = [
            f"{with_error(row['offset_db'], row['error_db'])} in {row['mode'].upper()}"
            for row in in_mode_order(records_of(rows))
        ]
        phrases.append(listed(sizes) + f" ({old} to {new})" * (len(groups) > 1))
    surface = "over the open ocean" if joining["over_ocean"].all() else "over all surfaces"
    joins = f"as measured {surface}, the reference's sigma0 joins the candidate's by adding {', or '.join(phrases)}"
    return joins if phrases else ""


def common_phrase(change: CommonChange, expected_db: Mapping[Any, float]) -> str:
    """A change of power that a whole reprocessing has, and how to declare it."""
    where = f", where {expected_db[change.mode]:+g} dB was declared" if change.mode in expected_db else ""
    return (
        f"its {change.mode.upper()} waveforms differ by {change.size_db:+.2f} dB throughout the campaign, in"
        f" {len(change.pairs):,} of {counted(change.n_compared, 'pair')}{where}: if that is meant, declare it with"
        f" --expect-power-db {change.mode}={round(change.size_db, 2):g}"
    )


def declared_phrase(config: Config) -> str:
    """What a config declares of a reprocessing. Empty if nothing."""
    parts = [f"{mode.upper()} waveforms that differ by {db:+g} dB" for mode, db in config.expect_power_db.items()]
    parts += [f"the calibration {config.expect_calibration}"] if config.expect_calibration else []
    return f"it is meant to have {listed(parts)}" if parts else ""


def mended_phrase(mended: pd.DataFrame) -> str:
    """What a reprocessing has mended, from the reference's rows of the products table. Empty if there is none."""
    groups = [
        group for _, rows in mended.groupby("cause") for group in _by_size(rows.assign(size_db=rows["cause_size_db"]))
    ]
    groups.sort(key=lambda group: -len(group))
    faults = [f"{each['cause'].iloc[0]}{_size_of_fault(each)} in {mode_names(each['mode'])}" for each in groups]
    named = faults[:MOST_GROUPS] + ["others"] * (len(faults) > MOST_GROUPS)
    return (
        f"it has mended {counted(mended['product'].nunique())} of the reference ({', '.join(named)})" if faults else ""
    )


def _size_of_fault(rows: pd.DataFrame) -> str:
    """The median residual of faulty products, unless their fault lies in too few records to move it."""
    size_db = rows["size_db"].median()
    return f" of {size_db:+.3f} dB" if abs(size_db) > SAME_SIZE_DB else ""


def trial_advice(start: datetime | None, stop: datetime | None) -> str:
    """How to ask for a verdict on less, given the longest period that has been delivered, if there is any."""
    if start is None or stop is None:
        return "to judge a trial period alone, select it with --start and --end, or with --cycles"
    return f"to judge a trial period alone, select it, as with {shell.options({'start': start, 'end': stop})}"
