"""Read options with Snakemake's own parser, so that -Fp and --forcea mean here what they mean to it."""

from collections.abc import Sequence
from typing import NamedTuple, NoReturn

from sral_batch.errors import UsageError

SET_BY_LAUNCHER = ("config", "configfile", "directory", "snakefile")
"""The options that `sral-batch run` sets itself."""


class SnakemakeOptions(NamedTuple):
    """What a user's options for Snakemake mean for the plan."""

    dry_run: bool = False
    forces_all: bool = False
    clashing: tuple[str, ...] = ()
    """Those of SET_BY_LAUNCHER that are given."""
    report: str | None = None
    """The file that --report is to write."""


def parse_snakemake_options(words: Sequence[str]) -> SnakemakeOptions:
    """Parse options for Snakemake. Raises UsageError if it would refuse them."""
    if not words:  # Importing the parser takes about a second.
        return SnakemakeOptions()
    from snakemake.cli import get_argument_parser

    def refuse(message: str) -> NoReturn:
        raise ValueError(message)

    parser = get_argument_parser()
    parser.error = refuse
    try:
        given = parser.parse_args(list(words))
    except Exception as error:  # The parsers of single options raise errors of several classes.
        raise UsageError(f"snakemake: error: {error}") from None
    clashing = tuple(f"--{name}" for name in SET_BY_LAUNCHER if getattr(given, name) != parser.get_default(name))
    return SnakemakeOptions(given.dryrun, given.forceall, clashing, given.report and str(given.report))
