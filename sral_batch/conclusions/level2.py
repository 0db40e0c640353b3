"""The offsets of Level-2 sigma0, and what changes between its processings."""

from sral_batch.conclusions.results import Results


def conclude(results: Results) -> None:
    return
