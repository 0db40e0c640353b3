"""Read config files and options into a Config; write the starter file and the schema."""

import json
import os
import textwrap
from collections.abc import Mapping, Sequence
from datetime import date
from pathlib import Path
from typing import Any

from sral_batch.config.model import Config
from sral_batch.config.s3_endpoint import endpoint_in_environment
from sral_batch.config.spelling import checked_address, checked_endpoint, is_remote, listed
from sral_batch.config.yaml_input import read_yaml, validate
from sral_batch.errors import UsageError

PATH_KEYS = ("archives", "out", "extracts", "calibrations", "scratch", "ca_bundle")
OCTAL_OF_THREE_DIGITS = range(0o10, 0o100)
"""The numbers that YAML makes of 010 to 077, as product names spell cycles and baselines."""
# The first key of each part of the starter file.
HEADINGS = {
    "archives": "Input and output",
    "satellite": "Selection",
    "tolerance_db": "Audit",
    "compare": "Migration",
    "watch": "Nightly watch",
    "sites": "Radar cross section",
    "figure_formats": "Report",
    "max_unpacked_gb": "Limits per product",
    "max_connections": "Remote archives",
    "strict": "Running",
}


def load_config(files: Sequence[Path] = (), options: Mapping[str, Any] | None = None) -> Config:
    """Load the config from files and options. Later files overrule earlier ones, and options overrule files.

    A relative path in a file starts at that file's folder, so that a scheduled run finds the same archive from any
    working directory. One in an option starts at the working directory.
    """
    values: dict[str, Any] = {"out": absolute(Config().out, Path.cwd())}
    for file in map(Path.expanduser, files):
        values |= _with_absolute_paths(read_yaml(file), file.absolute().parent)
    values |= _with_absolute_paths(options or {}, Path.cwd())
    addresses = [*values.get("archives", ()), values.get("catalogue")]
    if "s3_endpoint" not in values and any(str(address).startswith("s3://") for address in addresses):
        # Cluster jobs, and commands that follow the run, may not have the variables.
        values["s3_endpoint"] = endpoint_in_environment()
    return validate(Config, values, ", ".join(map(str, files)) or "config")


def check_parsed(values: Mapping[str, Any], origin: str) -> None:
    """Refuse those of the config's values that another YAML loader, such as Snakemake's, may have changed.

    It has made 8 of 010, 202403 of 2024_03 and False of no, and the text is gone. What passes may be given to
    `load_config` as options. Raises UsageError, which names `origin` and the key.
    """
    for key, value in values.items():
        if key in ("reference", "candidate") and isinstance(value, Mapping):
            check_parsed(value, f"{origin}: {key}")
        elif key in Config.model_fields:
            for item in listed(value):
                if doubt := _doubt_about(key, item):
                    raise UsageError(f"{origin}: {key}: {doubt}; put it in quotes")


def _doubt_about(key: str, value: Any) -> str:
    """Say why a value that YAML has parsed may not be what was typed for this key. Empty if it is."""
    kind = Config.model_fields[key].annotation
    if isinstance(value, bool) and kind is not bool:
        return f"YAML has read a word as {value}"
    if (key == "archives" or kind in (str, str | None)) and isinstance(value, int | float | date):
        return f"YAML has read a name as the {'date' if isinstance(value, date) else 'number'} {value}"
    if key in ("baseline", "cycles") and isinstance(value, int) and value in OCTAL_OF_THREE_DIGITS:
        return f"{value} is ambiguous, since YAML also reads {value:03o} as {value}"
    return ""


def absolute(path: str | Path, base: Path) -> str:
    """Make a local path absolute, starting at `base`. Raises UsageError for a remote address."""
    if is_remote(path):
        raise UsageError(
            "only an archive may be remote: nothing is written to a store, and no settings are read from one"
        )
    try:
        os.fsencode(path)
    except UnicodeEncodeError:
        raise UsageError(f"the locale cannot spell the path {path}: set PYTHONUTF8=1") from None
    joined = base / os.path.expanduser(path)
    # Only the file system knows where `..` leads after a link. Other links keep the name they were given.
    return str(joined.parent.resolve() / joined.name if ".." in joined.parent.parts else os.path.normpath(joined))


def starter_config() -> str:
    """Write the text of a config file with every key at its default, under its description."""
    lines = [
        "# sral-batch config, with every key at its default. Run it with: sral-batch run --config FILE",
        "# Relative paths start at this file's folder. Where a list is shown, one value will do.",
    ]
    for key in ordered_keys():
        if key in HEADINGS:
            lines += ["", f"# --- {HEADINGS[key]} ---"]
        description = Config.model_fields[key].description or ""
        lines += textwrap.wrap(description, 100, initial_indent="# ", subsequent_indent="# ")
        lines.append(f"{key}: {default_text(key)}")
    return "\n".join(lines) + "\n"


def config_schema() -> str:
    """Write the JSON schema of the config in its canonical spelling, as summary.json holds it."""
    return json.dumps(Config.model_json_schema(), indent=2) + "\n"


def ordered_keys() -> list[str]:
    """List the config's keys in the order of the starter file and the manual."""
    keys = list(Config.model_fields)
    inherited, own = keys[: keys.index("archives")], keys[keys.index("archives") :]
    after_satellite = own.index("satellite") + 1
    return own[:after_satellite] + inherited + own[after_satellite:]


def default_text(key: str) -> str:
    """Spell a key's default as YAML."""
    return json.dumps(Config.model_fields[key].default).replace('"', "")


def _with_absolute_paths(values: Mapping[str, Any], base: Path) -> dict[str, Any]:
    """Make the paths among these values absolute, check the addresses, and drop the keys that have no value."""

    def anchor(path: Any) -> Any:
        return absolute(str(path), base) if isinstance(path, str | Path | int) and path != "" else path

    def archive(path: Any) -> Any:
        return checked_address(str(path)) if is_remote(path) else anchor(path)

    # A key with no value is left at its default, but an unknown one must still be refused.
    given = {key: value for key, value in values.items() if value is not None or key not in Config.model_fields}
    for key in given.keys() & PATH_KEYS:
        given[key] = list(map(archive, listed(given[key]))) if key == "archives" else anchor(given[key])
    if catalogue := given.get("catalogue"):
        if not is_remote(catalogue):
            raise UsageError("catalogue: name a remote archive, as s3://BUCKET/PREFIX or eumetsat:COLLECTION")
        given["catalogue"] = checked_address(str(catalogue))
    for key in ("eumetsat_url", "s3_endpoint"):
        if url := given.get(key):
            given[key] = checked_endpoint(str(url), key)
    return given
