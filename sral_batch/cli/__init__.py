"""The command line. Commands are thin, and import what they need only when they run."""

import os
import signal
import sys
from typing import Annotated

import typer

from sral_batch import __version__
from sral_batch.cli import answers, product, results, run, start
from sral_batch.errors import SralBatchError, describe
from sral_batch.execution.machine import collect_garbage_seldom

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    run.run, answers.offsets, answers.findings, results.accept, product.explain, run.correct, product.rcs, results.fit,
    results.prune, start.demo, start.simulate, start.init,
):  # fmt: skip
    app.command()(command)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"sral-batch {__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[bool, typer.Option("--version", callback=_show_version, help="Print the version.")] = False,
) -> None:
    """Audit the power calibration of Sentinel-3 SRAL archives. To try it: sral-batch demo"""


def main() -> None:
    """Run the command line. Our errors become one line and an exit status; words after `--` go to Snakemake."""
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # Arrow's own allocator would keep a second heap.
    collect_garbage_seldom()
    for stream in (sys.stdout, sys.stderr):  # cron's locale may not hold a path's accents.
        stream.reconfigure(errors="backslashreplace")  # type: ignore[union-attr]
    signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell starts a background job with it ignored.
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("sral-batch: terminated; the same command resumes"))
    words = sys.argv[1:]
    split = words.index("--") if "--" in words and words[0] in ("run", "correct", "demo") else len(words)
    try:
        app(words[:split], prog_name="sral-batch", obj=words[split + 1 :])
    except (SralBatchError, OSError) as error:
        print(f"sral-batch: {describe(error)}", file=sys.stderr)
        sys.exit(getattr(error, "exit_status", 1))
