"""The checks of a reprocessing's products: against one another, and each against the products that it replaces."""

import numpy as np
import pandas as pd
import pyarrow as pa

from sral_batch.checks.facts import Facts, extent_of, outcomes
from sral_batch.errors import Reason
from sral_batch.physics import budget
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import KU_MODES, Mode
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
    """It is on `expect_calibration` if that is set, and else on the calibration of most of its reprocessing."""
    rows = facts.modes
    is_reprocessed = facts.is_reprocessed(rows["product"])
    rows = rows[is_reprocessed & rows["mode"].isin(KU_MODES) & ~rows["superseded"].astype(bool)]
    carried = rows["fitted_calibration"].mask(rows["reason"] == Reason.NO_ENHANCED_FILE, rows["declared_calibration"])
    rows = rows.assign(carried=carried)[carried.notna()]
    if expected := facts.results.config.expect_calibration:
        return _on_expected(rows, facts.results.settings.calibrations, expected)
    if not rows["carried"].nunique() > 1:
        return outcomes(rows, False, None)
    campaign = ["satellite", "product_type", *PROCESSING, "mode"]
    counts = rows.groupby([*campaign, "carried"], dropna=False)["offset_db"].agg(n="size", usual_db="median")
    order = {name: at for at, name in enumerate(facts.results.settings.calibrations.by_name)}
    ranked = counts.reset_index().assign(order=lambda each: each["carried"].map(order))
    # Of two that are as common, the later counts.
    usual = ranked.sort_values(["n", "order"]).drop_duplicates(campaign, keep="last")
    rows = rows.merge(usual.rename(columns={"carried": "usual"}), how="left", on=campaign)
    size_db = rows["usual_db"] - rows["offset_db"]
    is_other = (rows["carried"] != rows["usual"]) & ~(size_db.abs() < SAME_OFFSET_DB)
    return outcomes(rows, is_other, Fault.MIXED_CALIBRATION, size_db=size_db)


def _on_expected(rows: pd.DataFrame, calibrations: Calibrations, name: str) -> pa.Table:
    """The outcomes of modes that are to be on the calibration with this name. Equal constants are as good."""
    expected, keys = calibrations.get(name), ["satellite", "mode", "carried"]

    def off_db(satellite: str, mode: Mode, carried: str) -> float:
        own = calibrations.by_name.get(carried)
        wanted, has = (each and each.constants(satellite, "A", mode) for each in (expected, own))
        return budget.offset_db(mode, wanted, has) if wanted and has else np.nan

    kinds = rows[keys].drop_duplicates()
    rows = rows.merge(kinds.assign(size_db=np.array([off_db(*kind) for kind in kinds.to_numpy()], float)), how="left")
    is_other = (rows["carried"] != expected.name) & ~(rows["size_db"].abs() < SAME_OFFSET_DB)
    return outcomes(rows, is_other, Fault.UNEXPECTED_CALIBRATION, size_db=rows["size_db"])


def twin_records(facts: Facts) -> pa.Table:
    """It accounts for a share of `min_covered` of its reference's records, both in all and over the ocean."""
    if not facts.reprocessings:
        return empty_table("checks")
    rows = _accounted(facts, facts.losses[facts.losses["what"] != WAVEFORMS])
    rest = _rest(facts, rows)
    own = facts.products.take(facts.numbers(rest["product"]))
    is_misnamed = (own["header_satellite"].fillna(own["satellite"]) != own["satellite"]).to_numpy(bool)
    return pa.concat_tables([_of_losses(rows), outcomes(rest, is_misnamed, Fault.MISNAMED, rest["why_not"])])


def twin_waveforms(facts: Facts) -> pa.Table:
    """It has a share of `min_covered` of the sampled waveforms that its reference has."""
    if not facts.reprocessings:
        return empty_table("checks")
    rows = _accounted(facts, facts.losses[facts.losses["what"] == WAVEFORMS])
    return pa.concat_tables([_of_losses(rows), _not_run(_rest(facts, rows), Reason.NO_WAVEFORMS)])


def twin_scale_factor(facts: Facts) -> pa.Table:
    """Apart from the constants, each term of its scale factor is within `max_delta_db` of its reference's."""
    if not facts.reprocessings and facts.pairs.empty:
        return empty_table("checks")
    pairs, lacking = facts.pairs, facts.modes[facts.modes["reason"] == Reason.NO_CONSTANTS]
    keys = pd.MultiIndex.from_frame(lacking[["product", "mode"]])
    has_none = np.logical_or(*(pd.MultiIndex.from_frame(pairs[[role, "mode"]]).isin(keys) for role in ROLES))
    why_not = pd.Series(np.where(has_none, Reason.NO_CONSTANTS.value, Reason.NO_REFERENCE.value), pairs.index, "str")
    differences = facts.differences[~facts.differences["term"].isin([POWER, SIGMA0])]
    rows = _compared(facts, pairs.assign(why_not=why_not.mask(pairs["n_matched"] > 0)), differences)
    rest = _rest(facts, rows)
    lacks_file = rest["level2"] & (rest["why_not"] == Reason.NOT_COMPARED)
    why_not = rest["why_not"].mask(lacks_file, Reason.NO_ENHANCED_FILE.value)
    return pa.concat_tables([_of_differences(rows), _not_run(rest, why_not)])


def twin_power(facts: Facts) -> pa.Table:
    """Its waveforms' power, and its sigma0 beyond the constants, are within `max_delta_db` of its reference's."""
    if not facts.reprocessings and facts.pairs.empty:
        return empty_table("checks")
    pairs = facts.pairs[facts.pairs["mode"].isin(KU_MODES)]
    why_not = pd.Series(Reason.NO_WAVEFORMS.value, pairs.index, "str").mask(pairs["n_power_all"].fillna(0) > 0)
    differences = facts.differences[facts.differences["term"].isin([POWER, SIGMA0])]
    rows = _compared(facts, pairs.assign(why_not=why_not), differences)
    return pa.concat_tables([_of_differences(rows), _not_run(_rest(facts, rows), Reason.NO_WAVEFORMS)])


def has_twin(facts: Facts) -> pa.Table:
    """A product of the reprocessing has come for its track. Until then the check is not run."""
    if not facts.reprocessings:
        return empty_table("checks")
    asked = facts.references[facts.references["has_twin"] | facts.references["is_missing"]]
    rows = facts.about(asked).assign(unread=None)
    return _not_run(rows, pd.Series(Reason.NO_TWIN.value, rows.index, "str").where(rows["is_missing"]))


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


def _compared(facts: Facts, pairs: pd.DataFrame, differences: pd.DataFrame) -> pd.DataFrame:
    """A row per candidate and mode of some pairs, with that of its `differences` which has most records.

    It keeps the pairs' `why_not` only if all of them have one.
    """
    rows = pairs.rename(columns=ROLES).sort_values("why_not", na_position="first", kind="stable")
    rows = rows.drop_duplicates(TWIN).sort_index()
    differences = differences.rename(columns=ROLES).sort_values("n_records", ascending=False, kind="stable")
    groups = differences.groupby(TWIN, sort=False)
    differences = differences.assign(start=groups["start"].transform("min"), stop=groups["stop"].transform("max"))
    return facts.about(rows[[*TWIN, "why_not"]].merge(differences.drop_duplicates(TWIN), how="left", on=TWIN))


def _of_differences(rows: pd.DataFrame) -> pa.Table:
    """The outcomes of `_compared` rows."""
    return outcomes(rows, rows["term"].notna(), rows["term"], rows["why_not"], **extent_of(rows))


def _rest(facts: Facts, judged: pd.DataFrame) -> pd.DataFrame:
    """The `Facts.candidates` that are in none of the `judged` rows, each with the reason as `why_not`."""
    rows = facts.about(facts.candidates[~is_in(_key(facts.candidates), _key(judged))])
    is_due = rows["has_reference"] & ~is_in(_key(rows), _key(facts.pairs.rename(columns=ROLES)))
    why_not = np.where(is_due, Reason.NOT_COMPARED.value, Reason.NO_REFERENCE.value)
    return rows.assign(why_not=rows["unread"].fillna(pd.Series(why_not, dtype="str")))


def _key(rows: pd.DataFrame) -> "pd.Series[str]":
    """A text for each row's product and comparison."""
    return rows["product"] + rows["reference_processing"] + "|" + rows["candidate_processing"]


def _not_run(rows: pd.DataFrame, reason: "Reason | pd.Series[str]") -> pa.Table:
    """The outcomes of rows that do not fail. Those for which `reason` is null pass."""
    return outcomes(rows, False, None, reason)
