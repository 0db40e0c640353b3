"""Open one copy of a product, once, and keep what came of it."""

from dataclasses import dataclass, replace

from sral_batch.archive.containers import Measurement
from sral_batch.archive.names import ProductName
from sral_batch.archive.sources import Source
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct
from sral_batch.extracts import level1, level2
from sral_batch.extracts.entries import MD5_NOT_STATED, MD5_VERIFIED, md5_problem
from sral_batch.extracts.extract import Extract
from sral_batch.reading.level2 import Level2File, open_level2
from sral_batch.reading.product import Product, open_product


@dataclass(frozen=True)
class Reading:
    extract: Extract | None
    failure: str = ""
    """Why there is no extract."""
    unpacked_size: int = 0
    md5: str | None = None
    """As in an Entry."""
    strays: tuple[str, ...] = ()
    """The other products in a container that bears this one's name."""

    def refusal(self, verify_md5: bool) -> str:
        """Why the copy is unreadable. Empty if it is not."""
        return (verify_md5 and md5_problem(self.md5)) or self.failure


def read(name: ProductName, source: Source, limits: Limits, verify_md5: bool = False) -> Reading:
    try:
        return _read(name, source, limits, verify_md5)
    except UnreadableProduct as error:
        # A run that does not ask for the MD5 must find what it would have found by itself.
        return replace(read(name, source, limits), md5=str(error)) if verify_md5 else Reading(None, str(error))


def _read(name: ProductName, source: Source, limits: Limits, verify_md5: bool) -> Reading:
    if name.level == "L2":
        with open_level2(name, source, limits, with_manifest=verify_md5) as file:
            md5 = _md5(file) if verify_md5 else None
            return _reading(level2.extract_of(name, file), file.measurement, md5)
    with open_product(name, source, limits, with_manifest=verify_md5) as product:
        md5 = _md5(product) if verify_md5 else None
        return _reading(level1.extract_of(product), product.measurement, md5)


def _reading(extract: Extract, measurement: Measurement, md5: str | None) -> Reading:
    return Reading(extract, "", measurement.content.size, md5, tuple(sorted(set(measurement.strays))))


def _md5(product: Product | Level2File) -> str:
    return MD5_VERIFIED if product.verify_md5() else MD5_NOT_STATED
