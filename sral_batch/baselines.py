"""Which processing baseline a product is of, from its header and the collection in its name."""

import re

_STATED = re.compile(r"(?<![0-9])[0-9]{3}\.[0-9]{2}")


def collection_baselines(collection: str | None) -> tuple[tuple[int, int], tuple[int, int]] | None:
    """Give the first and last baseline that a collection can stand for: G62 is 006.02, and 006 is any 006.xx."""
    if collection and collection.isdigit():
        return (int(collection), 0), (int(collection), 99)
    if collection and (match := re.fullmatch(r"G(\d)(\d)", collection)):
        return (int(match[1]), int(match[2])), (int(match[1]), int(match[2]))
    return None


def baseline_of(processing_baseline: str | None, collection: str | None) -> str | None:
    """Name a product's baseline as exactly as is known. The names sort as the baselines follow one another.

    >>> baseline_of("SR__L1M.006.01.00", "006"), baseline_of(None, "G62"), baseline_of(None, "004")
    ('006.01', '006.02', '004')
    """
    if stated := _STATED.search(processing_baseline or ""):
        return stated[0]
    first, last = collection_baselines(collection) or (None, None)
    return "{:03}.{:02}".format(*first) if first and first == last else collection
