"""A run's answer in plain sentences, from its summary. The terminal shares them."""

from collections import defaultdict
from typing import Any

from sral_batch.tables.verdicts import NEEDS_ATTENTION, Verdict

FAULTS = {
    Verdict.OUTLIERS: "with outlying records",
    Verdict.OTHER_CALIBRATION: "with another calibration than declared",
    Verdict.UNEXPLAINED: "that no calibration explains",
    Verdict.UNREADABLE: "that cannot be read",
}


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def offset_phrases(summary: dict[str, Any]) -> list[str]:
    """As 'S3A from bc004 to bc006.2: +0.460 dB (SAR and PLRM)'."""
    modes = defaultdict(list)
    for row in summary["offsets"]:
        if row["fitted_calibration"] != row["target_calibration"]:
            step = f"from {row['fitted_calibration']} to {row['target_calibration']}"
            key = f"{row['satellite']} {step}: {row['offset_db']:+.3f} dB"
            modes[key].append(row["mode"].upper())
    return [f"{key} ({listed(sorted(names, reverse=True))})" for key, names in sorted(modes.items())]


def headline(summary: dict[str, Any]) -> tuple[str, str]:
    """The one-line answer, and its tone: good, mixed or bad."""
    verdicts, total = summary["verdicts"], summary["n_products"]
    faulty = sum(verdicts[verdict] for verdict in NEEDS_ATTENTION)
    if not summary["n_compared"]:
        return "Nothing could be audited.", "bad"
    if faulty:
        return (f"{faulty:,} of {counted(total, 'product')} need{'s' if faulty == 1 else ''} attention.", "mixed")
    if verdicts[Verdict.NOT_AUDITABLE]:
        return "All that could be audited is consistent with the radar budget.", "mixed"
    return (
        f"{'The product is' if total == 1 else f'All {total:,} products are'} consistent with the radar budget.",
        "good",
    )


def verdict_sentences(summary: dict[str, Any]) -> list[str]:
    verdicts, sentences = summary["verdicts"], []
    if consistent := verdicts[Verdict.CONSISTENT]:
        sentences.append(
            f"In {counted(consistent, 'product')}, every compared record matches the radar budget equation"
            f" within {summary['config']['tolerance_db']:g} dB."
        )
    if faults := [
        f"{counted(verdicts[verdict], 'product')} {words}" for verdict, words in FAULTS.items() if verdicts[verdict]
    ]:
        sentences.append(f"Look at {listed(faults)}.")
    if unaudited := verdicts[Verdict.NOT_AUDITABLE]:
        sentences.append(
            f"{counted(unaudited, 'product')} could not be audited in full, for lack of constants or valid records."
        )
    return sentences


def offset_sentence(summary: dict[str, Any]) -> str:
    target = summary["config"]["target_calibration"]
    if offset_phrases(summary):
        return (
            f"To bring a scale factor or sigma0 to {target}, add the offset for the calibration that its product fits:"
        )
    if summary["offsets"]:
        return f"No offset is needed: what fits a calibration already fits {target}."
    return "No offset can be given, since no product fits a calibration that leads to the target."
