"""The commands that get a new user started."""

import shutil
from pathlib import Path
from typing import Annotated

import typer
from typer import Argument, Option

from sral_batch import atomic, shell
from sral_batch.cli import options
from sral_batch.cli.run import run_workflow
from sral_batch.errors import UsageError
from sral_batch.execution.machine import available_cores


def demo(
    context: typer.Context,
    out: Annotated[Path, Option(metavar="DIR", help="The folder for the results and the archive.")] = Path("demo"),
    cores: options.Cores = None,
) -> None:
    """Simulate a small archive in DIR/archive, then audit it."""
    from sral_batch import layout
    from sral_batch.config.sites import SALAR_DE_UYUNI
    from sral_batch.simulate import archive

    out = out.expanduser().absolute()
    folder = out / "archive"
    earlier = atomic.read_json(out / layout.SUMMARY, {})
    if earlier and not earlier.get("n_simulated"):
        raise UsageError(f"{out} holds the results of real products, which the demo would replace")
    truth = atomic.read_json(folder / archive.TRUTH, {})
    if not truth.get("complete"):
        if truth.get("simulated"):
            shutil.rmtree(folder)
        print(f"Simulating an archive in {folder}", flush=True)
        archive.simulate(folder, archive.DEMO, cores or available_cores())
    if not (out / "second-delivery").exists():
        archive.simulate_second_delivery(out / "second-delivery", archive.DEMO)
    levels = ["L1B", "L1A", "L2"]
    config = options.configured(None, archives=[folder], out=out, level=levels, sites=[SALAR_DE_UYUNI.name])
    print("Auditing it, and drawing the report", flush=True)
    run_workflow(config, cores, "local", False, context.obj, brief=True)


def simulate(
    dest: Annotated[Path, Argument(metavar="DEST", help="A new or empty folder.")],
    satellite: Annotated[list[str] | None, Option(metavar="S3A", help="Default: S3A and S3B.")] = None,
    cycles: Annotated[int, Option(min=1, max=500, metavar="N", help="Cycles of 27 days.")] = 4,
    passes: Annotated[int, Option(min=1, max=770, metavar="N", help="Half orbits in each cycle.")] = 10,
    records: Annotated[int, Option(min=20, metavar="N", help="Records a product; a real one has 61000.")] = 600,
    faults: Annotated[bool, Option(help="Put in one fault of each verdict.")] = True,
    fault: Annotated[
        list[str] | None, Option(metavar="CAUSE", help="Add a product with this fault, as agc_lag; or all.")
    ] = None,
    level2: Annotated[bool, Option("--level2", help="Add Level-2 twins.")] = False,
    waveforms: Annotated[bool, Option("--waveforms", help="Add waveforms and the C band.")] = False,
    zipped: Annotated[bool, Option("--zip", help="Zip each product.")] = False,
) -> None:
    """Write a simulated archive. DEST/simulated.json lists the faults and steps that were put in."""
    from sral_batch.simulate import archive
    from sral_batch.simulate.faults import FAULTS

    words = [word for text in fault or () for word in text.lower().replace("-", "_").replace(",", " ").split()]
    causes = tuple(cause for word in words for cause in (FAULTS if word == "all" else [word]))
    satellites = (
        tuple(options.configured(None, satellite=satellite).satellite) or archive.ArchiveSpecification.satellites
    )
    size = archive.ArchiveSpecification(satellites, cycles, passes, records, faults, zipped, causes, level2, waveforms)
    truth = archive.simulate(dest.expanduser(), size, available_cores())
    print(f"Wrote {truth['n_products']} simulated products to {dest}")


def init(file: Annotated[Path, Argument(metavar="FILE", help="Where to write it.")] = Path("sral-batch.yaml")) -> None:
    """Write a commented config file with every key at its default."""
    from sral_batch.config.files import starter_config

    if file.expanduser().exists():
        raise UsageError(f"{file} exists already; name another file")
    atomic.write_text(file.expanduser(), starter_config())
    print(f"Wrote {file}. Name your archives in it, then: {shell.command('run', config=file)}")
