"""What `explain` prints of a Level-2 product's sigma0."""

from typing import Any

from sral_batch.cli.terminal import say


def print_sigma0(explanation: dict[str, Any]) -> None:
    rows = [row for row in explanation["sigma0"] if row["n_valid"]]
    print()
    target = explanation["target_calibration"]
    say(f"Each sigma0 variable has an offset of its own, which leads to the {target} constants with no system bias:")
    width = max((len(row["variable"]) for row in rows), default=0) + 2
    if rows:
        say(f"  {'variable':<{width}}{'calibration':<19}{'constants':>10}{'- bias':>9}{'= offset':>10} dB")
    for row in rows:
        calibration = f"{row['calibration']}, {row['calibration_by']}" if row["calibration"] else "unknown"
        numbers = f"{_db(row['constants_db']):>10}{_db(row['system_bias_db']):>9}{_db(row['offset_db'], 'none'):>10}"
        say(f"  {row['variable']:<{width}}{calibration:<19}{numbers}")
    for message in dict.fromkeys(row["message"] for row in rows if row["message"]):
        variables = [row["variable"] for row in rows if row["message"] == message]
        say(f"  {'All' if len(variables) == len(rows) else ', '.join(variables)}: {message}")
    if empty := [row["variable"] for row in explanation["sigma0"] if not row["n_valid"]]:
        say(f"  All fill: {', '.join(empty)}")
    say("This does not join ocean sigma0 across baselines. A run over twins measures that, in level2_pairs.")


def _db(value: float | None, lacking: str = "unknown") -> str:
    return lacking if value is None else f"{value:+.3f}"
