"""What a plan asks of the services: their listings, narrowed by the selection, and what downloading will take."""

from collections.abc import Iterable, Sequence
from dataclasses import asdict, replace

from sral_batch.archive.discovery import Listing
from sral_batch.archive.names import ProductName
from sral_batch.archive.remote.selection import Selection
from sral_batch.archive.remote.services import Services
from sral_batch.archive.sources import Source
from sral_batch.config.limits import Access, Limits
from sral_batch.config.model import Config
from sral_batch.pipeline.index import WORTH_A_WORKER_MB, Job, weight_mb
from sral_batch.pipeline.manifests import Item

CONNECTION_BYTES_S = 20e6
"""The quota that the Copernicus Data Space states for a connection."""
CONNECTIONS_A_READER = 4


def narrowing(config: Config) -> Selection:
    bounds = [[int(end) for end in text.split("-")] for text in config.cycles]
    cycles = sorted({cycle for first, last in bounds for cycle in range(first, last + 1)})
    return Selection(
        tuple(config.satellite), tuple(config.level), tuple(config.timeliness), tuple(cycles), config.start, config.end
    )


def list_remote(address: str, selection: Selection, limits: Limits) -> Listing:
    with Services(limits) as services:
        return services.listing(address, selection)


def catalogued(config: Config, limits: Limits) -> tuple[list[ProductName] | None, list[str]]:
    """The selected products that the config's catalogue lists, and what a user should know of that list."""
    if not config.catalogue:
        return None, []
    listing = list_remote(config.catalogue, narrowing(config), limits)
    names = sorted({name for name, source in listing.found if config.selects(name) and not source.problem})
    warnings = [] if names else [f"The catalogue {config.catalogue} lists no selected product, so none can be missing."]
    if unnamed := [source.file for source in listing.unnamed] + [problem.path for problem in listing.problems]:
        warnings.append(
            f"The catalogue holds {len(unnamed):,} files that bear no product's name, such as {unnamed[0]}."
            " Whether you hold them was not checked."
        )
    return names, warnings


def access_after(run: Config, given: Config) -> Access:
    """For a command that follows a run: that run's endpoint and quota, unless it is told others."""
    told = {key: value for key, value in asdict(given.access).items() if value != getattr(Access(), key)}
    return replace(run.access, **told)


def fetch_job(items: Sequence[Item], pending: bool, access: Access) -> Job:
    unread = [sources for item in items if (sources := item.unread)]
    on_disks = [source.size for sources in unread for source in sources if not source.service]
    # The connections set its pace, so it takes few of the cores that the audits before it could use.
    readers = -(-access.max_connections // CONNECTIONS_A_READER)
    job = Job(len(unread), weight_mb(on_disks) + readers * WORTH_A_WORKER_MB, pending=pending)
    may_download(job, [source for sources in unread for source in sources])
    job.downloads, job.n_to_download = True, sum(bool(sources[0].service) for sources in unread)
    return job


def may_download(job: Job, sources: Iterable[Source]) -> None:
    """Note which of the files that a job opens are remote."""
    sizes = [source.size for source in sources if source.service]
    job.downloads, job.n_to_download, job.download_bytes = bool(sizes), len(sizes), sum(sizes)


def download_seconds(n_bytes: int, n_products: int, max_connections: int) -> float:
    """At the stated quota. A product comes over one connection."""
    return n_bytes / CONNECTION_BYTES_S / max(min(max_connections, n_products), 1)
