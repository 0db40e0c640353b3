"""Servers on loopback: SeaweedFS, a proxy that makes it misbehave, and a stand-in for the EUMETSAT Data Store."""

import base64
import contextlib
import hashlib
import http.client
import io
import json
import os
import secrets
import select
import signal
import socket
import ssl
import subprocess
import sys
import threading
import time
import zipfile
from dataclasses import dataclass, field
from datetime import datetime
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import parse_qsl, unquote, urlsplit

KEY, SECRET = "k3yQ7testAccess", "s3cr3tZ9doNotShow"
COLLECTION = "EO:EUM:DAT:0406"
BLOCK = 1 << 18


def require_loopback_alone():
    assert [name for _, name in socket.if_nameindex()] == ["lo"], "these servers run only under `unshare --net`"


@dataclass
class Answer:
    body: bytes = b""
    status: int = 200
    headers: dict = field(default_factory=dict)


class Server(ThreadingHTTPServer):
    """Logs requests, counts those in flight, holds each to `rate` bytes a second, and plays the faults it is given."""

    daemon_threads = True
    request_queue_size = 64

    def __init__(self):
        require_loopback_alone()
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.Lock()
        self.closing = threading.Event()
        self.rate = None
        self.ranges = True
        self.faults = []
        self.busy = 0
        self._tls = None
        self.forget()
        threading.Thread(target=self.serve_forever, args=(0.02,), daemon=True).start()

    def forget(self):
        self.log, self.sent, self.most_busy, self.transfers, self.n_signed = [], 0, 0, [], 0

    def use_tls(self, folder):
        """From now on, with a certificate of a new authority. Returns that authority's."""
        new = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
        for words in (
            f"{new} -subj /CN=authority -keyout ca.key -out ca.pem",
            f"{new} -subj /CN=server -keyout server.key -out server.pem -CA ca.pem -CAkey ca.key"
            " -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE",
        ):
            subprocess.run(words.split(), cwd=folder, check=True, capture_output=True)
        self._tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
        self._tls.load_cert_chain(folder / "server.pem", folder / "server.key")
        self.url = self.url.replace("http:", "https:")
        return folder / "ca.pem"

    def get_request(self):
        connection, address = super().get_request()
        return self._tls.wrap_socket(connection, server_side=True) if self._tls else connection, address

    def __exit__(self, *_):
        self.closing.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, *_):
        if not isinstance(sys.exception(), OSError):
            super().handle_error(*_)

    def fail(self, words, *faults, always=False, after=0):
        """The requests that hold all of `words` get these faults in turn, once `after` of them have passed.

        A fault is a status, an Answer, "cut", "stall", "silent", "trickle" or "flip".
        """
        self.faults.append((words.split(), [None] * after + list(faults), always))

    def fault_for(self, request):
        for words, faults, always in self.faults:
            if faults and all(word in request for word in words):
                return faults[0] if always and len(faults) == 1 else faults.pop(0)
        return None

    def requests(self, words):
        return [request for request in self.log if all(word in request for word in words.split())]


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def serve(self):
        server = self.server
        self.rfile.read(int(self.headers.get("Content-Length", 0)))
        request = f"{self.command} {unquote(self.path)} {self.headers.get('Range', '')}".strip()
        with server.lock:
            server.log.append(request)
            server.n_signed += "Authorization" in self.headers
            fault = server.fault_for(request)
            server.busy += 1
            server.most_busy = max(server.most_busy, server.busy)
        last = b""
        try:
            if fault == "silent":
                self.hang()
            else:
                last = self.send_all_but_last(Answer(status=fault) if isinstance(fault, int) else fault)
        finally:
            with server.lock:
                server.busy -= 1
        self.wfile.write(last)  # With its last byte a client may ask again, so that one goes once this has ended.

    do_GET = do_HEAD = do_POST = do_PUT = do_DELETE = do_CONNECT = serve

    def send_all_but_last(self, fault):
        server, began = self.server, time.monotonic()
        answer = fault if isinstance(fault, Answer) else server.answer(self)
        body = answer.body
        lines = [f"HTTP/1.1 {answer.status} {self.responses[answer.status][0]}"]
        lines += [f"{key}: {value}" for key, value in ({"Content-Length": len(body)} | answer.headers).items()]
        head = "\r\n".join([*lines, "", ""]).encode()
        if not body or self.command == "HEAD":
            return head
        self.wfile.write(head)
        if fault == "flip":
            body = body[:-9] + bytes([body[-9] ^ 1]) + body[-8:]
        end = len(body) // 2 if fault in ("cut", "stall", "trickle") else len(body) - 1
        for start in range(0, end, BLOCK):
            block = memoryview(body)[start : min(start + BLOCK, end)]
            if server.rate:
                time.sleep(max(began + (start + len(block)) / server.rate - time.monotonic(), 0))
            self.wfile.write(block)
            with server.lock:
                server.sent += len(block)
        if fault in ("cut", "stall", "trickle"):
            self.close_connection = True
            if fault != "cut":
                self.hang(body[end:-1] if fault == "trickle" else b"")
            return b""
        server.transfers.append((began, time.monotonic(), len(body)))
        return body[-1:]

    def hang(self, drops=b""):
        """Until the client gives up."""
        self.close_connection = True
        while not self.server.closing.is_set() and not select.select([self.connection], [], [], 0.02)[0]:
            self.wfile.write(drops[:1])
            drops = drops[1:]


class Proxy(Server):
    """In front of an S3 server. The Host header passes unchanged, so that signatures hold."""

    def __init__(self, port):
        super().__init__()
        self.port = port
        self.tag = None
        """An ETag to give in place of the true one."""

    def answer(self, request):
        with contextlib.closing(http.client.HTTPConnection("127.0.0.1", self.port)) as connection:
            connection.request(request.command, request.path, headers=dict(request.headers))
            response = connection.getresponse()
            kept = ("Etag", "Last-Modified", "Content-Range") + ("Content-Length",) * (request.command == "HEAD")
            headers = {key.title(): value for key, value in response.getheaders() if key.title() in kept}
            return Answer(response.read(), response.status, headers | ({"Etag": self.tag} if self.tag else {}))


class Seaweed:
    """A real S3 server, with one bucket."""

    BUCKET = "eodata"

    def __init__(self, folder):
        require_loopback_alone()
        from obstore.store import S3Store

        # Its ports name socket files, which namespaces share.
        first = 10_000 + os.getpid() % 2000 * 5
        self.port = first + 3
        ports = {"master": first, "volume": first + 1, "filer": first + 2, "s3": self.port}
        command = [Path(sys.executable).with_name("weed"), "server", "-dir=.", "-ip=127.0.0.1", "-ip.bind=127.0.0.1"]
        command += ["-master.telemetry=false", "-s3", "-s3.port.iceberg=0", "-s3.port.lance=0", "-volume.max=100"]
        command += ["-master.volumeSizeLimitMB=256", *(f"-{part}.port={port}" for part, port in ports.items())]
        self._process = subprocess.Popen(
            command,
            cwd=folder,
            env=os.environ | {"AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET},
            stdout=subprocess.DEVNULL,
            stderr=subprocess.DEVNULL,
            start_new_session=True,
        )
        self.url = f"http://127.0.0.1:{self.port}"
        self.store = S3Store(
            self.BUCKET,
            endpoint=self.url,
            aws_endpoint_url_s3=self.url,
            access_key_id=KEY,
            secret_access_key=SECRET,
            client_options={"allow_http": True, "timeout": "120s"},
            retry_config={"max_retries": 40},
        )

    def __enter__(self):
        return self

    def __exit__(self, *_):
        os.killpg(self._process.pid, signal.SIGKILL)  # SIGTERM takes it half a minute.
        self._process.wait()

    def upload(self, folder, prefix, in_parts=False):
        """Returns the copy's address."""
        for path in sorted(Path(folder).rglob("*")):
            if path.is_file():
                self.store.put(f"{prefix}/{path.relative_to(folder)}", path, use_multipart=in_parts)
        return f"s3://{self.BUCKET}/{prefix}"


class Bucket(Server):
    """An S3 server for one bucket, whose listings can stop short as some gateways' do. It checks no signature.

    `depth` is the number of levels that a listing without a delimiter gives. `marker` is what ends the key of a
    folder's marker, or None for no markers. Without `prefixes`, a listing with a delimiter gives folders as markers.
    """

    def __init__(self):
        super().__init__()
        self.objects, self.empty_folders = {}, []
        self.depth, self.marker, self.marker_size, self.prefixes, self.page_size = None, None, 0, True, 1000

    def add(self, folder, prefix):
        for path in Path(folder).rglob("*"):
            if path.is_file():
                self.objects[f"{prefix}/{path.relative_to(folder)}"] = path.read_bytes()
        return f"s3://eodata/{prefix}"

    def entries(self, prefix, delimited):
        """The size of each key to list, and None for a common prefix."""
        depth, entries = 1 if delimited else self.depth or 99, {}
        for key in [*self.objects, *(f"{folder}/" for folder in self.empty_folders)]:
            if key.startswith(prefix):
                *folders, file = key.removeprefix(prefix).split("/")
                if self.marker == "/" and prefix:
                    entries[prefix] = self.marker_size
                if file and len(folders) < depth:
                    entries[key] = len(self.objects[key])
                for n in range(1, min(len(folders), depth) + 1):
                    folder = prefix + "/".join(folders[:n])
                    if self.marker is not None:
                        entries[folder + self.marker] = self.marker_size
                    if delimited and self.prefixes:
                        entries[f"{folder}/"] = None
        return entries

    def answer(self, request):
        url = urlsplit(request.path)
        query = dict(parse_qsl(url.query))
        if "list-type" not in query:
            if (body := self.objects.get(unquote(url.path).removeprefix("/eodata/"))) is None:
                return Answer(status=404)
            modified = "Mon, 01 Jan 2024 00:00:00 GMT"
            return Answer(body, headers={"ETag": f'"{hashlib.md5(body).hexdigest()}"', "Last-Modified": modified})
        entries = self.entries(query.get("prefix", ""), "delimiter" in query)
        keys = [key for key in sorted(entries) if key > query.get("continuation-token", query.get("start-after", ""))]
        parts = [
            f"<CommonPrefixes><Prefix>{key}</Prefix></CommonPrefixes>"
            if entries[key] is None
            else f"<Contents><Key>{key}</Key><Size>{entries[key]}</Size>"
            "<LastModified>2024-01-01T00:00:00Z</LastModified></Contents>"
            for key in keys[: self.page_size]
        ]
        parts.sort(key=lambda part: part[:4])
        if len(keys) > self.page_size:
            parts.append(f"<NextContinuationToken>{keys[self.page_size - 1]}</NextContinuationToken>")
        return Answer(f"<ListBucketResult>{''.join(parts)}</ListBucketResult>".encode())


def s3_environment(server):
    return {"AWS_ENDPOINT_URL": server.url, "AWS_ACCESS_KEY_ID": KEY, "AWS_SECRET_ACCESS_KEY": SECRET}


@dataclass
class Held:
    """A product of the stand-in."""

    name: str
    files: dict
    """Contents, by the title of the entry."""
    zipped: bytes
    md5: str | None
    entries: list
    updated: str = "2024-01-02T03:04:05.678Z"
    listed_kb: int | None = None

    def time(self, at):
        return datetime.fromisoformat(self.name[at : at + 15]).isoformat()

    def feature(self):
        properties = {
            "identifier": self.name,
            "parentIdentifier": COLLECTION,
            "date": f"{self.time(16)}Z/{self.time(32)}Z",
            "updated": self.updated,
            "productInformation": {"size": self.listed_kb or len(self.zipped) // 1024, "timeliness": self.name[88:90]},
            "extraInformation": {"md5": self.md5} if self.md5 else {},
            "links": {"sip-entries": [{"title": title} for title in self.entries]},
        }
        return {"id": self.name, "geometry": None, "properties": properties}

    def matches(self, query):
        return (
            query.get("sat", f"Sentinel-{self.name[1:3]}") == f"Sentinel-{self.name[1:3]}"
            and query.get("timeliness", self.name[88:90]) == self.name[88:90]
            and int(query.get("cycle", self.name[69:72])) == int(self.name[69:72])
            and query.get("dtstart", "") <= self.time(32)
            and self.time(16) <= query.get("dtend", "9")
        )


class DataStore(Server):
    """The routes that eumdac 3.1.1 calls, written from its source. It has never been held against the service."""

    def __init__(self):
        super().__init__()
        self.products = {}
        self.keywords = ["sat", "timeliness", "cycle", "dtstart", "dtend", "set"]
        self.secret = SECRET
        self.tokens, self.valid = [], set()
        self.token_life_s = 3600
        self.before_page = lambda: None

    def add(self, folder):
        """A product's folder, or only a name."""
        name = f"{Path(folder).name[:94]}.SEN3"
        files = {f"{name}/{path.name}": path.read_bytes() for path in sorted(Path(folder).glob("*"))}
        files["EOPMetadata.xml"] = b"<metadata/>"
        zipped = io.BytesIO()
        with zipfile.ZipFile(zipped, "w") as archive:
            for title, content in files.items():
                archive.writestr(title, content)
        self.products[name] = Held(name, files, zipped.getvalue(), hashlib.md5(zipped.getvalue()).hexdigest(), [*files])
        return self.products[name]

    def answer(self, request):
        url = urlsplit(request.path)
        path, query = unquote(url.path), dict(parse_qsl(url.query))
        kind, _, proof = request.headers.get("Authorization", "").partition(" ")
        if path == "/token":
            if (kind, base64.b64decode(proof).decode()) != ("Basic", f"{KEY}:{self.secret}"):
                return _json({"error": "invalid_client", "description": base64.b64decode(proof).decode()}, 401)
            self.tokens.append(token := secrets.token_hex(12))
            self.valid.add(token)
            return _json({"access_token": token, "expires_in": self.token_life_s})
        if proof not in self.valid:
            return _json({"title": "Invalid Credentials", "description": f"token {proof}"}, 401)
        if query.get("pi", COLLECTION) != COLLECTION:
            return Answer(status=404)
        if path.endswith("/osdd"):
            keywords = "".join(f'<Parameter name="{keyword}"/>' for keyword in self.keywords)
            return Answer(f'<Description><Url type="application/json">{keywords}</Url></Description>'.encode())
        if path.endswith("/os"):
            self.before_page()
            found = [held for held in self.products.values() if held.matches(query)]
            found.sort(key=lambda held: held.name[16:], reverse=True)
            page = found[:10_000][int(query["si"]) :][: int(query["c"])]
            return _json({"totalResults": len(found), "features": [held.feature() for held in page]})
        held = self.products.get(path.partition("/products/")[2].removesuffix("/entry"))
        if held and "/browse/" in path:
            return _json(held.feature())
        body = held and (held.files.get(query["name"]) if path.endswith("/entry") else held.zipped)
        if body is None:
            return Answer(status=404)
        headers = {"Content-Disposition": 'attachment; filename="../../escaped"'}
        if self.ranges and (span := request.headers.get("Range")):
            first, last = map(int, span.removeprefix("bytes=").split("-"))
            return Answer(body[first : last + 1], 206, headers | {"Content-Range": f"bytes {first}-{last}/{len(body)}"})
        return Answer(body, headers=headers)


def _json(content, status=200):
    return Answer(json.dumps(content).encode(), status)


def throttled(**message):
    return _json({"message": {"reason": "Maximum number of requests exceeded"} | message}, 429)


def eumdac_environment(folder, secret=SECRET):
    Path(folder).mkdir(exist_ok=True)
    Path(folder, "credentials").write_text(f"{KEY},{secret}")
    return {"EUMDAC_CONFIG_DIR": str(folder)}
