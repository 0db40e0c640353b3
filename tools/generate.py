"""Write the files that follow from the definitions in sral_batch. With --check, list those that have drifted."""

import sys
from collections.abc import Iterator
from pathlib import Path

from sral_batch.config.files import config_schema, default_text, ordered_keys, starter_config
from sral_batch.config.model import Config
from sral_batch.errors import Reason
from sral_batch.tables.columns import COLUMNS, Column
from sral_batch.tables.schemas import OTHER_TABLES, TABLES

ROOT = Path(__file__).parents[1]
MARK = "<!-- The rest of this page is written by `make generate`. -->\n"


def config_reference() -> Iterator[str]:
    yield from ("## Keys", "", "| key | default | meaning |", "|---|---|---|")
    for key in ordered_keys():
        yield f"| `{key}` | `{default_text(key)}` | {Config.model_fields[key].description} |"


def _column_row(name: str, column: Column) -> str:
    return f"| `{name}` | {column.kind} | {'' if column.unit == '1' else column.unit} | {column.description} |"


def table_reference() -> Iterator[str]:
    header = ("| column | type | unit | meaning |", "|---|---|---|---|")
    for name, table in (TABLES | OTHER_TABLES).items():
        shared = [key for key, column in table.columns.items() if COLUMNS.get(key) == column]
        yield from (f"## {name}", "", table.description, "")
        if shared:
            yield from (", ".join(f"`{key}`" for key in shared), "")
        if own := [_column_row(key, column) for key, column in table.columns.items() if key not in shared]:
            yield from (*header, *own, "")
    yield from ("## Reasons", "", "The codes in the column `reason` of `products` and `problems`.", "")
    yield from ("| reason | meaning |", "|---|---|", *(f"| `{reason}` | {reason.meaning} |" for reason in Reason), "")
    yield from ("## Shared columns", "", *header)
    yield from (_column_row(name, COLUMNS[name]) for name in sorted(COLUMNS))


def generated() -> dict[str, str]:
    files = {"config/config.yaml": starter_config(), "workflow/schemas/config.schema.json": config_schema()}
    for page, lines in (("docs/config.md", config_reference()), ("docs/tables.md", table_reference())):
        files[page] = (ROOT / page).read_text().split(MARK)[0] + MARK + "\n" + "\n".join(lines) + "\n"
    return files


if __name__ == "__main__":
    drifted = {name: text for name, text in generated().items() if (ROOT / name).read_text() != text}
    if "--check" in sys.argv:
        sys.exit(f"run `make generate`: {', '.join(drifted)}" if drifted else 0)
    for name, text in drifted.items():
        (ROOT / name).write_text(text)
