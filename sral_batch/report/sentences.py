"""Sentences on a run's result, made from its summary, for both the report and the terminal."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from sral_batch.tables.codes import ProductState, Verdict
from sral_batch.tables.modes import in_mode_order, merge_modes
from sral_batch.tables.rows.compare import COMPARISON
from sral_batch.wording import counted, listed, mode_names

SPREAD_DB = 0.025
"""Quartiles that are further apart than rounding makes them are given beside the median."""
FAULTS = {
    Verdict.OUTLIERS: "with outlying records",
    Verdict.OTHER_CALIBRATION: "with another calibration than declared",
    Verdict.UNEXPLAINED: "that no calibration explains",
    Verdict.UNREADABLE: "that cannot be read",
    Verdict.UNFETCHED: "that could not be downloaded this time",
}


def shortened(text: str) -> str:
    """Abbreviate the names of characterisation files in a text to their version and creation date, and draw arrows."""
    return re.sub(r"S3\w_SR___CHD\w{3}_\w{31}_(\d{8})T\w+_(\w{3})\.SEN3", r"\2 of \1", text).replace("->", "→")


def calibration_labels(summary: Mapping[str, Any]) -> dict[str, str]:
    """The label of each learnt calibration, by its name. Other calibrations go by their names."""
    return {name: f"{name} (learnt)" for name, each in summary["constants"].items() if each.get("learnt")}


def target_label(summary: Mapping[str, Any]) -> str:
    """The calibration that the run's offsets lead to."""
    name: str = summary["config"]["target_calibration"]
    return calibration_labels(summary).get(name, name)


def totals(summary: Mapping[str, Any]) -> str:
    """What a run took, as '146 products, 137 consistent, 173,733 records compared'."""
    parts = [counted(summary["n_products"], "product")]
    if summary["n_compared"]:
        parts += [f"{summary['states'][ProductState.CONSISTENT]:,} consistent"]
        parts += [f"{counted(summary['n_compared'], 'record')} compared"]
    elif level2 := (summary.get("level2") or {}).get("n_products"):  # With no enhanced file there is no scale factor.
        parts += [f"{level2 - summary['level2']['n_lacking_an_offset']:,} with an offset for every sigma0"]
    return ", ".join(parts) + (" (simulated data)." if summary["n_simulated"] else ".")


def typical_phrases(comparison: Mapping[str, Any], medians: Sequence[Mapping[str, Any]]) -> list[str]:
    """What a typical twin differs by, as '+0.470 dB in SAR and PLRM (bc004 to bc006.2, 22 pairs)', the commonest first.

    `medians` are the rows of pair_medians, of any comparison.
    """
    own = [row for row in medians if all(row[key] == comparison[key] for key in COMPARISON)]
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = defaultdict(list)
    for row in in_mode_order(own):
        groups[row["reference_calibration"], row["candidate_calibration"]].append(row)
    commonest_first = sorted(groups.values(), key=lambda rows: -max(row["n_pairs"] for row in rows))
    return list(map(_typical_phrase, commonest_first))


def _typical_phrase(rows: list[Mapping[str, Any]]) -> str:
    """The phrase for the rows of pair_medians that have the same two calibrations, one for each mode."""

    def size(row: Mapping[str, Any]) -> str:
        return f"{row['delta_median_db']:+z.3f} dB"

    sizes = [f"{size(alike[0])} in {mode_names(row['mode'] for row in alike)}" for alike in merge_modes(rows, size)]
    old, new = rows[0]["reference_calibration"], rows[0]["candidate_calibration"]
    details = [f"both {old}" if old == new else f"{old} to {new}", counted(max(row["n_pairs"] for row in rows), "pair")]
    if any(row["delta_q75_db"] - row["delta_q25_db"] > SPREAD_DB for row in rows):
        low, high = min(row["delta_q25_db"] for row in rows), max(row["delta_q75_db"] for row in rows)
        details.append(f"half of them from {low:+z.2f} to {high:+z.2f} dB")
    return f"{listed(sizes)} ({', '.join(details)})"


def verdict_sentences(summary: Mapping[str, Any], n_without_scale_factor: int) -> list[str]:
    """Sentences that count the products by verdict. Level-2 products without a scale factor are counted apart."""
    verdicts, sentences = defaultdict(int, summary["verdicts"]), []
    if consistent := verdicts[Verdict.CONSISTENT]:
        sentences.append(
            f"In {counted(consistent, 'product')}, every compared record matches the radar budget equation"
            f" within {summary['config']['tolerance_db']:g} dB."
        )
    states = summary["states"]
    if faulty := states[ProductState.FAULTY] + verdicts[Verdict.UNFETCHED]:
        need = "needs" if faulty == 1 else "need"
        sentences.append(f"{faulty:,} of {counted(summary['n_products'], 'product')} {need} attention.")
    if faults := [f"{verdicts[verdict]:,} {words}" for verdict, words in FAULTS.items() if verdicts[verdict]]:
        sentences.append(f"The audit found {listed(faults)}.")
    if replaced := states[ProductState.REPLACED]:
        sentences.append(f"Sound later issues have replaced {counted(replaced, 'faulty product')}.")
    if (unaudited := verdicts[Verdict.NOT_AUDITABLE] - n_without_scale_factor) > 0:
        sentences.append(
            f"{counted(unaudited, 'product')} could not be audited in full, for lack of constants or of valid"
            " records in some mode."
        )
    if n_without_scale_factor:
        sentences.append(
            f"With no enhanced file, and so no scale factor to audit: {counted(n_without_scale_factor, 'product')}."
        )
    return sentences
