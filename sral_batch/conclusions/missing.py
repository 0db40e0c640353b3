"""The selected products that a service lists and the archives lack."""

from sral_batch.conclusions.results import Results


def conclude(results: Results) -> None:
    return
