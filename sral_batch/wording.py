"""Counts, sizes, periods and lists as they read in a sentence, and printing that is safe for a terminal."""

import math
from collections.abc import Iterable
from math import isnan
from typing import TYPE_CHECKING

from sral_batch.archive.names import LEVELS

if TYPE_CHECKING:
    import pandas as pd


def counted(count: int, noun: str = "product") -> str:
    """A count with its noun, as '1 product' or '1,200 products'."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cause_figures(size_db: float | None = None, slope: float | None = None) -> dict[str, str]:
    """The size and slope of a cause as text, under "size" and "slope". One that is None or NaN is left out."""
    figures = {"size": (size_db, "+z.3f"), "slope": (slope, "+.3g")}
    return {
        name: format(value, spec) for name, (value, spec) in figures.items() if value is not None and not isnan(value)
    }


def with_error(value_db: float, error_db: float | None) -> str:
    """A measured value with its standard error, as '+1.62 +/- 0.01 dB'. The error never reads as 0."""
    if error_db is None or isnan(error_db):
        return f"{value_db:+z.2f} dB (error unknown)"
    return f"{value_db:+z.2f} +/- {max(error_db, 0.01):.2f} dB"


def percent(share: float) -> str:
    """A share as a percentage with up to two decimals, rounded down so that too little never reads as enough."""
    return f"{math.floor(10_000 * share + 1e-9) / 100:g}%"


def period(rows: "pd.DataFrame") -> str:
    """The days from the rows' first start to their last stop, as 'on 2023-03-04' or 'from ... to ...'."""
    first, last = f"{rows['start'].min():%Y-%m-%d}", f"{rows['stop'].max():%Y-%m-%d}"
    return f"on {first}" if first == last else f"from {first} to {last}"


def stream_label(satellite: str, product_type: str) -> str:
    """A satellite and product type, as 'S3A L1B' or 'S3A L2 WAT'."""
    level = LEVELS.get(product_type, "")
    return f"{satellite} {level} {product_type[5:].strip('_')}" if level == "L2" else f"{satellite} {level}"


def sentence(text: str) -> str:
    """The text with a full stop at its end."""
    return text if text.endswith(".") else f"{text}."


def capitalised(text: str) -> str:
    """The text with a capital at its start, and the rest as it is."""
    return text[:1].upper() + text[1:]


def listed(items: list[str]) -> str:
    """Items joined as 'a, b and c'."""
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))


def mode_names(modes: Iterable[str | None]) -> str:
    """The modes that are among these, each once and in their usual order, as 'SAR and PLRM'."""
    present = set(modes)
    from sral_batch.physics.channels import MODES  # The command loads numpy only after it has set its threads.

    return listed([mode.upper() for mode in MODES if mode in present])


def size_text(n_bytes: float) -> str:
    """A size in decimal units, as '1.5 GB'."""
    unit, size = next((each for each in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6)) if n_bytes >= each[1]), ("kB", 1e3))
    return f"{n_bytes / size:,.1f} {unit}"


def time_text(seconds: float) -> str:
    """A duration in a unit that suits it, as '45 s' or '2.5 h'."""
    for unit, size in (("days", 86400), ("h", 3600), ("min", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.1f} {unit}"
    return f"{seconds:.0f} s"


def say(text: str) -> None:
    """Print a line with control characters escaped, so that text from names and headers cannot steer the terminal."""
    print("".join(char if char.isprintable() else repr(char)[1:-1] for char in text), flush=True)
