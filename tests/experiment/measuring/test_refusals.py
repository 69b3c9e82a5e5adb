"""Which errors a service cannot have billed, as real HTTP libraries raise them."""

import asyncio
import socket
from urllib.request import ProxyHandler, build_opener

import pytest

from benchmarks.billing import Service, serving
from pipeline import Wait
from pipeline.common.redaction import scrub
from pipeline.experiment.measuring.refusals import Refusal, refusal_in

BODY = b'["0", 1]'


def by_urllib(url):
    build_opener(ProxyHandler({})).open(url, BODY)


def by_requests(url):
    with pytest.importorskip("requests").Session() as session:
        session.trust_env = False
        session.post(url, BODY).raise_for_status()


def by_aiohttp(url):
    async def post():
        async with pytest.importorskip("aiohttp").ClientSession(raise_for_status=True) as session:
            await session.post(url, data=BODY)

    asyncio.run(post())


def raised_by(function, *arguments):
    try:
        function(*arguments)
    except Exception as error:
        return error
    raise AssertionError("it did not raise")


@pytest.mark.parametrize("post", [by_urllib, by_requests, by_aiohttp])
def test_errors_of_http_libraries(post):
    busy = Refusal(True, 0.05)
    for status, wanted in {"429": busy, "503": busy, "400": Refusal(), "500": None}.items():
        with serving(Service({status: 1})) as url:
            assert refusal_in(raised_by(post, url)) == wanted
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        assert refusal_in(raised_by(post, f"http://127.0.0.1:{deaf.getsockname()[1]}")) == Refusal()


def test_a_later_failure_is_no_refusal_unless_it_was_raised_from_one():
    error = TimeoutError()
    error.__context__ = Wait(3)
    assert refusal_in(error) is None
    error.__cause__ = error.__context__
    assert refusal_in(error) == Refusal(True, 3)


@pytest.mark.parametrize("seconds", [-1, float("nan"), float("inf")])
def test_a_wait_must_end(seconds):
    with pytest.raises(ValueError, match="finite number of seconds"):
        Wait(seconds)


@pytest.mark.parametrize("key", ["sk-hush\r", " hush hush\n", "hush/é+'x", "first-line\nhushhush"])
def test_a_key_in_the_environment_is_hidden_however_it_is_quoted(monkeypatch, key):
    monkeypatch.setenv("SERVICE_TOKEN", key)
    for text in (key, repr(key), repr(key.encode()), f"Bearer {key}", "b'bearer other-hush\\r'"):
        assert "hush" not in scrub(f"Invalid header value {text}")
    assert scrub("the bearer token has expired") == "the bearer token has expired"
