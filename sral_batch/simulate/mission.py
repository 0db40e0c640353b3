"""Specify products as the real mission delivers them: by processing, timeliness and creation time, at the full rate.

All that is irregular is drawn from the seed and from what it belongs to, so a product is the same in any archive.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from datetime import datetime, timedelta
from itertools import pairwise

import numpy as np

from sral_batch.config.calibrations import load_calibrations
from sral_batch.physics.calibration import Calibrations
from sral_batch.physics.channels import SAR
from sral_batch.reading.cf import EPOCH
from sral_batch.simulate import noise, orbit
from sral_batch.simulate.cal1 import Cal1
from sral_batch.simulate.product import SPACING_S, Specification, record_times_s

BASELINES = {
    "003.01": ("pre-bc004", "06.14", 2),
    "004.01": ("bc004", "06.20", 5),
    "005.02": ("bc004", "06.24", 6),
    "006.01": ("bc004", "06.25", 6),
    "006.02": ("bc006.2", "07.01", 7),
}
"""The calibration, the version of IPF-SR-1 and the characterisation file of each baseline."""
USUAL_DELAY = {"NR": timedelta(hours=2), "ST": timedelta(days=1.6), "NT": timedelta(days=26)}
REPROCESSED_AFTER = timedelta(days=700)
LATE_SHARE, AGAIN_SHARE, LONGEST_LATE = 0.06, 0.02, timedelta(days=5)
"""Assumed: the shares of products that come days late, and a second time."""
GRANULE, STUB = timedelta(minutes=10), timedelta(seconds=25)
LARGEST_CUT_SHIFT = timedelta(seconds=8)
ORBIT_ERROR_M = {"NR": 0.3, "ST": 0.03, "NT": 0.01}


@dataclass(frozen=True)
class Processing:
    """One baseline on one platform: O for the operational one, R for a reprocessing."""

    baseline: str = "005.02"
    platform: str = "O"
    collection: str | None = None
    """The collection in the name, as G62, if it is not the baseline's first part."""
    marine_mask: bool = False
    sig0_cal_shift_db: float = 0.0
    """What its auxiliary files add to sig0_cal."""

    @property
    def is_operational(self) -> bool:
        return self.platform == "O"


@dataclass(frozen=True)
class Mission:
    """One satellite's instrument and ground segment."""

    cal1: Cal1
    fill_share: float = 0.0
    """The share of each product's records that have a fill value."""
    lrm: tuple[tuple[datetime, datetime], ...] = ()
    """The periods in LRM."""
    calibrations: Calibrations = field(default_factory=load_calibrations)
    thinning: int = 1
    """One record in so many is kept."""

    @property
    def satellite(self) -> str:
        return self.cal1.satellite

    def products(
        self, cycle: int, number: int, processing: Processing, timeliness: str = "NT"
    ) -> Iterator[Specification]:
        """The products of one pass: granules in NR, and else one. Some are late, and some are made again."""
        start, stop = (self.cut(orbit.pass_start(self.satellite, cycle, number + each), processing) for each in (0, 1))
        for interval in granules(start, stop) if timeliness == "NR" else [(start, stop)]:
            if not (spec := self.product(*interval, processing, timeliness)):
                continue
            luck, late, again = (self._draw(what, spec.name) for what in ("luck", "late", "again"))
            if luck < LATE_SHARE:
                spec = replace(spec, made_after=spec.made_after + (0.2 + 0.8 * late) * LONGEST_LATE)
            yield spec
            if luck > 1 - AGAIN_SHARE:
                yield self.made_again(spec, spec.created + (0.2 + 0.8 * again) * LONGEST_LATE)

    def cut(self, nominal: datetime, processing: Processing) -> datetime:
        """The time at which a processing ends one pass and begins the next. A reprocessing does so seconds apart."""
        if processing.is_operational:
            return nominal
        draw = self._draw("cut", round((nominal - EPOCH).total_seconds()), processing.baseline)
        return nominal + (2 * draw - 1) * LARGEST_CUT_SHIFT

    def product(
        self,
        start: datetime,
        stop: datetime,
        processing: Processing,
        timeliness: str = "NT",
        created: datetime | None = None,
    ) -> Specification | None:
        """The product of any interval, made at `created` or after the usual delay. None if the mask leaves nothing."""
        calibration, ipf_version, characterisation = BASELINES[processing.baseline]
        created = created or stop + (USUAL_DELAY[timeliness] if processing.is_operational else REPROCESSED_AFTER)
        middle = start + (stop - start) / 2
        spec = Specification(
            self.satellite,
            *orbit.pass_at(self.satellite, middle),
            start,
            (stop - start).total_seconds(),
            None,
            self.calibrations.require(calibration, self.satellite),
            self.cal1.sig0_cal_db(middle, timeliness, created) + processing.sig0_cal_shift_db,
            platform=processing.platform,
            baseline=processing.baseline,
            collection=processing.collection,
            ipf_version=ipf_version,
            characterisation=characterisation,
            timeliness=timeliness,
            marine_mask=processing.marine_mask,
            lrm=self.lrm,
            fill_share=self.fill_share,
            chunked=False,
            thinning=self.thinning,
        )
        spec = self.made_again(spec, created)
        if not processing.marine_mask:
            return spec
        if len(kept_s := record_times_s(spec, SAR.mode)) < 2:
            return None
        first, last = (EPOCH + timedelta(seconds=each) for each in np.add(kept_s[[0, -1]], (-1e-3, 1e-3)).tolist())
        spacing = timedelta(seconds=SPACING_S[SAR.mode])
        first, last = max(first - (self.thinning - 1) * spacing, start), min(last + self.thinning * spacing, stop)
        return replace(spec, start=first, duration_s=(last - first).total_seconds(), made_after=created - last)

    def made_again(self, spec: Specification, created: datetime) -> Specification:
        """The issue of a product that is made at `created`. Each has its own phase of SAR records and its own orbit."""
        issue = replace(spec, made_after=created - spec.stop)
        return replace(
            issue,
            sar_phase_s=self._draw("phase", issue.name) * SPACING_S[SAR.mode],
            orbit_error_m=(2 * self._draw("orbit", issue.name) - 1) * ORBIT_ERROR_M[spec.timeliness],
        )

    def _draw(self, *key: object) -> float:
        return float(noise.uniform(self.cal1.seed, self.satellite, *key)[0])


def granules(start: datetime, stop: datetime, length: timedelta = GRANULE) -> list[tuple[datetime, datetime]]:
    """Cut an interval as NR is: into granules, and a stub of what remains. A stub lasts at least half of STUB."""
    count = max(1, -((start + STUB / 2 - stop) // length))
    return list(pairwise([*(start + at * length for at in range(count)), stop]))
