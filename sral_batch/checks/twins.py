"""The checks of a reprocessing's products: against one another, and each against the products that it replaces."""

from collections.abc import Callable, Iterable

import numpy as np
import pandas as pd
import pyarrow as pa

from sral_batch.checks.facts import Facts, extent_of, outcomes
from sral_batch.compare.evidence import ReprocessingEvidence
from sral_batch.compare.streams import of_streams
from sral_batch.errors import Reason
from sral_batch.physics.channels import KU_MODES
from sral_batch.tables.codes import Fault
from sral_batch.tables.frames import PROCESSING, is_in
from sral_batch.tables.rows.compare import POWER, SIGMA0, WAVEFORMS
from sral_batch.tables.storage import empty_table

TWIN = ["reference_processing", "candidate_processing", "product", "mode"]
"""The columns that identify a row of a twin's check."""
ROLES = {"candidate": "product", "reference": "other"}
MOST_LOST = 0.5
"""No twin may lose more than this share, however low min_covered is."""
LEAST_LOST_S = 0.55
"""Ten records fail no twin, however short it is. Nor does a single one of a thinned track."""
SAME_OFFSET_DB = 0.001


def calibration(facts: Facts) -> pa.Table:
    """It is on the calibration that most products of its reprocessing are on. Of two as common, that is the later."""
    rows = facts.modes
    candidates = [each.candidates["product"] for each in facts.reprocessings]
    is_reprocessed = (rows["platform"] == "R") | is_in(rows["product"], pd.concat([rows["product"][:0], *candidates]))
    rows = rows[is_reprocessed & rows["mode"].isin(KU_MODES) & ~rows["superseded"].astype(bool)]
    carried = rows["fitted_calibration"].mask(rows["reason"] == Reason.NO_ENHANCED_FILE, rows["declared_calibration"])
    rows = rows.assign(carried=carried)[carried.notna()]
    if not rows["carried"].nunique() > 1:
        return outcomes(rows, np.zeros(len(rows), bool), None)
    campaign = ["satellite", "product_type", *PROCESSING, "mode"]
    counts = rows.groupby([*campaign, "carried"], dropna=False)["offset_db"].agg(n="size", usual_db="median")
    order = {name: at for at, name in enumerate(facts.results.settings.calibrations.by_name)}
    ranked = counts.reset_index().assign(order=lambda each: each["carried"].map(order))
    usual = ranked.sort_values(["n", "order"]).drop_duplicates(campaign, keep="last")
    rows = rows.merge(usual.rename(columns={"carried": "usual"}), how="left", on=campaign)
    size_db = rows["usual_db"] - rows["offset_db"]
    is_other = (rows["carried"] != rows["usual"]) & ~(size_db.abs() < SAME_OFFSET_DB)
    return outcomes(rows, is_other, Fault.MIXED_CALIBRATION, size_db=size_db)


def twin_records(facts: Facts) -> pa.Table:
    """It accounts for `min_covered` of its reference's records, and of those over the ocean."""
    parts = []
    for each in facts.reprocessings:
        rows = _accounted(facts, each.losses[each.losses["what"] != WAVEFORMS])
        rest = _rest(facts, each, rows)
        own = facts.products.take(facts.numbers(rest["product"]))
        is_misnamed = (own["header_satellite"].fillna(own["satellite"]) != own["satellite"]).to_numpy(bool)
        parts += [_of_losses(rows), outcomes(rest, is_misnamed, Fault.MISNAMED, rest["why_not"])]
    return _joined(parts)


def twin_waveforms(facts: Facts) -> pa.Table:
    """It has `min_covered` of the sampled waveforms that its reference has."""
    parts = []
    for each in facts.reprocessings:
        rows = _accounted(facts, each.losses[each.losses["what"] == WAVEFORMS])
        parts += [_of_losses(rows), _not_run(_rest(facts, each, rows), Reason.NO_WAVEFORMS)]
    return _joined(parts)


def twin_scale_factor(facts: Facts) -> pa.Table:
    """No term of its scale factor but the constants differs from its reference's by more than `max_delta_db`."""
    lacking = facts.modes[facts.modes["reason"] == Reason.NO_CONSTANTS]
    lacking_keys = pd.MultiIndex.from_frame(lacking[["product", "mode"]])

    def why_not(pairs: pd.DataFrame) -> "pd.Series[str]":
        has_none = np.logical_or(*(pd.MultiIndex.from_frame(pairs[[key, "mode"]]).isin(lacking_keys) for key in ROLES))
        return pd.Series(np.where(has_none, Reason.NO_CONSTANTS.value, Reason.NO_REFERENCE.value), pairs.index, "str")

    rows = _compared(facts, "n_matched", lambda term: ~term.isin([POWER, SIGMA0]), why_not)
    rests = (_rest(facts, each, rows, Reason.NO_ENHANCED_FILE if each.level2 else None) for each in facts.reprocessings)
    return _joined([_of_differences(rows), *(_not_run(rest, rest["why_not"]) for rest in rests)])


def twin_power(facts: Facts) -> pa.Table:
    """Nor does the power of its waveforms, or its sigma0 beyond the constants."""
    rows = _compared(facts, "n_power_all", lambda term: term.isin([POWER, SIGMA0]), lambda _: Reason.NO_WAVEFORMS.value)
    rests = (_not_run(_rest(facts, each, rows), Reason.NO_WAVEFORMS) for each in facts.reprocessings)
    return _joined([_of_differences(rows[rows["mode"].isin(KU_MODES)]), *rests])


def has_twin(facts: Facts) -> pa.Table:
    """Of a reference: a product of the reprocessing has come for its track. Until then the check is not run."""
    parts = []
    for each in facts.reprocessings:
        asked = each.references[each.references["has_twin"] | each.references["is_missing"]]
        rows = facts.about(asked[["product", "is_missing"]].assign(**_processings(each))).assign(unread=None)
        parts.append(_not_run(rows, pd.Series(Reason.NO_TWIN.value, rows.index).where(rows["is_missing"])))
    return _joined(parts)


def _accounted(facts: Facts, losses: pd.DataFrame) -> pd.DataFrame:
    """A row per twin and mode of some rows of twin_losses, which says whether it `has_lost` too much."""
    keys, counts = [*TWIN, "what"], ["n_due", "n_lost", "n_ocean_due", "n_ocean_lost", "lost_s"]
    losses = losses.rename(columns=ROLES).sort_values(["n_lost", "reason"], ascending=False, kind="stable")
    groups = losses.groupby(keys, sort=False)
    rows = losses.assign(**{count: groups[count].transform("sum") for count in counts})
    rows = rows.assign(start=groups["start"].transform("min"), stop=groups["stop"].transform("max"))
    most = min(1 - facts.results.config.min_covered, MOST_LOST) + 1e-9
    step_s = rows["lost_s"] / rows["n_lost"].clip(lower=1)
    has_lost = pd.Series(False, rows.index)
    for n_lost, n_due in ((rows["n_lost"], rows["n_due"]), (rows["n_ocean_lost"], rows["n_ocean_due"])):
        has_lost |= (n_lost > most * n_due) & (n_lost > 1) & (n_lost * step_s > LEAST_LOST_S)
    rows = rows.assign(has_lost=has_lost, n_records=rows["n_lost"])
    return facts.about(rows.sort_values("has_lost", ascending=False, kind="stable").drop_duplicates(TWIN))


def _of_losses(rows: pd.DataFrame) -> pa.Table:
    """The outcomes of `_accounted` rows."""
    not_run = rows["reason"].where(rows["reason"] == Reason.OLD_EXTRACT)
    return outcomes(rows, rows["has_lost"], rows["reason"], not_run, **extent_of(rows))


def _compared(
    facts: Facts,
    count: str,
    is_own_term: Callable[["pd.Series[str]"], "pd.Series[bool]"],
    why_not: Callable[[pd.DataFrame], "pd.Series[str] | str"],
) -> pd.DataFrame:
    """A row per candidate and mode that has a pair, with the difference in the check's terms that has most records.

    It has a `why_not`, which that function gives for rows of pairs, unless the column `count` shows any twins.
    """
    pairs = facts.results.frame("pairs", [*TWIN[:2], *ROLES, "mode", count])
    pairs = pairs[~of_streams(pairs)]
    pairs = pairs.assign(why_not=why_not(pairs)).rename(columns=ROLES)
    pairs["why_not"] = pairs["why_not"].astype("str").mask(pairs[count].fillna(0) > 0)
    rows = pairs.sort_values("why_not", na_position="first", kind="stable").drop_duplicates(TWIN).sort_index()
    differences = facts.results.frame("differences").rename(columns=ROLES)
    differences = differences[is_own_term(differences["term"])].sort_values("n_records", ascending=False, kind="stable")
    groups = differences.groupby(TWIN, sort=False)
    differences = differences.assign(start=groups["start"].transform("min"), stop=groups["stop"].transform("max"))
    return facts.about(rows[[*TWIN, "why_not"]].merge(differences.drop_duplicates(TWIN), how="left", on=TWIN))


def _of_differences(rows: pd.DataFrame) -> pa.Table:
    """The outcomes of `_compared` rows."""
    return outcomes(rows, rows["term"].notna(), rows["term"], rows["why_not"], **extent_of(rows))


def _rest(
    facts: Facts, reprocessing: ReprocessingEvidence, judged: pd.DataFrame, reason: Reason | None = None
) -> pd.DataFrame:
    """The products of a reprocessing that are in none of the `judged` rows, each with its `why_not`.

    That is `reason`, if the reference has something to hold the product against and they were never paired.
    """
    processings = _processings(reprocessing)
    own = judged["product"][(judged[list(processings)] == list(processings.values())).all(axis=1)]
    rows = reprocessing.candidates[~is_in(reprocessing.candidates["product"], own)]
    rows = facts.about(rows[["product", "has_reference"]].assign(**processings))
    is_due = rows["has_reference"] & ~is_in(rows["product"], reprocessing.pairs["candidate"])
    why_not = np.where(is_due, (reason or Reason.NOT_COMPARED).value, Reason.NO_REFERENCE.value)
    return rows.assign(why_not=rows["unread"].fillna(pd.Series(why_not, dtype="str")))


def _not_run(rows: pd.DataFrame, reason: "Reason | pd.Series[str]") -> pa.Table:
    """The outcomes of rows that do not fail. Those for which `reason` is null pass."""
    return outcomes(rows, np.zeros(len(rows), bool), None, reason)


def _processings(reprocessing: ReprocessingEvidence) -> dict[str, str]:
    keys = reprocessing.keys
    return {"reference_processing": keys["reference_processing"], "candidate_processing": keys["candidate_processing"]}


def _joined(parts: Iterable[pa.Table]) -> pa.Table:
    return pa.concat_tables([empty_table("checks"), *parts])
