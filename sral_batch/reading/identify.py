"""Learn which products a file holds where its own name does not say."""

from sral_batch.archive.containers import could_be_measurement, detect, owner
from sral_batch.archive.members import members
from sral_batch.archive.names import LENGTH, parse_name
from sral_batch.archive.sources import Source
from sral_batch.config.limits import Limits
from sral_batch.errors import UnreadableProduct
from sral_batch.reading.header import read_header
from sral_batch.reading.product import failures_named, open_netcdf


def identify(source: Source, limits: Limits) -> list[str]:
    """The names of the products in a file: by the folders in a zip or tar, else by the netCDF header."""
    kind = detect(source.file)
    if kind != "netcdf":
        with failures_named(), open(source.file, "rb") as file:
            paths = [member.path for member in members(file, kind, limits)]
        if any(parse_name(path.name[:LENGTH]) and not could_be_measurement(path.name) for path in paths):
            raise UnreadableProduct(f"the {kind} holds products that are packed again: unpack it")
        if owners := sorted({name for path in paths if (name := owner(path))}):
            return owners
        if not any(could_be_measurement(path.name) for path in paths):
            return []
    with open_netcdf(source, None, limits) as (_, netcdf):
        header = read_header(netcdf)
    if header.name is None and "SRAL" in (header.title or ""):
        raise UnreadableProduct("neither its file name nor its product_name attribute is a product's name")
    return [header.name.product] if header.name else []
