"""What `explain` and `rcs` print."""

from typing import Any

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


def print_explanation(explanation: dict[str, Any]) -> None:
    say(explanation["product"] + (" (simulated data)" if explanation["simulated"] else ""))
    say(f"Declared calibration: {explanation['declared_calibration'] or 'none'} ({explanation['declared_by']})")
    for mode, result in explanation["modes"].items():
        print()
        say(
            f"{mode.upper()}: {result['verdict']}, {result['n_compared']:,} of {result['n_records']:,} records compared"
        )
        if result["message"]:
            say(f"  {result['message']}")
        offset = "none" if result["offset_db"] is None else f"{result['offset_db']:+.4f} dB"
        say(f"  Fitted calibration: {result['fitted_calibration'] or 'none'}")
        say(f"  Offset to {explanation['target_calibration']}: {offset}")
        if result["fits"]:
            print()
            within = f"within {explanation['tolerance_db']:g} dB"
            say(f"  {'calibration':<16}{within:>18}{'mean residual':>17}")
        for name, fit in result["fits"].items():
            mean = "none" if fit["residual_mean_db"] is None else f"{fit['residual_mean_db']:+.4f} dB"
            say(f"  {name:<16}{fit['share_matching']:>18.1%}{mean:>17}")
        if result["budget"]:
            _print_budget(result)
        elif result["record"] is not None:
            say(f"  Record {result['record']} is not compared: past the end, a fill value, or no constants.")


def _print_budget(result: dict[str, Any]) -> None:
    budget = result["budget"]
    speed = f", V {budget['speed_m_s']:,.2f} m/s" if budget["speed_m_s"] else ""
    print()
    say(f"  Record {result['record']} under {result['calibration']}, side {budget['side']}")
    say(f"  {budget['time'] or 'no time'}, R {budget['altitude_m']:,.2f} m{speed}")
    for name, value in budget["terms_db"].items():
        say(f"    {TERMS[name]:<28}{value:>+11.4f} dB")
    say(f"    {'-' * 42}")
    for label in ("recomputed", "stored", "residual"):
        say(f"    {label:<28}{budget[f'{label}_db']:>+11.4f} dB")


def print_cross_section(columns: dict[str, Any], means: dict[str, Any]) -> None:
    say(columns["product"] + (" (simulated data)" if columns["simulated"] else ""))
    atmosphere = f"{columns['atmosphere_db']:g} dB two-way" if columns["atmosphere_db"] else "0 dB (not corrected)"
    say(f"{len(columns['record']):,} bursts, calibration {columns['rcs_calibration']}, atmosphere {atmosphere}")
    if lacking := len(columns["record"]) - means["n_bursts"]:
        say(f"{lacking:,} have no cross section: no echo, a fill value, or a side with no constants")
    if means["n_bursts"]:
        say("Means of the bursts' dB values:")
        say(f"  Pu                 {means['pu_db']:8.3f} dB")
        say(f"  scale_RCS          {means['scale_rcs_dbsqm']:8.3f} dBsqm")
        say(f"  RCS                {means['rcs_dbsqm']:8.3f} dBsqm")
        say(f"  theoretical limit  {means['max_rcs_dbsqm']:8.3f} dBsqm (a perfect mirror)")
