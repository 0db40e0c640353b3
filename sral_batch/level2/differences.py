"""The difference in Level-2 sigma0 between two products of one stretch of track."""

from collections.abc import Iterator
from functools import cache, cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from sral_batch.compare.collocate import FEW, OCEAN, Match, OrderedTrack, match
from sral_batch.compare.difference import Pair, PairedProduct
from sral_batch.config.settings import AuditSettings
from sral_batch.extracts.model import Extract, Track
from sral_batch.physics.channels import MODES
from sral_batch.reading.sigma0_variables import Sigma0Variable, sigma0_variable
from sral_batch.results import Results
from sral_batch.tables import storage
from sral_batch.tables.rows.level2 import LEVEL2_CYCLE_KEYS, LEVEL2_PARTS, DifferenceRow
from sral_batch.tables.schemas import TableRow


def compare_sigma0(
    pair: Pair, reference: PairedProduct, candidate: PairedProduct, settings: AuditSettings
) -> Iterator[TableRow]:
    """A row for each variable that has a value on either side. Its parts follow when the calibrations are settled."""
    sides = {"reference": reference.extract, "candidate": candidate.extract}
    valued = {
        label: {name for name, each in extract.sigma0.items() if np.isfinite(each.sigma0_db).any()}
        for label, extract in sides.items()
    }

    @cache
    def matched(old: str, new: str) -> Match:
        """Once for each time axis, however many variables lie along it."""
        return match(_ordered(reference, old), _ordered(candidate, new), pair.within_s)

    for variable in filter(None, map(sigma0_variable, sorted(valued["reference"] | valued["candidate"]))):
        row = {**pair.columns(), "variable": variable.name, "mode": variable.mode}
        if lacking := next((label for label in sides if variable.name not in valued[label]), None):
            what = "no valid value of it" if variable.name in sides[lacking].sigma0 else "no such variable"
            yield "level2_differences", row | _none(f"the {lacking} has {what}")
        else:
            twins = matched(*(extract.sigma0[variable.name].track for extract in sides.values()))
            yield "level2_differences", row | _difference(reference.extract, candidate.extract, variable, twins)


def _ordered(twin: PairedProduct, label: str) -> OrderedTrack:
    track = twin.extract.track(label)
    return twin.once(("level2", label), lambda: OrderedTrack(track, ~track.in_lrm))


def _none(reason: str) -> DifferenceRow:
    return DifferenceRow(n_matched=0, message=reason)


def _difference(reference: Extract, candidate: Extract, variable: Sigma0Variable, twins: Match) -> DifferenceRow:
    name = variable.name
    old, new = reference.track_of(name), candidate.track_of(name)
    if not len(twins):
        in_lrm = old.in_lrm.all() or new.in_lrm.all()
        return _none("one side is all in LRM, which the note does not cover" if in_lrm else twins.message)
    delta = candidate.sigma0[name].sigma0_db[twins.candidate] - reference.sigma0[name].sigma0_db[twins.reference]
    usable = np.isfinite(delta)
    if not usable.any():
        return _none("no matched record is valid on both sides")
    if variable.is_ocean and not (usable := usable & _over_ocean(old, new, twins)).any():
        return _none("no matched valid record is known to be over the ocean")
    delta = delta[usable]
    few = f"only {len(delta)} matched with a value" if len(delta) < min(FEW, len(twins)) else ""
    return DifferenceRow(
        n_matched=len(delta),
        delta_mean_db=float(delta.mean()),
        delta_std_db=float(delta.std()),
        message="; ".join(filter(None, (twins.message, few))),
    )


def _over_ocean(old: Track, new: Track, twins: Match) -> NDArray[np.bool_]:
    """On both sides, or on the one that gives the surface. Ocean is the lowest flag."""
    over: NDArray[np.bool_] = np.fmax(old.surface[twins.reference], new.surface[twins.candidate]) == OCEAN
    return over


SIDES = ("reference", "candidate")
POOLED_BY = [*LEVEL2_CYCLE_KEYS, "has_constants", "has_bias"]
"""Pairs whose split is not known are pooled apart, so that the parts of every row add up."""
MEANS = ["delta_mean_db", *LEVEL2_PARTS]


def blocks(results: Results, name: str) -> Iterator[pd.DataFrame]:
    return map(storage.to_frame, results.row_groups(name))


class Terms:
    """The calibration and system bias of every product and variable, with numbers in place of names."""

    def __init__(self, products: "pd.Index[str]") -> None:
        self._products = products
        self._words: dict[str, int] = {}
        self._blocks: list[pd.DataFrame] = []

    def add(self, offsets: pd.DataFrame) -> None:
        block = offsets[["constants_db", "system_bias_db"]].assign(
            **self._keys(offsets["product"], offsets["variable"]),
            calibration=self._numbered(offsets["calibration"]),
            mode=pd.Categorical(offsets["mode"], MODES),
            # In LRM a SAR variable has the other mode's bias.
            is_stated=(offsets["has_system_bias"].fillna(False) & (offsets["n_lrm"] == 0)).astype(bool),
        )
        self._blocks.append(block)

    def of(self, products: "pd.Series[str]", variables: "pd.Series[str]") -> pd.DataFrame:
        found = pd.DataFrame(self._keys(products, variables), products.index).join(self._all, on=["at", "variable"])
        return found.assign(calibration=found["calibration"].map(dict(enumerate(self._words))))

    def biases(self) -> pd.DataFrame:
        """The system bias that each product states for each mode."""
        if not self._blocks:
            return pd.DataFrame({"product": self._products[:0], "mode": self._products[:0], "system_bias_db": []})
        stated = self._all[self._all["is_stated"]].dropna(subset="system_bias_db")
        stated = stated.reset_index().drop_duplicates(["at", "mode"])
        modes = stated["mode"].astype(str)
        return stated[["system_bias_db"]].assign(product=self._products.take(stated["at"].to_numpy()), mode=modes)

    @cached_property
    def _all(self) -> pd.DataFrame:
        return pd.concat(self._blocks).set_index(["at", "variable"]).sort_index()

    def _keys(self, products: "pd.Series[str]", variables: "pd.Series[str]") -> dict[str, Any]:
        return {"at": self._products.get_indexer(pd.Index(products)), "variable": self._numbered(variables)}

    def _numbered(self, words: "pd.Series[str]") -> "pd.Series[int]":
        for word in words.dropna().unique():
            self._words.setdefault(word, len(self._words))
        return words.map(self._words).fillna(-1).astype("int32")


def add_pair_tables(results: Results, terms: Terms) -> None:
    sums = []
    with storage.writing(results.folder, "level2_pairs") as table:
        for differences in blocks(results, "level2_differences"):
            pairs = _split(differences, terms)
            table.add_table(storage.table_of("level2_pairs", pairs))
            sums.append(_summed(_weighted(pairs[pairs["n_matched"] > 0])))
    if sums:
        results.add("level2_pair_cycles", _pooled(_summed(pd.concat(sums))))


def _split(pairs: pd.DataFrame, terms: Terms) -> pd.DataFrame:
    old, new = (terms.of(pairs[side], pairs["variable"]) for side in SIDES)
    measured = pairs["delta_mean_db"].notna()
    # constants_db is the target minus each calibration, hence the order.
    constants = (old["constants_db"] - new["constants_db"]).round(10).where(measured) + 0.0
    bias = (new["system_bias_db"] - old["system_bias_db"]).round(10).where(measured) + 0.0
    message = pairs["message"]
    for side, known in zip(SIDES, (old, new), strict=True):
        for column, what in (("constants_db", "constants are"), ("system_bias_db", "system bias is")):
            message = message.mask(measured & known[column].isna(), message + f"; the {side}'s {what} not known")
    return pairs.assign(
        reference_calibration=old["calibration"],
        candidate_calibration=new["calibration"],
        delta_constants_db=constants,
        delta_system_bias_db=bias,
        delta_unexplained_db=pairs["delta_mean_db"] - constants - bias,
        message=message.str.removeprefix("; "),
    )


def _weighted(pairs: pd.DataFrame) -> pd.DataFrame:
    weights = pairs["n_matched"].astype(float)
    return pairs[[*LEVEL2_CYCLE_KEYS, "start", "stop", "n_matched"]].assign(
        has_constants=pairs["delta_constants_db"].notna(),
        has_bias=pairs["delta_system_bias_db"].notna(),
        n_pairs=1,
        squares=weights * (pairs["delta_std_db"] ** 2 + pairs["delta_mean_db"] ** 2),
        **{key: weights * pairs[key] for key in MEANS},
    )


def _summed(weighted: pd.DataFrame) -> pd.DataFrame:
    groups = weighted.groupby(POOLED_BY, dropna=False)
    sums = groups[["n_pairs", "n_matched", "squares", *MEANS]].sum(min_count=1)
    return sums.assign(start=groups["start"].min(), stop=groups["stop"].max()).reset_index()


def _pooled(sums: pd.DataFrame) -> pd.DataFrame:
    weights = sums["n_matched"].astype(float)
    means = {key: sums[key] / weights for key in MEANS}
    variance = sums["squares"] / weights - means["delta_mean_db"] ** 2
    return sums.assign(**means, delta_std_db=variance.clip(lower=0) ** 0.5)
