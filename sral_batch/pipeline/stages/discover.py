"""The rule discover: enter the plan's listing in the file catalogue, and make the inventory of it."""

from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pyarrow as pa
import pyarrow.parquet as pq

from sral_batch import layout
from sral_batch.catalogue.inventory import inventory_of
from sral_batch.catalogue.storage import open_catalogue, write_catalogue
from sral_batch.catalogue.updates import Look, with_listing, with_packs
from sral_batch.config.model import Config
from sral_batch.findings.last_report import was_reported
from sral_batch.pipeline.json_files import read_record
from sral_batch.pipeline.manifests import RunManifest
from sral_batch.pipeline.stages.context import Context
from sral_batch.tables.storage import writing_file


def run(context: Context) -> None:
    """Write the catalogue and the inventory as they stand before the audit."""
    listing = pq.ParquetFile(layout.LISTING).read()
    with ThreadPoolExecutor(context.workers.n_threads) as threads:
        inventory = threads.submit(_write_inventory, listing)
        catalogue = threads.submit(_write_catalogue, listing, Path(context.index.extracts))
        inventory.result()
        catalogue.result()


def _write_inventory(listing: pa.Table) -> None:
    with writing_file(layout.INVENTORY, "inventory") as inventory:
        inventory.add_table(inventory_of(listing))


def _write_catalogue(listing: pa.Table, extracts: Path) -> None:
    manifest = read_record(RunManifest, layout.RUN_MANIFEST)
    last, _ = with_packs(open_catalogue(Path(), extracts), extracts)
    passed_over = [problem.path for problem in manifest.problems]
    look = Look(Config.model_validate(manifest.config), datetime.now(UTC), passed_over, manifest.volumes)
    write_catalogue(layout.DISCOVERED, with_listing(last, listing, look, was_reported(Path(), last.notes.revision)))
