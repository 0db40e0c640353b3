"""Read YAML as people save it, and validate it with errors that name the key."""

import difflib
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator
from yaml.reader import Reader, ReaderError

from sral_batch.config.limited_input import not_utf8, read_limited, shortened
from sral_batch.errors import UsageError

MAX_BYTES = 10_000_000
"""Of the file, and of the text of its keys and values once every alias is written out."""
MAX_VALUES = 100_000
"""Keys, values, lists and mappings, once every alias is written out."""
MAX_DEPTH = 32
MAX_FAULTS = 10
"""The most faults that one message names."""
# Text from a web page or a word processor has these for spaces. PyYAML also refuses the tabs that YAML allows.
OTHER_SPACE = re.compile("[\t\u00a0\u2000-\u200a\u202f\u205f\u3000]")
TAB_INDENT = re.compile(r"^ *\t[^\S\n]*[^#\s]", re.MULTILINE)


Model = TypeVar("Model", bound=BaseModel)


class Strict(BaseModel):
    """A frozen model that refuses unknown keys by name."""

    model_config = ConfigDict(extra="forbid", frozen=True, allow_inf_nan=False, str_strip_whitespace=True)

    @model_validator(mode="before")
    @classmethod
    def _known_keys(cls, values: Any) -> Any:
        if isinstance(values, Mapping):
            unknown = [shortened(str(key)) for key in values if key not in cls.model_fields]
            if unknown:
                raise ValueError(
                    _joined([_unknown(key, list(cls.model_fields)) for key in unknown[:MAX_FAULTS]], len(unknown))
                )
        return values


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML mapping with every scalar left as text, so that `010` is not read as 8, nor `6.10` as 6.1."""
    try:
        content = _parse(_read_text(path))
    except _PastLimit as error:
        raise UsageError(f"{path}, {error}") from None
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except yaml.YAMLError as error:
        where_and_why = re.sub('in "<(unicode|byte) string>",', "at", str(error))
        cause = shortened(" ".join(where_and_why.split()), 1000)
        raise UsageError(f"{path} is not valid YAML: {cause}") from None
    if content is not None and not isinstance(content, dict):
        raise UsageError(f"{path} must hold lines of the form 'key: value'")
    return content or {}


def validate(model: type[Model], values: Any, origin: str) -> Model:
    """Validate values against a model. Raises one UsageError that names `origin` and each faulty key."""
    try:
        return model.model_validate(values)
    except ValidationError as error:
        faults = []
        for fault in error.errors()[:MAX_FAULTS]:
            key = ".".join(part for part in fault["loc"] if isinstance(part, str))
            cause = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "string_unicode":
                cause = f"{fault['input']!r} is not UTF-8: rename it, or give a link to it"
            elif fault["type"] not in ("value_error", "missing"):
                cause += f", not {fault['input']!r}"
            faults.append(shortened(f"{key}: {cause}" if key else cause, 1000))
        raise UsageError(f"{origin}: {_joined(faults, error.error_count())}") from None


def _joined(first: list[str], n_faults: int) -> str:
    return "; ".join(first) + (f"; and {n_faults - len(first):,} more" if n_faults > len(first) else "")


def _unknown(key: str, known: list[str]) -> str:
    near = difflib.get_close_matches(key.lower(), known, n=1)
    return f"unknown key {key!r}" + (f" (did you mean {near[0]!r}?)" if near else "")


def _read_text(path: Path) -> str:
    """Read a file as PyYAML decodes it: as UTF-8, or as UTF-16 if it has a byte-order mark."""
    content = read_limited(path, MAX_BYTES)
    try:
        text: str = Reader(content).buffer
    except ReaderError as error:
        if error.encoding == "unicode" and error.character:  # It is text, with a control character in it.
            raise
        raise not_utf8(path, content[: error.position]) from None
    return text.removeprefix("\ufeff").removesuffix("\0")


def _parse(text: str) -> Any:
    """Parse YAML to lists, dicts and text. Raises YAMLError for its syntax, and _PastLimit for its size."""
    if tab := TAB_INDENT.search(text):
        line = text.count("\n", 0, tab.start()) + 1
        raise yaml.YAMLError(f"line {line} is indented with a tab, whose width is unknown; use spaces")
    spaced = OTHER_SPACE.sub(" ", text)
    try:  # libyaml is many times faster. The Python parser, which builds the result, has the last word on syntax.
        _check_limits(yaml.parse(spaced, getattr(yaml, "CSafeLoader", yaml.SafeLoader)))
    except yaml.YAMLError:
        _check_limits(yaml.parse(spaced, yaml.SafeLoader))
    return _plain(yaml.compose(spaced, yaml.SafeLoader), text)


class _PastLimit(Exception):
    """A YAML text is past a limit of size or nesting."""


@dataclass
class _Extent:
    """How much a YAML node holds, with its aliases written out."""

    n_values: int = 1
    n_characters: int = 0
    depth: int = 0

    def include(self, child: "_Extent") -> None:
        """Count what a node within this one holds."""
        self.n_values += child.n_values
        self.n_characters += child.n_characters
        self.depth = max(self.depth, child.depth + 1)


def _check_limits(events: Iterable[Any]) -> None:
    """Raise _PastLimit at the first event that takes a document past a limit. No alias is expanded to find that out."""
    total, anchors = _Extent(0), dict[str, _Extent]()
    unclosed = [_Extent(0)]  # The document, and the lists and mappings that have begun in it.
    for event in events:
        if isinstance(event, yaml.CollectionEndEvent):
            closed = unclosed.pop()
            unclosed[-1].include(closed)
        elif isinstance(event, yaml.NodeEvent):
            node = _extent_of(event, anchors)
            total.include(node)
            if cause := _limit_passed(node, unclosed[1:], total):
                raise _PastLimit(f"line {event.start_mark.line + 1 if event.start_mark else 1}: {cause}")
            if isinstance(event, yaml.CollectionStartEvent):
                unclosed.append(node)
            else:
                unclosed[-1].include(node)


def _extent_of(event: yaml.NodeEvent, anchors: dict[str, _Extent]) -> _Extent:
    """The extent so far of the node that an event begins. One with an anchor is added to `anchors`."""
    if isinstance(event, yaml.AliasEvent):
        return anchors.get(str(event.anchor), _Extent())
    node = _Extent(1, len(event.value)) if isinstance(event, yaml.ScalarEvent) else _Extent(depth=1)
    if event.anchor:
        anchors[event.anchor] = node
    return node


def _limit_passed(node: _Extent, around: list[_Extent], total: _Extent) -> str:
    """Name the limit that a node passes within the nodes `around` it, or its document's `total` does. Empty if none."""
    if any(node is each for each in around):
        return "an alias stands within its own anchor, and so is nested without limit"
    if len(around) + node.depth > MAX_DEPTH:
        return f"nested too deeply: the limit is {MAX_DEPTH} levels"
    if total.n_values > MAX_VALUES:
        return f"too large: the limit is {MAX_VALUES:,} values, with every alias written out"
    if total.n_characters > MAX_BYTES:
        return f"too large: the limit is {MAX_BYTES / 1e6:g} MB, with every alias written out"
    return ""


def _plain(node: yaml.Node | None, text: str) -> Any:
    """Convert a YAML node to lists, dicts and text. A key that is given twice is an error."""
    if node is None or node.tag.endswith(":null"):
        return None
    if isinstance(node, yaml.SequenceNode):
        return [_plain(item, text) for item in node.value]
    if isinstance(node, yaml.MappingNode):
        mapping = {}
        for key_node, value in node.value:
            key = str(_plain(key_node, text))
            if key in mapping:
                raise yaml.YAMLError(f"the key {key!r} is given again on line {key_node.start_mark.line + 1}")
            mapping[key] = _plain(value, text)
        return mapping
    return _as_typed(node.value, text[node.start_mark.index : node.end_mark.index])


def _as_typed(value: str, source: str) -> str:
    """Restore the unusual spaces within a scalar from its source text, since a folder's name may hold one."""
    if not OTHER_SPACE.search(source) or "\n" in source:
        return value
    if source[0] in "'\"":
        return str(yaml.safe_load(source))
    return source[-len(value) :] if OTHER_SPACE.sub(" ", source).endswith(value) else value
