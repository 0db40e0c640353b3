"""Listing and fetching: obstore against SeaweedFS, and eumdac against a stand-in for the Data Store."""

import hashlib
import logging
import random
import shutil
import subprocess
import sys
import time
import traceback
import zipfile
from concurrent.futures import ThreadPoolExecutor
from datetime import UTC, datetime
from pathlib import Path

import pytest

import sral_batch
from sral_batch.archive.discovery import list_archive
from sral_batch.archive.remote.services import Services, remove_abandoned_folders, scratch_folder
from sral_batch.archive.remote.store import ListingFilter, Parts
from sral_batch.config.settings import Access, Limits
from sral_batch.errors import RunError, Unfetched, UnreadableProduct, UsageError

import making
from servers import COLLECTION, KEY, SECRET, Answer, DataStore, eumdac_environment, throttled

pytestmark = pytest.mark.remote

EUMETSAT = f"eumetsat:{COLLECTION}"
WEB_PAGE = Answer(b"<html><body>Down for maintenance</body></html>")
DAY = 86400


def services(scratch=None, store=None, **access):
    access = {"stall_seconds": 5.0, "eumetsat_url": store and store.url} | access
    return Services(Limits(scratch=scratch and str(scratch), access=Access(**access)))


def listed(address, store=None, access=None, **selection):
    with services(store=store, **access or {}) as opened:
        return opened.listing(address, ListingFilter(**selection))


def names(listing):
    return sorted(found.name.product for found in listing.found)


class Remote:
    """One product with a companion, at either kind of store."""

    def __init__(self, server, address, folder, scratch, store):
        self.server, self.address, self.folder, self.scratch, self.store = server, address, folder, scratch, store
        self.content = (folder / "measurement.nc").read_bytes()
        ((_, self.source),) = listed(address, store).found
        server.forget()

    def fetch(self, parts=Parts.MEASUREMENT, **access):
        """The bytes of the file that a reader would be given, and the names of all the files."""
        with services(self.scratch, self.store, **access) as opened, opened.local(self.source, parts) as local:
            return Path(local.file).read_bytes(), sorted(path.name for path in Path(local.file).parent.iterdir())


@pytest.fixture(params=["s3", "store"])
def remote(request, archive, scratch):
    folder = making.product(archive)
    (folder / "acquisition.nc").write_bytes(b"a companion")
    server = request.getfixturevalue(request.param)
    if request.param == "s3":
        yield Remote(server, request.getfixturevalue("upload")(archive), folder, scratch, None)
    else:
        server.add(folder)
        yield Remote(server, EUMETSAT, folder, scratch, server)
    assert not list(scratch.iterdir())


only_s3 = pytest.mark.parametrize("remote", ["s3"], indirect=True)
only_store = pytest.mark.parametrize("remote", ["store"], indirect=True)


def test_a_bucket_lists_as_its_local_copy_does(s3, upload, archive, seaweed):
    making.product(archive / "a b" / "100%é#")
    making.packed(making.product(archive, 10), archive / f"{making.name(10)}.SEN3.zip")
    inside = making.product(archive, 20)
    making.packed(inside, archive / "deep" / inside.name / f"{inside.name}.zip")
    making.product(archive / f"{making.name(30)}.SEN3", 30)
    making.product(archive / "unfinished.tmp", 40)
    making.netcdf_of(making.product(archive, 50)).unlink()
    making.product(archive, 60).rename(archive / f"{making.name(60).replace('SR_1_SRA___', 'SR_1_CAL___')}.SEN3")
    (archive / "notes.txt").write_text("no product")
    address = upload(archive)

    def rows(listing, top):
        return sorted(
            (name, source.file.removeprefix(top), source.size, source.problem) for name, source in listing.found
        )

    first = listed(address + "/")
    assert rows(first, address) == rows(list_archive(str(archive)), str(archive))
    assert len(first.found) == 6
    assert first == listed(address)
    assert not [request for request in s3.log if "list-type" not in request]
    for _, source in first.found:
        if source.size:
            assert [found.source for found in listed(source.file).found] == [source]
            assert [found.source for found in listed(source.path).found] == [source]
            with services() as opened, opened.local(source) as local:
                assert Path(local.file).read_bytes() == Path(source.file.replace(address, str(archive))).read_bytes()


def test_a_renamed_object_is_reported_and_not_downloaded(s3, upload, archive):
    making.packed(making.product(archive), archive / "order-17.zip")
    listing = listed(address := upload(archive))
    assert [problem.path for problem in listing.problems] == [f"{address}/order-17.zip"]
    assert s3.requests("list-type") == s3.log


def test_dated_folders_are_left_out_only_below_a_product_type(s3, upload, archive):
    days = {-400: "2022/01/28", -1: "2023/03/03", 0: "2023/03/04", 1: "2023/03/05", 40: "2023/04/13"}
    for day, folder in days.items():
        making.product(archive / "SRAL" / ("SR_1_SRA" if day < 0 else "SR_1_SRA___") / folder, day * DAY, 1)
    making.product(archive / "SRAL/SR_1_SRA_A_/2023/03/04", 0, 1, level="l1a")
    making.product(archive / "downloaded/2025/01/01", 5, 1)
    # It begins on the day before, and ends on the selected one.
    night = making.name(-DAY // 2 - 600, 3000)
    (archive / "SRAL/SR_1_SRA/2023/03/03" / f"{night}.zip").write_bytes(b"PK")
    start, end = datetime(2023, 3, 4, tzinfo=UTC), datetime(2023, 3, 4, 23, 59, 59, tzinfo=UTC)
    listing = listed(upload(archive), levels=("L1B",), start=start, end=end)
    assert names(listing) == sorted([making.name(-DAY, 1), night, making.name(0, 1), making.name(5, 1)])


@pytest.mark.parametrize("fault", [500, "cut", WEB_PAGE])
def test_a_bucket_listing_is_taken_up_after_a_broken_page(s3, upload, archive, fault):
    for start in range(4):
        (archive / f"{making.name(start)}.zip").write_bytes(b"PK")
    address = upload(archive)
    key = f"{address.split('/', 3)[3]}/{making.name(0)}.zip"
    page = (
        f"<ListBucketResult><Contents><Key>{key}</Key><Size>2</Size><LastModified>2024-01-01T00:00:00Z</LastModified>"
        "</Contents><IsTruncated>true</IsTruncated><NextContinuationToken>next</NextContinuationToken>"
        "</ListBucketResult>"
    )
    s3.fail("list-type", Answer(page.encode()), fault if fault != "cut" else Answer(b"<ListBucketResult><Con"))
    assert names(listed(address)) == [making.name(start) for start in range(4)]
    s3.fail("list-type", Answer(page.encode()), 500, always=True)
    with pytest.raises(RunError, match=r"listing .* could not be completed.*HTTP 500"):
        listed(address)


SERVERS = {
    "standard": {},
    "standard, with markers": {"marker": "/"},
    "standard, with markers without a slash": {"marker": ""},
    "standard, with Hadoop's markers": {"marker": "_$folder$"},
    "one level of markers": {"depth": 1, "marker": "/"},
    "one level of markers without a slash": {"depth": 1, "marker": ""},
    "one level of markers with a size": {"depth": 1, "marker": "/", "marker_size": 4096},
    "one level and no markers": {"depth": 1},
    "one level and no common prefixes": {"depth": 1, "marker": "/", "prefixes": False},
    "two levels": {"depth": 2, "marker": "/"},
}


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("kind", SERVERS)
def test_every_product_is_listed_however_the_server_shows_folders(bucket, kind, seed):
    chance, expected = random.Random(seed), {}
    vars(bucket).update(SERVERS[kind], page_size=chance.choice([3, 1000]))
    for day in range(0, 100, 5):
        name = making.name(day * DAY)
        dated = f"top/SR_1_SRA___/{name[16:20]}/{name[20:22]}/{name[22:24]}"
        folder = chance.choice([dated, dated, "top", "top/SR_1_SRA___", "top/a/b", "top/a.b"])
        expected[name] = f"{folder}/{name}{chance.choice(['.zip', '.SEN3/measurement.nc'])}"
        bucket.objects |= {expected[name]: b"bytes", f"{expected[name].rpartition('/')[0]}/_SUCCESS": b""}
    bucket.objects[f"top/unfinished.tmp/{making.name(1)}.zip"] = b"bytes"
    bucket.empty_folders = ["top/empty", f"top/a/{making.name(2)}.SEN3"] * (bucket.marker == "/")

    def keys(listing):
        assert not listing.problems
        return sorted((name.product, source.file.removeprefix("s3://eodata/")) for name, source in listing.found)

    for address in ("s3://eodata", "s3://eodata/top"):
        assert keys(listed(address)) == sorted(expected.items())
    assert not bucket.requests("prefix=top/unfinished.tmp")
    april = {each for each in expected.items() if each[0][20:22] == "04"}
    narrowed = keys(listed(address, start=datetime(2023, 4, 1, tzinfo=UTC), end=datetime(2023, 4, 30, 23, tzinfo=UTC)))
    assert april and april <= set(narrowed) <= set(expected.items())


@pytest.mark.parametrize(("kind", "most"), [("standard, with markers", 3), ("one level of markers", 53)])
def test_a_listing_costs_a_request_a_product_only_where_it_must(bucket, kind, most):
    vars(bucket).update(SERVERS[kind])
    for start in range(50):
        folder = f"top/{making.name(start)}.SEN3"
        bucket.objects |= {f"{folder}/measurement.nc": b"bytes", f"{folder}/_SUCCESS": b""}
    assert len(listed("s3://eodata/top").found) == 50 and len(bucket.log) <= most


def test_an_empty_download_is_no_marker_and_a_marker_is_no_companion(bucket, archive):
    vars(bucket).update(SERVERS["one level of markers"])
    making.product(archive)
    (archive / f"{making.name(10)}.SEN3").touch()
    sources = dict(sorted(listed(bucket.add(archive, "top")).found))
    assert [name.product for name in sources] == [making.name(), making.name(10)]
    with services() as opened, opened.local(next(iter(sources.values())), Parts.ALL) as local:
        assert {path.name for path in Path(local.file).parent.iterdir()} == {"measurement.nc", "xfdumanifest.xml"}


@pytest.mark.parametrize("n_expiring", [1, 30])
def test_products_that_expire_and_arrive_during_a_search_drop_no_other(store, n_expiring):
    held = [store.add(making.name(10 * index)).name for index in range(600)]

    def change():
        if len(store.requests("/os?")) > 1:
            for _ in range(n_expiring):
                del store.products[held.pop()]
            store.add(making.name(-len(store.log)))

    store.before_page = change
    assert set(names(listed(EUMETSAT, store))) >= {name[:94] for name in held}
    assert len(store.requests("/os?")) <= 13


def test_a_search_goes_on_past_the_most_results(store, monkeypatch):
    monkeypatch.setattr("sral_batch.archive.remote.paging.MOST_RESULTS", 200)
    expected = [store.add(making.name(10 * index)).name[:94] for index in range(550)]
    assert names(listed(EUMETSAT, store)) == expected
    assert store.requests("dtend=")


def test_the_data_store_is_searched_for_the_selection(store):
    kinds = [{}, {"satellite": "S3B"}, {"tail": "MAR_O_ST_005"}, {"cycle": 81}, {"cycle": 82}]
    for start in (-DAY, 0, DAY):
        for kind in kinds:
            store.add(making.name(start, **kind))
    selection = {
        "satellites": ("S3A",),
        "timeliness": ("NT",),
        "cycles": (80, 81),
        "start": making.T0,
        "end": making.T0,
    }
    assert names(listed(EUMETSAT, store, **selection)) == [making.name(0), making.name(0, cycle=81)]
    store.keywords = ["set", "sat"]
    assert len(names(listed(EUMETSAT, store, **selection))) == 12
    assert not store.requests("/download/") + store.requests("/browse/")


def test_a_search_is_followed_through_its_pages_and_their_faults(store):
    expected = [store.add(making.name(10 * index)).name[:94] for index in range(250)]
    store.fail("si=89", throttled(), 429, 503, "cut", 401)
    store.fail("si=178", WEB_PAGE, Answer(b'{"totalResults": 200, "features": []}'))
    assert names(listed(EUMETSAT, store)) == expected


@pytest.mark.parametrize("fault", [500, WEB_PAGE, Answer(b'{"totalResults": 150, "features": []}'), 404, 400])
def test_a_search_that_breaks_off_is_an_error(store, fault):
    for index in range(150):
        store.add(making.name(10 * index))
    store.fail("si=89", fault, always=True)
    with pytest.raises(RunError, match="could not be completed"):
        listed(EUMETSAT, store, {"max_retries": 1})


def test_only_the_measurement_file_is_fetched_unless_more_is_asked_for(remote):
    assert remote.fetch()[0] == remote.content
    assert len(remote.content) - 1 <= remote.server.sent < len(remote.content) + 2000
    assert remote.fetch(Parts.WITH_MANIFEST)[1] == ["measurement.nc", "xfdumanifest.xml"]
    assert not remote.server.requests("acquisition")
    whole = ["product.zip"] if remote.store else ["acquisition.nc", "measurement.nc", "xfdumanifest.xml"]
    assert remote.fetch(Parts.ALL)[1] == whole


@pytest.mark.parametrize("fault", [429, throttled(), 500, 503, "cut", "stall", "silent", "trickle", "flip", WEB_PAGE])
def test_a_passing_fault_is_retried(remote, fault):
    remote.server.fail("measurement.nc", fault)
    access = {"stall_seconds": 0.4} if fault in ("stall", "silent", "trickle") else {}
    assert remote.fetch(**access)[0] == remote.content
    assert len(remote.server.requests("measurement.nc")) >= 2


@pytest.mark.parametrize(
    ("fault", "cause", "tries"),
    [(500, "HTTP 500", 3), (429, "throttles", 5), ("cut", "connection broke", 3), (404, "does not have it", 1)],
)
def test_retries_end(remote, fault, cause, tries):
    remote.server.fail("xfdumanifest", None, always=True)
    remote.server.fail("/download/" if remote.store else "measurement.nc", fault, always=True)
    with pytest.raises(Unfetched, match=cause):
        remote.fetch(max_retries=2)
    assert len(remote.server.requests("measurement.nc")) == tries


def test_a_cut_stream_is_taken_up_where_it_ended(remote):
    remote.server.fail("measurement.nc", "cut")
    assert remote.fetch()[0] == remote.content
    assert remote.server.sent < 1.2 * len(remote.content)


@only_store
@pytest.mark.parametrize("refusal", [None, 416])
def test_a_service_without_ranges_is_asked_for_the_whole_again(remote, refusal):
    remote.server.ranges = False
    remote.server.fail("measurement.nc", "cut", refusal)
    assert remote.fetch()[0] == remote.content


@only_store
def test_a_long_pause_is_reported_and_not_slept_through(remote):
    remote.server.fail("measurement.nc", throttled(retryAfter=int((time.time() + 7200) * 1000)))
    with pytest.raises(Unfetched, match="pause of 120 minutes"):
        remote.fetch()


def test_wrong_bytes_are_never_handed_on(remote):
    remote.server.fail("/download/ xfdumanifest", None, always=True)
    remote.server.fail("/download/" if remote.store else "measurement.nc", "flip", always=True)
    with pytest.raises(Unfetched, match=r"MD5.*same bytes"):
        remote.fetch()


@only_s3
@pytest.mark.parametrize("tag", ['"0123-2"', f'"{"0" * 32}"'])
def test_the_manifest_checks_an_object_whose_etag_is_no_md5(remote, tag):
    remote.server.tag = tag
    remote.server.fail("measurement.nc", "flip")
    assert remote.fetch()[0] == remote.content


def test_a_zip_that_is_encrypted_at_rest_is_cleared_by_its_manifest(s3, upload, archive):
    packed = making.packed(making.product(archive), archive / f"{making.name()}.zip")
    ((_, source),) = listed(upload(archive)).found
    s3.tag = f'"{"0" * 32}"'
    with services() as opened, opened.local(source) as local:
        assert Path(local.file).read_bytes() == packed.read_bytes()


@only_s3
def test_an_etag_alone_condemns_nothing_and_a_second_download_finds_a_flipped_bit(remote):
    remote.server.tag = f'"{"0" * 32}"'
    remote.server.fail("xfdumanifest", 404, always=True)
    assert remote.fetch(max_retries=0)[0] == remote.content
    for faults in (["flip"], [None, "flip"]):
        remote.server.fail("measurement.nc", *faults)
        assert remote.fetch()[0] == remote.content


@pytest.mark.parametrize("witness", ["manifest", "crc"])
def test_wrong_bytes_in_a_zip_are_found_without_its_etag(s3, upload, archive, tmp_path, witness):
    folder = making.product(tmp_path / "made")
    content = making.netcdf_of(folder).read_bytes()
    wrong = content[:-9] + bytes([content[-9] ^ 1]) + content[-8:]
    with zipfile.ZipFile(path := archive / f"{folder.name}.zip", "w") as packed:
        packed.writestr(f"{folder.name}/measurement.nc", wrong if witness == "manifest" else content)
        if witness == "manifest":
            packed.write(folder / "xfdumanifest.xml", f"{folder.name}/xfdumanifest.xml")
    path.write_bytes(path.read_bytes().replace(content, wrong))
    s3.tag = f'"{"0" * 32}"'
    with pytest.raises((Unfetched, UnreadableProduct), match=r"(?i)manifest|crc|checksum"):
        sral_batch.open_product(f"{upload(archive)}/{path.name}")


@only_store
def test_the_zip_is_fetched_where_the_file_cannot_be_had_or_checked_alone(remote):
    (held,) = remote.store.products.values()
    title = f"{held.name}/xfdumanifest.xml"
    held.files[title] = held.files[title].replace(hashlib.md5(remote.content).hexdigest().encode(), b"0" * 32)
    assert remote.fetch()[0] == held.zipped
    held.entries = [f"../../{held.name}.nc", "/tmp/measurement.nc"]
    assert remote.fetch() == (held.zipped, ["product.zip"])
    held.md5 = None
    remote.server.fail("/download/", WEB_PAGE, Answer(held.zipped[:5000]))
    assert remote.fetch()[0] == held.zipped


@only_store
def test_an_expired_token_is_renewed_and_never_logged(remote, caplog):
    caplog.set_level(logging.DEBUG)
    with services(remote.scratch, remote.store, max_retries=0) as opened:
        for _ in range(3):
            with opened.local(remote.source) as local:
                assert Path(local.file).read_bytes() == remote.content
            remote.store.valid.clear()
    assert len(remote.store.requests("POST /token")) == 3
    assert caplog.text
    assert not [secret for secret in (KEY, SECRET, *remote.store.tokens) if secret in caplog.text]


def test_wrong_credentials_are_a_usage_error_that_does_not_quote_them(remote, monkeypatch, tmp_path):
    monkeypatch.setenv("AWS_SECRET_ACCESS_KEY", f"{SECRET}x")
    eumdac_environment(tmp_path / "eumdac", f"{SECRET}x")
    for use in (remote.fetch, lambda: listed(remote.address, remote.store)):
        remote.server.forget()
        with pytest.raises(UsageError, match="refused the credentials") as caught:
            use()
        told = "".join(traceback.format_exception(caught.value))
        assert KEY not in told and SECRET not in told
        assert len(remote.server.log) == 1


def test_missing_credentials_are_refused_before_any_request(remote, monkeypatch, tmp_path):
    monkeypatch.delenv("AWS_SECRET_ACCESS_KEY", raising=False)
    shutil.rmtree(tmp_path / "eumdac", ignore_errors=True)
    # Were the refusal to fail, no client could be made to look for keys elsewhere.
    monkeypatch.setattr("sral_batch.archive.remote.s3.S3Store", None)
    with pytest.raises(UsageError, match=r"needs credentials.*(s3_anonymous|eumdac set-credentials)"):
        listed(remote.address, remote.store)
    assert not remote.server.log


@only_s3
def test_anonymous_access_sends_no_key(remote):
    with pytest.raises(UsageError, match="cannot be listed without credentials"):
        listed(remote.address, access={"s3_anonymous": True})
    remote.server.fail("measurement.nc", Answer(remote.content))
    assert remote.fetch(s3_anonymous=True)[0] == remote.content
    assert not remote.server.n_signed


@only_s3
def test_one_closed_object_does_not_end_the_run_but_revoked_keys_do(remote):
    remote.server.fail("measurement.nc", 403, always=True)
    with pytest.raises(Unfetched, match="denied"):
        remote.fetch()
    remote.server.fail("list-type", 403, always=True)
    with pytest.raises(UsageError, match="credentials"):
        remote.fetch()


@pytest.mark.skipif(not shutil.which("openssl"), reason="openssl makes the certificates")
def test_https_needs_a_trusted_certificate_and_never_turns_into_plain_http(remote, monkeypatch, tmp_path):
    authority = remote.server.use_tls(tmp_path)
    monkeypatch.setenv("AWS_ENDPOINT_URL", remote.server.url)
    monkeypatch.setenv("AWS_ALLOW_HTTP", "true")
    with pytest.raises(Unfetched, match="TLS certificate"):
        remote.fetch(max_retries=0)
    monkeypatch.setenv("SSL_CERT_FILE", str(authority))
    monkeypatch.setenv("REQUESTS_CA_BUNDLE", str(authority))
    assert remote.fetch()[0] == remote.content
    with DataStore() as plain:
        remote.server.fail("measurement.nc", Answer(status=307, headers={"Location": plain.url}), always=True)
        with pytest.raises(Unfetched):
            remote.fetch(max_retries=0)
        assert not plain.log


@pytest.fixture
def authority(remote, monkeypatch, tmp_path):
    """Turns the store to TLS, and gives its private authority's certificate."""
    if not shutil.which("openssl"):
        pytest.skip("openssl makes the certificates")
    path = remote.server.use_tls(tmp_path)
    monkeypatch.setenv("AWS_ENDPOINT_URL", remote.server.url)
    return path


def test_one_setting_names_a_private_authority(remote, authority):
    with pytest.raises(Unfetched, match="ca_bundle"):
        remote.fetch(max_retries=0)
    authority.write_bytes("# Autorité\n".encode() + authority.read_bytes())
    assert remote.fetch(ca_bundle=str(authority))[0] == remote.content


def test_a_private_authority_is_trusted_beside_the_usual_ones(remote, authority, monkeypatch, tmp_path):
    monkeypatch.setenv("REQUESTS_CA_BUNDLE" if remote.store else "SSL_CERT_FILE", str(authority))
    (tmp_path / "other").mkdir()
    with DataStore() as other:
        assert remote.fetch(ca_bundle=str(other.use_tls(tmp_path / "other")))[0] == remote.content


def test_a_missing_or_empty_bundle_is_named(remote, authority, monkeypatch, tmp_path):
    contents = {"empty": "", "text": "no PEM", "cut": "-----BEGIN CERTIFICATE-----\nAAAA\n-----END CERTIFICATE-----"}
    for name, content in contents.items():
        (tmp_path / name).write_text(content)
    (tmp_path / "folder").mkdir()
    causes = {"absent": "does not exist", "empty": "empty trust store", "text": "no certificate", "cut": "damaged"}
    for name, cause in (causes | {"folder": "not a file"}).items():
        with pytest.raises(UsageError, match=rf"{name} \(ca_bundle\).*{cause}"):
            remote.fetch(ca_bundle=str(tmp_path / name))
    variable = "REQUESTS_CA_BUNDLE" if remote.store else "SSL_CERT_FILE"
    for name, cause in (causes | {"folder": "empty trust store"}).items():
        monkeypatch.setenv(variable, str(tmp_path / name))
        with pytest.raises(UsageError, match=rf"{name} \({variable}\).*{cause}"):
            remote.fetch()
    assert not remote.server.log


@pytest.mark.parametrize("tls", [False, True])
def test_a_proxy_that_cannot_be_used_is_named(remote, request, monkeypatch, tls):
    if tls:
        request.getfixturevalue("authority")
    variable = "HTTPS_PROXY" if tls else "HTTP_PROXY"
    with DataStore() as proxy:
        proxy.fail("", 407, always=True)
        for scheme, cause in (("socks5", "SOCKS"), ("socks5h", "SOCKS"), ("socks4", "SOCKS"), ("http", "HTTP 407")):
            monkeypatch.setenv(variable, proxy.url.replace("http://", f"{scheme}://user:{SECRET}@"))
            for use in (remote.fetch, lambda: listed(remote.address, remote.store)):
                with pytest.raises(UsageError, match=f"proxy in {variable} .*{cause}") as caught:
                    use()
                assert SECRET not in "".join(traceback.format_exception(caught.value))
        assert len(proxy.log) == 2 and not remote.server.log
        if tls:
            proxy.faults.clear(), proxy.fail("", 403, always=True)
            with pytest.raises(Unfetched, match="proxy does not connect"):
                remote.fetch(max_retries=0)
    if tls:
        with pytest.raises(Unfetched, match="proxy cannot be reached"):
            remote.fetch(max_retries=0)
    else:
        monkeypatch.setenv("ALL_PROXY", proxy.url.replace("http", "socks5"))
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        assert remote.fetch()[0] == remote.content


def test_what_does_not_exist_is_named(s3, store):
    for address in ("s3://no-such-bucket/x", "eumetsat:EO:EUM:DAT:9999", f"{EUMETSAT}/{making.name()}"):
        with pytest.raises(UsageError, match=f"{address} does not exist"):
            listed(address, store)


def test_threads_share_the_connections(remote):
    remote.server.rate = len(remote.content) / 0.1
    with services(remote.scratch, remote.store, max_connections=2) as opened, ThreadPoolExecutor(6) as pool:

        def size(_):
            with opened.local(remote.source) as local:
                return local.size

        assert list(pool.map(size, range(6))) == [len(remote.content)] * 6
    assert remote.server.most_busy == 2


def test_a_service_that_is_down_is_given_up(remote, monkeypatch):
    monkeypatch.setattr("sral_batch.archive.remote.services.FAILURES_BEFORE_NO_RETRIES", 2)
    monkeypatch.setattr("sral_batch.archive.remote.services.FAILURES_BEFORE_GIVING_UP", 4)
    remote.server.fail("GET", 503, always=True)
    with services(remote.scratch, remote.store, max_retries=2) as opened:
        for index in range(6):
            with pytest.raises(Unfetched, match="HTTP 503" if index < 4 else "not tried"), opened.local(remote.source):
                pass
    assert len(remote.server.requests("GET")) == 3 + 3 + 1 + 1


@pytest.mark.parametrize(
    "in_the_folder",
    ["os.kill(os.getpid(), 9)", "os.rmdir = lambda *_, **__: os.kill(os.getpid(), 9)"],
    ids=["while it downloads", "while it clears up"],
)
def test_the_scratch_of_a_killed_process_is_removed_and_that_of_a_live_one_is_not(scratch, in_the_folder):
    killed = (
        "import os, sys; from sral_batch.archive.remote.services import scratch_folder\n"
        f"with scratch_folder(sys.argv[1]): {in_the_folder}"
    )
    subprocess.run([sys.executable, "-c", killed, scratch], check=False)
    with scratch_folder(str(scratch)) as live:
        assert len(list(scratch.iterdir())) == 2
        remove_abandoned_folders(str(scratch))
        assert list(scratch.iterdir()) == [live]
