"""Write the commands that messages suggest, so that a shell gives back exactly their words."""

import os
import shlex
import sys
from collections.abc import Mapping
from datetime import datetime


def quoted(word: object) -> str:
    """One word for a shell. What a terminal cannot show, such as a tab or a no-break space, is written as $'\\x09'."""
    text = str(word)
    if text.isprintable():
        return shlex.quote(text)
    escaped = (
        char if char.isprintable() and char not in "\\'!" else "".join(f"\\x{byte:02x}" for byte in os.fsencode(char))
        for char in text
    )
    return f"$'{''.join(escaped)}'"


def options(values: Mapping[str, object]) -> str:
    """The options that set these config keys, as '--baseline 004,005'. Keys with no value are left out."""
    given = {key: value for key, value in values.items() if value not in (None, [])}
    return " ".join(f"--{key.replace('_', '-')} {quoted(_as_typed(value))}" for key, value in given.items())


def command(name: str, /, *arguments: object, **values: object) -> str:
    """A sral-batch command with its arguments and options. A path among the arguments must be absolute."""
    return " ".join(filter(None, ["sral-batch", name, *map(quoted, arguments), options(values)]))


def run_command(out: str | os.PathLike[str]) -> str:
    """The command that makes results in the folder `out`. Only the user knows the archive."""
    return command("run", "ARCHIVE", out=os.fspath(out))


def install_command(extra: str) -> str:
    """The command that adds one of the package's extras to this environment, whichever pip is on the PATH."""
    return f"{quoted(sys.executable)} -m pip install 'sral-batch[{extra}]'"


def _as_typed(value: object) -> object:
    if isinstance(value, datetime):  # Always in UTC, as the options take it.
        return value.replace(tzinfo=None).isoformat()
    return ",".join(value) if isinstance(value, list) else value
