"""Correct an archive's products one by one, with no workflow."""

import hashlib
import re
from dataclasses import replace

import numpy as np

from sral_batch.archive.names import known_name
from sral_batch.archive.sources import Source
from sral_batch.audit.rows import summarise_product
from sral_batch.audit.verdict import judge
from sral_batch.config.model import Config
from sral_batch.correction.destination import correct_product, failed_row
from sral_batch.correction.listing import why_not_correctable
from sral_batch.errors import UnreadableProduct
from sral_batch.extracts.make import read_product
from sral_batch.physics import budget, channels
from sral_batch.physics.calibration import Calibration, Calibrations, Learnt, LearntSum
from sral_batch.reading.level1 import audited_products

import making
from making import netcdf_of

SETTINGS = Config().audit_settings()
SAR, PLRM = (f"scale_factor_ku_l1b_echo_{tag}" for tag in ("sar_ku", "plrm"))
RECORD = np.arange(200)


def audited_rows(archive, settings=SETTINGS):
    for path in sorted(archive.glob("S3*")):
        source = Source.of(str(netcdf_of(path) if path.is_dir() else path))
        reading = read_product(known_name(path.name[:94]), source, settings.limits, verify_md5=settings.verify_md5)
        assert not reading.refusal(settings.verify_md5)
        yield from (
            mode.row for mode in summarise_product(source, reading, judge(reading.extract, settings), settings).modes
        )


def correct(archive, settings=SETTINGS, **changed):
    """For each product its row, or why it was refused. `changed` replaces columns of the products table."""
    dest, outcomes = archive.with_name(f"{archive.name}-copies"), {}
    (dest / ".sral-batch").mkdir(parents=True, exist_ok=True)
    for name, each in audited_products(row | changed for row in audited_rows(archive, settings)).items():
        assert why_not_correctable(list(each.rows.values())) is None
        try:
            outcomes[name] = correct_product(each, settings, dest, dest / ".sral-batch")
        except UnreadableProduct as error:
            outcomes[name] = failed_row(each, str(error), settings, dest)
    return outcomes, dest


def unsigned(folder):
    (folder / "xfdumanifest.xml").unlink()
    return folder


def md5(path):
    return hashlib.md5(path.read_bytes()).hexdigest()


def with_companion(folder):
    (folder / "acquisition.nc").write_bytes(b"\0whole")
    entry = (
        '<dataObject ID="Acquisition"><byteStream size="6"><fileLocation href="./acquisition.nc"/>'
        f'<checksum checksumName="MD5">{md5(folder / "acquisition.nc")}</checksum></byteStream></dataObject>'
    )
    manifest = folder / "xfdumanifest.xml"
    manifest.write_text(manifest.read_text().replace("</dataObjectSection>", f"{entry}</dataObjectSection>"))
    return folder


def assert_consistent(dest):
    rows = audited_rows(dest, Config(verify_md5=True).audit_settings())
    assert {(row["verdict"], row["offset_db"]) for row in rows} == {("consistent", 0)}


def with_learnt(bias_db, uncertainty_db=0.001, **changed):
    """The settings with a calibration "mine", which lies this far above bc004."""
    old = SETTINGS.calibrations.require("bc004", "S3A")
    sums = {mode: LearntSum(budget.constants_db(mode, old) + bias_db, uncertainty_db) for mode in channels.KU_MODES}
    mine = Calibration.from_learnt("mine", "", {"S3A": {"A": Learnt(sums, ("bc004",), making.T0, making.T0, 1)}})
    return replace(SETTINGS, calibrations=Calibrations(SETTINGS.calibrations.by_name | {"mine": mine}), **changed)


def restate_checksum(folder):
    """Put the measurement file's new size and MD5 into the manifest, as a careful user would."""
    path, manifest = netcdf_of(folder), folder / "xfdumanifest.xml"
    stated = r'size="\d+"(><fileLocation href="[./]*measurement.nc"/><checksum checksumName="MD5">)\w+'
    text, count = re.subn(stated, rf'size="{path.stat().st_size}"\g<1>{md5(path)}', manifest.read_text())
    assert count == 1
    manifest.write_text(text)
