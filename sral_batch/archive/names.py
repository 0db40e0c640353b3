"""Parse the 94-character name of a Sentinel-3 SRAL product, and classify the files of an archive by their names."""

import re
from collections.abc import Mapping, Sequence
from datetime import datetime
from functools import lru_cache
from itertools import accumulate
from sys import intern
from typing import Any, NamedTuple, cast

from sral_batch.archive.passed_over import is_passed_over
from sral_batch.tables.rows.products import NameColumns

LENGTH = 94
LEVELS = {"SR_1_SRA___": "L1B", "SR_1_SRA_A_": "L1A", "SR_1_SRA_BS": "L1B-S"}
LEVELS |= dict.fromkeys(("SR_2_WAT___", "SR_2_LAN___", "SR_2_LAN_HY", "SR_2_LAN_SI", "SR_2_LAN_LI"), "L2")
UNKNOWN_LEVEL2 = "SR_2_______"
"""The type of a product that has lost its name, if its header does not say which of Level 2 it is."""
LEVELS[UNKNOWN_LEVEL2] = "L2"
# The two agencies number their collections independently: land 005 is not marine 005.
LINES = {"MAR": "marine", "MR1": "marine"} | dict.fromkeys(("LN3", "PS1", "PS2", "LR1", "SVL"), "land")

# Every field has a fixed width, since underscores are padding as well as separators.
_PATTERN = re.compile(
    r"(S3[A-Z_])_(\w{11})_(\d{8}T\d{6})_(\d{8}T\d{6})_(\d{8}T\d{6}|_{15})"
    r"_(\w{4})_(\w{3})_(\w{3})_(\w{4})_(\w{3})_(\w)_(\w{2})_(\w{3})",
    re.ASCII,
)

_WIDTHS = (3, 11, 15, 15, 15, 4, 3, 3, 4, 3, 1, 2, 3)
"""Those of the fields, in the order of the pattern."""
_CREATED = sum(_WIDTHS[:4]) + 4
"""Where the time of creation begins."""

NETCDF_SUFFIXES = (".nc", ".nc4")
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
TAR_SUFFIXES = (".tar", ".tgz", ".tbz", ".tbz2", ".txz")
UNSUPPORTED_SUFFIXES = (".7z", ".rar", ".zipx", ".z01", ".001", ".zst", ".tzst", ".lz4", ".lz", ".lzma", ".z")
PACKED_SUFFIXES = (".zip", *TAR_SUFFIXES, *COMPRESSED_SUFFIXES, *UNSUPPORTED_SUFFIXES)
CHECKSUM_SUFFIXES = (
    ".md5", ".sha", ".sha1", ".sha224", ".sha256", ".sha384", ".sha512", ".sha3", ".sha3-256", ".b2", ".b3", ".blake3",
    ".crc", ".crc32", ".sfv", ".cksum", ".sum", ".hash", ".etag", ".sig", ".asc", ".par2", "checksum", "checksums",
    "md5sum", "md5sums", "sha1sum", "sha1sums", "sha256sum", "sha256sums", "sha512sum", "sha512sums",
)  # fmt: skip
SIDECAR_SUFFIXES = (
    *CHECKSUM_SUFFIXES,
    # Metadata and notes
    ".xml", ".xsd", ".json", ".geojson", ".yaml", ".yml", ".txt", ".md", ".csv", ".log", ".html", ".htm", ".pdf",
    ".kml", ".kmz", ".gml", ".wkt", ".cdl", ".ncml", ".dmrpp", ".hdr", ".met", ".meta", ".metadata", ".meta4",
    ".metalink", ".manifest", ".properties", ".lock", ".done", ":zone.identifier",
    # Pictures
    ".png", ".jpg", ".jpeg", ".gif", ".svg", ".tif", ".tiff", ".bmp", ".webp",
    # People's own work
    ".parquet", ".py", ".pyc", ".ipynb", ".sh",
)  # fmt: skip
UNFINISHED_SUFFIXES = (
    ".tmp", ".temp", ".part", ".partial", ".filepart", ".crdownload", ".opdownload", ".download", ".downloading",
    ".incomplete", ".aria2", ".lftp-pget-status",
)  # fmt: skip

MEASUREMENT_FILES = {"L1B": "measurement.nc", "L1A": "measurement_l1a.nc", "L1B-S": "measurement_l1bs.nc"}
# It has the measurement file's title and product name, and none of its variables.
ACQUISITION_FILE = "acquisition.nc"
# Best first: only the enhanced file has the scale factor. Collection G62 renamed them.
_LEVEL2_FILES = tuple(
    re.compile(rf"{word}_measurement|S3\w_SR_2_\w*?_{code}_", re.IGNORECASE)
    for word, code in (("enhanced", "ENH"), ("standard", "STD"), ("reduced", "RED"))
)
UNRANKED = len(_LEVEL2_FILES)
"""The `rank` of a netCDF file whose name is none that the agencies give to a measurement file."""

_NAME_START = re.compile(r"S3[A-Z_]_")
_RSYNC_DRAFT = re.compile(r"\..+\.(nc|zip|tar|gz|SEN3)\.[A-Za-z0-9]{6}")


class ProductName(NamedTuple):
    """A product's name and its fields. A field that is all padding is None."""

    product: str
    satellite: str
    product_type: str
    start: datetime
    stop: datetime
    created: datetime
    """If it is all padding, this is `stop`: no product is made before that. Tables then have a null."""
    duration_s: int | None
    cycle: int | None
    relative_orbit: int | None
    frame: int | None
    centre: str | None
    platform: str | None
    timeliness: str | None
    collection: str | None

    @property
    def level(self) -> str | None:
        """The level: L1B, L1A, L1B-S or L2. None for a type that is not audited."""
        return LEVELS.get(self.product_type)

    @property
    def line(self) -> str | None:
        """The processing line: marine or land. An unknown centre is a line of its own."""
        return LINES.get(self.centre or "", self.centre)

    @property
    def interval_s(self) -> tuple[int, int]:
        """The sensing interval in Unix seconds, at least a second long."""
        start, stop = int(self.start.timestamp()), int(self.stop.timestamp())
        return start, stop if stop > start else start + 1

    @property
    def issue(self) -> tuple[bool, datetime]:
        """Sort key of the issues of a product. One that has lost its name, and so its duration, supersedes no other."""
        return self.duration_s is not None, self.created

    def columns(self) -> NameColumns:
        """Give the fields as the columns of a table."""
        created = self.created if self.product[_CREATED] != "_" else None
        return cast(NameColumns, {**self._asdict(), "created": created, "level": self.level, "line": self.line})

    @classmethod
    def __get_pydantic_core_schema__(cls, _source: Any, _handler: Any) -> Any:
        """Let pydantic store a name as its text alone, and parse that again."""
        from pydantic_core import core_schema

        as_text = core_schema.plain_serializer_function_ser_schema(lambda name: name.product)
        return core_schema.no_info_after_validator_function(known_name, core_schema.str_schema(), serialization=as_text)


@lru_cache(4096)
def parse_name(text: str) -> ProductName | None:
    """Parse a product's name, with no suffix. None if the text is no such name."""
    match = _PATTERN.fullmatch(text)
    if match is None:
        return None
    satellite, kind, start, stop, created, duration, cycle, orbit, frame, centre, platform, timeliness, collection = (
        match.groups()
    )
    time, created = datetime.fromisoformat, stop if created[0] == "_" else created
    try:
        return ProductName(
            intern(text), intern(satellite), intern(kind), time(f"{start}Z"), time(f"{stop}Z"), time(f"{created}Z"),
            _number(duration), _number(cycle), _number(orbit), _number(frame),
            _word(centre), _word(platform), _word(timeliness), _word(collection),
        )  # fmt: skip
    except ValueError:
        return None


def known_name(text: str) -> ProductName:
    """Parse a name that sral-batch itself stored. Raises ValueError if it is invalid."""
    name = parse_name(text)
    if name is None:
        raise ValueError(f"{text!r} is no product name")
    return name


def name_from_fields(texts: Mapping[str, str]) -> ProductName | None:
    """Put a name together from the texts of some of its fields, with padding for the rest. None if it is invalid."""
    fields = zip(ProductName._fields[1:], _WIDTHS, strict=True)
    return parse_name("_".join(texts.get(field, "_" * width) for field, width in fields))


def field_slices() -> dict[str, slice]:
    """Where each field of a `ProductName` lies in the name."""
    stops = accumulate(width + 1 for width in _WIDTHS)
    fields = zip(ProductName._fields[1:], _WIDTHS, stops, strict=True)
    return {field: slice(stop - 1 - width, stop - 1) for field, width, stop in fields}


def folder_name(text: str) -> ProductName | None:
    """Parse the name of a folder called NAME.SEN3, or NAME alone. None for any other."""
    return parse_name(text[:LENGTH]) if text[LENGTH:].upper() in ("", ".SEN3") else None


@lru_cache(1024)
def _word(text: str) -> str | None:
    return intern(text) if text.strip("_") else None


@lru_cache(8192)
def _number(text: str) -> int | None:
    digits = text.strip("_")
    return int(digits) if digits.isdigit() else None


def uncompressed(file: str) -> str:
    """Strip the suffixes of compression from a file's name, as gunzip and its like would."""
    while file.lower().endswith(COMPRESSED_SUFFIXES):
        file = file.rpartition(".")[0]
    return file


@lru_cache(1024)  # A mission has the same few file names in every folder.
def is_ignored(file: str) -> bool:
    """Whether a file or folder was left by an operating system, a snapshot, a tool or an unfinished download."""
    return (
        file.startswith("._")
        or file == ".DS_Store"
        or is_passed_over(file)
        or file.lower().endswith(UNFINISHED_SUFFIXES)
        or _RSYNC_DRAFT.fullmatch(file) is not None
    )


@lru_cache(1024)
def is_never_product(file: str) -> bool:
    """Whether a file is a checksum, metadata, a picture or ignored, and so is never opened to see what it holds."""
    plain = uncompressed(file).lower()
    return plain.endswith(SIDECAR_SUFFIXES) or plain == ACQUISITION_FILE or is_ignored(file)


def could_be_measurement(file: str) -> bool:
    """Whether a file is named as a netCDF file, compressed or not, that could be a product's measurement file."""
    return uncompressed(file).lower().endswith(NETCDF_SUFFIXES) and not is_never_product(file)


def has_product_suffix(file: str) -> bool:
    """Whether a file has the suffix of netCDF or of a container, so that a failure to read it must be reported."""
    return file.lower().endswith(NETCDF_SUFFIXES + PACKED_SUFFIXES) and not is_never_product(file)


def is_measurement(file: str) -> bool:
    """Whether a file has the name that the agencies give to a Level-1 measurement file."""
    return file.lower() in MEASUREMENT_FILES.values()


def level2_rank(file: str) -> int:
    """Rank a Level-2 file by its name: 0 for enhanced, 1 for standard, 2 for reduced, UNRANKED for any other."""
    return next((rank for rank, pattern in enumerate(_LEVEL2_FILES) if pattern.search(file)), UNRANKED)


def rank(file: str, level: str | None) -> int:
    """Rank one of a product's netCDF files by its name. The file of the lowest rank is read, and 0 is the best."""
    plain = uncompressed(file).lower()
    if level not in MEASUREMENT_FILES and (found := level2_rank(file)) < UNRANKED:
        return found
    if level == "L2" or not is_measurement(plain):
        return UNRANKED
    return 0 if level is None or plain == MEASUREMENT_FILES[level] else 1


@lru_cache(1024)
def embedded_name(text: str) -> ProductName | None:
    """Find a product's name anywhere in a file's or folder's name. None unless there is exactly one."""
    names = {parse_name(text[match.start() : match.start() + LENGTH]) for match in _NAME_START.finditer(text)}
    names.discard(None)
    return names.pop() if len(names) == 1 else None


def named_product(file: str) -> ProductName | None:
    """Find the product that a file is a copy of, by its name. Whatever its suffix, such a file is read or reported."""
    return None if is_never_product(file) else embedded_name(file)


def product_files(name: ProductName, files: Sequence[str]) -> list[str]:
    """Select the files in a product's folder that are copies of the product, or at Level 2 may stand in, best first."""
    own = [file for file in files if not is_never_product(file) and embedded_name(file) in (None, name)]
    return list(_best_files(tuple(own), name.level))


@lru_cache(64)
def usual_product_files(files: tuple[str, ...], level: str | None) -> list[str]:
    """`product_files` for a folder in which no file bears a product's name, as in nearly all. Empty for any other."""
    if any(map(embedded_name, files)):
        return []
    return _best_files(tuple(file for file in files if not is_never_product(file)), level)


@lru_cache(64)
def _best_files(own: tuple[str, ...], level: str | None) -> list[str]:
    """Choose among a product's own files: the netCDF files of the best rank, and then any that are packed.

    At Level 2 every ranked file is kept, since one may stand in for another. With none of all these, choose the files
    that have a product's name within theirs.
    """
    ranks = {file: rank(file, level) for file in own if could_be_measurement(file)}
    wanted = {min(ranks.values(), default=UNRANKED), *(range(UNRANKED) if level == "L2" else ())}
    netcdf = sorted((file for file in ranks if ranks[file] in wanted), key=lambda file: (ranks[file], len(file), file))
    packed = [file for file in own if file not in ranks and has_product_suffix(file)]
    return netcdf + packed or [file for file in own if embedded_name(file)]
