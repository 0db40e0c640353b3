"""Counts, sizes, periods and lists as they read in a sentence, and printing that is safe for a terminal."""

from typing import TYPE_CHECKING

from sral_batch.archive.names import LEVELS

if TYPE_CHECKING:
    import pandas as pd


def counted(count: int, noun: str = "product") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def period(rows: "pd.DataFrame") -> str:
    first, last = f"{rows['start'].min():%Y-%m-%d}", f"{rows['stop'].max():%Y-%m-%d}"
    return f"on {first}" if first == last else f"from {first} to {last}"


def stream_label(satellite: str, product_type: str) -> str:
    """As 'S3A L1B'. Level 2 has several types."""
    level = LEVELS.get(product_type, "")
    return f"{satellite} {level} {product_type[5:].strip('_')}" if level == "L2" else f"{satellite} {level}"


def sentence(text: str) -> str:
    return text if text.endswith(".") else f"{text}."


def listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def size_text(n_bytes: float) -> str:
    unit, size = next((each for each in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if n_bytes >= each[1]), ("kB", 1e3))
    return f"{n_bytes / size:,.1f} {unit}"


def time_text(seconds: float) -> str:
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def say(text: str) -> None:
    """Text from names and headers must not steer the terminal."""
    print("".join(char if char.isprintable() else repr(char)[1:-1] for char in text), flush=True)
