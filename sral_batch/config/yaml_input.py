"""Read YAML as people save it, and validate it with errors that name the key."""

import codecs
import difflib
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any, TypeVar

import yaml
from pydantic import BaseModel, ConfigDict, ValidationError, model_validator

from sral_batch.errors import UsageError

ENCODINGS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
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
            unknown = [_unknown(str(key), list(cls.model_fields)) for key in values if key not in cls.model_fields]
            if unknown:
                raise ValueError("; ".join(unknown))
        return values


def read_yaml(path: Path) -> dict[str, Any]:
    """Read a YAML mapping with every scalar left as text, so that `010` is not read as 8, nor `6.10` as 6.1."""
    try:
        content = _parse(_decode(path.read_bytes()))
    except OSError as error:
        raise UsageError(f"cannot read {path}: {error.strerror}") from None
    except UnicodeDecodeError as error:
        line = error.object.count(b"\n", 0, error.start) + 1
        raise UsageError(f"{path}, line {line}: not UTF-8 or UTF-16 text; save the file as UTF-8") from None
    except (yaml.YAMLError, RecursionError) as error:
        cause = " ".join(str(error).replace('in "<unicode string>",', "at").split())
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
        for fault in error.errors():
            key = ".".join(part for part in fault["loc"] if isinstance(part, str))
            cause = fault["msg"].removeprefix("Value error, ")
            if fault["type"] == "string_unicode":
                cause = f"{fault['input']!r} is not UTF-8: rename it, or give a link to it"
            elif fault["type"] not in ("value_error", "missing"):
                cause += f", not {fault['input']!r}"
            faults.append(f"{key}: {cause}" if key else cause)
        raise UsageError(f"{origin}: {'; '.join(faults)}") from None


def _unknown(key: str, known: list[str]) -> str:
    near = difflib.get_close_matches(key.lower(), known, n=1)
    return f"unknown key {key!r}" + (f" (did you mean {near[0]!r}?)" if near else "")


def _decode(content: bytes) -> str:
    """Decode UTF-8, UTF-16 or UTF-32 text, by its byte-order mark or its first bytes."""
    for mark, encoding in ENCODINGS:
        if content.startswith(mark):
            return content.decode(encoding)
    if b"\0" in content[:2]:
        return content.decode("utf-16-be" if content[0] == 0 else "utf-16-le")
    return content.decode("utf-8-sig")


def _parse(text: str) -> Any:
    if tab := TAB_INDENT.search(text):
        line = text.count("\n", 0, tab.start()) + 1
        raise yaml.YAMLError(f"line {line} is indented with a tab, whose width is unknown; use spaces")
    return _plain(yaml.compose(OTHER_SPACE.sub(" ", text), yaml.SafeLoader), text)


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
