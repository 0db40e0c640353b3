"""The commands that look at one product, without Snakemake."""

from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sral_batch import atomic
from sral_batch.archive.sources import lies_in_product
from sral_batch.cli import options
from sral_batch.config.addresses import is_remote
from sral_batch.errors import UnreadableProduct, UsageError

if TYPE_CHECKING:
    from sral_batch.config.model import Config


def explain(
    product: Annotated[str, Argument(metavar="PRODUCT", help="A folder, zip, tar, netCDF file or remote address.")],
    record: Annotated[int | None, Option(metavar="N", help="The record, from 0. Default: each mode's worst.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    config: options.ConfigFile = None,
    tolerance_db: options.Tolerance = None,
    target_calibration: options.Target = None,
    calibrations: options.Calibrations = None,
) -> None:
    """Show why a product gets its verdict, and one record's budget term by term."""
    from sral_batch.audit.explain import explain as explain_extract
    from sral_batch.cli.explanation import print_explanation
    from sral_batch.pipeline.single import read_single

    chosen = options.configured(
        config, tolerance_db=tolerance_db, target_calibration=target_calibration, calibrations=calibrations
    )
    settings = chosen.audit_settings()
    single = read_single(product, settings)
    extract, judgements = single.judged()
    explanation = explain_extract(extract, single.source, judgements, settings, record)
    if as_json:
        print(atomic.json_text(explanation, 2), end="")
    else:
        print_explanation(explanation)


def rcs(
    product: Annotated[str, Argument(metavar="L1A", help="A folder, zip, tar, netCDF file or remote address.")],
    out: Annotated[Path, Option(metavar="FILE.parquet", help="The table to write, a row per burst.")],
    atmosphere_db: Annotated[float | None, Option(metavar="DB", help="Two-way attenuation. Default: 0.")] = None,
    calibration: Annotated[str | None, Option(metavar="NAME", help="The constants. Default: bc006.2.")] = None,
    start: options.Start = None,
    end: options.End = None,
    box: Annotated[
        str | None, Option(metavar="WEST,SOUTH,EAST,NORTH", help="Only bursts in this box, in degrees.")
    ] = None,
    site: Annotated[
        str | None, Option(metavar="NAME", help="Only bursts over salar-de-uyuni, or a site of the config.")
    ] = None,
    plot: Annotated[
        Path | None, Option(metavar="FILE", help="Also draw scale_RCS and Pu, as .png, .svg or .pdf.")
    ] = None,
    config: options.ConfigFile = None,
    calibrations: options.Calibrations = None,
    cores: options.Cores = None,
) -> None:
    """Compute the radar cross section of an L1A product, burst by burst."""
    from sral_batch.cli.explanation import print_cross_section
    from sral_batch.config.sites import Box, Site, built_in_site
    from sral_batch.execution.cores import available_cores
    from sral_batch.rcs import bursts
    from sral_batch.tables.storage import writing_file

    chosen = options.configured(
        config, atmosphere_db=atmosphere_db, rcs_calibration=calibration, calibrations=calibrations
    )
    window = options.configured(None, start=start, end=end)
    own_sites = {entry.name: Site(**entry.model_dump()) for entry in chosen.sites}
    request = bursts.Request(
        chosen.audit_settings().calibrations.get(chosen.rcs_calibration).name,
        chosen.atmosphere_db,
        window.start,
        window.end,
        Box.parse(box) if box else None,
        (own_sites.get(site) or built_in_site(site)) if site else None,
    )
    out, plot = out.expanduser(), plot and plot.expanduser()
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"--plot {plot}: the name must end in .png, .svg or .pdf")
    for target in filter(None, (out, plot)):
        _check_target(target, Path(product).expanduser())

    columns = _read(product, chosen, bursts.of_source, request, cores or available_cores())
    if not len(columns["record"]):
        raise UsageError("no burst of the product lies within the chosen time and place")
    with writing_file(out, "rcs") as table:
        table.add_columns(columns)
    print_cross_section(columns, bursts.pass_means(columns))
    print(f"Table: {out}")
    if plot:
        from sral_batch.report.cross_sections import plot_bursts

        plot_bursts(columns, plot)
        print(f"Plot: {plot}")


def _check_target(target: Path, product: Path) -> None:
    if is_remote(target):
        raise UsageError("nothing is written to a store: name a file on a disk")
    real = target.resolve()
    if lies_in_product(real) or real.is_relative_to(product.resolve()):
        raise UsageError(f"{target} would be written into a product, and products are never changed")
    if real.is_dir():
        raise UsageError(f"{target} is a folder; name a file")


def _read(product: str, config: "Config", function: Callable[..., dict[str, Any]], *arguments: Any) -> dict[str, Any]:
    """`function(name, source, settings, *arguments)` in a reader process, on the copy that counts."""
    from sral_batch.execution.isolation import isolated
    from sral_batch.pipeline.single import locate, on_disk, read_single

    settings = config.audit_settings()
    name, sources = locate(product, settings.limits)
    source = read_single(product, settings).source if len(sources) > 1 else sources[0]
    try:
        with on_disk(source, settings.limits) as local:
            return isolated(function, (name, local, settings, *arguments), settings.limits.max_seconds)
    except UnreadableProduct as error:
        raise UnreadableProduct(f"{name.product} is unreadable: {error}") from None
