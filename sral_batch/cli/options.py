"""The options that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

if TYPE_CHECKING:
    from sral_batch.config.model import Config

ResultsFolder = Annotated[Path, Argument(metavar="DIR", help="The results of a run.")]
ConfigFile = Annotated[Path | None, Option("--config", metavar="FILE", help="A config file; options overrule it.")]
Cores = Annotated[int | None, Option(min=1, metavar="N", help="Cores to use; on a cluster, per job. Default: all.")]
DryRun = Annotated[bool, Option("--dry-run", "-n", help="Show what would run, and write nothing.")]
Profile = Annotated[str, Option(metavar="NAME", help="local, slurm, or a Snakemake profile of your own.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="Use this dask.distributed scheduler.")]
Account = Annotated[str | None, Option(metavar="NAME", help="The account for --profile slurm.")]
Partition = Annotated[str | None, Option(metavar="NAME", help="The partition for --profile slurm.")]
SelectedSatellite = Annotated[list[str] | None, Option(metavar="S3A", help="Select by satellite.")]
SelectedBaseline = Annotated[list[str] | None, Option(metavar="005", help="Select by baseline collection.")]
SelectedPlatform = Annotated[list[str] | None, Option(metavar="O|R", help="Select operational or reprocessed.")]
SelectedTimeliness = Annotated[list[str] | None, Option(metavar="NR|ST|NT", help="Select by timeliness.")]
SelectedLevel = Annotated[list[str] | None, Option(metavar="L1B|L1A|L1B-S|L2", help="Select by product type.")]
SelectedLine = Annotated[list[str] | None, Option(metavar="marine|land", help="Select by line of processing.")]
SelectedCycles = Annotated[list[str] | None, Option(metavar="80-90", help="Select by cycle.")]
Start = Annotated[str | None, Option(metavar="DATE", help="From this UTC date or time.")]
End = Annotated[str | None, Option(metavar="DATE", help="Up to this UTC date or time, included.")]
Bands = Annotated[list[str] | None, Option(metavar="ku,c", help="Audit the C band too, on fitted constants.")]
Calibrations = Annotated[str | None, Option(metavar="FILE", help="A file of further constants.")]
Tolerance = Annotated[float | None, Option(metavar="DB", help="The largest residual that still matches.")]
Target = Annotated[str | None, Option(metavar="NAME", help="The calibration that offsets lead to.")]


def configured(file: Path | None, **options: Any) -> "Config":
    """Load a config file, if one is given, and overrule it by the options that were given."""
    from sral_batch.config.files import load_config

    return load_config(
        [file] if file else [], {key: value for key, value in options.items() if value not in (None, [])}
    )
