"""The products that share a cause, as one row."""

from sral_batch.conclusions.results import Results


def conclude(results: Results) -> None:
    return
