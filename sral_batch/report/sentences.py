"""Sentences on a run's result, made from its summary, for both the report and the terminal."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from typing import Any

from sral_batch.physics.channels import MODES
from sral_batch.tables.codes import NEEDS_ATTENTION, Verdict
from sral_batch.tables.rows.compare import COMPARISON
from sral_batch.wording import counted, listed

SPREAD_DB = 0.025
"""Quartiles that are further apart than rounding makes them are given beside the median."""
FAULTS = {
    Verdict.OUTLIERS: "with outlying records",
    Verdict.OTHER_CALIBRATION: "with another calibration than declared",
    Verdict.UNEXPLAINED: "that no calibration explains",
    Verdict.UNREADABLE: "that cannot be read",
    Verdict.UNFETCHED: "that could not be downloaded this time",
}
NOT_FOR_LEVEL2 = (
    "These offsets are for Level 1. They are wrong for Level-2 ocean sigma0, whose system bias changes with the"
    " baseline too: audit your Level-2 products with --level L2, and see level2_offsets."
)
"""The warning that goes with every Level-1 offset."""


def shortened(text: str) -> str:
    """Abbreviate the names of characterisation files in a text to their version and creation date, and draw arrows."""
    return re.sub(r"S3\w_SR___CHD\w{3}_\w{31}_(\d{8})T\w+_(\w{3})\.SEN3", r"\2 of \1", text).replace("->", "→")


def calibration_labels(summary: Mapping[str, Any]) -> dict[str, str]:
    """The label of each learnt calibration, by its name. Other calibrations go by their names."""
    return {name: f"{name} (learnt)" for name, each in summary["constants"].items() if each.get("learnt")}


def offset_phrases(summary: Mapping[str, Any]) -> list[str]:
    """A phrase for each Level-1 offset, as 'S3A from bc004 to bc006.2: +0.460 dB (SAR and PLRM)'."""
    modes, labels = defaultdict(list), calibration_labels(summary)
    for row in summary["offsets"]:
        if row["fitted_calibration"] != row["target_calibration"]:
            old, new = (labels.get(row[key], row[key]) for key in ("fitted_calibration", "target_calibration"))
            key = f"{row['satellite']} from {old} to {new}: {row['offset_db']:+z.3f} dB"
            modes[key].append(row["mode"])
    in_order = {key: [mode.upper() for mode in sorted(names, key=MODES.index)] for key, names in modes.items()}
    return [f"{key} ({listed(names)})" for key, names in sorted(in_order.items())]


def typical_phrases(comparison: Mapping[str, Any], medians: Sequence[Mapping[str, Any]]) -> list[str]:
    """What a typical twin differs by, as '+0.470 dB in SAR and PLRM (bc004 to bc006.2, 22 pairs)', the commonest first.

    `medians` are the rows of pair_medians, of any comparison.
    """
    own = [row for row in medians if all(row[key] == comparison[key] for key in COMPARISON)]
    groups: dict[tuple[str, str], list[Mapping[str, Any]]] = defaultdict(list)
    for row in sorted(own, key=lambda row: MODES.index(row["mode"])):
        groups[row["reference_calibration"], row["candidate_calibration"]].append(row)
    phrases = []
    for (old, new), rows in sorted(groups.items(), key=lambda group: -max(row["n_pairs"] for row in group[1])):
        modes = defaultdict(list)
        for row in rows:
            modes[f"{row['delta_median_db']:+z.3f} dB"].append(row["mode"].upper())
        sizes = listed([f"{size} in {listed(names)}" for size, names in modes.items()])
        calibrations = f"both {old}" if old == new else f"{old} to {new}"
        low, high = min(row["delta_q25_db"] for row in rows), max(row["delta_q75_db"] for row in rows)
        is_spread = any(row["delta_q75_db"] - row["delta_q25_db"] > SPREAD_DB for row in rows)
        spread = f", half of them from {low:+z.2f} to {high:+z.2f} dB" if is_spread else ""
        phrases.append(f"{sizes} ({calibrations}, {counted(max(row['n_pairs'] for row in rows), 'pair')}{spread})")
    return phrases


def headline(summary: Mapping[str, Any], counts: Mapping[str, int]) -> tuple[str, str]:
    """The report's first line and its tone (good, mixed or bad), from the number of findings in each status."""
    # Level 2 with no enhanced file has no record to compare, and still gets its offsets.
    audited = summary["n_compared"] or (summary.get("level2") or {}).get("n_products")
    lead = "" if audited else "Nothing could be audited. "
    if unsettled := counts["new"] + counts["open"]:
        new = {0: "none of them new", unsettled: "all of them new"}.get(counts["new"], f"{counts['new']:,} of them new")
        if unsettled == 1:
            return f"{lead}1 {'new' if counts['new'] else 'open'} finding needs attention.", "bad"
        return f"{lead}{unsettled:,} findings need attention, {new}.", "bad"
    if not summary.get("all_clear"):
        return f"{lead}No finding is open, but that is no all-clear: see what was not checked.", "mixed"
    if counts["accepted"]:
        return (
            f"No finding is open, and {counts['accepted']:,} {'is' if counts['accepted'] == 1 else 'are'} accepted.",
            "good",
        )
    return "All is well in what was checked: no finding is open.", "good"


def verdict_sentences(summary: Mapping[str, Any], n_without_scale_factor: int) -> list[str]:
    """Sentences that count the products by verdict. Level-2 products without a scale factor are counted apart."""
    verdicts, sentences = defaultdict(int, summary["verdicts"]), []
    if consistent := verdicts[Verdict.CONSISTENT]:
        sentences.append(
            f"In {counted(consistent, 'product')}, every compared record matches the radar budget equation"
            f" within {summary['config']['tolerance_db']:g} dB."
        )
    if faulty := sum(verdicts[verdict] for verdict in NEEDS_ATTENTION):
        faults = [f"{verdicts[verdict]:,} {words}" for verdict, words in FAULTS.items() if verdicts[verdict]]
        need = "needs" if faulty == 1 else "need"
        sentences.append(
            f"{faulty:,} of {counted(summary['n_products'], 'product')} {need} attention: {listed(faults)}."
        )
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


def offset_sentence(summary: Mapping[str, Any]) -> str:
    """The sentence that introduces the Level-1 offsets, or says why there are none."""
    name = summary["config"]["target_calibration"]
    target = calibration_labels(summary).get(name, name)
    if offset_phrases(summary):
        return (
            f"To bring a Level-1 scale factor, or a sigma0 that you derived with it, to {target},"
            " add the offset for the calibration that its product fits:"
        )
    if summary["offsets"]:
        return f"No Level-1 offset is needed where a product fits one calibration: it fits {target} already."
    return "No offset can be given for a whole product, since none fits one calibration that leads to the target."
