"""The files of one store on S3. Only calls that take a name literally are used."""

import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import suppress
from typing import Any

import aiohttp
import botocore.exceptions
import s3fs
import tenacity

from pipeline.common.terminal import say
from pipeline.store.files import A, Files, R, side_by_side

PATIENCE_SECONDS = 60.0

# The libraries' own retries and timeouts would multiply ours, and make the stated time untrue.
_CLIENT = {"connect_timeout": 5, "read_timeout": 15, "retries": {"total_max_attempts": 1}}
_NETWORK_FAULTS = (
    botocore.exceptions.ConnectionError,
    botocore.exceptions.HTTPClientError,
    botocore.exceptions.IncompleteReadError,
    aiohttp.ClientError,
    ConnectionError,
    TimeoutError,
)


class Bucket(Files):
    def __init__(self, path: str) -> None:
        """`path` is the bucket's name and then the store's key."""
        self.path = path
        self.fs = s3fs.S3FileSystem(
            use_listings_cache=False, skip_instance_cache=True, config_kwargs=_CLIENT
        )
        self.fs.retries = 1
        self._down_since: float | None = None

    def read(self, key: str) -> bytes | None:
        with suppress(FileNotFoundError):
            return bytes(self._retried(self.fs.cat_file, key))
        return None

    def names(self) -> list[str]:
        with suppress(FileNotFoundError):
            paths = self._retried(self.fs.ls, "", detail=False)
            # Some tools mark a folder with an empty object, whose name ends in a slash.
            return [name for path in paths if (name := path.rpartition("/")[2])]
        return []

    def modified(self) -> dict[str, float]:
        """When each file at the top was last written, in seconds on the server's clock."""
        entries = self._retried(self.fs.ls, "", detail=True)
        return {
            entry["name"].rpartition("/")[2]: entry["LastModified"].timestamp()
            for entry in entries
            if entry["type"] == "file"
        }

    def keys(self, folder: str = "") -> list[str]:
        prefix = f"{self.path}/{folder}".rstrip("/") + "/"
        paths = self._retried(self.fs.find, folder)
        return [path.removeprefix(f"{self.path}/") for path in paths if path.startswith(prefix)]

    def each(self, reading: Callable[[A], R], items: Iterable[A]) -> list[R]:
        return side_by_side(reading, items)

    def write(self, contents: Mapping[str, bytes]) -> None:
        side_by_side(lambda key: self._retried(self.fs.pipe_file, key, contents[key]), contents)

    def remove(self, name: str) -> None:
        side_by_side(self.remove_file, self.keys(name))

    def remove_file(self, key: str) -> None:
        self._retried(self.fs.rm_file, key)

    def _retried(self, call: Callable[..., Any], key: str, *rest: Any, **options: Any) -> Any:
        """One outage has one deadline, however many calls meet it."""
        retrying = tenacity.Retrying(
            retry=tenacity.retry_if_exception(_may_pass),
            wait=tenacity.wait_exponential(0.1, max=5),
            stop=self._outage_too_long,
            reraise=True,
        )
        try:
            answer = retrying(call, f"{self.path}/{key}".rstrip("/"), *rest, **options)
        except Exception as error:  # botocore's errors share no base with OSError.
            if _may_pass(error):
                reason = f"S3 did not answer for {PATIENCE_SECONDS:g} s ({_one_line(error)})"
                raise OSError(reason) from None
            self._down_since = None
            if isinstance(error, OSError):
                raise
            raise OSError(_one_line(error)) from None
        self._down_since = None
        return answer

    def _outage_too_long(self, attempt: tenacity.RetryCallState) -> bool:
        if (since := self._down_since) is None:
            self._down_since = since = attempt.start_time
            say(f"S3 is not answering; trying again for up to {PATIENCE_SECONDS:g} s")
        return time.monotonic() - since >= PATIENCE_SECONDS


def _may_pass(error: BaseException | None) -> bool:
    """Whether a fault is the network's or the server's, and not a refusal."""
    while error is not None:
        if isinstance(error, botocore.exceptions.ClientError):
            status = error.response.get("ResponseMetadata", {}).get("HTTPStatusCode", 0)
            # 409 is a race between two requests, and 501 a request that is not supported.
            return status in (408, 409, 429) or bool(status >= 500 and status != 501)
        if isinstance(error, _NETWORK_FAULTS):
            return not isinstance(error, botocore.exceptions.SSLError)
        error = error.__cause__
    return False


def _one_line(error: Exception) -> str:
    return " ".join(str(error).split()) or type(error).__name__
