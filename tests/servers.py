"""Real servers on loopback: a web server, SeaweedFS for S3, and a timestamp authority."""

import atexit
import json
import os
import re
import shutil
import socket
import subprocess
import tempfile
import threading
import time
from collections import Counter
from contextlib import ExitStack, suppress
from functools import cache
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from urllib.parse import unquote, urlsplit

from tests.environment import tool

KEYS = {"AWS_ACCESS_KEY_ID": "test-key", "AWS_SECRET_ACCESS_KEY": "test-secret"}


class _Handler(BaseHTTPRequestHandler):
    protocol_version = "HTTP/1.1"
    disable_nagle_algorithm = True

    def log_message(self, *_):
        pass

    def reply(self, status, body=b"", *, send=None, headers=None):
        """`send` is how much of the body goes out before the connection is closed."""
        self.send_response(status)
        for name, value in {"Content-Length": len(body), **(headers or {})}.items():
            self.send_header(name, value)
        self.end_headers()
        self.close_connection = send is not None
        if self.command != "HEAD":
            with self.server.lock:
                self.server.bytes_sent += len(body[:send])
            self.wfile.write(body[:send])

    def do_GET(self):
        self.key = unquote(urlsplit(self.path).path).lstrip("/")
        self.body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        with self.server.lock:
            self.server.requests[self.key] += 1
            self.attempt = self.server.requests[self.key]
        self.server.answer(self)

    do_HEAD = do_POST = do_PUT = do_DELETE = do_GET


class Server(ThreadingHTTPServer):
    """Serves while it is open, and counts requests by key and the bytes of its bodies."""

    request_queue_size = 256

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}"
        self.lock = threading.Lock()
        self.requests = Counter()
        self.bytes_sent = 0
        self.closed = threading.Event()

    def __enter__(self):
        threading.Thread(target=self.serve_forever, args=(0.01,), daemon=True).start()
        return self

    def __exit__(self, *_):
        self.closed.set()
        self.shutdown()
        self.server_close()

    def handle_error(self, request, address):
        """Clients hang up on purpose, and a failure here shows as a failed request."""


class WebServer(Server):
    """A folder's files, with no listing. `fault(request, body)` may answer in their place."""

    def __init__(self, folder, delay=0, ranges=64, longest=1 << 40):
        """It takes up to that many `ranges` in a request, and otherwise sends the whole file.
        Of each range it sends the `longest` beginning."""
        super().__init__()
        self.folder = Path(folder)
        self.delay = delay
        self.ranges = ranges
        self.fault = None
        self.longest = longest

    def send_file(self, request, path, headers=None):
        stamp = {"Last-Modified": request.date_time_string(0), "ETag": '"1"', **(headers or {})}
        size = path.stat().st_size
        asked = re.findall(r"(\d+)-(\d+)", request.headers.get("Range", ""))
        if not 0 < len(asked) <= self.ranges:
            return request.reply(200, path.read_bytes(), headers=stamp)
        spans = [
            (int(first), min(int(last), size - 1, int(first) + self.longest - 1))
            for first, last in asked
            if int(first) < size
        ]
        with open(path, "rb") as file:
            parts = {
                f"bytes {a}-{b}/{size}": os.pread(file.fileno(), b - a + 1, a) for a, b in spans
            }
        if len(parts) < 2:
            named, body = next(iter(parts.items()), (f"bytes */{size}", b""))
            return request.reply(
                206 if parts else 416, body, headers=stamp | {"Content-Range": named}
            )
        each = (f"\r\n--cut\r\nContent-Range: {n}\r\n\r\n".encode() + p for n, p in parts.items())
        kind = {"Content-Type": "multipart/byteranges; boundary=cut"}
        return request.reply(206, b"".join([*each, b"\r\n--cut--\r\n"]), headers=stamp | kind)

    def answer(self, request):
        time.sleep(self.delay)
        path = self.folder / request.key
        if self.fault and self.fault(request, path.read_bytes() if path.is_file() else None):
            return
        if request.command not in ("GET", "HEAD"):
            request.reply(405)
        elif path.is_file():
            self.send_file(request, path)
        else:
            request.reply(404)


class Authority(Server):
    """`openssl ts` behind HTTP. `certificate` is the root that an auditor would trust."""

    def __init__(self, folder, name="Test TSA"):
        super().__init__()
        self.folder = Path(folder)
        self.down = False
        self.folder.mkdir(parents=True)
        self.certificate = self.folder / "root.pem"
        (self.folder / "serial").write_text("01\n")
        (self.folder / "tsa.cnf").write_text(
            "[req]\ndistinguished_name=req\n"
            "[root]\nbasicConstraints=critical,CA:TRUE\nkeyUsage=critical,keyCertSign\n"
            "[leaf]\nextendedKeyUsage=critical,timeStamping\nkeyUsage=critical,digitalSignature\n"
            "[tsa]\ndefault_tsa=one\n"
            "[one]\nserial=serial\nsigner_cert=leaf.pem\nsigner_key=leaf.key\n"
            "signer_digest=sha256\ndefault_policy=1.2.3.4\ndigests=sha256\ness_cert_id_alg=sha256\n"
        )
        new = "req -x509 -config tsa.cnf -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes"
        self._openssl(f"{new} -extensions root -keyout root.key -out root.pem", f"/CN={name}")
        for kind, file, issuer in (("root", "middle", "root"), ("leaf", "leaf", "middle")):
            issued = f"-CA {issuer}.pem -CAkey {issuer}.key -keyout {file}.key -out {file}.pem"
            self._openssl(f"{new} -extensions {kind} {issued}", f"/CN={name} {file}")
        # The certificates that a token carries after its signer's.
        self.chain = ["middle", "root"]

    def _openssl(self, arguments, subject=None):
        command = [tool("openssl"), *arguments.split(), *(["-subj", subject] if subject else [])]
        return subprocess.run(command, cwd=self.folder, check=True, capture_output=True).stdout

    def answer(self, request):
        if self.down:
            return request.reply(503)
        with self.lock:
            (self.folder / "query").write_bytes(request.body)
            chain = "".join((self.folder / f"{file}.pem").read_text() for file in self.chain)
            (self.folder / "chain").write_text(chain)
            reply = "ts -reply -config tsa.cnf -queryfile query" + " -chain chain" * bool(chain)
            token = self._openssl(reply)
        return request.reply(200, token)


def free_ports(count):
    with ExitStack() as stack:
        held = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [each.getsockname()[1] for each in held]


def _wait_until_writable(endpoint):
    import obstore

    deadline = time.monotonic() + 90
    for bucket in ("private", "public"):
        client = obstore.store.S3Store(
            bucket,
            endpoint=endpoint,
            access_key_id=KEYS["AWS_ACCESS_KEY_ID"],
            secret_access_key=KEYS["AWS_SECRET_ACCESS_KEY"],
            client_options={"allow_http": True},
            retry_config={"max_retries": 0},
        )
        while True:
            with suppress(obstore.exceptions.BaseError, OSError):
                obstore.put(client, "ready", b"yes")
                break
            assert time.monotonic() < deadline, "weed did not start"
            time.sleep(0.1)


@cache
def start_seaweed():
    """It takes a quarter of a minute to become ready, in which other tests can run."""
    weed = tool("weed", "seaweedfs (conda-forge)")
    folder = tempfile.mkdtemp(prefix="weed-")
    keys = dict(zip(("accessKey", "secretKey"), KEYS.values(), strict=True))
    identities = [
        {"name": "prover", "credentials": [keys], "actions": ["Admin", "Read", "Write", "List"]},
        {"name": "anonymous", "actions": ["Read:public"]},
    ]
    Path(folder, "s3.json").write_text(json.dumps({"identities": identities}))
    parts = ("master", "volume", "filer", "s3")
    names = [f"{part}.port{kind}" for part in parts for kind in ("", ".grpc")]
    ports = dict(zip(names, free_ports(len(names)), strict=True))
    options = (
        "-master.telemetry=false -ip=127.0.0.1 -ip.bind=127.0.0.1 -s3.ip.bind=127.0.0.1 -dir=. "
        "-s3 -s3.config=s3.json -s3.port.iceberg=0 -volume.max=64 "
        "-master.volumeSizeLimitMB=256 -master.peers=none "
        "-filer.localSocket=filer.sock -s3.localSocket=s3.sock"
    )
    command = [weed, "server", *options.split(), *(f"-{n}={port}" for n, port in ports.items())]
    # The shell ends the server once its input closes, so that a test run that dies leaves none.
    process = subprocess.Popen(
        ["/bin/sh", "-c", '"$@" & read _; kill -9 $!; wait', "sh", *command],
        stdin=subprocess.PIPE,
        cwd=folder,
        env={"HOME": folder, "TMPDIR": folder},
        stdout=subprocess.DEVNULL,
        stderr=subprocess.DEVNULL,
    )

    @atexit.register
    def stop():
        process.communicate()
        shutil.rmtree(folder, ignore_errors=True)
        for part in parts:
            Path(f"/tmp/seaweedfs-{part}-grpc-{ports[f'{part}.port.grpc']}.sock").unlink(True)

    return f"http://127.0.0.1:{ports['s3.port']}"


@cache
def seaweed():
    """The endpoint of this process's S3 server. Anyone may read its bucket `public`, and only
    the holder of KEYS its bucket `private`."""
    _wait_until_writable(endpoint := start_seaweed())
    return endpoint


def s3_url(monkeypatch, bucket="private"):
    """The address of a new store on S3, with the environment set to reach it."""
    for name, value in {**KEYS, "AWS_ENDPOINT_URL": seaweed()}.items():
        monkeypatch.setenv(name, value)
    return f"s3://{bucket}/{os.urandom(6).hex()}"
