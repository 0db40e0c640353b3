"""Every config key, with its default and its meaning. The starter file and the schema come from here."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict
from datetime import UTC, datetime
from functools import cached_property
from typing import Annotated, Any, Literal, Protocol, Self

from pydantic import BeforeValidator, Field, ModelWrapValidatorHandler, PrivateAttr, model_validator

from sral_batch.config import spelling, times
from sral_batch.config.calibrations import load_calibrations
from sral_batch.config.settings import DEFAULT_MAX_OUTLIERS, DEFAULT_TOLERANCE_DB, Access, AuditSettings, Limits
from sral_batch.config.sites import built_in_site
from sral_batch.config.spelling import each
from sral_batch.config.yaml_input import Strict
from sral_batch.errors import UsageError
from sral_batch.physics.calibration import DEFAULT_TARGET, Calibrations
from sral_batch.physics.channels import KU

CalibrationName = Annotated[str, BeforeValidator(spelling.calibration)]

DueHours = Annotated[float, Field(ge=0, le=1e5)]
DUE_HOURS = {"NR": 3.0, "ST": 48.0, "NT": 720.0}
"""EUMETSAT's commitments."""

SELECTION_LISTS = ("satellite", "baseline", "platform", "timeliness", "line", "level", "cycles")
SELECTED_FIELDS = {key: "collection" if key == "baseline" else key for key in SELECTION_LISTS if key != "cycles"}
"""The field of a product's name, and its column, that each key lists values of."""


class Named(Protocol):
    """What a selection needs of a product's name."""

    @property
    def satellite(self) -> str: ...
    @property
    def level(self) -> str | None: ...
    @property
    def collection(self) -> str | None: ...
    @property
    def platform(self) -> str | None: ...
    @property
    def timeliness(self) -> str | None: ...
    @property
    def line(self) -> str | None: ...
    @property
    def cycle(self) -> int | None: ...
    @property
    def start(self) -> datetime: ...
    @property
    def stop(self) -> datetime: ...
    @property
    def created(self) -> datetime: ...


class Processing(Strict):
    """Products by the way they were made. An empty list admits all."""

    baseline: Annotated[list[str], BeforeValidator(each(spelling.collection))] = Field(
        [], description="Baseline collections, as 005 or G62. Empty: all."
    )
    platform: Annotated[list[str], BeforeValidator(each(spelling.platform))] = Field(
        [], description="O (operational) or R (reprocessed). Empty: all."
    )
    timeliness: Annotated[list[str], BeforeValidator(each(spelling.timeliness))] = Field(
        [], description="NR, ST or NT. Empty: all."
    )
    line: Annotated[list[str], BeforeValidator(each(spelling.line))] = Field(
        [], description="marine (EUMETSAT's centres) or land (ESA's). Empty: all."
    )

    _typed_baseline: list[str] = PrivateAttr([])

    @model_validator(mode="wrap")
    @classmethod
    def _keep_spelling(cls, values: Any, handler: ModelWrapValidatorHandler[Self]) -> Self:
        model = handler(values)
        if isinstance(values, Mapping):
            model._typed_baseline = each(spelling.calibration)(values.get("baseline"))
        return model

    @property
    def typed_baseline(self) -> list[str]:
        """The baselines as they were typed, in lower case. One such as bc004 is also a calibration's name."""
        return self._typed_baseline

    def admits(self, name: Named) -> bool:
        """Whether a product is of this processing, by its name."""
        return (
            (not self.baseline or name.collection in self.baseline)
            and (not self.platform or name.platform in self.platform)
            and (not self.timeliness or name.timeliness in self.timeliness)
            and (not self.line or name.line in self.line)
        )

    @property
    def label(self) -> str:
        """The chosen values as a few words, as "marine 004/005 O"."""
        chosen = (self.line, self.baseline, self.platform, self.timeliness)
        return " ".join("/".join(values) for values in chosen if values)


# A site as the config gives it. A docstring here would go into the published schema.
class SiteEntry(Strict):
    name: str = Field(min_length=1)
    lat: float = Field(ge=-90, le=90)
    lon: float = Field(ge=-180, le=360)
    radius_km: float = Field(gt=0)


def _lower(value: Any) -> Any:
    return value.strip().lower() or None if isinstance(value, str) else value


def _sites(value: Any) -> list[Any]:
    return [asdict(built_in_site(site)) if isinstance(site, str) else site for site in spelling.listed(value)]


def _due_hours(given: Any) -> Any:
    """Lay the due times that a user gave over the usual ones."""
    return (
        DUE_HOURS | {spelling.timeliness(key): hours for key, hours in given.items()}
        if isinstance(given, Mapping)
        else given
    )


def _by_mode(given: Any) -> Any:
    """Turn words such as sar=1.2, in a list or separated by commas, into a mapping."""
    if not isinstance(given, Mapping):
        words = [word for item in spelling.listed(given) for word in str(item).split(",")]
        if any("=" not in word for word in words):
            raise ValueError("give a mode and its decibels, as sar=1.2")
        given = dict(word.split("=", 1) for word in words)
    return {_lower(mode): value.strip() if isinstance(value, str) else value for mode, value in given.items()}


class Config(Processing):
    """The config of a sral-batch run."""

    archives: Annotated[list[str], BeforeValidator(spelling.listed)] = Field(
        [],
        description="Folders of any depth, single products, s3://BUCKET/PREFIX or eumetsat:COLLECTION. Read only.",
    )
    out: str = Field("results", min_length=1, description="The folder for the results.")
    extracts: str | None = Field(
        None, description="The folder for the extracts, which runs may share. By default extracts/ in the results."
    )
    keep_removed: bool = Field(False, description="Also audit the extracts of products that have left the archives.")
    catalogue: str | None = Field(
        None, description="A remote archive to compare yours with. Products that it lists and you lack are a finding."
    )

    satellite: Annotated[list[str], BeforeValidator(each(spelling.satellite))] = Field(
        [], description="Satellites, as S3A. Empty: all."
    )
    level: Annotated[list[str], BeforeValidator(each(spelling.level))] = Field(
        [], description="L1B, L1A, L1B-S or L2. Empty: all but L2."
    )
    cycles: Annotated[list[str], BeforeValidator(each(spelling.cycle_range))] = Field(
        [], description="Cycles and ranges, as 80 or 80-90, ends included. Empty: all."
    )
    start: Annotated[datetime | None, BeforeValidator(times.start_time)] = Field(
        None, description="Leave out products that end before this UTC date or time."
    )
    end: Annotated[datetime | None, BeforeValidator(times.end_time)] = Field(
        None, description="Leave out products that begin after this UTC time. A date includes its whole day."
    )

    band: Annotated[list[str], BeforeValidator(spelling.bands)] = Field(
        [KU], description="ku, or [ku, c] to audit the C band too, whose constants are fitted and not published."
    )
    tolerance_db: float = Field(DEFAULT_TOLERANCE_DB, gt=0, description="The largest residual that still matches.")
    target_calibration: CalibrationName = Field(DEFAULT_TARGET, description="The calibration that the offsets lead to.")
    calibrations: str | None = Field(
        None, description="A file of further constants, which add to or overrule the shipped ones."
    )
    max_outliers: int = Field(
        DEFAULT_MAX_OUTLIERS, ge=0, description="The most records that the outliers table lists per product and mode."
    )
    records: bool = Field(False, description="Also write every record to a partitioned Parquet data set.")
    verify_md5: bool = Field(False, description="Check each netCDF file against the MD5 in its manifest.")

    compare: bool = Field(True, description="Compare processings that cover the same track.")
    reference: Processing | None = Field(
        None,
        description="The processing to compare against, such as {baseline: 004, platform: O}. It may also name"
        " timeliness and line. By default the older collection, or else platform O.",
    )
    candidate: Processing | None = Field(
        None, description="The processing to compare with the reference. Name both or neither."
    )
    min_gap_s: float = Field(
        10.0, ge=0, description="Shorter gaps in coverage are ignored, unless a whole product is missing."
    )
    min_covered: float = Field(
        0.99,
        ge=0,
        le=1,
        description="A reprocessing passes only if this share of the reference's ocean records have twins.",
    )
    max_delta_db: float = Field(
        0.1,
        gt=0,
        description="A reprocessing fails where a term of the budget, or the power, differs by more than this for 2 s.",
    )
    expect_power_db: Annotated[
        dict[Literal["sar", "plrm"], Annotated[float, Field(ge=-100, le=100)]], BeforeValidator(_by_mode)
    ] = Field({}, description="By how much a reprocessing is meant to raise the waveforms of a mode, as {sar: 1.2}.")
    expect_calibration: CalibrationName | None = Field(
        None, description="The calibration that every reprocessed product must be on, as bc006.2."
    )
    min_step_db: float = Field(0.03, gt=0, description="The smallest step that the changes table reports.")

    watch: bool = Field(
        False, description="For archives that grow every day: report overdue products, and NR, ST and NT that differ."
    )
    as_of: Annotated[datetime | None, BeforeValidator(times.start_time)] = Field(
        None, description="Leave out products that were created after this UTC time, and judge what was overdue then."
    )
    due_hours: Annotated[dict[str, DueHours], BeforeValidator(_due_hours)] = Field(
        DUE_HOURS,
        description="The hours after sensing at which data are due, by timeliness. Name only those to change.",
    )
    grace_days: float = Field(
        3.0, ge=0, le=3650, description="Missing data are reported this many days after they were due."
    )

    sites: Annotated[list[SiteEntry], BeforeValidator(_sites)] = Field(
        [],
        description="Compute the radar cross section of every L1A pass over these: salar-de-uyuni, or"
        " {name: Lake, lat: 1.5, lon: 33, radius_km: 20}.",
    )
    atmosphere_db: float = Field(0.0, ge=0, description="Two-way attenuation added to the cross sections.")
    rcs_calibration: CalibrationName = Field(DEFAULT_TARGET, description="The constants for the cross sections.")
    figure_formats: Annotated[
        list[Literal["svg", "pdf", "png"]], BeforeValidator(each(lambda word: str(word).lower()))
    ] = Field(["svg"], description="The formats of the files in figures/: svg, pdf, png.")

    max_unpacked_gb: float = Field(
        Limits.max_unpacked_gb, gt=0, description="Refuse a file in a zip or tar that unpacks to more."
    )
    max_records: int = Field(Limits.max_records, gt=0, description="Refuse a product with more records a mode.")
    max_seconds: float = Field(
        Limits.max_seconds, gt=0, le=1e6, description="Give up on a product that takes longer to read."
    )

    max_connections: int = Field(
        Access.max_connections, ge=1, le=256, description="The most downloads at a time, over the whole run."
    )
    max_retries: int = Field(
        Access.max_retries, ge=0, le=100, description="How often a failed request to a remote archive is repeated."
    )
    stall_seconds: float = Field(
        Access.stall_seconds, gt=0, le=1e5, description="A remote archive that is silent for this long is asked again."
    )
    eumetsat_url: str | None = Field(None, description="Another endpoint for the EUMETSAT Data Store.")
    s3_anonymous: bool = Field(False, description="Read S3 archives without keys.")
    s3_endpoint: str | None = Field(
        None, description="The URL of the S3 store. By default that in AWS_ENDPOINT_URL or AWS_S3_ENDPOINT."
    )
    ca_bundle: str | None = Field(
        None, description="A PEM file of private certificate authorities, trusted for S3 and the Data Store."
    )

    strict: bool = Field(
        False, description="Exit with status 3 if a product has failed a check, or could not be downloaded."
    )
    fail_on: Annotated[Literal["new", "open"] | None, BeforeValidator(_lower)] = Field(
        None, description="Exit with status 3 if there is a finding that is new, or open (which includes new)."
    )
    notify: str | None = Field(
        None,
        pattern=r"\S",
        description="A shell command that gets the new findings on its standard input, or the cause if the run"
        " breaks. Findings stay new until it has succeeded.",
    )
    retry_unreadable: bool = Field(False, description="Try again to read the products that were unreadable last time.")
    upgrade_extracts: bool = Field(
        False,
        description="Read or download products again if their extracts are from an earlier release that kept less.",
    )
    scratch: str | None = Field(
        None,
        description="Where downloads go, and large zip and tar members are unpacked. By default the system's TMPDIR.",
    )
    dask_scheduler: str | None = Field(None, description="The address of a dask.distributed scheduler to use.")
    slurm_account: str | None = Field(None, description="The account for --profile slurm.")
    slurm_partition: str | None = Field(None, description="The partition for --profile slurm.")

    @model_validator(mode="after")
    def _agree(self) -> Self:
        if self.start and self.end and self.end < self.start:
            raise ValueError("end: lies before start")
        if self.watch and self.cycles:
            raise ValueError("watch, cycles: a stream that goes on has no last cycle; select with start instead")
        if (self.reference is None) != (self.candidate is None):
            raise ValueError("reference, candidate: name both sides or neither")
        if len({site.name for site in self.sites}) < len(self.sites):
            raise ValueError("sites: two have the same name")
        return self

    @cached_property
    def cycle_numbers(self) -> frozenset[int]:
        """Every cycle that the ranges of `cycles` select. Empty if all are selected."""
        bounds = [map(int, text.split("-")) for text in self.cycles]
        return frozenset(cycle for first, last in bounds for cycle in range(first, last + 1))

    def supports(self, name: Named) -> bool:
        """Whether a product is of a type that this run can audit. Level 2 is audited only on request."""
        return name.level is not None and (name.level != "L2" or "L2" in self.level)

    def each_value_alone(self) -> Iterator[tuple[str, "Config"]]:
        """Yield, for every value in the selection's lists, its key and a config that selects by nothing else."""
        levels = {"level": self.level}
        for key in SELECTION_LISTS:
            for value in getattr(self, key):
                yield key, Config.model_validate(levels | {key: [value]})

    def selects(self, name: Named) -> bool:
        """Whether a product is supported and within the selection, by its name."""
        return (
            self.supports(name)
            and self.admits(name)
            and (not self.satellite or name.satellite in self.satellite)
            and (not self.level or name.level in self.level)
            and (not self.cycles or name.cycle in self.cycle_numbers)
            and self.overlaps(name.start, name.stop)
            and self.was_made(name)
        )

    def was_made(self, name: Named) -> bool:
        """Whether a product had been created by `as_of`."""
        return self.as_of is None or name.created <= self.as_of

    def overlaps(self, start: datetime, stop: datetime) -> bool:
        """Whether an interval overlaps or touches the selected one."""
        return (self.start is None or stop >= self.start) and (self.end is None or start <= self.end)

    @property
    def access(self) -> Access:
        """The keys that say how remote archives are reached."""
        return Access(**{key: getattr(self, key) for key in asdict(Access())})

    def audit_settings(self, calibrations: Calibrations | None = None) -> AuditSettings:
        """Gather what an audit needs, with the calibrations loaded. Raises UsageError if a named one is unknown."""
        calibrations = calibrations or load_calibrations(self.calibrations)
        for key in ("target_calibration", "rcs_calibration", "expect_calibration"):
            try:
                calibrations.get(getattr(self, key) or DEFAULT_TARGET)
            except UsageError as error:
                raise UsageError(f"{key}: {error}") from None
        target = calibrations.get(self.target_calibration).name
        limits = Limits(self.max_unpacked_gb, self.max_records, self.max_seconds, self.scratch, self.access)
        return AuditSettings(
            calibrations, self.tolerance_db, target, self.max_outliers, self.verify_md5, limits, tuple(self.band)
        )

    def watched_at(self) -> datetime | None:
        """The time at which the schedule is judged: `as_of`, or else the clock's last full hour. None with no watch."""
        return (self.as_of or datetime.now(UTC).replace(minute=0, second=0, microsecond=0)) if self.watch else None

    def for_results(self) -> dict[str, Any]:
        """Give the keys that can change a result, as JSON values. The others only say how to run."""
        running = {"strict", "retry_unreadable", "scratch", "dask_scheduler", "slurm_account", "slurm_partition"}
        return self.model_dump(
            mode="json", exclude={*running, "fail_on", "notify", "max_retries", "stall_seconds", "upgrade_extracts"}
        )


def is_selectable(key: str, value: object) -> bool:
    """Whether a selection key takes this field of a product's name. It takes no blank one, nor an unknown centre."""
    try:
        return bool(getattr(Config.model_validate({key: value}), key) == [value])
    except ValueError:
        return False
