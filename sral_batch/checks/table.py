"""Run every check, and derive each product's state: the tables checks, unpassed_checks and states."""

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from sral_batch.archive.names import known_name
from sral_batch.archive.overlaps import other_issues
from sral_batch.checks import CHECKS
from sral_batch.checks.facts import Facts
from sral_batch.checks.products import lacks_mode
from sral_batch.errors import Reason
from sral_batch.physics.arrays import Indices, Mask
from sral_batch.tables.codes import SEVERITY, CheckOutcome, ProductState, Verdict
from sral_batch.tables.frames import index_in, severities
from sral_batch.tables.storage import empty_table, to_frame, writing

PRECEDENCE = (Reason.NO_CONSTANTS, Reason.LRM, Reason.NO_VALID_RECORD)
"""Where no mode of a product was audited, and for different reasons, the first of these is the product's."""


def add_checks(facts: Facts) -> None:
    """Write the table checks, and add the two that all else is derived from.

    unpassed_checks has the rows that failed or were not run, but for the failures of products that are replaced.
    """
    parts = [empty_table("checks")]
    with writing(facts.results.folder, "checks") as table:
        for check in CHECKS:
            rows = check(facts)
            at = rows.schema.get_field_index("check")
            rows = rows.set_column(at, rows.schema.field(at), pa.repeat(check.__name__, len(rows)))
            table.add_table(rows)
            parts.append(rows.filter(pc.not_equal(rows["outcome"], CheckOutcome.PASSED.value)))
    unpassed = pa.concat_tables(parts)
    has_failed = pc.equal(unpassed["outcome"], CheckOutcome.FAILED.value)
    states = _states(facts, to_frame(unpassed.select(["product", "check"]).filter(has_failed)))
    replaced = pa.array(states["product"][states["state"] == ProductState.REPLACED], pa.string())
    is_void = pc.and_(has_failed, pc.is_in(unpassed["product"], replaced))
    facts.results.add("unpassed_checks", unpassed.filter(pc.invert(is_void)))
    facts.results.add("states", states)


def _states(facts: Facts, failed: pd.DataFrame) -> pd.DataFrame:
    """The table states, from the `product` and `check` of the rows that have failed."""
    names = [check.__name__ for check in CHECKS]
    bits = np.zeros(len(facts.products), np.int64)
    np.bitwise_or.at(bits, facts.numbers(failed["product"]), 1 << index_in(failed["check"], names))
    kinds, kind = np.unique(bits, return_inverse=True)
    listed = [", ".join(name for at, name in enumerate(names) if each >> at & 1) for each in kinds.tolist()]
    is_faulty, severity = bits > 0, _worst_severity(facts)
    tests = {
        ProductState.REPLACED: _is_replaced(facts, is_faulty),
        ProductState.FAULTY: is_faulty,
        ProductState.CONSISTENT: severity == SEVERITY[Verdict.CONSISTENT],
        ProductState.NOT_AUDITED: np.ones(len(bits), bool),
    }
    return pd.DataFrame(
        {
            "product": facts.products["product"],
            "state": pd.array([state.value for state in tests], "str").take(np.argmax(list(tests.values()), axis=0)),
            "verdict": pd.array(list(SEVERITY), "str").take(severity),
            "failed_checks": pd.array(listed, "str").take(kind),
            "reason": _why_unchecked(facts),
        }
    )


def _worst_severity(facts: Facts) -> Indices:
    """For each product, the SEVERITY of the worst verdict among the modes that it has."""
    rows, worst = facts.modes[~lacks_mode(facts.modes)], np.full(len(facts.products), -1, np.intp)
    np.maximum.at(worst, rows["number"].to_numpy(), severities(rows).to_numpy())
    return np.where(worst < 0, SEVERITY[Verdict.NOT_AUDITABLE], worst)


def _is_replaced(facts: Facts, is_faulty: Mask) -> Mask:
    """Which faulty products are superseded, and have no later issue that is faulty and current."""
    names, is_superseded = facts.products["product"], facts.products["superseded"].to_numpy(bool)
    is_replaced: Mask = is_faulty & is_superseded
    if is_replaced.any():
        old, current = (list(map(known_name, names[each])) for each in (is_replaced, is_faulty & ~is_superseded))
        issues = other_issues(old, current)
        is_replaced[is_replaced] = [all(it.issue <= name.issue for it in issues[name.product]) for name in old]
    return is_replaced


def _why_unchecked(facts: Facts) -> "pd.Series[str]":
    """For each product of which no record was held to the budget, the reason. Null for the others."""
    rows = facts.modes
    idle = rows[(facts.total(rows["reason"].isna()) == 0)[rows["number"]]]
    rank = idle["reason"].map({reason.value: at for at, reason in enumerate(PRECEDENCE)})
    idle = idle.loc[rank.sort_values(kind="stable").index].drop_duplicates("number")
    reasons: pd.Series[str] = idle.set_index("number")["reason"].reindex(facts.products.index)
    return reasons
