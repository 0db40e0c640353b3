"""The program `sral-batch`."""

import os
import sys

from sral_batch.pipeline import snakemake_process


def command() -> None:
    """Run the command line. Where that will need Snakemake, a spare core begins to load it."""
    if sys.argv[1:2] in (["run"], ["correct"]) and len(os.sched_getaffinity(0)) > 1:
        snakemake_process.start_early()
    from sral_batch.cli import main

    main()


if __name__ == "__main__":
    command()
