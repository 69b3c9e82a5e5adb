import itertools
import json
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, suppress
from http.client import HTTPConnection
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pipeline import load, report
from pipeline.store import lease
from pipeline.store.location import LOCK, Location
from pipeline.store.writer import open_writer
from tests.store.stores import made
from tests.support import assert_same_bits

STORE = "s3://studies/small.zarr"
ROOT_ALONE = {
    "numerics_version": 1,
    "axes": {"policy": ["na"], "p0": [0.1], "B": [1.0], "T": [1], "seed": 2},
}


@pytest.fixture(scope="module", autouse=True)
def bucket():
    server = pytest.importorskip("moto.server").ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.get_host_and_port()[1]}")
        patch.setenv("AWS_ACCESS_KEY_ID", "test")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "test")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_EC2_METADATA_DISABLED", "true")
        Location(STORE).files.fs.mkdir("studies")
        yield
    server.stop()


def test_a_study_grows_in_a_bucket_as_on_disk(sweep, undisturbed_small):
    sweep(f"store={STORE}", "seeds=2", "B=[5]", "seed=1")
    sweep(f"store={STORE}", "seeds=2", "B=[5]", "overwrite=true")
    assert_same_bits(sweep(f"store={STORE}"), undisturbed_small)


def claim(location, host, pid=2**22 + 1):
    location.files.write({f"{LOCK}.other": json.dumps({"host": host, "pid": pid}).encode()})


def attempt(location):
    with open_writer(location):
        pass


def test_a_live_lease_blocks_and_a_dead_one_does_not(monkeypatch):
    location = Location("s3://studies/leased.zarr")
    monkeypatch.setattr(lease, "_ATTEMPTS", 1)
    with open_writer(location), pytest.raises(ValueError, match="another process"):
        attempt(location)
    claim(location, socket.gethostname())
    attempt(location)
    claim(location, "elsewhere")
    with pytest.raises(ValueError, match="on elsewhere"):
        attempt(location)
    monkeypatch.setattr(lease, "LEASE_SECONDS", 0.5)
    time.sleep(1.1)  # The server's clock counts whole seconds.
    attempt(location)
    assert not location.files.names()


def test_a_writer_whose_lease_ran_out_writes_nothing_more(monkeypatch):
    location = Location("s3://studies/lapsed.zarr")
    with open_writer(location) as suspended:
        monkeypatch.setattr(lease, "LEASE_SECONDS", 0.5)
        time.sleep(1.1)
        attempt(location)
        with pytest.raises(RuntimeError, match="taken over"):
            suspended.describe(**ROOT_ALONE)
    assert not location.entries()


def test_a_writer_that_wakes_during_a_takeover_keeps_its_successor_out(monkeypatch):
    bucket = Location("s3://studies/waking.zarr").files
    successor = Location("s3://studies/waking.zarr").files
    remove = successor.remove_file
    with lease.leased(bucket, "it") as confirm:
        monkeypatch.setattr(lease, "LEASE_SECONDS", 0.5)
        monkeypatch.setattr(lease, "_ATTEMPTS", 1)
        time.sleep(1.1)
        wakings = [confirm]

        def wake_and_remove(key):
            while wakings:
                wakings.pop()()
            remove(key)

        monkeypatch.setattr(successor, "remove_file", wake_and_remove)
        with pytest.raises(ValueError, match="another process"), lease.leased(successor, "it"):
            pass


class Provider(BaseHTTPRequestHandler):
    """Stands before the mock. It supports no conditional write, and loses every third race."""

    protocol_version = "HTTP/1.1"  # So that it answers `Expect: 100-continue`.

    def forward(self):
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        status, headers, content = 501, {"Content-Length": "0"}, b""
        if self.command == "PUT" and next(self.server.writes) % 3 == 0:
            status = 409
        elif "If-None-Match" not in self.headers and "If-Match" not in self.headers:
            with closing(HTTPConnection(self.server.mock)) as mock:
                mock.request(self.command, self.path, body, dict(self.headers))
                answer = mock.getresponse()
                status, headers, content = answer.status, answer.headers, answer.read()
        self.send_response_only(status)
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(content)

    do_GET = do_PUT = do_HEAD = do_DELETE = forward


def test_racing_writers_never_overlap_whatever_the_provider_answers(monkeypatch):
    inside, crowds, together = set(), [], threading.Barrier(3)

    def write(number):
        bucket = Location("s3://studies/raced.zarr").files
        together.wait()
        with suppress(ValueError), lease.leased(bucket, "it") as confirm:
            inside.add(number)
            confirm()
            crowds.append(len(inside))
            inside.remove(number)

    with ThreadingHTTPServer(("127.0.0.1", 0), Provider) as server:
        server.mock = os.environ["AWS_ENDPOINT_URL"].removeprefix("http://")
        server.writes = itertools.count()
        threading.Thread(target=server.serve_forever, daemon=True).start()
        monkeypatch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{server.server_address[1]}")
        with ThreadPoolExecutor(3) as pool:
            list(pool.map(write, range(6)))
        server.shutdown()
    assert set(crowds) == {1}


def test_a_missing_bucket_is_named(sweep):
    with pytest.raises(ValueError, match=r"s3://absent/s\.zarr cannot be written"):
        sweep("store=s3://absent/s.zarr")


@pytest.mark.parametrize("name", ["f/B[1,3].zarr", "f/B?.zarr", "f/B*.zarr", "[f]/B1.zarr"])
def test_erasing_a_store_spares_the_neighbours_that_its_name_would_match(name):
    neighbour, store = "s3://studies/f/B1.zarr", f"s3://studies/{name}"
    if not Location(neighbour).entries():
        made(neighbour, [("na", 1)], B=[2], seeds=1)
    before = Location(neighbour).files.keys()
    with open_writer(Location(store)) as writer:
        writer.describe(**ROOT_ALONE)
        writer.location.files.write({"risk/c/0/0/0/0/0": b"", "risky": b""})
        writer.erase()
    assert sorted(Location(store).entries()) == ["ledger.json.zst", "risky", "zarr.json"]
    assert Location(neighbour).files.keys() == before
    assert load(store).sizes["seed"] == 2


def test_a_pattern_in_a_bucket_has_only_the_star_and_damage_is_named():
    made("s3://studies/[g]/n?1.zarr", [("na", 1)], B=[2], seeds=1)
    Location("s3://studies/[g]/nx1.zarr").files.write({"zarr.json": b"a stranger's"})
    Location("s3://studies/[g]/n?1.zarr").files.remove_file("status/c/0/0/0/0/0")
    with pytest.warns(UserWarning, match="status/c/0/0/0/0/0 is lost"):
        load("s3://studies/[g]/n?*.zarr")


class Unavailable(BaseHTTPRequestHandler):
    def do_GET(self):
        self.send_error(503)

    def log_message(self, *_):
        pass


@pytest.mark.parametrize("listening", [True, False])
def test_an_outage_is_retried_for_a_stated_time_and_ends_in_one_line(
    monkeypatch, capsys, listening
):
    with ThreadingHTTPServer(("127.0.0.1", 0), Unavailable, bind_and_activate=False) as server:
        server.server_bind()  # Until it listens, the port is ours and refuses connections.
        if listening:
            server.server_activate()
            threading.Thread(target=server.serve_forever, daemon=True).start()
        address = f"http://me:hunter2secret@127.0.0.1:{server.server_address[1]}"
        monkeypatch.setenv("AWS_ENDPOINT_URL", address)
        monkeypatch.setattr("pipeline.store.bucket.PATIENCE_SECONDS", 0.5)
        assert report.main([STORE]) == 2
        if listening:
            server.shutdown()
    notice, error = capsys.readouterr().err.splitlines()
    assert notice == "S3 is not answering; trying again for up to 0.5 s"
    assert error.startswith(f"error: store {STORE} cannot be read: S3 did not answer for 0.5 s")
    assert "hunter2" not in error


def test_a_short_outage_is_ridden_out(monkeypatch):
    location, faults = Location("s3://studies/brief.zarr"), iter(range(2))
    write = location.files.fs.pipe_file

    def write_and_lose_the_answer(*arguments, **options):
        write(*arguments, **options)
        if next(faults, None) is not None:
            raise ConnectionResetError

    monkeypatch.setattr(location.files.fs, "pipe_file", write_and_lose_the_answer)
    with open_writer(location) as writer:
        writer.describe(**ROOT_ALONE)
    assert load(str(location)).sizes["seed"] == 2


@pytest.mark.parametrize("url", ["s3://KEY:hunter2/x@b/s.zarr", "https://me:hunter2@127.0.0.1/s"])
def test_a_url_with_a_password_is_refused_without_it(url):
    with pytest.raises(ValueError, match="store") as refusal:
        Location(url)
    assert "hunter2" not in str(refusal.value)
