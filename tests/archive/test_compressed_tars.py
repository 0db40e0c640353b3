"""A compressed tar of many products is inflated a few times, and not once for each product."""

import random
import tarfile

import pytest

from sral_batch.archive import containers, spool
from sral_batch.execution import readers

from making import netcdf_of, product
from running import audit, here


@pytest.fixture
def bytes_read(monkeypatch):
    """Has this process act as the reader, and counts what it reads from disk."""
    counts, read_at = [], spool.FileBytes.read_at

    def counting(self, offset, count):
        counts.append(len(content := read_at(self, offset, count)))
        return content

    class InProcess:
        def call(self, function, arguments, _seconds):
            return True, function(*arguments)

    monkeypatch.setattr(spool.FileBytes, "read_at", counting)
    monkeypatch.setattr(containers, "in_reader", lambda: True)
    monkeypatch.setattr(readers, "_idle_or_new_reader", lambda *_: InProcess())
    monkeypatch.setattr(readers, "_idle", type(readers._idle)())
    return counts


@pytest.mark.parametrize(("suffix", "is_named"), [("gz", True), ("gz", False), ("xz", True)])
def test_the_passes_through_a_shuffled_tar_do_not_grow_with_its_products(
    archive, tmp_path, bytes_read, suffix, is_named
):
    folders = [product(tmp_path / "staging", 100 * at, 2, bias=0.2 * (at == 7)) for at in range(40)]
    faulty = folders[7].stem
    random.Random(1).shuffle(folders)
    with tarfile.open(
        path := archive / f"order.tar.{suffix}", f"w:{suffix}", **{"xz": {"preset": 0}}.get(suffix, {})
    ) as tar:
        for at, folder in enumerate(folders):
            (folder / "noise.bin").write_bytes(random.Random(at).randbytes(200_000))
            tar.add(folder, folder.name if is_named else f"pass{at}")
    run = audit(archive, tmp_path / "out", publish=True, verify_md5=True)
    rows = run["products"]
    assert rows["product"].nunique() == 40 and set(rows["product"][rows["verdict"] != "consistent"]) == {faulty}
    assert sum(bytes_read) < 7 * path.stat().st_size
    if is_named:
        bytes_read.clear()
        assert "39 corrected" in here("correct", tmp_path / "out", "--to", tmp_path / "copies")
        written = sum(file.stat().st_size for file in (tmp_path / "copies").glob("*/*"))
        assert sum(bytes_read) < 7 * path.stat().st_size + 3 * written


def test_a_tar_that_is_replaced_is_opened_anew(archive, tmp_path):
    for bias, verdict in ((0.0, "consistent"), (0.2, "unexplained")):
        with tarfile.open(archive / "order.tar.gz", "w:gz") as tar:
            for at in range(5):
                folder = product(tmp_path / verdict, 100 * at, bias=bias)
                tar.add(netcdf_of(folder), f"{folder.name}/measurement.nc")
        assert set(audit(archive)["products"]["verdict"]) == {verdict}
