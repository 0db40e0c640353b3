"""The commands `explain` and `rcs`, which look at one product without Snakemake, and what they print."""

import os
import sys
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from sral_batch import atomic
from sral_batch.cli import options
from sral_batch.errors import UnreadableProduct, UsageError
from sral_batch.wording import say

if TYPE_CHECKING:
    from sral_batch.config.model import Config
    from sral_batch.rcs import RcsRequest


TERMS = {
    "range": "+40 log10 R",
    "cell_area": "-10 log10 A_s",
    "agc": "+10 log10 ATT_Rx (AGC)",
    "sig0_cal": "+sig0_cal",
    "four_pi": "+30 log10 4 pi",
    "wavelength": "-20 log10 lambda",
    "l_ext": "+10 log10 L_ext",
    "antenna_gain": "-20 log10 G0",
    "cal1_processing_gain": "+10 log10 G_proc_CAL1",
    "att_cal1": "-10 log10 ATT_CAL1",
    "rx_processing_gain": "-10 log10 G_proc_Rx",
    "ptr_reference": "-10 log10 PTR_Ref_Power",
    "fitted_sum": "+constants' sum (fitted)",
    "learnt_sum": "+constants' sum (learnt)",
}
"""The terms of equation 10 in the note's symbols."""
Label = Callable[[str | None], str]
"""A function from a calibration's name to its printed form."""
SEGMENTS_SHOWN = 20


def explain(
    product: Annotated[str, Argument(metavar="PRODUCT", help="A folder, zip, tar, netCDF file or remote address.")],
    record: Annotated[int | None, Option(metavar="N", help="The record, from 0. Default: each mode's worst.")] = None,
    as_json: Annotated[bool, Option("--json", help="Print JSON.")] = False,
    config: options.ConfigFile = None,
    band: options.Bands = None,
    tolerance_db: options.Tolerance = None,
    target_calibration: options.Target = None,
    calibrations: options.Calibrations = None,
) -> None:
    """Show why a product gets its verdict.

    One record's radar budget is given term by term.
    """
    _fork_reader("sral_batch.extracts.make")
    from sral_batch.archive.sources import printable
    from sral_batch.audit.explain import explanation_of
    from sral_batch.level2.offsets import explain_offsets
    from sral_batch.pipeline.one_product import read_one_product

    chosen = options.configured(
        config, band=band, tolerance_db=tolerance_db, target_calibration=target_calibration, calibrations=calibrations
    )
    settings = chosen.audit_settings()
    single = read_one_product(product, settings)
    extract, judgements = single.judged()
    explanation = explanation_of(extract, single.source, judgements, settings, record)
    if extract.sigma0:
        explanation["sigma0"] = explain_offsets(extract, judgements, settings)
        explanation["passed_over"] = [printable(each.message) for each in single.reading.passed_over]
    if as_json:
        print(atomic.json_text(explanation, 2), end="")
    else:
        _print_explanation(explanation)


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
    """Compute the radar cross section of each burst of an L1A product."""
    _fork_reader("sral_batch.rcs")
    from sral_batch.config.sites import Box, Site, built_in_site
    from sral_batch.execution.machine import available_cores, ignore_matplotlib_settings
    from sral_batch.rcs import RcsRequest, pass_means
    from sral_batch.tables.storage import writing_file

    chosen = options.configured(
        config, atmosphere_db=atmosphere_db, rcs_calibration=calibration, calibrations=calibrations
    )
    interval = options.configured(None, start=start, end=end)
    own_sites = {entry.name: Site(**entry.model_dump()) for entry in chosen.sites}
    request = RcsRequest(
        chosen.audit_settings().calibrations.get(chosen.rcs_calibration).name,
        chosen.atmosphere_db,
        interval.start,
        interval.end,
        Box.parse(box) if box else None,
        (own_sites.get(site) or built_in_site(site)) if site else None,
    )
    out, plot = out.expanduser(), plot and plot.expanduser()
    if plot and plot.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise UsageError(f"--plot {plot}: the name must end in .png, .svg or .pdf")
    for target in filter(None, (out, plot)):
        _check_target(target, Path(product).expanduser())

    columns = _read_cross_sections(product, chosen, request, cores or available_cores())
    if not len(columns["record"]):
        raise UsageError("no burst of the product lies within the chosen time and place")
    with writing_file(out, "rcs") as table:
        table.add_columns(columns)
    _print_cross_section(columns, pass_means(columns))
    print(f"Table: {out}")
    if plot:
        ignore_matplotlib_settings()
        from sral_batch.report.cross_sections import plot_bursts

        plot_bursts(columns, plot)
        print(f"Plot: {plot}")


def _fork_reader(module: str) -> None:
    """Import the module that reads the product, and fork a reader, which then need not import it all again.

    A program that has loaded HDF5 before it calls the command cannot be forked safely, and gets a new interpreter.
    """
    from sral_batch.execution.readers import ENVIRONMENT, fork_readers

    if sys.modules.keys().isdisjoint({"h5py", "netCDF4"}):
        os.environ.update(ENVIRONMENT)
        import_module(module)
        fork_readers(1)


def _check_target(target: Path, product: Path) -> None:
    """Raise UsageError unless `target` is a local file outside every product."""
    from sral_batch.archive.sources import lies_in_product
    from sral_batch.config.spelling import is_remote

    if is_remote(target):
        raise UsageError("nothing is written to a store: name a file on a disk")
    real = target.resolve()
    if lies_in_product(real) or real.is_relative_to(product.resolve()):
        raise UsageError(f"{target} would be written into a product, and products are never changed")
    if real.is_dir():
        raise UsageError(f"{target} is a folder; name a file")


def _read_cross_sections(product: str, config: "Config", request: "RcsRequest", threads: int) -> dict[str, Any]:
    """Compute the columns of the rcs table in a reader process, from the copy of the product that counts."""
    from sral_batch.execution.readers import isolated
    from sral_batch.pipeline.one_product import locate, on_disk, read_one_product
    from sral_batch.rcs import read_cross_sections

    settings = config.audit_settings()
    name, sources, _ = locate(product, settings.limits)
    source = read_one_product(product, settings).source if len(sources) > 1 else sources[0]
    try:
        with on_disk(source, settings.limits) as local:
            return isolated(read_cross_sections, (name, local, settings, request, threads), settings.limits.max_seconds)
    except UnreadableProduct as error:
        raise UnreadableProduct(f"{name.product} is unreadable: {error}", reason=error.reason) from None


def _print_explanation(explanation: dict[str, Any]) -> None:
    from sral_batch.physics.channels import channel_of
    from sral_batch.report.text_tables import wrapped

    def label(name: str | None) -> str:
        return f"{name} (learnt)" if name in explanation["learnt_calibrations"] else name or "none"

    say(explanation["product"] + (" (simulated data)" if explanation["simulated"] else ""))
    say(f"Declared calibration: {label(explanation['declared_calibration'])} ({explanation['declared_by']})")
    for message in explanation.get("passed_over", ()):
        say(f"Warning: {message}")
    within = f"within {explanation['tolerance_db']:g} dB"
    of_what = " of the scale factor" if "sigma0" in explanation else ""
    for mode, result in explanation["modes"].items():
        print()
        compared = f"{result['n_compared']:,} of {result['n_records']:,} records compared"
        say(f"{channel_of(mode).label}: {result['verdict']}, {compared}")
        if result["message"]:
            say(f"  {result['message']}")
        if result["cause"]:
            say(f"  Cause: {result['cause']}; {result['cause_message']}")
        offset = "differs from record to record" if result["offsets_by_record"] else _db(result["offset_db"])
        say(f"  Fitted calibration: {label(result['fitted_calibration'])}")
        say(f"  Offset{of_what} to {label(explanation['target_calibration'])}: {offset}")
        _print_segments(result["segments"], label)
        _print_fits(result["fits"], within, label)
        if result["cause_seen_in"] == mode:
            _print_hypotheses(result["hypotheses"], within)
        if result["budget"]:
            _print_budget(result, label)
        elif result["record"] is not None:
            say(f"  Record {result['record']} is not compared: past the end, a fill value, or no constants.")
    if any(result["offset_db"] is not None or result["offsets_by_record"] for result in explanation["modes"].values()):
        print()
        for line in wrapped(explanation["offset_note"]):
            say(line)
    if "sigma0" in explanation:
        _print_sigma0(explanation)


def _print_segments(segments: list[dict[str, Any]], label: Label) -> None:
    if segments:
        print()
        say(f"  {'segment':<18}{'from':<22}{'calibration':<20}{'offset':>12}")
    for each in segments[:SEGMENTS_SHOWN]:
        records, start = f"{each['first_record']} to {each['last_record']}", (each["start"] or "no time")[:19]
        say(f"  {records:<18}{start:<22}{label(each['fitted_calibration']):<20}{_db(each['offset_db']):>12}")
    if len(segments) > SEGMENTS_SHOWN:
        say(f"  and {len(segments) - SEGMENTS_SHOWN:,} more, which --json lists")


def _print_fits(fits: dict[str, Any], within: str, label: Label) -> None:
    if fits:
        print()
        say(f"  {'calibration':<20}{within:>18}{'mean residual':>17}")
    for name, fit in fits.items():
        say(f"  {label(name):<20}{_share(fit['share_matching']):>18}{_db(fit['residual_mean_db']):>17}")


def _print_hypotheses(hypotheses: list[dict[str, Any]], within: str) -> None:
    print()
    say(f"  {'hypothesis':<20}{within:>18}  {'fits':<7}closest form")
    for each in hypotheses:
        fits = "named" if each["named"] else "yes" if each["fits"] else "no"
        say(f"  {each['cause']:<20}{_share(each['share_matching']):>18}  {fits:<7}{each['detail']}".rstrip())


def _print_budget(result: dict[str, Any], label: Label) -> None:
    budget = result["budget"]
    speed = f", V {budget['speed_m_s']:,.2f} m/s" if budget["speed_m_s"] else ""
    print()
    say(f"  Record {result['record']} under {label(result['calibration'])}, side {budget['side']}")
    say(f"  {budget['time'] or 'no time'}, R {budget['altitude_m']:,.2f} m{speed}")
    for name, value in budget["terms_db"].items():
        say(f"    {TERMS[name]:<28}{value:>+11.4f} dB")
    say(f"    {'-' * 42}")
    for total in ("recomputed", "stored", "residual"):
        say(f"    {total:<28}{budget[f'{total}_db']:>+11.4f} dB")


def _print_sigma0(explanation: dict[str, Any]) -> None:
    rows = [row for row in explanation["sigma0"] if row["n_valid"]]
    print()
    target = explanation["target_calibration"]
    say(f"Each sigma0 variable has an offset of its own, which leads to the {target} constants with no system bias:")
    width = max((len(row["variable"]) for row in rows), default=0) + 2
    if rows:
        say(f"  {'variable':<{width}}{'calibration':<19}{'constants':>9} - {'bias':^8} = offset (dB)")
    for row in rows:
        calibration = f"{row['calibration']}, {row['calibration_by']}" if row["calibration"] else "unknown"
        constants, bias = (_three_decimals(row[key]) for key in ("constants_db", "system_bias_db"))
        numbers = f"{constants:>9} - {f'({bias})':>8} = {_three_decimals(row['offset_db'], 'none')}"
        say(f"  {row['variable']:<{width}}{calibration:<19}{numbers}")
    for message in dict.fromkeys(row["message"] for row in rows if row["message"]):
        variables = [row["variable"] for row in rows if row["message"] == message]
        say(f"  {'All' if len(variables) == len(rows) else ', '.join(variables)}: {message}")
    if empty := [row["variable"] for row in explanation["sigma0"] if not row["n_valid"]]:
        say(f"  All fill: {', '.join(empty)}")
    say("This does not join ocean sigma0 across baselines. A run over twins measures that, in level2_pairs.")


def _print_cross_section(columns: dict[str, Any], means: dict[str, Any]) -> None:
    say(columns["product"] + (" (simulated data)" if columns["simulated"] else ""))
    atmosphere = f"{columns['atmosphere_db']:g} dB two-way" if columns["atmosphere_db"] else "0 dB (not corrected)"
    say(f"{len(columns['record']):,} bursts, calibration {columns['label']}, atmosphere {atmosphere}")
    if lacking := len(columns["record"]) - means["n_bursts"]:
        say(f"{lacking:,} have no cross section: no echo, a fill value, or a side with no constants")
    if means["n_bursts"]:
        say("Means of the bursts' dB values:")
        say(f"  Pu                 {means['pu_db']:8.3f} dB")
        say(f"  scale_RCS          {means['scale_rcs_dbsqm']:8.3f} dBsqm")
        say(f"  RCS                {means['rcs_dbsqm']:8.3f} dBsqm")
        say(f"  theoretical limit  {means['max_rcs_dbsqm']:8.3f} dBsqm (a perfect mirror)")


def _db(value: float | None) -> str:
    return "none" if value is None else f"{value:+.4f} dB"


def _share(share: float | None) -> str:
    """Format a share as a percentage that rounds to 100% only if it is exactly 1."""
    return "does not apply" if share is None else f"{share if share == 1 else min(share, 0.999):.1%}"


def _three_decimals(value: float | None, lacking: str = "unknown") -> str:
    return lacking if value is None else f"{value:+.3f}"
