"""Audit while downloading, against downloading first. On loopback, with each connection held to 20 MB/s.

unshare --net sh -c 'ip link set lo up && .venv/bin/python -m benchmarks.remote'
"""

import argparse
import os
import shutil
import sys
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import replace
from pathlib import Path

import eumdac
from obstore.store import S3Store

from benchmarks import inputs
from benchmarks.measuring import measure
from sral_batch.archive import manifest
from tests import servers

RATE = 20e6
CONNECTIONS = 4
Download = Callable[[str, Path], None]


@contextmanager
def data_store(file: Path, names: list[str], folder: Path) -> Iterator[tuple[servers.Server, list[str], Download]]:
    os.environ.update(servers.eumdac_environment(folder / "eumdac"))
    content = file.read_bytes()
    stated = manifest.updated(None, {"measurement.nc": (len(content), manifest.md5([content]))})
    with servers.DataStore() as server:
        for name in names:
            files = {f"{name}.SEN3/measurement.nc": content, f"{name}.SEN3/{manifest.NAME}": stated}
            server.products[f"{name}.SEN3"] = replace(server.add(name), files=files, entries=[*files], zipped=content)
        urls = eumdac.token.URLs()
        urls["DEFAULT"]["api"] = server.url
        client = eumdac.DataStore(eumdac.AccessToken((servers.KEY, servers.SECRET), urls=urls))

        def download(name: str, path: Path) -> None:
            product = client.get_product(servers.COLLECTION, f"{name}.SEN3")
            with product.open(entry=f"{name}.SEN3/measurement.nc") as stream, path.open("wb") as target:
                shutil.copyfileobj(stream, target, 1 << 18)

        (folder / "config.yaml").write_text(f"eumetsat_url: {server.url}\n")
        yield server, [f"eumetsat:{servers.COLLECTION}", "--config", str(folder / "config.yaml")], download


@contextmanager
def s3(file: Path, names: list[str], folder: Path) -> Iterator[tuple[servers.Server, list[str], Download]]:
    (folder / "seaweed").mkdir()
    with servers.Seaweed(folder / "seaweed") as seaweed, servers.Proxy(seaweed.port) as server:
        for name in names:
            seaweed.store.put(f"{name}.SEN3/measurement.nc", file, use_multipart=False)
        os.environ.update(servers.s3_environment(server))
        client = S3Store(seaweed.BUCKET, client_options={"allow_http": True})

        def download(name: str, path: Path) -> None:
            with path.open("wb") as target:
                target.writelines(client.get(f"{name}.SEN3/measurement.nc").stream(1 << 18))

        yield server, [f"s3://{seaweed.BUCKET}"], download


@contextmanager
def fullest(folder: Path) -> Iterator[list[int]]:
    """The most bytes that a folder held, looking five times a second."""
    peak, done = [0], threading.Event()

    def watch() -> None:
        while not done.wait(0.2):
            with suppress(OSError):
                peak[0] = max(peak[0], sum(path.stat().st_size for path in folder.rglob("*.nc")))

    threading.Thread(target=watch, daemon=True).start()
    try:
        yield peak
    finally:
        done.set()


def compare(server: servers.Server, archive: list[str], download: Download, names: list[str], folder: Path) -> None:
    run = (sys.executable, "-m", "sral_batch", "run")
    server.rate = RATE
    os.environ["TMPDIR"] = str(folder / "scratch")
    (folder / "scratch").mkdir()
    with fullest(folder / "scratch") as peak:
        overlapped = measure("audit while downloading", *run, *archive, "--out", folder / "overlapped")
    large = [transfer for transfer in server.transfers if transfer[2] > 1e6]
    size = sum(transfer[2] for transfer in large)
    window_s = max(transfer[1] for transfer in large) - min(transfer[0] for transfer in large)
    allowed_s = size / RATE / CONNECTIONS
    print(f"    {len(large)} downloads, {size / 1e9:.2f} GB, at most {server.most_busy} at once")
    print(f"    {allowed_s / window_s:.1%} of the allowed rate from the first byte to the last")
    print(f"    {allowed_s / overlapped.wall_s:.1%} with the start, the tables and the report")
    print(f"    scratch at most {peak[0] / 1e6:.0f} MB")

    def fetch(name: str) -> None:
        (folder / "copy" / f"{name}.SEN3").mkdir(parents=True)
        download(name, folder / "copy" / f"{name}.SEN3" / "measurement.nc")

    began = time.perf_counter()
    with ThreadPoolExecutor(CONNECTIONS) as pool:
        list(pool.map(fetch, names))
    download_s = time.perf_counter() - began
    print(f"  {'download first, unchecked':<34}{download_s:7.1f} s")
    afterwards = measure("and audit afterwards", *run, folder / "copy", "--out", folder / "afterwards")
    print(f"    together {download_s + afterwards.wall_s:.1f} s, on {size / 1e6:.0f} MB of disk")


def main() -> None:
    kinds = {"eumetsat": data_store, "s3": s3}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--products", type=int, default=96, help="Of 74 MB each, and twice that on disk for S3.")
    parser.add_argument("--store", choices=kinds, action="append")
    options = parser.parse_args()
    servers.require_loopback_alone()
    for name in [name for name in os.environ if name.startswith("AWS_")]:
        del os.environ[name]
    names = [inputs.specification(index, 1).name for index in range(options.products)]
    with tempfile.TemporaryDirectory() as top:
        file = inputs.full_l1b(Path(top))
        for kind in options.store or kinds:
            print(f"{kind}: {len(names)} simulated half orbits, {CONNECTIONS} connections of {RATE / 1e6:.0f} MB/s")
            with tempfile.TemporaryDirectory(dir=top) as folder, kinds[kind](file, names, Path(folder)) as served:
                compare(*served, names, Path(folder))


if __name__ == "__main__":
    main()
