"""Keep the paths of this machine out of the report, which is made to be sent."""

import json
import re
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from sral_batch import shell

_WORD_START = r"(?<![^\s\"'(\[=,])"
_FOLDERS = re.compile(rf"{_WORD_START}(?:/[^\s/\"'][^/\"'\n]{{0,80}}(?<! ))+/(?=[^\s/])")


@dataclass(frozen=True)
class LocalPaths:
    """Call it with a value that the page is to show. In a text, a word stands for each of the run's folders."""

    words: tuple[tuple[str, str], ...]
    """Each path, with what stands for it."""

    @classmethod
    def of(cls, summary: Mapping[str, Any], out: Path) -> "LocalPaths":
        config = summary.get("config", {})
        archives = [*config.get("archives", ()), *summary.get("archive_roots", ())]
        words = dict.fromkeys(archives, "ARCHIVE") | {config.get("extracts"): "EXTRACTS"}
        words |= {config.get(key): Path(config.get(key) or "").name for key in ("calibrations", "ca_bundle")}
        words |= dict.fromkeys((config.get("out"), str(out)), "RESULTS")
        return cls(tuple((path, word) for path, word in words.items() if path and path.startswith("/")))

    @cached_property
    def _spellings(self) -> dict[str, str]:
        """The words, by each path as it is, within the quotes of a command, and within those of JSON."""
        return {
            spelling: word
            for path, word in self.words
            for spelling in (path, _within_quotes(shell.quoted(path)), json.dumps(path, ensure_ascii=False)[1:-1])
        }

    @cached_property
    def _pattern(self) -> re.Pattern[str]:
        longest_first = sorted(self._spellings, key=len, reverse=True)
        return re.compile(rf"{_WORD_START}(?:{'|'.join(map(re.escape, longest_first)) or '$^'})(?![\w-])")

    def __call__(self, value: Any) -> Any:
        if type(value) is not str or not (value.startswith("/") or ((" " in value or '"' in value) and "/" in value)):
            return value  # Markup has been through here already, and base 64 is no text.
        return _FOLDERS.sub(".../", self._pattern.sub(lambda match: self._spellings[match[0]], value))


def _within_quotes(word: str) -> str:
    return word.removeprefix("$")[1:-1] if word.endswith("'") else word
