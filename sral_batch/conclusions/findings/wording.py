"""Counts and periods in a sentence."""

from typing import TYPE_CHECKING

from sral_batch.archive.names import LEVELS

if TYPE_CHECKING:
    import pandas as pd


def counted(count: int, noun: str = "product") -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def period(rows: "pd.DataFrame") -> str:
    first, last = f"{rows['start'].min():%Y-%m-%d}", f"{rows['stop'].max():%Y-%m-%d}"
    return f"on {first}" if first == last else f"from {first} to {last}"


def stream(satellite: str, product_type: str) -> str:
    """As 'S3A L1B'. Level 2 has several types."""
    level = LEVELS.get(product_type, "")
    return f"{satellite} {level} {product_type[5:].strip('_')}" if level == "L2" else f"{satellite} {level}"


def sentence(text: str) -> str:
    return text if text.endswith(".") else f"{text}."
