"""The simulator's faults are those that the audit names."""

import pytest

from sral_batch.errors import UsageError
from sral_batch.simulate.archive import ArchiveSpecification, simulate
from sral_batch.simulate.faults import FAULTS

from running import audit


def test_each_fault_gets_its_cause_and_its_verdict(archive):
    truth = simulate(
        archive, ArchiveSpecification(("S3B",), cycles=1, passes=1, records=100, faults=False, causes=tuple(FAULTS))
    )
    rows = audit(archive)["products"].query("mode == 'sar' and verdict != 'consistent'")
    assert dict(rows[["product", "cause"]].values) == truth["causes"]
    assert dict(rows[["product", "verdict"]].values) == truth["faults"]
    assert len(set(truth["causes"].values())) == 19


def test_an_unknown_fault_is_refused_before_anything_is_written(archive):
    with pytest.raises(UsageError, match=r"cannot simulate agc_lead; .* agc_lag"):
        simulate(archive, ArchiveSpecification(causes=("agc_lead",)))
    assert not list(archive.iterdir())
