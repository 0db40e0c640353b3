"""What `explain` and `rcs` print."""

from collections.abc import Callable
from typing import Any

from sral_batch.cli.sigma0 import print_sigma0
from sral_batch.cli.terminal import say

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
    "learnt_sum": "+constants' sum (learnt)",
}
Label = Callable[[str | None], str]
SEGMENTS_SHOWN = 20


def print_explanation(explanation: dict[str, Any]) -> None:
    def label(name: str | None) -> str:
        return f"{name} (learnt)" if name in explanation["learnt_calibrations"] else name or "none"

    say(explanation["product"] + (" (simulated data)" if explanation["simulated"] else ""))
    say(f"Declared calibration: {label(explanation['declared_calibration'])} ({explanation['declared_by']})")
    within = f"within {explanation['tolerance_db']:g} dB"
    of_what = " of the scale factor" if "sigma0" in explanation else ""
    for mode, result in explanation["modes"].items():
        print()
        say(
            f"{mode.upper()}: {result['verdict']}, {result['n_compared']:,} of {result['n_records']:,} records compared"
        )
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
        say(explanation["offset_note"])
    if "sigma0" in explanation:
        print_sigma0(explanation)


def _db(value: float | None) -> str:
    return "none" if value is None else f"{value:+.4f} dB"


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


def _share(share: float | None) -> str:
    """100% is kept for every record."""
    return "does not apply" if share is None else f"{share if share == 1 else min(share, 0.999):.1%}"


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


def print_cross_section(columns: dict[str, Any], means: dict[str, Any]) -> None:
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
