"""Write the files that follow from the definitions in sral_batch. With --check, list those that have drifted."""

import re
import subprocess
import sys
import tempfile
from collections import Counter
from collections.abc import Iterator, Mapping
from pathlib import Path

from sral_batch import bundle, layout
from sral_batch.checks import CHECKS
from sral_batch.config.files import config_schema, default_text, ordered_keys, starter_config
from sral_batch.config.model import Config
from sral_batch.errors import Reason
from sral_batch.pipeline.index import Index, Job
from sral_batch.pipeline.json_files import write_record
from sral_batch.tables.codes import Fault
from sral_batch.tables.columns import Column
from sral_batch.tables.schemas import OTHER_TABLES, TABLES

ROOT = Path(__file__).parents[1]
MARK = "<!-- The rest of this page is written by `make generate`. -->\n"


def config_reference() -> Iterator[str]:
    yield from ("## Keys", "", "Each with its default.", "")
    for key in ordered_keys():
        yield f"- `{key}: {default_text(key)}` {Config.model_fields[key].description}"


def _column_lines(columns: Mapping[str, Column]) -> Iterator[str]:
    for name, column in columns.items():
        unit = "" if column.unit in ("1", "dB", "UTC") else f" ({column.unit})"
        yield f"- `{name}`{unit}: {column.description}"


def table_reference() -> Iterator[str]:
    tables = TABLES | OTHER_TABLES
    # A column that several tables define alike is described once.
    uses = Counter(item for table in tables.values() for item in table.columns.items())
    shared = {name: column for (name, column), count in reversed(uses.most_common()) if count > 1}
    for name, table in tables.items():
        own = {key: column for key, column in table.columns.items() if shared.get(key) != column}
        yield from (f"## {name}", "", table.description, "")
        if others := [f"`{key}`" for key in table.columns if key not in own]:
            yield from (", ".join(others), "")
        yield from (*_column_lines(own), "") if own else ()
    yield from (
        "## Reasons",
        "",
        "The codes in the column `reason` of `products`, `checks`, `problems` and others.",
        "",
    )
    yield from (*(f"- `{reason}`: {reason.meaning}" for reason in (*Reason, *Fault)), "")
    yield from ("## Shared columns", "", *_column_lines(dict(sorted(shared.items()))))


def check_reference() -> Iterator[str]:
    yield from ("## The checks", "", "| check | A product passes if |", "|---|---|")
    for check in CHECKS:
        yield f"| `{check.__name__}` | {(check.__doc__ or '').splitlines()[0]} |"


def rule_graph() -> Iterator[str]:
    """Snakemake's graph of the rules, in Mermaid, for a plan with one job of each stage."""
    stages = [stage for stage in layout.SHARD_STAGES if stage != "correct"]
    index = Index("run", jobs={stage: {"job": Job(1, 1, audits=["job"])} for stage in stages})
    with tempfile.TemporaryDirectory() as folder:
        write_record(Path(folder, "index.json"), index)
        words = ["--snakefile", str(bundle.SNAKEFILE), "--rulegraph", "--config", "index=index.json"]
        command = [sys.executable, "-m", "snakemake", *words]
        dot = subprocess.run(command, cwd=folder, text=True, capture_output=True, check=True).stdout
    rules = dict(re.findall(r'(\d+)\[label = "(\w+)"', dot))
    edges = [(rules[one], rules[other]) for one, other in re.findall(r"(\d+) -> (\d+)", dot)]
    yield "flowchart LR"
    yield from sorted(f"    {one} --> {other}" for one, other in edges if other != "all")


def generated() -> dict[str, str]:
    files = {"config/config.yaml": starter_config(), "workflow/schemas/config.schema.json": config_schema()}
    pages = {
        "docs/config.md": config_reference(),
        "docs/tables.md": table_reference(),
        "docs/checks.md": check_reference(),
    }
    for page, lines in pages.items():
        files[page] = (ROOT / page).read_text().split(MARK)[0] + MARK + "\n" + "\n".join(lines) + "\n"
    graph = "\n".join(["```mermaid", *rule_graph(), "```"])
    page = (ROOT / "docs/architecture.md").read_text()
    return files | {"docs/architecture.md": re.sub(r"(?s)```mermaid.*?```", graph, page)}


if __name__ == "__main__":
    drifted = {name: text for name, text in generated().items() if (ROOT / name).read_text() != text}
    if "--check" in sys.argv:
        sys.exit(f"run `make generate`: {', '.join(drifted)}" if drifted else 0)
    for name, text in drifted.items():
        (ROOT / name).write_text(text)
