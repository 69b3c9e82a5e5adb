import json
import socket
import threading
import time
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest

from pipeline import load, report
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


def test_a_live_lease_blocks_and_a_dead_one_does_not():
    location = Location("s3://studies/leased.zarr")

    def lease(host, age, pid=2**22 + 1):
        holder = {"token": "other", "host": host, "pid": pid, "renewed": time.time() - age}
        location.files.write({LOCK: json.dumps(holder).encode()})

    def attempt():
        with open_writer(location) as writer:
            return writer

    with open_writer(location), pytest.raises(ValueError, match="another process"):
        attempt()
    lease("elsewhere", 1)
    with pytest.raises(ValueError, match="on elsewhere"):
        attempt()
    lease("elsewhere", 100)
    attempt()
    lease(socket.gethostname(), 1)
    with open_writer(location) as writer:
        lease("elsewhere", 0)
        with pytest.raises(RuntimeError, match="taken over"):
            writer.describe()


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
